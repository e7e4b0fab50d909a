"""Plots of R0, its indices and the equilibria that it governs."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from drugjax.analysis.batch_r0 import batch_r0
from drugjax.analysis.bifurcation import Bifurcation
from drugjax.errors import InputError
from drugjax.model.model import Model, equations_of
from drugjax.reports import style
from drugjax.reports.meanings import people_in, scale_of, unit_of
from drugjax.reports.style import Figure
from drugjax.solve.batch import Batch
from drugjax.solve.varying import own_values
from drugjax.sweeps.designs import checked_ranges
from drugjax.sweeps.failures import why_failed

_MAX_BARS = 30


def draw_r0_contours(ax: Any, model: Model, vary: Mapping[str, tuple[float, float]]) -> None:
    if len(vary) != 2:
        raise InputError(f"contours need the ranges of two parameters, not {len(vary)}")
    ranges = checked_ranges(model, vary)
    x, y = np.meshgrid(*(np.linspace(low, high, 81) for low, high in ranges.values()))
    batch = Batch.of(model, list(ranges), [x.ravel(), y.ravel()])
    rows = batch_r0(batch)
    values = rows[0].reshape(x.shape)
    if not np.isfinite(values).any():
        raise InputError(f"throughout these ranges, {why_failed(batch, 0, int(rows[-1, 0]))}")
    ax.figure.colorbar(ax.contourf(x, y, values, 12, cmap="cividis"), label="R0")
    if np.nanmin(values) < 1 < np.nanmax(values):
        ax.contour(x, y, values, [1], colors="white", linewidths=4)
        label = ax.clabel(
            ax.contour(x, y, values, [1], colors="black", linewidths=1.5),
            fmt={1: "R0 = 1"},
            inline=False,
        )
        for text in label:
            text.set_bbox({"facecolor": "white", "edgecolor": "none", "pad": 1})
    else:
        ax.set_title(
            f"R0 is {'above' if np.nanmin(values) >= 1 else 'below'} 1 throughout",
            fontsize="medium",
        )
    ax.plot(
        *own_values(batch.varied, batch.base),
        "o",
        color=style.VERMILION,
        markeredgecolor="white",
        scalex=False,
        scaley=False,
    )
    ax.set(**dict(zip(("xlabel", "ylabel"), map(style.literal, ranges), strict=True)))
    ax.locator_params(axis="x", nbins=5)


def plot_r0_contours(model: Model, vary: Mapping[str, tuple[float, float]]) -> Figure:
    """R0 over the ranges of two parameters, with the line R0 = 1. The dot is the model."""
    figure, (ax,) = style.panels()
    draw_r0_contours(ax, model, vary)
    return figure


def plot_indices(indices: Mapping[str, float] | pd.DataFrame) -> Figure:
    """Bars for the result of `sensitivity`, `Fit.sensitivity` or `global_sensitivity`."""
    label = "% change in R0 for 1% more of the parameter"
    if not isinstance(indices, pd.DataFrame):
        table = pd.DataFrame({"median": pd.Series(dict(indices), dtype=float)})
    elif "total" in indices:
        table = indices.rename(
            columns={"total": "median", "total_lower": "lower", "total_upper": "upper"}
        )
        label = "share of the variance (total Sobol index)"
    else:
        table = indices
    absent, count = int(table["median"].isna().sum()), len(table)
    table = table.dropna(subset="median").sort_values("median", key=np.abs).tail(_MAX_BARS)
    notes = [f"the {len(table)} largest of {count - absent:,}"] * (len(table) < count - absent)
    notes += [f"{absent:,} with no index not shown"] * bool(absent)
    figure, (ax,) = style.panels(size=(6.4, 1.1 + 0.21 * len(table)))
    ax.set_title("; ".join(notes), fontsize="small", color=style.GREY)
    places = np.arange(len(table))
    ax.barh(
        places, table["median"], color=np.where(table["median"] > 0, style.VERMILION, style.BLUE)
    )
    if "lower" in table:
        ax.hlines(places, table["lower"], table["upper"], color="black", linewidth=1.2)
        label += ", with 95% interval"
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_yticks(places, [style.literal(str(name)) for name in table.index])
    ax.set(xlabel=style.wrapped(label, 50), ylim=(-0.7, len(table) - 0.3))
    return figure


def plot_bifurcation(result: Bifurcation) -> Figure:
    """The users at each equilibrium against the parameter: solid where stable, dashed where not."""
    model, equations = result.model, equations_of(result.model)
    kept = [name for name in equations.compartments if name not in result.set_aside]
    names = list(equations.users or kept[:1])
    names = [name for name in names if name in people_in(model)] or names[:1]
    people = scale_of(model, names[0])
    figure, (ax,) = style.panels(size=(6.4, 4.0))
    looks = {True: ("stable", style.BLUE, "-"), False: ("not stable", style.VERMILION, "--")}
    for label, colour, dashes in looks.values():
        ax.plot([], [], dashes, color=colour, linewidth=2, label=label)
    for branch in result.branches:
        heights = branch.totals[names].sum(axis=1).to_numpy() * people
        cuts = [0, *np.flatnonzero(np.diff(branch.stable)) + 1, len(heights)]
        for first, last in itertools.pairwise(cuts):
            _, colour, dashes = looks[bool(branch.stable[first])]
            ax.plot(
                branch.values[first : last + 1],
                heights[first : last + 1],
                dashes,
                color=colour,
                linewidth=2,
            )
    for position, threshold in enumerate(result.thresholds):
        ax.axvline(
            threshold.value,
            color=style.GREY,
            linewidth=0.8,
            linestyle=":",
            label=None if position else "R0 = 1",
        )
    for label, marker, points in (
        ("fold", "o", result.folds),
        ("Hopf point", "D", result.hopf),
        ("a second drug invades", "^", result.invasions),
    ):
        if points:
            tops = [sum(point.state[name] for name in names) * people for point in points]
            ax.plot(
                [point.value for point in points],
                tops,
                marker,
                color="black",
                markerfacecolor="white",
                label=label,
            )
    low, high = result.range
    ax.set(
        xscale="log" if low > 0 and high > 100 * low else "linear",
        xlim=result.range,
        xlabel=style.literal(result.parameter),
    )
    who = " + ".join(names) if len(names) < 7 else "users"
    ax.set_ylabel(style.wrapped(f"{who} at equilibrium ({unit_of(model, names[0])})", 40))
    ax.legend(frameon=False)
    return figure
