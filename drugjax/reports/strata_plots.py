"""Plots by stratum: a line for each of a few levels, and a heat map for many."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from drugjax.model.equations import Equations
from drugjax.reports import style
from drugjax.reports.style import Figure

MOST_LINES = 7  # as many as there are colours
_MOST_TICKS, _MOST_BARS = 8, 24


def _level_ticks(axis: Any, levels: Sequence[str], most: int = _MOST_TICKS) -> None:
    step = -(-len(levels) // most)
    axis.set_ticks(range(0, len(levels), step), [style.wrapped(own, 22) for own in levels[::step]])


def _colour_key(ax: Axes, image: Any, label: str) -> None:
    key = ax.figure.colorbar(
        image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=style.wrapped(label, 24)
    )
    if not isinstance(image.norm, LogNorm):
        style.plain_ticks(key.ax.yaxis)


def heat_map(
    ax: Axes,
    times: Float[np.ndarray, " time"],
    levels: Sequence[str],
    values: Float[np.ndarray, "level time"],
    unit: str,
    log: bool = False,
) -> None:
    top = values.max()
    norm = LogNorm(max(values[values > 0].min(), 1e-9 * top), top) if log and top > 0 else None
    edges = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
    rows = np.arange(len(levels) + 1) - 0.5
    mesh = ax.pcolormesh(edges, rows, values, cmap="cividis", norm=norm, rasterized=True)
    _colour_key(ax, mesh, unit)
    _level_ticks(ax.yaxis, levels)


def draw_levels(
    ax: Axes,
    times: Float[np.ndarray, " time"],
    levels: Sequence[str],
    values: Float[np.ndarray, "level time"],
    unit: str,
    log: bool = False,
) -> None:
    if len(levels) > MOST_LINES:
        heat_map(ax, times, levels, values, unit, log)
        return
    for position, own in enumerate(values):
        ax.plot(times, own, **style.line_style(position))
    ax.set_ylabel(style.wrapped(unit, 24))
    if log:
        style.log_scale(ax)


def level_legend(ax: Axes, levels: Sequence[str], below: float = 0.3, of: str = "") -> None:
    """Under the panel. The labels are given apart, as one that starts with _ would be dropped.

    A legend that is `of` a stratum serves several panels, so a page shows it above them all.
    """
    if len(levels) <= MOST_LINES:
        ax.legend(
            ax.get_lines(),
            [style.wrapped(own, 30) for own in levels],
            loc="upper center",
            bbox_to_anchor=(0.5, -below),
            ncols=max(1, min(len(levels), 36 // (6 + max(map(len, levels))))),
            frameon=False,
            fontsize="small",
        ).set_label(of)


def margin(equations: Equations, name: str, values: np.ndarray, stratum: str) -> np.ndarray:
    """(time, cell) as (level, time), summed over the name's other strata."""
    shaped = values.reshape(len(values), *equations.shape_of(name))
    by_level = np.moveaxis(shaped, 1 + equations.axes_of(name).index(stratum), 0)
    return np.asarray(by_level.reshape(*by_level.shape[:2], -1).sum(-1))


def plot_by_level(values: Mapping[str, float], label: str, line: float | None = None) -> Figure:
    """Bars for one number in each level, with a dotted `line` to compare them with."""
    levels, heights = list(values), list(values.values())
    across: Any
    along: Any
    rule: Any
    if len(levels) <= _MOST_BARS:
        figure, (ax,) = style.panels(size=(6.4, 1.1 + 0.28 * len(levels)))
        ax.barh(range(len(levels)), heights, color=style.BLUE)
        ax.invert_yaxis()
        across, along, rule = ax.yaxis, ax.xaxis, ax.axvline
    else:
        figure, (ax,) = style.panels(size=(6.4, 3.2))
        ax.stairs(heights, np.arange(len(levels) + 1) - 0.5, fill=True, color=style.BLUE)
        across, along, rule = ax.xaxis, ax.yaxis, ax.axhline
        ax.tick_params("x", labelrotation=45 * (max(map(len, levels)) > 6))
    _level_ticks(across, levels, _MOST_BARS if len(levels) <= _MOST_BARS else _MOST_TICKS)
    along.set_label_text(style.literal(label))
    if line is not None:
        rule(line, color="black", linestyle=":", linewidth=1)
    return figure


def plot_matrix(equations: Equations, name: str, values: Float[np.ndarray, "row column"]) -> Figure:
    """A parameter that is by two strata, or by one twice."""
    figure, (ax,) = style.panels(size=(5.0, 3.9))
    _colour_key(ax, ax.imshow(values, cmap="cividis", aspect="auto", interpolation="none"), name)
    for axis, own in zip((ax.yaxis, ax.xaxis), equations.axes_of(name), strict=True):
        _level_ticks(axis, equations.strata.levels_of(own))
        axis.set_label_text(own.replace("'", " (column)"))
    ax.tick_params("x", labelrotation=45 * (max(map(len, equations.strata.levels_of(own))) > 6))
    return figure
