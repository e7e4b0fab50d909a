"""Strata: the named axes of a model, their levels, and the labels of cells."""

import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from drugjax.errors import InputError, located, require_known, unknown_name

MAX_STRATA = 8
MAX_CELLS = 100_000

Axes = tuple[str, ...]
# Levels as they are written: (stratum, label), with None where the label alone must tell.
Selection = tuple[tuple[str | None, str], ...]


class Axis(NamedTuple):
    """Where a stratum lies in a value that has one axis for each, counted from the right."""

    name: str
    position: int
    size: int


def column_of(stratum: str) -> str:
    """The second axis of a matrix by one stratum twice."""
    return f"{stratum}'"


def is_column(axis: str) -> bool:
    return axis.endswith("'")


def knot_axis(count: int) -> str:
    """The first axis of a series with this many times."""
    return f"{count} times"


def _array_module(value: Any) -> Any:
    return jnp if isinstance(value, jax.Array) else np


@dataclass(frozen=True)
class Strata:
    """A value is kept on its own axes, and expanded to one axis a stratum to be computed with.

    The columns of a matrix and the times of a series lie on one more axis, in front.
    """

    items: tuple[tuple[str, tuple[str, ...]], ...] = ()

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Strata":
        if len(given) > MAX_STRATA:
            raise InputError(f"a model may have {MAX_STRATA} strata at most, not {len(given)}")
        items = []
        for name, levels in given.items():
            with located(f"strata.{name}"):
                if not isinstance(name, str) or not name.isidentifier():
                    raise InputError("a stratum's name takes letters, digits and _")
                items.append((name, _labels(levels)))
        return cls(tuple(items))

    def __len__(self) -> int:
        return len(self.items)

    def __hash__(self) -> int:
        return hash(self.names)

    @cached_property
    def names(self) -> Axes:
        return tuple(name for name, _ in self.items)

    @cached_property
    def levels(self) -> dict[str, tuple[str, ...]]:
        return dict(self.items)

    def levels_of(self, axis: str) -> tuple[str, ...]:
        """Like `levels`, for the columns of a matrix and the times of a series too."""
        if axis.endswith(" times"):
            return tuple(map(str, range(int(axis.split()[0]))))
        return self.levels[axis.removesuffix("'")]

    def axis(self, name: str) -> Axis:
        place = self.names.index(name) if name in self.levels else -1
        return Axis(name, place - len(self), len(self.levels_of(name)))

    def shape(self, axes: Iterable[str]) -> tuple[int, ...]:
        return tuple(len(self.levels_of(axis)) for axis in axes)

    def size(self, axes: Iterable[str]) -> int:
        return math.prod(self.shape(axes))

    def ordered(self, axes: Iterable[str]) -> Axes:
        """In the order of the strata, with times first and columns just after their rows."""

        def place(axis: str) -> tuple[int, str]:
            row = axis.removesuffix("'")
            return (self.names.index(row) if row in self.levels else -1), axis

        return tuple(sorted(set(axes), key=place))

    def declared(self, by: str | Sequence[str] | None) -> Axes:
        """The axes of a value that is given `by` these strata, one of which may come twice."""
        names = [by] if isinstance(by, str) else list(by or ())
        if names and not self:
            raise InputError(f"it is by {names[0]!r}, but the model has no strata")
        require_known("stratum", names, self.levels)
        axes = tuple(column_of(n) if n in names[:i] else n for i, n in enumerate(names))
        if sum(map(is_column, axes)) > 1:
            raise InputError("only one stratum may be named twice, to make a matrix")
        return axes

    def expanded_shape(self, axes: Iterable[str]) -> tuple[int, ...]:
        own = [self.axis(name) for name in axes]
        shape = [1] * max([len(self), *(-axis.position for axis in own)])
        for axis in own:
            shape[axis.position] = axis.size
        return tuple(shape)

    def expand(self, value: Any, axes: Axes) -> Any:
        """A value on its own axes, with one axis for each stratum. A number stays a number."""
        if not axes:
            return value
        order = np.argsort([self.axis(name).position for name in axes])
        return value.transpose(tuple(map(int, order))).reshape(self.expanded_shape(axes))

    def compact(self, value: Any, axes: Axes) -> Any:
        """The reverse of `expand`. The value is repeated along those axes that it lacks."""
        if not self and not axes:
            return value
        order = np.argsort([self.axis(name).position for name in axes])
        whole = _array_module(value).broadcast_to(value, self.expanded_shape(axes))
        whole = whole.reshape(self.shape(axes[i] for i in order))
        return whole.transpose(tuple(map(int, np.argsort(order))))

    def labels(self, name: str, axes: Axes) -> tuple[str, ...]:
        """A label such as "U[15-24, male]" for each entry of the flattened value."""
        if not axes:
            return (name,)
        order = [axes.index(axis) for axis in self.ordered(axes)]
        return tuple(
            f"{name}[{', '.join(cell[i] for i in order)}]"
            for cell in itertools.product(*map(self.levels_of, axes))
        )

    def chosen(self, selection: Selection, among: Axes | None = None) -> dict[str, int]:
        """The place of each selected level, by stratum."""
        among = self.names if among is None else among
        if not among:
            raise InputError(f"it names the level {selection[0][1]!r}, but has no strata")
        places: dict[str, int] = {}
        for stratum, label in selection:
            if stratum is not None:
                require_known("stratum", [stratum], among)
            owners = [stratum] if stratum else list(among)
            holders = [axis for axis in owners if label in self.levels_of(axis)]
            if not holders:
                known = dict.fromkeys(level for axis in owners for level in self.levels_of(axis))
                raise unknown_name(f"level of {' or '.join(owners)}", label, known)
            free = [axis for axis in holders if axis not in places]
            if not free:
                raise InputError(f"two levels of {holders[0]} are named at once")
            if len({axis.removesuffix("'") for axis in holders}) > 1:
                raise InputError(
                    f"{label!r} is a level of both {holders[0]} and {holders[1]}: "
                    f"write [{holders[0]}={label!r}]"
                )
            places[free[0]] = self.levels_of(free[0]).index(label)
        return places

    def entries(self, label: str, name: str, axes: Axes) -> np.ndarray:
        """The places in a flattened value of "U", "U[male]" or "U[15-24, male]"."""
        places = np.arange(self.size(axes))
        if label == name:
            return places
        if label in (labels := self.labels(name, axes)):
            return places[[labels.index(label)]]
        inside = label[len(name) + 1 :].removesuffix("]")
        whole = any(inside in self.levels_of(axis) for axis in axes)
        parts = [inside] if whole else inside.split(",")
        ordered, selection = self.ordered(axes), []
        for position, part in enumerate(parts):
            found = re.fullmatch(r"\s*(?:(\w+)\s*=\s*)?['\"]?(.*?)['\"]?\s*", part, re.DOTALL)
            assert found
            stratum, level = found.groups()
            # A label that two strata share is settled by its place, when all are given.
            by_place = len(parts) == len(axes) and level in self.levels_of(ordered[position])
            selection.append((stratum or (ordered[position] if by_place else None), level))
        with located(label[:200]):
            chosen = self.chosen(tuple(selection), ordered)
        index = tuple(chosen.get(axis, slice(None)) for axis in axes)
        return np.ravel(places.reshape(self.shape(axes))[index])

    def filled(self, given: Any, axes: Axes) -> Any:
        """A number, nested list, table by label or array, with a value for every cell."""
        if isinstance(given, Mapping) and axes:
            labels, table = self.levels_of(axes[0]), {str(k): v for k, v in given.items()}
            stratum = axes[0].removesuffix("'")
            require_known(f"level of {stratum}", table, dict.fromkeys(labels))
            if missing := [label for label in labels if label not in table]:
                raise InputError(f"it has no value for the level {missing[0]!r} of {stratum}")
            given = [self.filled(table[label], axes[1:]) for label in labels]
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in _leaves(given))
        shape = self.shape(axes)
        try:
            values = (jnp if traced else np).asarray(given)
        except (ValueError, TypeError):
            raise InputError(f"it needs {self._wanted(axes)}, in lists of even length") from None
        if values.ndim == 0:
            return _array_module(values).broadcast_to(values, shape)
        # An array may have further axes in front, for jax.vmap.
        own = values.shape if isinstance(given, list | tuple) else values.shape[-len(shape) :]
        if own != shape:
            found = " by ".join(map(str, values.shape))
            raise InputError(f"it needs {self._wanted(axes)}, not {found} values")
        return values

    def _wanted(self, axes: Axes) -> str:
        sizes = (f"{self.size([axis])} ({axis.removesuffix(chr(39))})" for axis in axes)
        return f"one number, or {' by '.join(sizes)}" if axes else "one number"


def _leaves(given: Any) -> list[Any]:
    return jax.tree.leaves(given) if isinstance(given, list | tuple) else [given]


def _labels(levels: Any) -> tuple[str, ...]:
    if isinstance(levels, Mapping):
        first, last = levels.get("first"), levels.get("last")
        if len(levels) != 2 or type(first) is not int or type(last) is not int:
            raise InputError("give a list of levels, or first and last as whole numbers")
        levels = range(first, last + 1)
    if isinstance(levels, str) or not hasattr(levels, "__len__"):
        raise InputError(f"give a list of levels, not {levels!r}")
    count = levels.stop - levels.start if isinstance(levels, range) else len(levels)
    if count > MAX_CELLS:
        raise InputError(f"a model may have {MAX_CELLS:,} cells at most, not {count:,} levels")
    labels = tuple(map(str, levels))
    if not labels or not all(label.strip() for label in labels):
        raise InputError("it needs at least one level, and each needs a label")
    seen: set[str] = set()
    for label in labels:
        if label in seen:
            raise InputError(f"the level {label!r} is listed twice")
        seen.add(label)
    return labels
