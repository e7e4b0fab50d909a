"""Climbing a density of a few hundred unknowns at most, and measuring its curvature."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from drugjax._programs import stored_jit
from drugjax.analysis.minimise import minimise
from drugjax.sampling.target import (
    Axes,
    Found,
    Point,
    Points,
    Target,
    Vector,
    potential_and_gradient,
)
from drugjax.solve.batch import on_all_devices

_REACH = 1.0  # of one step, in scales: longer ones leap over the nearest summit
_MOST_STEPS = 1000
_CLIMBING_TOLERANCE, _POLISHING_TOLERANCE = 1e-4, 1e-9


@stored_jit
def _climb(
    target: Target, start: Point, scales: Point, tolerance: ArrayLike, steps: ArrayLike
) -> tuple[Point, Array, Point, Array]:
    """The fields of a `Found`. One step only evaluates the start, with no further compilation."""
    status = jax.new_ref(jnp.zeros((), jnp.int32))

    def objective(offset: Point) -> tuple[tuple[Array, float], Point]:
        (potential, found), gradient = potential_and_gradient(target, start + scales * offset)
        status[...] = jnp.asarray(found, jnp.int32)
        return (potential, 0.0), scales * gradient

    best, _ = minimise(objective, jnp.zeros_like(start), tolerance, steps, _REACH)
    gradient = best.gradient / jnp.where(scales == 0, 1, scales)
    return start + scales * best.point, best.value, gradient, status[...]


def _climb_one(
    target: Target, start: Vector, scales: Vector, tolerance: float, steps: int
) -> Found:
    point, potential, gradient, status = map(
        np.asarray, _climb(target, start, scales, tolerance, steps)
    )
    return Found(point, float(potential), gradient, int(status))


def evaluate(target: Target, points: Points) -> list[Found]:
    """As `evaluate_each`, by the compiled climb, so that the target is compiled once less."""
    ones = np.ones(points.shape[1])
    return [_climb_one(target, point, ones, 0.0, 1) for point in points]


def climb(target: Target, starts: Points, scales: Vector) -> list[Found]:
    """Where L-BFGS ends from each start. The status is that of its last evaluation."""

    def one(start: Vector, device: jax.Device) -> Found:
        own = jax.device_put(target, device) if jax.local_device_count() > 1 else target
        return _climb_one(own, start, scales, _CLIMBING_TOLERANCE, _MOST_STEPS)

    return on_all_devices(one, list(starts))


def polish(target: Target, start: Vector, free: Vector) -> tuple[Vector, float]:
    """The nearest minimum of the potential. `free` scales each unknown; 0 holds it still."""
    top = _climb_one(target, start, free, _POLISHING_TOLERANCE, _MOST_STEPS)
    return top.point, top.potential


def _hessian(target: Target, point: Vector, axes: Axes, step: float) -> Axes | None:
    """Along `axes`, by differences of the exact gradient; None if a wall is within `step`."""
    found = evaluate(target, point + step * np.vstack([axes.T, -axes.T]))
    if not np.isfinite([one.potential for one in found]).all():
        return None
    ahead, behind = np.split(np.array([one.gradient for one in found]) @ axes, 2)
    hessian = (ahead - behind) / (2 * step)
    return (hessian + hessian.T) / 2


def floored_axes(hessian: Axes, least: float) -> tuple[Axes, Float[np.ndarray, " unknown"]]:
    """Axes for curvatures that are raised to `least`, and the curvatures as they were."""
    curvatures, directions = np.linalg.eigh(hessian)
    return directions / np.sqrt(np.maximum(np.abs(curvatures), least)), curvatures


def curvature(target: Target, top: Found, scales: Vector, least: float) -> tuple[Axes, bool]:
    """The axes of the normal curve that fits at `top`; and is it a summit?

    Curvatures, in units of `scales`, are raised to `least`.
    """
    rough = _hessian(target, top.point, np.diag(scales), 1e-4)
    if rough is None:
        return np.diag(scales), False
    # Again with steps that suit the posterior, which may be far narrower than the scales.
    axes = floored_axes(rough, 1.0)[0]
    finer, back = _hessian(target, top.point, scales[:, None] * axes, 0.01), np.linalg.inv(axes)
    axes, curvatures = floored_axes(rough if finer is None else back.T @ finer @ back, least)
    axes = scales[:, None] * axes
    return axes, bool(np.linalg.norm(top.gradient @ axes) < 0.05 and curvatures[0] > 0)
