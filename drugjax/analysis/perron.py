"""The spectral radius of a non-negative matrix, from matrix products alone.

`eigvals` has no second derivative in JAX and may leave the GPU; repeated squaring has neither
fault.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from drugjax.solve.status import void_unless

Square = Float[Array, "n n"]
_SQUARINGS = 60


def _high_power(matrix: Square) -> tuple[Square, Float[Array, ""]]:
    """The matrix to the power 2^60, rescaled, and its spectral radius by Gelfand's formula."""

    def square(carry: Any, weight: Any) -> Any:
        power, log_radius = carry
        size = power.max()
        power = power / jnp.where(size > 0, size, 1.0)
        return (power @ power, log_radius + weight * jnp.log(size)), None

    (power, log_radius), _ = jax.lax.scan(square, (matrix, 0.0), 0.5 ** jnp.arange(_SQUARINGS))
    return power, jnp.exp(log_radius)


@jax.custom_jvp
def _perron(matrix: Square) -> tuple[Float[Array, ""], Square]:
    """The radius and the projector v w' onto its eigenvector; NaN for that if it is not simple."""
    _, radius = _high_power(matrix)
    # The shift breaks the tie between +r and -r that host and vector models have.
    power, _ = _high_power(matrix + radius * jnp.eye(len(matrix)))
    projector = power / jnp.trace(power)
    second = jnp.trace(projector @ projector)
    gap = jnp.linalg.inv(jnp.eye(len(matrix)) - matrix / radius + projector)
    simple = (radius > 0) & (second > 0.99) & (jnp.abs(jnp.trace(gap)) < 1e10)
    return radius, void_unless(simple, projector)


@_perron.defjvp
def _perron_jvp(primals: Any, tangents: Any) -> Any:
    (matrix,), (change,) = primals, tangents
    radius, projector = _perron(matrix)
    shifted = radius * (jnp.eye(len(matrix)) + projector) - matrix
    resolvent = jnp.linalg.inv(shifted) - projector / radius
    moved = resolvent @ change @ projector + projector @ change @ resolvent
    return (radius, projector), (jnp.sum(projector.T * change), moved)


def spectral_radius(matrix: Square) -> Float[Array, ""]:
    return matrix[0, 0] if len(matrix) == 1 else _perron(matrix)[0]
