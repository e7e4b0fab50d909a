"""A model's equations restated for whole people: routes to jump along, and what each jump does."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from drugjax.chance.timing import NOW, can_be_bounded, curved_switches, in_steps, windowed
from drugjax.errors import InputError
from drugjax.model import expression as ex
from drugjax.model.calculus import tangents
from drugjax.model.equations import Equations
from drugjax.model.expression import TIME, ZERO, Expr, build
from drugjax.model.flows import Event, Transfer
from drugjax.solve.freezing import can_empty
from drugjax.solve.intervals import Limit, limits_of
from drugjax.solve.system import event_switch

POPULATION = "people in a unit"
Cells = tuple[Array, ...]  # by compartment or by route, with one axis for each stratum


class Route(NamedTuple):
    """A transfer, with one channel for each of its cells. `counted` names its numbers of jumps."""

    transfer: Transfer
    rate: Expr  # in people
    counted: str
    present: Expr | None  # the people in each channel's source


class Occasion(NamedTuple):
    """An event. `due` is its next time, given how often it has happened, which `mode` names."""

    mode: str
    passed: Expr  # how often it happened before the start
    due: Expr
    every: Expr | None
    routes: tuple[Route, ...]
    changes: tuple[Expr, ...]
    is_share: bool


class Subject(NamedTuple):
    """What a process is made from, and compiled code is keyed on."""

    equations: Equations
    written: tuple[tuple[str, Expr], ...]  # counters, as parsed: their flow(x) counts jumps
    scaled: bool  # whether a unit of the state is more people than one


@dataclass(frozen=True, eq=False)
class Process:
    equations: Equations
    routes: tuple[Route, ...]
    changes: tuple[Expr, ...]  # of each compartment, by the routes' counts
    losses: tuple[Expr, ...]
    accruing: dict[str, Expr]  # the rates that counters integrate between jumps
    waits: tuple[Expr, ...]
    occasions: tuple[Occasion, ...]
    held: tuple[str, ...]  # flows and counters that are held level through each max_step
    can_block: bool  # a rate may be above 0 with nobody to move

    @functools.cached_property
    def rates(self) -> tuple[Expr, ...]:
        return tuple(route.rate for route in self.routes)

    @functools.cached_property
    def timed(self) -> bool:
        roots = (*self.rates, *self.changes, *self.accruing.values())
        return any(not root.names.isdisjoint((TIME, NOW)) for root in roots)

    @functools.cached_property
    def accrual_limits(self) -> tuple[Limit, ...]:
        return limits_of([*self.accruing.values()])

    @functools.cached_property
    def accrual_switches(self) -> tuple[tuple[Expr, ...], tuple[Expr, ...]]:
        return curved_switches([*self.accruing.values()])

    @functools.cached_property
    def channels(self) -> int:
        return sum(self.equations.strata.size(route.transfer.axes) for route in self.routes)

    @functools.cached_property
    def movers(self) -> tuple[Route, ...]:
        """The routes of the flows, then those of the events."""
        return (*self.routes, *(route for own in self.occasions for route in own.routes))

    def shaped(self, value: Any, axes: Sequence[str]) -> Array:
        shape = self.equations.strata.expanded_shape(axes)
        return jnp.broadcast_to(jnp.asarray(value, float), shape)

    def by_route(self, routes: Sequence[Route], values: Sequence[Any]) -> Cells:
        pairs = zip(routes, values, strict=True)
        return tuple(self.shaped(value, route.transfer.axes) for route, value in pairs)

    def named(self, people: Cells) -> dict[str, Array]:
        return dict(zip(self.equations.compartments, people, strict=True))

    def counts(self, routes: Sequence[Route], counts: Sequence[Array]) -> dict[str, Array]:
        return {route.counted: own for route, own in zip(routes, counts, strict=True)}

    def plus(self, people: Cells, changes: Sequence[Any]) -> Cells:
        return tuple(own + change for own, change in zip(people, changes, strict=True))


def _marked(flows: Sequence[Transfer], title: str) -> list[Transfer]:
    return [flow.with_amount(ex.symbol(f"{title} {i}")) for i, flow in enumerate(flows)]


def _routes(
    equations: Equations, flows: Sequence[Transfer], rates: Sequence[Expr], title: str
) -> tuple[Route, ...]:
    def present(flow: Transfer) -> Expr | None:
        levels = dict(flow.source_levels)
        return equations.axed.picked(ex.symbol(flow.source), levels) if flow.source else None

    return tuple(
        Route(marked, rate, marked.rate.value, present(marked))
        for marked, rate in zip(_marked(flows, title), rates, strict=True)
    )


def _counter_parts(
    equations: Equations, flows: Sequence[Transfer], rate: Expr, written: Expr | None
) -> tuple[Expr, Expr]:
    """What a counter gains by the jumps, and the rate that it integrates between them."""
    used = {node.value for node in ex.walk([written or ZERO]) if node.op == "flow"}
    if written is None or not used:
        return ZERO, rate
    marked = _marked(flows, "jumps")
    axes = {flow.rate.value: flow.axes for flow in marked}

    def resolved(own: Sequence[Transfer]) -> Expr:
        declared = tuple((flow.name, flow) for flow in own)
        return dataclasses.replace(equations.rewritten({}, axes), declared=declared).resolve(
            written
        )

    if (whole := resolved(flows)) in ex.walk([rate]):
        changes = {whole: resolved(marked)}
    else:
        # The counter has been rewritten since, so its flows are known only by their rates.
        named = [(f.rate, m.rate) for f, m in zip(flows, marked, strict=True) if f.name in used]
        changes = {own: mark for own, mark in named if sum(r is own for r, _ in named) == 1}
    found = ex.replace([rate], changes)
    if not ex.is_affine(found, axes):
        return ZERO, rate
    by_jumps = tangents(found, {name: ex.symbol(name) for name in axes})[0]
    return by_jumps, ex.substitute(found, dict.fromkeys(axes, ZERO))[0]


def _is_share(event: Any, flow: Transfer) -> bool:
    if isinstance(event, Event):
        return event.share is not None
    rate, source = flow.rate, ex.symbol(str(flow.source))
    while rate.op in ("pick", "*"):
        rate = rate.args[-1]
    return rate is source


def _boundable(equations: Equations, named: Sequence[tuple[str, Expr]]) -> list[Expr]:
    roots = []
    for name, rate in named:
        if not can_be_bounded(rate):
            if equations.max_step is None:
                raise InputError(
                    f"the rate of {name} depends on time in a way that drugjax cannot bound, so "
                    "random runs could miss a change in it. Write it with comparisons, jnp.interp "
                    "or an input of t itself, or give a max_step within which it may be held level"
                )
            rate = in_steps(rate, equations.max_step)
        roots.append(rate)
    return roots


@functools.lru_cache(maxsize=64)
def process_of(subject: Subject) -> Process:
    equations, written = subject.equations.with_tallies(), dict(subject.written)
    flows = [flow for flow in equations.flows if flow.target not in equations.counters]
    counters = {str(f.target): f.rate for f in equations.flows if f.target in equations.counters}
    scale = ex.symbol(POPULATION) if subject.scaled else ex.ONE
    units: Mapping[str, Expr] = {
        name: build("/", ex.symbol(name), scale) for name in equations.compartments
    }

    def in_people(rate: Expr) -> Expr:
        return build("*", scale, ex.substitute([rate], units)[0])

    parts = {n: _counter_parts(equations, flows, r, written.get(n)) for n, r in counters.items()}
    named = [(flow.name, in_people(flow.rate)) for flow in flows]
    named += [(name, in_people(own[1])) for name, own in parts.items()]
    named += [(name, ex.substitute([own[0]], units)[0]) for name, own in parts.items()]
    roots, waits = windowed(_boundable(equations, named))
    routes = _routes(equations, flows, roots[: len(flows)], "jumps")
    accruing = dict(zip(counters, roots[len(flows) :], strict=False))
    by_jumps = dict(zip(counters, roots[len(flows) + len(counters) :], strict=True))
    transfers = [route.transfer for route in routes]
    changes = zip(equations.compartments, equations.balance(transfers), strict=True)

    occasions, events = [], dict(subject.equations.events)
    for place, jump in enumerate(equations.jumps):
        switch = event_switch(jump, mode := f"event {place}")
        amounts = [in_people(flow.rate) for flow in jump.transfers]
        own = _routes(equations, jump.transfers, amounts, "moved")
        moved = equations.balance(route.transfer for route in own)
        is_share = all(_is_share(events[jump.name], flow) for flow in jump.transfers)
        due = switch.due or ZERO
        occasions.append(
            Occasion(mode, switch.ladder.by_value, due, jump.every, own, moved, is_share)
        )
    return Process(
        equations=equations,
        routes=routes,
        changes=tuple(by_jumps.get(name, change) for name, change in changes),
        losses=tuple(
            ex.total(flow.loss for flow in transfers if flow.source == name)
            for name in equations.compartments
        ),
        accruing={name: rate for name, rate in accruing.items() if rate is not ZERO},
        waits=waits,
        occasions=tuple(occasions),
        held=tuple(dict.fromkeys(name for name, rate in named if not can_be_bounded(rate))),
        can_block=bool(equations.strata or can_empty(equations)),
    )
