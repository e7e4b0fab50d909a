"""Random numbers that depend only on a run's key and a counter, and cost a few instructions.

The bits are those of SplitMix64 (Steele, Lea and Flood, 2014). All of it vectorises across runs.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt64

from drugjax.solve.splitmix import bits as bits

_BITS_OF_ONE = np.float64(1).view(np.uint64)
_BITS_OF_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)
# Below this mean, the Poisson law is summed term by term. What the terms leave out is under 1e-10.
_SMALL_MEAN, _TERMS = 6.0, 32
_Sum = tuple[Array, Array, Array, Array]  # the chance that is left, the last term, the count, n
_ALMOST_ONE = np.float32(1 - 2.0**-23)


def run_keys(seed: Any, runs: Any) -> UInt64[Array, "..."]:
    return bits(bits(seed, 1), runs + 1)


def uniform(key: Any, counter: Any) -> Float[Array, "..."]:
    """Strictly between 0 and 1."""
    from_one = jax.lax.bitcast_convert_type((bits(key, counter) >> 12) | _BITS_OF_ONE, jnp.float64)
    return from_one - (1 - 2.0**-53)


def exponential(u: Float[Array, "..."]) -> Float[Array, "..."]:
    """-log(u) to 13 digits. On a CPU, XLA's own logarithm takes its numbers one at a time."""
    whole = jax.lax.bitcast_convert_type(u, jnp.int64)
    power = (whole - _BITS_OF_ROOT_HALF) >> 52
    near_one = jax.lax.bitcast_convert_type(whole - (power << 52), jnp.float64)
    ratio = (near_one - 1) / (near_one + 1)
    square, series = ratio * ratio, jnp.zeros_like(ratio)
    for odd in range(15, 0, -2):
        series = series * square + 2 / odd
    return -(power.astype(jnp.int32) * math.log(2) + ratio * series)


def poisson(u: Float[Array, "..."], mean: Float[Array, "..."]) -> Float[Array, "..."]:
    """The Poisson law's quantile. For a large mean, by the expansion of Giles (2016)."""

    def add_term(carry: _Sum) -> _Sum:
        left, term, count, n = carry
        term *= mean * (1 / n)
        return left - term, term, jnp.where(left > 0, n, count), n + 1

    # Single precision is several times quicker, and reaches 5.3 standard deviations.
    centred = jnp.clip((2 * u - 1).astype(jnp.float32), -_ALMOST_ONE, _ALMOST_ONE)
    z = math.sqrt(2) * jax.lax.erf_inv(centred).astype(float)
    root, square = jnp.sqrt(mean), z * z
    tail = (-8 / 405 + square * (7 / 810 + square / 270)) - root * z * (1 / 36 + square / 72)
    large = jnp.maximum(jnp.floor(mean + root * z + (1 / 3 + square / 6) + tail / mean), 0)
    is_small = mean < _SMALL_MEAN
    first = jnp.where(is_small, jnp.exp(-jnp.minimum(mean, _SMALL_MEAN)), 0.0)
    # Large counts go through the loop unchanged. Or XLA would compute them again for each use.
    return jax.lax.while_loop(
        lambda carry: jnp.any(carry[0] > 0) & (carry[3] <= _TERMS),
        add_term,
        (
            jnp.where(is_small, u - first, -1.0),
            first,
            jnp.where(is_small, 0.0, large),
            jnp.ones(()),
        ),
    )[2]
