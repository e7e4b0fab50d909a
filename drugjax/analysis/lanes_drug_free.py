"""The drug-free states of a block of a sweep's members, with every operation across the block."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from drugjax.analysis.contact import find_contact, solve_contact
from drugjax.model import expression as ex
from drugjax.model.equations import Equations
from drugjax.solve.lanes import march_lanes
from drugjax.solve.linear import computed_once, factor, jacobian_entries
from drugjax.solve.march import Problem
from drugjax.solve.status import Status, void_unless


def _integrated(face: Equations, parameters: Any, start: Any) -> Any:
    """A block of members, integrated roughly for 16 of their slowest flow's time scales."""
    loss = [ex.build("/", f.rate, ex.symbol(f.source)) for f in face.flows if f.source]
    size = sum(start)
    rates = face.stacked(loss or [ex.ONE], [value + 1e-3 * size for value in start], parameters)
    horizon = 16 / jnp.where(rates > 0, rates, jnp.inf).min(0)
    states, _, status = march_lanes(
        face, Problem(parameters, start, jnp.zeros(()), horizon[None]), 1e-5, False
    )
    return void_unless(status[None] == Status.OK, states[0])


def approach(face: Equations, parameters: Any, start: Any) -> Any:
    """For a block of members, states close to the steady ones that attract `start`."""
    contact = find_contact(face)
    if contact is None:
        return tuple(_integrated(face, parameters, start))
    solved, sure = jax.vmap(functools.partial(solve_contact, face, contact))(parameters)
    state = computed_once(solved)
    return tuple(
        jax.lax.cond(
            sure.all(),
            lambda: state,
            lambda: jnp.where(sure[None], state, _integrated(face, parameters, start)),
        )
    )


def polish(face: Equations, parameters: Any, near: Any) -> tuple[Any, Any]:
    """The steady state close to `near`, and whether that is beyond doubt."""
    fixed, state = jax.lax.stop_gradient(parameters), near
    for last in (False, False, True):
        slopes = jacobian_entries(face, state, fixed)
        factors = factor({at: -slope for at, slope in slopes.items()}, len(state))
        steps = factors.solve(face.evaluate(face.derivatives, state, parameters if last else fixed))
        state = tuple(computed_once(value + step for value, step in zip(state, steps, strict=True)))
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
