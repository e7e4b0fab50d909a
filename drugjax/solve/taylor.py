"""The Taylor series of a solution, term by term from the graph of its rates."""

import functools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from operator import itemgetter
from typing import Any

import jax.numpy as jnp

from drugjax.model import expression as ex
from drugjax.model.expression import TIME, Expr

Series = list[Any]  # None stands for a term that is zero by its form
_WAVES = {"sin": "cos", "cos": "sin"}
_MAX_POWER = 4


def _multiplied_out(node: Expr, args: list[Expr]) -> Expr:
    if node.op == "^" and args[1].op == "number" and args[1].value in range(2, _MAX_POWER + 1):
        return functools.reduce(functools.partial(ex.build, "*"), [args[0]] * int(args[1].value))
    return ex.rebuilt(node, args)


def _shallow_first(roots: Sequence[Expr]) -> list[Expr]:
    """Each sum with its slowest terms last, so that the processor need not wait for them."""
    uses = Counter([*roots, *(arg for node in ex.walk(roots) for arg in node.args)])

    def joined(terms: list[tuple[int, Expr]]) -> tuple[int, Expr]:
        terms = sorted(terms, key=itemgetter(0))
        return terms[-1][0] + 1, ex.total(term for _, term in terms)

    def visit(node: Expr, args: list[list[tuple[int, Expr]]]) -> list[tuple[int, Expr]]:
        if node.op == "+":
            terms = [*args[0], *args[1]]
            return terms if uses[node] == 1 else [joined(terms)]
        depths, parts = zip(*map(joined, args), strict=True) if args else ((0,), ())
        return [(max(depths), ex.rebuilt(node, parts))]

    return [joined(terms)[1] for terms in ex.fold(roots, visit)]


def expandable(roots: Sequence[Expr], names: Sequence[str]) -> list[Expr] | None:
    """The rates as `expand` needs them, or None if a long step could pass over something in them.

    That leaves sums, products and quotients, and exp, sin and cos of what is linear. Time and exp
    stay out of divisors, where they can make a pulse that no term of the series shows from afar.
    """
    roots, varying = ex.fold(roots, _multiplied_out), {*names, TIME}

    def moving(roots: Sequence[Expr]) -> list[Expr]:
        return [node for node in ex.walk(roots) if not node.names.isdisjoint(varying)]

    def is_allowed(node: Expr) -> bool:
        if node.op == "/":
            below = moving(node.args[1:])
            return not any(own.op in ("exp", *_WAVES) or TIME in own.names for own in below)
        if node.op in ("exp", *_WAVES):
            return ex.is_affine(node.args, varying)
        return node.op in ("name", "+", "-", "neg", "*")

    return _shallow_first(roots) if all(map(is_allowed, moving(roots))) else None


def _sum(terms: Iterable[Any]) -> Any:
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else None


def _product(*factors: Any) -> Any:
    if any(factor is None for factor in factors):
        return None
    return functools.reduce(lambda a, b: a * b, factors)


def _difference(a: Any, b: Any) -> Any:
    return a if b is None else -b if a is None else a - b


def _partner(wave: Expr) -> Expr:
    return ex.build(_WAVES[wave.op], *wave.args)


def _term(node: Expr, k: int, known: Mapping[Expr, Series], inverses: Mapping[Expr, Any]) -> Any:
    """Term k > 0, from the node's earlier terms and its arguments' terms up to k."""
    a, b = known[node.args[0]], known[node.args[-1]]
    if node.op == "+":
        return _sum([a[k], b[k]])
    if node.op in ("-", "neg"):
        return _difference(a[k] if node.op == "-" else None, b[k])
    if node.op == "*":
        return _sum(_product(a[j], b[k - j]) for j in (*range(1, k), 0, k))
    if node.op == "/":
        earlier = _sum(_product(known[node][j], b[k - j]) for j in (*range(1, k), 0))
        return _product(_difference(a[k], earlier), inverses[node.args[1]])
    slope, sign = known[node if node.op == "exp" else _partner(node)], (1, -1)[node.op == "cos"]
    return _sum(_product(a[j], sign * j / k, slope[k - j]) for j in range(1, k + 1))


def expand(
    roots: Sequence[Expr],
    state: Mapping[str, Any],
    constants: Mapping[str, Any],
    t: Any,
    h: Any,
    order: int,
) -> list[Series]:
    """For each compartment, the terms up to `order` whose sum is its value at t + h."""
    varying = {*state, TIME}
    waves = [node for node in ex.walk(roots) if node.op in _WAVES]
    nodes = ex.walk([*roots, *map(_partner, waves)])
    fixed = [node for node in nodes if node.names.isdisjoint(varying)]
    values = zip(fixed, ex.evaluate(fixed, constants), strict=True)
    known: dict[Expr, Series]
    known = {node: [value, *[None] * order] for node, value in values}
    known[ex.symbol(TIME)] = [t, h, *[None] * order]
    known |= {ex.symbol(name): [value] for name, value in state.items()}
    nodes = [node for node in nodes if node not in known]
    inverses: dict[Expr, Any] = {}
    for k in range(order):
        for node in nodes:
            if k:
                term = _term(node, k, known, inverses)
            elif node.op == "/":
                above, below = node.args
                inverses[below] = 1 / jnp.asarray(known[below][0])
                term = known[above][0] * inverses[below]
            else:
                term = ex.apply(node, [known[arg][0] for arg in node.args], {})
            known.setdefault(node, []).append(term)
        share = h * (1 / (k + 1))
        terms = [_product(known[root][k], share) for root in roots]
        for name, term in zip(state, terms, strict=True):
            known[ex.symbol(name)].append(term)
    return [known[ex.symbol(name)] for name in state]
