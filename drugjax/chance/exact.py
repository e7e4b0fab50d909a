"""One exact step: Gillespie's direct method, with thinning where rates vary in time.

Candidate jumps come at a rate that bounds the true one through a window, and each is kept with the
ratio of the two (Lewis and Shedler, 1979). A step that would pass a saved time is not taken. It is
drawn again later from the same numbers, so saving a state does not change a run.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from drugjax.chance.generator import exponential, uniform
from drugjax.chance.process import Cells, Process
from drugjax.chance.run import (
    Outcome,
    Run,
    Setting,
    accrued,
    any_of,
    next_switch,
    outcome_of,
    rate_bounds,
    rates_at,
    rounding_of,
    scope,
    too_long_to_accrue,
    total_of,
)
from drugjax.model import expression as ex
from drugjax.model.expression import TIME
from drugjax.solve.intervals import Interval

_MOST_WRITTEN_OUT = 48
_BRIEFEST_DIP = 1e-3  # of the time span: a rate that is negative for longer is always noticed


class _Window(NamedTuple):
    end: Float[Array, ""]
    bound: Float[Array, ""]  # of the total rate
    usable: Bool[Array, ""]
    reach: Float[Array, ""]


def _window(process: Process, setting: Setting, run: Run, values: Any, due: Any) -> _Window:
    end = jnp.minimum(jnp.minimum(run.t + run.reach, due), next_switch(process, values))
    during, length = Interval(run.t, end), end - run.t
    low, high = rate_bounds(process, values, during)
    least, bound = (total_of(jnp.maximum(rate, 0.0) for rate in own) for own in (low, high))
    dips = any_of(rate < -rounding_of(setting, bound) for rate in low)
    usable = (bound < jnp.inf) & ~too_long_to_accrue(process, setting, values, during)
    usable &= ~dips | (length <= _BRIEFEST_DIP * setting.span)
    wasteful = ((bound - least) * length > 1) & (least < 0.7 * bound)
    reach = jnp.where(usable & ~wasteful, jnp.minimum(1.25 * run.reach, setting.span), length / 2)
    return _Window(end, bound, usable, jnp.maximum(reach, setting.instant))


def _channel(process: Process, rates: Cells, level: Array) -> Int[Array, ""]:
    """The first channel at which the running sum of the rates passes `level`, or MOVED."""
    count = process.channels
    if count == len(rates) <= _MOST_WRITTEN_OUT:
        running, first = jnp.zeros(()), jnp.zeros((), jnp.int64)
        for rate in rates:
            running += rate.reshape(())
            first += running <= level
    else:
        flat = jnp.concatenate([rate.ravel() for rate in rates])
        first = jnp.where((jnp.cumsum(flat) > level) & (flat > 0), np.arange(count), count).min()
    return jnp.where(first < count, first, int(Outcome.MOVED))


def _jumped(process: Process, values: dict[str, Any], people: Cells, channel: Array) -> Cells:
    counts, first = [], 0
    for route in process.routes:
        shape = process.equations.strata.expanded_shape(route.transfer.axes)
        places = first + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        counts.append(jnp.where(channel == places, 1.0, 0.0))
        first += places.size
    changes = ex.evaluate(process.changes, values | process.counts(process.routes, counts))
    for place, name in enumerate(process.equations.compartments):
        if name in process.equations.counters:  # its weight may be undefined where nobody jumps
            changes[place] = jnp.where(channel >= 0, changes[place], 0.0)
    return process.plus(people, changes)


def step(process: Process, setting: Setting, run: Run, until: Any, due: Any) -> Run:
    values = scope(process, setting, run.people, run.t)
    rates = rates_at(process, setting, values, run.blocked)
    valid = rates.valid
    window = _Window(due, total_of(rates.by_route), jnp.array(True), run.reach)
    if process.timed:
        window = _window(process, setting, run, values, due)
    arrival = run.t + exponential(uniform(setting.key, 2 * run.steps)) / window.bound
    t = jnp.where(window.usable, jnp.minimum(arrival, window.end), run.t)
    tried = window.usable & (arrival < window.end)
    if process.timed:
        values = {**values, TIME: jnp.where(tried, t, run.t)}
        rates = rates_at(process, setting, values, run.blocked)
    level = jnp.where(tried, uniform(setting.key, 2 * run.steps + 1) * window.bound, jnp.inf)
    outcome = outcome_of(
        (~run.is_sound, run.outcome),
        (~valid, Outcome.BAD_RATE),
        ((t > until) | (run.t >= due), Outcome.WAITING),
        (run.steps >= setting.most_steps, Outcome.TOO_LONG),
        (
            ~window.usable & ~(window.bound < jnp.inf) & (run.reach <= setting.instant),
            Outcome.UNBOUNDED,
        ),
        # With a rate that is bad at the candidate's time, the run moves there and then fails.
        (~rates.valid, Outcome.MOVED),
        otherwise=_channel(process, rates.by_route, level),
    )
    moved = outcome >= Outcome.MOVED
    t = jnp.where(moved, t, run.t)
    people = accrued(process, values, run.people, Interval(run.t, t))
    return Run(
        t=t,
        people=_jumped(process, values, people, outcome),
        steps=run.steps + moved,
        outcome=outcome,
        reach=jnp.where(moved, window.reach, run.reach) if process.timed else run.reach,
        blocked=jnp.where(moved, rates.blocked, run.blocked) if process.can_block else run.blocked,
    )
