"""Where R0 = 1, and which way the endemic branch leaves (Castillo-Chavez and Song, 2004)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq

from drugjax.analysis.blocks import Blocks, Vector
from drugjax.analysis.counters import places_of, without_counters
from drugjax.analysis.drug_free import drug_free_at, find_anchor
from drugjax.analysis.generations import near_drug_free
from drugjax.analysis.one_off import one_off
from drugjax.analysis.reproduction import compiled_r0_at
from drugjax.analysis.search import Search
from drugjax.analysis.steady import Anchor, jacobian_blocks
from drugjax.model.equations import Equations


@dataclass(frozen=True)
class Threshold:
    """Near it, the number of users u follows u' = b (parameter - value) u + a u^2 / 2."""

    value: float
    direction: str | None  # "forward", "backward", or None where the coefficients cannot tell
    a: float
    b: float
    state: np.ndarray
    growth: np.ndarray  # the change of state for each user


class Dial(NamedTuple):
    """A model's inputs, with some cells of one parameter to be set to one value."""

    equations: Equations
    parameters: tuple[Any, ...]
    initial: tuple[Any, ...]
    position: int  # among the parameters
    chosen: np.ndarray  # whether each of its cells is set

    def at(self, value: float) -> tuple[Equations, tuple[Any, ...], tuple[Any, ...]]:
        moved = list(self.parameters)
        moved[self.position] = np.where(self.chosen, value, moved[self.position])[()]
        return self.equations, tuple(moved), self.initial

    def r0(self, value: float) -> float:
        """NaN where there is none. It runs the programs that `r0` has compiled."""
        inputs = self.at(value)
        return float(compiled_r0_at(*inputs, find_anchor(*inputs))[0].value)

    def r0_over(self, values: np.ndarray) -> np.ndarray:
        # Passing the other inputs to the device each time would cost as much as R0 does.
        parameters, initial = jax.device_put((list(self.parameters), self.initial))
        parameters[self.position] = self.parameters[self.position]
        held = self._replace(parameters=tuple(parameters), initial=initial)
        return np.array([held.r0(value) for value in values])


def crossings(dial: Dial, values: np.ndarray, r0: np.ndarray) -> list[float]:
    """The values at which R0 passes through 1, between those at which it is known."""
    excess = r0 - 1
    if np.nanmax(np.abs(excess), initial=0) < 1e-12:
        return []
    roots = list(values[excess == 0])
    for i in np.flatnonzero(excess[:-1] * excess[1:] < 0):
        root = brentq(
            lambda v: np.nan_to_num(dial.r0(v)) - 1, *values[i : i + 2], xtol=1e-300, disp=False
        )
        if abs(dial.r0(root) - 1) < 1e-8:  # not a jump across 1
            roots.append(root)
    return sorted(map(float, roots))


class _Expansion(NamedTuple):
    state: Vector
    near: Vector  # where slopes are taken
    jacobian: Blocks
    drift: Blocks  # the Jacobian's derivative by the parameter


@one_off(static=2)
def _expansion(
    equations: Equations, index: int, parameters: Any, initial: Any, anchor: Anchor, change: Any
) -> _Expansion:
    core = without_counters(equations)
    kept = places_of(equations, core.compartments)

    def at(value: Any) -> Any:
        moved = (*parameters[:index], value, *parameters[index + 1 :])
        state = drug_free_at(equations, moved, initial, anchor).state
        near = near_drug_free(equations, state)[kept]
        return state[kept], near, jacobian_blocks(core, near, moved)

    moving = jax.jvp(at, (parameters[index],), (jnp.asarray(change, float),))
    (state, near, jacobian), (_, _, drift) = moving
    return _Expansion(state, near, jacobian, drift)


@one_off()
def _curvature(core: Equations, parameters: Any, state: Vector, direction: Vector) -> Vector:
    def slope(at: Any) -> Any:
        return jax.jvp(lambda y: core.field(y, parameters), (at,), (direction,))[1]

    return jax.jvp(slope, (state,), (direction,))[1]


def _null_vector(matrix: Float[np.ndarray, "n n"]) -> np.ndarray:
    """With a sum of 1, and the same weight on groups that are alike."""
    _, sizes, axes = np.linalg.svd(matrix)
    null = axes[sizes <= sizes[-1] + 1e-12 * sizes[0]]
    vector = null.T @ null.sum(1)
    return np.where(np.abs(vector) < 1e-13 * np.abs(vector).max(), 0.0, vector / vector.sum())


def classify(dial: Dial, value: float, found: Search) -> Threshold:
    """Of levels that do not interact and reach R0 = 1 together, the most backward is given."""
    equations, parameters, initial = inputs = dial.at(value)
    anchor = find_anchor(*inputs)
    own = compiled_r0_at(*inputs, anchor)[0].by_block
    expansion = jax.device_get(
        _expansion(equations, dial.position, parameters, initial, anchor, dial.chosen)
    )
    blocks = np.flatnonzero(np.abs(np.asarray(own) - 1) < 1e-8).tolist()
    each = [_classify_block(found, parameters, value, expansion, block) for block in blocks]
    return max(each, key=lambda threshold: threshold.a)


def _classify_block(
    found: Search, parameters: Any, value: float, expansion: _Expansion, block: int
) -> Threshold:
    cells, jacobian = found.core.blocks[block], np.asarray(expansion.jacobian[block])
    users = found.users[cells]
    among = jacobian[np.ix_(users, users)]
    right, left = np.zeros((2, len(cells)))
    right[users], left[users] = _null_vector(among), _null_vector(among.T)
    # Equal groups in a chain have no overlap, and the theorem does not cover them.
    overlap = left @ right
    left /= overlap if overlap > 1e-9 else np.nan
    others = np.vstack([jacobian[~users], np.abs(jacobian).max() * found.totals[block]])
    right[~users], _, rank, _ = np.linalg.lstsq(others[:, ~users], -others @ right, rcond=1e-12)
    growth = np.bincount(cells, right, found.core.size)
    a = float(left @ np.asarray(_curvature(found.core, parameters, expansion.near, growth))[cells])
    # With a singular rest, as in a closed model without renewal, there is no endemic branch.
    people = expansion.state[cells].sum()
    clear = rank == (~users).sum() and abs(a) * people > 1e-10 * np.abs(among).max()
    direction = ("backward" if a > 0 else "forward") if clear else None
    b = float(left @ expansion.drift[block] @ right)
    return Threshold(value, direction, a, b, np.asarray(expansion.state), growth)
