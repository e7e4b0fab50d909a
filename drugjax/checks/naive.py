"""Forecasts that need no model, and the scores by which any forecast is judged."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

NAIVE = ("last_value", "last_change", "drift")
LEAST_VALUES = 3  # for two changes, and so a spread
# Even quantiles stand in for random draws, so that the scores hold no noise.
_NORMAL = ndtri((np.arange(1000) + 0.5) / 1000)[:, None]
Draws = Float[np.ndarray, "draw row"]


class Past(NamedTuple):
    """One level's exact values. Its times are counted in the series' usual gap between rows."""

    times: Float[np.ndarray, " row"]
    values: Float[np.ndarray, " row"]


def _log_changes(pasts: Sequence[Past]) -> tuple[float, list[np.ndarray]]:
    """What is added to each value before its logarithm is taken, and the logarithm's changes."""
    values = np.concatenate([past.values for past in pasts])
    if values.min() < 0 or not values.any():
        return np.nan, [np.full(len(past.values) - 1, np.nan) for past in pasts]
    shift = 0.0 if values.all() else values[values > 0].min() / 2
    return shift, [np.diff(np.log(past.values + shift)) for past in pasts]


def naive_forecasts(pasts: Sequence[Past], times: Sequence[np.ndarray]) -> dict[str, list[Draws]]:
    """By each naive method, the forecast of each level at its `times`.

    Each is the random walk that the method assumes, with the level's own past spread: of the
    value, of its change, or of its logarithm about the mean growth of all the levels.
    """
    shift, changes = _log_changes(pasts)
    growth = sum(map(np.sum, changes)) / sum(np.ptp(past.times) for past in pasts)
    found: dict[str, list[Draws]] = {name: [] for name in NAIVE}
    for past, logs, when in zip(pasts, changes, times, strict=True):
        last, gaps, ahead = past.values[-1], np.diff(past.times), when - past.times[-1]
        slopes = np.diff(past.values) / gaps
        variance = np.mean(slopes**2 * gaps) * ahead
        found["last_value"].append(last + np.sqrt(variance) * _NORMAL)
        variance = np.mean(np.diff(slopes) ** 2) * ahead * (ahead + 1) * (2 * ahead + 1) / 6
        found["last_change"].append(last + slopes[-1] * ahead + np.sqrt(variance) * _NORMAL)
        variance = np.mean((logs - growth * gaps) ** 2 / gaps) * ahead
        grown = np.exp(growth * ahead + np.sqrt(variance) * _NORMAL)
        found["drift"].append((last + shift) * grown - shift)
    return found


def crps(draws: Draws, observed: Float[np.ndarray, " row"]) -> Float[np.ndarray, " row"]:
    """The continuous ranked probability score, E|X - y| - E|X - X'| / 2, of the draws that are not
    NaN. It is in the data's unit, and for a forecast of one value it is the absolute error.
    """
    ordered, count = np.sort(draws, axis=0), np.isfinite(draws).sum(0)
    ranks = np.arange(1, len(draws) + 1)[:, None]
    with np.errstate(invalid="ignore"):
        spread = np.nansum((2 * ranks - count - 1) * ordered, axis=0) / count**2
        return np.nansum(np.abs(ordered - observed), axis=0) / count - spread
