"""Taylor steps for a block of members with smooth rates: a third as many as Runge-Kutta takes.

A step is one vectorised loop. Each cell is a row of lanes throughout, because XLA does not
vectorise a loop that joins rows. A member with anything delicate in it gives up, and `march` then
solves it alone.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from drugjax.model import expression as ex
from drugjax.model.equations import Equations
from drugjax.model.expression import TIME, Expr
from drugjax.solve.accuracy import DEEP_FLOOR, FLOOR, population_scale
from drugjax.solve.across import across, fits_one_loop
from drugjax.solve.duals import chosen
from drugjax.solve.march import Marched, Problem
from drugjax.solve.peaks import may_dip
from drugjax.solve.status import Status, first_failure
from drugjax.solve.steppers import next_step
from drugjax.solve.system import START, System, system_of
from drugjax.solve.taylor import expand, expandable

ORDER = 10
_REACH = 1.5  # of a first step, in times that a compartment's tangent takes to reach zero
_VANISHING = 1e3 * DEEP_FLOOR / FLOOR  # of what counts as zero

Row = Float[Array, " lane"]


class _Low(NamedTuple):
    value: Row  # of any compartment, or 0
    cell: Row


class _Walk(NamedTuple):
    elapsed: Row
    planned: Row
    left: Row  # steps; none once the member has stalled
    state: list[Row]
    low: _Low


@functools.lru_cache(maxsize=256)
def _rates(system: System) -> list[Expr] | None:
    return expandable(system.derivatives, system.compartments)


@functools.lru_cache(maxsize=256)
def suits_taylor(equations: Equations) -> bool:
    """For equations that pass `has_lanes`."""
    system = system_of(equations)
    return (
        not equations.restarting
        and fits_one_loop(system.derivatives, equations.size + len(system.held))
        and _rates(system) is not None
    )


def _larger(a: Any, b: Any) -> Array:
    """One instruction, where `jnp.maximum` takes three. It is NaN only if `b` is."""
    return jnp.where(a > b, a, b)


def _lowest(system: System, state: list[Any]) -> _Low:
    value = cell = jnp.zeros(())
    for place, (name, own) in enumerate(zip(system.compartments, state, strict=True)):
        if name not in system.equations.counters:
            value, cell = jnp.where(own < value, own, value), jnp.where(own < value, place, cell)
    return _Low(value, cell)


def _step(
    system: System, state: list[Any], held: dict[str, Any], t: Any, h: Any, zero: Any, rtol: Any
) -> tuple[list[Any], Any, _Low]:
    """One member's state after an attempt, the error as a share of what is allowed, and its low.

    The error comes from the gap between the series' slope and the rates, at the end of the step.
    That is the first term left out, but does not vanish where the solution is odd, even or flat.
    """
    names, rates = system.compartments, _rates(system)
    assert rates is not None
    series = expand(rates, dict(zip(names, state, strict=True)), held, t, h, ORDER)
    series = [[np.float64(0) if term is None else term for term in terms] for terms in series]
    ends = [terms[0] + sum(terms[2:], terms[1]) for terms in series]
    slopes = ex.evaluate(rates, {**held, **dict(zip(names, ends, strict=True)), TIME: t + h})
    better, errors, doubtful = [], [], jnp.array(False)
    for name, terms, end, slope in zip(names, series, ends, slopes, strict=True):
        y, rise = terms[0], sum((k * terms[k] for k in range(2, ORDER + 1)), terms[1])
        error = (h * slope - rise) * (1 / (ORDER + 1))
        better.append(end + error)
        size = _larger(jnp.abs(y), jnp.abs(end))
        size = jnp.where(y == 0, size + zero, size)
        errors.append(jnp.abs(error) / size)
        doubtful |= ~(size > _VANISHING * zero)
        if system.can_dip and name not in system.equations.counters:
            # Steps are long, so the tangents are followed to the middle, not a third of the way.
            doubtful |= may_dip(y, end, 1.5 * terms[1], 1.5 * rise, zero) & (y >= -zero)
    ratio = functools.reduce(jnp.maximum, errors) / rtol
    ratio = jnp.where(doubtful, _larger(2.0**ORDER, ratio), ratio)  # which halves the step
    state = [jnp.where(ratio <= 1, *pair) for pair in zip(better, state, strict=True)]
    return state, ratio, _lowest(system, state)


def _held(system: System, problem: Problem, shape: tuple[int, ...]) -> dict[str, Row]:
    given = dict(zip(system.equations.parameters, problem.parameters, strict=True))
    roots = [system.constants[root.value] for root in system.held.values()]
    named = zip(system.held, ex.evaluate(roots, {**given, START: problem.start}), strict=True)
    return {name: jnp.full(shape, value, float) for name, value in named}


def _first_step(system: System, state: list[Any], held: dict[str, Any], t: Any, most: Any) -> Any:
    """Short enough that no tangent crosses zero, for which `_step` would refuse it."""
    known = {**held, **dict(zip(system.compartments, state, strict=True)), TIME: t}
    for y, slope in zip(state, ex.evaluate(system.derivatives, known), strict=True):
        most = jnp.where((y > 0) & (-slope * most > _REACH * y), -_REACH * y / slope, most)
    return most


class Stroll(NamedTuple):
    elapsed: Row
    planned: Row
    state: list[Row]


def stroll(
    equations: Equations, problem: Problem, last: Stroll, longest: Row, rtol: float, attempts: int
) -> Stroll:
    """So many attempts at a step, wherever they lead, so that no member waits for another.

    `problem` has the parameters and the state at the very start. A `longest` of 0 holds a member.
    """
    system, zero = system_of(equations), FLOOR * population_scale(jnp.stack(problem.initial))
    held, longest = _held(system, problem, zero.shape), _capped(equations, longest)
    attempt = across(functools.partial(_step, system), True)

    def advance(_: Any, last: Stroll) -> Stroll:
        h, now = jnp.minimum(last.planned, longest), problem.start + last.elapsed
        state, ratio, _ = attempt(last.state, held, now, h, zero, jnp.full_like(h, rtol))
        elapsed = jnp.where(ratio <= 1, last.elapsed + h, last.elapsed)
        return Stroll(elapsed, next_step(ratio, ORDER + 1, h, last.planned), state)

    return jax.lax.fori_loop(0, attempts, advance, last)


def _capped(equations: Equations, step: Any) -> Array:
    return jnp.minimum(step, equations.max_step or jnp.inf)


def march_by_taylor(equations: Equations, problem: Problem, rtol: Any, budget: int) -> Marched:
    """As `march` in lanes, but `lowest` shows only each member's most negative compartment."""
    system, initial = system_of(equations), [jnp.asarray(own, float) for own in problem.initial]
    scale = population_scale(jnp.stack(initial))
    held, stops = _held(system, problem, scale.shape), problem.times - problem.start
    horizon, zero, rtol = stops[-1], FLOOR * scale, jnp.full_like(scale, rtol)
    longest = _capped(equations, horizon)
    valid = (stops[0] >= 0) & jnp.all(stops[1:] >= stops[:-1], 0) & jnp.isfinite(horizon)
    allowed = jnp.where(valid, jnp.full_like(scale, budget + len(stops)), 0.0)
    attempt = across(functools.partial(_step, system), True)

    def reach(walk: _Walk, goal: Any) -> tuple[_Walk, list[Row]]:
        def going(walk: _Walk) -> Array:
            return (walk.left > 0) & (walk.elapsed < goal)

        def advance(walk: _Walk) -> _Walk:
            now, active = walk.elapsed, going(walk)
            h = jnp.where(active, jnp.minimum(walk.planned, goal - now), 0.0)
            state, ratio, low = attempt(walk.state, held, problem.start + now, h, zero, rtol)
            step = jnp.minimum(next_step(ratio, ORDER + 1, h, walk.planned), longest)
            later = jnp.where(ratio <= 1, jnp.where(h < goal - now, now + h, goal), now)
            stalled = (later < goal) & ~(step > 1e-16 * now + 1e-30 * horizon)
            return _Walk(
                elapsed=later,
                planned=jnp.where(active, step, walk.planned),
                left=jnp.where(active & stalled, 0.0, walk.left - active),
                state=state,
                low=chosen(low.value < walk.low.value, low, walk.low),
            )

        walk = jax.lax.while_loop(lambda walk: going(walk).any(), advance, walk)
        return walk, walk.state

    planned = jnp.full_like(scale, jnp.minimum(0.1 * horizon, longest))
    planned = _first_step(system, initial, held, problem.start, planned)
    first = _Walk(jnp.zeros_like(scale), planned, allowed, initial, _lowest(system, initial))
    walk, saved = jax.lax.scan(reach, first, stops)
    status = first_failure(
        (valid, Status.INVALID_INPUT), (walk.elapsed >= horizon, Status.STEP_LIMIT)
    )
    cells = np.arange(equations.size)[:, None]
    lowest = jnp.where(cells == walk.low.cell[None], walk.low.value[None], 0.0)
    return Marched(
        jnp.stack(saved, 1), None, status, (allowed - walk.left).astype(jnp.int32), None, lowest
    )
