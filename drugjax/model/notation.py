"""A model as a paper would print it: a differential equation for each compartment, with indices.

This module decides what is written. A `Script` spells it, in LaTeX or in MathML.
"""

import collections
import functools
import re
import string
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

from drugjax.errors import InputError
from drugjax.model import expression as ex
from drugjax.model.equations import Equations
from drugjax.model.expression import COMPARISONS, FUNCTION_ARITY, Expr
from drugjax.model.flows import Flow, Transfer
from drugjax.model.printer import to_text
from drugjax.model.strata import column_of, is_column

_SMALL = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega"
)
_CAPITAL = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
GREEK = {
    name: unicodedata.lookup(f"GREEK {size} LETTER {name.replace('mbda', 'mda')}")
    for size, names in (("SMALL", _SMALL), ("CAPITAL", _CAPITAL))
    for name in names.split()
}
_SUM, _PRODUCT, _POWER, _ATOM = range(4)
_MOST_NODES = 20_000  # once shared parts are repeated


class Script(Protocol):
    """Each argument that is not called `name` or `text` has been spelt already."""

    def letter(self, name: str) -> str: ...
    def label(self, text: str) -> str: ...
    def number(self, text: str) -> str: ...
    def sign(self, text: str) -> str: ...
    def row(self, *parts: str) -> str: ...
    def below(self, base: str, indices: Sequence[str]) -> str: ...
    def power(self, base: str, exponent: str) -> str: ...
    def fraction(self, top: str, bottom: str) -> str: ...
    def fenced(self, text: str, inner: str) -> str: ...
    def call(self, name: str, arguments: Sequence[str]) -> str: ...
    def cases(self, then: str, test: str, otherwise: str) -> str: ...
    def total(self, indices: Sequence[str], unless: str | None, body: str) -> str: ...


class Line(NamedTuple):
    """`left` = the terms, between which the line may break. All but the first start with a sign."""

    left: str
    terms: list[str]


class _Piece(NamedTuple):
    spelt: str
    binding: int = _ATOM
    wordy: bool = False  # beside another factor it needs a dot


class _Place(NamedTuple):
    """What stands for each axis, and how many sums enclose this place."""

    indices: Mapping[str, str]
    depth: int = 0


def _split(name: str) -> tuple[str, str]:
    """As lambda1 is lambda with the subscript 1."""
    found = re.fullmatch(r"([^\W\d_]+)(?:(\d+)|_([^\W_]+))?", name)
    head = GREEK.get(found[1], found[1]) if found else name
    return (head, found[2] or found[3] or "") if found and len(head) == 1 else (name, "")


def _terms(node: Expr) -> list[tuple[bool, Expr]]:
    """Whether each is added, and its size."""
    found = []
    while node.op in ("+", "-"):
        found.append((node.op == "+", node.args[1]))
        node = node.args[0]
    found.append((False, node.args[0]) if node.op == "neg" else (True, node))
    return found[::-1]


def _factors(node: Expr) -> Iterator[Expr]:
    waiting = [node]
    while waiting:
        if (own := waiting.pop()).op == "*":
            waiting.extend(reversed(own.args))
        else:
            yield own


class Notation:
    def __init__(self, equations: Equations, script: Script) -> None:
        self.equations, self.script = equations, script
        own = [*equations.input_spans, *equations.definitions, *dict(equations.tallies), ex.TIME]
        self._alike = collections.Counter(map(_split, own))
        taken, self.letters = {head for head, _ in self._alike}, dict[str, str]()
        for stratum in equations.strata.names:
            options = [stratum[0].lower(), *"ijklmn", *string.ascii_lowercase]
            free = (own for own in options if own not in taken and own in string.ascii_lowercase)
            taken.add(self.letters.setdefault(stratum, next(free, stratum)))
        self.has_brackets = False  # whether a test in square brackets was written

    def _index(self, axis: str, depth: int = 0) -> str:
        letter = self.script.letter(self.letters[axis.removesuffix("'")])
        return self.script.power(letter, self.script.sign("′" * depth)) if depth else letter

    @functools.cached_property
    def _top(self) -> _Place:
        names = self.equations.strata.names
        columns = {column_of(name): self._index(name, 1) for name in names}
        return _Place({name: self._index(name) for name in names} | columns)

    def _level(self, stratum: str, place: int) -> str:
        return self.script.label(self.equations.strata.levels[stratum][place])

    def _axes(self, written: Expr) -> tuple[str, ...]:
        return self.equations.axes(self.equations.resolve(written)) if self.letters else ()

    def _name(self, name: str, axes: Sequence[str], at: _Place) -> _Piece:
        script = self.script
        head, tail = _split(name) if self._alike[_split(name)] == 1 else (name, "")
        indices = [script.label(tail)] * bool(tail) + [at.indices[axis] for axis in axes]
        spelt = script.below(script.letter(head), indices) if indices else script.letter(head)
        if name in self.equations.series:
            return _Piece(script.row(spelt, script.fenced("()", script.letter("t"))), _POWER, True)
        return _Piece(spelt, wordy=len(head) > 1)

    def symbol(self, name: str) -> str:
        """A parameter or a compartment, with its indices."""
        return self._name(name, self.equations.axes_of(name), self._top).spelt

    def _number(self, value: float) -> _Piece:
        script = self.script
        figures, _, power = f"{abs(value):.12g}".partition("e")
        spelt, binding = script.number(figures), _ATOM
        if power:
            exponent = script.row(
                *[script.sign("−")] * (int(power) < 0), script.number(power[1:].lstrip("0"))
            )
            scale = script.power(script.number("10"), exponent)
            spelt = scale if figures == "1" else script.row(spelt, script.sign("×"), scale)
            binding = _PRODUCT
        if value < 0:
            spelt, binding = script.row(script.sign("−"), spelt), _SUM
        return _Piece(spelt, binding, True)

    def _bound(self, piece: _Piece, least: int) -> str:
        return piece.spelt if piece.binding >= least else self.script.fenced("()", piece.spelt)

    def _product(self, pieces: Sequence[_Piece]) -> _Piece:
        if len(pieces) == 1:
            return pieces[0]
        wordy = any(piece.wordy for piece in pieces)
        between, parts = self.script.sign("⋅" if wordy else " "), list[str]()
        for piece in pieces[:-1]:
            parts += [self._bound(piece, _POWER), between]
        # A sum sign reaches to the end of the product, so only the last factor may be one.
        return _Piece(self.script.row(*parts, self._bound(pieces[-1], _PRODUCT)), _PRODUCT, wordy)

    def _signed(self, terms: Sequence[tuple[bool, _Piece]]) -> list[str]:
        return [
            piece.spelt
            if added and not number
            else self.script.row(self.script.sign("+−"[not added]), self._bound(piece, _PRODUCT))
            for number, (added, piece) in enumerate(terms)
        ] or [self.script.number("0")]

    def _test(self, left: str, sign: str, right: str) -> _Piece:
        self.has_brackets = True
        return _Piece(
            self.script.fenced("[]", self.script.row(left, self.script.sign(sign), right))
        )

    def _summed(self, axes: Sequence[str], at: _Place, body: Callable[[_Place], _Piece]) -> _Piece:
        if not axes:
            return body(at)
        depth = at.depth + 1
        dummies = {axis: self._index(axis, depth) for axis in axes}
        inner = self._bound(body(_Place({**at.indices, **dummies}, depth)), _PRODUCT)
        return _Piece(self.script.total(list(dummies.values()), None, inner), _PRODUCT)

    def _mix(self, matrix: Expr, value: Expr, at: _Place) -> _Piece:
        column = next(filter(is_column, self._axes(matrix)))

        def body(inner: _Place) -> _Piece:
            moved = inner._replace(indices={**inner.indices, column[:-1]: inner.indices[column]})
            return self._product([self._piece(matrix, inner), self._piece(value, moved)])

        return self._summed([column], at, body)

    def _rate(self, own: Transfer, at: _Place, *tests: _Piece) -> _Piece:
        flow: Flow = dict(self.equations.declared)[own.name]
        levels = {n: self._level(n, i) for n, i in (*own.target_levels, *own.source_levels)}
        at = at._replace(indices={**at.indices, **levels})
        factors = list(_factors(flow.amount))
        if flow.rate is None:
            factors = [*(own for own in factors if own is not ex.ONE), ex.symbol(str(own.source))]
        return self._product([*tests, *(self._piece(factor, at) for factor in factors)])

    def _leaving(self, own: Transfer, axes: Sequence[str], at: _Place, *tests: _Piece) -> _Piece:
        """A transfer's rate, summed over those of its strata that are not in `axes`."""

        def body(inner: _Place) -> _Piece:
            if not own.along:
                return self._rate(own, inner, *tests)
            last = self._test(inner.indices[own.along], "!=", self._level(own.along, -1))
            return self._rate(own, inner, *tests, last)

        def across(inner: _Place) -> _Piece:
            return self._across(own, inner, False, *tests)

        extra = [axis for axis in own.axes if axis not in axes and not is_column(axis)]
        return self._summed(extra, at, across if own.across else body)

    def _across(self, own: Transfer, at: _Place, arriving: bool, *tests: _Piece) -> _Piece:
        stratum = str(own.across)
        here, other = at.indices[stratum], self._index(stratum, at.depth + 1)
        row, column = (other, here) if arriving else (here, other)
        inner = _Place({**at.indices, stratum: row, column_of(stratum): column}, at.depth + 1)
        body = self._bound(self._rate(own, inner, *tests), _PRODUCT)
        return _Piece(self.script.total([other], here, body), _PRODUCT)

    def _flow(self, name: str, at: _Place) -> _Piece:
        axes = self.equations.axes(self.equations.flow_rate(name))
        parts = [self._leaving(own, axes, at) for own in self.equations.flows if own.name == name]
        if len(parts) == 1:
            return parts[0]
        return _Piece(self.script.row(*self._signed([(True, own) for own in parts])), _SUM)

    def _on_levels(self, node: Expr, at: _Place) -> _Piece:
        if node.op == "flow":
            return self._flow(node.value, at)
        if node.op == "mix":
            return self._mix(node.args[0], node.args[1], at)
        (value,) = node.args
        if node.op == "sum":
            over = node.value or self._axes(value)
            return self._summed(over, at, functools.partial(self._piece, value))
        chosen = self.equations.strata.chosen(node.value, self._axes(value))
        levels = {name: self._level(name, place) for name, place in chosen.items()}
        return self._piece(value, at._replace(indices={**at.indices, **levels}))

    def _piece(self, node: Expr, at: _Place) -> _Piece:
        script, op = self.script, node.op
        if op == "name":
            return self._name(node.value, self._axes(node), at)
        if op == "number":
            return self._number(node.value)
        if op in ("flow", "mix", "sum", "level"):
            return self._on_levels(node, at)
        if op in ("+", "-", "neg"):
            return _Piece(script.row(*self._right(node, at)), _SUM)
        if op == "*":
            return self._product([self._piece(own, at) for own in _factors(node)])
        if op == "custom":
            return self._piece(node.args[0], at)
        pieces = [self._piece(own, at) for own in node.args]
        parts = [piece.spelt for piece in pieces]
        if op == "/":
            return _Piece(script.fraction(*parts), _POWER)
        if op == "^":
            return _Piece(
                script.power(self._bound(pieces[0], _ATOM), parts[1]), _POWER, pieces[0].wordy
            )
        if op == "%":
            left, right = (self._bound(piece, _POWER) for piece in pieces)
            return _Piece(script.fenced("()", script.row(left, script.sign("mod"), right)))
        if op in COMPARISONS:
            return self._test(parts[0], op, parts[1])
        if op == "where":
            return _Piece(script.cases(parts[1], self._condition(node.args[0], at), parts[2]), _SUM)
        if op in ("abs", "floor"):
            return _Piece(script.fenced("||" if op == "abs" else "⌊⌋", parts[0]))
        assert op in FUNCTION_ARITY
        return _Piece(script.call(op, parts), _POWER)

    def _condition(self, test: Expr, at: _Place) -> str:
        op, sides = (test.op, test.args) if test.op in COMPARISONS else ("!=", (test, ex.ZERO))
        left, right = (self._piece(side, at).spelt for side in sides)
        return self.script.row(left, self.script.sign(op), right)

    def _right(self, node: Expr, at: _Place) -> list[str]:
        return self._signed([(added, self._piece(own, at)) for added, own in _terms(node)])

    def _end(self, own: Transfer, arriving: bool) -> _Piece:
        """What a transfer brings to one cell of its target, or takes from one of its source."""
        top, script = self._top, self.script
        levels = own.target_levels if arriving else own.source_levels
        tests = [self._test(top.indices[n], "==", self._level(n, i)) for n, i in levels]
        if arriving and own.across:
            return self._across(own, top, True, *tests)
        if arriving and own.along:
            here = top.indices[own.along]
            before = script.row(here, script.sign("−"), script.number("1"))
            first = self._test(here, "!=", self._level(own.along, 0))
            return self._rate(own, _Place({**top.indices, own.along: before}), *tests, first)
        axes = self.equations.axes_of(str(own.target if arriving else own.source))
        return self._leaving(own, axes, top, *tests)

    def _slope(self, name: str, axes: Sequence[str]) -> str:
        script, symbol = self.script, self._name(name, axes, self._top)
        d = script.row(script.label("d"), *[script.sign(" ")] * symbol.wordy)
        return script.fraction(
            script.row(d, symbol.spelt), script.row(script.label("d"), script.letter("t"))
        )

    def _start(self, name: str) -> tuple[tuple[str, ...], _Place]:
        """The axes of a defined name. If one is a column, the first prime is in use."""
        axes = self._axes(ex.symbol(name))
        return axes, self._top._replace(depth=int(any(map(is_column, axes))))

    def lines(self) -> list[Line]:
        """The definitions, the compartments, and then the running totals."""
        equations, found = self.equations, []
        amounts = [flow.amount for _, flow in equations.declared]
        _require_writable(
            [*amounts, *dict(equations.lets).values(), *dict(equations.tallies).values()]
        )
        for name, value in equations.lets:
            axes, at = self._start(name)
            found.append(Line(self._name(name, axes, at).spelt, self._right(value, at)))
        for name in equations.compartments:
            terms = [(True, self._end(own, True)) for own in equations.flows if own.target == name]
            terms += [
                (False, self._end(own, False)) for own in equations.flows if own.source == name
            ]
            found.append(Line(self._slope(name, equations.axes_of(name)), self._signed(terms)))
        for name, rate in equations.tallies:
            found.append(Line(self._slope(name, self._axes(rate)), self._right(rate, self._top)))
        return found

    def key(self) -> list[str]:
        """Sentences that say how to read `lines`, once those are written."""
        ranges = [
            f"{letter} runs over the levels of {name}" for name, letter in self.letters.items()
        ]
        found = [f"The index {', and '.join(ranges)}."] * bool(ranges)
        found += [
            "A test in square brackets is 1 where it holds, and 0 elsewhere."
        ] * self.has_brackets
        if tallies := list(dict(self.equations.tallies)):
            found.append(f"Running totals, which start at 0: {', '.join(tallies)}.")
        return found + ["The equations hold between the events."] * bool(self.equations.events)


def _require_writable(roots: Sequence[Expr]) -> None:
    def measure(node: Expr, args: list[tuple[int, int]]) -> tuple[int, int]:
        # A chain of sums or products is written in a loop, so it adds no depth.
        kin = {"+": "+-", "-": "+-", "*": "*"}.get(node.op, "")
        depths = [own[1] - (not i and node.args[0].op in kin) for i, own in enumerate(args)]
        return 1 + sum(size for size, _ in args), 1 + max(depths, default=0)

    found = ex.fold(roots, measure)
    if sum(size for size, _ in found) > _MOST_NODES or any(depth > 60 for _, depth in found):
        raise InputError("the rates are too long to typeset")
    for root in roots:
        to_text(root)  # refuses JAX code that has no written form
