"""SplitMix64 (Steele, Lea and Flood, 2014): random bits for a few instructions, and as a JAX key.

On a CPU, each use of JAX's own generator is a loop, which is slow to compile, load and run.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl
from jaxtyping import Array, PRNGKeyArray, UInt32, UInt64

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
# Drawing, splitting and folding take counters that lie far apart, so they never share bits.
_DRAWN, _SPLIT, _FOLDED = (np.uint64(1 + (use << 56)) for use in range(3))
Words = UInt32[Array, "*keys 2"]


def bits(key: Any, counter: Any) -> UInt64[Array, "..."]:
    x = jnp.asarray(key, jnp.uint64) + jnp.asarray(counter).astype(jnp.uint64) * _STRIDE
    x = (x ^ (x >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> 27)) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> 31)


def _stream(words: Words, first: Any, shape: tuple[int, ...]) -> UInt64[Array, "..."]:
    key = words[0].astype(jnp.uint64) << 32 | words[1].astype(jnp.uint64)
    return bits(key, first + jax.lax.iota(jnp.uint64, math.prod(shape)).reshape(shape))


def _words(keys: UInt64[Array, "*keys"]) -> Words:
    shifts = np.array([32, 0], np.uint64).reshape(*[1] * keys.ndim, 2)
    # Or XLA would compute the whole line of a key's ancestors again at each use.
    return jax.lax.optimization_barrier((keys[..., None] >> shifts).astype(jnp.uint32))


def _random_bits(words: Words, width: int, shape: tuple[int, ...]) -> Array:
    return (_stream(words, _DRAWN, shape) >> (64 - width)).astype(f"uint{width}")


_GENERATOR: Any = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _words(bits(seed.astype(jnp.uint64), 1)),
    split=lambda words, shape: _words(_stream(words, _SPLIT, shape)),
    random_bits=_random_bits,
    fold_in=lambda words, data: _words(_stream(words, _FOLDED + jnp.uint64(data), ())),
    name="splitmix64",
    tag="splitmix",
)


def seeded_key(seed: Any) -> PRNGKeyArray:
    return jax.random.key(seed, impl=_GENERATOR)


def key_from(words: Any) -> PRNGKeyArray:
    """The inverse of `jax.random.key_data`."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl=_GENERATOR)
