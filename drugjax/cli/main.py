"""The `drugjax` command. Each module beside this one lists its own in `COMMANDS`."""

import gc
import importlib
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

import drugjax
from drugjax import cli
from drugjax.cli.common import UNTRUSTED
from drugjax.errors import DrugjaxWarning, InputError, NumericalError

BAD_INPUT = 2
# Each task's commands in the order of the help, with an example of each.
_TASKS = {
    "Write a model": {
        "new": "model --out mine.toml",
        "models": "sahtr",
        "convert": "sahtr --out sahtr.xml",
    },
    "Explore a model": {
        "r0": "sahtr --set beta=2e-4",
        "simulate": "burkina --until 50 --plot path.png",
        "sensitivity": "burkina",
        "global-sensitivity": "sahtr --vary beta=1e-4:3e-4 --vary omega=0.1:0.5",
        "equilibria": "media",
        "bifurcation": "media --vary beta=0.0001:0.1",
        "extinction": "sahtr --set A=1 --set H=0 --set T=0 --set R=0",
        "sweep": "sahtr --vary beta=1e-5:1e-3:100 --out sweep.csv",
        "plot": "diagram risk --out risk.png",
    },
    "Fit it to data": {
        "data": "us-heroin",
        "fit": "indonesia --out result",
        "check": "result --out checks",
        "identifiability": "result",
        "compare": "result other-result",
        "forecast": "result --until 2030",
        "backtest": "us-heroin --origins 2012,2014 --horizon 2",
    },
    "Choose a policy": {
        "policy": "policy.toml --out result",
        "control": "control.toml",
        "cheapest-change": "result --lever u1=0.5:1",
    },
    "Publish": {"report": "burkina --out burkina.html", "reproduce": "sahtr"},
}


class _PlainFlags:
    """Typer would show a flag as taking a <bool>."""

    def get_params(self, ctx: Any) -> list[Any]:
        params: list[Any] = super().get_params(ctx)  # type: ignore[misc]
        for param in params:
            if getattr(param, "is_flag", False):
                param.display_type = lambda ctx: ""
        return params


class _Command(_PlainFlags, TyperCommand):
    pass


class _Group(_PlainFlags, TyperGroup):
    pass


app = typer.Typer(
    cls=_Group, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
)
_commands = {
    command.__name__.replace("_", "-"): command
    for found in pkgutil.iter_modules(cli.__path__)
    if found.name != "main"
    for own in getattr(
        importlib.import_module(f"{cli.__name__}.{found.name}"), "COMMANDS", {}
    ).values()
    for command in own
}
for task, examples in _TASKS.items():
    for name, example in examples.items():
        epilog = f"Example: drugjax {name} {example}"
        app.command(cls=_Command, rich_help_panel=task, epilog=epilog)(_commands[name])


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"drugjax {drugjax.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Compartmental models of drug use: exact R0, Bayesian fits, sweeps and interventions.

    Exit status: 0 done, 2 bad input, 3 the numbers cannot be trusted.
    """


def run(arguments: Sequence[str] | None = None) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("default", DrugjaxWarning)
        warnings.showwarning = lambda message, *_, **__: typer.echo(f"warning: {message}", err=True)
        try:
            app(arguments, prog_name="drugjax")
        except (InputError, NumericalError) as error:
            typer.echo(f"error: {error}", err=True)
            sys.exit(BAD_INPUT if isinstance(error, InputError) else UNTRUSTED)


def main() -> None:
    # Imports and tracing make millions of objects that last. Scanning them costs seconds.
    gc.set_threshold(200_000, 20, 20)
    try:
        run()
    finally:
        gc.freeze()
