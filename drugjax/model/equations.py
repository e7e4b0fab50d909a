"""The structure of a model without its values: what every compiled function is keyed on."""

import dataclasses
import functools
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Int

from drugjax.errors import InputError, located, require_known
from drugjax.model import expression as ex
from drugjax.model.axes import Axed, mixed_strata
from drugjax.model.cells import Scalars as Scalars
from drugjax.model.evaluation import Evaluation
from drugjax.model.expression import TIME, Expr
from drugjax.model.flows import EVERY as EVERY
from drugjax.model.flows import Event, Jump, Transfer, sources, transfer
from drugjax.model.flows import Flow as Flow
from drugjax.model.parser import check_name as check_name
from drugjax.model.strata import Axes, Strata, knot_axis

HELD_TIME = "held time"


def series_names(name: str) -> tuple[str, str]:
    """The two parameters that hold an input's series."""
    return f"{name}.times", f"{name}.values"


def series_at(at: Expr, name: str, interpolate: str) -> Expr:
    times, values = map(ex.symbol, series_names(name))
    return ex.table(at, times, values, interpolate)


def _no_flow_here(name: str) -> Expr:
    raise InputError(f"flow({name}) is for tallies and outcomes; to share a rate, name it in [let]")


@dataclass(frozen=True)
class Equations(Evaluation):
    compartments: tuple[str, ...]
    parameters: tuple[str, ...]
    users: tuple[str, ...]
    declared: tuple[tuple[str, Any], ...]  # each a Flow as written, or a Transfer
    lets: tuple[tuple[str, Expr], ...] = ()  # each may use those before it
    strata: Strata = dataclasses.field(default_factory=Strata)
    by: tuple[tuple[str, Axes], ...] = ()  # the names that have axes
    interpolations: tuple[tuple[str, str], ...] = ()  # of each input
    events: tuple[tuple[str, Any], ...] = ()  # each an Event as written, or a Jump
    tallies: tuple[tuple[str, Expr], ...] = ()
    counters: tuple[str, ...] = ()  # compartments that only add up a rate
    restarting: tuple[str, ...] = ()  # counters that go back to 0 after each saved time
    max_step: float | None = None

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.compartments, self.parameters, len(self.declared)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Equations, tuple(getattr(self, f.name) for f in dataclasses.fields(self))

    # What the written names mean

    @property
    def series(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.interpolations)

    @cached_property
    def definitions(self) -> dict[str, Expr]:
        """Each input and `let` in terms of compartments, parameters and time alone."""
        known = {name: series_at(ex.symbol(TIME), name, how) for name, how in self.interpolations}
        for name, value in self.lets:
            with located(f"let.{name}"):
                known[name] = self.axed.resolve([value], known, _no_flow_here)[0]
        return known

    def _with(self, extra: Mapping[str, Axes] | None) -> Axed:
        return Axed(self.strata, {**self.named_axes, **extra}) if extra else self.axed

    def resolve(self, written: Expr, extra: Mapping[str, Axes] | None = None) -> Expr:
        """A parsed expression, ready to evaluate. `extra` gives further names and their axes."""
        extra = extra or {}
        meanings = {n: value for n, value in self.definitions.items() if n not in extra}
        known = {**self.input_spans, **meanings, **extra}
        require_known("name", sorted(written.names - {TIME}), known)
        return self._with(extra).resolve([written], meanings, self.flow_rate)[0]

    def axes(self, value: Expr, extra: Mapping[str, Axes] | None = None) -> Axes:
        return self._with(extra)(value)

    def summed(self, value: Expr, extra: Mapping[str, Axes] | None = None) -> Expr:
        """The total over all its strata."""
        return self.axed.summed(value, self.axes(value, extra))

    # Flows and events

    @cached_property
    def _drained(self) -> dict[str, Axes]:
        return {name: self.axes_of(name) for name in self.compartments}

    def _transfers(self, name: str, flow: Flow) -> list[Transfer]:
        amount = self.axed.resolve([flow.amount], self.definitions, _no_flow_here)[0]
        return [
            transfer(name, flow, source, amount, self._drained, self.axed)
            for source in sources(flow, self._drained, self.axed)
        ]

    @cached_property
    def flows(self) -> tuple[Transfer, ...]:
        found: list[Transfer] = []
        for name, flow in self.declared:
            with located(f"flows.{name}"):
                found += [flow] if isinstance(flow, Transfer) else self._transfers(name, flow)
        return tuple(found)

    @cached_property
    def jumps(self) -> tuple[Jump, ...]:
        found = []
        for name, event in self.events:
            with located(f"events.{name}"):
                found.append(self._jump(name, event) if isinstance(event, Event) else event)
        return tuple(found)

    def _jump(self, name: str, event: Event) -> Jump:
        def timing(value: Expr) -> Expr:
            return self.axed.resolve([value], self.definitions, _no_flow_here)[0]

        at = tuple(map(timing, event.at if isinstance(event.at, tuple) else [event.at]))
        every, until = (value and timing(value) for value in (event.every, event.until))
        return Jump(name, tuple(self._transfers(name, event.flow)), at, every, until)

    @cached_property
    def written_flows(self) -> tuple[tuple[str, Any], ...]:
        """The flows with "*" expanded and whole rates. Without strata they keep `let` names."""
        declared = dict(self.declared)
        written: list[tuple[str, Flow | Transfer]] = []
        for own in self.flows:
            flow = declared[own.name]
            if isinstance(flow, Flow) and not self.strata:
                rate = flow.rate or ex.build("*", flow.per_capita, ex.symbol(str(own.source)))
                written.append((own.name, Flow(own.source, own.target, rate, new=own.new)))
            else:
                written.append((own.name, own))
        return tuple(written)

    @cached_property
    def rates(self) -> tuple[Expr, ...]:
        return tuple(flow.rate for flow in self.flows)

    def flow_rate(self, name: str) -> Expr:
        """A flow's rate. One from "*" is summed over its sources, on the strata that they share."""
        require_known("flow", [name], dict(self.declared))
        own = [flow for flow in self.flows if flow.name == name]
        shared = [axis for axis in self.strata.names if all(axis in flow.axes for flow in own)]
        return ex.total(
            self.axed.spread(self.axed.summed(flow.rate, set(flow.axes) - set(shared)), shared)
            for flow in own
        )

    def balance(self, flows: Iterable[Any]) -> tuple[Expr, ...]:
        """Each compartment's inflows less its outflows."""
        change, flows = dict.fromkeys(self.compartments, ex.ZERO), list(flows)
        for op, end, amount in (("+", "target", "gain"), ("-", "source", "loss")):
            for flow in flows:
                if (name := getattr(flow, end)) is not None:
                    change[name] = ex.build(op, change[name], getattr(flow, amount, flow.rate))
        return tuple(change.values())

    @cached_property
    def derivatives(self) -> tuple[Expr, ...]:
        return self.balance(self.flows)

    @cached_property
    def turnovers(self) -> tuple[Expr, ...]:
        return self.turnovers_of(self.flows)

    def turnovers_of(self, flows: Iterable[Transfer]) -> tuple[Expr, ...]:
        """Each compartment's inflows plus its outflows: the scale of its derivative."""
        terms: dict[str | None, list[Expr]] = {name: [] for name in (None, *self.compartments)}
        for flow in flows:
            size = flow.with_amount(ex.build("abs", flow.rate))
            terms[flow.source].append(size.loss)
            terms[flow.target].append(size.gain)
        return tuple(ex.total(terms[name]) for name in self.compartments)

    @cached_property
    def uses_time(self) -> bool:
        return bool(self.events) or any(TIME in rate.names for rate in self.rates)

    @cached_property
    def independent(self) -> Axes:
        """The strata whose levels never act on each other."""
        free = {a for a in self.strata.names if all(a in own for own in self._drained.values())}
        rates = []
        for flow in (*self.flows, *(own for jump in self.jumps for own in jump.transfers)):
            free -= flow.crossed
            # A rate that is taken at the level which its ends name stays in that level.
            named = {*dict(flow.source_levels), *dict(flow.target_levels)}
            own = flow.rate.op == "pick" and named >= set(mixed_strata(flow.rate))
            rates.append(flow.rate.args[0] if own else flow.rate)
        for node in ex.walk(rates):
            if not node.names.isdisjoint(self.compartments):
                free -= set(self.strata.names if node.op == "opaque" else mixed_strata(node))
        return self.strata.ordered(free)

    @cached_property
    def blocks(self) -> Int[np.ndarray, "block place"]:
        """The cells in groups that do not act on each other."""
        parts = []
        for name in self.compartments:
            first = [self.axes_of(name).index(axis) for axis in self.independent]
            places = self.places(name).reshape(self.shape_of(name))
            places = np.moveaxis(places, first, range(len(first)))
            parts.append(places.reshape(self.strata.size(self.independent), -1))
        return np.concatenate(parts, 1)

    # Other models, made from this one

    def _resolved(self, flows: Iterable[Transfer], **changes: Any) -> "Equations":
        declared = tuple((flow.name, flow) for flow in flows)
        events = tuple((jump.name, jump) for jump in self.jumps)
        return dataclasses.replace(self, **{"declared": declared, "events": events, **changes})

    def rewritten(
        self, changes: Mapping[Expr, Expr], added: Sequence[str] | Mapping[str, Axes] = ()
    ) -> "Equations":
        """The same flows with some subexpressions replaced, and `added` as further parameters.

        An input is replaced by way of its definition, or of its name.
        """
        inputs = {n: own for n in self.series if (own := changes.get(ex.symbol(n)))}
        changes = {**changes, **{self.definitions[n]: own for n, own in inputs.items()}}

        def moved(flows: Sequence[Transfer]) -> tuple[Transfer, ...]:
            rates = ex.replace([flow.rate for flow in flows], changes)
            return tuple(flow.with_amount(rate) for flow, rate in zip(flows, rates, strict=True))

        def named(values: Mapping[str, Expr]) -> tuple[tuple[str, Expr], ...]:
            return tuple(zip(values, ex.replace([*values.values()], changes), strict=True))

        def shifted(jump: Jump) -> Jump:
            every, until = (v and ex.replace([v], changes)[0] for v in (jump.every, jump.until))
            at = tuple(ex.replace(jump.at, changes))
            return Jump(jump.name, moved(jump.transfers), at, every, until)

        axes = added.items() if isinstance(added, Mapping) else ()
        return self._resolved(
            moved(self.flows),
            parameters=(*self.parameters, *added),
            by=(*self.by, *((name, tuple(own)) for name, own in axes if own)),
            lets=named(self.definitions),
            events=tuple((jump.name, shifted(jump)) for jump in self.jumps),
            tallies=named(self.tally_rates),
        )

    @functools.lru_cache(maxsize=64)  # noqa: B019
    def with_series(self, series: tuple[tuple[str, int, str], ...]) -> "Equations":
        """The model for inputs of other lengths, given as (name, times, interpolate)."""
        knots = {own: knot_axis(count) for name, count, _ in series for own in series_names(name)}
        by = tuple((n, (knots[n], *axes[1:]) if n in knots else axes) for n, axes in self.by)
        changed = dataclasses.replace(self, by=by, interpolations=tuple(s[::2] for s in series))
        return self if changed == self else changed

    def held(self) -> "Equations":
        """The rates as they are at one time, which is one more parameter. Events are left out."""
        still = self.rewritten({ex.symbol(TIME): ex.symbol(HELD_TIME)}, [HELD_TIME])
        return dataclasses.replace(still, events=())

    def with_counters(self, counters: Mapping[str, Expr], restart: bool = False) -> "Equations":
        """The model with one more compartment for each rate that is to be integrated.

        With `restart` they go back to 0 after each saved time, so no total is a difference.
        """
        axes = {name: self.axed(rate) for name, rate in counters.items()}
        inflows = [Transfer(n, None, n, rate, axes=axes[n]) for n, rate in counters.items()]
        return self._resolved(
            (*self.flows, *inflows),
            compartments=(*self.compartments, *counters),
            by=(*self.by, *((name, own) for name, own in axes.items() if own)),
            tallies=tuple((n, rate) for n, rate in self.tally_rates.items() if n not in counters),
            counters=(*self.counters, *counters),
            restarting=(*self.restarting, *(counters if restart else ())),
        )

    @cached_property
    def tally_rates(self) -> dict[str, Expr]:
        rates = {}
        for name, rate in self.tallies:
            with located(f"tallies.{name}"):
                rates[name] = self.resolve(rate)
        return rates

    @cached_property
    def _with_tallies(self) -> "Equations":
        return self.with_counters(self.tally_rates) if self.tallies else self

    def with_tallies(self) -> "Equations":
        return self._with_tallies

    def padded(self, initial: Sequence[Any]) -> Scalars:
        """The initial values of the first compartments, then 0 for each counter that is left."""
        further = np.shape(initial[0])[len(self.axes_of(self.compartments[0])) :]
        rest = self.compartments[len(initial) :]
        zeros: list[Any] = [np.zeros((*self.shape_of(name), *further)) for name in rest]
        return (*initial, *zeros)

    def without(self, emptied: Collection[str]) -> "Equations":
        """The model on the face where the `emptied` compartments hold nobody. It has no events."""
        rates = ex.substitute(self.rates, dict.fromkeys(emptied, ex.ZERO))
        declared = []
        for flow, rate in zip(self.flows, rates, strict=True):
            source, target = (None if end in emptied else end for end in (flow.source, flow.target))
            if rate is not ex.ZERO and (source or target):
                own = dataclasses.replace(flow, source=source, target=target, rate=rate, new=False)
                declared.append((flow.name, own))
        return Equations(
            tuple(name for name in self.compartments if name not in emptied),
            self.parameters,
            (),
            tuple(declared),
            strata=self.strata,
            by=tuple((name, axes) for name, axes in self.by if name not in emptied),
            counters=tuple(name for name in self.counters if name not in emptied),
            max_step=self.max_step,
        )

    def written_out(self) -> "Equations":
        """An equal model without strata, whose names are the labels of this one's cells."""
        from drugjax.model.written_out import written_out

        return written_out(self)
