"""Indexing whose gradient is not a scatter, with which XLA would not make a loop one CPU kernel."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from drugjax.solve.linear_map import linear_map


def _added_in_turn(totals: Array, places: Array, rows: Array) -> Array:
    def add(number: Array, totals: Array) -> Array:
        def row(values: Array, place: Array) -> Array:
            return jax.lax.dynamic_index_in_dim(values, place, allow_negative_indices=False)

        place = row(places, number)[0]
        total = row(totals, place) + row(rows, number)
        return jax.lax.dynamic_update_index_in_dim(
            totals, total, place, 0, allow_negative_indices=False
        )

    return jax.lax.fori_loop(0, len(places), add, totals) if len(places) else totals


def _scattered(totals: Array, places: Array, rows: Array) -> Array:
    return totals.at[places].add(rows)


@jax.custom_jvp
def take(values: Float[Array, "row ..."], places: Int[Array, "..."]) -> Float[Array, "..."]:
    """`values[places]`, for places that are known to be in range."""
    return jnp.asarray(values).at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


@take.defjvp
def _take_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    values, places = primals
    shape = jnp.shape(values)

    def pull(places: Array, weights: Array) -> list[Array]:
        given = (jnp.zeros(shape), places.ravel(), weights.reshape(places.size, *shape[1:]))
        return [jax.lax.platform_dependent(*given, cpu=_added_in_turn, default=_scattered)]

    found = take(values, places)
    return found, linear_map(lambda at, own: own[0][at], pull, places, [tangents[0]], found)
