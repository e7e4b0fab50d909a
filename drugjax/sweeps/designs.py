"""Which parameter sets a sweep holds. They are made chunk by chunk, so none needs them all at
once.
"""

import itertools
import math
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from drugjax._runtime import core_count
from drugjax.errors import InputError, require_count, require_known
from drugjax.model.model import Model, checked, equations_of, limits_of
from drugjax.solve.batch import Batch, Values
from drugjax.solve.simulate import ANY_NUMBER, warn_about_timing
from drugjax.solve.system import warn_if_blind
from drugjax.solve.varying import Target, group_of, name_in

MAX_MEMBERS = 10**9
MAX_AXIS = 20_000_000
_CACHED = 2**16  # values that are still in the cache when they are read again
DESIGNS = ("grid", "lhs", "sobol")


@dataclass(frozen=True, eq=False)
class Design:
    """`given` has each name's values ("grid", "table") or its low and high ("lhs", "sobol")."""

    kind: str
    given: dict[str, np.ndarray]
    shape: tuple[int, ...]
    seed: int = 0

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def chunks(self, size: int) -> Iterator[Values]:
        columns = list(self.given.values())
        if self.kind == "sobol":
            from scipy.stats import qmc

            sequence = qmc.Sobol(len(columns), rng=self.seed)
        for first in range(0, self.count, size):
            last = min(first + size, self.count)
            if self.kind == "table":
                yield [column[first:last] for column in columns]
            elif self.kind == "grid":
                places = np.unravel_index(np.arange(first, last), self.shape)
                yield [axis[place] for axis, place in zip(columns, places, strict=True)]
            else:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "The balance properties")
                    unit = (
                        sequence.random(last - first).T
                        if self.kind == "sobol"
                        else self._latin(first, last)
                    )
                low, high = np.array(columns).T[:, :, None]
                yield low + (high - low) * unit

    def member(self, number: int) -> Values:
        size = 2**16
        chunk = next(itertools.islice(self.chunks(size), number // size, None))
        return [row[[number % size]] for row in chunk]

    def _latin(self, first: int, last: int) -> Float[np.ndarray, "varied member"]:
        members = np.arange(first, last, dtype=np.uint64)
        keys = np.random.default_rng(self.seed).integers(
            2**63, size=(len(self.given), 7), dtype=np.uint64
        )
        within = (_scramble(members + keys[:, :1]) >> np.uint64(11)) / 2.0**53
        return (
            np.stack([_shuffled(members, self.count, own[1:]) for own in keys]) + within
        ) / self.count


def _scramble(x: np.ndarray) -> np.ndarray:
    """The SplitMix64 hash."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def _shuffled(members: np.ndarray, count: int, keys: np.ndarray) -> np.ndarray:
    """Where a random permutation of `count` sends these members: a Feistel network, never
    stored.
    """
    half = np.uint64((max(count - 1, 1).bit_length() + 1) // 2)
    mask = (np.uint64(1) << half) - np.uint64(1)
    places, pending = members.copy(), np.arange(len(members))
    while len(pending):
        left, right = places[pending] >> half, places[pending] & mask
        for key in keys:
            left, right = right, left ^ (_scramble(right + key) & mask)
        places[pending] = (left << half) | right
        pending = pending[places[pending] >= count]
    return places


def checked_ranges(model: Model, ranges: Mapping[str, Any]) -> dict[str, np.ndarray]:
    given = _checked(model, ranges)
    for name, ends in given.items():
        if len(ends) != 2 or not ends[0] < ends[1]:
            raise InputError(f"{name} needs a range from low to high")
    return given


def limits_for(model: Model, label: str, target: Target, base: np.ndarray) -> tuple[float, float]:
    """The values that keep every cell which this label changes within its range."""
    low, high = limits_of(model).get(name_in(label), ANY_NUMBER)
    group = group_of(target)
    cells = base[list(group.places)]
    if name_in(label).endswith(".times"):
        return (1.0, 1.0) if group.scaled else (cells.max(), cells.min())
    if not group.scaled:
        return low, high
    if not cells.any():
        raise InputError(f"{label} multiplies values that are all 0, so it changes nothing")
    ends = np.sort(np.array([[low], [high]]) / cells[None, cells != 0], 0) + 0.0
    return float(ends[0].max()), float(ends[1].min())


def _checked_column(name: str, given: Any, limits: tuple[float, float]) -> np.ndarray:
    column = np.asarray(given)
    if column.dtype != np.float64 or column.size <= _CACHED:
        return np.atleast_1d(checked(name, given, limits))
    for first in range(0, len(column), _CACHED):
        checked(name, column[first : first + _CACHED], limits)
    return column


def _checked(model: Model, given: Mapping[str, Any]) -> dict[str, np.ndarray]:
    if odd := [name for name in given if not isinstance(name, str)]:
        raise InputError(f"{odd[0]!r} is not the name of a parameter or compartment")
    own = Batch.of(model, list(given), [])
    limits = [limits_for(model, *pair, own.base) for pair in zip(given, own.varied, strict=True)]
    with ThreadPoolExecutor(core_count()) as pool:
        columns = pool.map(_checked_column, given, [given[name] for name in given], limits)
        values = dict(zip(given, columns, strict=True))
    for name, column in values.items():
        if column.ndim != 1 or not len(column):
            raise InputError(f"{name} needs a list of values")
    if not values:
        raise InputError("nothing varies: give at least one parameter")
    return values


def warn_about_timing_over(
    model: Model, given: Mapping[str, np.ndarray], start: float, end: float
) -> None:
    """As `simulate` warns, with each event that a varied parameter dates at its earliest."""
    equations = equations_of(model)
    if equations.uses_time:
        dates = [own for jump in equations.jumps for own in (*jump.at, jump.until) if own]
        dating = {name for date in dates for name in date.names}
        earliest = {name: values.min() for name, values in given.items() if name in dating}
        warn_if_blind(equations)
        warn_about_timing(model.set(**earliest), start, end)


def make_design(
    model: Model, vary: Mapping[str, Any] | None, sets: Any, kind: str, count: int | None, seed: int
) -> Design:
    require_known("design", [kind], DESIGNS)
    require_count("seed", seed, 0, 2**32 - 1)
    if (vary is None) == (sets is None):
        raise InputError("give either values to vary or a table of sets")
    if kind == "grid" and count is not None:
        raise InputError("count is for the designs lhs and sobol")
    if vary is None:
        columns = _checked(model, sets)
        if kind != "grid" or len(lengths := {len(column) for column in columns.values()}) > 1:
            raise InputError(
                "a table of sets takes no design, and its columns must be equally long"
            )
        return Design("table", columns, tuple(lengths))
    if kind == "grid":
        axes = _checked(model, vary)
        design = Design(kind, axes, tuple(len(axis) for axis in axes.values()))
    elif count is None:
        raise InputError(f"the design {kind} needs a count")
    else:
        design = Design(kind, checked_ranges(model, vary), (count,), seed)
    require_count("the number of members", design.count, 1, MAX_MEMBERS)
    return design
