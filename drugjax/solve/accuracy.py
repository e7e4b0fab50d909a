"""How large an error a step may make in each cell."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from drugjax.solve.duals import Dual

# As shares of the largest initial value. A cell that fills from nothing has its error judged
# against the first; once it has filled, errors are relative down to the second.
FLOOR = 1e-12
DEEP_FLOOR = 1e-150

State = Float[Array, "cell ..."]


def population_scale(state: State) -> Float[Array, "..."]:
    largest = jnp.abs(state).max(0)
    return jax.lax.stop_gradient(jnp.where(largest > 0, largest, 1.0))


class Tolerance(NamedTuple):
    rtol: Any
    scale: Float[Array, "..."]
    input_sizes: Float[Array, " input"] | None
    deep: bool = True

    def floors(self, floors: State, y: State, slope: State, lasting: Any = None) -> State:
        """Each cell's floor, from the one before. `lasting` cells keep the shallow one."""
        if not self.deep:
            return floors
        shallow, deep = (share * self.scale[None] for share in (FLOOR, DEEP_FLOOR))
        filled = jnp.abs(y) > shallow
        if lasting is not None:
            filled &= ~lasting
        return jnp.where(filled, deep, jnp.where((y == 0) & (slope == 0), shallow, floors))

    def ratio(
        self, y0: Dual, y1: Dual, error: Dual, floors: State, blur: Any = None, noise: Any = None
    ) -> tuple[Array, State]:
        """The largest error, of states and sensitivities, as a share of what is allowed.

        `blur` is the share of the step that is lost in the rounding of time: that much of a small
        change is always allowed, so a jump into an empty cell cannot stall the solver. `noise` is
        each cell's rounding error.
        """

        def worst(before: Any, after: Any, error: Any, floor: Any, unit: Any) -> Any:
            size = jnp.maximum(jnp.abs(before), jnp.abs(after)) + floor
            allowed = size
            if blur is not None:
                slip = jnp.broadcast_to(blur, size.shape) * jnp.abs(after - before)
                allowed += jnp.minimum(slip, 1e-9 * self.scale[None] * unit) / self.rtol
            return size, jnp.abs(error) / allowed

        floors = floors if noise is None else floors + noise / self.rtol
        size, ratios = worst(y0.value, y1.value, error.value, floors, 1.0)
        ratio = ratios.max(0)
        if self.input_sizes is not None:
            unit = (1 / self.input_sizes)[None, :]
            floors = size[:, None] * unit
            ratio = jnp.maximum(
                ratio, worst(y0.tangent, y1.tangent, error.tangent, floors, unit)[1].max()
            )
        return ratio / self.rtol, size
