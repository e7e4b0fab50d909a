"""The log probability that an observation lies in a range, with relative accuracy in both tails.

A difference of two distribution functions is 0 far in a tail, and JAX cannot differentiate most of
them by their shape. So the density itself is summed or integrated, in logarithms.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.nn import logsumexp
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float

from drugjax.calibration.support import ends, has_valid_arguments
from drugjax.errors import InputError

Row = Float[Array, " row"]
_EDGE = 64  # counts that are added one by one at each end of a wide range
MAX_SUMMED = 2 * _EDGE + 2  # a range of up to this many counts is simply added up
# Each has one peak and a density that is smooth between whole numbers.
_WIDE_COUNTS = ("Poisson", "NegativeBinomial2", "GammaPoisson", "BinomialProbs", "BinomialLogits")
_CONTINUOUS = (
    *("Normal", "LogNormal", "StudentT", "Cauchy", "Laplace", "Logistic", "Gumbel"),
    *("HalfNormal", "Exponential", "Gamma", "Weibull", "Beta", "BetaProportion", "Uniform"),
    *("LeftTruncatedDistribution", "RightTruncatedDistribution", "TwoSidedTruncatedDistribution"),
)

# The trapezium rule in the logarithm of the distance from the peak, which suits any scale. The
# steps lengthen far out, to reach heavy tails and the poles that some densities have at 0.
_STEP = 0.2
_PLACES = _STEP * np.arange(-80, 81)[:, None]
_LOG_DISTANCES = _PLACES + np.sinh(_PLACES) / 2e4
_LOG_WIDTHS = np.log(_STEP * (1 + np.cosh(_PLACES) / 2e4))


def require_ranges(law: dist.Distribution, wide: bool) -> None:
    """Refuse a likelihood for which a range's probability is not known to be accurate."""
    family = type(law).__name__
    if law.is_discrete and wide and family not in _WIDE_COUNTS:
        raise InputError(
            f"with {family}, a range may hold {MAX_SUMMED} counts at most. Poisson, "
            "NegativeBinomial2, GammaPoisson and Binomial take any range"
        )
    if not law.is_discrete and family not in _CONTINUOUS:
        named = ", ".join(name for name in _CONTINUOUS if "Truncated" not in name)
        raise InputError(
            f"{family} cannot take a value that is known only by bounds. Likelihoods for counts "
            f"can, and so can {named} and the truncated ones"
        )


def _clipped(law: dist.Distribution, low: Row, high: Row) -> tuple[Row, Row]:
    least, most = ends(law.support)
    low = low if least is None else jnp.maximum(low, least)
    high = high if most is None else jnp.minimum(high, most)
    return (jnp.ceil(low), jnp.floor(high)) if law.is_discrete else (low, high)


def _log_total(terms: Array, used: Array) -> Row:
    # A finite stand-in for log 0, since a sum of nothing but infinities has no gradient.
    total = logsumexp(jnp.where(used, jnp.maximum(terms, -1e300), -1e300), axis=0)
    return jnp.where(total <= -1e300, -jnp.inf, total)


def _peak_and_spread(law: dist.Distribution) -> tuple[Any, Any]:
    base: Any = getattr(law, "base_dist", law) if "Truncated" in type(law).__name__ else law
    located = hasattr(base, "loc")
    found = (base.loc, base.scale) if located else (base.mean, jnp.sqrt(base.variance))
    return jax.lax.stop_gradient(found)


def _integral_terms(law: dist.Distribution, low: Row, high: Row) -> tuple[Array, Array]:
    """The logarithms of the terms of the density's integral, and which of them count."""
    peak, spread = _peak_and_spread(law)
    anchor = jnp.clip(peak, low, high)
    inside = jnp.clip(
        peak, low + jnp.minimum(high - low, spread) / 2, high - jnp.minimum(high - low, spread) / 2
    )
    places, weights, used = [], [], []
    for end, sign in ((low, -1.0), (high, 1.0)):
        bounded = jnp.isfinite(end)
        length = jnp.where(bounded, sign * (end - anchor), 1.0)
        some = length > 0
        length, end = jnp.where(some, length, 1.0), jnp.where(bounded, end, 0.0)
        log_distance = jnp.log(jnp.where(bounded, jnp.minimum(spread, length), spread))
        log_distance += _LOG_DISTANCES
        # Toward a finite end, the distance from that end shrinks in the same way.
        odds = log_distance - jnp.log(length)
        near, far = jax.nn.log_sigmoid(odds), jax.nn.log_sigmoid(-odds)
        within = jnp.where(
            odds < 0, anchor + sign * length * jnp.exp(near), end - sign * length * jnp.exp(far)
        )
        place = jnp.where(bounded, within, anchor + sign * jnp.exp(log_distance))
        places.append(place)
        weights.append(_LOG_WIDTHS + jnp.where(bounded, jnp.log(length) + near + far, log_distance))
        used.append(some & (place > low) & (place < high))
    place, weight, counted = map(jnp.concatenate, (places, weights, used))
    # Where a density underflows, its gradient may overflow.
    counted &= jax.lax.stop_gradient(law.log_prob(place)) > -1e30
    return law.log_prob(jnp.where(counted, place, jax.lax.stop_gradient(inside))) + weight, counted


def _counts(law: dist.Distribution, low: Row, high: Row, most: int) -> Row:
    counts = low + np.arange(most)[:, None]
    return _log_total(law.log_prob(jnp.minimum(counts, high)), counts <= high)


def _many_counts(law: dist.Distribution, low: Row, high: Row) -> Row:
    """Counts near the ends one by one, and those between by the Euler-Maclaurin formula."""
    steps = np.arange(_EDGE + 1)[:, None]
    wide = high - low >= MAX_SUMMED
    # The slope at each end of the integral, from the count on either side of it.
    weights = jnp.where(wide, np.log([[1.0]] * (_EDGE - 1) + [[23 / 24], [1 / 24]]), 0.0)
    rising, falling = low + steps, high - steps
    from_low, from_high = rising <= high, jnp.isfinite(high) & (falling > low + _EDGE)
    counts = jnp.concatenate([jnp.where(from_low, rising, low), jnp.where(from_high, falling, low)])
    between, used = _integral_terms(
        law, jnp.where(wide, low + _EDGE - 0.5, low), jnp.where(wide, high - _EDGE + 0.5, high)
    )
    return _log_total(
        jnp.concatenate([law.log_prob(counts) + jnp.concatenate([weights, weights]), between]),
        jnp.concatenate([from_low, from_high, used & wide]),
    )


def _normal(loc: Any, scale: Any, low: Row, high: Row) -> Row:
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    below, above = (
        jnp.where(known, (jnp.where(known, end, 0.0) - loc) / scale, far)
        for end, known, far in ((low, has_low, -1e30), (high, has_high, 1e30))
    )
    # Mirrored into the lower tail, where the distribution function is small and so exact.
    flip = below + above > 0
    outer, inner = jnp.where(flip, -above, below), jnp.where(flip, -below, above)
    both = has_low & has_high
    top = log_ndtr(jnp.minimum(inner, 38.0))
    share = jnp.where(both, log_ndtr(jnp.where(both, outer, 0.0)) - top, -1.0)
    return top + jnp.where(both, jnp.log(-jnp.expm1(share)), 0.0)


def log_range(law: dist.Distribution, low: Row, high: Row, counts: int | None = None) -> Row:
    """log P(low <= Y <= high). `counts` promises that no range holds more counts than that."""
    low, high = _clipped(law, low, high)
    if law.is_discrete:
        found = _many_counts(law, low, high) if counts is None else _counts(law, low, high, counts)
    elif isinstance(law, dist.LogNormal):
        found = _normal(law.loc, law.scale, jnp.log(low), jnp.log(high))
    elif isinstance(law, dist.Normal):
        found = _normal(law.loc, law.scale, low, high)
    else:
        found = _log_total(*_integral_terms(law, low, high))
    some = low <= high if law.is_discrete else low < high
    return jnp.where(some & has_valid_arguments(law), found, -jnp.inf)
