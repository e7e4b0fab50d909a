"""A bend that moves walls to infinity.

A density that drops to 0 at a wall makes NUTS diverge there, however short its steps are. Behind
this bend it is the same density, with a smooth tail in place of the wall.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from drugjax.sampling.chart import Chart
from drugjax.sampling.target import Point, Points, Vector

_FAR = 1e100  # stands for no wall, as infinity has no derivative


class Fence(eqx.Module):
    """Maps each coordinate to between `low` and `high`. Many `widths` inside, it moves nothing."""

    low: Vector
    high: Vector
    widths: Vector

    def _past(self, point: Point) -> tuple[Point, Point]:
        return (self.low - point) / self.widths, (point - self.high) / self.widths

    def place(self, target: Any, straight: Point) -> tuple[Point, Float[Array, ""]]:
        below, above = self._past(straight)
        point = straight + self.widths * (jax.nn.softplus(below) - jax.nn.softplus(above))
        log_slopes = jnp.log(-jnp.expm1(below + above)) - sum(map(jax.nn.softplus, (below, above)))
        return point, log_slopes.sum()

    def straighten(self, target: Any, point: Point) -> Point:
        below, above = (jnp.log(-jnp.expm1(past)) for past in self._past(point))
        return point + self.widths * (below - above)


def fenced_chart(draws: Points, low: Vector, high: Vector) -> Chart:
    """A first chart for a density with these draws and walls. An infinite wall is none."""
    spreads = np.maximum(draws.std(0), 1e-12)
    fence = Fence(np.maximum(low, -_FAR), np.minimum(high, _FAR), spreads / 2)
    covariance = np.atleast_2d(np.cov(draws.T)) + 1e-6 * np.diag(spreads**2)
    return Chart(draws.mean(0), np.linalg.cholesky(covariance), bend=fence)
