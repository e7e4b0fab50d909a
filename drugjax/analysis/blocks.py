"""Jacobians as one dense block for each level that does not interact with the others."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from drugjax.errors import InputError

Vector = Float[Array, " cell"]
Places = Int[np.ndarray, "block place"]
Blocks = Float[Array, "block row column"]

_VALUES_AT_ONCE = 2**22  # bounds the memory that the columns of a large block take


def block_slopes(
    function: Callable[[Vector], Vector], at: Vector, rows: Places, columns: Places
) -> Blocks:
    """The slopes of `rows` by `columns`. All blocks move at once, as none feels another."""
    count = columns.shape[1]
    column_of = np.full(len(at), -1)
    column_of[columns] = np.arange(count)[None, :]

    def column(index: Array) -> Array:
        return jax.jvp(function, (at,), ((column_of == index).astype(float),))[1][rows]

    if count * len(at) <= _VALUES_AT_ONCE:
        return jax.vmap(column, out_axes=-1)(jnp.arange(count))
    at_once = max(1, _VALUES_AT_ONCE // len(at))
    return jnp.moveaxis(jax.lax.map(column, jnp.arange(count), batch_size=at_once), 0, -1)


def flattened(values: Float[Array, "block place"], places: Places) -> Vector:
    """The inverse of `vector[places]`."""
    return values.ravel()[np.argsort(places.ravel())]


def times(matrices: Blocks, vectors: Float[Array, "block column"]) -> Float[Array, "block row"]:
    return jnp.einsum("bij,bj->bi", matrices, vectors)


def require_at_most(limit: int, count: int, job: str, what: str) -> None:
    if count > limit:
        raise InputError(
            f"{job} takes at most {limit:,} {what}, and this model has {count:,}. Use fewer levels"
        )
