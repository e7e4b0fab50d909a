"""Coordinates in which a density is round: about a standard normal, which NUTS samples best.

Any chart gives exact draws, as its Jacobian is counted. A poor one only costs time.
"""

import dataclasses
from typing import Any, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from drugjax._programs import stored_jit
from drugjax.sampling.target import Found, Point, Points, Target, Vector

_PRIOR_DRAWS = 100  # the weight of the old spreads: of thousands of estimates, some are far off


class Bend(Protocol):
    """A smooth one-to-one map, and a pytree, for what no linear map can straighten.

    It is made for one target, and may ask more of it than `Target` promises.
    """

    def place(self, target: Any, straight: Point) -> tuple[Point, Float[Array, ""]]:
        """The target's point, and the log determinant of the map's Jacobian."""

    def straighten(self, target: Any, point: Point) -> Point:
        """The inverse of `place`."""


class Chart(eqx.Module):
    """From a centre along dense axes for the first unknowns, by a spread for each of the rest."""

    centre: Vector
    axes: Float[np.ndarray, "dense dense"]
    spreads: Float[np.ndarray, " rest"] = eqx.field(default_factory=lambda: np.zeros(0))
    bend: Bend | None = None

    def place(self, target: Target, offset: Point) -> tuple[Point, Float[Array, ""] | float]:
        """The point, and the log of the volume there, less a constant."""
        dense = len(self.axes)
        # A product and a sum fuse into the sampler's loop, where a matrix product would not.
        moved = (self.axes * offset[None, :dense]).sum(1)
        if len(self.spreads):
            moved = jnp.concatenate([moved, self.spreads * offset[dense:]])
        if self.bend is None:
            return self.centre + moved, 0.0
        return self.bend.place(target, self.centre + moved)

    def points(self, target: Target, offsets: Points) -> Points:
        dense = len(self.axes)
        moved = np.hstack([offsets[:, :dense] @ self.axes.T, offsets[:, dense:] * self.spreads])
        straight = self.centre + moved
        return straight if self.bend is None else _row_by_row(self.bend, target, straight, False)

    def offsets(self, target: Target, points: Points) -> Points:
        dense = len(self.axes)
        straight = points if self.bend is None else _row_by_row(self.bend, target, points, True)
        moved = straight - self.centre
        along = np.linalg.solve(self.axes, moved[:, :dense].T).T
        return np.hstack([along, moved[:, dense:] / self.spreads])

    def pull_back(self, target: Target, found: Found) -> Found:
        """The same place, potential and gradient, in this chart."""
        offset, dense = self.offsets(target, found.point[None])[0], len(self.axes)
        potential, gradient = found.potential, found.gradient
        if self.bend is not None:
            straight = straightened(self.bend, target, found.point)
            log_volume, gradient = jax.device_get(pulled(self.bend, target, straight, gradient))
            potential -= float(log_volume)
        gradient = np.append(gradient[:dense] @ self.axes, gradient[dense:] * self.spreads)
        return Found(offset, potential, gradient, found.status)

    def renewed(self, target: Target, points: Float[np.ndarray, "chain draw unknown"]) -> Self:
        """The chart in which these draws are round. Few draws leave it much as it was."""
        offsets, dense = np.array([self.offsets(target, one) for one in points]), len(self.axes)
        within = (offsets - offsets.mean(1, keepdims=True)).reshape(-1, offsets.shape[-1])
        trust = len(within) / (len(within) + dense)
        covariance = within[:, :dense].T @ within[:, :dense] / len(within)
        shrunk = trust * covariance + (1 - trust) * np.diag(np.diag(covariance) + 1e-3)
        variances = ((within[:, dense:] ** 2).sum(0) + _PRIOR_DRAWS) / (len(within) + _PRIOR_DRAWS)
        return dataclasses.replace(
            self,
            axes=self.axes @ np.linalg.cholesky(shrunk),
            spreads=self.spreads * np.sqrt(variances),
        )


@stored_jit
def placed(bend: Bend, target: Target, straight: Point) -> tuple[Point, Float[Array, ""]]:
    return bend.place(target, straight)


@stored_jit
def straightened(bend: Bend, target: Target, point: Point) -> Point:
    return bend.straighten(target, point)


@stored_jit
def pulled(
    bend: Bend, target: Target, straight: Point, gradient: Point
) -> tuple[Float[Array, ""], Point]:
    """The log volume, and the potential's `gradient` as the straight coordinates see it."""
    (_, log_volume), backward = jax.vjp(lambda at: bend.place(target, at), straight)
    return log_volume, backward((gradient, -jnp.ones(())))[0]


def _row_by_row(bend: Bend, target: Target, rows: Points, inverse: bool) -> Points:
    bend = jax.device_put(bend)
    if inverse:
        return np.array([straightened(bend, target, row) for row in rows])
    return np.array([placed(bend, target, row)[0] for row in rows])
