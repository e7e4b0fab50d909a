"""Newton's method for non-negative steady states, within whatever totals the model conserves."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from drugjax.analysis.blocks import Blocks, Vector, flattened, times
from drugjax.analysis.steady import jacobian_blocks
from drugjax.model.equations import Equations
from drugjax.solve.march import population_scale

_NEWTON_STEPS = 120


class Root(NamedTuple):
    state: Vector
    found: Bool[Array, " block"]  # whether that block of it is steady


class _Iterate(NamedTuple):
    state: Float[Array, "block place"]
    moving: Any
    steps: Any


def conserved(equations: Equations, parameters: Any, initial: Vector) -> Blocks:
    """For each block, the projector onto the weighted totals that never change.

    Sampling the derivative also finds those that hold only by the rates, as when births equal
    deaths.
    """
    places, rng = equations.blocks, np.random.default_rng(0)
    count = 4 * places.shape[1] + 8
    shares = rng.uniform(0.1, 1, (len(initial), count)) * 10 ** rng.uniform(-6, 0, (1, count))
    states = shares * population_scale(initial)
    turnover = equations.turnover(states, parameters)[places].max(1, keepdims=True)
    slopes = equations.field(states, parameters)[places] / turnover
    axes, strengths, _ = jnp.linalg.svd(
        jnp.nan_to_num(slopes, posinf=0, neginf=0), full_matrices=False
    )
    return (axes * (strengths <= 1e-13)[:, None, :]) @ axes.mT


def newton(
    equations: Equations, parameters: Any, initial: Vector, totals: Blocks, start: Vector
) -> Root:
    """Where Newton's method leads from `start`, in each block by itself."""
    places, scale = equations.blocks, population_scale(initial)

    def advance(last: _Iterate) -> _Iterate:
        state = flattened(last.state, places)
        jacobian = jacobian_blocks(equations, state, parameters)
        rate = jnp.abs(jacobian).max((1, 2))[:, None] + 1e-100
        # The small shift keeps the step finite on a line of steady states.
        matrix = rate[..., None] * (totals + 1e-14 * jnp.eye(places.shape[1])[None]) - jacobian
        # Projected twice, or the rounding of large compartments would swamp the small.
        excess = times(totals, times(totals, last.state - initial[places]))
        residual = equations.field(state, parameters)[places] - rate * excess
        step = jnp.linalg.solve(matrix, residual[..., None])[..., 0]
        moved = jnp.maximum(last.state + step, 0.02 * last.state)
        change = jnp.abs(moved - last.state) / (moved + 1e-18 * moved.max(1, keepdims=True))
        return _Iterate(moved, jnp.any(change > 1e-13), last.steps + 1)

    end = jax.lax.while_loop(
        lambda last: last.moving & (last.steps < _NEWTON_STEPS),
        advance,
        _Iterate(start[places], True, 0),
    ).state
    floor = 1e-14 * jnp.maximum(end.max(1, keepdims=True), 1e-6 * scale)
    end = jnp.where(end < floor, 0.0, end)
    state = flattened(end, places)
    turnover = equations.turnover(state, parameters)
    steady = (jnp.abs(equations.field(state, parameters)) <= 1e-10 * turnover)[places]
    kept = jnp.abs(times(totals, end - initial[places])) <= 1e-8 * scale
    return Root(state, jnp.all(steady & kept & (end < 1e14 * scale), 1))
