"""Derivatives of expression graphs, as expression graphs."""

from collections.abc import Mapping, Sequence

from drugjax.model import expression as ex
from drugjax.model.expression import ONE, ZERO, Expr, build, number

_LINEAR = ("+", "-", "neg", "reduce", "pick", "shift", "arrive")


def _by_base(node: Expr) -> Expr:
    base, exponent = node.args
    lower = build("-", exponent, ONE)
    if node.op == "^":
        return build("*", exponent, ONE if lower is ZERO else build("^", base, lower))
    return build("where", base, build("*", exponent, Expr("root", (base, lower), node.value)), ZERO)


def _visit(node: Expr, changes: list[Expr]) -> Expr:
    op, args = node.op, node.args
    if op in _LINEAR:
        return ex.rebuilt(node, changes)
    if op in ("*", "contract"):
        first, second = (changes[0], args[1]), (args[0], changes[1])
        return build("+", ex.rebuilt(node, first), ex.rebuilt(node, second))
    if op == "/":
        return build("/", build("-", changes[0], build("*", node, changes[1])), args[1])
    if op == "%":
        return build("-", changes[0], build("*", build("floor", build("/", *args)), changes[1]))
    if op in ("^", "root"):
        by_exponent = build("*", build("*", node, build("log", args[0])), changes[1])
        return build("+", build("*", _by_base(node), changes[0]), by_exponent)
    if op == "where":
        return build("where", args[0], *changes[1:]) if set(changes[1:]) != {ZERO} else ZERO
    if op in ("min", "max"):
        return build("where", build("<" if op == "min" else ">", *args), *changes)
    if op == "custom":
        return changes[0]
    if op == "opaque":
        return Expr("slope", (*args, *changes), node.value)
    slopes = {
        "exp": node,
        "log": build("/", ONE, args[0]),
        "sqrt": build("/", number(0.5), node),
        "sin": build("cos", args[0]),
        "cos": build("neg", build("sin", args[0])),
        "tanh": build("-", ONE, build("*", node, node)),
        "abs": build("where", build("<", args[0], ZERO), number(-1), ONE),
    }
    return build("*", slopes.get(op, ZERO), changes[0])  # the rest are level between their jumps


def tangents(roots: Sequence[Expr], seeds: Mapping[str, Expr]) -> list[Expr]:
    """How fast each root changes when each of these names changes at the given rate."""

    def visit(node: Expr, changes: list[Expr]) -> Expr:
        if node.op == "name":
            return seeds.get(node.value, ZERO)
        return ZERO if set(changes) <= {ZERO} else _visit(node, changes)

    return ex.fold(roots, visit)
