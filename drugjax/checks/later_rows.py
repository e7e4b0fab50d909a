"""A series at times for which it has no rows."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from drugjax.calibration.observe import Observe
from drugjax.checks.summary import cell_name
from drugjax.errors import InputError

_SAME = 1e-9


def by_level(one: Observe) -> dict[str, Int[np.ndarray, " row"]]:
    """The places of each level's rows, under a name such as "deaths[north]"."""
    found: dict[str, list[int]] = {}
    for row in range(np.size(one.times)):
        labels = tuple(labels[row] for labels in one.by.values())
        found.setdefault(cell_name(one.name, labels), []).append(row)
    return {name: np.array(rows) for name, rows in found.items()}


def _restarts(one: Observe, rows: np.ndarray) -> Float[np.ndarray, " restart"] | None:
    """For a running total, whose periods share their beginnings, the times that it counts from."""
    if one.period is None or one.time_is != "end":
        return None
    times, first = np.unique(np.asarray(one.times)[rows], return_index=True)
    begins = np.sort(times - one.period[rows][first])
    restarts = begins[np.diff(begins, prepend=-np.inf) > 1e-6 * one.period[rows].min()]
    return restarts if len(restarts) < len(times) else None


def _periods(one: Observe, rows: np.ndarray, nearest: np.ndarray, times: np.ndarray) -> np.ndarray:
    restarts = _restarts(one, rows)
    if restarts is None:
        return one.period[nearest]
    begins = np.full(len(times), restarts[0])
    if len(gaps := np.diff(restarts)):
        if not np.allclose(gaps, gaps.mean(), rtol=0.01):
            raise InputError(
                f"{one.name} is a running total that restarts at uneven times, so its periods at "
                "other times are not known"
            )
        later = restarts[-1] + gaps.mean() * np.arange(1, (times[-1] - restarts[-1]) / gaps.mean())
        restarts = np.concatenate([restarts, later])
        begins = restarts[np.maximum(np.searchsorted(restarts, times - _SAME) - 1, 0)]
    own = np.abs(np.asarray(one.times)[nearest] - times) < _SAME
    return np.where(own, one.period[nearest], times - begins)


def at_times(one: Observe, times: np.ndarray, start: float) -> Observe | None:
    """A row for each level at each of `times` whose period does not begin before `start`.

    Columns and periods are those of the level's nearest earlier row, but a running total goes on
    running. The rows' values mean nothing.
    """
    sources, periods = [], []
    for rows in by_level(one).values():
        earlier = np.searchsorted(np.asarray(one.times)[rows], times + _SAME, "right") - 1
        sources.append(nearest := rows[np.maximum(earlier, 0)])
        periods.append(0 * times if one.period is None else _periods(one, rows, nearest, times))
    source, period = np.concatenate(sources), np.concatenate(periods)
    when = np.tile(times, len(sources))
    covered = when - period * (one.time_is == "end") >= start - _SAME
    covered &= one.period is None or period > 0
    if not covered.any():
        return None
    source = source[covered]
    return dataclasses.replace(
        one,
        times=when[covered],
        values=np.zeros(len(source)),
        period=None if one.period is None else period[covered],
        columns={name: column[source] for name, column in one.columns.items()},
        by={name: labels[source] for name, labels in one.by.items()},
        bounds=None,
        labels=None,
    )
