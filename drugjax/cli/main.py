"""The `drugjax` command."""

import contextlib
import gc
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

import drugjax
from drugjax.cli import analyses, chance, data, fits, forecasts, models, new, policy, scenarios
from drugjax.cli.common import UNTRUSTED
from drugjax.errors import DrugjaxWarning, InputError, NumericalError

BAD_INPUT = 2
_WITHOUT_DASK = ("fit", "check", "compare", "forecast", "report")
_LAST_EAGER_XARRAY = (2026, 9)
# Each task's commands in the order of the help, with an example of each.
_TASKS: dict[str, dict[Any, str]] = {
    "Write a model": {
        new.new: "model --out mine.toml",
        models.models: "sahtr",
        models.convert: "sahtr --out sahtr.xml",
    },
    "Explore a model": {
        analyses.r0: "sahtr --set beta=2e-4",
        models.simulate: "burkina --until 50 --plot path.png",
        analyses.sensitivity: "burkina",
        analyses.global_sensitivity: "sahtr --vary beta=1e-4:3e-4 --vary omega=0.1:0.5",
        analyses.equilibria: "media",
        analyses.bifurcation: "media --vary beta=0.0001:0.1",
        chance.extinction: "sahtr --set A=1 --set H=0 --set T=0 --set R=0",
        scenarios.sweep: "sahtr --vary beta=1e-5:1e-3:100 --out sweep.csv",
        models.plot: "diagram risk --out risk.png",
    },
    "Fit it to data": {
        data.data: "us-heroin",
        fits.fit: "indonesia --out result",
        fits.check: "result --out checks",
        analyses.identifiability: "result",
        fits.compare: "result other-result",
        forecasts.forecast: "result --until 2030",
        forecasts.backtest: "us-heroin --origins 2012,2014 --horizon 2",
    },
    "Choose a policy": {
        policy.policy: "policy.toml --out result",
        scenarios.control: "control.toml",
        scenarios.cheapest_change: "result --lever u1=0.5:1",
    },
    "Publish": {analyses.report: "burkina --out burkina.html", models.reproduce: "sahtr"},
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
for task, examples in _TASKS.items():
    for command, example in examples.items():
        name = command.__name__.replace("_", "-")
        epilog = f"Example: drugjax {name} {example}"
        app.command(cls=_Command, rich_help_panel=task, epilog=epilog)(command)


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


def _hide_dask() -> None:
    """An older xarray imports most of Dask, only to ask whether an array is one of its.

    A newer one does not, and would take this entry for a Dask that has been imported.
    """
    import importlib.metadata

    with contextlib.suppress(importlib.metadata.PackageNotFoundError, ValueError):
        release = tuple(map(int, importlib.metadata.version("xarray").split(".")[:2]))
        if release <= _LAST_EAGER_XARRAY:
            sys.modules.setdefault("dask", None)  # type: ignore[arg-type]


def main() -> None:
    # Imports and tracing make millions of objects that last. Scanning them costs seconds.
    gc.set_threshold(200_000, 20, 20)
    if sys.argv[1:2] and sys.argv[1] in _WITHOUT_DASK:
        _hide_dask()
    try:
        run()
    finally:
        gc.freeze()
