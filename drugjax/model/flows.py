"""Flows and events as they are written, and as transfers between cells."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from drugjax.errors import InputError, require_known
from drugjax.model import expression as ex
from drugjax.model.axes import Axed
from drugjax.model.expression import Expr
from drugjax.model.parser import parse_end
from drugjax.model.strata import Axes, Selection, column_of, is_column

EVERY = "*"


@dataclass(frozen=True)
class Flow:
    """People moving from `source` to `target`.

    `source=None` is an inflow, `target=None` an outflow, and `source="*"` one flow from every
    compartment. Give either `rate` (people per unit time) or `per_capita` (multiplied by the
    source). `new=True` marks the flows that create new users: they make up F in R0.

    With strata, an end may name a level, as in "S['15-24']". `along` moves people from each level
    of a stratum to the next, and `across` from the row's level of a matrix to the column's.
    """

    source: str | None = None
    target: str | None = None
    rate: Any = None
    _: dataclasses.KW_ONLY
    per_capita: Any = None
    new: bool = False
    along: str | None = None
    across: str | None = None

    def __post_init__(self) -> None:
        if (self.rate is None) == (self.per_capita is None):
            raise InputError("a flow needs exactly one of rate and per_capita")
        if self.along or self.across:
            if self.along and self.across:
                raise InputError("a flow goes along a stratum or across one, not both")
            if self.source is None or self.target not in (None, self.source) or self.new:
                raise InputError(
                    "along and across keep people in their compartment: give from, but neither "
                    "to nor new"
                )
        elif self.source == self.target:
            raise InputError("a flow needs a source, a target, or two different compartments")
        if self.source is None and self.per_capita is not None:
            raise InputError("an inflow has no source to multiply per_capita by; give rate")

    @property
    def amount(self) -> Any:
        return self.per_capita if self.rate is None else self.rate

    def with_amount(self, amount: Any) -> "Flow":
        key = "per_capita" if self.rate is None else "rate"
        return dataclasses.replace(self, **{key: amount})


@dataclass(frozen=True)
class Event:
    """People moving at an instant: a `share` of the source, or a `count`.

    `at` is a time or a list of times. With `every` the event repeats, up to `until` if that is
    given. The ends, `along` and `across` are as for a Flow.
    """

    source: str | None = None
    target: str | None = None
    _: dataclasses.KW_ONLY
    at: Any
    every: Any = None
    until: Any = None
    share: Any = None
    count: Any = None
    along: str | None = None
    across: str | None = None

    def __post_init__(self) -> None:
        if (self.share is None) == (self.count is None):
            raise InputError("an event needs exactly one of share and count")
        if self.source is None and self.share is not None:
            raise InputError("without a source there is nothing to take a share of; give count")
        if isinstance(self.at, list | tuple | np.ndarray) and np.ndim(self.at) == 1:
            object.__setattr__(self, "at", tuple(self.at))
            if not self.at or self.every is not None:
                raise InputError("at takes a list of times, or one time and every")
        if self.until is not None and self.every is None:
            raise InputError("until ends the repeats of an event, so it needs every")

    @property
    def flow(self) -> Flow:
        return Flow(
            self.source,
            self.target,
            self.count,
            per_capita=self.share,
            along=self.along,
            across=self.across,
        )

    @property
    def values(self) -> list[Any]:
        """Its times and its amount, in the order that `with_values` takes."""
        times = self.at if isinstance(self.at, tuple) else (self.at,)
        others = (self.every, self.until, self.share, self.count)
        return [*times, *(value for value in others if value is not None)]

    def with_values(self, values: Sequence[Any]) -> "Event":
        rest = iter(values)
        at = tuple(next(rest) for _ in self.at) if isinstance(self.at, tuple) else next(rest)
        keys = [k for k in ("every", "until", "share", "count") if getattr(self, k) is not None]
        return dataclasses.replace(self, at=at, **dict(zip(keys, rest, strict=True)))


class Step(NamedTuple):
    """One operation on the way from a transfer's rate to a compartment's cells."""

    op: str
    detail: Any


@dataclass(frozen=True)
class Transfer:
    """A flow from one compartment, with its whole rate on `axes`: one entry for each channel."""

    name: str
    source: str | None
    target: str | None
    rate: Expr
    new: bool = False
    axes: Axes = ()
    leaving: tuple[Step, ...] = ()
    arriving: tuple[Step, ...] = ()
    source_levels: tuple[tuple[str, int], ...] = ()
    target_levels: tuple[tuple[str, int], ...] = ()
    along: str | None = None
    across: str | None = None

    @property
    def amount(self) -> Expr:
        return self.rate

    def with_amount(self, rate: Expr) -> "Transfer":
        return dataclasses.replace(self, rate=rate)

    @property
    def loss(self) -> Expr:
        """What each cell of the source loses."""
        return _applied(self.leaving, self.rate)

    @property
    def gain(self) -> Expr:
        """What each cell of the target gains."""
        return _applied(self.arriving, self.rate)

    @property
    def crossed(self) -> set[str]:
        """The strata in which people change level."""
        start, end = dict(self.source_levels), dict(self.target_levels)
        changed = {name for name in start.keys() & end.keys() if start[name] != end[name]}
        return changed | {name for name in (self.along, self.across) if name}


class Jump(NamedTuple):
    """An event, with its times and amounts ready to evaluate."""

    name: str
    transfers: tuple[Transfer, ...]
    at: tuple[Expr, ...]
    every: Expr | None
    until: Expr | None


def _applied(steps: Sequence[Step], value: Expr) -> Expr:
    for op, detail in steps:
        value = ex.build("*", detail, value) if op == "*" else ex.detailed(op, detail, value)
    return value


def _end(text: str, axes: Mapping[str, Axes]) -> tuple[str, Selection]:
    # In a model that is written out, a compartment's own name has brackets.
    return (text, ()) if isinstance(text, str) and text in axes else parse_end(text)


def sources(flow: Flow, axes: Mapping[str, Axes], axed: Axed) -> list[str | None]:
    """The compartments that a flow drains: for "*", each that has the strata which it names."""
    if flow.source is None:
        return [None]
    name, selection = _end(flow.source, axes)
    if name != EVERY:
        require_known("compartment", [name], axes)
        return [name]
    needed = {*filter(None, (flow.along, flow.across))}
    require_known("stratum", needed, axed.strata.levels)
    needed.update(axed.strata.chosen(selection) if selection else ())
    moves = flow.along or flow.across
    target, levels = _end(flow.target, axes) if flow.target and not moves else (None, ())
    found = [
        own
        for own in axes
        if needed <= set(axes[own]) and (own != target or (selection and levels != selection))
    ]
    if needed and not found:
        raise InputError(f"no compartment is by {' and '.join(sorted(needed))}")
    return list(found)


def transfer(
    name: str, flow: Flow, source: str | None, amount: Expr, axes: Mapping[str, Axes], axed: Axed
) -> Transfer:
    """One source's part of a flow, given its resolved amount and each compartment's axes."""
    strata, moved = axed.strata, flow.along or flow.across
    target, wanted = _end(flow.target, axes) if flow.target else (None, ())
    given = _end(flow.source, axes)[1] if flow.source else ()
    if moved:
        target, wanted = source, ()
    require_known("compartment", [target] if target else [], axes)
    from_axes, to_axes = (axes[end] if end else () for end in (source, target))
    start = strata.chosen(given, from_axes) if given else {}
    end = strata.chosen(wanted, to_axes) if wanted else {}
    if moved:
        require_known("stratum", [moved], strata.levels)
        if moved not in from_axes or moved in start:
            raise InputError(f"{source} must have every level of {moved} to move between them")
    # A level that one end names holds for the other end too, and for the rate.
    start = {**{n: i for n, i in end.items() if n in from_axes}, **start}
    end = {**{n: i for n, i in start.items() if n in to_axes}, **end}
    if source == target and start == end and not moved:
        raise InputError("it leads from a cell to the same cell")
    named = {**end, **start}
    own = {*from_axes, *to_axes, *([column_of(flow.across)] if flow.across else [])}
    if flow.across and column_of(flow.across) not in axed(amount):
        raise InputError(f'across needs a matrix as its rate: by = ["{moved}", "{moved}"]')
    for axis in axed(amount):
        if is_column(axis) and axis not in own:
            raise InputError(
                f"its rate is a matrix by {axis[:-1]}: use mix(matrix, ...), or across"
            )
        if axis not in own:
            raise InputError(
                f"its rate is by {axis}, but neither of its ends is. For the total, write "
                f"sum(..., {axis})"
            )
    rate = amount if flow.rate is not None else ex.build("*", amount, ex.symbol(str(source)))
    if flow.along:
        size = strata.size([flow.along])
        rate = ex.build("*", axed.constant(np.arange(size) < size - 1, (flow.along,)), rate)
    if flow.across:
        pair = (flow.across, column_of(flow.across))
        rate = ex.build("*", axed.constant(1 - np.eye(strata.size(pair[:1])), pair), rate)
    rate = axed.picked(rate, {n: i for n, i in named.items() if n in axed(rate)})
    free = strata.ordered(own - named.keys())

    def route(cells: Axes, levels: Mapping[str, int], *first: Step) -> tuple[Step, ...]:
        extra = tuple(
            strata.axis(n) for n in free if n not in cells and not (first and is_column(n))
        )
        summed = [Step("reduce", (len(strata), extra))] if extra else []
        return (*first, *summed, *([Step("*", axed.mask(levels))] if levels else []))

    move = []
    if flow.along:
        move = [Step("shift", (len(strata), strata.axis(flow.along)))]
    if flow.across:
        move = [Step("arrive", (strata.axis(flow.across), strata.axis(column_of(flow.across))))]
    return Transfer(
        name,
        source,
        target,
        rate,
        flow.new,
        free,
        route(from_axes, start) if source else (),
        route(to_axes, end, *move) if target else (),
        tuple(start.items()),
        tuple(end.items()),
        flow.along,
        flow.across,
    )
