"""Which strata an expression has, and `sum`, `mix` and `S['a']` turned into array operations."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from drugjax.errors import InputError, require_known
from drugjax.model import expression as ex
from drugjax.model.expression import Expr
from drugjax.model.strata import Axes, Strata, column_of, is_column


def _consumed(node: Expr) -> Axes:
    if node.op == "reduce":
        return tuple(axis.name for axis in node.value[1])
    if node.op == "pick":
        return tuple(axis.name for axis, _ in node.value[1])
    return (node.value[1].name,) if node.op in ("contract", "arrive") else ()


def mixed_strata(node: Expr) -> Axes:
    """The strata between whose levels one operation passes values."""
    if node.op == "shift":
        return (node.value[1].name,)
    return tuple(axis.removesuffix("'") for axis in _consumed(node))


class Axed:
    """Works out the axes of expressions from those of their names, once for each node."""

    def __init__(self, strata: Strata, named: Mapping[str, Axes]) -> None:
        self.strata, self.named = strata, named
        self._known: dict[Expr, Axes] = {}

    def __call__(self, root: Expr) -> Axes:
        known, stack = self._known, [root]
        while self.strata and root not in known:
            if waiting := [arg for arg in stack[-1].args if arg not in known]:
                stack.extend(waiting)
            else:
                node = stack.pop()
                known[node] = self.strata.ordered(self._own(node))
        return known.get(root, ())

    def _own(self, node: Expr) -> Iterable[str]:
        if node.op == "name":
            return self.named.get(node.value, ())
        if node.op in ("array", "opaque", "custom", "slope"):
            return node.value.axes
        parts = [self._known[arg] for arg in node.args]
        if node.op == "contract":
            parts[1] = tuple(axis for axis in parts[1] if axis != node.value[0].name)
        axes = {axis for part in parts for axis in part} - set(_consumed(node))
        if node.op in ("segment", "entry"):
            return {axis for axis in axes if not axis.endswith(" times")}
        if node.op in ("shift", "arrive"):
            axes.add(node.value[node.op == "shift"].name)
        if len(columns := sorted(filter(is_column, axes))) > 1:
            raise InputError(f"it combines a matrix by {' with one by '.join(_rows(columns))}")
        return axes

    def summed(self, value: Expr, over: Iterable[str]) -> Expr:
        axes = tuple(map(self.strata.axis, self.strata.ordered(over)))
        return ex.detailed("reduce", (len(self.strata), axes), value) if axes else value

    def picked(self, value: Expr, levels: Mapping[str, int]) -> Expr:
        own = tuple((self.strata.axis(name), place) for name, place in levels.items())
        return ex.detailed("pick", (len(self.strata), own), value) if own else value

    def mask(self, levels: Mapping[str, int]) -> Expr:
        """1 at these levels, and 0 elsewhere."""
        values = np.zeros(self.strata.shape(levels))
        values[tuple(levels.values())] = 1
        return self.constant(values, tuple(levels))

    def constant(self, values: np.ndarray, axes: Axes) -> Expr:
        return (
            ex.array(self.strata.expand(values, axes), axes) if axes else ex.number(values.item())
        )

    def spread(self, value: Expr, axes: Iterable[str]) -> Expr:
        """The value, repeated along those of the axes that it lacks."""
        lacking = tuple(axis for axis in axes if axis not in self(value))
        return ex.build("*", self.constant(np.ones(self.strata.shape(lacking)), lacking), value)

    def resolve(
        self, roots: Sequence[Expr], meanings: Mapping[str, Expr], flow: Callable[[str], Expr]
    ) -> list[Expr]:
        """Written expressions as ones that can be evaluated, with `meanings` in place of names."""
        # Strata are read off the expression as written, since 0 * U simplifies to a number.
        Both = tuple[Expr, Expr]

        def visit(node: Expr, args: list[Both]) -> Both:
            whole, simple = [arg[0] for arg in args], [arg[1] for arg in args]
            if node.op == "name" and node.value in meanings:
                whole = [meanings[node.value]]
                return whole[0], whole[0]
            if node.op == "flow":
                return (flow(node.value),) * 2
            if node.op in ("sum", "mix", "level"):
                op, detail = self._array_operation(node, whole)
                if not op:
                    return args[0]
                return Expr(op, tuple(whole), detail), ex.detailed(op, detail, *simple)
            result = ex.rebuilt(node, simple)
            return Expr(node.op, tuple(whole), node.value) if self.strata else result, result

        found = ex.fold(roots, visit)
        return [self.spread(simple, self(whole)) for whole, simple in found]

    def _array_operation(self, node: Expr, args: list[Expr]) -> tuple[str, object]:
        strata, axes = self.strata, self(args[0])
        if node.op == "mix":
            rows = _rows(filter(is_column, axes))
            if not rows or any(map(is_column, self(args[1]))):
                raise InputError(
                    'mix takes a matrix, such as a parameter with by = ["age", "age"], and then a '
                    "value by that stratum"
                )
            return "contract", (strata.axis(rows[0]), strata.axis(column_of(rows[0])))
        if node.op == "level":
            levels = strata.chosen(node.value, axes)
            return "pick", (len(strata), tuple((strata.axis(n), i) for n, i in levels.items()))
        require_known("stratum", node.value, strata.levels)
        for name in node.value:
            if name not in axes:
                raise InputError(f"it sums over {name} something that is not by {name}")
            if column_of(name) in axes:
                raise InputError(f"it sums a matrix over {name}; for its rows, use mix(matrix, 1)")
        over = tuple(map(strata.axis, strata.ordered(node.value or axes)))
        return ("reduce" if over else ""), (len(strata), over)


def _rows(columns: Iterable[str]) -> list[str]:
    return [column.removesuffix("'") for column in columns]
