"""Plots of a model's trajectories."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from drugjax.analysis.effective import r_t
from drugjax.errors import InputError
from drugjax.model.equations import series_names
from drugjax.model.inputs import Input
from drugjax.model.model import Model, equations_of, start_of, title_of
from drugjax.model.parser import finite_number
from drugjax.reports import style
from drugjax.reports.meanings import people_in, scale_of, unit_of
from drugjax.reports.strata_plots import draw_levels, level_legend, margin
from drugjax.reports.style import Figure
from drugjax.solve.batch import Batch
from drugjax.solve.simulate import Trajectory, simulate
from drugjax.solve.varying import FACTOR, name_in

_MAX_PANELS, _MAX_VALUES = 24, 20_000_000


def _times(model: Model, until: float) -> np.ndarray:
    start, equations = start_of(model), equations_of(model)
    if not finite_number("until", until) > start:
        raise InputError(f"until must be after the start, {start:g}, not {until}")
    # Seasons and events need more times, and extra early ones show a fast transient.
    count = min(2001 if equations.uses_time else 401, _MAX_VALUES // equations.size)
    early = start + (until - start) * np.geomspace(1e-7, 2e-2, 60)
    return np.sort(np.concatenate([np.linspace(start, until, count), early]))


def _shown(model: Model, solved: Trajectory, label: str) -> np.ndarray:
    return np.asarray(solved.values)[
        :, np.ravel(equations_of(model).with_tallies().places(label))
    ].sum(1) * scale_of(model, label)


def _chosen(model: Model, compartments: Sequence[str] | None) -> list[str]:
    equations = equations_of(model).with_tallies()
    names = list(compartments or equations.compartments)
    for name in names:
        equations.places(name)
    if len(names) > _MAX_PANELS:
        raise InputError(f"a plot shows {_MAX_PANELS} compartments at most; choose some")
    return names


def _finish(ax: Any, model: Model, name: str, log: bool) -> None:
    ax.set_title(style.compartment_label(model, name), fontsize="medium")
    ax.set(xlabel=style.time_label(model.time_unit), ylabel=style.wrapped(unit_of(model, name), 24))
    if log:
        style.log_scale(ax)


def plot_scenarios(
    scenarios: Mapping[str, Model],
    until: float,
    *,
    compartments: Sequence[str] | None = None,
    log: bool = False,
) -> Figure:
    """One panel for each compartment and tally, and one line for each labelled model.

    With strata a panel is a total, or the cells that a label such as "U[male]" names.
    """
    first = next(iter(scenarios.values()))
    names = _chosen(first, compartments)
    figure, axes = style.panels(len(names))
    for position, (label, model) in enumerate(scenarios.items()):
        solved = simulate(model, times := _times(model, until))
        for ax, name in zip(axes, names, strict=True):
            looks = style.line_style(position)
            ax.plot(times, _shown(model, solved, name), label=style.legend_label(label), **looks)
    for ax, name in zip(axes, names, strict=True):
        _finish(ax, first, name, log)
    if len(scenarios) > 1:
        style.shared_legend(figure, axes[0])
    return figure


def _by_strata(model: Model, until: float, names: Sequence[str], log: bool) -> Figure:
    equations = equations_of(model).with_tallies()
    strata = equations.strata.ordered(axis for name in names for axis in equations.axes_of(name))
    solved, width = simulate(model, times := _times(model, until)), 1 + len(strata)
    figure, axes = style.panels(len(names) * width, width, (3.3 if width > 2 else 4.0, 2.4))
    lowest = {}
    for row, name in enumerate(names):
        total, *others = axes[row * width : (row + 1) * width]
        total.plot(times, _shown(model, solved, name), color="black", linewidth=1.8)
        _finish(total, model, name, log)
        cells = np.asarray(solved.values)[:, equations.state_spans[name]]
        for ax, stratum in zip(others, strata, strict=True):
            if stratum not in equations.axes_of(name):
                ax.set_axis_off()
                continue
            levels, lowest[stratum] = equations.strata.levels[stratum], ax
            own = margin(equations, name, cells, stratum) * scale_of(model, name, [stratum])
            draw_levels(ax, times, levels, own, unit_of(model, name, [stratum]), log)
            ax.set_title(style.wrapped(f"{name} by {stratum}", 30), fontsize="medium")
            ax.set_xlabel(style.time_label(model.time_unit))
    for stratum, ax in lowest.items():
        level_legend(ax, equations.strata.levels[stratum], of=stratum)
    figure.set_figheight(figure.get_figheight() + 0.5)
    return figure


def plot_trajectories(
    model: Model, until: float, *, compartments: Sequence[str] | None = None, log: bool = False
) -> Figure:
    """Each compartment and tally through time. With strata: its total, then by each stratum."""
    names, equations = _chosen(model, compartments), equations_of(model).with_tallies()
    if any(map(equations.axes_of, names)) and set(names) <= set(equations.compartments):
        return _by_strata(model, until, names, log)
    return plot_scenarios({title_of(model): model}, until, compartments=names, log=log)


def plot_inputs(model: Model, series: Mapping[str, Input], until: float) -> Figure:
    """Each input as the rates see it, with a dot at each value that was given."""
    times = _times(model, until)
    figure, axes = style.panels(len(series), size=(3.3, 2.6))
    for ax, (name, own) in zip(axes, series.items(), strict=True):
        values = np.asarray(jax.vmap(own)(times)).reshape(len(times), -1).T
        if own.by:
            strata = equations_of(model).strata
            levels = list(map(", ".join, itertools.product(*map(strata.levels_of, own.by))))
            draw_levels(ax, times, levels, values, "value")
            level_legend(ax, levels)
        else:
            inside = (own.times >= times[0]) & (own.times <= times[-1])
            ax.plot(times, values[0], **style.line_style(0))
            ax.plot(own.times[inside], own.values[inside], ".", color="black", markersize=4)
        ax.set_title(style.wrapped(name, 30), fontsize="medium")
        ax.set_xlabel(style.time_label(model.time_unit))
    return figure


def plot_r_t(model: Model, until: float) -> Figure:
    times = _times(model, until)[:: 1 + equations_of(model).size // 20]
    values = np.asarray(r_t(model, simulate(model, times)))
    if np.isnan(values).all():
        raise InputError("there is no r_t at any time")
    figure, (ax,) = style.panels(size=(6.4, 2.8))
    ax.plot(times, values, **style.line_style(0))
    ax.axhline(1, color="black", linestyle=":", linewidth=1)
    ax.set(xlabel=style.time_label(model.time_unit), ylabel="r_t")
    return figure


def with_value(model: Model, label: str, value: float) -> Model:
    """Like `set`, for a factor such as "beta*" too."""
    if not label.endswith(FACTOR):
        return model.set(**{label: value})
    batch, name = Batch.of(model, [label], [[value]]), name_in(label)
    own = series_names(name)[1] if name in batch.equations.series else name
    cells = batch.inputs()[batch.equations.input_spans[own], 0]
    return model.set(**{name: cells.reshape(batch.equations.shape_of(own))})


def plot_varied(
    model: Model,
    parameter: str,
    values: Sequence[float],
    until: float,
    *,
    compartments: Sequence[str] | None = None,
    log: bool = False,
) -> Figure:
    """Trajectories at several values of one parameter or initial value."""
    if not 0 < len(values) <= 12:
        raise InputError(f"a plot compares 1 to 12 values, not {len(values)}")
    scenarios = {
        f"{parameter} = {value:g}": with_value(model, parameter, value) for value in values
    }
    return plot_scenarios(scenarios, until, compartments=compartments, log=log)


def plot_phase(
    model: Model, pairs: Sequence[tuple[str, str]], until: float, *, starts: int = 5
) -> Figure:
    """One compartment against another, from the initial state and from others of the same total."""
    times, labels = _times(model, until), _chosen(model, [name for pair in pairs for name in pair])
    names, rng = people_in(model), np.random.default_rng(3)
    totals = np.array([np.sum(model.initial[name]) for name in names])
    others = rng.lognormal(0, 0.8, (max(starts - 1, 0), len(names)))
    factors = [np.ones(len(names)), *(own * totals.sum() / (own @ totals or 1) for own in others)]
    figure, axes = style.panels(len(pairs))
    for position, own in enumerate(factors):
        moved = model.set(**{n: model.initial[n] * f for n, f in zip(names, own, strict=True)})
        solved = simulate(moved, times)
        people = {label: _shown(model, solved, label) for label in labels}
        colour = style.SKY if position else style.BLUE
        for ax, (x, y) in zip(axes, pairs, strict=True):
            label = ("from the initial state", "from other states", None)[min(position, 2)]
            ax.plot(
                people[x],
                people[y],
                color=colour,
                linewidth=1 if position else 2,
                label=label,
                zorder=3 - bool(position),
            )
            ax.plot(
                people[x][0],
                people[y][0],
                "o",
                color=colour,
                markerfacecolor="white",
                label=None if position else "start",
                zorder=4,
            )
            ax.plot(
                people[x][-1],
                people[y][-1],
                "s",
                color=style.VERMILION,
                label=None if position else f"at time {until:g}",
                zorder=5,
            )
            ax.set_xlabel(style.literal(f"{x} ({unit_of(model, x)})"))
            ax.set_ylabel(style.literal(f"{y} ({unit_of(model, y)})"))
    style.shared_legend(figure, axes[0])
    return figure
