"""Each unknown's place in the flat, unbounded point that samplers see, and the way back."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int
from numpyro.distributions.transforms import biject_to

from drugjax.calibration.formulas import Formula
from drugjax.calibration.support import has_valid_arguments
from drugjax.model import expression as ex
from drugjax.model.equations import series_names
from drugjax.model.expression import Expr
from drugjax.model.strata import Axes, Strata, knot_axis


class Site(NamedTuple):
    """What a sampler may know of an unknown. A walk's first axis is its steps."""

    name: str
    places: Int[np.ndarray, "..."]
    axes: tuple[str, ...]
    parents: tuple[str, ...]  # the unknowns on which its prior depends


@dataclass(frozen=True)
class Unknown:
    """One number, one for each level, or a walk, whose prior draws the shocks to its steps."""

    name: str
    formula: Formula
    strata: Strata
    axes: Axes
    first: int
    parents: tuple[str, ...]
    knots: tuple[float, ...] = ()  # the times of a walk, the first being the start
    persistence: Expr = ex.ZERO

    @property
    def walk(self) -> bool:
        return bool(self.knots)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of its draws. A walk's steps come first."""
        return (len(self.knots) - 1,) * self.walk + self.strata.shape(self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def place(self) -> slice:
        return slice(self.first, self.first + self.size)

    @property
    def cells(self) -> tuple[str, ...]:
        """The label of each level's value."""
        return self.strata.labels(self.name, self.axes)

    @property
    def key(self) -> str:
        """The name of its value. A walk's own name stands for a function of time."""
        return series_names(self.name)[1] if self.walk else self.name

    @property
    def value_axes(self) -> Axes:
        return (knot_axis(len(self.knots)),) * self.walk + self.axes

    @property
    def is_pooled(self) -> bool:
        """Whether its prior is a part of the model, and not just what the user believed."""
        return self.walk or bool(self.axes and self.parents)

    @property
    def site(self) -> Site:
        places = np.arange(self.place.start, self.place.stop).reshape(self.shape)
        return Site(self.name, places, (f"{self.name}_time",) * self.walk + self.axes, self.parents)

    def _on_axes(self, value: Any) -> Any:
        return self.strata.compact(value, self.axes) if np.ndim(value) else value

    def prior(self, values: Mapping[str, Any]) -> dist.Distribution:
        terms = self.formula.evaluate(values)
        return self.formula.law.build({name: self._on_axes(term) for name, term in terms.items()})

    def part(self, flat: Float[Array, " unknown"]) -> Array:
        return flat[self.first] if self.shape == () else flat[self.place].reshape(self.shape)

    def _from_zero(self, later: Array) -> Array:
        return jnp.concatenate([jnp.zeros((1, *self.shape[1:])), later]) if self.walk else later

    def stored(self, unknowns: Float[Array, " unknown"]) -> Array:
        """Its value, from those of all the unknowns. They leave out a walk's first knot."""
        return self._from_zero(self.part(unknowns))

    def value(self, draws: Array, values: Mapping[str, Any]) -> Array:
        """The unknown, from its prior's draws. For a walk, its value at every knot."""
        if not self.walk:
            return draws
        if self.persistence is not ex.ZERO:
            kept = self._on_axes(ex.evaluate([self.persistence], values)[0])
            draws = jax.lax.scan(
                lambda step, shock: (kept * step + shock,) * 2, jnp.zeros(self.shape[1:]), draws
            )[1]
        return self._from_zero(jnp.cumsum(draws, 0))

    def draws(self, value: Array, values: Mapping[str, Any]) -> Array:
        """The inverse of `value`."""
        if not self.walk:
            return value
        steps = jnp.diff(value, axis=0)
        kept = self._on_axes(ex.evaluate([self.persistence], values)[0])
        return steps - kept * self._from_zero(steps[:-1])


def bounded(law: dist.Distribution, point: Array) -> tuple[Array, Array]:
    """The draws at a point of the unbounded scale, and the log density of each on that scale."""
    transform = biject_to(law.support)
    draws = transform(point)
    density = law.log_prob(draws) + transform.log_abs_det_jacobian(point, draws)
    return draws, jnp.where(has_valid_arguments(law), density, -jnp.inf)


def rough_normal(law: Any) -> tuple[Any, Any]:
    """The location and scale of a normal curve that is like the law on the unbounded scale."""
    real = law.support is dist.constraints.real
    if isinstance(law, dist.LogNormal) or (real and hasattr(law, "loc") and hasattr(law, "scale")):
        return law.loc, law.scale
    if isinstance(law, dist.HalfNormal | dist.HalfCauchy):
        return jnp.log(law.scale), 1.0
    try:
        mean, variance = law.mean, law.variance
    except NotImplementedError:
        return 0.0, 1.0
    transform = biject_to(law.support)
    location = transform.inv(mean)
    scale = jnp.sqrt(variance) * jnp.exp(-transform.log_abs_det_jacobian(location, mean))
    known = jnp.isfinite(location) & jnp.isfinite(scale)
    return jnp.where(known, location, 0.0), jnp.where(known, scale, 1.0)
