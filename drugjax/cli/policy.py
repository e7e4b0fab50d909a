"""The command that compares scenarios."""

import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import drugjax as dj
from drugjax.cli import common as cli
from drugjax.cli.common import Force, Json, Seed
from drugjax.rounding import amount


def policy(
    file: Annotated[Path, Argument(metavar="FILE", help="A policy file.")],
    draws: Annotated[int, Option(help="How many draws every scenario runs on.")] = 4000,
    seed: Seed = 0,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Save a page, and each table as CSV, here.")
    ] = None,
    fit: Annotated[
        Path | None, Option(metavar="RESULT", help="A saved fit to use in place of the file's.")
    ] = None,
    chance: Annotated[
        bool, Option("--chance", help="Also make one random run of whole people for each draw.")
    ] = False,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
    ] = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """What each scenario would save and cost, and the best use of a budget."""
    from drugjax.api.policy import PAGE, policy

    keys: dict[str, Any] = {"chance": True} if chance else {}
    with warnings.catch_warnings():
        if not json:  # the findings say it
            warnings.filterwarnings("ignore", "do not trust this result")
        result = policy(
            file,
            draws=draws,
            seed=seed,
            out=out,
            force=force,
            fit=dj.load_fit(fit) if fit else None,
            scheduler=scheduler,
            **keys,
        )
    if json:
        data = result.to_dict() | {"findings": result.findings(), "out": out and str(out)}
        cli.show(True, data)
    else:
        tables = result.tables()
        shown = [tables[n] for n in ("differences", "cost_effectiveness") if n in tables]
        if result.count == 1:
            spread = ["median", "lower", "upper", "mc_error", "icer_mc_error"]
            shown = [table.drop(columns=spread, errors="ignore") for table in shown]
        elif "cost_effectiveness" in tables:
            shown[-1] = shown[-1].map(lambda v: amount(v) if isinstance(v, float) and v == v else v)
        saved = f"Saved {out / PAGE}, with each table as CSV beside it" if out else ""
        cli.show(False, {}, result.findings(), *shown, [result.source, *result.notes], saved)
    cli.finish(result.trusted)
