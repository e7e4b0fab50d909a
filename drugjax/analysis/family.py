"""The equations of equilibrium as one parameter varies, scaled for continuation."""

import functools
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from drugjax._programs import stored_jit
from drugjax.analysis.long_run import core_state
from drugjax.analysis.search import Search, Spectrum, free_directions, spectrum
from drugjax.analysis.steady import jacobian_blocks
from drugjax.analysis.threshold import Dial
from drugjax.model.equations import Equations


class Linearised(NamedTuple):
    change: np.ndarray
    turnover: np.ndarray
    by_state: np.ndarray  # in blocks
    by_value: np.ndarray


@functools.partial(stored_jit, static_argnums=(0, 1))
def _linearise(core: Equations, index: int, parameters: Any, chosen: Any, point: Any) -> Any:
    state, value = point[:-1], point[-1]

    def moved(value: Any) -> tuple[Any, ...]:
        own = jnp.where(chosen, value, parameters[index])
        return (*parameters[:index], own, *parameters[index + 1 :])

    change, by_value = jax.jvp(lambda v: core.field(state, moved(v)), (value,), (jnp.ones(()),))
    by_state = jacobian_blocks(core, state, moved(value))
    # One array, as each that is fetched costs more than the arithmetic.
    return jnp.concatenate([change, core.turnover(state, moved(value)), by_value, by_state.ravel()])


def is_logarithmic(low: float, high: float) -> bool:
    return low > 0 and high > 100 * low


@dataclass(frozen=True)
class Family:
    """A point is the state as shares of `sizes`, then the parameter's place from 0 to 1."""

    dial: Dial
    found: Search
    low: float
    high: float
    sizes: np.ndarray

    def value(self, place: Any) -> Any:
        if is_logarithmic(self.low, self.high):
            return self.low * (self.high / self.low) ** np.clip(place, -1, 2)
        return self.low + (self.high - self.low) * place

    def point(self, state: np.ndarray, value: float) -> np.ndarray:
        if is_logarithmic(self.low, self.high):
            place = np.log(value / self.low) / np.log(self.high / self.low)
        else:
            place = (value - self.low) / (self.high - self.low)
        return np.append(state / self.sizes, place)

    def _stretch(self, place: float) -> float:
        """The parameter's derivative by its place."""
        if is_logarithmic(self.low, self.high):
            return self.value(place) * np.log(self.high / self.low)
        return self.high - self.low

    @cached_property
    def blocks(self) -> np.ndarray:
        return self.found.core.blocks

    @cached_property
    def reach(self) -> float:
        """How much longer a step may be for moving many cells, each by no more than usual."""
        return max(1.0, self.blocks.shape[1] / 8) ** 0.5

    @cached_property
    def _fixed(self) -> Any:
        return jax.device_put((self.dial.parameters, self.dial.chosen))

    @cached_property
    def _initial(self) -> np.ndarray:
        return np.asarray(core_state(self.dial.equations, self.dial.initial))

    @cached_property
    def _totals(self) -> np.ndarray:
        return self.whole(self.found.totals)

    @cached_property
    def _bases(self) -> list[np.ndarray]:
        return [free_directions(totals) for totals in self.found.totals]

    def whole(self, blocks: np.ndarray) -> np.ndarray:
        matrix = np.zeros((len(self.sizes),) * 2)
        matrix[self.blocks[:, :, None], self.blocks[:, None, :]] = blocks
        return matrix

    @cached_property
    def _latest(self) -> dict[bytes, Linearised]:
        return {}

    def at(self, point: np.ndarray) -> Linearised:
        """Each point of a branch is asked about several times in a row."""
        if (found := self._latest.get(key := point.tobytes())) is None:
            self._latest.clear()
            found = self._latest[key] = self._linearised(point)
        return found

    def _linearised(self, point: np.ndarray) -> Linearised:
        size, (count, places) = len(self.sizes), self.blocks.shape
        unscaled = np.append(point[:-1] * self.sizes, self.value(point[-1]))
        flat = np.asarray(_linearise(self.found.core, self.dial.position, *self._fixed, unscaled))
        change, turnover, by_value = flat[: 3 * size].reshape(3, size)
        return Linearised(change, turnover, flat[3 * size :].reshape(count, places, -1), by_value)

    def system(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scaled residual, with conserved totals in place of the equations that they repeat."""
        here, totals = self.at(point), self._totals
        pull = np.abs(here.by_state).max() * totals
        residual = here.change - pull @ (totals @ (point[:-1] * self.sizes - self._initial))
        by_state = (self.whole(here.by_state) - pull) * self.sizes
        matrix = np.column_stack([by_state, here.by_value * self._stretch(point[-1])])
        return residual / self.sizes, matrix / self.sizes[:, None]

    def is_steady(self, point: np.ndarray) -> bool:
        here = self.at(point)
        rounding = 1e-14 * np.abs(self.whole(here.by_state)) @ self.sizes
        return bool(np.all(np.abs(here.change) <= 1e-7 * here.turnover + rounding))

    def spectrum(self, here: Linearised, block: int) -> Spectrum:
        return spectrum(here.by_state[block], self._bases[block])
