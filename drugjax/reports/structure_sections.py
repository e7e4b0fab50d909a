"""The parts of a report that say what a model is: its flows, strata, inputs, events and values."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from drugjax.model.equations import Equations, Flow
from drugjax.model.flows import Event
from drugjax.model.latex import Latex, aligned
from drugjax.model.model import Model, equations_of, inputs_of, parameter_info, start_of
from drugjax.model.notation import Notation
from drugjax.model.printer import to_text
from drugjax.reports.blocks import (
    Drawing,
    Format,
    Formulas,
    Picture,
    Section,
    Table,
    as_time,
    latex_address,
    shown,
    without_blanks,
)
from drugjax.reports.diagram import MOST_LABELLED, diagram_notes, draw_diagram
from drugjax.reports.mathml import MathML
from drugjax.reports.meanings import scale_of
from drugjax.reports.methods import counted
from drugjax.reports.model_plots import plot_inputs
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
    caption = " ".join(
        ["Compartments and the flows between them.", *diagram_notes(equations_of(model))]
    )
    section.blocks.append(Drawing(caption, draw_diagram(model, [])))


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
    caption = "Flows, as the model writes them." + " A rate applies in each level." * bool(
        equations.strata
    )
    return Table(caption, pd.DataFrame(rows, columns=["flow", "from", "to", "rate"]))


def events(section: Section, model: Model) -> None:
    equations, rows = equations_of(model), []
    for name, event in equations.events:
        times = event.at if isinstance(event.at, tuple) else [event.at]
        when = ", ".join(map(to_text, times))
        when += f", then every {to_text(event.every)}" if event.every else ""
        when += f" until {to_text(event.until)}" if event.until else ""
        amount = f"{'share' if event.share else 'count'}: {to_text(event.flow.amount)}"
        rows.append((name, _typeset(when), *_ends(event), _typeset(amount)))
    columns = ["event", "time", "from", "to", "moves"]
    if rows:
        caption = "Events, at which the state jumps."
        section.blocks.append(Table(caption, pd.DataFrame(rows, columns=columns)))


def formulas(section: Section, model: Model) -> None:
    equations = equations_of(model)
    if equations.strata or len(equations.compartments) > MOST_LABELLED:
        section.blocks.append(_flow_table(equations))
    notation = Notation(equations, MathML())
    lines, latex = notation.lines(), aligned(Notation(equations, Latex()).lines())
    caption = " ".join(["The equations.", *notation.key()])
    section.blocks.append(Formulas(caption, lines, latex_address(latex)))


def span(value: Any, text: Format = shown) -> float | str:
    low, high = float(np.min(value)), float(np.max(value))
    return low if low == high else f"{text(low)} to {text(high)}"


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
    initial = {name: np.asarray(model.initial[name]) for name in equations.compartments}
    table = pd.DataFrame(
        [(n, span(v), _by(equations, n), known[n].about) for n, v in model.parameters.items()],
        columns=["parameter", "value", "by", "meaning"],
    )
    unit = f" The unit of time is the {model.time_unit.removesuffix('s')}." * bool(model.time_unit)
    section.blocks += [Table(f"Parameters.{unit}", without_blanks(table))] * bool(len(table))
    start = pd.DataFrame(
        [(n, float(v.sum()), model.labels.get(n, "")) for n, v in initial.items()],
        columns=["compartment", "value", "meaning"],
    )
    if model.population:
        start.insert(2, "people", start["value"] * [scale_of(model, name) for name in initial])
    when = f", at time {start_of(model):g}" * bool(start_of(model))
    caption = f"The initial state{when}{', summed over strata' * bool(equations.strata)}."
    section.blocks.append(Table(caption, without_blanks(start)))


def strata(section: Section, model: Model, without: Collection[str] = ()) -> None:
    """`without` names the values that a fit replaces."""
    for name, levels in equations_of(model).strata.items:
        few = len(levels) <= _MOST_LEVELS_LISTED
        which = f": {'; '.join(levels)}" if few else f", from {levels[0]} to {levels[-1]}"
        section.blocks.append(f"The stratum {name} has {counted(len(levels), 'level')}{which}.")
    for what, every in (("Parameters", model.parameters), ("The initial state", model.initial)):
        own = {name: np.asarray(value) for name, value in every.items() if name not in without}
        _by_level(section, model, own, what)


def inputs(section: Section, model: Model, until: float, without: Collection[str] = ()) -> None:
    if not (series := {name: own for name, own in inputs_of(model).items() if name not in without}):
        return
    rows = [
        (
            name,
            span(own.times, as_time),
            len(own.times),
            own.interpolate,
            span(own.values),
            ", ".join(own.by),
        )
        for name, own in series.items()
    ]
    frame = pd.DataFrame(rows, columns=["input", "times", "points", "between them", "values", "by"])
    section.blocks += [
        Table("Inputs, which the rates use.", without_blanks(frame), formats={"times": as_time}),
        Picture("The inputs, as the rates see them.", plot_inputs(model, series, until)),
    ]
