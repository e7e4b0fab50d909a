"""Commands that describe, solve and convert a model."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import drugjax as dj
from drugjax.cli import common as cli
from drugjax.cli.chance import Population, show_runs
from drugjax.cli.common import (
    Force,
    Json,
    ModelName,
    New,
    Plot,
    Preset,
    Settings,
    Times,
    Until,
    Users,
)

Start = Annotated[
    float | None, Option(help="When the initial state holds; by default the model's start, or 0.")
]
MaxStep = Annotated[
    float | None, Option(help="The longest step, for a rate whose changes cannot be located.")
]


def models(
    model: Annotated[
        str | None, Argument(metavar="[MODEL]", help="Describe this one in full.")
    ] = None,
    json: Json = False,
) -> None:
    """List the catalogue, or describe one model."""
    from drugjax.catalogue import CATALOGUE
    from drugjax.model.description import describe

    found = [describe(dj.load_model(name)) for name in ([model] if model else CATALOGUE)]
    if model is None:
        lines = [
            f"{name:<12}{kind.__doc__}\n{'':<12}{kind.citation}" for name, kind in CATALOGUE.items()
        ]
        cli.show(json, {"models": found}, lines)
        return
    from drugjax.cli.described import described

    cli.show(json, {"models": found}, *described(found[0]))


def _retimed(model: "dj.Model", start: float | None, max_step: float | None) -> "dj.Model":
    """The model as it would be with these in its file."""
    from drugjax.model.description import build_model, describe

    given = {k: v for k, v in (("start", start), ("max_step", max_step)) if v is not None}
    for name, value in given.items():
        cli.number(f"--{name.replace('_', '-')}", str(value))
    if max_step is not None and max_step <= 0:
        raise dj.InputError(f"--max-step must be above 0, not {max_step:g}")
    return build_model(describe(model) | given) if given else model


def simulate(
    model: ModelName,
    times: Times = None,
    until: Until = None,
    start: Start = None,
    rtol: Annotated[
        float | None, Option(help="The solver's relative tolerance; 1e-8 by default.")
    ] = None,
    max_step: MaxStep = None,
    r_t: Annotated[
        bool | None,
        Option("--r-t/--no-r-t", help="The effective reproduction number. By default, if quick."),
    ] = None,
    runs: Annotated[
        int | None, Option(metavar="N", help="Make this many random runs, of whole people.")
    ] = None,
    seed: Annotated[int | None, Option(help="The same seed gives the same runs.")] = None,
    method: Annotated[
        str | None, Option(help="For runs: exact or leap. By default exact, unless that is slow.")
    ] = None,
    population: Population = None,
    max_jumps: Annotated[int | None, Option(help="The most jumps or leaps in one run.")] = None,
    chunk: Annotated[int | None, Option(help="Runs in each task.")] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Make the runs on this Dask scheduler.")
    ] = None,
    set: Settings = None,
    preset: Preset = None,
    users: Users = None,
    new: New = None,
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="Save the table as .csv, or every run as .csv or .nc."),
    ] = None,
    plot: Plot = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """The state through time. With --runs, its spread by chance."""
    from drugjax.cli.trajectory import show_trajectory
    from drugjax.model.model import start_of

    loaded = _retimed(cli.load(model, set, preset, users, new), start, max_step)
    wanted = cli.chosen_times(times, until, start_of(loaded))
    options = {"seed": seed, "method": method, "population": population, "max_jumps": max_jumps}
    options |= {"chunk": chunk, "scheduler": scheduler}
    given = {name: value for name, value in options.items() if value is not None}
    if runs is not None:
        if rtol is not None or r_t:
            raise dj.InputError("--rtol and --r-t are for the equations, and do not go with --runs")
        show_runs(loaded, wanted, runs, given, out, plot, force, json)
    elif given:
        raise dj.InputError(f"--{next(iter(given)).replace('_', '-')} goes with --runs")
    else:
        show_trajectory(loaded, wanted, 1e-8 if rtol is None else rtol, r_t, out, plot, force, json)


def convert(
    model: ModelName,
    out: Annotated[Path, Option(metavar="FILE", help="A .toml, .xml, .sbml or .tex file.")],
    start: Start = None,
    max_step: MaxStep = None,
    set: Settings = None,
    preset: Preset = None,
    users: Users = None,
    new: New = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Write a model as a model file, as SBML, or as LaTeX equations."""
    loaded = _retimed(cli.load(model, set, preset, users, new), start, max_step)
    dj.save_model(loaded, out, force=force)
    cli.show(json, {"out": str(out)}, f"Saved {out}")


def plot(
    kind: Annotated[
        str,
        Argument(
            metavar="KIND", help="trajectories, varied, phase, r0-contours, indices or diagram."
        ),
    ],
    model: ModelName,
    out: Annotated[Path, Option(metavar="FILE", help="A .png, .svg or .pdf file.")],
    until: Annotated[
        float | None, Option(help="The last time; by default 100 after the start.")
    ] = None,
    start: Start = None,
    max_step: MaxStep = None,
    vary: Annotated[
        list[str] | None, Option(help="NAME=1,2,5 for varied; NAME=LOW:HIGH twice for r0-contours.")
    ] = None,
    compartments: Annotated[
        str | None, Option(metavar="A,B", help="Which to show; two for phase.")
    ] = None,
    log: Annotated[bool, Option("--log", help="A log scale for people.")] = False,
    set: Settings = None,
    preset: Preset = None,
    users: Users = None,
    new: New = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Draw a model."""
    from drugjax.errors import require_known
    from drugjax.model.model import start_of

    loaded = _retimed(cli.load(model, set, preset, users, new), start, max_step)
    shown, last = cli.names(compartments), start_of(loaded) + 100 if until is None else until

    def varied() -> object:
        given = cli.pairs("--vary", "NAME=1,2,5", vary)
        if len(given) != 1:
            raise dj.InputError("this plot needs one --vary NAME=1,2,5")
        ((name, text),) = given.items()
        return dj.plot_varied(
            loaded, name, cli.values(name, text), last, compartments=shown, log=log
        )

    def phase() -> object:
        if len(shown) != 2:
            raise dj.InputError("this plot needs --compartments X,Y")
        return dj.plot_phase(loaded, [(shown[0], shown[1])], last)

    kinds = {
        "trajectories": lambda: dj.plot_trajectories(loaded, last, compartments=shown, log=log),
        "varied": varied,
        "phase": phase,
        "r0-contours": lambda: dj.plot_r0_contours(loaded, cli.ranges(vary)),
        "indices": lambda: dj.plot_indices(dj.sensitivity(loaded)),
        "diagram": lambda: dj.plot_diagram(loaded),
    }
    require_known("plot", [kind], kinds)
    cli.check_targets(force, plot=out)
    cli.save_plot(kinds[kind], out, force)
    cli.show(json, {"out": str(out)}, f"Saved {out}")


def reproduce(
    model: Annotated[
        str | None, Argument(metavar="[MODEL]", help="One catalogue model; by default all.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Draw the papers' figures into this folder.")
    ] = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Each number that the papers publish, beside the value computed now."""
    table, parts = dj.reproduce(model, out=out, force=force), []
    for name, rows in table.groupby("model", sort=False):
        lines = [f"{name}: {rows['agrees'].sum()} of {len(rows)} claims agree"]
        for row in rows.itertuples():
            published, computed = (
                f"{v:.9g}" if isinstance(v, float) else v for v in (row.published, row.computed)
            )
            lines.append(
                f"  {'agrees ' if row.agrees else 'DIFFERS'}  {row.claim}: published {published}; "
                f"computed {computed}"
            )
            lines += [f"           {row.why}"] * bool(row.why)
        parts.append(lines)
    cli.show(json, {"claims": table.to_dict("records")}, *parts)
