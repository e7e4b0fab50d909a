"""Commands that analyse a model or a saved fit."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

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
from drugjax.rounding import in_full

if TYPE_CHECKING:
    import pandas as pd

_MOST_SHOWN, _MOST_RANKED = 200, 30

At = Annotated[float | None, Option(metavar="T", help="Hold the rates as they are at this time.")]
Invading = Annotated[
    str | None,
    Option(metavar="M,C", help="The invasion number of these, at the stable state without them."),
]


def _invaders(text: str | None) -> list[str] | None:
    return None if text is None else cli.names(text)


def _columns(columns: dict[str, dict[str, Any]]) -> str:
    """A table as text. It does without pandas, which takes longer to import than R0 to find."""
    labels = list(next(iter(columns.values())))
    cells = [["", *labels]]
    for title, values in columns.items():
        shown = (in_full(v) if isinstance(v, float) else str(v) for v in values.values())
        cells.append([title, *shown])
    widths = [max(map(len, column)) for column in cells]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in zip(*cells, strict=True)
    )


def r0(
    model: ModelName,
    at: At = None,
    invading: Invading = None,
    set: Settings = None,
    preset: Preset = None,
    users: Users = None,
    new: New = None,
    json: Json = False,
) -> None:
    """R0, and the drug-free state at which it is taken."""
    from drugjax.analysis.labelled import with_totals
    from drugjax.analysis.summary import reproduction

    loaded, invaders = cli.load(model, set, preset, users, new), _invaders(invading)
    found = reproduction(loaded, at=at, invading=invaders)
    state = with_totals(found.state)
    data: dict[str, Any] = {"r0": found.value, "drug_free": state}
    title = "R0"
    columns: dict[str, dict[str, Any]] = {"drug-free state": state}
    if invaders:
        data["invading"], names = invaders, ", ".join(invaders)
        title, columns = f"Invasion number of {names}", {f"state without {names}": state}
    if at is not None:
        data["at"], title = at, f"{title} with the rates as at {at:g}"
    if loaded.population:
        persons = data["drug_free_persons"] = {k: v * loaded.population for k, v in state.items()}
        columns["persons"] = {name: round(count) for name, count in persons.items()}
    tables = []
    for key, heading, values in (
        ("r0_by", "R0", found.by),
        ("share", "share of new users", found.share),
    ):
        if values is not None:
            data[key] = values
            tables.append(_columns({heading: values}))
    data |= {key: own for key in ("set_aside", "notes") if (own := getattr(found, key))}
    notes = list(found.notes)
    if sum("[" in label for label in state) > _MOST_RANKED:
        columns = {k: {n: v for n, v in own.items() if "[" not in n} for k, own in columns.items()}
        notes.append("Compartments are summed over their strata; --json has each cell.")
    cli.show(json, data, f"{title} = {found.value:.6g}", *tables, _columns(columns), notes)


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
    start: Annotated[
        float | None, Option(help="For a trajectory: when the initial state holds.")
    ] = None,
    at: At = None,
    invading: Invading = None,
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
    from drugjax.model.model import start_of

    require_known("--of", [of], ("r0", "interactions", "endemic", "trajectory"))
    if of != "trajectory" and (output or times or until is not None or start is not None):
        raise dj.InputError("--output, --times, --until and --start go with --of trajectory")
    question: dict[str, Any] = {"at": at, "invading": _invaders(invading)}
    asked = at is not None or invading is not None
    if asked and of not in ("r0", "interactions"):
        raise dj.InputError("--at and --invading go with --of r0 or interactions")
    loaded = cli.load_subject(subject, set, preset, users, new)
    cli.check_targets(force, out)
    data: dict[str, Any]
    notes: list[str] = []
    if not isinstance(loaded, dj.Model):
        if of != "r0" or initial or asked:
            raise dj.InputError("a saved fit gives the indices of R0 by its parameters only")
        table = loaded.sensitivity()
        data = {"indices": table["median"].to_dict(), "posterior": table.to_dict("index")}
    elif of == "r0":
        indices = dj.sensitivity(loaded, initial=initial, **question)
        data, notes = {"indices": indices}, list(indices.notes)
        ranked = indices.to_pandas().round(12).sort_values(key=abs, ascending=False, kind="stable")
        table = ranked.to_frame("index of R0")
    elif of == "trajectory":
        start = start_of(loaded) if start is None else start
        chosen = cli.chosen_times(times, until, start)
        table = dj.trajectory_sensitivity(loaded, chosen, output, start=start)
        data = {"times": list(table.index), "trajectory": table.to_dict("list")}
    else:
        if of == "interactions":
            table = dj.interactions(loaded, **question)
        else:
            table = dj.endemic_sensitivity(loaded)
        data, notes = {of: table.to_dict("index")}, table.attrs["notes"]
    cli.save_table(table.rename_axis(table.index.name or "name"), out, force)
    shown = table if json else _shortened(table, notes)
    cli.show(json, {**data, "notes": notes}, shown.round(12), notes)


def _shortened(table: "pd.DataFrame", notes: list[str]) -> "pd.DataFrame":
    """The table without its cells, if a screen could not hold them, with a note that says so."""
    whole = [["[" not in str(label) for label in labels] for labels in table.axes]
    if table.size <= _MOST_SHOWN or all(map(all, whole)):
        return table
    if table.shape[1] == 1:
        whole[0][:_MOST_RANKED] = [True] * _MOST_RANKED
    kept = table.loc[whole[0], whole[1]]
    notes.append(f"{table.size - kept.size:,} figures by cell are not shown: see --out or --json.")
    return kept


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
    starts: Annotated[
        int | None, Option(help="How many states to search from: 1024, or fewer for a large model.")
    ] = None,
    set: Settings = None,
    preset: Preset = None,
    users: Users = None,
    new: New = None,
    json: Json = False,
) -> None:
    """The non-negative equilibria and their stability, found numerically."""
    from drugjax.analysis.labelled import with_totals

    loaded = cli.load(model, set, preset, users, new)
    found = dj.equilibria(loaded, starts=starts)
    entries = [
        {
            "state": with_totals(one.state),
            "stable": one.stable,
            "stability": one.stability,
            "drug_free": one.drug_free,
            "eigenvalues": [[v.real, v.imag] for v in one.eigenvalues],
        }
        for one in found
    ]
    data: dict[str, Any] = {"equilibria": entries, "note": found.note, "set_aside": found.set_aside}
    notes = [found.note]
    if any("[" in cell for one in found[:1] for cell in one.state):
        notes.append("Compartments are summed over their strata; --json has each cell.")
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
    """The threshold R0 = 1 and its direction, folds, Hopf points and invasions."""
    from drugjax.analysis.labelled import with_totals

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
        **{
            kind: [{**vars(one), "state": with_totals(one.state)} for one in getattr(result, kind)]
            for kind in ("folds", "hopf", "invasions")
        },
        "set_aside": result.set_aside,
        "no_r0": result.no_r0,
        "findings": result.findings(),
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
    until: Annotated[
        float | None,
        Option(help="The end of a model's trajectories, or of a fit's forecast."),
    ] = None,
    refit: Annotated[bool, Option(help="Fit a snapshot again at other drifts.")] = True,
    set: Settings = None,
    preset: Preset = None,
    users: Users = None,
    new: New = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """One self-contained HTML page, with the findings first."""
    span: dict[str, Any] = {} if until is None else {"until": until}
    dj.report(
        cli.load_subject(subject, set, preset, users, new),
        out,
        **span,
        refit=refit,
        force=force,
    )
    cli.show(json, {"out": str(out)}, f"Saved {out}")
