"""A fit's data as they were read: values, the periods that they cover, and ranges."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from drugjax.calibration.calibration import Calibration
from drugjax.calibration.observe import Observe
from drugjax.reports.style import BLUE, GREY, VERMILION, Figure, panels, time_label, wrapped

MAX_PANELS = 60
_KEY = {
    "value": {"color": BLUE, "marker": "o", "markersize": 4, "linestyle": ""},
    "period covered": {"color": BLUE, "alpha": 0.4},
    "known to lie in this range": {
        "color": VERMILION,
        "marker": "|",
        "markersize": 10,
        "linestyle": "",
    },
    "held out beyond": {"color": GREY, "linestyle": ":"},
}


def _parts(one: Observe) -> Iterator[tuple[str, Observe, list[int]]]:
    """For each combination of levels, a title and the rows."""
    rows: dict[tuple[str, ...], list[int]] = {}
    for row in range(len(np.asarray(one.times))):
        rows.setdefault(tuple(labels[row] for labels in one.by.values()), []).append(row)
    for levels, own in rows.items():
        yield f"{one.name}: {', '.join(levels)}" if levels else one.name, one, own


def _draw(ax: Axes, one: Observe, until: float | None) -> set[str]:
    """Draw the rows, and say which kinds of mark that took."""
    values, periods, drawn = np.asarray(one.values), one.periods, {"value"}
    times = np.asarray(one.times) if periods is None else periods.mean(axis=1)
    ax.plot(times, values, **_KEY["value"])  # type: ignore[arg-type]
    if periods is not None:
        ax.hlines(values, periods[:, 0], periods[:, 1], color=BLUE, alpha=0.4)
        drawn.add("period covered")
    if one.bounds:
        low, high = (end[one.censored] for end in one.bounds)
        finite = np.ma.masked_invalid(np.concatenate([values, low, high]))
        # An open end runs to the edge of the panel.
        margin = 0.15 * (np.ptp(finite.compressed()) or 1)
        edges = (finite.min() - margin, finite.max() + margin)
        ax.vlines(times[one.censored], *np.clip([low, high], *edges), color=VERMILION, linewidth=2)
        ax.set_ylim(edges)
        drawn.add("known to lie in this range")
    if until is not None and len(later := np.flatnonzero(np.asarray(one.times) > until)):
        edge = until if periods is None else periods[later[0], 0]
        ax.axvline(edge, **_KEY["held out beyond"])  # type: ignore[arg-type]
        drawn.add("held out beyond")
    return drawn


def plot_data(calibration: Calibration) -> Figure:
    """One panel for each series, and for each of its levels."""
    parts = [part for one in calibration.observe for part in _parts(one)]
    count = min(len(parts), MAX_PANELS)
    columns, size = (3, None) if count < 10 else (6, (2.5, 1.8))
    figure, axes = panels(count, columns, size)
    drawn: set[str] = set()
    for ax, (title, one, rows) in zip(axes, parts, strict=False):
        if own := one.rows(rows):
            drawn |= _draw(ax, own, calibration.until)
        ax.set_title(wrapped(title, 30 if count < 10 else 22), fontsize="medium")
        ax.xaxis.set_major_locator(MaxNLocator(6 if count == 1 else 3, steps=[1, 2, 5, 10]))
    for ax in axes[-(2 if count == 4 else columns) :]:
        ax.set_xlabel(time_label(calibration.model.time_unit))
    if count < len(parts):
        figure.suptitle(f"The first {count} of {len(parts):,} series")
    if len(drawn) > 1:
        key = [Line2D([], [], label=n, **style) for n, style in _KEY.items() if n in drawn]  # type: ignore[arg-type]
        figure.legend(handles=key, loc="outside lower center", ncols=len(key), frameon=False)
    return figure
