"""From draws of the prior to a density's modes, with a chart at each that holds real mass."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from drugjax.errors import InputError, NumericalError
from drugjax.sampling import optimise
from drugjax.sampling.chart import Chart
from drugjax.sampling.modes import COMPARABLE, Mode, crossed, find_modes, nearest_mode
from drugjax.sampling.target import (
    Evaluate,
    Found,
    Points,
    Target,
    Vector,
)
from drugjax.solve.status import Status

_CLIMBS = 64  # a mode that draws a tenth of the climbs is then missed once in a thousand runs
_MOST_TRIED = 1000
_STIFF_SHARE = 0.25
_LONGEST_AXIS = 1.5  # of a chart for NUTS, in the priors' scales


class TooStiff(Exception):
    """So many solves reach their step limit that the search would be blind."""


class Survey(NamedTuple):
    modes: list[Mode]  # by falling share of the mass
    charts: list[Chart]  # for the first modes: those of comparable mass
    evaluate: Evaluate
    refit: Callable[[Chart, Points], Chart] | None = None

    def weighed_by(self, target: Target, points: Float[np.ndarray, "chain draw unknown"]) -> bool:
        """Whether these chains pass between all the modes of comparable mass."""
        count = len(self.charts)
        if count == 1:
            return True
        if self.refit is None:
            return crossed(np.array([nearest_mode(self.modes[:count], p) for p in points]), count)
        distances = [
            [(chart.offsets(target, chain) ** 2).sum(1) for chain in points]
            for chart in self.charts
        ]
        return crossed(np.argmin(distances, axis=0), count)


def prior_scales(prior: Points) -> Vector:
    """Each unknown's typical distance on the unbounded scale. Quartiles cope with heavy tails.

    A vague prior's draws can overflow, or underflow, to an infinity there. Those do not count.
    """
    finite = np.isfinite(prior)
    if finite.all():
        low, high = np.quantile(prior, [0.25, 0.75], axis=0)
    else:
        kept = np.where(finite, prior, np.where(finite.any(0), np.nan, 0.0))
        low, high = np.nanquantile(kept, [0.25, 0.75], axis=0)
    return np.where(high > low, (high - low) / 1.349, 1.0)


def _too_stiff(found: Sequence[Found]) -> bool:
    return bool(np.mean([one.status == Status.STEP_LIMIT for one in found]) > _STIFF_SHARE)


def usable_starts(
    target: Target, evaluate: Evaluate, points: Points, count: int, can_harden: bool
) -> Points:
    """The first `count` of `points` that have a density, or as many as there are."""
    found: list[Found] = []
    usable: list[Vector] = []
    while len(usable) < count and len(found) < len(points):
        found += evaluate(target, points[len(found) : len(found) + 16])
        if can_harden and _too_stiff(found):
            raise TooStiff
        usable = [one.point for one in found if np.isfinite(one.potential)]
    if usable:
        return np.array(usable[:count])
    if all(one.status == Status.INVALID_INPUT for one in found):
        raise InputError(
            "every draw from the priors puts a parameter or an initial value outside its range"
        )
    raise NumericalError(
        "no draw from the priors gives the data a finite likelihood: the solve fails, or a "
        "likelihood has an impossible argument, such as a negative mean or a scale of 0"
    )


def candidates(prior: Points, scales: Vector) -> Points:
    """The priors' centre, then their draws. A vague prior's centre is taken to be 0, as its draws
    may never come near a sensible size.
    """
    some = prior[:_MOST_TRIED]
    median = np.median(np.where(np.isfinite(some).all(0), some, 0), axis=0)
    # A little off it, or a symmetry could hold a climb on a saddle.
    centre = np.where(np.abs(median) > scales, median, 0) + 0.01 * np.minimum(scales, 1)
    points = np.vstack([centre, some])
    return points[np.isfinite(points).all(1)]


def count_comparable(modes: Sequence[Mode]) -> int:
    return max(1, sum(mode.share >= COMPARABLE for mode in modes))


def survey(target: Target, prior: Points, seed: int, *, can_harden: bool, for_nuts: bool) -> Survey:
    """For a few hundred unknowns at most. Raises `TooStiff` only if the caller `can_harden`."""
    scales = prior_scales(prior)
    starts = usable_starts(
        target, optimise.evaluate, candidates(prior, scales), _CLIMBS, can_harden
    )
    tops = optimise.climb(target, starts, scales)
    if can_harden and _too_stiff(tops):
        raise TooStiff
    modes = find_modes(target, tops, scales, seed)

    def chart(mode: Mode) -> Chart:
        lengths = np.linalg.norm(mode.axes / scales[:, None], axis=0)
        shortened = mode.axes / np.maximum(1, lengths / _LONGEST_AXIS)
        return Chart(mode.point, shortened if for_nuts else mode.axes)

    return Survey(
        modes, [chart(mode) for mode in modes[: count_comparable(modes)]], optimise.evaluate
    )
