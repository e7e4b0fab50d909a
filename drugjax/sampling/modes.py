"""The modes of a density: where they are, how much mass each holds, and which the chains visit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import gammaln, logsumexp, softmax

from drugjax.sampling.optimise import curvature, evaluate, polish
from drugjax.sampling.target import Axes, Found, Points, Target, Vector

COMPARABLE = 0.01  # the least share of the mass at which a mode can change a 95% interval
_LEAST_CURVATURE = 0.01  # so no axis is longer than ten of the priors' scales
_DIP = 0.25  # of the log density, between two points that are on different summits
_NEGLIGIBLE = 20.0  # log mass below the largest, by a normal curve, that needs no weighing
_WEIGHING_DRAWS, _FREEDOM = 400, 4


class Mode(NamedTuple):
    point: Vector
    potential: float
    axes: Axes
    settled: bool  # the ground is level here, and falls away on every side
    share: float = 1.0  # of the mass

    @property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.axes)[1])

    @property
    def log_mass(self) -> float:
        """By the normal curve, up to a constant that all modes share."""
        return self.log_volume - self.potential

    def squared_distances(self, points: Points) -> Float[np.ndarray, " draw"]:
        return (np.linalg.solve(self.axes, (points - self.point).T) ** 2).sum(0)

    def log_proposal(self, points: Points) -> Float[np.ndarray, " draw"]:
        """The log density of a Student's t about the mode, whose tails allow for skew."""
        size = len(self.point)
        power = (_FREEDOM + size) / 2
        constant = gammaln(power) - gammaln(_FREEDOM / 2) - size / 2 * np.log(_FREEDOM * np.pi)
        falling = power * np.log1p(self.squared_distances(points) / _FREEDOM)
        return constant - self.log_volume - falling


def _on_summit(target: Target, top: Found, mode: Mode) -> bool:
    """Whether `top`, which is the lower, is beside `mode` or joined to it with no dip."""
    if mode.settled and mode.squared_distances(top.point[None])[0] < 0.01:
        return True
    shares = np.array([0.5, 0.25, 0.75, 0.1, 0.03])[:, None]
    between = top.point + shares * (mode.point - top.point)
    return all(
        evaluate(target, point[None])[0].potential < top.potential + _DIP for point in between
    )


def _summits(target: Target, tops: Sequence[Found], scales: Vector) -> list[Mode]:
    modes: list[Mode] = []
    for top in sorted(tops, key=lambda top: top.potential):
        if any(_on_summit(target, top, mode) for mode in modes):
            continue
        # A climb can stall on a curved ridge, which would pass for a summit of its own.
        (top,) = evaluate(target, polish(target, top.point, scales)[0][None])
        if not any(_on_summit(target, top, mode) for mode in modes):
            axes, settled = curvature(target, top, scales, _LEAST_CURVATURE)
            modes.append(Mode(top.point, top.potential, axes, settled))
    return modes


def nearest_mode(modes: Sequence[Mode], points: Points) -> np.ndarray:
    return np.argmax([mode.log_proposal(points) for mode in modes], axis=0)


def _log_masses(target: Target, modes: Sequence[Mode], rng: np.random.Generator) -> np.ndarray:
    """By importance sampling from a mixture: a mode's height and curvature can both mislead."""
    size = len(modes[0].point)
    noise = rng.standard_normal((_WEIGHING_DRAWS, size))
    noise /= np.sqrt(rng.chisquare(_FREEDOM, (_WEIGHING_DRAWS, 1)) / _FREEDOM)
    points = np.vstack([mode.point + noise @ mode.axes.T for mode in modes])
    weights = -np.array([one.potential for one in evaluate(target, points)])
    weights -= logsumexp([mode.log_proposal(points) for mode in modes], axis=0)
    nearest = nearest_mode(modes, points)
    masses = [logsumexp(np.where(nearest == i, weights, -np.inf)) for i in range(len(modes))]
    return np.array(masses) - np.log(_WEIGHING_DRAWS) - size / 2 * np.log(2 * np.pi)


def with_shares(modes: Sequence[Mode], log_masses: np.ndarray) -> list[Mode]:
    """Largest first."""
    shares = softmax(log_masses)
    return [modes[i]._replace(share=float(shares[i])) for i in np.argsort(-shares, kind="stable")]


def find_modes(target: Target, tops: Sequence[Found], scales: Vector, seed: int) -> list[Mode]:
    """The distinct summits among the ends of climbs, by falling share of the mass."""
    modes = _summits(target, tops, scales)
    masses = np.array([mode.log_mass for mode in modes])
    rivals = np.flatnonzero(masses > masses.max() - _NEGLIGIBLE)
    if len(rivals) > 1:
        weighed = _log_masses(target, [modes[i] for i in rivals], np.random.default_rng([seed, 1]))
        masses[rivals] = weighed if np.isfinite(weighed).any() else masses[rivals]
    return with_shares(modes, masses)


def crossed(visits: Int[np.ndarray, "chain draw"], modes: int) -> bool:
    """Whether every chain enters every mode more than once, so that the draws weigh them."""
    arrivals = [chain[1:][chain[1:] != chain[:-1]] for chain in visits]
    return all(np.bincount(chain, minlength=modes).min() >= 2 for chain in arrivals)
