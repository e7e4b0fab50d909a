"""Plots of a fit through time: its series and compartments, and their forecasts."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from drugjax.calibration.observe import Observe
from drugjax.checks.later_rows import by_level
from drugjax.errors import require_known
from drugjax.model import expression as ex
from drugjax.model.model import Model
from drugjax.reports import style
from drugjax.reports.level_plots import band, data_marks, fullest_legend, small_multiples, time_axis
from drugjax.reports.meanings import scale_of, unit_of
from drugjax.reports.style import Figure

if TYPE_CHECKING:
    from drugjax.checks.forecast import Forecast

_BY_MEAN = ("Normal", "Poisson", "NegativeBinomial2")
_BAND = "median and 95% band"


def _with_data(ax: Axes, forecast: "Forecast", name: str, size: float) -> None:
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


def _panels(names: Sequence[str], unit: str) -> tuple[Figure, list[Axes]]:
    if len(names) > 6:
        return small_multiples(names, unit)
    figure, axes = style.panels(len(names), size=None if len(names) == 1 else (4.2, 2.9), columns=2)
    for ax, name in zip(axes, names, strict=True):
        ax.set_title(style.wrapped(name, 36), fontsize="medium")
        time_axis(ax, unit)
    return figure, axes


def plot_forecast(*forecasts: "Forecast", names: Sequence[str] | None = None) -> Figure:
    """Medians and 95% bands of one or more scenarios, with the data. `names` picks the panels."""
    first = forecasts[0]
    model = first.calibration.model
    names = list(names or first.observations or model.users or first.states)
    require_known("compartment or series", names, [*first.observations, *first.states])
    (figure, axes), many = _panels(names, model.time_unit), len(names) > 6
    alone = len(forecasts) == 1 and first.scenario == "no change"
    for ax, name in zip(axes, names, strict=False):
        observed = name in first.observations
        for position, one in enumerate(forecasts):
            draws = one.observations[name] if observed else one.states[name] * scale_of(model, name)
            band(ax, one.times, draws, position, _BAND if alone else one.scenario)
        if observed:
            _with_data(ax, first, name, 2.5 if many else 4.5)
        if not many and not observed:
            ax.set_title(style.compartment_label(model, name), fontsize="medium")
            ax.set_ylabel(style.wrapped(unit_of(model, name), 28))
    fullest_legend(figure, axes)
    return figure


def _shade(ax: Axes, since: float, until: float) -> None:
    if until > since:
        ax.axvspan(since, until, color="#ececec", linewidth=0, zorder=0, label="forecast")


def plot_series(ahead: "Forecast", series: Sequence[Observe], since: float) -> Figure:
    """A panel for each series, or for each of its levels."""
    names = [name for one in series for name in by_level(one)]
    alone = len(series) == 1 and bool(series[0].by)
    titles = [name[len(series[0].name) + 1 : -1] for name in names] if alone else names
    figure, axes = _panels(titles, ahead.calibration.model.time_unit)
    for ax, name in zip(axes, names, strict=False):
        band(ax, ahead.times, ahead.observations[name], 0, _BAND, linewidth=1.2 if alone else 1.8)
        _with_data(ax, ahead, name, 2.5 if len(names) > 6 else 4)
        _shade(ax, since, ahead.times[-1])
    fullest_legend(figure, axes)
    return figure


def _counts(one: Observe, name: str) -> bool:
    """Whether the series is the compartment itself, seen with noise."""
    family, first = getattr(one.likelihood, "family", ""), getattr(one.likelihood, "args", ())[:1]
    logged = family == "LogNormal" and first == (ex.Expr("log", (ex.symbol(name),)),)
    return not one.by and (logged or (family in _BY_MEAN and first == (ex.symbol(name),)))


def plot_compartments(
    ahead: "Forecast", model: Model, names: Sequence[str], since: float
) -> Figure:
    """`model` has fitted values, which tell what its states are in."""
    calibration, (figure, axes) = ahead.calibration, style.panels(len(names))
    for ax, name in zip(axes, names, strict=True):
        scale = scale_of(model, name)
        band(ax, ahead.times, ahead.states[name] * scale, 0, _BAND)
        rows: list[Any] = [
            (one.times, one.values) for one in calibration.observe if _counts(one, name)
        ]
        if calibration.snapshot and name in calibration.snapshot.state:
            rows.append(([calibration.start], [calibration.snapshot.state[name]]))
        if rows:
            times, values = np.hstack([np.array(pair) for pair in rows])
            ax.plot(times, scale * values, "o", color="black", markersize=3.5, label="data")
        _shade(ax, since, ahead.times[-1])
        ax.set_title(style.compartment_label(model, name), fontsize="medium")
        ax.set_ylabel(style.wrapped(unit_of(model, name), 24))
        time_axis(ax, model.time_unit)
    fullest_legend(figure, axes)
    return figure


def plot_posterior_r_t(table: pd.DataFrame, unit: str, since: float) -> Figure:
    figure, (ax,) = style.panels(size=(6.4, 2.8))
    ax.fill_between(
        table["time"], table["lower"], table["upper"], color=style.BLUE, alpha=0.2, lw=0
    )
    ax.plot(table["time"], table["median"], **style.line_style(0))
    ax.axhline(1, color="black", linestyle=":", linewidth=1)
    _shade(ax, since, table["time"].iloc[-1])
    ax.set_ylabel("r_t")
    time_axis(ax, unit)
    return figure
