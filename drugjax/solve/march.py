"""One pass of one solver through the requested times, with sensitivities in the state.

Each stretch between two knots (requested times and jumps) is mapped onto [0, 1]. Its ends are then
ordinary inputs, so the derivative by the time of a jump needs no special case.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from drugjax.model.equations import Equations, Scalars
from drugjax.solve.controller import Controller
from drugjax.solve.jumps import find_jumps, merge
from drugjax.solve.peaks import PeakTracking, higher
from drugjax.solve.status import Status, first_failure
from drugjax.solve.steppers import Explicit, Stiff, rosenbrock_step

# Errors are relative for any compartment above this share of the largest initial value.
FLOOR = 1e-12
# A smooth pulse in time is invisible to error control unless a step lands on it.
_LEAST_STEPS_WITH_TIME = 40


class Problem(NamedTuple):
    parameters: Scalars
    initial: Scalars
    start: Float[Array, ""]
    times: Float[Array, " time"]
    whole: Float[Array, ""] | None = None  # the length of a longer solve of which this is a part


class Marched(NamedTuple):
    states: Float[Array, "time compartment"]
    sensitivities: Float[Array, "time compartment input"] | None
    status: Int[Array, ""]
    steps: Int[Array, ""]
    peak_times: Float[Array, " compartment"] | None


def _lifted(function: Callable[..., Any], values: Any, tangents: Any) -> tuple[Any, Any]:
    """`function(*values)` and its tangents. Tangents have a last axis, or are None if constant."""
    structure: Any
    leaves, structure = jax.tree.flatten(values)
    seeds = structure.flatten_up_to(tangents)
    moving = [i for i, seed in enumerate(seeds) if seed is not None]
    if not moving:
        return function(*values), None

    def of_moving(*replaced: Any) -> Any:
        given = dict(zip(moving, replaced, strict=True))
        return function(*structure.unflatten([given.get(i, v) for i, v in enumerate(leaves)]))

    push = functools.partial(jax.jvp, of_moving, tuple(leaves[i] for i in moving))
    return jax.vmap(push, in_axes=-1, out_axes=(None, -1))(tuple(seeds[i] for i in moving))


def _seeds(problem: Problem, varied: Sequence[bool], scale: Any) -> tuple[Problem, Any]:
    """A unit tangent for each varied number of the problem, and each one's typical size."""
    structure: Any
    leaves, structure = jax.tree.flatten(problem)
    if not any(varied):
        return structure.unflatten([None] * len(leaves)), None
    count = sum(leaf.size for leaf, moves in zip(leaves, varied, strict=True) if moves)
    size_if_zero = [1.0] * len(problem.parameters) + [scale] * len(problem.initial)
    size_if_zero += [1.0] * (len(leaves) - len(size_if_zero))
    seeds, sizes, offset = [], [], 0
    for leaf, moves, fallback in zip(leaves, varied, size_if_zero, strict=True):
        seeds.append(np.eye(leaf.size, count, offset).reshape(*leaf.shape, -1) if moves else None)
        if moves:
            sizes.append(jnp.where(leaf == 0, fallback, jnp.abs(leaf)).ravel())
            offset += leaf.size
    return structure.unflatten(seeds), jax.lax.stop_gradient(jnp.concatenate(sizes))


def _on_unit_interval(equations: Equations, stiff: bool) -> tuple[Any, Any]:
    """The Diffrax term and solver. Their args are (parameters, begin, span) and its tangents."""

    @functools.partial(jax.jit, inline=True)
    def field(s: Any, y: Any, args: Any) -> Any:
        def scaled(state: Scalars, parameters: Any, begin: Any, span: Any) -> Scalars:
            slopes = equations.evaluate(equations.derivatives, state, parameters, begin + s * span)
            return tuple(span * slope for slope in slopes)

        # Stacking last keeps the inputs on the inner axis, where they vectorise.
        rows = (None,) * len(y[0]) if y[1] is None else tuple(y[1])
        slopes, tangents = _lifted(scaled, (tuple(y[0]), *args[0]), (rows, *args[1]))
        return jnp.stack(slopes), tangents and jnp.stack(tangents)

    def advance(s: Any, h: Any, y: Any, args: Any) -> Any:
        def step(state: Array, parameters: Any, begin: Any, span: Any) -> Any:
            return rosenbrock_step(equations, begin + s * span, h * span, state, parameters)

        values, tangents = _lifted(step, (y[0], *args[0]), (y[1], *args[1]))
        return tuple(zip(values, tangents or (None, None), strict=True))

    return diffrax.ODETerm(field), Stiff(advance) if stiff else Explicit()


def population_scale(state: Float[Array, "compartment ..."]) -> Float[Array, "..."]:
    largest = jnp.abs(state).max(0)
    return jax.lax.stop_gradient(jnp.where(largest > 0, largest, 1.0))


def longest_step(equations: Equations, horizon: Any) -> Any:
    return horizon / (_LEAST_STEPS_WITH_TIME if equations.uses_time else 1)


def march(
    equations: Equations,
    problem: Problem,
    rtol: Any,
    budget: Any,
    *,
    stiff: bool,
    varied: Sequence[bool] = (),
    peaks: bool = False,
) -> Marched:
    """Solve within `budget` steps (plus one per knot). `varied` marks the leaves of the problem."""
    jumps = find_jumps(equations)
    initial = jnp.stack(problem.initial)
    scale = population_scale(initial)
    seeds, input_sizes = _seeds(problem, varied, scale)
    term, solver = _on_unit_interval(jumps.smooth, stiff)

    def stretches(parameters: Any, start: Any, times: Any) -> Any:
        if jumps.switches:
            times = merge(times, jumps.timetable(parameters)[0], start)[0]
        begins = jnp.concatenate([start[None], times[:-1]])
        return begins, times - begins

    timing = {name for switch in jumps.switches for name in switch.names}
    named_seeds = zip(equations.parameters, seeds.parameters, strict=True)
    timing_seeds = tuple(seed if name in timing else None for name, seed in named_seeds)
    knots, knot_seeds = _lifted(
        stretches,
        (problem.parameters, problem.start, problem.times),
        (timing_seeds, seeds.start, seeds.times),
    )
    saved: Any = slice(None)
    positions: Any = ()
    if jumps.switches:
        when, before, after = jumps.timetable(problem.parameters)
        _, saved, slots = merge(problem.times, when, problem.start)
        passed = slots[:, None] < jnp.arange(len(knots[0]))[None, :]
        positions = tuple(jnp.where(passed, after[:, None], before[:, None]))
    horizon = jax.lax.stop_gradient(
        problem.times[-1] - problem.start if problem.whole is None else problem.whole
    )
    longest = longest_step(jumps.smooth, horizon)

    def cross(carry: Any, stretch: Any) -> Any:
        y, step, left, status, tops = carry
        (begin, span), stretch_seeds, switched = stretch
        length = jax.lax.stop_gradient(span)
        empty = length <= 1e-12 * step
        first, most = (jnp.where(empty, 1.0, size / length) for size in (step, longest))
        allowed = jnp.where(status == Status.OK, left + 1, 0)
        solution = diffrax.diffeqsolve(
            term,
            PeakTracking(solver) if peaks else solver,
            t0=0.0,
            t1=1.0,
            dt0=None,
            y0=y,
            args=(
                ((*problem.parameters, *switched), begin, span),
                ((*seeds.parameters, *[None] * len(switched)), *(stretch_seeds or (None, None))),
            ),
            saveat=diffrax.SaveAt(t1=True, controller_state=True, solver_state=peaks),
            stepsize_controller=Controller(rtol, FLOOR * scale, input_sizes, first, most, allowed),
            adjoint=diffrax.ForwardMode(),
            max_steps=None,
            throw=False,
        )
        y = jax.tree.map(lambda leaf: leaf[0], solution.ys)
        next_step, left = solution.controller_state
        status = first_failure(
            (status == Status.OK, status),
            (solution.result != diffrax.RESULTS.max_steps_reached, Status.STEP_LIMIT),
            (solution.result == diffrax.RESULTS.successful, Status.DIVERGED),
        )
        if peaks:
            height, place = solution.solver_state[1]
            tops = higher(tops, (height, begin + place * span))
        return (y, jnp.where(empty, step, next_step * length), left, status, tops), y

    tangents = None
    if input_sizes is not None:
        tangents = np.stack([np.zeros(len(input_sizes)) if s is None else s for s in seeds.initial])
    valid = jnp.all(knots[1] >= 0) & jnp.isfinite(horizon)
    status = first_failure((valid, Status.INVALID_INPUT))
    tops = (initial, jnp.full_like(initial, problem.start)) if peaks else None
    budget = jnp.asarray(budget, jnp.int32)
    carry = ((initial, tangents), jnp.minimum(0.02 * horizon, longest), budget, status, tops)
    (_, _, left, status, tops), ys = jax.lax.scan(cross, carry, (knots, knot_seeds, positions))
    states, sensitivities = jax.tree.map(lambda leaf: leaf[saved], ys)
    peak_times = tops[1] if tops else None
    return Marched(states, sensitivities, status, budget + len(knots[0]) - left, peak_times)
