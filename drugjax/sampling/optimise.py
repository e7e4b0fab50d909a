"""Climbing the posterior with Optax: Adam from many starts, then L-BFGS to the top."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from drugjax.analysis.minimise import minimise
from drugjax.calibration.program import Point, Program, potential_and_gradient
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


def curvature(
    program: Program, point: np.ndarray, scales: np.ndarray, least: float
) -> tuple[np.ndarray, bool]:
    """Axes of one standard deviation for the normal curve that fits at `point`; and is it a summit?

    Curvatures, in units of `scales`, are raised to `least`. Differences of the exact gradient
    need no further compilation.
    """
    size = 1e-4
    moves = size * np.diag(scales)
    found = climb(program, np.vstack([point + moves, point - moves]), scales, 1)
    ahead, behind = np.split(scales * np.array([one.gradient for one in found]), 2)
    usable = np.isfinite([one.potential for one in found]).all()
    hessian = (ahead - behind) / (2 * size) if usable else np.zeros_like(moves)
    curvatures, directions = np.linalg.eigh((hessian + hessian.T) / 2)
    axes = directions / np.sqrt(np.maximum(np.abs(curvatures), least))
    level = np.linalg.norm((ahead + behind).mean(0) / 2 @ axes) < 0.05
    return scales[:, None] * axes, bool(level and curvatures[0] > 0)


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
        found, gradient = potential_and_gradient(program, start + free * offset)
        return found, free * gradient

    best, _ = minimise(objective, jnp.zeros_like(start), 1e-9, 1000)
    return start + free * best.point, best.value
