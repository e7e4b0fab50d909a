"""Steady states in pure JAX: found by integrating, then refined and differentiated implicitly."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from drugjax.model.equations import Equations
from drugjax.solve.march import Problem, march, population_scale
from drugjax.solve.status import Status, differentiable_if, first_failure

Vector = Float[Array, " compartment"]

_ROUNDS, _LONGER, _STEPS, _RTOL = 26, 6.0, 50_000, 1e-7
_STEADY = 1e-10  # net change as a share of turnover
_NEGLIGIBLE = 1e-13  # as a share of the population
_SINGULAR = 1e-13  # a rate this far below the fastest counts as zero


def settle(
    equations: Equations, parameters: Any, initial: Vector, skip: Any = False
) -> tuple[Vector, Int[Array, ""]]:
    """Integrate over ever longer spans until nothing changes. Carries no derivative."""
    parameters, initial = jax.lax.stop_gradient((parameters, initial))
    turnover = equations.stacked(equations.turnovers, initial, parameters).max()
    scale = population_scale(initial)

    def next_round(carry: Any) -> Any:
        state, occupied, span, rounds, calm, steps, _ = carry
        # A group that was ever there keeps a trace, so that it comes back if it can.
        trace = _NEGLIGIBLE * jnp.maximum(scale, state.max())
        seeded = jnp.where(occupied & (jnp.abs(state) < trace), trace, state)
        problem = Problem(parameters, tuple(seeded), jnp.zeros(()), span[None])
        result = march(equations, problem, _RTOL, _STEPS - steps, stiff=True, deep=False)
        state = result.states[0]
        slope = jnp.abs(equations.field(state, parameters))
        turnover = equations.stacked(equations.turnovers, state, parameters)
        gone = jnp.abs(state) < 0.5 * trace
        steady = gone | (slope <= _STEADY * (turnover + jnp.abs(state) / span))
        return (
            jnp.where(gone & occupied, 0.0, state),
            occupied | (state > 0),
            span * _LONGER,
            rounds + 1,
            jnp.where(steady.all(), calm + 1, 0),
            steps + result.steps,
            result.status,
        )

    def unfinished(carry: Any) -> Any:
        _, _, _, rounds, calm, _, status = carry
        return (rounds < _ROUNDS) & (calm < 2) & (status == Status.OK)

    span = jnp.where(turnover > 0, scale / turnover, 1.0)
    calm = jnp.where(skip | (turnover == 0), 2, 0)
    carry = (initial, initial > 0, span, 0, calm, jnp.int32(0), jnp.int32(Status.OK))
    state, _, _, _, calm, _, status = jax.lax.while_loop(unfinished, next_round, carry)
    return state, first_failure(((calm >= 2) & (status == Status.OK), Status.NOT_SETTLED))


def _split(jacobian: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
    """The projector onto the directions that neither grow nor decay, and the group inverse."""
    left, singular, right = jnp.linalg.svd(jacobian)
    neutral = singular <= _SINGULAR * singular[0]
    both = neutral[:, None] & neutral[None, :]
    overlap = jnp.where(both, left.T @ right.T, jnp.eye(len(jacobian)))
    projector = right.T @ jnp.where(both, jnp.linalg.inv(overlap), 0.0) @ left.T
    rate = jnp.where(singular[0] > 0, singular[0], 1.0)
    return projector, jnp.linalg.inv(jacobian - rate * projector) + projector / rate


def refine(
    equations: Equations, parameters: Any, anchor: Vector, initial: Vector
) -> tuple[Vector, Bool[Array, ""]]:
    """The steady state at `anchor` as a differentiable function, and whether it is one.

    Where totals are conserved the Jacobian J is singular, and the state is pinned by being
    reachable: state - initial = J z for some z. Each sweep below is a Newton step with a frozen
    inverse, and makes one more order of derivative exact.
    """
    anchor, fixed = jax.lax.stop_gradient((anchor, parameters))
    projector, inverse = _split(jax.jacfwd(equations.field)(anchor, fixed))

    def sweep(carry: tuple[Vector, Vector], _: None) -> tuple[tuple[Vector, Vector], None]:
        state, z = carry
        slope, pushed = jax.jvp(lambda y: equations.field(y, parameters), (state,), (z,))
        gap = state - initial - pushed
        step = inverse @ slope + projector @ (projector @ gap)
        return (state - step, z + inverse @ (gap - step)), None

    z = inverse @ jax.lax.stop_gradient(anchor - initial)
    (state, _), _ = jax.lax.scan(sweep, (anchor, z), length=6)
    close = jnp.all(jnp.abs(state - anchor) <= 1e-6 * population_scale(anchor))
    # Rounding must not put people into a compartment that is empty.
    tidy = jnp.where((anchor == 0) & (jnp.abs(state) < 1e-14 * anchor.max()), 0.0, state)
    state = state + jax.lax.stop_gradient(tidy - state)
    return differentiable_if(
        close, jnp.where(close, state, anchor + 0 * jnp.nan_to_num(state))
    ), close
