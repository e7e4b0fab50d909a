"""Plots of a fit, its forecasts and its controls."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from drugjax.calibration.calibration import SNAPSHOT, series_keys
from drugjax.calibration.observe import Observe
from drugjax.checks.later_rows import by_level
from drugjax.checks.posterior import Posterior
from drugjax.checks.summary import bands
from drugjax.errors import require_known
from drugjax.reports import style
from drugjax.reports.level_plots import (
    band,
    data_marks,
    fullest_legend,
    plot_ranked,
    plot_walks,
    small_multiples,
    time_axis,
)
from drugjax.reports.style import Figure

if TYPE_CHECKING:
    from drugjax.checks.forecast import Forecast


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


def plot_quantity(posterior: Posterior, name: str | None = None) -> Figure:
    """By default R0, or else the first single number."""
    table = posterior._summary
    single = table.index[table.index == table["quantity"]]
    name = name or str(single[0] if len(single) else table["quantity"].iloc[0])
    if posterior.draws(name).ndim == 1:
        return plot_prior_posterior(posterior, name)
    walks = [block.name for block in posterior._program.layout.blocks if block.walk]
    return (plot_walks if name in walks else plot_ranked)(posterior, [name])


def plot_prior_posterior(posterior: Posterior, name: str) -> Figure:
    table = posterior.summary()
    require_known("quantity that varies", [name], table.index.tolist())
    groups = {
        group: (d := posterior.draws(name, group))[np.isfinite(d)]
        for group in ("prior", "posterior")
    }
    published = posterior.calibration.published_r0 if name == "R0" else None
    if groups["posterior"].min() > 0 and groups["prior"].min(initial=1) == 0:
        groups["prior"] = groups["prior"][groups["prior"] > 0]  # a vague one underflows
    groups = {group: draws for group, draws in groups.items() if len(draws)}
    log = all(draws.min() > 0 for draws in groups.values())
    forward, back = (np.log, np.exp) if log else (np.asarray, np.asarray)
    marks = [1.0] * (name == "R0") + ([published] if published else [])
    ends = forward(
        [*marks, *(end for draws in groups.values() for end in np.quantile(draws, [0.002, 0.998]))]
    )
    margin = 0.08 * (np.ptp(ends) or 1)
    grid = np.linspace(ends.min() - margin, ends.max() + margin, 500)
    figure, (ax,) = style.panels()
    for group, draws in groups.items():
        colour = style.GREY if group == "prior" else style.BLUE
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


def _against_observed(ax: Any, one: Observe, draws: np.ndarray) -> None:
    """Rows of many levels, which no one line through time could show."""
    exact = ~one.censored
    values, found = np.asarray(one.values)[exact], bands(draws[:, exact])
    ax.vlines(values, found["lower"], found["upper"], color=style.BLUE, alpha=0.2, linewidth=1)
    ax.plot(
        values, found["median"], ".", color=style.BLUE, markersize=3, label="median and 95% band"
    )
    ax.plot(*[np.sort(values)] * 2, color="black", linewidth=0.8, label="as observed")
    if len(values) and values.min() >= 0 and values.max() > 30 * max(values.min(), 1):
        ax.set_xscale("symlog", linthresh=1)
        ax.set_yscale("symlog", linthresh=1)
    ax.set(xlabel=style.literal(f"{one.name}, observed"), ylabel="predicted")


def plot_predictive(posterior: Posterior) -> Figure:
    """`posterior` must hold the predictive groups."""
    calibration = posterior.calibration
    series, snapshot = calibration.split()[0], calibration.snapshot
    figure, axes = style.panels(2 * (len(series) + bool(snapshot)), columns=2, size=(4.2, 2.7))
    for column, source in enumerate(("prior", "posterior")):
        group = posterior.data[f"{source}_predictive"]
        for ax, one in zip(axes[column::2], series, strict=False):
            draws = np.asarray(group[series_keys(calibration)[one.name]])
            draws = draws.reshape(-1, np.size(one.times))
            if one.by:
                _against_observed(ax, one, draws)
                continue
            band(ax, one.times, draws, 0, "median and 95% band")
            data_marks(ax, one, slice(None), "observed", 4)
            ax.set_ylabel(style.literal(one.name))
            time_axis(ax, calibration.model.time_unit)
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
    fullest_legend(figure, axes)
    return figure


def _with_data(ax: Any, forecast: "Forecast", name: str, size: float) -> None:
    fitted, held_out = (
        next(((one, rows[name]) for one in group if name in (rows := by_level(one))), None)
        for group in forecast.calibration.split()
    )
    if fitted:
        data_marks(ax, *fitted, "fitted data", size)
    if held_out:
        data_marks(ax, *held_out, "held-out data", size, fill="white")
    if fitted and held_out and len(exact := fitted[1][~fitted[0].censored[fitted[1]]]):
        ax.hlines(
            np.asarray(fitted[0].values)[exact[-1]],
            forecast.calibration.until or 0,
            np.max(held_out[0].times),
            color=style.VERMILION,
            linestyle=":",
            linewidth=2,
            label="last value carried forward",
        )


def plot_forecast(*forecasts: "Forecast", names: Sequence[str] | None = None) -> Figure:
    """Medians and 95% bands of one or more scenarios, with the data. `names` picks the panels."""
    first = forecasts[0]
    model = first.calibration.model
    names = list(names or first.observations or model.users or first.states)
    require_known("compartment or series", names, [*first.observations, *first.states])
    if many := len(names) > 6:
        figure, axes = small_multiples(names, model.time_unit)
    else:
        size = None if len(names) == 1 else (4.2, 2.9)
        figure, axes = style.panels(len(names), size=size, columns=2)
    alone = len(forecasts) == 1 and first.scenario == "no change"
    for ax, name in zip(axes, names, strict=False):
        observed = name in first.observations
        for position, one in enumerate(forecasts):
            draws = (
                one.observations[name] if observed else one.states[name] * (model.population or 1)
            )
            band(ax, one.times, draws, position, "median and 95% band" if alone else one.scenario)
        if observed:
            _with_data(ax, first, name, 2.5 if many else 4.5)
        if not many:
            title = style.literal(name) if observed else style.compartment_label(model, name)
            ax.set_title(title, fontsize="medium")
            ax.set_ylabel("as observed" if observed else "people")
            time_axis(ax, model.time_unit)
    fullest_legend(figure, axes)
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
