"""Commands that analyse a model or a saved fit."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import drugjax as dj
from drugjax.cli import common as cli
from drugjax.cli.common import (
    CsvOut,
    Force,
    Json,
    ModelName,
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


def r0(
    model: ModelName,
    set: Settings = None,
    preset: Preset = None,
    users: Users = None,
    new: New = None,
    json: Json = False,
) -> None:
    """R0, and the drug-free state at which it is taken."""
    loaded = cli.load(model, set, preset, users, new)
    value, state = float(dj.r0(loaded)), dj.drug_free(loaded)
    data, table = {"r0": value, "drug_free": state}, state.to_pandas().to_frame("drug-free state")
    if loaded.population:
        table["persons"] = (state.to_pandas() * loaded.population).round().astype(int)
        data["drug_free_persons"] = {
            name: share * loaded.population for name, share in state.items()
        }
    cli.show(json, data, f"R0 = {value:.6g}", table)


def sensitivity(
    subject: Subject,
    of: Annotated[str, Option(help="r0, interactions, endemic or trajectory.")] = "r0",
    output: Annotated[
        str | None,
        Option(help='For a trajectory: an expression such as "A + H". By default all users.'),
    ] = None,
    times: Times = None,
    until: Until = None,
    initial: Annotated[
        bool, Option("--initial", help="For R0: include the initial values.")
    ] = False,
    set: Settings = None,
    preset: Preset = None,
    users: Users = None,
    new: New = None,
    out: CsvOut = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Normalised sensitivity indices. Those of a saved fit have intervals."""
    from drugjax.errors import require_known

    require_known("--of", [of], ("r0", "interactions", "endemic", "trajectory"))
    if of != "trajectory" and (output or times or until is not None):
        raise dj.InputError("--output, --times and --until go with --of trajectory")
    loaded = cli.load_subject(subject, set, preset, users, new)
    cli.check_targets(force, out)
    data: dict[str, Any]
    if not isinstance(loaded, dj.Model):
        if of != "r0" or initial:
            raise dj.InputError("a saved fit gives the indices of R0 by its parameters only")
        table = loaded.sensitivity()
        data = {"indices": table["median"].to_dict(), "posterior": table.to_dict("index")}
    elif of == "r0":
        data = {"indices": dj.sensitivity(loaded, initial=initial)}
        table = (
            data["indices"]
            .to_pandas()
            .round(12)
            .sort_values(key=abs, ascending=False)
            .to_frame("index of R0")
        )
    elif of == "trajectory":
        table = dj.trajectory_sensitivity(loaded, cli.chosen_times(times, until), output)
        data = {"times": list(table.index), "trajectory": table.to_dict("list")}
    else:
        table = dj.interactions(loaded) if of == "interactions" else dj.endemic_sensitivity(loaded)
        data = {of: table.to_dict("index")}
    cli.save_table(table.rename_axis(table.index.name or "name"), out, force)
    cli.show(json, data, table.round(12))


def global_sensitivity(
    model: ModelName,
    vary: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=LOW:HIGH", help="Repeatable. By default every parameter, by --spread."
        ),
    ] = None,
    output: Annotated[
        str | None, Option(help='With --at: an expression such as "A + H". Otherwise R0.')
    ] = None,
    at: Annotated[str | None, Option(help="A time, or endemic.")] = None,
    count: Annotated[int, Option(help="Base sample size.")] = 4096,
    spread: Annotated[float, Option(help="The share by which parameters move either way.")] = 0.25,
    seed: Seed = 0,
    set: Settings = None,
    preset: Preset = None,
    users: Users = None,
    new: New = None,
    out: CsvOut = None,
    plot: Plot = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Sobol indices, PRCC and derivative-based measures over ranges."""
    loaded = cli.load(model, set, preset, users, new)
    cli.check_targets(force, out, plot)
    when = at if at is None or at == "endemic" else cli.number("--at", at)
    table = dj.global_sensitivity(
        loaded, cli.ranges(vary), output=output, at=when, count=count, spread=spread, seed=seed
    )
    cli.save_table(table.rename_axis("name"), out, force)
    cli.save_plot(lambda: dj.plot_indices(table), plot, force)
    cli.show(
        json,
        {"measures": table.to_dict("index")},
        table.drop(columns=["low", "high"]).round(3).sort_values("total", ascending=False),
    )


def equilibria(
    model: ModelName,
    global_stability: Annotated[
        bool, Option("--global-stability", help="Also check the conditions for it.")
    ] = False,
    starts: Annotated[int, Option(help="How many states to search from.")] = 1024,
    set: Settings = None,
    preset: Preset = None,
    users: Users = None,
    new: New = None,
    json: Json = False,
) -> None:
    """The non-negative equilibria and their stability, found numerically."""
    loaded = cli.load(model, set, preset, users, new)
    found = dj.equilibria(loaded, starts=starts)
    entries = [
        {
            "state": one.state,
            "stable": one.stable,
            "stability": one.stability,
            "drug_free": one.drug_free,
            "eigenvalues": [[v.real, v.imag] for v in one.eigenvalues],
        }
        for one in found
    ]
    data: dict[str, Any] = {"equilibria": entries, "note": found.note}
    notes = [found.note]
    if loaded.population:
        notes.append(f"States are shares of {loaded.population:,.0f} persons.")
    if global_stability:
        evidence = dj.global_stability(loaded)
        data["global_stability"] = {**vars(evidence), "conditions_hold": evidence.conditions_hold}
        notes += evidence.findings()
    cli.show(json, data, found.to_pandas() if found else "No equilibrium was found.", notes)


def bifurcation(
    model: ModelName,
    vary: Annotated[str, Option(metavar="NAME=LOW:HIGH", help="The parameter and its range.")],
    set: Settings = None,
    preset: Preset = None,
    users: Users = None,
    new: New = None,
    plot: Plot = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """The threshold R0 = 1 and its direction, folds and Hopf points."""
    ((name, ends),) = cli.ranges([vary]).items()
    loaded = cli.load(model, set, preset, users, new)
    cli.check_targets(force, plot=plot)
    result = dj.bifurcation(loaded, name, *ends)
    cli.save_plot(lambda: dj.plot_bifurcation(result), plot, force)
    data = {
        **{
            key: getattr(result, key)
            for key in ("parameter", "threshold", "direction", "r0_to_end_use", "complete")
        },
        "thresholds": [
            {key: getattr(one, key) for key in ("value", "direction", "a", "b")}
            for one in result.thresholds
        ],
        "folds": [vars(point) for point in result.folds],
        "hopf": [vars(point) for point in result.hopf],
    }
    cli.show(json, data, result.findings())
    cli.finish(result.complete)


def identifiability(
    subject: Subject,
    set: Settings = None,
    preset: Preset = None,
    users: Users = None,
    new: New = None,
    json: Json = False,
) -> None:
    """Which parameters data cannot tell apart."""
    found = dj.identifiability(cli.load_subject(subject, set, preset, users, new))
    directions = [] if found.directions is None else found.directions.to_dict("records")
    data = {
        "combinations": found.combinations,
        "directions": directions,
        "findings": found.findings(),
    }
    cli.show(
        json, data, found.findings(), "" if found.directions is None else found.directions.round(3)
    )


def report(
    subject: Subject,
    out: Annotated[Path, Option(metavar="FILE.html", help="Where to write the page.")],
    until: Annotated[float, Option(help="The last time of a model's trajectories.")] = 100,
    refit: Annotated[bool, Option(help="Fit a snapshot again at other drifts.")] = True,
    set: Settings = None,
    preset: Preset = None,
    users: Users = None,
    new: New = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """One self-contained HTML page, with the findings first."""
    dj.report(
        cli.load_subject(subject, set, preset, users, new),
        out,
        until=until,
        refit=refit,
        force=force,
    )
    cli.show(json, {"out": str(out)}, f"Saved {out}")


COMMANDS = {
    "Analysis": [
        r0,
        sensitivity,
        global_sensitivity,
        equilibria,
        bifurcation,
        identifiability,
        report,
    ]
}
