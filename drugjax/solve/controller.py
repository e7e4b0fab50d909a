"""Step-size control whose first step and step budget are traced values.

Diffrax checks a traced `dt0` with a host callback, which would prevent caching and export.
"""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

_SAFETY, _MIN_FACTOR, _MAX_FACTOR = 0.9, 0.1, 8.0
_SMALLEST_STEP = 1e-15


def error_scale(before: Array, after: Array, floor: Any) -> Array:
    return jnp.maximum(jnp.abs(before), jnp.abs(after)) + floor


def next_step(ratio: Array, order: float, taken: Array, planned: Array) -> Array:
    """The step to try after one whose error was `ratio` times the tolerance."""
    # XLA vectorises exp and log in single precision, which is plenty for a step size.
    growth = _SAFETY * jnp.exp(jnp.log(ratio.astype(jnp.float32)) * jnp.float32(-1 / order))
    growth = jnp.where(growth > _MIN_FACTOR, jnp.minimum(growth, _MAX_FACTOR), _MIN_FACTOR)
    step = taken * growth.astype(float)
    # A step cut short by the end of the interval says nothing against the planned one.
    return jnp.where((ratio <= 1) & (taken < 0.5 * planned), jnp.maximum(step, planned), step)


class Controller(diffrax.AbstractStepSizeController):
    """Holds the error of every state and sensitivity below rtol * (its size + its floor).

    A solution is a pair (state, sensitivities or None). The state is (next step, steps left).
    """

    rtol: Float[Array, ""]
    floor: Float[Array, ""]
    input_sizes: Float[Array, " input"] | None
    first_step: Float[Array, ""]
    longest_step: Float[Array, ""]
    budget: Int[Array, ""]

    def wrap(self, direction: Any) -> "Controller":
        return self

    def init(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Any,
        dt0: Any,
        args: Any,
        func: Any,
        error_order: Any,
    ) -> Any:
        return t0 + self.first_step, (self.first_step, self.budget)

    def _error_ratio(self, y0: PyTree, y1: PyTree, error: PyTree) -> Float[Array, ""]:
        size = error_scale(y0[0], y1[0], self.floor)
        worst = (jnp.abs(error[0]) / size).max()
        if self.input_sizes is not None:
            size = error_scale(y0[1], y1[1], size[:, None] * (1 / self.input_sizes)[None, :])
            worst = jnp.maximum(worst, (jnp.abs(error[1]) / size).max())
        return worst / self.rtol

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> Any:
        planned, budget = controller_state
        ratio = self._error_ratio(*jax.lax.stop_gradient((y0, y1_candidate, y_error)))
        keep = ratio <= 1
        step = next_step(ratio, error_order, jax.lax.stop_gradient(t1 - t0), planned)
        step = jnp.minimum(step, self.longest_step)
        start = jnp.where(keep, t1, t0)
        results = diffrax.RESULTS
        stalled = ~(step > _SMALLEST_STEP * (start + _SMALLEST_STEP))
        result = results.where(stalled, results.dt_min_reached, results.successful)
        result = results.where(budget <= 0, results.max_steps_reached, result)
        return keep, start, start + step, False, (step, budget - 1), result
