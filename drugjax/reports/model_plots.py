"""Plots of a model's trajectories."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from drugjax.errors import InputError, require_known
from drugjax.model.model import Model, equations_of, title_of
from drugjax.model.parser import finite_number
from drugjax.reports import style
from drugjax.reports.style import Figure
from drugjax.solve.simulate import simulate

_MAX_PANELS = 24


def _times(until: float) -> np.ndarray:
    if not finite_number("until", until) > 0:
        raise InputError(f"until must be above 0, not {until}")
    # Extra early times show a fast transient.
    return np.sort(
        np.concatenate([np.linspace(0, until, 401), until * np.geomspace(1e-7, 2e-2, 60)])
    )


def _people(model: Model, times: np.ndarray) -> Any:
    return simulate(model, times).to_pandas() * (model.population or 1)


def plot_scenarios(
    scenarios: Mapping[str, Model],
    until: float,
    *,
    compartments: Sequence[str] | None = None,
    log: bool = False,
) -> Figure:
    """One panel for each compartment, and one line for each labelled model."""
    first, times = next(iter(scenarios.values())), _times(until)
    known = equations_of(first).compartments
    names = list(compartments or known)
    require_known("compartment", names, known)
    if len(names) > _MAX_PANELS:
        raise InputError(f"a plot shows {_MAX_PANELS} compartments at most; choose some")
    figure, axes = style.panels(len(names))
    for position, (label, model) in enumerate(scenarios.items()):
        people = _people(model, times)
        for ax, name in zip(axes, names, strict=True):
            ax.plot(times, people[name], label=style.literal(label), **style.line_style(position))
    for ax, name in zip(axes, names, strict=True):
        ax.set_title(style.compartment_label(first, name), fontsize="medium")
        ax.set(xlabel=style.time_label(first.time_unit), ylabel="people")
        if log and (top := ax.dataLim.y1) > 0:
            ax.set_yscale("log")
            ax.set_ylim(max(ax.dataLim.minposy / 2, 1e-9 * top), 2 * top)
    if len(scenarios) > 1:
        style.shared_legend(figure, axes[0])
    return figure


def plot_trajectories(
    model: Model, until: float, *, compartments: Sequence[str] | None = None, log: bool = False
) -> Figure:
    """Each compartment through time."""
    return plot_scenarios({title_of(model): model}, until, compartments=compartments, log=log)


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
    scenarios = {f"{parameter} = {value:g}": model.set(**{parameter: value}) for value in values}
    return plot_scenarios(scenarios, until, compartments=compartments, log=log)


def plot_phase(
    model: Model, pairs: Sequence[tuple[str, str]], until: float, *, starts: int = 5
) -> Figure:
    """One compartment against another, from the initial state and from others of the same total."""
    names, times = equations_of(model).compartments, _times(until)
    require_known("compartment", [name for pair in pairs for name in pair], names)
    initial = np.array([model.initial[name] for name in names])
    others = initial * np.random.default_rng(3).lognormal(0, 0.8, (max(starts - 1, 0), len(names)))
    states = [initial, *(state * initial.sum() / (state.sum() or 1) for state in others)]
    figure, axes = style.panels(len(pairs))
    for position, state in enumerate(states):
        people = _people(model.set(**dict(zip(names, state, strict=True))), times)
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
                people[x].iloc[0],
                people[y].iloc[0],
                "o",
                color=colour,
                markerfacecolor="white",
                label=None if position else "start",
                zorder=4,
            )
            ax.plot(
                people[x].iloc[-1],
                people[y].iloc[-1],
                "s",
                color=style.VERMILION,
                label=None if position else f"at time {until:g}",
                zorder=5,
            )
            ax.set(xlabel=f"{x} (people)", ylabel=f"{y} (people)")
    style.shared_legend(figure, axes[0])
    return figure
