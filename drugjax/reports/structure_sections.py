"""The parts of a report that say what a model is: its flows, strata, inputs, events and values."""

import numpy as np
import pandas as pd

from drugjax.model.equations import Equations, Flow
from drugjax.model.flows import Event
from drugjax.model.model import Model, equations_of, inputs_of, parameter_info, start_of
from drugjax.model.printer import to_text
from drugjax.reports.blocks import Formulas, Picture, Section, Table, shown
from drugjax.reports.diagram import plot_diagram
from drugjax.reports.meanings import scale_of
from drugjax.reports.strata_plots import plot_matrix

_MOST_LEVELS_LISTED, _MOST_ROWS = 8, 12


def _typeset(text: str) -> str:
    """Signs between quotes belong to a level's label."""
    parts = text.split("'")
    parts[::2] = [own.replace(" * ", "\u200a·\u200a").replace(" - ", " − ") for own in parts[::2]]
    return "'".join(parts)


def _by(equations: Equations, name: str) -> str:
    return " and ".join(axis.removesuffix("'") for axis in equations.axes_of(name))


def diagram(section: Section, model: Model) -> None:
    for name, levels in equations_of(model).strata.items:
        few = len(levels) <= _MOST_LEVELS_LISTED
        which = f": {'; '.join(levels)}" if few else f", from {levels[0]} to {levels[-1]}"
        section.blocks.append(f"The stratum {name} has {len(levels):,} levels{which}.")
    section.blocks.append(Picture("Compartments and the flows between them.", plot_diagram(model)))


def _ends(part: Flow | Event) -> tuple[str, str]:
    source = (part.source or "outside").replace("*[", "all[")
    within = f"the next level of {part.along}" if part.along else f"other levels of {part.across}"
    target = within if part.along or part.across else part.target or "outside"
    return "all" if source == "*" else source, target


def _flow_table(equations: Equations) -> Table:
    rows = [
        (
            name + " (new users)" * flow.new,
            *_ends(flow),
            _typeset(to_text(flow.amount)) + " per head" * (flow.rate is None),
        )
        for name, flow in equations.declared
    ]
    caption = (
        "Flows. A rate applies in each level; sum adds over strata, and mix(m, x) is the matrix m "
        "times x."
    )
    return Table(caption, pd.DataFrame(rows, columns=["flow", "from", "to", "rate"]))


def _event_table(equations: Equations) -> Table:
    rows = []
    for name, event in equations.events:
        times = event.at if isinstance(event.at, tuple) else [event.at]
        when = ", ".join(map(to_text, times))
        when += f", then every {to_text(event.every)}" if event.every else ""
        when += f" until {to_text(event.until)}" if event.until else ""
        amount = f"{'share' if event.share else 'count'}: {to_text(event.flow.amount)}"
        rows.append((name, _typeset(when), *_ends(event), _typeset(amount)))
    columns = ["event", "time", "from", "to", "moves"]
    return Table("Events, at which people move at once.", pd.DataFrame(rows, columns=columns))


def formulas(section: Section, model: Model) -> None:
    equations = equations_of(model)
    lines = [f"{name} = {to_text(value)}" for name, value in equations.lets]
    if equations.strata:
        section.blocks.append(_flow_table(equations))
    else:
        slopes = equations.balance([flow for _, flow in equations.written_flows])
        named = zip(equations.compartments, slopes, strict=True)
        lines += [f"d{name}/dt = {to_text(slope)}" for name, slope in named]
    lines += [f"d{name}/dt = {to_text(rate)}, a running total" for name, rate in equations.tallies]
    section.blocks.append(Formulas(list(map(_typeset, lines))))
    if equations.events:
        section.blocks.append(_event_table(equations))


def _span(value: np.ndarray) -> float | str:
    low, high = float(np.min(value)), float(np.max(value))
    return low if low == high else f"{shown(low)} to {shown(high)}"


def _by_level(section: Section, model: Model, values: dict[str, np.ndarray], what: str) -> None:
    """A table for each set of strata, with a column for each name that differs between levels."""
    equations = equations_of(model)
    groups: dict[tuple[str, ...], dict[str, np.ndarray]] = {}
    for name, value in values.items():
        if np.ptp(value):
            groups.setdefault(equations.axes_of(name), {})[name] = np.ravel(value)
    for axes, columns in groups.items():
        first = next(iter(columns))
        for name in columns if what == "Parameters" and len(axes) == 2 else ():
            figure = plot_matrix(equations, name, values[name])
            section.blocks.append(Picture(f"{name}, by {_by(equations, name)}.", figure))
        levels = pd.MultiIndex.from_product(
            list(map(equations.strata.levels_of, axes)),
            names=[axis.replace("'", " (column)") for axis in axes],
        )
        frame = pd.DataFrame(columns, levels).reset_index(allow_duplicates=True)
        section.blocks.append(Table(f"{what}, by {_by(equations, first)}.", frame, _MOST_ROWS))


def values(section: Section, model: Model) -> None:
    equations, known = equations_of(model), parameter_info(type(model))
    parameters = {name: np.asarray(value) for name, value in model.parameters.items()}
    initial = {name: np.asarray(model.initial[name]) for name in equations.compartments}
    table = pd.DataFrame(
        [(n, _span(v), _by(equations, n), known[n].about) for n, v in parameters.items()],
        columns=["parameter", "value", "by", "meaning"],
    )
    unit = f" Rates are per {model.time_unit}." if model.time_unit else ""
    section.blocks.append(Table(f"Parameters.{unit}", _without_blanks(table)))
    _by_level(section, model, parameters, "Parameters")
    start = pd.DataFrame(
        [(n, float(v.sum()), model.labels.get(n, "")) for n, v in initial.items()],
        columns=["compartment", "value", "meaning"],
    )
    if model.population:
        start.insert(2, "people", start["value"] * [scale_of(model, name) for name in initial])
    when = f", at time {start_of(model):g}" * bool(start_of(model))
    caption = f"The initial state{when}{', summed over strata' * bool(equations.strata)}."
    section.blocks.append(Table(caption, _without_blanks(start)))
    _by_level(section, model, initial, "The initial state")
    if series := inputs_of(model):
        rows = [
            (
                name,
                _span(own.times),
                len(own.times),
                own.interpolate,
                _span(own.values),
                ", ".join(own.by),
            )
            for name, own in series.items()
        ]
        columns = ["input", "times", "points", "between them", "values", "by"]
        frame = _without_blanks(pd.DataFrame(rows, columns=columns))
        section.blocks.append(Table("Inputs, which the rates use.", frame))


def _without_blanks(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.loc[:, (frame != "").any() | frame.empty]
