"""Rates made smooth: each place where they can change abruptly becomes a named mode.

Within a step the modes are constants. The solver finds the moments at which they change.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from drugjax.model import expression as ex
from drugjax.model.axes import Axed
from drugjax.model.equations import Equations
from drugjax.model.expression import ONE, TIME, ZERO, Expr, build, number
from drugjax.model.operations import ACROSS_LEVELS, ELEMENTWISE

_ORDERINGS = ("<", "<=", ">", ">=")
_KINKS = ("abs", "min", "max")
_ABRUPT = (*_ORDERINGS, *_KINKS, "floor", "%", "segment")


class Ladder(NamedTuple):
    """A mode that counts the rungs which `gap` has passed: 0, whole numbers or a table's times."""

    mode: str
    gap: Expr
    size: Expr  # of the terms of the gap, which sets its rounding error
    by_value: Expr  # the mode that the gap implies
    low: Expr  # the mode holds while the gap is between these two, which may be infinite
    high: Expr
    rung: Expr | None = None  # where the rates jump: the gap at which the state may slide


def _degree(rate: Expr, names: frozenset[str]) -> float:
    """The least power with which a rate vanishes as these compartments do."""

    def visit(node: Expr, own: list[float]) -> float:
        if node.names.isdisjoint(names):
            return math.inf if node is ZERO else 0
        if node.op in ("*", "contract", "/"):
            return own[0] + (-own[1] if node.op == "/" else own[1])
        if node.op == "^" and node.args[1].op == "number":
            return own[0] * node.args[1].value
        if node.op in ("+", "-", "neg", "max", "abs", "where", *ACROSS_LEVELS):
            return min(own[node.op == "where" :])
        return max(own) if node.op == "min" else float(node.op == "name")

    return ex.fold([rate], visit)[0]


def can_empty(equations: Equations) -> set[str]:
    """The compartments with an outflow that does not dwindle as they do."""
    everyone = frozenset(equations.compartments)
    return {
        flow.source
        for flow in equations.flows
        if flow.source
        and not min(_degree(flow.rate, names) for names in (everyone, frozenset([flow.source])))
        >= 1
    }


def is_signed(value: Expr, varying: frozenset[str]) -> bool:
    """Whether it holds a difference of things that vary, and so may be negative or mere noise."""
    return any(
        node.op in ("-", "neg", "sin", "cos", "log", "opaque")
        and not node.names.isdisjoint(varying)
        for node in ex.walk([value])
    )


class Freezer:
    def __init__(self, equations: Equations, roots: Sequence[Expr]) -> None:
        self.state = frozenset(equations.compartments)
        self.varying = self.state | {TIME}
        self.named = dict(equations.named_axes)
        self.axed = Axed(equations.strata, self.named)
        self.ladders: dict[object, Ladder] = {}
        self.nodes = ex.walk(roots)
        self.inner = set(ex.walk(a for n in self.nodes if n.op in _ABRUPT for a in n.args))
        lasting = self.state - can_empty(equations)
        self.divisors = {
            node.args[1]
            for node in self.nodes
            if node.op == "/"
            and node.args[1].names <= lasting
            and all(own.op in ("+", "name", "reduce") for own in ex.walk([node.args[1]]))
        }

    def moves(self, *values: Expr) -> bool:
        return any(not value.names.isdisjoint(self.varying) for value in values)

    def frozen(self, roots: Sequence[Expr]) -> list[Expr]:
        return ex.fold(roots, self._visit)

    def _new_mode(self, gap: Expr) -> Expr:
        name = f"mode {len(self.ladders)}"
        self.named[name] = self.axed(gap)
        return ex.symbol(name)

    def _above(self, left: Expr, right: Expr, at_tie: bool, jumps: bool = False) -> Expr:
        """1 while `left` is above `right`, and 0 while it is below."""
        # Tests of the same two quantities share a mode, or the state could not slide between them.
        own = () if self.state & (left.names | right.names) else (at_tie,)
        if (right, left, *(not tie for tie in own)) in self.ladders:
            return build("-", ONE, self._above(right, left, not at_tie, jumps))
        if (key := (left, right, *own)) not in self.ladders:
            gap = build("-", left, right)
            mode = self._new_mode(gap)
            self.ladders[key] = Ladder(
                mode.value,
                gap,
                build("+", build("abs", left), build("abs", right)),
                build(">=" if at_tie else ">", gap, ZERO),
                build("where", build("==", mode, ONE), ZERO, number(-math.inf)),
                build("where", mode, number(math.inf), ZERO),
            )
        if jumps:
            self.ladders[key] = self.ladders[key]._replace(rung=ZERO)
        return ex.symbol(self.ladders[key].mode)

    def _counted(self, node: Expr) -> Expr:
        """A mode in place of a floor, or of the segment of a table."""
        if node not in self.ladders:
            gap = node.args[0]
            mode = self._new_mode(gap)
            low, high, rung = mode, build("+", mode, ONE), None
            if node.op == "floor" and self.state & gap.names:
                rung, resting = build("+", build("floor", mode), ONE), build("%", mode, ONE)
                low = build("where", resting, number(-math.inf), low)
                high = build("where", resting, number(math.inf), high)
            if node.op == "segment":
                times = node.args[1]
                count = Expr("segment", (number(math.inf), times))
                low = Expr("entry", (times, build("-", mode, ONE)))
                low = build("where", mode, low, number(-math.inf))
                high = Expr("entry", (times, mode))
                high = build("where", build("<", mode, count), high, number(math.inf))
            self.ladders[node] = Ladder(mode.value, gap, build("abs", gap), node, low, high, rung)
        return ex.symbol(self.ladders[node].mode)

    def _is_located(self, kink: Expr, args: list[Expr]) -> bool:
        """Error control copes with a kink in the state, unless it can hide a narrow window."""
        timed = any(TIME in arg.names for arg in args)
        return timed or (kink in self.inner and all(map(self.moves, args)))

    def _visit(self, node: Expr, args: list[Expr]) -> Expr:
        op = node.op
        if not self.moves(*args):
            return ex.rebuilt(node, args)
        # N > 0 beside a division by N guards against an empty group, which stays empty.
        if op in _ORDERINGS and not (ZERO in node.args and self.divisors & set(node.args)):
            left, right = args if op[0] == ">" else args[::-1]
            return self._above(left, right, at_tie=len(op) == 2, jumps=True)
        if op in _KINKS and self._is_located(node, args):
            left, right = args if op != "abs" else (args[0], build("neg", args[0]))
            above = self._above(left, ZERO if op == "abs" else right, at_tie=True)
            return build("where", above, *((right, left) if op == "min" else (left, right)))
        if op == "%":
            turns = self._counted(Expr("floor", (build("/", *args),)))
            return build("-", args[0], build("*", args[1], turns))
        if op == "floor" or (op == "segment" and self.moves(args[0])):
            return self._counted(ex.rebuilt(node, args))
        if op == "where":
            test = args[0]
            otherwise = self._guarded(args[2], build("==", test, ZERO))
            return build("where", test, self._guarded(args[1], test), otherwise)
        whole = op == "^" and args[1].op == "number" and args[1].value.is_integer()
        if op in ("sqrt", "^") and not whole and self.moves(args[0]):
            bounded = node.args[0].op in ("max", "abs", "%", "where")
            held = bounded or not is_signed(args[0], self.varying)
            return Expr("root", (args[0], args[1] if op == "^" else number(0.5)), held)
        return ex.rebuilt(node, args)

    def _guarded(self, branch: Expr, taken: Expr) -> Expr:
        """A branch that is finite when it is not taken: reverse mode would pass on its NaN."""

        def visit(node: Expr, args: list[Expr]) -> Expr:
            if not self.moves(node) or (node.op not in ELEMENTWISE and node.op != "root"):
                return node
            risky = {"/": 1, "log": 0, "root": 0, "exp": 0}.get(node.op)
            if risky is not None and self.moves(args[risky]):
                args[risky] = build("where", taken, args[risky], ONE)
            return Expr("root", tuple(args), True) if node.op == "root" else ex.rebuilt(node, args)

        return ex.fold([branch], visit)[0]
