"""Climbing the posterior with Optax: Adam from many starts, then L-BFGS to the top."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from drugjax.inference.program import Point, Program, potential_and_gradient
from drugjax.solve.batch import on_all_devices


class Found(NamedTuple):
    point: Any
    potential: Any
    gradient: Any
    status: Any  # of the solve at the starting point


@jax.jit
def _climb(program: Program, start: Point, scales: Point, steps: Any) -> Found:
    """The best point that Adam visits. After a failed solve it goes halfway back."""
    adam = optax.adam(lambda step: 0.25 * 0.04 ** (step / steps), b2=0.95)

    def advance(step: Any, carry: Any) -> Any:
        point, state, best = carry
        (potential, status), gradient = potential_and_gradient(program, point)
        usable = jnp.isfinite(potential) & jnp.isfinite(gradient).all()
        here = Found(point, potential, gradient, best.status)
        best = jax.tree.map(
            lambda a, b: jnp.where(usable & (potential < best.potential), a, b), here, best
        )
        best = best._replace(status=jnp.where(step == 0, status, best.status))
        change, state = adam.update(jnp.where(usable, gradient, 0.0), state)
        return jnp.where(usable, point + scales * change, (point + best.point) / 2), state, best

    nothing = Found(start, jnp.inf, jnp.zeros_like(start), jnp.int32(0))
    return jax.lax.fori_loop(0, steps, advance, (start, adam.init(start), nothing))[2]


def climb(program: Program, starts: np.ndarray, scales: np.ndarray, steps: int) -> list[Found]:
    def one(start: np.ndarray, device: Any) -> Found:
        return jax.device_get(_climb(jax.device_put(program, device), start, scales, steps))

    return on_all_devices(one, list(starts))


def fixed_potential(program: Program, point: Point, note: Any = None) -> Float[Array, ""]:
    """The potential, differentiable once, from the trace that all callers share.

    `note(status)` is called with the status of each solve.
    """
    fixed = jax.lax.stop_gradient(point)
    (potential, status), gradient = potential_and_gradient(program, fixed)
    if note is not None:
        note(status)
    finite = jnp.isfinite(gradient)
    potential = jnp.where(finite.all(), potential, jnp.inf)
    return potential + jnp.sum(jnp.where(finite, gradient, 0.0) * (point - fixed))


@jax.jit
def polish(program: Program, start: Point, free: Point) -> tuple[Point, Float[Array, ""]]:
    """The nearest minimum of the potential. `free` scales each unknown; 0 holds it still."""

    def objective(offset: Point) -> Any:
        return fixed_potential(program, start + free * offset)

    solver = optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(30, increase_factor=4.0))

    def advance(carry: Any) -> Any:
        offset, state, best, stalled, count = carry
        value, gradient = jax.value_and_grad(objective)(offset)
        stalled = jnp.where(value < best[1] - 1e-9, 0, stalled + 1)
        best = jax.tree.map(lambda a, b: jnp.where(value < best[1], a, b), (offset, value), best)
        change, state = solver.update(
            gradient, state, offset, value=value, grad=gradient, value_fn=objective
        )
        return offset + change, state, best, stalled, count + 1

    zero = jnp.zeros_like(start)
    carry = (zero, solver.init(zero), (zero, jnp.inf), 0, 0)
    offset, value = jax.lax.while_loop(lambda c: (c[3] < 5) & (c[4] < 1000), advance, carry)[2]
    return start + free * offset, value
