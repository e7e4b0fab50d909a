"""Series of values in time, for use in rates."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from drugjax.errors import InputError, require_known
from drugjax.model import expression as ex
from drugjax.model.equations import series_at, series_names
from drugjax.model.expression import INTERPOLATIONS, TIME

MAX_TIMES = 100_000


def _numbers(name: str, given: Any) -> Any:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given)):
        return jnp.asarray(given, float)
    try:
        values = np.asarray(given)
    except ValueError:
        raise InputError(f"{name} must be lists of even length") from None
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise InputError(f"{name} must be finite numbers")
    return values.astype(float)


class Input(eqx.Module):
    """A series for use in rates: declare it as a field, and call it, as in `self.potency(t)`.

    `interpolate` is "step", "linear" or "smooth" (which does not overshoot). With `by`, each time
    has a value for each level of those strata. The end values hold outside the times.
    """

    times: Any
    values: Any
    interpolate: str = eqx.field(static=True)
    by: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self, times: Any, values: Any, *, interpolate: str = "linear", by: str | Sequence[str] = ()
    ) -> None:
        require_known("interpolate", [interpolate], INTERPOLATIONS)
        self.times, self.values = _numbers("times", times), _numbers("values", values)
        self.interpolate, self.by = interpolate, (by,) if isinstance(by, str) else tuple(by)
        if self.times.ndim != 1 or not 0 < len(self.times) <= MAX_TIMES:
            raise InputError(f"times must be a list of 1 to {MAX_TIMES:,} numbers")
        if self.values.shape[:1] != self.times.shape:
            count = len(self.values) if self.values.ndim else 1
            raise InputError(f"there are {len(self.times)} times, but {count} values")
        if isinstance(self.times, np.ndarray) and (stuck := np.diff(self.times) <= 0).any():
            raise InputError(
                f"times must increase, but do not after {self.times[stuck.argmax()]:g}"
            )

    def __hash__(self) -> int:
        return hash((self.interpolate, self.by))

    def __call__(self, t: Any) -> Any:
        names = (TIME, *series_names("own"))
        lookup = series_at(ex.symbol(TIME), "own", self.interpolate)
        ones = (1,) * (self.values.ndim - 1)
        given = (jnp.reshape(t, (*np.shape(t), *ones)), self.times.reshape(-1, *ones), self.values)
        return ex.evaluate([lookup], dict(zip(names, given, strict=True)))[0]
