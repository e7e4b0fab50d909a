"""Where R0 = 1, and which way the endemic branch leaves (Castillo-Chavez and Song, 2004)."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from scipy.optimize import brentq

from drugjax.analysis.batch_r0 import batch_r0
from drugjax.analysis.drug_free import find_drug_free
from drugjax.analysis.reproduction import near_drug_free
from drugjax.model.equations import Equations
from drugjax.solve.batch import Batch


@dataclass(frozen=True)
class Threshold:
    """Near it, the number of users u follows u' = b (parameter - value) u + a u^2 / 2."""

    value: float
    direction: str | None  # "forward", "backward", or None where the coefficients cannot tell
    a: float
    b: float
    state: np.ndarray
    growth: np.ndarray  # the change of state for each user


def r0_along(batch: Batch, values: Any) -> np.ndarray:
    """R0 at other values of a batch's one varied parameter."""
    return batch_r0(Batch(batch.equations, batch.base, batch.varied, np.reshape(values, (1, -1))))[
        0
    ]


def crossings(batch: Batch) -> list[float]:
    """The values at which R0 passes through 1, between those of the batch."""
    values, excess = batch.values[0], batch_r0(batch)[0] - 1
    if np.nanmax(np.abs(excess), initial=0) < 1e-12:
        return []
    roots = list(values[excess == 0])
    for i in np.flatnonzero(excess[:-1] * excess[1:] < 0):
        root = brentq(
            lambda v: np.nan_to_num(r0_along(batch, v)[0]) - 1,
            values[i],
            values[i + 1],
            xtol=1e-300,
            disp=False,
        )
        if abs(r0_along(batch, root)[0] - 1) < 1e-8:  # not a jump across 1
            roots.append(root)
    return sorted(map(float, roots))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _expansion(equations: Equations, index: int, parameters: Any, initial: Any) -> Any:
    def at(value: Any) -> Any:
        moved = tuple(parameters.at[index].set(value))
        state = find_drug_free(equations, moved, initial)[0]
        return state, jax.jacfwd(equations.field)(near_drug_free(equations, state), moved)

    (state, jacobian), (_, drift) = jax.jvp(at, (parameters[index],), (1.0,))
    return state, jacobian, drift


@functools.partial(jax.jit, static_argnums=0)
def _curvature(equations: Equations, parameters: Any, state: Any, direction: Any) -> Any:
    def slope(at: Any) -> Any:
        return jax.jvp(lambda y: equations.field(y, parameters), (at,), (direction,))[1]

    return jax.jvp(slope, (near_drug_free(equations, state),), (direction,))[1]


def _null_vector(matrix: np.ndarray) -> np.ndarray:
    vector = np.linalg.svd(matrix)[2][-1]
    return np.where(np.abs(vector) < 1e-13, 0.0, vector / vector.sum())


def classify(
    equations: Equations, index: int, parameters: np.ndarray, initial: Any, totals: np.ndarray
) -> Threshold:
    state, jacobian, drift = jax.device_get(_expansion(equations, index, parameters, initial))
    users = np.isin(equations.compartments, equations.users)
    among = jacobian[np.ix_(users, users)]
    right, left = np.zeros((2, len(state)))
    right[users], left[users] = _null_vector(among), _null_vector(among.T)
    left /= left @ right
    others = np.vstack([jacobian[~users], np.abs(jacobian).max() * totals])
    right[~users], _, rank, _ = np.linalg.lstsq(others[:, ~users], -others @ right, rcond=1e-12)
    a = float(left @ np.asarray(_curvature(equations, parameters, state, right)))
    # With a singular rest, as in a closed model without renewal, there is no endemic branch.
    clear = rank == (~users).sum() and abs(a) * state.sum() > 1e-10 * np.abs(among).max()
    direction = ("backward" if a > 0 else "forward") if clear else None
    return Threshold(
        float(parameters[index]), direction, a, float(left @ drift @ right), state, right
    )
