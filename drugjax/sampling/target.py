"""What the samplers ask of a density."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from drugjax._programs import stored_jit

Point = Float[Array, " unknown"]  # every unknown, on an unbounded scale
Vector = Float[np.ndarray, " unknown"]
Points = Float[np.ndarray, "draw unknown"]
Axes = Float[np.ndarray, "unknown unknown"]  # columns, each one standard deviation long


class Target(Protocol):
    """A density. It is a pytree, so that new data reuse compiled code."""

    def potential(self, point: Point) -> tuple[Float[Array, ""], Int[Array, ""]]:
        """Minus the log density, infinite where there is none, and a `Status` that says why."""


class Hierarchical(Target, Protocol):
    """A density whose latent unknowns have independent priors, given the other unknowns."""

    def log_prior(self, point: Point) -> Float[Array, ""]:
        """The priors' part of the log density."""

    def prior_shape(self, point: Point) -> tuple[Point, Point]:
        """Roughly the location and the scale of each latent unknown's prior."""


class Found(NamedTuple):
    """A point, with the potential and its gradient there."""

    point: Vector
    potential: float
    gradient: Vector
    status: int


Evaluate = Callable[[Target, Points], list[Found]]
# Called with the name of a stage and the share of it that has just been done.
Progress = Callable[[str, float], None]


def silent(stage: str, share: float) -> None:
    """Show no progress."""


@stored_jit
def potential_and_gradient(
    target: Target, point: Point
) -> tuple[tuple[Float[Array, ""], Int[Array, ""]], Point]:
    """((potential, status), gradient). Compiled functions that call this share one trace of it."""
    return jax.value_and_grad(target.potential, has_aux=True)(point)


def evaluate_each(target: Target, points: Points) -> list[Found]:
    """The potential is infinite wherever it, or its gradient, is not finite."""
    found = []
    for point in points:
        (potential, status), gradient = jax.device_get(potential_and_gradient(target, point))
        usable = np.isfinite(potential) and np.isfinite(gradient).all()
        found.append(Found(point, float(potential) if usable else np.inf, gradient, int(status)))
    return found


def fixed_potential(
    target: Target, point: Point, note: Callable[[Array], None] | None = None
) -> Float[Array, ""]:
    """The potential, differentiable once, from the trace that all callers share.

    `note(status)` is called at each evaluation.
    """
    fixed = jax.lax.stop_gradient(point)
    (potential, status), gradient = potential_and_gradient(target, fixed)
    if note is not None:
        note(status)
    finite = jnp.isfinite(gradient)
    potential = jnp.where(finite.all(), potential, jnp.inf)
    return potential + jnp.sum(jnp.where(finite, gradient, 0.0) * (point - fixed))
