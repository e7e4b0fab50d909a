"""The order of the latent unknowns, and what the data say of each tier at one point."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from drugjax._programs import stored_jit
from drugjax.errors import InputError
from drugjax.sampling.hierarchy.bend import Tier
from drugjax.sampling.target import Hierarchical, Point, Vector, potential_and_gradient

MAX_HYPER = 500
MAX_COUPLED = 3000  # in one block, with those that all blocks share
_DENSE = 1500  # most latent unknowns for which blocks that interact are treated as one
_LEAK = 0.02  # the share of a response that may reach other blocks, in blocks called separate
_FLAT = 100  # most unknowns for which arrays with fixed priors are treated as scalars are
_NUDGE = 3e-3  # for differences, in units of the prior's scale

Places = Int[np.ndarray, "block cell"]


class Site(Protocol):
    """A named unknown: a scalar, or an array with named axes."""

    @property
    def name(self) -> str: ...
    @property
    def places(self) -> np.ndarray: ...
    @property
    def axes(self) -> Sequence[str]: ...
    @property
    def parents(self) -> Sequence[str]:
        """The unknowns that its prior uses."""


class Structure(NamedTuple):
    hyper: Int[np.ndarray, " hyper"]
    felt: Bool[np.ndarray, " hyper"]  # by the likelihood itself, and not only through priors
    shared: list[Places]  # each a single block
    blocked: list[Places]

    @property
    def tiers(self) -> list[Places]:
        return [*self.shared, *self.blocked]

    @property
    def coupled(self) -> int:
        return sum(places.shape[1] for places in self.tiers)


class Impassable(Exception):
    """There is no finite density, or no gradient, at a point that the work needs."""


def latent_sites(sites: Sequence[Site]) -> list[Site]:
    """The arrays on which no prior depends; none if a plain chart serves as well."""
    parents = {name for site in sites for name in site.parents}
    latent = [site for site in sites if site.axes and site.name not in parents]
    size = sum(np.size(site.places) for site in sites)
    if (others := size - sum(np.size(site.places) for site in latent)) > MAX_HYPER:
        raise InputError(
            f"at most {MAX_HYPER} unknowns can be scalars or used by other priors, not {others:,}"
        )
    return latent if size > _FLAT or any(site.parents for site in latent) else []


@stored_jit
def _prior_gradient(target: Hierarchical, point: Point) -> Point:
    return jax.grad(target.log_prior)(point)


@stored_jit
def prior_shape(target: Hierarchical, point: Point) -> tuple[Array, Array]:
    return target.prior_shape(point)


def _data_gradient(target: Hierarchical, point: Vector) -> Vector:
    """Of minus the log likelihood."""
    (potential, _), gradient = potential_and_gradient(target, point)
    found = np.asarray(gradient) + np.asarray(_prior_gradient(target, point))
    if not (np.isfinite(float(potential)) and np.isfinite(found).all()):
        raise Impassable
    return found


def _response(target: Hierarchical, point: Vector, units: Vector, moved: np.ndarray) -> Vector:
    """The likelihood's Hessian, in `units`, times the vector that is 1 at the places `moved`."""
    move = np.zeros_like(point)
    move[moved] = units[moved]
    for nudge in (_NUDGE, _NUDGE / 100):
        try:
            ahead, behind = (_data_gradient(target, point + s * nudge * move) for s in (1, -1))
        except Impassable:
            continue
        return units * (ahead - behind) / (2 * nudge)
    raise Impassable


def _split(latent: Sequence[Site], axis: str | None) -> tuple[list[Places], list[Places]]:
    shared, blocked = [], []
    for site in sorted(latent, key=lambda site: np.size(site.places)):
        if axis in site.axes:
            places = np.moveaxis(site.places, list(site.axes).index(axis), 0)  # type: ignore[arg-type]
            blocked.append(places.reshape(len(places), -1))
        else:
            shared.append(np.reshape(site.places, (1, -1)))
    return shared, blocked


def find_structure(target: Hierarchical, latent: Sequence[Site], point: Vector) -> Structure:
    """Blocks along the axis whose levels the data keep apart, found by trial near `point`."""
    rng, units = np.random.default_rng(0), np.asarray(prior_shape(target, point)[1])
    cells = np.concatenate([np.ravel(site.places) for site in latent])
    hyper = np.setdiff1d(np.arange(len(point)), cells)
    # Off the priors' centre, where a product with a walk that is 0 would hide its other factor.
    point = point.copy()
    point[cells] += 0.01 * units[cells] * rng.standard_normal(len(cells))
    through_priors = np.abs(np.asarray(_prior_gradient(target, point)))
    felt = (np.abs(_data_gradient(target, point)) > 1e-9 * (1 + through_priors))[hyper]

    def leak(structure: Structure) -> float:
        places = rng.permutation(np.hstack(structure.blocked))
        response = _response(target, point, units, places[::2].ravel())
        far, near = (float(np.linalg.norm(response[places[first::2]])) for first in (1, 0))
        return far / near if near else 0.0

    axes = dict.fromkeys(axis for site in latent for axis in site.axes)
    options = [Structure(hyper, felt, *_split(latent, axis)) for axis in axes]
    options = sorted((o for o in options if o.coupled <= MAX_COUPLED), key=lambda o: o.coupled)
    leaks = [leak(option) for option in options]
    if separate := [option for option, lost in zip(options, leaks, strict=True) if lost < _LEAK]:
        return separate[0]
    if len(cells) <= _DENSE:
        return Structure(hyper, felt, *_split(latent, None))
    if not options:
        raise InputError(
            f"more than {MAX_COUPLED:,} unknowns act on each level of every stratum; use longer "
            "steps in the walks"
        )
    return options[int(np.argmin(leaks))]


def _eliminate(
    matrix: Float[np.ndarray, "block cell cell"], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The curvatures and the basis of the last `count` cells."""
    curvatures, basis = np.linalg.eigh(matrix[:, -count:, -count:])
    # Far from the mode a curvature can be negative. Its size still says how far to step.
    return np.maximum(np.maximum(curvatures, -curvatures - 1), 0), basis


def measure_tiers(
    target: Hierarchical, structure: Structure, point: Vector, features: int
) -> tuple[Tier, ...]:
    """Tiers whose centre is `point`. All blocks are probed at once, so few gradients are needed."""
    locations, units = map(np.asarray, prior_shape(target, point))
    shared = np.hstack([np.zeros((1, 0), int), *structure.shared])[0]
    own = np.hstack(structure.blocked or [np.zeros((1, 0), int)])
    among_shared = np.zeros((1, len(shared), len(shared)))
    between = np.zeros((*own.shape, len(shared)))
    among_own = np.zeros((*own.shape, own.shape[1]))
    for column, place in enumerate(shared):
        response = _response(target, point, units, place)
        among_shared[0, :, column], between[..., column] = response[shared], response[own]
    for column, places in enumerate(own.T):
        among_own[..., column] = _response(target, point, units, places)[own]
    among_shared, among_own = ((m + m.mT) / 2 for m in (among_shared, among_own))

    tiers: list[Tier] = []
    for number, places in reversed(list(enumerate(structure.tiers))):
        count, blocked = places.shape[1], number >= len(structure.shared)
        curvatures, basis = _eliminate(among_own if blocked else among_shared, count)
        if blocked:
            by_shared = basis.mT @ between[:, -count:]
            by_own = basis.mT @ among_own[:, -count:, :-count]
            between, among_own = between[:, :-count], among_own[:, :-count, :-count]
        else:
            by_shared = basis.mT @ among_shared[:, -count:, :-count]
            by_own = np.zeros((1, count, 0))
            among_shared = among_shared[:, :-count, :-count]
        # Integrate this tier out, under its prior, of what the data say of the earlier ones.
        damped = by_shared / (1 + curvatures[..., None])
        among_shared = among_shared - np.tensordot(by_shared, damped, ((0, 1), (0, 1)))
        if blocked:
            between = between - by_own.mT @ damped
            among_own = among_own - by_own.mT @ (by_own / (1 + curvatures[..., None]))
        pull = np.zeros((features, *places.shape))
        pull[0] = np.einsum("bcd,bc->bd", basis, ((point - locations) / units)[places])
        tier = Tier(
            places=jnp.asarray(places),
            anchor=jnp.asarray(point[places]),
            unit=jnp.asarray(units[places]),
            basis=jnp.asarray(basis),
            curvature=jnp.asarray(curvatures),
            by_shared=jnp.asarray(by_shared),
            by_own=jnp.asarray(by_own),
            pull=jnp.asarray(pull),
            log_weight=jnp.zeros(features),
            blocked=blocked,
        )
        tiers.append(tier)
    return tuple(reversed(tiers))
