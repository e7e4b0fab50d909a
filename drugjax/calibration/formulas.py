"""A distribution's arguments, split into what the model computes and what each row brings."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from drugjax.calibration.laws import Law, PythonLaw, WrittenLaw
from drugjax.errors import InputError
from drugjax.model import expression as ex
from drugjax.model.expression import Expr
from drugjax.model.operations import ELEMENTWISE


@dataclass(frozen=True)
class Formula:
    """`law` knows only the names of `terms`, and columns. The terms may have strata."""

    law: Law
    terms: tuple[tuple[str, Expr], ...]

    @property
    def names(self) -> frozenset[str]:
        return frozenset().union(*(term.names for _, term in self.terms))

    def evaluate(
        self, scope: Mapping[str, Any], only: Collection[str] | None = None
    ) -> dict[str, Any]:
        terms = {name: term for name, term in self.terms if only is None or name in only}
        return dict(zip(terms, ex.evaluate(list(terms.values()), scope), strict=True))


def formula(law: Law, resolve: Callable[[Expr], Expr], columns: Collection[str] = ()) -> Formula:
    if isinstance(law, PythonLaw):
        used = sorted(law.names - set(columns))
        return Formula(law, tuple((name, resolve(ex.symbol(name))) for name in used))
    terms: dict[Expr, Expr] = {}

    def named(node: Expr) -> Expr:
        if node.op == "number" or not node.names.isdisjoint(columns):
            return node
        return terms.setdefault(node, ex.symbol(f"term {len(terms)}"))

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if not node.args or node.names.isdisjoint(columns):
            return node
        if node.op not in ELEMENTWISE:
            column = min(node.names & set(columns))
            raise InputError(
                f"the column {column!r} has one value for each row, so it cannot go inside sum, "
                "mix or [...]. Move it outside, or make it a parameter with by"
            )
        parts = zip(node.args, args, strict=True)
        return Expr(
            node.op, tuple(named(a) if a.names.isdisjoint(columns) else b for a, b in parts)
        )

    keywords = dict(law.keywords)
    roots = [resolve(argument) for argument in (*law.args, *keywords.values())]
    found = [
        named(root) if root.names.isdisjoint(columns) else own
        for root, own in zip(roots, ex.fold(roots, visit), strict=True)
    ]
    count = len(law.args)
    split = WrittenLaw(
        law.family, tuple(found[:count]), tuple(zip(keywords, found[count:], strict=True))
    )
    return Formula(split, tuple((symbol.value, term) for term, symbol in terms.items()))
