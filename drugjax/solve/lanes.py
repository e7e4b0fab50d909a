"""The explicit solver for a block of members at once, each with its own time, step and status.

The state is (compartment, lane), so every operation is a run of SIMD instructions. `diffeqsolve`
has one clock for its whole state, and vmap would put the lanes first; hence this loop of our own
around the same step and step-size rule.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from drugjax.model import expression as ex
from drugjax.model.collect import collect
from drugjax.model.equations import Equations
from drugjax.model.expression import TIME
from drugjax.solve.controller import error_scale, next_step
from drugjax.solve.integrate import EXPLICIT_STEPS, without_noise
from drugjax.solve.march import FLOOR, Problem, longest_step, population_scale
from drugjax.solve.peaks import crest, higher
from drugjax.solve.status import Status, first_failure
from drugjax.solve.steppers import tsit5_step


def _field(equations: Equations, parameters: Any) -> Any:
    slopes, constants = collect(equations.derivatives, {*equations.compartments, TIME})
    values = ex.evaluate(
        list(constants.values()), dict(zip(equations.parameters, parameters, strict=True))
    )
    known = dict(zip(constants, jax.lax.optimization_barrier(values), strict=True))

    @jax.jit
    def field(t: Array, y: Array) -> Array:
        rows = ex.evaluate(
            slopes, {**known, **dict(zip(equations.compartments, y, strict=True)), TIME: t}
        )
        return jnp.stack([jnp.broadcast_to(row, t.shape) for row in rows])

    return field


def march_lanes(
    equations: Equations, problem: Problem, rtol: Any, peaks: bool
) -> tuple[Float[Array, "time compartment lane"], Any, Int[Array, " lane"]]:
    """States, each compartment's (peak, its time) if asked, and the status. Rates must not jump.

    `problem.times` may also be (time, lane).
    """
    field = _field(equations, problem.parameters)
    initial = jnp.stack(problem.initial)
    scale = population_scale(initial)
    floor = FLOOR * scale[None]
    start = jnp.full_like(scale, problem.start)
    horizon = problem.times[-1] - start
    longest = longest_step(equations, horizon)

    def reach(carry: Any, goal: Any) -> Any:
        def going(carry: Any) -> Array:
            return (carry[0] < goal) & (carry[4] > 0)

        def advance(carry: Any) -> Any:
            t, planned, y, slope, left, tops = carry
            active = going(carry)
            h = jnp.minimum(planned, goal - t)
            y1, error, slope1 = tsit5_step(field, t, h, y, slope)
            ratio = (jnp.abs(error) / error_scale(y, y1, floor)).max(0) / rtol
            keep = active & (ratio <= 1)
            if peaks:
                height, place = crest(y, y1, h[None] * slope, h[None] * slope1)
                tops = higher(
                    tops, (jnp.where(keep[None], height, -jnp.inf), t[None] + place * h[None])
                )
            return (
                jnp.where(keep, jnp.where(h < planned, goal, t + h), t),
                jnp.where(active, jnp.minimum(next_step(ratio, 5, h, planned), longest), planned),
                jnp.where(keep[None], y1, y),
                jnp.where(keep[None], slope1, slope),
                jnp.where(active, left - 1, left),
                tops,
            )

        carry = jax.lax.while_loop(lambda carry: going(carry).any(), advance, carry)
        return carry, carry[2]

    tops = (initial, jnp.broadcast_to(start, initial.shape)) if peaks else None
    left = jnp.full_like(scale, EXPLICIT_STEPS + len(problem.times))
    carry = (
        start,
        jnp.minimum(0.02 * horizon, longest),
        initial,
        field(start, initial),
        left,
        tops,
    )
    (t, _, _, _, _, tops), states = jax.lax.scan(reach, carry, problem.times)
    status = first_failure((t >= problem.times[-1], Status.STEP_LIMIT))
    return without_noise(states, scale[None, None]), tops, status
