"""The `drugjax` command. Each module beside this one lists its own in `COMMANDS`."""

import gc
import importlib
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

import drugjax
from drugjax import cli
from drugjax.cli.common import UNTRUSTED
from drugjax.errors import DrugjaxWarning, InputError, NumericalError

BAD_INPUT = 2
_PANELS = ("Models", "Analysis", "Data", "Scenarios")

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
_modules = [
    importlib.import_module(f"{cli.__name__}.{found.name}")
    for found in pkgutil.iter_modules(cli.__path__)
    if found.name != "main"
]
for panel in _PANELS:
    for module in _modules:
        for command in getattr(module, "COMMANDS", {}).get(panel, ()):
            app.command(rich_help_panel=panel)(command)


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
