"""Newton's method for non-negative steady states, within whatever totals the model conserves."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from drugjax.analysis.steady import Vector
from drugjax.model.equations import Equations
from drugjax.solve.march import population_scale

_NEWTON_STEPS = 120


def conserved(equations: Equations, parameters: Any, initial: Vector) -> Float[Array, "n n"]:
    """The projector onto the weighted totals that never change.

    Sampling the derivative also finds those that hold only by the rates, as when births equal
    deaths.
    """
    size = len(initial)
    rng = np.random.default_rng(0)
    shares = rng.uniform(0.1, 1, (size, 4 * size + 8)) * 10 ** rng.uniform(-6, 0, (1, 4 * size + 8))
    states = shares * population_scale(initial)
    turnover = equations.stacked(equations.turnovers, states, parameters).max(0, keepdims=True)
    slopes = jnp.nan_to_num(equations.field(states, parameters) / turnover, posinf=0, neginf=0)
    axes, strengths, _ = jnp.linalg.svd(slopes, full_matrices=False)
    return (axes * (strengths <= 1e-13)[None, :]) @ axes.T


def newton(
    equations: Equations,
    parameters: Any,
    initial: Vector,
    totals: Float[Array, "n n"],
    start: Vector,
) -> tuple[Vector, Bool[Array, ""]]:
    """Where Newton's method leads from `start`, and whether that is a steady state."""

    def advance(carry: Any) -> Any:
        state, _, count = carry
        jacobian = jax.jacfwd(equations.field)(state, parameters)
        rate = jnp.abs(jacobian).max() + 1e-100
        # The small shift keeps the step finite on a line of steady states.
        matrix = rate * (totals + 1e-14 * jnp.eye(len(state))) - jacobian
        # Projected twice, or the rounding of large compartments would swamp the small.
        excess = totals @ (totals @ (state - initial))
        residual = equations.field(state, parameters) - rate * excess
        moved = jnp.maximum(state + jnp.linalg.solve(matrix, residual), 0.02 * state)
        change = jnp.abs(moved - state) / (moved + 1e-18 * moved.max())
        return moved, change.max(), count + 1

    carry = (start, jnp.inf, 0)
    state = jax.lax.while_loop(lambda c: (c[1] > 1e-13) & (c[2] < _NEWTON_STEPS), advance, carry)[0]
    floor = 1e-14 * jnp.maximum(state.max(), 1e-6 * population_scale(initial))
    state = jnp.where(state < floor, 0.0, state)
    turnover = equations.stacked(equations.turnovers, state, parameters)
    steady = jnp.all(jnp.abs(equations.field(state, parameters)) <= 1e-10 * turnover)
    kept = jnp.all(jnp.abs(totals @ (state - initial)) <= 1e-8 * population_scale(initial))
    return state, steady & kept & (state.max() < 1e14 * population_scale(initial))
