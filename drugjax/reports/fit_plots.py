"""Plots of a fit: one quantity, its predictive checks, and its profiles."""

from typing import Any

import numpy as np
import pandas as pd

from drugjax.calibration.calibration import SNAPSHOT, series_keys
from drugjax.calibration.observe import Observe
from drugjax.checks.posterior import Posterior
from drugjax.checks.summary import bands
from drugjax.reports import style
from drugjax.reports.level_plots import (
    band,
    data_marks,
    fullest_legend,
    plot_ranked,
    plot_walks,
    time_axis,
)
from drugjax.reports.prior_plots import plot_prior_posterior
from drugjax.reports.style import Figure


def plot_quantity(posterior: Posterior, name: str | None = None) -> Figure:
    """By default R0, or else the first single number."""
    table = posterior._summary
    single = table.index[table.index == table["quantity"]]
    name = name or str(single[0] if len(single) else table["quantity"].iloc[0])
    if posterior.draws(name).ndim == 1:
        return plot_prior_posterior(posterior, name)
    walks = [block.name for block in posterior._program.layout.blocks if block.walk]
    return (plot_walks if name in walks else plot_ranked)(posterior, [name])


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
        style.plain_ticks(ax.xaxis)
        style.plain_ticks(ax.yaxis)
    ax.set(xlabel=style.wrapped(f"{one.name}, observed", 36), ylabel="predicted")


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
            values = np.asarray(one.values)[~one.censored]
            if len(values) and values.min() > 0 and ax.dataLim.y1 > 30 * values.max():
                ax.set_ylim(values.min() / 30, 2 * ax.dataLim.y1)
                style.few_ticks(ax, "y", True, 4)
            ax.set_ylabel(style.wrapped(one.name, 26))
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
            ax.set_xticks(places, [style.wrapped(name, 8) for name in snapshot.steady])
            ax.set(
                ylabel=style.literal(f"growth (% a {calibration.model.time_unit or 'time unit'})"),
                xlim=(-0.5, len(places) - 0.5),
            )
        for ax in axes[column::2]:
            ax.set_title(f"{source} predictive", fontsize="medium")
    fullest_legend(figure, axes)
    return figure


def plot_profile(profile: pd.DataFrame) -> Figure:
    """The result of `Fit.profile`. Values above the dashed line form a 95% interval."""
    groups = list(profile.groupby("name", sort=False))
    figure, axes = style.panels(len(groups))
    for ax, (name, rows) in zip(axes, groups, strict=True):
        ax.plot(rows["value"], rows["log_likelihood"], "o-", color=style.BLUE, markersize=3)
        ax.axhline(-1.92, color=style.VERMILION, linestyle="--", linewidth=1)
        ax.set(xlabel=style.wrapped(str(name), 30), ylabel="log likelihood", ylim=(-8, 0.5))
        style.few_ticks(ax, "x", rows["value"].min() > 0, 4)
    return figure
