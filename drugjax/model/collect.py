"""Gathering like terms, so that what depends on parameters alone is computed once."""

from collections.abc import Collection, Sequence

from drugjax.model import expression as ex
from drugjax.model.expression import ONE, Expr

Terms = dict[Expr, Expr]  # a varying factor, or ONE, and its constant coefficient


def _summed(terms: Terms) -> Expr:
    return ex.total(ex.build("*", coefficient, factor) for factor, coefficient in terms.items())


def _factored(terms: Terms) -> tuple[Expr, Expr]:
    return next(iter(terms.items())) if len(terms) == 1 else (_summed(terms), ONE)


def _visit(node: Expr, args: list[Terms], varying: Collection[str]) -> Terms:
    if node.names.isdisjoint(varying):
        return {ONE: node}
    if node.op in ("+", "-", "neg"):
        terms = dict(args[0]) if len(args) == 2 else {}
        for factor, coefficient in args[-1].items():
            terms[factor] = ex.build(
                "+" if node.op == "+" else "-", terms.get(factor, ex.ZERO), coefficient
            )
        return terms
    if node.op in ("*", "/"):
        if list(args[1]) == [ONE]:
            return {factor: ex.build(node.op, c, args[1][ONE]) for factor, c in args[0].items()}
        if node.op == "*" and list(args[0]) == [ONE]:
            return {factor: ex.build("*", args[0][ONE], c) for factor, c in args[1].items()}
        (left, a), (right, b) = map(_factored, args)
        return {ex.build(node.op, left, right): ex.build(node.op, a, b)}
    return {Expr(node.op, tuple(map(_summed, args)), node.value): ONE}


def gathered(roots: Sequence[Expr], varying: Collection[str]) -> list[Expr]:
    """Equal expressions, in which each varying factor stands once with its whole coefficient."""
    found = ex.fold(roots, lambda node, args: _visit(node, args, varying))
    return [_summed(terms) for terms in found]


def hoisted(
    roots: Sequence[Expr], varying: Collection[str], prefix: str = "constant"
) -> tuple[list[Expr], dict[str, Expr]]:
    """Equal expressions in terms of `varying` and of named constants, and those constants."""
    used = [
        arg for node in ex.walk(roots) if not node.names.isdisjoint(varying) for arg in node.args
    ]
    constants = dict.fromkeys(
        node for node in (*used, *roots) if node.names and node.names.isdisjoint(varying)
    )
    names = {node: f"{prefix} {i}" for i, node in enumerate(constants)}
    rewritten = ex.replace(roots, {node: ex.symbol(name) for node, name in names.items()})
    return rewritten, {name: node for node, name in names.items()}
