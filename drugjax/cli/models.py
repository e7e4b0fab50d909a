"""Commands that describe, solve and convert a model."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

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
    Settings,
    Times,
    Until,
    Users,
)


def models(
    model: Annotated[
        str | None, Argument(metavar="[MODEL]", help="Describe this one in full.")
    ] = None,
    json: Json = False,
) -> None:
    """List the catalogue, or describe one model."""
    import pandas as pd

    from drugjax.catalogue import CATALOGUE
    from drugjax.model.description import describe

    found = [describe(dj.load_model(name)) for name in ([model] if model else CATALOGUE)]
    if model is None:
        lines = [
            f"{name:<12}{kind.__doc__}\n{'':<12}{kind.citation}" for name, kind in CATALOGUE.items()
        ]
        cli.show(json, {"models": found}, lines)
        return
    own = found[0]
    parameters = [
        f"{name:<10} {p['value']:<10g} [{p['range'][0]:g}, {p['range'][1]:g}]  {p['about']}"
        for name, p in own["parameters"].items()
    ]
    compartments = [
        (
            f"{name:<10} {value:<12g} "
            f"{own.get('labels', {}).get(name, '')}{' (users)' * (name in own['users'])}"
        )
        for name, value in own["compartments"].items()
    ]
    flows = pd.DataFrame.from_dict(own["flows"], orient="index")
    heading = [
        own["name"],
        *(f"{key}: {own[key]}" for key in ("citation", "time_unit") if key in own),
    ]
    cli.show(
        json,
        {"models": found},
        heading,
        compartments,
        parameters,
        [f"{k} = {v}" for k, v in own["let"].items()],
        flows,
    )


def simulate(
    model: ModelName,
    times: Times = None,
    until: Until = None,
    rtol: Annotated[float, Option(help="The solver's relative tolerance.")] = 1e-8,
    set: Settings = None,
    preset: Preset = None,
    users: Users = None,
    new: New = None,
    out: CsvOut = None,
    plot: Plot = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """The state through time, from t = 0."""
    loaded = cli.load(model, set, preset, users, new)
    wanted = cli.chosen_times(times, until)
    cli.check_targets(force, out, plot)
    table = dj.simulate(loaded, wanted, rtol=rtol).to_pandas()
    cli.save_table(table, out, force)
    cli.save_plot(lambda: dj.plot_trajectories(loaded, wanted[-1]), plot, force)
    data, parts = {"times": wanted, "states": table.to_dict("list")}, [table]
    if loaded.population:
        data["persons"] = (table * loaded.population).to_dict("list")
        parts += ["In persons:", (table * loaded.population).round().astype(int)]
    cli.show(json, data, *parts)


def convert(
    model: ModelName,
    out: Annotated[Path, Option(metavar="FILE", help="A .toml, .xml or .sbml file.")],
    set: Settings = None,
    preset: Preset = None,
    users: Users = None,
    new: New = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Write a model as a model file or as SBML."""
    dj.save_model(cli.load(model, set, preset, users, new), out, force=force)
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
    until: Annotated[float, Option(help="The last time.")] = 100,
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

    loaded, shown = cli.load(model, set, preset, users, new), cli.names(compartments)

    def varied() -> object:
        given = cli.pairs("--vary", "NAME=1,2,5", vary)
        if len(given) != 1:
            raise dj.InputError("this plot needs one --vary NAME=1,2,5")
        ((name, text),) = given.items()
        return dj.plot_varied(
            loaded, name, cli.values(name, text), until, compartments=shown, log=log
        )

    def phase() -> object:
        if len(shown) != 2:
            raise dj.InputError("this plot needs --compartments X,Y")
        return dj.plot_phase(loaded, [(shown[0], shown[1])], until)

    kinds = {
        "trajectories": lambda: dj.plot_trajectories(loaded, until, compartments=shown, log=log),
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


COMMANDS = {"Models": [models, simulate, plot, convert, reproduce]}
