"""The times at which a fit needs its model's state."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from drugjax.calibration.calibration import Calibration
from drugjax.calibration.observe import Observe
from drugjax.calibration.priors import Walk
from drugjax.errors import InputError

_SAME = 1e-9  # as a share of a period, or of a walk's step


def spans(one: Observe, start: float) -> Float[np.ndarray, "3 row"]:
    """Each row's time, and when its period begins and ends."""
    times = np.asarray(one.times)
    if times[0] < start:
        raise InputError(
            f"{one.name} has a row at {times[0]:g}, before start = {start:g}. "
            "Move start, or leave early rows out with from"
        )
    if one.periods is None:
        return np.array([times, times, times])
    begin, end = one.periods.T
    if (early := begin < start - _SAME * one.period).any():
        raise InputError(
            f"the period of {one.name}'s row at {times[early][0]:g} begins before start = "
            f"{start:g}. "
            'Move start back, or set time_is = "start" if a row\'s time opens its period'
        )
    return np.array([times, np.maximum(begin, start), end])


class Timeline(NamedTuple):
    start: float
    times: Float[np.ndarray, " time"]
    last: float  # of these times, and of the fit's own
    instants: list[float]  # at which the rates themselves are wanted
    ahead: bool  # whether it serves a forecast

    def knots(self, walk: Walk, instants: Sequence[float], most: int) -> tuple[float, ...]:
        """The times of a walk: as many as settle its value, whatever steps it takes later."""
        latest = max([self.start, *self.instants, *instants])
        reach = (max(self.last, latest) - self.start) / walk.every
        if reach > most:
            raise InputError(f"a step every {walk.every:g} makes more than {most:,} steps")
        count = math.ceil(reach - _SAME) + {"step": -1, "linear": 0, "smooth": 1}[walk.interpolate]
        count = max(count, math.floor((latest - self.start) / walk.every + _SAME))
        if count < 1:
            raise InputError(f"the data end before its first step, at {self.start + walk.every:g}")
        knots = self.start + walk.every * np.arange(count + 1)
        # A knot that is a rounding error away from a row's time must not fall on its other side.
        near = np.searchsorted(self.times, knots - _SAME * walk.every).clip(0, len(self.times) - 1)
        same = np.abs(self.times[near] - knots) <= _SAME * walk.every
        return tuple(np.where(same, self.times[near], knots).tolist())


def timeline_of(
    calibration: Calibration, series: Sequence[Observe] | None, times: Sequence[float]
) -> Timeline:
    """For the fitted rows, or for other `series` and further `times`."""
    start, snapshot = calibration.start, calibration.snapshot
    horizon = [start + snapshot.horizon] if snapshot else []
    fitted = [spans(one, start).ravel() for one in calibration.split()[0]]
    own = fitted if series is None else [spans(one, start).ravel() for one in series]
    grid = np.unique(np.concatenate([times, horizon, *own]))
    if not len(grid):
        raise InputError("there is nothing to fit: give observe or snapshot")
    instants = [*np.sort(times)[-1:], *([] if calibration.r0_at is None else [calibration.r0_at])]
    last = float(np.concatenate([grid, *fitted]).max())
    return Timeline(start, grid, last, instants, ahead=series is not None)
