"""Plots of a fit, its forecasts and its controls."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from drugjax.calibration.program import SNAPSHOT
from drugjax.checks.posterior import Posterior, series_key
from drugjax.checks.predict import bands
from drugjax.errors import require_known
from drugjax.reports import style
from drugjax.reports.style import Figure

if TYPE_CHECKING:
    from drugjax.checks.forecast import Forecast
    from drugjax.policies.optimal import Control


def _density(draws: np.ndarray, grid: np.ndarray) -> np.ndarray:
    width = max(1.06 * draws.std() * len(draws) ** -0.2, (grid[1] - grid[0]) / 2)
    thinned = draws[:: -(-len(draws) // 8000)]
    return np.exp(-0.5 * ((grid[:, None] - thinned) / width) ** 2).mean(1) / (
        width * np.sqrt(2 * np.pi)
    )


def _log_axis(ax: Any, finest: float = 1e4) -> None:
    """Ticks at 1 and 3 where the ends differ by less than the factor `finest`."""
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    ax.xaxis.set_major_locator(
        MaxNLocator(4)
        if high < 8 * low
        else LogLocator(subs=(1, 3) if high < finest * low else (1,))
    )
    ax.xaxis.set_minor_formatter(NullFormatter())
    style.plain_ticks(ax.xaxis)


def plot_prior_posterior(posterior: Posterior, name: str | None = None) -> Figure:
    table = posterior.summary()
    name = name or str(table.index[0])
    groups = {
        group: (d := posterior.draws(name, group))[np.isfinite(d)]
        for group in ("prior", "posterior")
    }
    published = posterior.calibration.published_r0 if name == "R0" else None
    log = all(draws.min() > 0 for draws in groups.values())
    forward, back = (np.log, np.exp) if log else (np.asarray, np.asarray)
    marks = [1.0] * (name == "R0") + ([published] if published else [])
    ends = forward(
        [*marks, *(end for draws in groups.values() for end in np.quantile(draws, [0.002, 0.998]))]
    )
    margin = 0.08 * (np.ptp(ends) or 1)
    grid = np.linspace(ends.min() - margin, ends.max() + margin, 500)
    figure, (ax,) = style.panels()
    for (group, draws), colour in zip(groups.items(), (style.GREY, style.BLUE), strict=True):
        heights = _density(forward(draws), grid)
        ax.plot(back(grid), heights, "--" if group == "prior" else "-", color=colour, label=group)
    row = table.loc[name]
    inside = (back(grid) >= row["lower"]) & (back(grid) <= row["upper"])
    ax.fill_between(
        back(grid),
        heights,
        where=inside,
        color=style.BLUE,
        alpha=0.2,
        linewidth=0,
        label="95% interval",
    )
    title = f"{name} = {row['median']:.3g} ({row['lower']:.3g} to {row['upper']:.3g})"
    if name == "R0":
        ax.axvline(1, color="black", linewidth=0.8, label="R0 = 1")
        title += f",  P(R0 > 1) = {posterior.p_r0_above_1:.2f}"
    if published:
        ax.axvline(
            published,
            color=style.VERMILION,
            linestyle=":",
            linewidth=2,
            label=f"paper: {published:g}",
        )
    ax.set_xlim(*back(grid[[0, -1]]))
    if log:
        _log_axis(ax)
    flag = "" if posterior.converged else " [not converged]"
    flag += "" if posterior.record.method == "nuts" else " [approximate]"
    ax.set_title(style.literal(f"{posterior.calibration.name}: {title}{flag}"), fontsize="medium")
    ax.set(
        xlabel=f"{name} (log scale)" if log else name, ylabel="density", yticks=[], ylim=(0, None)
    )
    ax.legend(frameon=False)
    return figure


def _band(ax: Any, times: Any, draws: np.ndarray, position: int, label: str) -> None:
    known = np.isfinite(draws).any(0)
    found, look = bands(draws[:, known]), style.line_style(position)
    ax.fill_between(
        times[known], found["lower"], found["upper"], color=look["color"], alpha=0.2, linewidth=0
    )
    ax.plot(times[known], found["median"], label=style.literal(label), **look)


def _time_axis(ax: Any, unit: str) -> None:
    ax.set_xlabel(style.time_label(unit))
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))


def plot_predictive(posterior: Posterior) -> Figure:
    """`posterior` must hold the predictive groups."""
    calibration = posterior.calibration
    series, snapshot = calibration.split()[0], calibration.snapshot
    figure, axes = style.panels(2 * (len(series) + bool(snapshot)), columns=2, size=(4.2, 2.7))
    for column, source in enumerate(("prior", "posterior")):
        group = posterior.data[f"{source}_predictive"]
        for ax, one in zip(axes[column::2], series, strict=False):
            draws = np.asarray(group[series_key(one.name)]).reshape(-1, np.size(one.times))
            _band(ax, one.times, draws, 0, "median and 95% band")
            ax.plot(one.times, one.values, "o", color="black", markersize=4, label="observed")
            ax.set_ylabel(style.literal(one.name))
            _time_axis(ax, calibration.model.time_unit)
        if snapshot:
            ax, places = axes[column - 2], np.arange(len(snapshot.steady))
            found = bands(100 * np.asarray(group[SNAPSHOT]).reshape(-1, len(places)))
            ax.errorbar(
                places,
                found["median"],
                np.abs([found["lower"], found["upper"]] - found["median"]),
                fmt="o",
                color=style.BLUE,
                label="median and 95% interval",
            )
            ax.axhline(0, color="black", linestyle="--", linewidth=1, label="assumed: no growth")
            ax.set_xticks(places, list(snapshot.steady))
            ax.set(
                ylabel=style.literal(f"growth (% a {calibration.model.time_unit or 'time unit'})"),
                xlim=(-0.5, len(places) - 0.5),
            )
        axes[column].set_title(f"{source} predictive", fontsize="medium")
    style.shared_legend(figure, axes[0])
    return figure


def plot_forecast(*forecasts: "Forecast", names: Sequence[str] | None = None) -> Figure:
    """Medians and 95% bands of one or more scenarios, with the data. `names` picks the panels."""
    first = forecasts[0]
    model, (fitted, held_out) = first.calibration.model, first.calibration.split()
    names = list(names or first.observations or model.users or first.states)
    require_known("compartment or series", names, [*first.observations, *first.states])
    figure, axes = style.panels(len(names), size=None if len(names) == 1 else (4.2, 2.9), columns=2)
    for ax, name in zip(axes, names, strict=True):
        observed = name in first.observations
        for position, one in enumerate(forecasts):
            draws = (
                one.observations[name] if observed else one.states[name] * (model.population or 1)
            )
            _band(
                ax,
                one.times,
                draws,
                position,
                one.scenario
                if len(forecasts) > 1 or one.scenario != "no change"
                else "median and 95% band",
            )
        for label, fill, group in (
            ("fitted data", "black", fitted),
            ("held-out data", "white", held_out),
        ):
            for rows in (rows for rows in group if rows.name == name):
                ax.plot(
                    rows.times,
                    rows.values,
                    "o",
                    color="black",
                    markerfacecolor=fill,
                    markersize=4.5,
                    label=label,
                )
        last = [np.asarray(rows.values)[-1] for rows in fitted if rows.name == name]
        for rows in (rows for rows in held_out if rows.name == name and last):
            ax.hlines(
                last[0],
                first.calibration.until or 0,
                np.max(rows.times),
                color=style.VERMILION,
                linestyle=":",
                linewidth=2,
                label="last value carried forward",
            )
        ax.set_title(
            style.literal(name) if observed else style.compartment_label(model, name),
            fontsize="medium",
        )
        ax.set_ylabel("as observed" if observed else "people")
        _time_axis(ax, model.time_unit)
    style.shared_legend(figure, axes[0])
    return figure


def plot_profile(profile: pd.DataFrame) -> Figure:
    """The result of `Fit.profile`. Values above the dashed line form a 95% interval."""
    groups = list(profile.groupby("name", sort=False))
    figure, axes = style.panels(len(groups))
    for ax, (name, rows) in zip(axes, groups, strict=True):
        ax.plot(rows["value"], rows["log_likelihood"], "o-", color=style.BLUE, markersize=3)
        ax.axhline(-1.92, color=style.VERMILION, linestyle="--", linewidth=1)
        ax.set(xlabel=str(name), ylabel="log likelihood", ylim=(-8, 0.5))
        if rows["value"].min() > 0:
            _log_axis(ax, finest=200)
    return figure


def plot_control(result: "Control") -> Figure:
    """Each control through time."""
    figure, (ax,) = style.panels()
    for position, (name, values) in enumerate(result.controls.items()):
        ax.plot(result.times, values, label=name, **style.line_style(position))
    ax.set(xlabel=style.time_label(result.time_unit), ylabel="value of the control")
    ax.set_title(
        f"cost {result.cost:.6g}, against {result.baseline_cost:.6g} for doing nothing",
        fontsize="medium",
    )
    ax.legend(frameon=False)
    return figure
