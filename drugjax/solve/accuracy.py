"""How large an error a step may make in each cell."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from drugjax.solve.duals import Dual, like_tangent

# As shares of the largest initial value. A cell that fills from nothing has its error judged
# against the first; once it has filled, errors are relative down to the second.
FLOOR = 1e-12
DEEP_FLOOR = 1e-150
_HALVING = 20  # an error this many times too large halves the step

State = Float[Array, "cell ..."]


def population_scale(state: State) -> Float[Array, "..."]:
    largest = jnp.abs(state).max(0)
    return jax.lax.stop_gradient(jnp.where(largest > 0, largest, 1.0))


class Tolerance(NamedTuple):
    rtol: Any
    scale: Float[Array, "..."]
    input_sizes: Float[Array, " *input"] | None
    deep: bool = True
    steer: bool = True  # whether the sensitivities' errors count

    def floors(self, floors: State, y: State, slope: State, noisy: Any, regrowing: Any) -> State:
        """Each cell's floor, from the one before. `noisy` cells keep the shallow one.

        A `regrowing` cell that comes up from the deep floor gets NaN, which stops the solve: how
        far below it went is not known, and so neither is the time of its return.
        """
        if not self.deep:
            return floors
        shallow, deep = (share * self.scale[None] for share in (FLOOR, DEEP_FLOOR))
        size = jnp.abs(y)
        lost = (
            regrowing
            & (floors == deep)
            & (size > deep)
            & (size < 1e3 * deep)
            & (y * jnp.sign(slope) > 0)
        )
        floors = jnp.where((y == 0) & (slope == 0), shallow, jnp.where(lost, jnp.nan, floors))
        return jnp.where((size > shallow) & ~noisy, deep, floors)

    def ratio(
        self,
        y0: Dual,
        y1: Dual,
        error: Dual,
        floors: State,
        blur: Any = None,
        noise: Any = None,
        doubtful: Any = None,
    ) -> tuple[Array, State]:
        """The largest error, of states and sensitivities, as a share of what is allowed.

        `blur` is the share of the step that is lost in the rounding of time: that much of a small
        change is always allowed, so a jump into an empty cell cannot stall the solver. `noise` is
        each cell's rounding error. A `doubtful` cell asks for half the step, whatever its error.
        """

        def worst(before: Any, after: Any, error: Any, floor: Any, unit: Any) -> Any:
            size = jnp.maximum(jnp.abs(before), jnp.abs(after)) + floor
            allowed = size
            if blur is not None:
                slip = jnp.broadcast_to(blur, size.shape) * jnp.abs(after - before)
                allowed += (
                    jnp.minimum(slip, 1e-9 * jnp.broadcast_to(self.scale, size.shape) * unit)
                    / self.rtol
                )
            return size, jnp.abs(error) / allowed

        floors = floors if noise is None else floors + noise / self.rtol
        size, ratios = worst(y0.value, y1.value, error.value, floors, 1.0)
        if doubtful is not None:
            ratios = jnp.where(doubtful, jnp.maximum(ratios, _HALVING * self.rtol), ratios)
        if self.input_sizes is not None and self.steer:
            unit = jnp.broadcast_to(1 / self.input_sizes, y0.tangent.shape)
            floors = like_tangent(size, unit) * unit
            own = worst(y0.tangent, y1.tangent, error.tangent, floors, unit)[1]
            ratios = jnp.maximum(ratios, own.max(1) if own.ndim > 1 else own)
        return ratios.max(0) / self.rtol, size
