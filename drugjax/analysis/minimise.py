"""Optax's L-BFGS as one compiled loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

_PATIENCE = 12


class Minimum(NamedTuple):
    point: Array
    value: Array
    extra: Array
    gradient: Array


def minimise(
    value_and_gradient: Callable[[Array], Any],
    start: Array,
    tolerance: Any,
    max_steps: Any,
    reach: float | None = None,
) -> tuple[Minimum, Any]:
    """The best point and the evaluations used. It stops when gains stay below `tolerance`.

    The objective gives ((value, a number to keep), gradient). The loop backtracks by itself: each
    further call of the objective, as in Optax's line searches, would compile the ODE solver once
    more. No coordinate moves further than `reach` in one step.
    """
    import optax  # only for tracing, which a stored program skips

    lbfgs = optax.scale_by_lbfgs(memory_size=20)

    def advance(carry: Any) -> Any:
        best, step, memory, stalled, count = carry
        (value, extra), gradient = value_and_gradient(best.point + step)
        trial = Minimum(best.point + step, value, jnp.asarray(extra, float), gradient)
        better = trial.value <= best.value + 1e-4 * jnp.vdot(best.gradient, step)
        better &= jnp.isfinite(trial.value) & jnp.isfinite(trial.gradient).all()
        # Curvature that is not positive would make the next direction point uphill: start afresh.
        convex = jnp.vdot(trial.gradient - best.gradient, step) > 0
        kept = jax.tree.map(lambda a, b: jnp.where(convex, a, b), memory, lbfgs.init(start))
        direction, updated = lbfgs.update(trial.gradient, kept, trial.point)
        stride = jnp.maximum(1, 2 * jnp.linalg.norm(step) / (jnp.linalg.norm(direction) + 1e-300))
        onward = -direction * jnp.where(convex, 1, stride)
        if reach is not None:
            onward /= jnp.maximum(1, jnp.abs(onward).max() / reach)
        accepted = (trial, onward, updated)
        gained = better & (trial.value < best.value - tolerance)
        best, step, memory = jax.tree.map(
            lambda a, b: jnp.where(better, a, b), accepted, (best, step / 4, memory)
        )
        return best, step, memory, jnp.where(gained, 0, stalled + 1), count + 1

    zero = jnp.zeros_like(start)
    carry = (
        Minimum(start, jnp.array(jnp.inf), jnp.array(jnp.inf), zero),
        zero,
        lbfgs.init(start),
        0,
        0,
    )
    best, *_, count = jax.lax.while_loop(
        lambda c: (c[3] < _PATIENCE) & (c[4] < max_steps), advance, carry
    )
    return best, count
