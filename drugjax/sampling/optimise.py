"""Climbing a density of a few hundred unknowns at most, and measuring its curvature."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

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
_ROWS, _CLIMBS_AT_ONCE = 64, 4  # in one call, which costs as much as ten gradients of a small model
_CLIMBING_TOLERANCE, _POLISHING_TOLERANCE = 1e-4, 1e-9


@stored_jit
def _climb(
    target: Target, starts: Float[Array, "row unknown"], scales: Point, settings: Float[Array, "3"]
) -> Float[Array, "row column"]:
    """For some rows, the fields of a `Found`. One step only evaluates, with no more compiling."""
    count, tolerance, steps = settings

    def one(row: Array, rows: Array) -> Array:
        start = jax.lax.dynamic_index_in_dim(starts, row, keepdims=False)
        status = jax.new_ref(jnp.zeros((), jnp.int32))

        def objective(offset: Point) -> tuple[tuple[Array, float], Point]:
            (potential, found), gradient = potential_and_gradient(target, start + scales * offset)
            status[...] = jnp.asarray(found, jnp.int32)
            return (potential, 0.0), scales * gradient

        best, _ = minimise(objective, jnp.zeros_like(start), tolerance, steps, _REACH)
        gradient = best.gradient / jnp.where(scales == 0, 1, scales)
        fields = jnp.hstack([start + scales * best.point, gradient, best.value, status[...]])
        return jax.lax.dynamic_update_index_in_dim(rows, fields, row, 0)

    return jax.lax.fori_loop(0, count.astype(int), one, jnp.zeros((_ROWS, 2 * len(scales) + 2)))


def _climb_each(
    target: Target, starts: Points, scales: Vector, tolerance: float, steps: int
) -> list[Found]:
    found: list[Found] = []
    for first in range(0, len(starts), _ROWS):
        padded, count = np.zeros((_ROWS, len(scales))), min(_ROWS, len(starts) - first)
        padded[:count] = starts[first : first + count]
        rows = np.asarray(
            _climb(target, padded, scales, np.array([count, tolerance, steps], float))
        )
        for row in rows[:count]:
            point, gradient = row[:-2].reshape(2, -1)
            found.append(Found(point, float(row[-2]), gradient, int(row[-1])))
    return found


def compile_ahead(target: Target, size: int) -> None:
    _climb.prepare(target, np.zeros((_ROWS, size)), np.zeros(size), np.zeros(3))


def evaluate(target: Target, points: Points) -> list[Found]:
    """As `evaluate_each`, by the compiled climb, so that the target is compiled once less."""
    return _climb_each(target, points, np.ones(points.shape[1]), 0.0, 1)


def climb(target: Target, starts: Points, scales: Vector) -> list[Found]:
    """Where L-BFGS ends from each start. The status is that of its last evaluation."""

    def some(starts: Points, device: jax.Device) -> list[Found]:
        own = jax.device_put(target, device) if jax.local_device_count() > 1 else target
        return _climb_each(own, starts, scales, _CLIMBING_TOLERANCE, _MOST_STEPS)

    parts = [starts[i : i + _CLIMBS_AT_ONCE] for i in range(0, len(starts), _CLIMBS_AT_ONCE)]
    return [top for tops in on_all_devices(some, parts) for top in tops]


def polish(target: Target, start: Vector, free: Vector) -> tuple[Vector, float]:
    """The nearest minimum of the potential. `free` scales each unknown; 0 holds it still."""
    (top,) = _climb_each(target, np.asarray(start)[None], free, _POLISHING_TOLERANCE, _MOST_STEPS)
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
