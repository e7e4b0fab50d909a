"""The explicit solver for a block of members at once, each with its own time, step and status.

Smooth rates take Taylor steps. For others it is `march` with the members on a last axis, so every
operation is a run of SIMD instructions; vmap would put them first.
"""

from typing import Any

import jax.numpy as jnp

from drugjax.model.equations import Equations
from drugjax.solve.integrate import EXPLICIT_STEPS, without_noise
from drugjax.solve.march import Marched, Problem, march, population_scale
from drugjax.solve.taylor_lanes import march_by_taylor, suits_taylor


def solve_lanes(equations: Equations, problem: Problem, rtol: Any, peaks: bool = False) -> Marched:
    """For equations that pass `has_lanes`. `problem.times` may also be (time, lane).

    A lane that needs many steps gives up, so that it does not hold back the others.
    """
    if not peaks and suits_taylor(equations):
        result = march_by_taylor(equations, problem, rtol, EXPLICIT_STEPS)
    else:
        result = march(equations, problem, rtol, EXPLICIT_STEPS, stiff=False, peaks=peaks)
    scale = population_scale(jnp.stack(problem.initial))
    return result._replace(
        states=without_noise(equations, result.states, scale),
        lowest=without_noise(equations, result.lowest[None], scale)[0],
    )
