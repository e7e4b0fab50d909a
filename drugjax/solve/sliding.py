"""A state that is pushed onto a switch from both sides slides along it (Filippov, 1988).

Its rates are then the blend of those on the two sides that keeps it there: with fewer people
waiting than places, treatment takes just those who arrive.
"""

from collections.abc import Sequence

from drugjax.model import expression as ex
from drugjax.model.calculus import tangents
from drugjax.model.equations import Equations
from drugjax.model.expression import ONE, TIME, ZERO, Expr, build, number
from drugjax.model.operations import ACROSS_LEVELS
from drugjax.solve.freezing import Ladder

SLIDING = 0.5  # added to the mode of the lower side
_SWEEPS = 4  # for switches that slide at once and act on each other


def slides(mode: Expr) -> Expr:
    return build("!=", mode, build("floor", mode))


def _blended(rates: Sequence[Expr], mode: str, weight: Expr) -> list[Expr]:
    lower = build("floor", ex.symbol(mode))
    sides = (lower, build("+", lower, slides(ex.symbol(mode))))

    def blend(value: Expr) -> Expr:
        if mode not in value.names:
            return value
        # Unless it slides, both are the rate as it is: the other side's may be undefined here.
        below, above = (ex.substitute([value], {mode: side})[0] for side in sides)
        return build("+", build("*", weight, above), build("*", build("-", ONE, weight), below))

    def visit(node: Expr, args: list[Expr]) -> Expr:
        # Each level has a weight of its own, which must be used before levels are mixed.
        return ex.rebuilt(node, list(map(blend, args)) if node.op in ACROSS_LEVELS else args)

    return list(map(blend, ex.fold(rates, visit)))


def _rise(equations: Equations, rates: Sequence[Expr], gap: Expr) -> Expr:
    flows = [flow.with_amount(rate) for flow, rate in zip(equations.flows, rates, strict=True)]
    seeds = dict(zip(equations.compartments, equations.balance(flows), strict=True))
    return tangents([gap], {**seeds, TIME: ONE})[0]


def with_sliding(
    equations: Equations, rates: list[Expr], ladders: Sequence[Ladder]
) -> tuple[list[Expr], dict[str, tuple[Expr, Expr]]]:
    """The rates, and for each mode that can slide, how fast its gap rises below and above."""
    able = [o for o in ladders if o.rung and o.mode in _rise(equations, rates, o.gap).names]
    for own in able:
        rates = _blended(rates, own.mode, ex.symbol(f"weight of {own.mode}"))
    weights = {f"weight of {own.mode}": number(0.5) for own in able}
    rises = [_rise(equations, rates, own.gap) for own in able]
    pushes = {}
    for _ in range(min(len(able), _SWEEPS)):
        for own, rise in zip(able, rises, strict=True):
            mode, name = ex.symbol(own.mode), f"weight of {own.mode}"
            below, above = (
                ex.substitute([rise], {**weights, name: side})[0] for side in (ZERO, ONE)
            )
            spread = build("-", below, above)
            share = build("/", below, build("where", spread, spread, ONE))
            share = build("where", build("<", below, ZERO), ZERO, share)
            share = build("where", build(">=", above, ZERO), ONE, share)
            weights[name], pushes[own.mode] = (
                build("where", slides(mode), share, ZERO),
                (below, above),
            )
    return ex.substitute(rates, weights), pushes
