"""One leap: Poisson numbers of jumps, by the weak trapezoidal method (Anderson and Koyama, 2012).

Its errors in the mean and in the variance fall with the square of the step. A step's length is
chosen before anything is drawn, and no draw is rejected, so the choice adds no bias.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from drugjax.chance.generator import poisson, uniform
from drugjax.chance.moving import capped
from drugjax.chance.people import MOST_PEOPLE
from drugjax.chance.process import Cells, Process
from drugjax.chance.run import (
    Outcome,
    Run,
    Setting,
    accrued,
    any_of,
    curves_too_much,
    in_any_lane,
    least_of,
    next_switch,
    occupied,
    outcome_of,
    rate_bounds,
    rates_at,
    scope,
    too_long_to_accrue,
    total_of,
)
from drugjax.model import expression as ex
from drugjax.model.expression import TIME
from drugjax.solve.intervals import Interval, limits_of

# In a leap, a cell is expected to change by a share within these, or by this many people. The share
# falls with the fourth root of its size, so that the error, its square, falls as chance does.
_CHANGE, _CHANGE_OF_ONE, _FEW = (0.002, 0.05), 0.3, 0.1
# The share of a cell that may leave in a leap: the first for a small cell, the last for a large.
_TURNOVER, _LARGE = (0.1, 0.4), 100
# A rate may change by this share, unless that moves next to nobody.
_RATE_CHANGE, _NOBODY, _NOBODY_AS_SHARE = 0.1, 1e-3, 1e-4


def _rates(process: Process, values: dict[str, Any], people: Cells) -> Cells:
    """At a state that no run need reach, so a rate that is undefined there counts as 0."""
    values = values | process.named(people)
    written = process.by_route(process.routes, ex.evaluate(process.rates, values))
    rates = occupied(process.routes, values, written)
    return tuple(jnp.where((rate > 0) & (rate < jnp.inf), rate, 0.0) for rate in rates)


def _longest(process: Process, values: dict[str, Any], rates: Cells, drifts: Any) -> Array:
    """The longest leap in which no cell changes or turns over too much."""
    names, limits = process.equations.compartments, []
    # An empty cell counts as holding one person, who may arrive during the leap.
    people = tuple(jnp.maximum(values[name], 1.0) for name in names)
    busiest = [*map(jnp.maximum, rates, _rates(process, values, people))]
    losses = ex.evaluate(process.losses, process.counts(process.routes, busiest))
    for name, size, loss, drift in zip(names, people, losses, drifts, strict=True):
        if name not in process.equations.counters:
            turnover = jnp.clip(_TURNOVER[1] * size / _LARGE, *_TURNOVER)
            change = jnp.clip(_CHANGE_OF_ONE / jnp.sqrt(jnp.sqrt(size)), *_CHANGE)
            limits += [turnover * size / loss, jnp.maximum(change * size, _FEW) / jnp.abs(drift)]
    return least_of(limits)


def _too_long(
    process: Process, setting: Setting, values: dict[str, Any], rates: Cells, drifts: Any, h: Array
) -> Bool[Array, ""]:
    """Whether a rate changes too much, along the expected path or by time alone."""

    def differ(first: Array, second: Array, nobody: Any) -> Array:
        gap = jnp.abs(first - second)
        return ~((gap <= _RATE_CHANGE * jnp.fmax(first, second)) | (gap * h <= nobody))

    names, during = process.equations.compartments, Interval(values[TIME], values[TIME] + h)
    ahead = (
        jnp.maximum(values[n] + h * drift, 0.0) for n, drift in zip(names, drifts, strict=True)
    )
    present = ex.evaluate([route.present or ex.ZERO for route in process.routes], values)
    nobody = [jnp.maximum(_NOBODY_AS_SHARE * people, _FEW**2) for people in present]
    tests = [*map(differ, rates, _rates(process, values, tuple(ahead)), nobody)]
    if process.timed:
        low, high = rate_bounds(process, values, during)
        tests += [differ(a, b, _NOBODY) | (b == jnp.inf) for a, b in zip(low, high, strict=True)]
        limits = limits_of([*process.rates, *process.changes])
        idle = process.counts(process.routes, [jnp.zeros_like(rate) for rate in rates])
        curved = curves_too_much(limits, 0.25, values | idle, during)
        tests += [curved & (h > 1e-6 * setting.span)]
        tests += [too_long_to_accrue(process, setting, values, during)]
    return any_of(tests)


def _drawn_by_lane(keys: Array, firsts: Array, means: Cells) -> Cells:
    """Poisson counts, with lanes on the first axis. Inside they go last, where they vectorise."""
    rows = [mean.reshape(len(keys), -1).T for mean in means]
    flat = jnp.concatenate(rows)
    found = poisson(uniform(keys[None], firsts[None] + np.arange(len(flat))[:, None]), flat)
    parts = jnp.split(found, np.cumsum([len(own) for own in rows])[:-1])
    return tuple(part.T.reshape(mean.shape) for part, mean in zip(parts, means, strict=True))


@jax.custom_batching.custom_vmap
def _drawn(key: Array, first: Array, means: Cells) -> Cells:
    found = _drawn_by_lane(key[None], first[None], tuple(mean[None] for mean in means))
    return tuple(count[0] for count in found)


@_drawn.def_vmap
def _drawn_together(lanes: int, batched: Any, *given: Any) -> tuple[Cells, tuple[bool, ...]]:
    def by_lane(has_lanes: bool, value: Array) -> Array:
        return value if has_lanes else jnp.broadcast_to(value, (lanes, *value.shape))

    counts = _drawn_by_lane(*jax.tree.map(by_lane, tuple(batched), given))
    return counts, (True,) * len(counts)


def _half(
    process: Process, values: dict[str, Any], people: Cells, wanted: Cells, order: int
) -> Cells:
    """The state after these jumps. `order` says who is served first, if there are too few."""
    routes = process.routes[::order]
    counts = process.counts(routes, capped(process, routes, people, wanted[::order]))
    return process.plus(people, ex.evaluate(process.changes, values | counts))


def step(process: Process, setting: Setting, run: Run, until: Any, due: Any) -> Run:
    values = scope(process, setting, run.people, run.t)
    rates, valid, blocked = rates_at(process, setting, values, run.blocked)
    end = jnp.minimum(jnp.minimum(until, due), next_switch(process, values))
    going = run.is_sound & valid & (run.t < end)
    drifts = ex.evaluate(process.changes, values | process.counts(process.routes, rates))

    def halve(trial: tuple[Float[Array, ""], Any]) -> tuple[Array, Array]:
        h = trial[0]
        long = going & (h > setting.instant) & _too_long(process, setting, values, rates, drifts, h)
        return jnp.where(long, h / 2, h), in_any_lane(long)

    first = least_of([_longest(process, values, rates, drifts), run.reach, end - run.t])
    h = jax.lax.while_loop(lambda trial: trial[1], halve, (first, jnp.array(True)))[0]
    t = jnp.where(h >= end - run.t, end, run.t + h)

    counter = 2 * process.channels * run.steps
    means = tuple(rate * (h / 2) for rate in rates)
    wanted = _drawn(setting.key, counter, means)
    middle = _half(process, values | {TIME: run.t + h / 4}, run.people, wanted, 1)
    values = values | process.named(middle) | {TIME: run.t + h / 2}
    later, still_valid, blocked = rates_at(process, setting, values, blocked)
    means = tuple(jnp.maximum(2 * b - a, 0.0) * (h / 2) for a, b in zip(rates, later, strict=True))
    wanted = _drawn(setting.key, counter + process.channels, means)
    people = _half(process, values | {TIME: run.t + 3 * h / 4}, middle, wanted, -1)
    people = accrued(process, values, people, Interval(run.t, t))
    # With a rate that is bad in the middle, the run moves there and then fails.
    t, people = jax.tree.map(
        lambda a, b: jnp.where(still_valid, a, b), (t, people), (values[TIME], middle)
    )

    counters = process.equations.counters
    everyone = total_of(own for name, own in process.named(people).items() if name not in counters)
    outcome = outcome_of(
        (~run.is_sound, run.outcome),
        (~valid, Outcome.BAD_RATE),
        (~going, Outcome.WAITING),
        (run.steps >= setting.most_steps, Outcome.TOO_LONG),
        (~(everyone < MOST_PEOPLE), Outcome.TOO_MANY),
        otherwise=Outcome.MOVED,
    )
    reach = jnp.where(h < first, h, jnp.minimum(1.1 * run.reach, setting.span))
    after = Run(t, people, run.steps + 1, outcome, reach, blocked)
    after = jax.tree.map(lambda a, b: jnp.where(outcome == Outcome.MOVED, a, b), after, run)
    return after._replace(outcome=outcome)
