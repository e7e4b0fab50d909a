"""One run as it goes, and what both kinds of step need to know of it.

Steps are written for a single run. `walk` maps them over a block, on the axis LANES.
"""

import enum
import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt64

from drugjax.chance.process import Cells, Process, Route
from drugjax.chance.timing import NOW, bounds
from drugjax.model import expression as ex
from drugjax.model.expression import TIME
from drugjax.solve.intervals import Interval, Limit, exceeded

LANES = "lanes"
_GAUSS = np.polynomial.legendre.leggauss(3)
# As shares of the time span: how closely a counter locates a jump in its rate, and a kink.
_AT_A_JUMP, _AT_A_KINK = 1e-8, 1e-4


class Outcome(enum.IntEnum):
    """What the last step did. From 0 up, it was a jump in that channel. A failure lasts."""

    MOVED = -1  # in time, or by a leap
    WAITING = -2  # for a saved time or an event
    BAD_RATE = -3
    UNBOUNDED = -4
    TOO_LONG = -5
    TOO_MANY = -6
    BAD_EVENT = -7


class Run(NamedTuple):
    t: Float[Array, ""]
    people: Cells
    steps: Int[Array, ""]  # also the counter of its random numbers
    outcome: Int[Array, ""]
    reach: Float[Array, ""]  # the length of the next window to try
    blocked: Int[Array, ""]  # the last of `Process.movers` to find too few people, or -1

    @property
    def is_sound(self) -> Bool[Array, ""]:
        return self.outcome >= Outcome.WAITING


class Setting(NamedTuple):
    """What stays the same through a run."""

    known: dict[str, Any]
    key: UInt64[Array, ""]
    span: Float[Array, ""]
    instant: Float[Array, ""]  # times closer than this differ only by rounding
    most_steps: Int[Array, ""]


class Rates(NamedTuple):
    by_route: Cells  # 0 where there is nobody to move
    valid: Bool[Array, ""]
    blocked: Int[Array, ""]


def in_any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    return jax.lax.pmax(flag.astype(jnp.int32), LANES) > 0


def any_of(flags: Iterable[Any]) -> Bool[Array, ""]:
    return functools.reduce(jnp.logical_or, map(jnp.any, flags), jnp.array(False))


def total_of(values: Iterable[Any]) -> Float[Array, ""]:
    return functools.reduce(jnp.add, map(jnp.sum, values), jnp.zeros(()))


def least_of(values: Iterable[Any]) -> Float[Array, ""]:
    return functools.reduce(jnp.minimum, map(jnp.min, values), jnp.array(jnp.inf))


def outcome_of(*cases: tuple[Any, Any], otherwise: Any) -> Int[Array, ""]:
    """The outcome paired with the first condition that holds."""
    outcome = jnp.asarray(otherwise, jnp.int64)
    for holds, own in reversed(cases):
        outcome = jnp.where(holds, jnp.asarray(own, jnp.int64), outcome)
    return outcome


def scope(process: Process, setting: Setting, people: Cells, t: Any) -> dict[str, Any]:
    """Every name's value, in a window that starts at `t`."""
    return {**setting.known, **process.named(people), TIME: t, NOW: t + setting.instant}


def occupied(routes: Sequence[Route], values: dict[str, Any], rates: Cells) -> Cells:
    """The rates, with 0 where a source is empty."""
    present = ex.evaluate([route.present or ex.ONE for route in routes], values)
    return tuple(jnp.where(n > 0, rate, 0.0) for n, rate in zip(present, rates, strict=True))


def rounding_of(setting: Setting, total: Any) -> Any:
    """A rate that is negative by less than this is 0, but for rounding."""
    return 1e-9 / setting.span + 1e-13 * total


def rates_at(process: Process, setting: Setting, values: dict[str, Any], blocked: Any) -> Rates:
    written = process.by_route(process.routes, ex.evaluate(process.rates, values))
    rates = occupied(process.routes, values, tuple(jnp.where(own < 0, 0.0, own) for own in written))
    total = total_of(rates)
    negative = any_of(rate < -rounding_of(setting, total) for rate in written)
    for place in range(len(rates) if process.can_block else 0):
        blocked = jnp.where(jnp.any(written[place] > rates[place]), place, blocked)
    return Rates(rates, (total < jnp.inf) & ~negative, blocked)


def next_switch(process: Process, values: dict[str, Any]) -> Float[Array, ""]:
    waits = ex.evaluate(process.waits, values)
    return values[NOW] + least_of(jnp.where(wait >= 0, wait, jnp.inf) for wait in waits)


def rate_bounds(process: Process, values: dict[str, Any], during: Interval) -> Interval:
    """For each route, with 0 where a source is empty."""
    found, routes = bounds(process.rates, values, during), process.routes
    ends = ([own.low for own in found], [own.high for own in found])
    return Interval(*(occupied(routes, values, process.by_route(routes, end)) for end in ends))


def curves_too_much(
    limits: Sequence[Limit], share: float, values: dict[str, Any], during: Interval
) -> Bool[Array, ""]:
    """Whether a curved function of time moves by more than this share of the solver's limit."""
    found = bounds([limit.argument for limit in limits], values, during)
    tighter = (limit._replace(most=share * limit.most) for limit in limits)
    return any_of(exceeded(limit, values, own) for limit, own in zip(tighter, found, strict=True))


def too_long_to_accrue(
    process: Process, setting: Setting, values: dict[str, Any], during: Interval
) -> Bool[Array, ""]:
    length = (during.high - during.low) / setting.span
    tests = [curves_too_much(process.accrual_limits, 0.5, values, during) & (length > _AT_A_JUMP)]
    for switches, least in zip(process.accrual_switches, (_AT_A_JUMP, _AT_A_KINK), strict=True):
        tests += [
            (own.low != own.high) & (length > least) for own in bounds(switches, values, during)
        ]
    return any_of(tests)


def accrued(process: Process, values: dict[str, Any], people: Cells, during: Interval) -> Cells:
    """`people`, with what each counter gains in a window if the state stays as in `values`."""
    rates, length = [*process.accruing.values()], during.high - during.low
    nodes = zip(*_GAUSS, strict=True) if any(TIME in rate.names for rate in rates) else [(0.0, 2.0)]
    named = process.named(people)
    for node, weight in nodes:
        found = ex.evaluate(rates, {**values, TIME: during.low + length * (1 + node) / 2})
        for name, rate in zip(process.accruing, found, strict=True):
            named[name] += jnp.where(length > 0, rate * length * (weight / 2), 0.0)
    return tuple(named.values())
