"""Fitting the bend: how the data's messages change with the hyperparameters.

The latent unknowns' mode is solved for at a design of hyperparameters. Polynomials then carry each
message's pull and weight between those points, so that the sampler solves nothing.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from drugjax._programs import stored_jit
from drugjax.sampling.chart import placed
from drugjax.sampling.hierarchy.bend import Conditional, Features, Hierarchy
from drugjax.sampling.hierarchy.tiers import Impassable, Structure, measure_tiers
from drugjax.sampling.target import Hierarchical, Point, Points, Vector, potential_and_gradient

Hypers = Float[np.ndarray, "design hyper"]
Objective = Callable[[Vector], tuple[float, Vector]]

_MOST_DEGREE, _MOST_TERMS = 5, 45
_LEVEL = 5e-3  # the largest slope at a minimum, per standard deviation
_PROBE = 0.05  # for differences, in standard deviations
_WEIGHTS = (1e-3, 1e8)


class Descent(NamedTuple):
    end: Vector
    value: float
    steepest: float  # the largest slope at the end


def descend(
    objective: Objective, start: Vector, steps: int, bounds: tuple[Vector, Vector] | None = None
) -> Descent:
    """SciPy's L-BFGS. Compiling a loop would compile the target once more for each use."""
    from scipy.optimize import Bounds, minimize

    last: list[tuple[Vector, float, Vector]] = []

    def walled(at: Vector) -> tuple[float, Vector]:
        try:
            last[:] = [(at.copy(), *objective(at))]
        except Impassable:
            if not last:
                raise
            # A steep rise, from which the line search comes back. An infinite one would end it.
            before, value, gradient = last[0]
            return value + 1 + 2 * abs(gradient @ (at - before)), -gradient
        return last[0][1:]

    options = {"maxfun": steps, "maxiter": steps, "gtol": _LEVEL, "ftol": 0, "maxls": 12}
    limits = None if bounds is None else Bounds(*bounds)
    found = minimize(walled, start, jac=True, method="L-BFGS-B", bounds=limits, options=options)
    return Descent(found.x, float(found.fun), float(np.abs(found.jac).max()))


@stored_jit
def _mean_potential(
    target: Hierarchical, bend: Hierarchy, rows: Float[Array, "row unknown"], count: ArrayLike
) -> Float[Array, " 1+unknown"]:
    """A loop even for one row: XLA makes a loop one kernel, which is several times as fast."""

    def add(row: Array, total: Array) -> Array:
        (point, log_volume), backward = jax.vjp(lambda at: bend.place(target, at), rows[row])
        (potential, _), gradient = potential_and_gradient(target, point)
        (slopes,) = backward((gradient, -jnp.ones(())))
        return total + jnp.append(potential - log_volume, slopes) / count

    return jax.lax.fori_loop(0, count, add, jnp.zeros(1 + rows.shape[1]))


def probe_pairs(size: int) -> int:
    """How many pairs of draws to average over. Many unknowns average among themselves."""
    return int(np.clip(400 // size, 2, 8))


def bent_potential(
    target: Hierarchical, bend: Hierarchy, straight: Vector | Points
) -> tuple[float, Vector]:
    """The potential in the straight coordinates, and its gradient; for several rows, their mean."""
    given = np.atleast_2d(straight)
    rows = np.zeros((2 * probe_pairs(given.shape[1]), given.shape[1]))
    rows[: len(given)] = given
    found = np.asarray(_mean_potential(target, bend, rows, len(given)))
    if not np.isfinite(found).all():
        raise Impassable
    return float(found[0]), found[1:]


def conditional_mode(
    target: Hierarchical, bend: Hierarchy, straight: Vector, steps: int = 40
) -> tuple[Vector, bool]:
    """The best point with these hyperparameters, and whether it was reached."""
    hyper, latent = np.split(straight, [len(bend.hyper)])

    def objective(at: Vector) -> tuple[float, Vector]:
        value, gradient = bent_potential(target, bend, np.append(hyper, at))
        return value, gradient[len(hyper) :]

    found = descend(objective, latent, steps)
    return np.asarray(
        placed(bend, target, np.append(hyper, found.end))[0]
    ), found.steepest < 20 * _LEVEL


def _factors(felt: np.ndarray) -> np.ndarray:
    """The constant; all products of the felt hyperparameters, as far as they are few; squares."""
    numbers = 1 + np.flatnonzero(felt)
    degrees = range(1, _MOST_DEGREE + 1)
    most = max((d for d in degrees if math.comb(len(numbers) + d, d) <= _MOST_TERMS), default=1)
    terms = {(number,) * power for number in range(1, len(felt) + 1) for power in (1, 2)}
    for degree in range(most + 1):
        terms.update(itertools.combinations_with_replacement(numbers.tolist(), degree))
    width = max(1, *map(len, terms))
    return np.array(
        [[*t, *[0] * (width - len(t))] for t in sorted(terms, key=lambda t: (len(t), t))]
    )


def anchored(target: Hierarchical, structure: Structure, point: Vector) -> Hierarchy:
    """The bend whose centre is `point`, with messages that do not yet follow anything."""
    factors, hyper = _factors(structure.felt), structure.hyper
    linear = (factors > 0).sum(1) == 1
    endless = linear & np.append(False, structure.felt)[factors[:, 0]]
    features = Features(*jax.device_put((point[hyper], np.ones(len(hyper)), factors, endless)))
    order = np.argsort(np.concatenate([hyper, *(places.ravel() for places in structure.tiers)]))
    tiers = measure_tiers(target, structure, point, len(factors))
    return Hierarchy(jnp.asarray(hyper), features, tiers, jnp.asarray(order))


@stored_jit
def _read(
    bend: Hierarchy, target: Hierarchical, point: Point
) -> tuple[Point, list[Conditional], Array]:
    return *bend.read(target, point), bend.features(point[bend.hyper])


def _spans(bend: Hierarchy) -> list[slice]:
    ends = np.cumsum([len(bend.hyper), *(tier.places.size for tier in bend.tiers)])
    return [slice(*pair) for pair in itertools.pairwise(ends)]


def _log_weights(target: Hierarchical, bend: Hierarchy, mode: Vector) -> Float[np.ndarray, " tier"]:
    """For each tier, the weight of its message that gives the curvature along one direction.

    The last comes first, as an earlier tier's curvature depends on how the later ones follow it.
    """
    signs, tiers = np.random.default_rng(0).choice([-1.0, 1.0], len(mode)), list(bend.tiers)
    found, constant = np.zeros(len(tiers)), np.arange(len(bend.features.factors)) == 0
    for i, span in reversed(list(enumerate(_spans(bend)))):
        straight, curves, _ = jax.device_get(_read(bend, target, mode))
        move = np.zeros_like(mode)
        move[span] = signs[span]
        ahead, behind = (
            bent_potential(target, bend, straight + side * _PROBE * move)[1] for side in (1, -1)
        )
        excess = (ahead - behind) @ move / (2 * _PROBE) - move @ move
        # Where the data say next to nothing, the weight can neither be measured nor matter.
        from_data = np.sum(1.02 - 1 / curves[i].precision)
        found[i] = np.log(np.clip(1 + excess / from_data, *_WEIGHTS))
        tiers[i] = dataclasses.replace(tiers[i], log_weight=jax.device_put(found[i] * constant))
        bend = dataclasses.replace(bend, tiers=tuple(tiers))
    return found


def _regressed(features: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    flat = values.reshape(len(values), -1) * weights[:, None]
    found = np.linalg.lstsq(features * weights[:, None], flat, rcond=1e-7)[0]
    return found.reshape(-1, *values.shape[1:])


def following(
    target: Hierarchical, bend: Hierarchy, design: Hypers, guide: Hierarchy, *, linear: bool = False
) -> Hierarchy:
    """A bend fresh from `anchored`, fitted to the modes at `design`, which `guide` roughly gives.

    If `linear`, only the slopes by the hyperparameters that the likelihood feels are fitted.
    """
    modes, log_weights, rest = [], [], np.zeros(len(bend.order) - len(bend.hyper))
    for hyper in design:
        try:
            mode, reached = conditional_mode(target, guide, np.append(hyper, rest))
            if reached:
                log_weights.append(_log_weights(target, bend, mode))
                modes.append(mode)
        except Impassable:
            continue
    used = np.asarray(bend.features.endless) | (not linear)
    used[0] = True
    if len(modes) < (1 if linear else 1.5) * used.sum():
        raise Impassable
    reached_at = np.array(modes)[:, np.asarray(bend.hyper)]
    low, high = reached_at.min(0), reached_at.max(0)
    features = dataclasses.replace(
        bend.features,
        middle=(low + high) / 2,
        half_width=jnp.asarray(np.where(high > low, (high - low) / 2, 1)),
    )
    bend = jax.device_put(dataclasses.replace(bend, features=features))
    terms = np.array([_read(bend, target, mode)[2] for mode in modes]) * used
    # The outer points keep the polynomials in hand, but the inner ones are where the draws are.
    spread = reached_at.std(0)
    scaled = (reached_at - reached_at.mean(0)) / np.where(spread > 0, spread, 1)
    trust = 1 / (1 + (np.abs(scaled).max(1) / 2) ** 4)
    weights = _regressed(terms, np.array(log_weights), trust)
    tiers = [
        dataclasses.replace(t, log_weight=jnp.asarray(weights[:, i]))
        for i, t in enumerate(bend.tiers)
    ]
    bend = jax.device_put(dataclasses.replace(bend, tiers=tuple(tiers)))

    reads = [jax.device_get(_read(bend, target, mode)) for mode in modes]
    for i, span in enumerate(_spans(bend)):
        leverages = np.array([curves[i].leverage for _, curves, _ in reads])
        missed = np.array([straight[span] for straight, _, _ in reads]).reshape(leverages.shape)
        # As a prior's scale goes to 0 the pull stops mattering, and can hardly be measured.
        typical = np.exp(np.log(leverages).mean((1, 2)))
        change = _regressed(terms, missed / leverages, trust * typical / typical.max())
        tiers[i] = dataclasses.replace(tiers[i], pull=np.asarray(tiers[i].pull) + change)
    return jax.device_put(dataclasses.replace(bend, tiers=tuple(tiers)))


def design_from(draws: Hypers, features: int) -> Hypers:
    """Some of the draws, and each hyperparameter's extremes, all spread out further. A path of
    NUTS goes well beyond the draws, and diverges if the bend gives out there.
    """
    middle = np.median(draws, 0)
    some = draws[np.linspace(0, len(draws) - 1, 3 * features + 10).astype(int)] - middle
    extremes = draws[np.unique([draws.argmin(0), draws.argmax(0)])] - middle
    return middle + np.vstack([1.3 * some, 1.3 * extremes, 2.2 * extremes])
