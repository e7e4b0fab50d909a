"""Rates that vary in time, within a window in which nobody moves.

A switch on something linear in time is held as at the window's start, and the window ends when it
is next due. All else is bounded by interval arithmetic, so no change can pass unseen.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from drugjax.model import expression as ex
from drugjax.model.calculus import tangents
from drugjax.model.expression import COMPARISONS, ONE, TIME, ZERO, Expr, build, number
from drugjax.solve.intervals import Interval, enclose, enclosure

NOW = "start of the window"
_KINKS = ("abs", "min", "max")
_UNBOUNDED = ("opaque", "segment", "entry")


class Windowed(NamedTuple):
    roots: list[Expr]
    waits: tuple[Expr, ...]  # from NOW to a switch; negative or not finite if it is not to come


def _now(value: Expr) -> Expr:
    return ex.substitute([value], {TIME: ex.symbol(NOW)})[0]


def _gap(op: str, args: Sequence[Expr]) -> Expr:
    return args[0] if op in ("abs", "floor", "segment") else build("-", *args)


def windowed(roots: Sequence[Expr]) -> Windowed:
    """Expressions that equal these from NOW until the shortest of the waits is over."""
    waits: dict[Expr, None] = {}

    def held(node: Expr) -> Expr:
        op, args = node.op, node.args
        if TIME not in node.names or op not in (*COMPARISONS, *_KINKS, "floor", "segment"):
            return node
        if not ex.is_affine([gap := _gap(op, args)], [TIME]):
            return node
        slope, value = tangents([gap], {TIME: ONE})[0], _now(node)
        rising, rung = build(">", slope, ZERO), ZERO
        if op == "floor":
            rung = build("+", value, rising)
        if op == "segment":
            rung = Expr("entry", (args[1], build("+", value, build("-", rising, ONE))))
        if slope is not ZERO:
            waits[build("/", build("-", rung, _now(gap)), slope)] = None
        if op not in _KINKS:
            return value
        left, right = args if op != "abs" else (args[0], build("neg", args[0]))
        return build("where", build("<" if op == "min" else ">", _now(gap), ZERO), left, right)

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "%" and any(TIME in arg.names for arg in args):
            turns = held(build("floor", build("/", *args)))
            return build("-", args[0], build("*", args[1], turns))
        return held(ex.rebuilt(node, args))

    return Windowed(ex.fold(roots, visit), tuple(waits))


def can_be_bounded(rate: Expr) -> bool:
    nodes = ex.walk(windowed([rate]).roots)
    return not any(node.op in _UNBOUNDED and TIME in node.names for node in nodes)


def in_steps(rate: Expr, step: float) -> Expr:
    """The rate, held through each step of a fixed grid at its value in the middle."""
    place = build("floor", build("/", ex.symbol(TIME), number(step)))
    return ex.substitute([rate], {TIME: build("*", build("+", place, number(0.5)), number(step))})[
        0
    ]


def curved_switches(roots: Sequence[Expr]) -> tuple[tuple[Expr, ...], tuple[Expr, ...]]:
    """What steps at each jump that is left in windowed expressions, and at each kink."""
    timed = [node for node in ex.walk(roots) if TIME in node.names]
    return (
        tuple(node for node in timed if node.op in (*COMPARISONS[:4], "floor")),
        tuple(build(">", _gap(n.op, n.args), ZERO) for n in timed if n.op in _KINKS),
    )


def _compared(op: str, x: Interval, y: Interval) -> Interval:
    if op in ("==", "!="):
        level = (x.low == x.high) & (y.low == y.high) & (x.low == y.low)
        always, never = level, (x.high < y.low) | (x.low > y.high)
    else:
        x, y = (x, y) if op[0] == ">" else (y, x)
        above = jnp.greater_equal if len(op) == 2 else jnp.greater
        always, never = above(x.low, y.high), jnp.logical_not(above(x.high, y.low))
        never &= ~jnp.isnan(x.high - y.low)
    always, never = (never, always) if op == "!=" else (always, never)
    return Interval(jnp.where(always, 1.0, 0.0), jnp.where(never, 0.0, 1.0))


def _bounded(node: Expr, args: list[Interval]) -> Interval:
    op, x = node.op, args[0]
    if op in COMPARISONS:
        return _compared(op, *args)
    if op == "floor":
        return Interval(jnp.floor(x.low), jnp.floor(x.high))
    if op == "where" and x.low is not x.high:
        always, never = (x.low > 0) | (x.high < 0), (x.low == 0) & (x.high == 0)
        ends = zip(args[1], args[2], enclosure(node, args), strict=True)
        return Interval(*(jnp.where(always, a, jnp.where(never, b, both)) for a, b, both in ends))
    # A bound may stray below zero where the value cannot.
    if op in ("sqrt", "log"):
        args = [Interval(*(jnp.maximum(end, 0.0) for end in x))]
    if op == "^" and x.low is not x.high:
        whole = (args[1].low == args[1].high) & (jnp.floor(args[1].low) == args[1].low)
        least = jnp.where(whole, -math.inf, 0.0)
        args = [Interval(*(jnp.maximum(end, least) for end in x)), args[1]]
    return enclosure(node, args)


def bounds(roots: Sequence[Expr], values: Mapping[str, Any], during: Interval) -> list[Interval]:
    """Bounds on windowed expressions, as time runs over an interval and all else stays."""
    return enclose(roots, values, during, _bounded)
