"""What each operation of an expression graph computes."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from drugjax.model.strata import Axes, Axis

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
FUNCTION_ARITY = {
    **dict.fromkeys(("exp", "log", "sqrt", "abs", "sin", "cos", "tanh", "floor"), 1),
    "min": 2,
    "max": 2,
    "where": 3,
}
_TESTS = (operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne)


@dataclass(frozen=True)
class Constant:
    """A fixed array on some axes, which can be hashed."""

    data: bytes = field(repr=False)
    shape: tuple[int, ...]
    axes: Axes

    @classmethod
    def of(cls, array: Any, axes: Axes) -> "Constant":
        return cls(np.asarray(array, float).tobytes(), np.shape(array), axes)

    @property
    def array(self) -> np.ndarray:
        return np.frombuffer(self.data).reshape(self.shape)


def _power(base: Any, exponent: Any) -> Any:
    # A whole power keeps its derivatives finite at 0.
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < 100:
        exponent = int(exponent)
    return jnp.power(base, exponent)


def _indicator(compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda left, right: jnp.where(compare(left, right), 1.0, 0.0)


ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "%": jnp.mod,
    "^": _power,
    "neg": operator.neg,
    "min": jnp.minimum,
    "max": jnp.maximum,
    "where": lambda test, then, otherwise: jnp.where(test != 0, then, otherwise),
    **{name: getattr(jnp, name) for name, arity in FUNCTION_ARITY.items() if arity == 1},
    # With a slope of 0 at 0, max(x, 0) + f(abs(x)) has the mean of its slopes on both sides.
    "abs": lambda x: x * jnp.sign(x),
    **{symbol: _indicator(test) for symbol, test in zip(COMPARISONS, _TESTS, strict=True)},
}
ON_NUMBERS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "%": np.mod,
    "^": np.power,
    "neg": np.negative,
    "min": np.minimum,
    "max": np.maximum,
    "where": np.where,
    **{name: getattr(np, name) for name, arity in FUNCTION_ARITY.items() if arity == 1},
    **dict(zip(COMPARISONS, _TESTS, strict=True)),
}


def _module(*values: Any) -> Any:
    """NumPy for arrays of expressions, with which a model is written out cell by cell."""
    return (
        np
        if any(isinstance(value, np.ndarray) and value.dtype.hasobject for value in values)
        else jnp
    )


def _spread(value: Any, *axes: Axis) -> Any:
    """The value, repeated along those of the axes that it lacks."""
    shape = [1] * (max(-axis.position for axis in axes) - np.ndim(value)) + [*np.shape(value)]
    for axis in axes:
        shape[axis.position] = axis.size
    return _module(value).broadcast_to(value, shape)


def _with_rank(value: Any, rank: int) -> Any:
    return _module(value).reshape(value, (1,) * (rank - np.ndim(value)) + np.shape(value))


def _reduce(detail: tuple[int, tuple[Axis, ...]], value: Any) -> Any:
    rank, axes = detail
    whole = _spread(value, *axes).sum(tuple(axis.position for axis in axes), keepdims=True)
    return _with_rank(whole, rank) if whole.ndim <= rank or len(whole) > 1 else whole[0]


def _pick(detail: tuple[int, tuple[tuple[Axis, int], ...]], value: Any) -> Any:
    rank, levels = detail
    value = _with_rank(_spread(value, *(axis for axis, _ in levels)), rank)
    index = [slice(None)] * value.ndim
    for axis, place in levels:
        index[axis.position] = slice(place, place + 1)
    value = value[tuple(index)]
    return value[0] if value.ndim > rank and len(value) == 1 else value


def _shift(detail: tuple[int, Axis], value: Any) -> Any:
    """Each level takes the value of the level before it. The first takes 0."""
    rank, axis = detail
    value = _with_rank(_spread(value, axis), rank)
    widths = [(1, -1, 0) if i == rank + axis.position else (0, 0, 0) for i in range(rank)]
    if _module(value) is np:
        return np.roll(value, 1, axis.position)  # the last level sends nobody
    return jax.lax.pad(value, 0.0, widths)


def _contract(detail: tuple[Axis, Axis], matrix: Any, value: Any) -> Any:
    row, column = detail
    rank = -column.position
    value = _module(value).swapaxes(_with_rank(value, rank), 0, row.position)
    matrix = _spread(matrix, row, column)
    if _module(matrix, value) is np or matrix.size > row.size * column.size:
        return (matrix * value).sum(0)
    value = _spread(value, column)
    mixed = matrix.reshape(column.size, row.size).T @ value.reshape(column.size, -1)
    return jnp.swapaxes(mixed.reshape(value.shape), 0, row.position)[0]


def _arrive(detail: tuple[Axis, Axis], matrix: Any) -> Any:
    """The sum of each column of a matrix, by level."""
    row, column = detail
    return _module(matrix).swapaxes(_spread(matrix, row, column), 0, row.position).sum(0)


def _segment(_: None, at: Any, times: Any) -> Any:
    """How many of the times have been reached."""
    times = jnp.reshape(times, (-1,) + (1,) * np.ndim(at))
    return (times <= jnp.asarray(at)[None]).sum(0).astype(float)


def _entry(_: None, series: Any, place: Any) -> Any:
    """A series at a place, which is held within its ends."""
    series = jnp.asarray(series)
    place = jnp.clip(jnp.asarray(place).astype(int), 0, len(series) - 1)
    if series.size == len(series):
        series = series.ravel()
    if place.ndim == 0:
        return jax.lax.dynamic_index_in_dim(series, place, keepdims=False)
    return series[(place, *np.indices(series.shape[1:], sparse=True))]


def _gentle_slopes(_: None, times: Any, values: Any) -> Any:
    """Slopes with which a cubic curve does not overshoot (Fritsch and Butland, 1984).

    They are 0 at both ends, beyond which the series is level.
    """
    if len(values) < 3:
        return jnp.zeros_like(values)
    widths = jnp.diff(times, axis=0)
    rises = jnp.diff(values, axis=0) / widths
    onward = rises[:-1] * rises[1:] > 0
    before, after = (jnp.where(onward, side, 1.0) for side in (rises[:-1], rises[1:]))
    first, second = 2 * widths[1:] + widths[:-1], widths[1:] + 2 * widths[:-1]
    inner = jnp.where(onward, (first + second) / (first / before + second / after), 0.0)
    return jnp.pad(inner, [(1, 1)] + [(0, 0)] * (inner.ndim - 1))


def _root(held: bool, base: Any, exponent: Any) -> Any:
    """A power that is safe to solve through: its slope at 0 is taken as 0, not infinite.

    With `held`, a negative base can only be a rounding error, and counts as 0.
    """
    fraction = (exponent > 0) & (jnp.floor(exponent) != exponent)
    empty = fraction & ((base <= 0) if held else (base == 0))
    safe = jnp.where(empty, 1.0, base)
    is_square_root = isinstance(exponent, float) and exponent == 0.5
    return jnp.where(empty, 0.0, jnp.sqrt(safe) if is_square_root else jnp.power(safe, exponent))


def _custom(rule: Callable[..., Any], written: Any, *inputs: Any) -> Any:
    """The written value, with the derivative that its author gave it."""
    own = rule(*inputs)
    return jax.lax.stop_gradient(written) + (own - jax.lax.stop_gradient(own))


def _slope(function: Callable[..., Any], *args: Any) -> Any:
    """The change of a function, from its arguments and then their changes."""
    count = len(args) // 2
    pairs = [
        jnp.broadcast_arrays(jnp.asarray(value, float), jnp.asarray(change, float))
        for value, change in zip(args[:count], args[count:], strict=True)
    ]
    values, changes = zip(*pairs, strict=True)
    return jax.jvp(function, values, changes)[1]


# These take the node's own value first.
DETAILED: dict[str, Callable[..., Any]] = {
    "reduce": _reduce,
    "pick": _pick,
    "shift": _shift,
    "contract": _contract,
    "arrive": _arrive,
    "segment": _segment,
    "entry": _entry,
    "gentle slopes": _gentle_slopes,
    "sorted": lambda _, *values: jnp.sort(jnp.stack([jnp.reshape(v, ()) for v in values])),
    "opaque": lambda function, *args: function(*args),
    "root": _root,
    "custom": _custom,
    "slope": _slope,
}
# Each is linear in each argument, and mixes the levels of a stratum.
ACROSS_LEVELS = ("reduce", "pick", "shift", "contract", "arrive")
