"""Priors against posteriors, and unknowns against each other."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from drugjax.calibration.draws import stored_name
from drugjax.checks.findings import probability
from drugjax.checks.posterior import Posterior
from drugjax.errors import require_known
from drugjax.reports import style
from drugjax.reports.style import Figure
from drugjax.rounding import estimate

_BINS, _DOTS = 160, 500
_LOOKS: dict[str, dict[str, Any]] = {
    "prior": {"color": style.GREY, "linestyle": "--", "linewidth": 1.2},
    "posterior": {"color": style.BLUE, "linewidth": 1.6},
}


def _outline(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A density with its peak at 1. It is reflected at the last draws, so a bound stays sharp."""
    low, first, third, high = np.quantile(draws, [0.0005, 0.25, 0.75, 0.9995])
    spread = (third - first) / 1.349 or np.std(draws) or 1e-9 * (abs(low) or 1)
    low, high = max(low, first - 12 * spread), min(high, third + 12 * spread)
    counts, edges = np.histogram(draws, _BINS, (low, max(high, low + spread)))
    width = np.clip(1.2 * spread * len(draws) ** -0.2 / (edges[1] - edges[0]), 0.5, _BINS / 4)
    kernel = np.exp(-0.5 * (np.arange(-_BINS, _BINS + 1) / width) ** 2)
    heights = np.convolve(np.pad(counts, _BINS, "symmetric"), kernel, "valid")
    places = np.concatenate([edges[:1], (edges[1:] + edges[:-1]) / 2, edges[-1:]])
    return places, np.pad(heights / heights.max(), 1)


def _draw(ax: Axes, posterior: Posterior, name: str, marks: Sequence[float] = ()) -> bool:
    """Both densities, and their 95% intervals as bars. Says whether the scale is logarithmic."""
    row = posterior._summary.loc[name]
    log = bool(row["logarithmic"])
    forward, back = (np.log, np.exp) if log else (np.asarray, np.asarray)
    ends = [forward(mark) for mark in marks if mark > 0 or not log]
    for depth, (group, look) in zip((-0.07, -0.16), _LOOKS.items(), strict=True):
        draws = posterior.draws(name, group)
        # A vague prior's draws can underflow to 0.
        if not len(draws := forward(draws[np.isfinite(draws) & ((draws > 0) | (not log))])):
            continue
        places, heights = _outline(draws)
        ax.plot(back(places), heights, label=group, **look)
        prefix = "prior_" * (group == "prior")
        bar = [row[f"{prefix}lower"], row[f"{prefix}upper"]]
        label = "95% intervals" if group == "posterior" else None
        ax.plot(bar, [depth] * 2, color=look["color"], lw=3, solid_capstyle="butt", label=label)
        ends += [*np.quantile(draws, [0.003, 0.997]).clip(places[0], places[-1])]
    ax.fill_between(back(places), heights, color=style.BLUE, alpha=0.15, linewidth=0)
    margin = 0.05 * (np.ptp(ends) or 1)
    ax.set(xlim=back([min(ends) - margin, max(ends) + margin]), ylim=(-0.24, 1.06), yticks=[])
    ax.spines["left"].set_visible(False)
    return log


def plot_prior_posterior(posterior: Posterior, name: str) -> Figure:
    require_known("quantity that varies", [name], posterior._summary.index.tolist())
    published = posterior.calibration.published_r0 if name == "R0" else None
    figure, (ax,) = style.panels(size=(6.4, 3.6))
    log = _draw(ax, posterior, name, [1.0] * (name == "R0") + ([published] if published else []))
    row = posterior._summary.loc[name]
    title = f"{name} = {estimate(row['median'], row['lower'], row['upper'])}"
    if name == "R0":
        ax.axvline(1, color="black", linewidth=0.8, label="R0 = 1")
        title += f",  P(R0 > 1) {probability(posterior.p_r0_above_1 or 0.0)}"
    if published:
        look: dict[str, Any] = {"color": style.VERMILION, "linestyle": ":", "linewidth": 2}
        ax.axvline(published, label=f"paper: {published:g}", **look)
    style.few_ticks(ax, "x", log, 6)
    flag = "" if posterior.converged else " [not converged]"
    flag += "" if posterior.record.method == "nuts" else " [approximate]"
    ax.set_title(
        style.wrapped(f"{posterior.calibration.name}: {title}{flag}", 66), fontsize="medium"
    )
    ax.set(
        xlabel=style.wrapped(name + " (log scale)" * log, 60),
        ylabel="density, as a share of its peak",
    )
    style.shared_legend(figure, ax)
    return figure


def plot_priors(posterior: Posterior, names: Sequence[str]) -> Figure:
    figure, axes = style.panels(len(names), columns=4, size=(2.6, 1.75))
    for ax, name in zip(axes, names, strict=True):
        log = _draw(ax, posterior, name)
        style.few_ticks(ax, "x", log, 3)
        ax.set_title(style.wrapped(name, 22), fontsize="medium")
        ax.set_xlabel("log scale" * log, fontsize="small", color=style.GREY, labelpad=1)
    style.shared_legend(figure, axes[0])
    return figure


def plot_pairs(posterior: Posterior, pairs: pd.DataFrame) -> Figure:
    """Draws of each pair of `strongest_correlations`."""
    figure, axes = style.panels(len(pairs), size=(3.0, 2.6))
    for ax, (*names, correlation) in zip(axes, pairs.itertuples(index=False), strict=True):
        stored = list(map(stored_name, names))
        x, y = (posterior.draws(name) for name in stored)
        step = -(-len(x) // _DOTS)
        ax.plot(x[::step], y[::step], ".", color=style.BLUE, markersize=3, alpha=0.4, mew=0)
        for axis, name in zip("xy", stored, strict=True):
            style.few_ticks(ax, axis, log := bool(posterior._summary["logarithmic"].get(name)), 3)
            ax.set(**{f"{axis}label": style.wrapped(name + " (log scale)" * log, 26)})
        ax.set_title(f"{correlation:+.2f}", fontsize="medium")
    return figure
