"""A function of numbers, run over rows of them as one vectorised loop on a CPU.

XLA gives each result of an elementwise function a loop of its own. The one operation with several
results and a body of our choosing is a reduction. So the function becomes the body of a reduction
over two copies of its inputs, and LLVM keeps every intermediate value in a register.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# For a loop over arrays: 512-bit vectors, and no library call for sums, which would split it.
ONE_WIDE_KERNEL = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_experimental_ynn_fusion_type": ""}
_NOTHING, _INPUTS, _RESULTS = np.arange(3.0)  # what an element of the reduction holds


def _reduced(function: Callable[..., Sequence[Array]], rows: Sequence[Array]) -> Sequence[Array]:
    """For a function that returns as many numbers as it takes."""

    def combined(first: Any, second: Any) -> Any:
        # Right in any order and grouping. In the CPU's order, every choice here is a constant.
        empty = second[0] == _NOTHING
        kind, *held = (jax.lax.select(empty, *pair) for pair in zip(first, second, strict=True))
        pairs = zip((_RESULTS, *function(*held)), (kind, *held), strict=True)
        return tuple(jax.lax.select(kind == _INPUTS, *pair) for pair in pairs)

    twice = tuple(jnp.broadcast_to(row, (2, len(rows[0]))) for row in (_INPUTS, *rows))
    found = jax.lax.reduce(twice, (_NOTHING,) * len(twice), combined, (0,))
    # Pruning an unused result would take the compiler a time exponential in the body's depth.
    return jax.lax.optimization_barrier(found)[1:]


def in_one_loop(function: Callable[..., Any], *arguments: Any) -> Any:
    """`jax.vmap(function)(*arguments)`, for trees of rows of floats that have one length."""
    structure: Any
    rows, structure = jax.tree.flatten(arguments)
    one, number = jax.jit(function, inline=True), jax.ShapeDtypeStruct((), float)
    results: Any = jax.tree.structure(one.eval_shape(*structure.unflatten([number] * len(rows))))

    def on_numbers(*numbers: Array) -> list[Array]:
        found = jax.tree.leaves(one(*structure.unflatten(numbers[: len(rows)])))
        return [*found, *numbers[len(found) :]]

    @jax.custom_jvp
    def whole(*rows: Array) -> Any:
        filled = [*rows, *[jnp.zeros_like(rows[0])] * (results.num_leaves - len(rows))]
        return results.unflatten(_reduced(on_numbers, filled)[: results.num_leaves])

    whole.defjvp(functools.partial(jax.jvp, lambda *own: jax.vmap(one)(*structure.unflatten(own))))
    return whole(*rows)


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, in a branch. XLA fuses nothing across one, so a loop inside reads and
    writes plain rows, which LLVM can vectorise.
    """
    once = jax.jit(function, inline=True)

    def never(*arguments: Any) -> Any:
        return jax.tree.map(jnp.zeros_like, once.eval_shape(*arguments))

    return jax.lax.cond(jax.lax.optimization_barrier(jnp.array(True)), once, never, *arguments)
