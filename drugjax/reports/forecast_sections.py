"""The part of a fit's report that runs its draws through the data's times, and beyond them."""

import dataclasses
import math

import numpy as np
import pandas as pd

from drugjax.analysis.drug_free import why_no_r_t
from drugjax.calibration.observe import Observe
from drugjax.checks.effective import posterior_r_t
from drugjax.checks.forecast import MAX_VALUES, Forecast, Paths, forecast
from drugjax.checks.held_out import backtest, backtest_findings
from drugjax.checks.later_rows import by_level
from drugjax.checks.posterior import Posterior
from drugjax.checks.summary import bands
from drugjax.checks.trust import listed
from drugjax.errors import InputError
from drugjax.model.model import Model, equations_of
from drugjax.model.parser import finite_number
from drugjax.reports.blocks import LOWER, MEDIAN, UPPER, Picture, Section, Table, as_time
from drugjax.reports.forecast_plots import plot_compartments, plot_posterior_r_t, plot_series
from drugjax.reports.meanings import people_in, scale_of, unit_of
from drugjax.reports.model_sections import R_T
from drugjax.rounding import estimate

_LEAST_TIMES, _MOST_AHEAD, _MOST_IN_WORDS, _MOST_ROWS = 20, 200, 4, 24
_MOST_CELLS_FOR_R_T = 64
_COUNTS = ("Poisson", "NegativeBinomial2", "Binomial")


def _data_times(fit: Posterior) -> np.ndarray:
    return np.unique(np.concatenate([[], *(one.times for one in fit.calibration.observe)]))


def _last_fitted(fit: Posterior) -> float:
    fitted = fit.calibration.split()[0]
    return max((float(np.max(one.times)) for one in fitted), default=fit.calibration.start)


def course_times(fit: Posterior, until: float | None) -> np.ndarray:
    """The data's times, then more at their spacing: by default for a quarter of their span."""
    calibration, known = fit.calibration, _data_times(fit)
    start, last = calibration.start, known.max(initial=calibration.start)
    span = last - start or 4 * (calibration.snapshot.horizon if calibration.snapshot else 1)
    step = float(np.median(np.diff(known))) if len(known) > 1 else span / _LEAST_TIMES
    if until is None:
        until = last + step * max(2, math.ceil(span / 4 / step - 1e-6))
    elif not finite_number("until", until) > last:
        raise InputError(f"until must be after the last of the data, {last:g}, not {until:g}")
    later = np.arange(last, until - step / 4, max(step, (until - last) / _MOST_AHEAD))
    times = np.unique([start, *known[known >= start], *later, until])
    while len(times) < _LEAST_TIMES:
        times = np.union1d(times, (times[1:] + times[:-1]) / 2)
    return times


def _at_own_times(ahead: Forecast) -> Forecast:
    """Between its rows, a series whose rows bring their own periods or columns has no meaning."""
    found = dict(ahead.observations)
    for one in ahead.calibration.observe:
        if one.columns or (one.period is not None and np.ptp(one.period) > 1e-6 * one.period[0]):
            kept = np.isin(ahead.times, one.times) | (ahead.times > np.max(one.times))
            for name in by_level(one).keys() & found.keys():
                found[name] = np.where(kept, found[name], np.nan)
    return dataclasses.replace(ahead, observations=found)


def _whole_series(ahead: Forecast, series: list[Observe]) -> Paths:
    """Each series that has one value at a time. Counts by level add up."""
    found = {}
    for one in series:
        if not one.by or getattr(one.likelihood, "family", "") in _COUNTS:
            name = one.name + f", summed over {' and '.join(one.by)}" * bool(one.by)
            found[name] = np.sum([ahead.observations[cell] for cell in by_level(one)], 0)
    return found


def _table(ahead: Forecast, paths: Paths, since: float) -> Table:
    places = np.flatnonzero(ahead.times >= since)
    frames = [
        pd.DataFrame(
            {"quantity": name, "time": ahead.times[place : place + 1], **bands(draws[:, [place]])}
        )
        for name, draws in paths.items()
        for place in places[[0, -1]]
    ]
    frame = pd.concat(frames).dropna().rename(columns={"lower": LOWER, "upper": UPPER})
    caption = "At the end of the fit, and of the forecast."
    return Table(caption, frame, _MOST_ROWS, [MEDIAN], {"time": as_time})


def _headline(fit: Posterior, ahead: Forecast, paths: Paths) -> list[str]:
    last = {name: draws[:, -1] for name, draws in paths.items()}
    ends = {name: bands(own) for name, own in last.items() if np.isfinite(own).mean() > 0.5}
    parts = [
        f"{estimate(own['median'], own['lower'], own['upper'])} for {name}"  # type: ignore[arg-type]
        for name, own in list(ends.items())[:_MOST_IN_WORDS]
    ]
    tested = " No held-out data test it." * (not fit.calibration.split()[1])
    return (
        [f"The forecast for time {ahead.times[-1]:g} is {listed(parts)}.{tested}"] if parts else []
    )


def _users(ahead: Forecast, model: Model) -> Paths:
    if not (names := [name for name in model.users if name in people_in(model)]):
        return {}
    total = np.sum([ahead.states[name] for name in names], 0) * scale_of(model, names[0])
    return {f"{' + '.join(names)} ({unit_of(model, names[0])})": total}


def course(section: Section, fit: Posterior, model: Model, times: np.ndarray) -> None:
    equations, since = equations_of(model).with_tallies(), _last_fitted(fit)
    draws = int(np.clip(MAX_VALUES // (len(times) * equations.size), 1, 1000))
    ahead = _at_own_times(forecast(fit, times, draws=draws))
    series = [
        one for one in fit.calibration.observe if by_level(one).keys() <= ahead.observations.keys()
    ]
    walks = any(block.walk for block in fit._program.layout.blocks)
    section.blocks.append(
        f"After time {since:g} the curves are a forecast. It assumes that the rates go on "
        "following "
        f"the same formulas{', and that each random walk goes on walking' * walks}."
    )
    noise = "The bands include the noise of observation."
    if plain := [one for one in series if not one.by]:
        section.blocks.append(Picture(f"The series. {noise}", plot_series(ahead, plain, since)))
    for one in (one for one in series if one.by):
        caption = f"{one.name}, by {' and '.join(one.by)}. {noise}"
        section.blocks.append(Picture(caption, plot_series(ahead, [one], since)))
    names = equations.compartments
    caption = f"The compartments{', over all their strata' * bool(equations.strata)}."
    whole = _whole_series(ahead, series)
    states = {f"{n} ({unit_of(model, n)})": ahead.states[n] * scale_of(model, n) for n in names}
    section.blocks += [
        Picture(caption, plot_compartments(ahead, model, names, since)),
        _table(ahead, whole | states, since),
        " ".join(ahead.notes),
    ]
    section.headlines += [f"Do not trust the forecast: {problem}." for problem in ahead.problems]
    section.headlines += _headline(fit, ahead, whole or _users(ahead, model))
    if fit.calibration.split()[1]:
        section.blocks += ["On the held-out rows:", *backtest_findings(backtest(fit))]


def effective(section: Section, fit: Posterior, times: np.ndarray) -> None:
    layout = fit._program.layout
    if not (layout.varying or layout.model.uses_time) or why_no_r_t(layout.model):
        return
    if layout.model.size > _MOST_CELLS_FOR_R_T:
        raise InputError("it would take long for so many cells; use Fit.r_t")
    table = posterior_r_t(fit, times[:: 1 + len(times) // 100], draws=400)
    if table["median"].notna().any():
        figure = plot_posterior_r_t(table, fit.calibration.model.time_unit, _last_fitted(fit))
        section.blocks.append(Picture(f"{R_T} The median and the 95% band.", figure))
