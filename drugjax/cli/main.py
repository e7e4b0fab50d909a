"""The `drugjax` command."""

import gc
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

import drugjax
from drugjax.cli import analyses, fits, models, scenarios
from drugjax.cli.common import UNTRUSTED
from drugjax.errors import DrugjaxWarning, InputError, NumericalError

BAD_INPUT = 2
_COMMANDS: dict[str, list[Any]] = {
    "Models": [
        models.models,
        models.r0,
        models.simulate,
        models.plot,
        models.convert,
        models.reproduce,
    ],
    "Analysis": [
        analyses.sensitivity,
        analyses.global_sensitivity,
        analyses.equilibria,
        analyses.bifurcation,
        analyses.identifiability,
        analyses.report,
    ],
    "Data": [fits.fit, fits.check, fits.compare, fits.forecast],
    "Scenarios": [scenarios.sweep, scenarios.control, scenarios.cheapest_change],
}

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for panel, commands in _COMMANDS.items():
    for command in commands:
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
