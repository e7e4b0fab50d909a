"""NumPyro's NegativeBinomial2 with a leaner density.

Its own goes through `betaln`, whose gradient takes longer to compile and to run than a small ODE.
"""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import xlogy

_SHIFT = 8  # from here on, the series below is good to 1e-12
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)


def _correction(x: Any) -> Any:
    inverse, total = 1 / x, 0.0
    for coefficient in reversed(_STIRLING):
        total = coefficient + total * inverse * inverse
    return total * inverse


def log_rising(start: Any, count: Any) -> Any:
    """log Gamma(start + count) - log Gamma(start), without cancellation when `start` is large."""
    x = start + _SHIFT
    shifted = (x - 0.5) * jnp.log1p(count / x) + count * (jnp.log(x + count) - 1)
    ratio = 1.0
    for k in range(_SHIFT):
        ratio = ratio * (1 + count * (1 / (start + k)))
    return shifted + _correction(x + count) - _correction(x) - jnp.log(ratio)


class NegativeBinomial2(dist.NegativeBinomial2):
    # NumPyro keeps size / mean, whose slope overflows when the mean is tiny.
    pytree_data_fields = ("_mean",)

    def __init__(self, mean: Any, concentration: Any, *, validate_args: bool | None = None) -> None:
        self._mean = mean
        super().__init__(mean, concentration, validate_args=validate_args)

    def log_prob(self, value: Any) -> Any:
        size, mean, value = self.concentration, self._mean, jnp.asarray(value, float)
        ways = log_rising(size, value) - log_rising(1.0, value)
        return ways - size * jnp.log1p(mean / size) + xlogy(value, mean / (size + mean))
