"""The cost-effectiveness plane, acceptability curves, outcomes by year and the budget's returns."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from drugjax.errors import InputError
from drugjax.policies.comparison import Comparison
from drugjax.policies.problem import COST, QALYS
from drugjax.reports.style import (
    GREY,
    Figure,
    legend_label,
    line_style,
    literal,
    panels,
    shared_legend,
    time_label,
    wrapped,
)
from drugjax.rounding import amount

_POINTS_IN_CLOUD = 1000
_MARKERS = "osD^vP*X"
_SIZE = (5.6, 4.2)


def _in_currency(found: Comparison, text: str) -> str:
    currency = found.problem.about.get("currency")
    return literal(f"{text} ({currency})" if currency else text)


def _one_panel() -> tuple[Figure, Axes]:
    figure, (ax,) = panels(size=_SIZE)
    ax.xaxis.set_major_locator(MaxNLocator(6))
    return figure, ax


def _require_economics(found: Comparison) -> None:
    if not found.has_economics:
        raise InputError("this plot needs outcomes called cost and qalys")


def plot_plane(found: Comparison) -> Figure:
    _require_economics(found)
    figure, ax = _one_panel()
    qalys, cost = (found.draws(o).sub(found.draws(o).iloc[:, 0], axis=0) for o in (QALYS, COST))
    cloud = slice(None, None, -(-found.count // _POINTS_IN_CLOUD))
    for i, name in enumerate(found.names):
        colour = line_style(i)["color"]
        if i and found.count > 1:
            points = qalys[name][cloud], cost[name][cloud]
            ax.scatter(*points, s=6, color=colour, alpha=0.3, linewidths=0)
        mark: dict[str, Any] = {"marker": _MARKERS[i % len(_MARKERS)], "color": colour, "mec": "k"}
        ax.plot(
            qalys[name].mean(), cost[name].mean(), ls="", zorder=4, label=legend_label(name), **mark
        )
    steps = [step["scenario"] for step in found.frontier]
    if len(steps) > 1:
        ax.plot(qalys[steps].mean(), cost[steps].mean(), color="k", lw=1, label="frontier")
    for line in (ax.axhline, ax.axvline):
        line(0, color="#bbbbbb", lw=0.8, zorder=0)
    if (threshold := found.problem.threshold) is not None:
        ax.axline((0, 0), slope=threshold, color=GREY, ls="--", label=f"{amount(threshold)} a QALY")
    ax.set(xlabel="QALYs gained", ylabel=_in_currency(found, "extra cost"))
    shared_legend(figure, ax)
    return figure


def plot_acceptability(found: Comparison) -> Figure:
    _require_economics(found)
    figure, ax = _one_panel()
    curves = found.curves
    for i, name in enumerate(found.names):
        own = curves[curves["scenario"] == name]
        ax.plot(own["threshold"], own["acceptability"], label=legend_label(name), **line_style(i))
    best = curves[curves["best"]]
    ring: dict[str, Any] = {"ms": 4, "mfc": "none", "mec": "k", "mew": 0.6}
    ax.plot(best["threshold"], best["acceptability"], "o", label="best on average", **ring)
    if found.problem.threshold is not None:
        ax.axvline(found.problem.threshold, color=GREY, lw=0.8)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set(xlabel=_in_currency(found, "worth of a QALY"), ylabel="chance of being the best choice")
    shared_legend(figure, ax)
    return figure


def plot_information(found: Comparison) -> Figure:
    _require_economics(found)
    figure, ax = _one_panel()
    curve = found.curves.drop_duplicates("threshold")
    ax.plot(curve["threshold"], curve["evpi"], **line_style(0))
    ax.set_ylim(bottom=0)
    if found.problem.threshold is not None:
        ax.axvline(found.problem.threshold, color=GREY, lw=0.8)
    ax.set(xlabel=_in_currency(found, "worth of a QALY"), ylabel=_in_currency(found, "EVPI"))
    return figure


def plot_by_year(found: Comparison) -> Figure:
    if len(found.names) == 1:
        raise InputError("this plot needs two scenarios or more")
    outcomes = list(found.problem.outcomes)
    figure, axes = panels(len(outcomes), size=(3.3, 2.6))
    for ax, outcome in zip(axes, outcomes, strict=True):
        for i, name in list(enumerate(found.names))[1:]:
            own = found.by_year.query("scenario == @name and outcome == @outcome")
            edges, style = np.append(own["time"], found.problem.until), line_style(i)
            ax.stairs(own["difference"], edges, baseline=None, label=legend_label(name), **style)
            band: dict[str, Any] = {"fill": True, "alpha": 0.15, "color": style["color"]}
            ax.stairs(own["upper"], edges, baseline=own["lower"].to_numpy(), **band)
        ax.use_sticky_edges = False
        ax.axhline(0, color="#bbbbbb", lw=0.8, zorder=0)
        ax.set_title(wrapped(outcome, 30), fontsize="medium")
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        ax.set_xlabel(time_label(found.model.time_unit))
    shared_legend(figure, axes[0])
    return figure


def plot_budget(found: Comparison) -> Figure:
    asked, best = found.problem.allocate, found.allocation
    if asked is None or best is None:
        raise InputError("this plot needs [allocate]")
    figure, ax = _one_panel()
    curve, style = best.curve, line_style(0)
    ax.fill_between(curve["budget"], curve["lower"], curve["upper"], alpha=0.15, lw=0)
    ax.plot(curve["budget"], curve["difference"], marker="o", ms=4, **style)
    ax.axvline(asked.budget, color=GREY, lw=0.8)
    ax.set(xlabel=_in_currency(found, "budget"), ylabel=wrapped(f"change in {asked.outcome}", 40))
    return figure


PLOTS = {
    "plane": plot_plane,
    "acceptability": plot_acceptability,
    "information": plot_information,
    "by_year": plot_by_year,
    "budget": plot_budget,
}
