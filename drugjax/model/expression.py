"""Expression graphs: the one form that rates take, whether typed in a file or written in JAX."""

import threading
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from drugjax.model.operations import ACROSS_LEVELS, DETAILED, ELEMENTWISE, ON_NUMBERS, Constant
from drugjax.model.operations import COMPARISONS as COMPARISONS
from drugjax.model.operations import FUNCTION_ARITY as FUNCTION_ARITY
from drugjax.model.strata import Axes

T = TypeVar("T")

TIME = "t"
INTERPOLATIONS = ("step", "linear", "smooth")


class Expr:
    """A node: a "number", an "array", a "name", or an operation (see `operations.py`).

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


def array(values: Any, axes: Axes) -> Expr:
    """Fixed values, already expanded to one axis for each stratum."""
    return Expr("array", value=Constant.of(values, axes))


ZERO, ONE = number(0), number(1)


def build(op: str, *args: Expr) -> Expr:
    """An operation, with constants folded and terms that are exactly zero dropped."""
    if all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(ON_NUMBERS[op](*(arg.value for arg in args)))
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


def rebuilt(node: Expr, args: Sequence[Expr]) -> Expr:
    """The node's operation on other arguments."""
    if node.op in ELEMENTWISE:
        return build(node.op, *args)
    return detailed(node.op, node.value, *args) if args else node


def detailed(op: str, detail: Any, *args: Expr) -> Expr:
    """An operation that is not elementwise."""
    if op in ACROSS_LEVELS and ZERO in args:
        return ZERO
    if op == "custom" and args[0] is ZERO and not any(arg.names for arg in args):
        return ZERO
    return Expr(op, args, detail)


def table(at: Expr, times: Expr, values: Expr, interpolate: str) -> Expr:
    """A series' value at a time, level beyond its ends. `values` has its times on the first axis.

    Only the "segment" changes abruptly: given that, the rest is a polynomial in `at`.
    """
    after = Expr("segment", (at, times))

    def ends(series: Expr) -> tuple[Expr, Expr]:
        return Expr("entry", (series, build("-", after, ONE))), Expr("entry", (series, after))

    first, last = ends(values)
    if interpolate == "step":
        return first
    begin, end = ends(times)
    width, rise = build("-", end, begin), build("-", last, first)
    share = build("/", build("-", at, begin), build("where", width, width, ONE))
    if interpolate == "smooth":
        slopes = ends(Expr("gentle slopes", (times, values)))
        early, late = (build("-", build("*", slope, width), rise) for slope in slopes)
        rest = build("-", ONE, share)
        bend = build("-", build("*", early, rest), build("*", late, share))
        rise = build("+", rise, build("*", rest, bend))
    return build("+", first, build("*", share, rise))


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
        return changes[node] if node in changes else rebuilt(node, args)

    return fold(roots, visit)


def substitute(roots: Sequence[Expr], changes: Mapping[str, Expr]) -> list[Expr]:
    return replace(roots, {symbol(name): value for name, value in changes.items()})


def apply(node: Expr, args: Sequence[Any], values: Mapping[str, Any]) -> Any:
    """One node's value, from those of its arguments and of the names."""
    if node.op == "number":
        return node.value
    if node.op == "name":
        return values[node.value]
    if node.op == "/" and isinstance(args[1], float):
        return args[0] / np.float64(args[1])
    if node.op == "array":
        return node.value.array
    if node.op in DETAILED:
        return DETAILED[node.op](node.value, *args)
    return ELEMENTWISE[node.op](*args)


def evaluate(roots: Sequence[Expr], values: Mapping[str, Any]) -> list[Any]:
    return fold(roots, lambda node, args: apply(node, args, values))


def is_affine(roots: Sequence[Expr], names: Iterable[str]) -> bool:
    """Whether each expression is, by its form, a constant plus multiples of `names`."""
    variables = frozenset(names)

    def visit(node: Expr, affine: list[bool]) -> bool:
        varying = [not variables.isdisjoint(arg.names) for arg in node.args]
        if not any(varying):
            return True
        allowed = (
            node.op in ("+", "-", "neg", "reduce", "pick", "shift", "arrive")
            or (node.op in ("*", "contract") and not all(varying))
            or (node.op == "/" and not varying[1])
            or (node.op == "where" and not varying[0])
        )
        return allowed and all(affine)

    return all(fold(roots, visit))
