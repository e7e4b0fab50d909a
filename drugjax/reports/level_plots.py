"""Plots of a fit with many levels: each level's data, estimates in rank, and walks."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from drugjax.calibration.draws import stored_name
from drugjax.calibration.observe import Observe
from drugjax.checks.later_rows import by_level
from drugjax.checks.posterior import Posterior
from drugjax.checks.predict import predict
from drugjax.checks.summary import bands, cell_names
from drugjax.errors import InputError, require_known
from drugjax.reports import style
from drugjax.reports.style import Figure

MAX_PANELS, MAX_LABELS = 60, 80
_PRIOR = "#e2e2e2"


def band(ax: Axes, times: Any, draws: np.ndarray, position: int, label: str, **more: Any) -> None:
    """The median and the 95% band, wherever most of the draws have a value."""
    known = np.isfinite(draws).mean(0) >= 0.5
    found, look = bands(draws[:, known]), style.line_style(position) | more
    step: Any = "post" if "drawstyle" in more else None
    ax.fill_between(
        times[known],
        found["lower"],
        found["upper"],
        color=look["color"],
        alpha=0.2,
        linewidth=0,
        step=step,
    )
    ax.plot(times[known], found["median"], label=style.legend_label(label), **look)


def time_axis(ax: Axes, unit: str) -> None:
    ax.set_xlabel(style.time_label(unit))
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))


def data_marks(
    ax: Axes, one: Observe, rows: Any, label: str, size: float, fill: str = "black"
) -> None:
    """A point for each exact row, and a bar over each range. Call it after drawing the rest."""
    times, hidden = np.asarray(one.times)[rows], one.censored[rows]
    look: Any = {"color": "black", "markerfacecolor": fill, "markersize": size}
    ax.plot(times[~hidden], np.asarray(one.values)[rows][~hidden], "o", label=label, **look)
    if hidden.any():
        low, high = (end[rows][hidden] for end in one.bounds)
        ends = np.concatenate([low, high, ax.dataLim.intervaly])
        least, most = ends[np.isfinite(ends)].min(), ends[np.isfinite(ends)].max()
        ax.vlines(
            times[hidden],
            np.maximum(low, least),
            np.minimum(high, most),
            color=style.VERMILION,
            linewidth=size / 2,
            label="known only by bounds",
        )


def small_multiples(titles: Sequence[str], unit: str) -> tuple[Figure, list[Axes]]:
    """A small panel for each title, up to MAX_PANELS. The figure says if there are more."""
    count = min(len(titles), MAX_PANELS)
    columns = min(5, math.ceil(math.sqrt(1.3 * count)))
    figure, axes = style.panels(count, columns=columns, size=(2.2, 1.5) if count > 9 else (3, 2.2))
    for ax, title in zip(axes, titles, strict=False):
        ax.set_title(style.wrapped(title, 24), fontsize="small")
        ax.tick_params(labelsize="small")
        ax.xaxis.set_major_locator(MaxNLocator(3, integer=True, steps=[1, 2, 5, 10]))
        ax.yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
    for ax in axes[-columns:]:
        ax.set_xlabel(style.time_label(unit), fontsize="small")
    if len(titles) > count:
        figure.suptitle(f"The first {count} of {len(titles):,}; choose others by name")
    return figure, axes


def fullest_legend(figure: Figure, axes: Sequence[Axes]) -> None:
    style.shared_legend(figure, max(axes, key=lambda ax: len(ax.get_legend_handles_labels()[1])))


def plot_levels(posterior: Posterior, names: Sequence[str] | None = None) -> Figure:
    """Each level's data, with the posterior predictive band."""
    fitted = posterior.calibration.split()[0]
    found = {
        cell: (number, rows)
        for number, one in enumerate(fitted)
        for cell, rows in (by_level(one) if one.by else {}).items()
    }
    if not found:
        raise InputError("no series of this fit has rows by stratum")
    require_known("level of a series", names := list(names or found), found)
    unknowns, seed = posterior._unknowns(1000), posterior.record.seed
    simulated = predict(posterior._program, unknowns, seed, "simulated", "log_likelihood").simulated
    alone = len({found[name][0] for name in names}) == 1
    series = fitted[found[names[0]][0]].name
    titles = [name[len(series) + 1 : -1] if alone else name for name in names]
    figure, axes = small_multiples(titles, posterior.calibration.model.time_unit)
    for ax, name in zip(axes, names, strict=False):
        number, rows = found[name]
        times = np.asarray(fitted[number].times)[rows]
        band(ax, times, simulated[number][:, rows], 0, "median and 95% band", linewidth=1.2)
        data_marks(ax, fitted[number], rows, "observed", 2.5)
    if alone:
        figure.supylabel(style.literal(series), fontsize="medium")
    fullest_legend(figure, axes)
    return figure


def _variables(
    posterior: Posterior, names: Sequence[str] | None, walks: bool
) -> list[xr.DataArray]:
    blocks = [b for b in posterior._program.layout.blocks if b.walk == walks and b.shape]
    chosen = list(names or (block.name for block in blocks))
    if not chosen:
        raise InputError(f"this fit has no {'walk' if walks else 'prior by stratum'}")
    return [posterior.data["posterior"].to_dataset()[stored_name(name)] for name in chosen]


def _prior_bands(posterior: Posterior, variable: xr.DataArray) -> dict[str, np.ndarray]:
    draws = posterior.draws(str(variable.name), "prior")
    return bands(draws.reshape(len(draws), -1))


def _near(inner: Sequence[float], outer: Sequence[float]) -> tuple[float, float]:
    """Limits that show the posterior, and as much of the prior as leaves it half of the room."""
    low, high = inner
    reach = (high - low) or 1
    low, high = (
        np.fmin(low, np.fmax(outer[0], low - reach / 2)),
        np.fmax(high, np.fmin(outer[1], high + reach / 2)),
    )
    return low - reach / 25, high + reach / 25


def plot_ranked(posterior: Posterior, names: Sequence[str] | None = None) -> Figure:
    """The levels' medians and 95% intervals, from the lowest to the highest."""
    variables = _variables(posterior, names, walks=False)
    rows = min(max(variable[0, 0].size for variable in variables), MAX_LABELS)
    figure, axes = style.panels(len(variables), 2, (4.2, 1.4 + 0.15 * max(rows, 6)))
    for ax, variable in zip(axes, variables, strict=True):
        found = bands(variable.values.reshape(-1, variable[0, 0].size))
        order = np.argsort(found["median"])
        places, named = np.arange(len(order)), len(order) <= MAX_LABELS
        before = {key: own[order] for key, own in _prior_bands(posterior, variable).items()}
        ax.hlines(places, before["lower"], before["upper"], _PRIOR, linewidth=6, label="prior, 95%")
        ax.hlines(
            places, found["lower"][order], found["upper"][order], style.BLUE, label="posterior, 95%"
        )
        ends = [(np.min(own["lower"]), np.max(own["upper"])) for own in (found, before)]
        ax.set_xlim(_near(*ends))
        ax.plot(
            found["median"][order], places, "o", color=style.BLUE, markersize=3.5 if named else 1
        )
        if named:
            labels = [cell[len(str(variable.name)) + 1 : -1] for cell in cell_names(variable)]
            ax.set_yticks(places, [style.literal(labels[i]) for i in order], fontsize="small")
        else:
            ax.set_ylabel("rank")
        ax.set(xlabel=style.wrapped(str(variable.name), 36), ylim=(-1, len(order)))
    style.shared_legend(figure, axes[0])
    return figure


def plot_walks(posterior: Posterior, names: Sequence[str] | None = None) -> Figure:
    """Each walk through time. Of many levels, the two that end furthest apart have their bands."""
    variables, calibration = _variables(posterior, names, walks=True), posterior.calibration
    figure, axes = style.panels(len(variables), columns=2, size=(4.6, 3.4))
    priors = {stored_name(name): prior for name, prior in calibration.priors.items()}
    for ax, variable in zip(axes, variables, strict=True):
        times = variable[variable.dims[2]].values
        draws = variable.values.reshape(-1, len(times), variable[0, 0, 0].size)
        look: dict[str, Any] = {"linestyle": "-"}
        before = {
            k: v.reshape(len(times), -1) for k, v in _prior_bands(posterior, variable).items()
        }
        outer = np.array([before["lower"].mean(1), before["upper"].mean(1)])
        if getattr(priors.get(str(variable.name)), "interpolate", None) == "step":
            times, outer = np.append(times, 2 * times[-1] - times[-2]), np.c_[outer, outer[:, -1]]
            draws, look["drawstyle"] = np.concatenate([draws, draws[:, -1:]], 1), "steps-post"
        labels = [cell[len(str(variable.name)) + 1 : -1] for cell in cell_names(variable[:, :, 0])]
        medians = np.nanmedian(draws, 0)
        order = np.argsort(medians[-1])[::-1]
        if len(order) > 4:
            ax.plot(times, medians, color=style.GREY, linewidth=0.5, alpha=0.5, **look)
            order = order[[0, -1]]
        for position, level in enumerate(order):
            band(
                ax,
                times,
                draws[:, :, level],
                position,
                labels[level] or "median and 95% band",
                **look,
            )
        ax.set_ylim(_near(ax.dataLim.intervaly, (outer.min(), outer.max())))
        step: Any = "post" if "drawstyle" in look else None
        ax.fill_between(
            times,
            outer[0],
            outer[1],
            color=_PRIOR,
            alpha=0.6,
            lw=0,
            step=step,
            zorder=0,
            label="prior, 95%",
        )
        ax.set_ylabel(style.wrapped(str(variable.name), 30))
        time_axis(ax, calibration.model.time_unit)
        ax.legend(frameon=False, fontsize="small", loc="upper left")
    return figure
