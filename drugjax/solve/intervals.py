"""Bounds on expressions over a stretch of time, so that no step passes over a change unseen.

Error control sees a rate only where a step samples it. Interval arithmetic covers the rest: a step
must be so short that the argument of each curved function of time moves by a modest amount.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from drugjax.model import expression as ex
from drugjax.model.expression import COMPARISONS, TIME, Expr
from drugjax.model.operations import DETAILED, ELEMENTWISE

_FAINT = 50.0  # exp(-50) of a pulse is nothing


class Interval(NamedTuple):
    low: Any
    high: Any


class Limit(NamedTuple):
    """`argument` may move by `most` in a step, once it is held within plus or minus `reach`."""

    argument: Expr
    most: float
    reach: float = math.inf
    power: Expr | None = None  # if given, what counts is the logarithm of this power of it


def _limit(node: Expr) -> Limit | None:
    op, args = node.op, node.args
    if op in ("sin", "cos"):
        return Limit(args[0], 1.5)
    if op in ("exp", "tanh"):
        return Limit(args[0], 2.0, _FAINT if op == "exp" else _FAINT / 2)
    if op in ("/", "log"):
        return Limit(args[-1], 1.5, _FAINT, ex.ONE)
    if op in ("^", "root") and TIME in args[1].names:
        return Limit(ex.build("*", args[1], ex.build("log", args[0])), 2.0, _FAINT)
    if op in ("^", "root"):
        # A step is exact for a whole power up to 4. A root has a corner where its base is 0.
        plain = ex.total(ex.build("==", args[1], ex.number(whole)) for whole in range(5))
        size = ex.build("max", ex.build("abs", args[1]), ex.ONE)
        power = ex.build("where", plain, ex.ZERO, size)
        return None if power is ex.ZERO else Limit(args[0], 2.0, _FAINT, power)
    return None


def limits_of(roots: Sequence[Expr]) -> tuple[Limit, ...]:
    found = filter(None, (_limit(node) for node in ex.walk(roots) if TIME in node.names))
    return tuple(dict.fromkeys(limit for limit in found if TIME in limit.argument.names))


def _hull(*values: Any) -> Interval:
    return Interval(functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values))


def _magnitude(x: Interval) -> Interval:
    return Interval(jnp.maximum(jnp.maximum(x.low, -x.high), 0), jnp.maximum(-x.low, x.high))


def _product(x: Interval, y: Interval) -> Interval:
    return _hull(*(a * b for a in _ends(x) for b in _ends(y)))


def _ends(x: Interval) -> tuple[Any, ...]:
    return (x.low,) if x.low is x.high else tuple(x)


def _unbounded_if(pole: Any, x: Interval) -> Interval:
    return Interval(jnp.where(pole, -jnp.inf, x.low), jnp.where(pole, jnp.inf, x.high))


def _wave(function: Any, crest: float, x: Interval) -> Interval:
    def holds(place: float) -> Any:
        return jnp.floor((x.high - place) / math.tau) >= jnp.ceil((x.low - place) / math.tau)

    low, high = _hull(function(x.low), function(x.high))
    return Interval(jnp.where(holds(crest + math.pi), -1, low), jnp.where(holds(crest), 1, high))


def enclosure(node: Expr, args: list[Interval]) -> Interval:
    op, x, y = node.op, args[0], args[-1]
    if op == "+":
        return Interval(x.low + y.low, x.high + y.high)
    if op in ("-", "neg"):
        return Interval(x.low - y.high, x.high - y.low) if op == "-" else Interval(-x.high, -x.low)
    if op == "*":
        return _product(*[_magnitude(x)] * 2) if node.args[0] is node.args[1] else _product(x, y)
    if op == "/":
        quotients = (jnp.divide(a, b) for a in _ends(x) for b in _ends(y))
        return _unbounded_if((y.low < 0) & (y.high > 0), _hull(*quotients))
    if op in ("^", "root"):
        power = ELEMENTWISE["^"] if op == "^" else functools.partial(DETAILED["root"], True)
        # The least of an even power is at 0, if that lies within.
        bases = (x.low, x.high, jnp.clip(0.0, x.low, x.high))
        return _hull(*(power(base, exponent) for base in bases for exponent in _ends(y)))
    if op in ("sin", "cos"):
        return _wave(ELEMENTWISE[op], math.pi / 2 * (op == "sin"), x)
    if op in ("exp", "log", "sqrt", "tanh", "min", "max"):
        return Interval(*(ELEMENTWISE[op](*ends) for ends in zip(*args, strict=True)))
    if op == "where" and x.low is x.high:
        return Interval(*(ELEMENTWISE[op](*ends) for ends in zip(*args, strict=True)))
    if op == "where":
        return _hull(*args[1], *args[2])
    if op in ("reduce", "pick", "shift", "arrive"):
        return Interval(*(DETAILED[op](node.value, end) for end in x))
    if op == "contract":
        mix = functools.partial(DETAILED[op], node.value)
        (a, da), (b, db) = (((v.low + v.high) / 2, (v.high - v.low) / 2) for v in (x, y))
        middle, spread = mix(a, b), mix(jnp.abs(a) + da, db) + mix(da, jnp.abs(b))
        return Interval(middle - spread, middle + spread)
    if op in COMPARISONS:
        return Interval(0.0, 1.0)
    # What cannot be bounded sets no limit; the solver warns of it.
    return x if op == "custom" else _magnitude(x) if op == "abs" else Interval(jnp.nan, jnp.nan)


def enclose(
    roots: Sequence[Expr],
    values: Mapping[str, Any],
    during: Interval,
    rule: Callable[[Expr, list[Interval]], Interval] = enclosure,
) -> list[Interval]:
    """Bounds on each root as time runs over an interval and all else stays as it is."""

    def visit(node: Expr, args: list[Interval]) -> Interval:
        if TIME in node.names:
            return during if node.op == "name" else rule(node, args)
        value = ex.apply(node, [arg.low for arg in args], values)
        return Interval(value, value)

    return ex.fold(roots, visit)


def exceeded(limit: Limit, values: Mapping[str, Any], bounds: Interval) -> Array:
    if limit.power is not None:
        power = ex.evaluate([limit.power], values)[0]
        bounds = _hull(*(power * jnp.log(end) for end in _magnitude(bounds)))
    low, high = (jnp.clip(end, -limit.reach, limit.reach) for end in bounds)
    return high - low > limit.most
