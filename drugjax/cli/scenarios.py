"""Commands that try many values, or search for the best."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import drugjax as dj
from drugjax.cli import common as cli
from drugjax.cli.common import (
    CsvOut,
    Force,
    Json,
    New,
    Plot,
    Preset,
    Seed,
    Settings,
    Subject,
    Times,
    Until,
    Users,
)


def sweep(
    subject: Subject,
    out: Annotated[
        Path, Option(metavar="PATH", help="A .nc, .zarr or .csv result. Run again to resume.")
    ],
    vary: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=LOW:HIGH:COUNT",
            help="Repeatable. Add :log for even ratios; LOW:HIGH for lhs and sobol. With strata, "
            "NAME[level] sets those cells, NAME sets all, and NAME* multiplies all.",
        ),
    ] = None,
    design: Annotated[str, Option(help="grid, lhs or sobol.")] = "grid",
    count: Annotated[int | None, Option(help="Members, for lhs, sobol or a saved fit.")] = None,
    sets: Annotated[
        Path | None, Option(metavar="TABLE", help="A table of parameter sets, one to a row.")
    ] = None,
    decimal: Annotated[
        str | None, Option(help="That table's decimal mark, if it is ambiguous.")
    ] = None,
    outputs: Annotated[
        str | None,
        Option(
            metavar="A,B", help="From r0, indices, endemic, final, peak, trajectory, gradients."
        ),
    ] = None,
    until: Until = None,
    times: Times = None,
    start: Annotated[
        float | None, Option(help="When the initial state holds; by default the model's start.")
    ] = None,
    rtol: Annotated[float, Option(help="The solver's relative tolerance.")] = 1e-6,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
    ] = None,
    chunk: Annotated[int | None, Option(help="Members in each saved chunk.")] = None,
    seed: Seed = 0,
    set: Settings = None,
    preset: Preset = None,
    users: Users = None,
    new: New = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Compute outputs for a grid, a design, a table of sets or a posterior."""
    given: dict[str, Any] = (
        cli.ranges(vary)
        if design != "grid"
        else {
            name: cli.values(name, text)
            for name, text in cli.pairs("--vary", "NAME=LOW:HIGH:COUNT", vary).items()
        }
    )
    result = dj.sweep(
        cli.load_subject(subject, set, preset, users, new),
        given or None,
        design=design,
        count=count,
        sets=sets,
        decimal=decimal,
        outputs=cli.names(outputs) or None,
        until=until,
        times=cli.values("times", times) if times else None,
        start=start,
        rtol=rtol,
        seed=seed,
        out=out,
        force=force,
        scheduler=scheduler,
        chunk=chunk,
    )
    count, failed = (int(result.attrs[key]) for key in ("count", "failed"))
    cli.show(
        json,
        {"count": count, "failed": failed, "out": str(out)},
        f"Saved {count:,} members to {out}; {failed:,} failed",
    )
    cli.finish(not failed)


def control(
    file: Annotated[Path, Argument(metavar="FILE", help="A control file.")],
    fit: Annotated[
        Path | None, Option(metavar="RESULT", help="Minimise the mean cost over this saved fit.")
    ] = None,
    draws: Annotated[int, Option(help="How many of its draws to use.")] = 64,
    out: CsvOut = None,
    plot: Plot = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """The controls through time that minimise a cost."""
    cli.check_targets(force, out, plot)
    result = dj.control(file, fit=cli.open_fit(fit) if fit else None, draws=draws)
    cli.save_table(result.to_pandas(), out, force)
    cli.save_plot(lambda: dj.plot_control(result), plot, force)
    cli.show(
        json,
        {key: value for key, value in vars(result).items() if not key.startswith("_")},
        result.findings(),
        result.to_pandas().iloc[:: max(1, len(result.times) // 10)],
    )
    cli.finish(result.converged)


def cheapest_change(
    subject: Subject,
    lever: Annotated[
        list[str],
        Option(
            metavar="NAME=LOW:HIGH[:COST[:POWER]]",
            help="A parameter that may change, at COST x |change|^POWER. Repeatable.",
        ),
    ],
    probability: Annotated[float | None, Option(help="For a saved fit; by default 0.9.")] = None,
    target: Annotated[float, Option(help="R0 must be below this.")] = 1.0,
    at: Annotated[float | None, Option(help="Hold the rates as at this time.")] = None,
    set: Settings = None,
    preset: Preset = None,
    users: Users = None,
    new: New = None,
    json: Json = False,
) -> None:
    """The cheapest fixed change that brings R0 below 1."""
    levers = {}
    for name, text in cli.pairs("--lever", "NAME=LOW:HIGH:COST", lever).items():
        if not 1 <= text.count(":") <= 3:
            raise dj.InputError(f"--lever takes {name}=LOW:HIGH:COST, not {text!r}")
        levers[name] = tuple(cli.number(name, part) for part in text.split(":"))
    result = dj.cheapest_change(
        cli.load_subject(subject, set, preset, users, new),
        levers,
        probability=probability,
        target=target,
        at=at,
    )
    cli.show(json, {**vars(result), "findings": result.findings()}, result.findings())
