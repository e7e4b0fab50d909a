"""A Diffrax solver that also notes when each compartment is largest."""

from typing import Any, ClassVar

import diffrax
import jax.numpy as jnp


def crest(y0: Any, y1: Any, rise0: Any, rise1: Any) -> tuple[Any, Any]:
    """The height and place, in [0, 1], of the top of a step's cubic Hermite curve."""
    cubic, square = rise0 + rise1 - 2 * (y1 - y0), 3 * (y1 - y0) - 2 * rise0 - rise1
    turns = (rise0 > 0) & (rise1 < 0)
    root = jnp.sqrt(jnp.maximum(square**2 - 3 * cubic * rise0, 0))
    place = jnp.where(turns, jnp.clip(rise0 / (root - square), 0, 1), 1.0)
    return jnp.where(turns, y0 + place * (rise0 + place * (square + place * cubic)), y1), place


class PeakTracking(diffrax.AbstractAdaptiveSolver):
    """Wraps a solver whose state is the slope. Adds (height, time) for each compartment."""

    term_structure: ClassVar[Any] = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Any] = diffrax.LocalLinearInterpolation
    solver: Any

    def order(self, terms: Any) -> Any:
        return self.solver.order(terms)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args), (y0[0], jnp.zeros_like(y0[0]))

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        slope0, peaks = solver_state
        y1, error, dense, slope1, result = self.solver.step(terms, t0, t1, y0, args, slope0, False)
        h = t1 - t0
        height, place = crest(y0[0], y1[0], h * slope0[0], h * slope1[0])
        return y1, error, dense, (slope1, higher(peaks, (height, t0 + place * h))), result


def higher(first: tuple[Any, Any], second: tuple[Any, Any]) -> tuple[Any, Any]:
    wins = second[0] > first[0]
    return jnp.where(wins, second[0], first[0]), jnp.where(wins, second[1], first[1])
