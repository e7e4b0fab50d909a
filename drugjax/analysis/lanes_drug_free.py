"""The drug-free states of a block of a sweep's members, with every operation across the block."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from drugjax.analysis.contact import find_contact, solve_contact
from drugjax.analysis.generations import all_of
from drugjax.model import expression as ex
from drugjax.model.equations import Equations, Scalars
from drugjax.solve.across import across, fits_one_loop
from drugjax.solve.lanes import solve_lanes
from drugjax.solve.linear import Entries, computed_once, factor, jacobian_entries
from drugjax.solve.march import Problem
from drugjax.solve.status import Status, void_unless
from drugjax.solve.taylor_lanes import Stroll, stroll, suits_taylor

# The span of each round of integration, in time scales of the slowest flow.
_SPANS = (0.5, 0.5, 1.0, 2.0, 4.0, 8.0)
_RTOL, _STEPS_IN_A_ROUND, _MOST_ROUNDS = 1e-5, 5, 60
_NEAR = 0.4  # how far Newton's method may move a compartment, as a share of where it ends
_CONTRACTION = 0.25  # the most that its second step may be of its first


class _Approach(NamedTuple):
    place: Any  # a row for each compartment, or a Stroll
    arrived: Bool[Array, " lane"]
    rounds: Any


@functools.lru_cache(maxsize=256)
def _acts_on(face: Equations) -> Bool[np.ndarray, "effect cause"]:
    """Whether one compartment acts on another, by any path."""
    direct = [[name in slope.names for name in face.compartments] for slope in face.derivatives]
    return np.linalg.matrix_power(np.eye(len(direct)) + direct, len(direct)) > 0


def _loops(face: Equations) -> list[tuple[int, ...]]:
    """The sets of compartments that act on each other. Each has its own eigenvalues."""
    mutual = _acts_on(face) & _acts_on(face).T
    return list(dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in mutual))


def _is_stable(slopes: Entries, loop: tuple[int, ...]) -> Any:
    """The conditions of Routh and Hurwitz, for up to three compartments."""

    def minor(rows: tuple[int, ...], columns: tuple[int, ...]) -> Any:
        if not rows:
            return 1.0
        return sum(
            (-1) ** (k + 1) * slopes[rows[0], j] * minor(rows[1:], columns[:k] + columns[k + 1 :])
            for k, j in enumerate(columns)
            if (rows[0], j) in slopes
        )

    sums = [
        sum(minor(own, own) for own in itertools.combinations(loop, size + 1))
        for size in range(len(loop))
    ]
    damped = [sums[0] * sums[1] > sums[2]] if len(loop) == 3 else []
    return all_of([*(total > 0 for total in sums), *damped])


def _is_one_loop(face: Equations) -> bool:
    return fits_one_loop(face.rates, len(face.inputs))


def _once(values: Any, is_one_loop: bool) -> Scalars:
    """One loop computes each number once as it is, and may hold no arrays."""
    return tuple(values if is_one_loop else computed_once(values))


def _newton_step(face: Equations, parameters: Any, state: Scalars) -> Scalars:
    slopes = jacobian_entries(face, state, parameters)
    factors = factor({at: -slope for at, slope in slopes.items()}, len(state))
    steps = factors.solve(face.evaluate(face.derivatives, state, parameters))
    return _once(steps, _is_one_loop(face))


def _leap(face: Equations, parameters: Any, state: Scalars) -> tuple[Scalars, Any]:
    """Where Newton's method leads, and whether the model would go there too.

    That is so if the root is stable and near, and the rates are almost linear on the way. From
    further off, Newton's method can reach a stable state other than the one that attracts.
    """
    root, steps = state, []
    for _ in range(4):
        steps.append(_newton_step(face, parameters, root))
        root = tuple(map(jnp.add, root, steps[-1]))
    curved = {
        n for f in face.flows if not ex.is_affine([f.rate], face.compartments) for n in f.rate.names
    }
    bending = np.isin(face.compartments, list(curved))
    causes = np.flatnonzero(_acts_on(face)[bending].any(0))
    sizes = [jnp.maximum(root[i], _least(root, bending)) for i in causes]

    def length(change: Scalars) -> Array:
        shares = (jnp.abs(change[i]) / size for i, size in zip(causes, sizes, strict=True))
        return functools.reduce(jnp.maximum, shares)

    slopes = jacobian_entries(face, root, parameters)
    way = tuple(map(jnp.subtract, root, state))
    checks = [_least(root, bending) > 0, length(way) <= _NEAR, length(steps[-1]) <= 1e-3]
    checks.append(length(steps[1]) <= _CONTRACTION * length(steps[0]) + 1e-12)
    return root, all_of(checks + [_is_stable(slopes, loop) for loop in _loops(face)])


def _least(state: Scalars, among: np.ndarray) -> Array:
    return functools.reduce(jnp.minimum, (state[i] for i in np.flatnonzero(among)))


def _time_scale(face: Equations, parameters: Any, start: Any) -> Array:
    loss = [ex.build("/", f.rate, ex.symbol(f.source)) for f in face.flows if f.source]
    size = sum(start)
    rates = face.stacked(loss or [ex.ONE], [value + 1e-3 * size for value in start], parameters)
    return 1 / jnp.where(rates > 0, rates, jnp.inf).min(0)


def _after(face: Equations, parameters: Any, state: Any, span: Array) -> Array:
    result = solve_lanes(face, Problem(parameters, tuple(state), jnp.zeros(()), span[None]), _RTOL)
    return void_unless(result.status[None] == Status.OK, result.states[0])


def _integrated(face: Equations, parameters: Any, start: Any) -> Array:
    return _after(face, parameters, start, sum(_SPANS) * _time_scale(face, parameters, start))


def _leapt(face: Equations, parameters: Any, state: Any, arrived: Array) -> tuple[Any, Array]:
    """A member that has arrived stays put, so its result does not depend on its neighbours."""

    def leap(parameters: Any, state: Any, arrived: Any) -> list[Array]:
        root, sure = _leap(face, parameters, state)
        moved = [jnp.where(sure & (arrived == 0), *pair) for pair in zip(root, state, strict=True)]
        return [*moved, jnp.where(sure, 1.0, arrived)]

    *moved, there = across(leap, _is_one_loop(face))(parameters, tuple(state), 1.0 * arrived)
    return moved, there != 0


def _by_spans(face: Equations, parameters: Any, start: Any) -> Any:
    """A block of members, integrated only until Newton's method can be trusted."""
    scale = _time_scale(face, parameters, start)

    def advance(last: _Approach) -> _Approach:
        span = jnp.where(last.arrived, 0.0, jnp.array(_SPANS)[last.rounds] * scale)
        state = _after(face, parameters, last.place, span)
        state = jnp.where(last.arrived[None], jnp.stack(last.place), state)
        return _Approach(*_leapt(face, parameters, state, last.arrived), last.rounds + 1)

    return jax.lax.while_loop(
        lambda last: ~last.arrived.all() & (last.rounds < len(_SPANS)),
        advance,
        _Approach(list(start), jnp.zeros(scale.shape, bool), 0),
    ).place


def _by_strolls(face: Equations, parameters: Any, start: Any) -> Any:
    """The same with Taylor steps, in rounds of a few steps each."""
    scale = _time_scale(face, parameters, start)
    horizon = sum(_SPANS) * scale
    problem = Problem(parameters, start, jnp.zeros(()), horizon[None])

    def going(last: _Approach) -> Array:
        return ~last.arrived & (last.place.elapsed < horizon)

    def advance(last: _Approach) -> _Approach:
        longest = jnp.where(going(last), scale, 0.0)
        moved = stroll(face, problem, last.place, longest, _RTOL, _STEPS_IN_A_ROUND)
        state, arrived = _leapt(face, parameters, moved.state, last.arrived)
        return _Approach(moved._replace(state=state), arrived, last.rounds + 1)

    first = Stroll(jnp.zeros_like(scale), 0.05 * scale, list(start))
    last = jax.lax.while_loop(
        lambda last: going(last).any() & (last.rounds < _MOST_ROUNDS),
        advance,
        _Approach(first, jnp.zeros(scale.shape, bool), 0),
    )
    return [jnp.where(going(last), jnp.nan, own) for own in last.place.state]


def approach(face: Equations, parameters: Any, start: Any) -> Any:
    """For a block of members, states close to the steady ones that attract `start`."""
    contact = find_contact(face)
    if contact is None:
        if max(map(len, _loops(face))) > 3:
            return tuple(_integrated(face, parameters, start))
        return tuple((_by_strolls if suits_taylor(face) else _by_spans)(face, parameters, start))

    def in_closed_form(parameters: Any) -> list[Array]:
        solved, sure = solve_contact(face, contact, parameters)
        return [*solved, jnp.where(sure, 0.0, 1.0)]

    *solved, doubt = across(in_closed_form, _is_one_loop(face))(parameters)
    state, sure = computed_once(solved), doubt == 0
    return tuple(
        jax.lax.cond(
            sure.all(),
            lambda: state,
            lambda: jnp.where(sure[None], state, _integrated(face, parameters, start)),
        )
    )


def polish(face: Equations, parameters: Any, near: Any, is_one_loop: bool) -> tuple[Any, Any]:
    """The steady state close to `near`, and whether that is beyond doubt."""
    fixed, state = jax.lax.stop_gradient(parameters), near
    for last in (False, False, True):
        slopes = jacobian_entries(face, state, fixed)
        factors = factor({at: -slope for at, slope in slopes.items()}, len(state))
        steps = factors.solve(face.evaluate(face.derivatives, state, parameters if last else fixed))
        state = _once(map(jnp.add, state, steps), is_one_loop)
    size, pivots = sum(near), [factors.entries[i, i] for i in range(len(state))]
    # A saddle between two drug-free states has a negative determinant; a conserved total, none.
    checks = [math.prod(pivots) > 0]
    checks += [jnp.abs(pivot * slopes.get((i, i), 0.0)) < 1e6 for i, pivot in enumerate(pivots)]
    checks += [
        jnp.abs(a - b) <= 1e-3 * jnp.abs(a) + 1e-6 * size for a, b in zip(state, near, strict=True)
    ]
    checks += [
        jnp.abs(step) <= 1e-9 * jnp.abs(a) + 1e-15 * size
        for a, step in zip(state, steps, strict=True)
    ]
    tidy = tuple(
        jnp.where(jnp.abs(value) < 1e-15 * size, value - jax.lax.stop_gradient(value), value)
        for value in state
    )
    return tidy, functools.reduce(jnp.logical_and, checks)
