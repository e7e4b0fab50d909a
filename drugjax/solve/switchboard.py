"""A system's switches in numbers: when each is next due, how near it is, and what firing does.

The modes are one flat vector. A switch whose time is known is *scheduled*: a step ends on it. Any
other is *watched*: a step that passes it is tried again, shorter, and two Newton steps then land on
it. Either way the step's length is differentiable, so gradients see the moment move.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from drugjax.model import expression as ex
from drugjax.model.expression import TIME, Expr
from drugjax.solve.intervals import Interval, enclose, exceeded
from drugjax.solve.sliding import SLIDING
from drugjax.solve.system import Switch, System, fired_name, slope_name

ROUNDING = 8 * np.finfo(float).eps
Modes = Float[Array, " mode"]
Known = Mapping[str, Any]


class Margins(NamedTuple):
    """For the upper bound of each watched cell, then for each lower bound."""

    excess: Float[Array, " side"]  # above 0 once it is passed
    rise: Float[Array, " side"]
    rounding: Float[Array, " side"]


def first_of(chosen: Bool[Array, " n"]) -> Int[Array, ""]:
    return jnp.where(chosen, jnp.arange(len(chosen)), len(chosen) - 1).min()


def entry(values: Any, place: Any) -> Array:
    """`values[place]`. The gradient of indexing is a scatter, which stops XLA fusing a loop."""
    return jnp.where(jnp.arange(len(values)) == place, values, 0).sum()


class Switchboard:
    def __init__(self, system: System, moving: Collection[str]) -> None:
        """`moving` are the constants that gradients are taken by."""
        self.system = system
        self.scheduled = [own for own in system.switches if own.due is not None]
        self.watched = [own for own in system.switches if own.due is None]
        # Scheduled cells that are due at one time fire together if they are of one group. A time
        # that can move needs a step of its own, and events happen in turn.
        groups: list[int] = []
        for own in self.scheduled:
            count, fresh = self._count(own), len(groups) + 1
            moves = own.due is not None and not own.due.names.isdisjoint(moving)
            groups += range(fresh, fresh + count) if moves else [fresh * own.is_event] * count
        self.groups = np.array(groups, int)
        self.is_event = np.array(
            [o.is_event for o in self.scheduled for _ in range(self._count(o))]
        )
        self.sides = 2 * sum(map(self._count, self.watched))

    def _shape(self, switch: Switch) -> tuple[int, ...]:
        return self.system.mode_shapes[switch.ladder.mode]

    def _count(self, switch: Switch) -> int:
        return math.prod(self._shape(switch))

    def _flat(self, switches: Sequence[Switch], values: Sequence[Any]) -> Array:
        shaped = map(jnp.broadcast_to, values, map(self._shape, switches))
        return jnp.concatenate([jnp.ravel(value).astype(float) for value in shaped])

    def _named(self, switches: Sequence[Switch], flat: Array) -> dict[str, Array]:
        named, offset = {}, 0
        for own in switches:
            cells = flat[offset : (offset := offset + self._count(own))]
            named[own.ladder.mode] = cells.reshape(self._shape(own))
        return named

    def with_modes(self, constants: Known, modes: Modes | None) -> dict[str, Any]:
        named = {} if modes is None else self._named(self.system.switches, modes)
        return {**constants, **named}

    def first_modes(self, constants: Known, t: Any, y: Array) -> Modes:
        known, switches = dict(constants), self.system.switches
        for own in switches:
            value = self.system.evaluate([own.ladder.by_value], y, known, t)[0]
            known[own.ladder.mode] = jnp.broadcast_to(value, self._shape(own))
        return self._flat(switches, [known[own.ladder.mode] for own in switches])

    def dues(self, known: Known) -> Float[Array, " scheduled"]:
        roots: list[Any] = [own.due for own in self.scheduled]
        return self._flat(self.scheduled, ex.evaluate(roots, known))

    def margins(self, known: Known, t: Any, y: Array, slope: Array) -> Margins:
        known = {**known, **self.system.by_compartment(slope, slope_name)}
        rows = [
            (o.ladder.gap, o.ladder.low, o.ladder.high, o.ladder.size, o.rise) for o in self.watched
        ]
        values = self.system.evaluate([root for row in rows for root in row], y, known, t)
        gap, low, high, size, rise = (self._flat(self.watched, values[i::5]) for i in range(5))
        return Margins(
            jnp.concatenate([gap - high, low - gap]),
            jnp.concatenate([rise, -rise]),
            ROUNDING * jnp.concatenate([size, size]),
        )

    def after_events(self, known: Known, t: Any, y: Array, fired: Any) -> Array:
        named = self._named(self.scheduled, fired.astype(float))
        known = {**known, **{fired_name(mode): value for mode, value in named.items()}}
        return y + self.system.equations.state(self.system.each(self.system.changes, y, known, t))

    def fire(
        self,
        known: Known,
        t: Any,
        states: tuple[Array, Array],
        fired: tuple[Any, Any],
        drift: Any,
    ) -> Modes:
        """The modes after some scheduled cells and some watched sides have fired.

        `states` are before and after events. A sliding state may stray for a time of `drift`.
        """
        system, changed = self.system, dict(known)
        steps = self._named(self.scheduled, fired[0].astype(float)) if self.scheduled else {}
        if self.watched:
            up, down = fired[1].astype(float).reshape(2, -1)
            steps.update(self._named(self.watched, up - down))

        def now(*roots: Expr) -> tuple[Array, ...]:
            return system.evaluate(roots, states[1], changed, t)

        for own in system.switches:
            ladder, step = own.ladder, steps[own.ladder.mode]
            if own.due is not None:
                step = step * jnp.sign(system.evaluate([own.rise], states[0], known, t)[0])
            mode = known[ladder.mode] + (step * SLIDING if own.pushes else step)
            jolted = system.mode_shapes.keys() | (
                set(system.compartments) if system.changes else ()
            )
            if not own.is_event and not ladder.gap.names.isdisjoint(jolted):
                # Another switch, or an event, may have moved this gap at a stroke.
                before = system.evaluate([ladder.gap], states[0], known, t)[0]
                gap, size, by_value = now(ladder.gap, ladder.size, ladder.by_value)
                jumped = jnp.abs(gap - before) > ROUNDING * size
                if own.due is not None:
                    jumped |= now(own.rise)[0] == 0
                mode = jnp.where(jumped, by_value, mode)
            changed[ladder.mode] = mode
        for own in system.switches:
            if own.pushes and own.ladder.rung:
                ladder, mode = own.ladder, changed[own.ladder.mode]
                gap, size, by_value = now(ladder.gap, ladder.size, ladder.by_value)
                rung, below, above = now(own.ladder.rung, *own.pushes)
                slack = ROUNDING * size + drift * (jnp.abs(below) + jnp.abs(above))
                side = mode + jnp.where(above > 0, SLIDING, jnp.where(below < 0, -SLIDING, 0.0))
                side = jnp.where(jnp.abs(gap - rung) > slack, by_value, side)
                changed[ladder.mode] = jnp.where(mode != jnp.floor(mode), side, mode)
        return self._flat(system.switches, [changed[own.ladder.mode] for own in system.switches])

    @property
    def limits_steps(self) -> bool:
        return bool(self.system.limits) or any(own.drift for own in self.watched)

    def safe_step(self, known: Known, t: Any, y: Array, h: Array, least: Any) -> Array:
        """`h`, halved until the rates' dependence on time can hide nothing within it."""
        system = self.system
        values = {**known, **system.by_compartment(y)}
        curved = [own for own in self.watched if own.drift]

        def too_long(h: Array) -> Array:
            roots: list[Any] = [limit.argument for limit in system.limits]
            roots += [root for own in curved for root in (own.ladder.gap, own.drift)]
            bounds = iter(enclose(roots, values, Interval(t, t + h)))
            tests = [exceeded(limit, values, next(bounds)) for limit in system.limits]
            for own in curved:
                gap, drift = next(bounds), next(bounds)
                ladder = own.ladder
                roots = [ladder.gap, ladder.low, ladder.high]
                first, low, high = ex.evaluate(roots, {**values, TIME: t})
                # A gap that only rises or only falls shows any crossing at the end of the step.
                meets = (jnp.fmax(gap.low, first + h * drift.low) < low) | (
                    jnp.fmin(gap.high, first + h * drift.high) > high
                )
                tests.append(meets & (drift.low < 0) & (drift.high > 0))
            if not jnp.ndim(h):
                tests = [jnp.any(test) for test in tests]
            return (sum(tests) > 0) & (h > least)

        def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            long = too_long(carry[0])
            return jnp.where(long, carry[0] / 2, carry[0]), jnp.any(long)

        return jax.lax.while_loop(lambda carry: carry[1], halve, (h, jnp.array(True)))[0]
