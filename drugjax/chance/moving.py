"""Moving many people at once, and never more than there are."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from drugjax.chance.generator import bits, uniform
from drugjax.chance.process import Cells, Occasion, Process, Route
from drugjax.model import expression as ex


def _by_source(
    process: Process, route: Route, wanted: Array, present: Any, take: Callable[..., Array]
) -> Array:
    """`take(wanted, present)`, with the channels that share a source along the first axis."""
    equations, transfer = process.equations, route.transfer
    own = equations.axes_of(str(transfer.source))
    shared = [equations.strata.axis(name).position for name in transfer.axes if name not in own]
    front = range(len(shared))

    def grouped(value: Any) -> Array:
        return jnp.moveaxis(jnp.broadcast_to(value, wanted.shape), shared, front)

    shape = grouped(wanted).shape
    rows = (math.prod(shape[: len(shared)]), *shape[len(shared) :])
    taken = take(grouped(wanted).reshape(rows), grouped(present).reshape(rows)[0])
    return jnp.moveaxis(taken.reshape(shape), front, shared)


def _in_turn(wanted: Array, present: Array) -> Array:
    before = jnp.cumsum(wanted, 0) - wanted if len(wanted) > 1 else 0.0
    return jnp.clip(present[None] - before, 0.0, wanted)


def capped(process: Process, routes: Sequence[Route], people: Cells, wanted: Cells) -> Cells:
    """The counts, cut where a source runs out. Earlier routes are served first."""
    left, counts = process.named(people), []
    for route, count in zip(routes, wanted, strict=True):
        if route.present is not None:
            present = ex.evaluate([route.present], left)[0]
            count = _by_source(process, route, count, present, _in_turn)
            loss = ex.evaluate([route.transfer.loss], {route.counted: count})[0]
            left[str(route.transfer.source)] -= loss
        counts.append(count)
    return tuple(counts)


def _multinomial(key: Array, means: Array, present: Array) -> Array:
    """Each person takes one channel or none. A channel is binomial, given those before it."""

    def draw(left: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[Any, Array]:
        (people, unspent), (mean, own_key) = left, row
        chance = jnp.clip(mean / jnp.where(unspent > 0, unspent, 1.0), 0.0, 1.0)
        sure = (chance == 0) | (chance == 1) | (people == 0)
        count = jax.random.binomial(own_key, jnp.maximum(people, 1), jnp.where(sure, 0.5, chance))
        count = jnp.where(sure, people * chance, count)
        return (people - count, unspent - mean), count

    return jax.lax.scan(draw, (present, present), (means, jax.random.split(key, len(means))))[1]


def event_counts(
    process: Process, occasion: Occasion, values: dict[str, Any], means: Cells, key: Any
) -> Cells:
    """How many each channel moves: a binomial share, or a count rounded so as to keep its mean."""
    counts = []
    for place, (route, mean) in enumerate(zip(occasion.routes, means, strict=True)):
        own = bits(key, place)
        if occasion.is_share and route.present is not None:
            halves = jnp.stack([own >> 32, own & 0xFFFFFFFF]).astype(jnp.uint32)
            jax_key = jax.random.wrap_key_data(halves, impl="threefry2x32")
            present = ex.evaluate([route.present], values)[0]
            draw = jax.tree_util.Partial(_multinomial, jax_key)
            counts.append(_by_source(process, route, mean, present, draw))
        else:
            whole = jnp.floor(mean)
            drawn = uniform(own, jnp.arange(mean.size).reshape(mean.shape))
            counts.append(whole + (drawn < mean - whole))
    people = tuple(values[name] for name in process.equations.compartments)
    return capped(process, occasion.routes, people, tuple(counts))
