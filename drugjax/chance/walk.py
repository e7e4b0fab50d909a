"""Blocks of runs, taken side by side through their events and saved times."""

import functools
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from drugjax._programs import stored_jit
from drugjax.chance import exact, leap
from drugjax.chance.generator import bits, run_keys
from drugjax.chance.moving import event_counts
from drugjax.chance.people import MOST_PEOPLE
from drugjax.chance.process import POPULATION, Cells, Process, Subject, process_of
from drugjax.chance.run import (
    LANES,
    Outcome,
    Run,
    Setting,
    accrued,
    any_of,
    in_any_lane,
    least_of,
    outcome_of,
    scope,
)
from drugjax.model import expression as ex
from drugjax.solve.intervals import Interval
from drugjax.solve.system import START

Method = Literal["exact", "leap"]
_INSTANT = 16 * 2.0**-52


class Plan(NamedTuple):
    """What compiled code is keyed on."""

    subject: Subject
    method: Method
    blocks: int  # the most in one call
    lanes: int


class Task(NamedTuple):
    """A value that differs between runs has two more axes in front: block and lane."""

    parameters: tuple[Any, ...]
    people: Float[Any, "... cell"]
    population: Any
    start: Any
    times: Float[Any, " time"]
    seed: Any
    most_steps: Any


class Walked(NamedTuple):
    """In people. The last state, time and outcome of a run that failed show why."""

    states: Float[Any, "... time cell"]
    last: Float[Any, "... cell"]
    t: Float[Any, "..."]
    outcome: Int[Any, "..."]
    steps: Int[Any, "..."]
    blocked: Int[Any, "..."]


def _flat(process: Process, people: Cells) -> Float[Array, " cell"]:
    own = process.equations
    named = process.named(people).items()
    return jnp.concatenate([own.strata.compact(v, own.axes_of(n)).ravel() for n, v in named])


def _dues(process: Process, setting: Setting, passed: Cells) -> list[Any]:
    counts = {own.mode: count for own, count in zip(process.occasions, passed, strict=True)}
    return ex.evaluate([own.due for own in process.occasions], setting.known | counts)


def _after_events(process: Process, setting: Setting, run: Run, passed: Cells) -> tuple[Run, Cells]:
    """Events that are due happen in turn, each to the state that the one before has left."""
    counted, place, dues = [], len(process.routes), _dues(process, setting, passed)
    for occasion, due, before in zip(process.occasions, dues, passed, strict=True):
        firing = run.is_sound & (due <= run.t + setting.instant)
        values = scope(process, setting, run.people, run.t)
        amounts = ex.evaluate([route.rate for route in occasion.routes], values)
        means = process.by_route(occasion.routes, [jnp.where(firing, own, 0.0) for own in amounts])
        bad = any_of(~((mean >= 0) & (mean < MOST_PEOPLE)) for mean in means)
        means = tuple(jnp.where(bad, 0.0, mean) for mean in means)
        counts = event_counts(process, occasion, values, means, bits(~setting.key, run.steps))
        blocked = run.blocked
        for route, mean in zip(occasion.routes, means, strict=True):
            if route.transfer.source:
                wanted = ex.evaluate([route.transfer.loss], {route.counted: mean})[0]
                short = jnp.any(wanted > values[route.transfer.source] * (1 + 1e-9))
                blocked = jnp.where(short, place, blocked)
            place += 1
        changes = ex.evaluate(occasion.changes, process.counts(occasion.routes, counts))
        outcome = outcome_of(
            (bad, Outcome.BAD_EVENT),
            (jnp.any(firing) & (run.steps >= setting.most_steps), Outcome.TOO_LONG),
            otherwise=run.outcome,
        )
        people, steps = process.plus(run.people, changes), run.steps + jnp.any(firing)
        run = Run(run.t, people, steps, outcome, run.reach, blocked)
        counted.append(before + firing)
    return run, tuple(counted)


def _until(
    process: Process, method: Method, setting: Setting, run: Run, passed: Cells, until: Array
) -> tuple[Run, Cells]:
    step = functools.partial(exact.step if method == "exact" else leap.step, process, setting)

    def march(run: Run, due: Any) -> Run:
        return jax.lax.while_loop(
            lambda run: in_any_lane(run.outcome >= Outcome.MOVED),
            lambda run: step(run, until, due),
            run._replace(outcome=jnp.where(run.is_sound, int(Outcome.MOVED), run.outcome)),
        )

    def through_events(carry: tuple[Run, Cells, Any]) -> tuple[Run, Cells, Bool[Array, ""]]:
        run, passed, _ = carry
        due = least_of(_dues(process, setting, passed))
        run = march(run, jnp.where(jnp.abs(due - until) <= setting.instant, until, due))
        reached = in_any_lane(run.is_sound & (due <= run.t + setting.instant))
        happen = functools.partial(_after_events, process, setting)
        run, passed = jax.lax.cond(reached, happen, lambda *same: same, run, passed)
        return run, passed, reached

    if not process.occasions:
        return march(run, jnp.inf), passed
    return jax.lax.while_loop(lambda own: own[2], through_events, (run, passed, jnp.array(True)))[
        :2
    ]


def _walk(process: Process, method: Method, task: Task, number: Array) -> Walked:
    """One run."""
    equations, start, end = process.equations, task.start, task.times[-1]
    known = equations.scope(task.people, task.parameters)
    people = tuple(process.shaped(known[n], equations.axes_of(n)) for n in equations.compartments)
    span = jnp.where(end > start, end - start, 1.0)
    setting = Setting(
        known=known | {POPULATION: task.population, START: start},
        key=run_keys(task.seed, number),
        span=span,
        instant=_INSTANT * jnp.maximum(jnp.maximum(jnp.abs(start), jnp.abs(end)), span),
        most_steps=task.most_steps,
    )
    passed = ex.evaluate([own.passed for own in process.occasions], setting.known)
    dues = _dues(process, setting, tuple(passed))
    passed = [jnp.zeros(jnp.shape(due)) + own for own, due in zip(passed, dues, strict=True)]
    periods = ex.evaluate([own.every for own in process.occasions if own.every], setting.known)
    bad = any_of([*(jnp.logical_not(own > 0) for own in periods), *map(jnp.isnan, dues)])
    outcome = outcome_of((bad, Outcome.BAD_EVENT), otherwise=Outcome.MOVED)
    first = Run(start, people, jnp.zeros((), jnp.int64), outcome, span, jnp.full((), -1, jnp.int64))

    def save(carry: tuple[Run, Cells], until: Array) -> tuple[tuple[Run, Cells], Array]:
        run, passed = _until(process, method, setting, *carry, until)
        values = scope(process, setting, run.people, run.t)
        saved = accrued(process, values, run.people, Interval(run.t, until))
        people = tuple(
            own - now if name in equations.restarting else own
            for name, own, now in zip(equations.compartments, run.people, saved, strict=True)
        )
        return (run._replace(people=people), passed), _flat(process, saved)

    (run, _), states = jax.lax.scan(save, (first, tuple(passed)), task.times)
    return Walked(states, _flat(process, run.people), run.t, run.outcome, run.steps, run.blocked)


def walk_blocks(plan: Plan, task: Task, first: Any, blocks: Any, stop_at_failure: Any) -> Walked:
    """The runs from number `first`, by block and lane. Blocks that are not run hold zeros."""
    process = process_of(plan.subject)
    equations = process.equations
    ranks = [len(equations.axes_of(name)) for name in equations.parameters]
    own = [jnp.ndim(value) > rank for value, rank in zip(task.parameters, ranks, strict=True)]
    varies = Task(tuple(own), jnp.ndim(task.people) > 1, *[False] * 5)
    axes = jax.tree.map(lambda each: 0 if each else None, varies)

    def block(index: Any) -> Walked:
        given = jax.tree.map(lambda each, value: value[index] if each else value, varies, task)
        numbers = first + index * plan.lanes + jnp.arange(plan.lanes)
        one = functools.partial(_walk, process, plan.method)
        return jax.vmap(one, (axes, 0), axis_name=LANES)(given, numbers)

    def add_block(carry: tuple[Any, Walked]) -> tuple[Any, Walked]:
        index, found = carry[0], block(carry[0])
        stop = stop_at_failure & jnp.any(found.outcome < Outcome.WAITING)
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
        return jnp.where(stop, blocks, index + 1), jax.tree.map(put, carry[1], found)

    def zeros(*shape: int, kind: Any = float) -> Array:
        return jnp.zeros((plan.blocks, plan.lanes, *shape), kind)

    cells, counts = equations.size, [zeros(kind=jnp.int64)] * 3
    empty = Walked(zeros(len(task.times), cells), zeros(cells), zeros(), *counts)
    return jax.lax.while_loop(lambda carry: carry[0] < blocks, add_block, (0, empty))[1]


# XLA keeps to half of an AVX-512 register unless asked; other processors ignore the option.
compiled_blocks = stored_jit(
    walk_blocks, static_argnums=0, compiler_options={"xla_cpu_prefer_vector_width": 512}
)
