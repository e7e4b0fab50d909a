"""A model's equations arranged for the solver: smooth rates, and the switches between them."""

import functools
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from drugjax.errors import DrugjaxWarning
from drugjax.model import expression as ex
from drugjax.model.calculus import tangents
from drugjax.model.collect import gathered, hoisted
from drugjax.model.equations import Equations
from drugjax.model.expression import ONE, TIME, ZERO, Expr, build, number
from drugjax.model.flows import Jump
from drugjax.solve.freezing import Freezer, Ladder, can_empty, is_signed
from drugjax.solve.intervals import Limit, limits_of
from drugjax.solve.sliding import with_sliding

START = "start time"
_NEVER = number(math.inf)
_SAME_TIME = number(8 * np.finfo(float).eps)
_SMOOTH = {"name", "number", "array", "+", "-", "*", "/", "neg", "^", "exp", "log", "tanh"}
_SMOOTH |= {"reduce", "pick", "shift", "contract", "arrive"}


def slope_name(compartment: str) -> str:
    return f"slope of {compartment}"


def fired_name(mode: str) -> str:
    return f"firing of {mode}"


class Switch(NamedTuple):
    """A mode, and how the moment of its next change is found."""

    ladder: Ladder
    rise: Expr  # of the gap, given the slope of each compartment
    due: Expr | None  # the time, where the gap is linear in time. Other switches are watched
    drift: Expr | None = None  # of the gap by time alone, where that is curved
    pushes: tuple[Expr, Expr] | None = None  # the rise below and above, where the state can slide
    is_event: bool = False


@dataclass(frozen=True, eq=False)
class System:
    """`derivatives` use time, the state, `constants` and `held`: what only modes can change."""

    equations: Equations
    constants: dict[str, Expr]
    held: dict[str, Expr]
    derivatives: tuple[Expr, ...]
    switches: tuple[Switch, ...]  # each may use the modes before it; events come last
    mode_shapes: dict[str, tuple[int, ...]]
    changes: tuple[Expr, ...]  # of each compartment, by the events that are firing
    limits: tuple[Limit, ...]
    turnovers: tuple[Expr, ...]  # only where the state can slide
    periods: tuple[Expr, ...]  # of events, which must be above 0
    blind: bool  # a rate depends on time by way of code that cannot be looked into
    rough: bool  # a rate may jump, or start from zero as a fractional power
    can_dip: bool  # a compartment may fall below zero and return within one step

    @property
    def compartments(self) -> tuple[str, ...]:
        return self.equations.compartments

    @property
    def uses_time(self) -> bool:
        return any(TIME in slope.names for slope in self.derivatives)

    def by_compartment(self, state: Any, name: Any = str) -> dict[str, Any]:
        """The cells of a flat vector, or values by compartment, as `ex.evaluate` needs them."""
        own = self.equations
        parts = state if isinstance(state, tuple) else own.unflatten(state)
        pairs = zip(own.compartments, parts, strict=True)
        return {name(n): own.strata.expand(part, own.axes_of(n)) for n, part in pairs}

    def evaluate(
        self, roots: Sequence[Expr], state: Any, known: Mapping[str, Any], t: Any = 0.0
    ) -> tuple[Array, ...]:
        values = ex.evaluate(roots, {**known, **self.by_compartment(state), TIME: t})
        return tuple(jnp.asarray(value, float) for value in values)

    def each(
        self, roots: Sequence[Expr], state: Any, known: Mapping[str, Any], t: Any
    ) -> tuple[Array, ...]:
        """One root for each compartment, in that compartment's shape."""
        own, values = self.equations, self.evaluate(roots, state, known, t)
        if not own.strata:
            return tuple(jnp.broadcast_to(value, jnp.shape(state[0])) for value in values)
        return tuple(map(own.strata.compact, values, map(own.axes_of, own.compartments)))

    def field(self, state: Any, known: Mapping[str, Any], t: Any) -> Float[Array, "cell ..."]:
        return self.equations.state(self.each(self.derivatives, state, known, t))

    def mask(self, names: Any) -> Bool[np.ndarray, " cell"]:
        chosen = np.zeros(self.equations.size, bool)
        for name in names:
            chosen[self.equations.state_spans[name]] = True
        return chosen

    @functools.cached_property
    def noisy(self) -> Bool[np.ndarray, " cell"]:
        """Counters of a difference, whose tiny values may be rounding errors."""
        own, varying = self.equations, frozenset({*self.compartments, TIME})
        rates = {flow.target: flow.rate for flow in own.flows}
        signed = [name for name in own.restarting if _subtracts(rates[name], varying)]
        return self.mask(signed)

    @functools.cached_property
    def regrowing(self) -> Bool[np.ndarray, " cell"]:
        """The cells that can multiply from a trace."""
        own = self.equations
        feeding = (f.target for f in own.flows if f.target in f.rate.names and f.source != f.target)
        return self.mask({*own.users, *feeding})


def _subtracts(rate: Expr, varying: frozenset[str]) -> bool:
    return any(node.op == "-" and not node.names.isdisjoint(varying) for node in ex.walk([rate]))


def _is_blind(roots: Sequence[Expr]) -> bool:
    return any(node.op == "opaque" and TIME in node.names for node in ex.walk(roots))


def _switch(ladder: Ladder, state: frozenset[str], pushes: Any) -> Switch:
    gap = ladder.gap
    drift = tangents([gap], {TIME: ONE})[0]
    straight = ex.is_affine([gap], [TIME])
    if straight and gap.names.isdisjoint(state):
        bound = build("where", build(">", drift, ZERO), ladder.high, ladder.low)
        comes = build("*", build("!=", drift, ZERO), build("<", build("abs", bound), _NEVER))
        left = build("-", build("where", comes, bound, ZERO), ex.substitute([gap], {TIME: ZERO})[0])
        due = build("/", left, build("where", drift, drift, ONE))
        return Switch(ladder, drift, build("where", comes, due, _NEVER))
    rise = tangents([gap], {TIME: ONE, **{name: ex.symbol(slope_name(name)) for name in state}})[0]
    return Switch(ladder, rise, None, None if straight or _is_blind([gap]) else drift, pushes)


def event_switch(jump: Jump, mode: str) -> Switch:
    """A mode that counts how often an event has happened."""
    count, start = ex.symbol(mode), ex.symbol(START)
    before = build("-", start, build("*", _SAME_TIME, build("abs", start)))
    if len(jump.at) > 1:
        times = Expr("sorted", jump.at)
        passed = ex.total(build("<", time, before) for time in jump.at)
        due, comes = Expr("entry", (times, count)), build("<", count, number(len(jump.at)))
    elif jump.every is None:
        due, passed, comes = jump.at[0], build("<", jump.at[0], before), build("==", count, ZERO)
    else:
        turns = build("/", build("-", jump.at[0], before), jump.every)
        passed = build("max", build("neg", build("floor", turns)), ZERO)
        due, comes = build("+", jump.at[0], build("*", count, jump.every)), ONE
        if jump.until is not None:
            slack = build("*", _SAME_TIME, build("+", build("abs", jump.until), jump.every))
            comes = build("<=", due, build("+", jump.until, slack))
    ladder = Ladder(mode, ZERO, ZERO, passed, ZERO, ZERO)
    return Switch(ladder, ONE, build("where", comes, due, _NEVER), is_event=True)


@functools.lru_cache(maxsize=256)
def system_of(equations: Equations) -> System:
    moved = [flow for jump in equations.jumps for flow in jump.transfers]
    freezer = Freezer(equations, [*equations.rates, *(flow.rate for flow in moved)])
    rates, state = freezer.frozen(equations.rates), freezer.state
    events, firing = [], []
    for number_, jump in enumerate(equations.jumps):
        events.append(event_switch(jump, mode := f"event {number_}"))
        freezer.named[mode] = equations.axes(events[-1].due or ZERO)
        for flow in jump.transfers:
            amount = build("where", ex.symbol(fired_name(mode)), *freezer.frozen([flow.rate]), ZERO)
            firing.append(flow.with_amount(amount))
    ladders = list(freezer.ladders.values())
    timed = [*rates, *(ladder.gap for ladder in ladders)]
    rates, pushes = with_sliding(equations, rates, ladders)
    switches = (*(_switch(own, state, pushes.get(own.mode)) for own in ladders), *events)
    flows = [flow.with_amount(rate) for flow, rate in zip(equations.flows, rates, strict=True)]
    derivatives: Sequence[Expr] = equations.balance(flows)
    if not switches:
        derivatives = gathered(derivatives, freezer.varying)
    parts = {
        "derivatives": tuple(derivatives),
        "switches": switches,
        "changes": equations.balance(firing) if firing else (),
        "limits": limits_of(timed),
        "turnovers": equations.turnovers_of(flows) if pushes else (),
        "periods": tuple(jump.every for jump in equations.jumps if jump.every),
    }
    modes = [switch.ladder.mode for switch in switches]
    changing = {*freezer.varying, *modes, *map(fired_name, modes), *map(slope_name, state)}
    leaves, structure = jax.tree.flatten(parts)
    roots, constants = hoisted([leaf for leaf in leaves if isinstance(leaf, Expr)], changing)
    rest = iter(roots)
    parts = jax.tree.unflatten(
        structure, [next(rest) if isinstance(v, Expr) else v for v in leaves]
    )
    derivatives, held = hoisted(parts["derivatives"], freezer.varying, "held")
    axes = {mode: freezer.named[mode] for mode in modes}
    return System(
        equations=equations,
        constants=constants,
        held=held,
        mode_shapes={m: equations.strata.expanded_shape(a) if a else () for m, a in axes.items()},
        blind=_is_blind(timed),
        rough=equations.uses_time or any(n.op not in _SMOOTH for n in ex.walk(derivatives)),
        can_dip=bool(can_empty(equations))
        or any(
            is_signed(flow.rate, freezer.varying)
            for flow in equations.flows
            if flow.target not in equations.counters
        ),
        **{**parts, "derivatives": tuple(derivatives)},
    )


def has_lanes(equations: Equations) -> bool:
    """Whether a block of members can be solved side by side: numbers only, and no switches."""
    system = system_of(equations)
    tables = any(node.op == "array" for node in ex.walk(equations.rates))
    return not (equations.strata or equations.by or system.switches or tables)


def warn_if_blind(equations: Equations) -> None:
    if equations.max_step is None and system_of(equations).blind:
        warnings.warn(
            "a rate depends on time through JAX code that drugjax cannot look into, so the solver "
            "may step over a brief change in it. Give the model a max_step below the length of "
            "the briefest change, or write the rate with comparisons, jnp.interp or dj.Input",
            DrugjaxWarning,
            stacklevel=1,
        )
