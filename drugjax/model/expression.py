"""Expression graphs: the one form that rates take, whether typed in a file or written in JAX."""

import operator
import threading
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

T = TypeVar("T")

TIME = "t"
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
FUNCTION_ARITY = {
    **dict.fromkeys(("exp", "log", "sqrt", "abs", "sin", "cos", "tanh"), 1),
    "min": 2,
    "max": 2,
    "where": 3,
}


def _power(base: Any, exponent: Any) -> Any:
    # A whole power keeps its derivatives finite at 0.
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < 100:
        exponent = int(exponent)
    return jnp.power(base, exponent)


def _indicator(compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda left, right: jnp.where(compare(left, right), 1.0, 0.0)


_TESTS = (operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne)
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": _power,
    "neg": operator.neg,
    "min": jnp.minimum,
    "max": jnp.maximum,
    "where": lambda test, then, otherwise: jnp.where(test != 0, then, otherwise),
    **{name: getattr(jnp, name) for name, arity in FUNCTION_ARITY.items() if arity == 1},
    **{symbol: _indicator(test) for symbol, test in zip(COMPARISONS, _TESTS, strict=True)},
}
_ON_NUMBERS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "neg": np.negative,
    "min": np.minimum,
    "max": np.maximum,
    "where": np.where,
    **{name: getattr(np, name) for name, arity in FUNCTION_ARITY.items() if arity == 1},
    **dict(zip(COMPARISONS, _TESTS, strict=True)),
}


class Expr:
    """A node: a "number", a "name", an "opaque" JAX function of its arguments, or an operation.

    Equal nodes are one object, so comparing and hashing cost nothing however much is shared.
    """

    __slots__ = ("__weakref__", "args", "names", "op", "value")
    _known: "weakref.WeakValueDictionary[Any, Expr]" = weakref.WeakValueDictionary()
    _lock = threading.Lock()
    op: str
    args: tuple["Expr", ...]
    value: Any
    names: frozenset[str]

    def __new__(cls, op: str, args: tuple["Expr", ...] = (), value: Any = None) -> "Expr":
        with cls._lock:
            node = cls._known.get((op, args, value))
            if node is None:
                node = cls._known[op, args, value] = super().__new__(cls)
                node.op, node.args, node.value = op, args, value
                own = frozenset([value] if op == "name" else [])
                node.names = own.union(*(arg.names for arg in args))
            return node

    def __reduce__(self) -> tuple[Any, ...]:
        # Flat, because pickle would recurse once per term of a long sum.
        index = {node: i for i, node in enumerate(walk([self]))}
        return _from_rows, ([(n.op, [index[a] for a in n.args], n.value) for n in index],)


def _from_rows(rows: list[tuple[str, list[int], Any]]) -> Expr:
    nodes: list[Expr] = []
    for op, args, value in rows:
        nodes.append(Expr(op, tuple(nodes[i] for i in args), value))
    return nodes[-1]


def number(value: float) -> Expr:
    return Expr("number", value=float(value) + 0.0)


def symbol(name: str) -> Expr:
    return Expr("name", value=name)


ZERO, ONE = number(0), number(1)


def build(op: str, *args: Expr) -> Expr:
    """An operation, with constants folded and terms that are exactly zero dropped."""
    if all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(_ON_NUMBERS[op](*(arg.value for arg in args)))
    first, last = args[0], args[-1]
    if op == "where" and first.op == "number":
        return last if first is ZERO else args[1]
    if (op == "*" and ZERO in args) or (op == "/" and first is ZERO):
        return ZERO
    if (op in ("+", "-") and last is ZERO) or (op in ("*", "/", "^") and last is ONE):
        return first
    if (op == "+" and first is ZERO) or (op == "*" and first is ONE):
        return last
    if op == "-" and first is ZERO:
        return Expr("neg", (last,))
    return Expr(op, args)


def total(terms: Iterable[Expr]) -> Expr:
    result = ZERO
    for term in terms:
        result = build("+", result, term)
    return result


def walk(roots: Iterable[Expr]) -> list[Expr]:
    """Every node once, arguments before their operation."""
    done: dict[Expr, None] = {}
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            done[node] = None
        elif node not in done:
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))
    return list(done)


def fold(roots: Sequence[Expr], visit: Callable[[Expr, list[T]], T]) -> list[T]:
    """Compute `visit(node, results of its arguments)` upward, once for each shared node."""
    results: dict[Expr, T] = {}
    for node in walk(roots):
        results[node] = visit(node, [results[arg] for arg in node.args])
    return [results[root] for root in roots]


def replace(roots: Sequence[Expr], changes: Mapping[Expr, Expr]) -> list[Expr]:
    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node in changes:
            return changes[node]
        if node.op == "opaque":
            return Expr("opaque", tuple(args), node.value)
        return build(node.op, *args) if args else node

    return fold(roots, visit)


def substitute(roots: Sequence[Expr], changes: Mapping[str, Expr]) -> list[Expr]:
    return replace(roots, {symbol(name): value for name, value in changes.items()})


def evaluate(roots: Sequence[Expr], values: Mapping[str, Any]) -> list[Any]:
    def visit(node: Expr, args: list[Any]) -> Any:
        if node.op == "number":
            return node.value
        if node.op == "name":
            return values[node.value]
        if node.op == "/" and isinstance(args[1], float):
            return args[0] / np.float64(args[1])
        return (node.value if node.op == "opaque" else _OPERATIONS[node.op])(*args)

    return fold(roots, visit)


def is_affine(roots: Sequence[Expr], names: Iterable[str]) -> bool:
    """Whether each expression is, by its form, a constant plus multiples of `names`."""
    variables = frozenset(names)

    def visit(node: Expr, affine: list[bool]) -> bool:
        varying = [not variables.isdisjoint(arg.names) for arg in node.args]
        if not any(varying):
            return True
        allowed = (
            node.op in ("+", "-", "neg")
            or (node.op == "*" and not all(varying))
            or (node.op == "/" and not varying[1])
            or (node.op == "where" and not varying[0])
        )
        return allowed and all(affine)

    return all(fold(roots, visit))
