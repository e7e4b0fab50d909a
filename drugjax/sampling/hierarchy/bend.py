"""Latent unknowns as standard deviations from their mode, given the hyperparameters.

The tiers are placed in turn. What the data say of a tier, given the earlier ones and whatever the
later ones are, is held as a normal curve: its message. That is multiplied by the tier's prior as it
now stands. Where the message is the sharper the coordinates are centred, and where the prior is,
non-centred: direction by direction, and anew at every point.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from drugjax.sampling.target import Hierarchical, Point
from drugjax.solve.take import take

Cells = Float[Array, "block cell"]
_OVERHANG = 0.3  # how far the polynomials run on past their range, in half widths


class Features(eqx.Module):
    """Products of powers of the hyperparameters, which level off outside the range fitted."""

    middle: Float[Array, " hyper"]
    half_width: Float[Array, " hyper"]
    factors: Int[Array, "feature degree"]  # 0 for none, or 1 + a hyperparameter's number
    endless: Bool[Array, " feature"]  # the linear terms that do not level off

    def __call__(self, hyper: Float[Array, " hyper"]) -> Float[Array, " feature"]:
        scaled = jnp.concatenate([jnp.ones(1), (hyper - self.middle) / self.half_width])
        inside = jnp.where(jnp.abs(scaled) <= 1, scaled, jnp.sign(scaled))
        levelled = inside + _OVERHANG * jnp.tanh((scaled - inside) / _OVERHANG)
        product = functools.reduce(jnp.multiply, take(levelled, self.factors.T))
        return jnp.where(self.endless, take(scaled, self.factors[:, 0]), product)


class Conditional(NamedTuple):
    """A tier's normal curve along its basis, in units of its prior's scale."""

    mean: Cells
    precision: Cells
    leverage: Cells  # the standard deviations by which the mean moves for a unit of pull


class Tier(eqx.Module):
    """One latent quantity. Deviations are from `anchor`, in units of `unit`."""

    places: Int[Array, "block cell"]
    anchor: Cells
    unit: Cells  # the prior's scale where the message was measured
    basis: Float[Array, "block cell direction"]  # orthonormal, so the prior is the same along it
    curvature: Float[Array, "block direction"]  # of the message
    by_shared: Float[Array, "block direction shared"]  # the pull lost to earlier tiers' deviations
    by_own: Float[Array, "block direction own"]
    pull: Float[Array, "feature block direction"]  # the message's slope at the anchor
    log_weight: Float[Array, " feature"]  # of the whole message, as when the noise is unknown
    blocked: bool = eqx.field(static=True)

    def along(self, cells: Cells) -> Cells:
        return (self.basis * cells[:, :, None]).sum(1)

    def across(self, directions: Cells) -> Cells:
        return (self.basis * directions[:, None, :]).sum(2)

    def conditional(
        self, features: Array, location: Cells, scale: Cells, shared: Array, own: Array
    ) -> Conditional:
        ratio = jnp.exp(jnp.log(scale / self.unit).mean(1, keepdims=True))
        weight = jnp.exp((self.log_weight * features).sum())
        pull = (
            (self.pull * features[:, None, None]).sum(0)
            - (self.by_shared * shared[None, None, :]).sum(2)
            - (self.by_own * own[:, None, :]).sum(2)
            - self.curvature * self.along((location - self.anchor) / self.unit)
        )
        precision = 1 + weight * self.curvature * ratio**2
        gain = weight * ratio / precision
        return Conditional(gain * pull, precision, gain * jnp.sqrt(precision))


class Hierarchy(eqx.Module):
    """A `Bend`. Its straight coordinates are the hyperparameters, then each tier's, in turn."""

    hyper: Int[Array, " hyper"]  # places in the target's point
    features: Features
    tiers: tuple[Tier, ...]  # those that all blocks share come first
    order: Int[Array, " unknown"]  # where each of the target's unknowns is among the straight ones

    def _descend(
        self,
        target: Hierarchical,
        hyper: Float[Array, " hyper"],
        choose: Callable[[Tier, Conditional, Cells, Cells], Cells],
    ) -> Point:
        """The point at which `choose(tier, conditional, location, scale)` puts each tier."""
        anchors = [tier.anchor.ravel() for tier in self.tiers]
        locations, scales = target.prior_shape(take(jnp.concatenate([hyper, *anchors]), self.order))
        features, values = self.features(hyper), [hyper]
        shared, own = jnp.zeros(0), jnp.zeros((len(self.tiers[-1].places), 0))
        for tier in self.tiers:
            location, scale = take(locations, tier.places), take(scales, tier.places)
            given = tier.conditional(features, location, scale, shared, own[: len(location)])
            cells = choose(tier, given, location, scale)
            values.append(cells.ravel())
            deviation = (cells - tier.anchor) / tier.unit
            if tier.blocked:
                own = jnp.hstack([own, deviation])
            else:
                shared = jnp.concatenate([shared, deviation[0]])
        return take(jnp.concatenate(values), self.order)

    def place(self, target: Hierarchical, straight: Point) -> tuple[Point, Float[Array, ""]]:
        used, log_volume = len(self.hyper), jnp.zeros(())

        def choose(tier: Tier, given: Conditional, location: Cells, scale: Cells) -> Cells:
            nonlocal used, log_volume
            noise = straight[used : used + scale.size].reshape(scale.shape)
            used += scale.size
            log_volume += jnp.sum(jnp.log(scale) - jnp.log(given.precision) / 2)
            return location + scale * tier.across(given.mean + noise / jnp.sqrt(given.precision))

        return self._descend(target, straight[: len(self.hyper)], choose), log_volume

    def read(self, target: Hierarchical, point: Point) -> tuple[Point, list[Conditional]]:
        """The straight coordinates of a point, and the tiers' curves on the way to it."""
        straight, curves = [point[self.hyper]], []

        def choose(tier: Tier, given: Conditional, location: Cells, scale: Cells) -> Cells:
            cells = point[tier.places]
            away = tier.along((cells - location) / scale) - given.mean
            straight.append((away * jnp.sqrt(given.precision)).ravel())
            curves.append(given)
            return cells

        self._descend(target, point[self.hyper], choose)
        return jnp.concatenate(straight), curves

    def straighten(self, target: Hierarchical, point: Point) -> Point:
        return self.read(target, point)[0]
