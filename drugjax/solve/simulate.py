"""Trajectories of a model."""

import functools
import warnings
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from drugjax.errors import DrugjaxWarning, InputError, require_known
from drugjax.model.equations import Equations
from drugjax.model.model import Model, checked, is_traced, unpack
from drugjax.solve.integrate import integrate
from drugjax.solve.march import Problem
from drugjax.solve.status import Status, raise_for

if TYPE_CHECKING:
    import pandas as pd

MAX_STEPS = 1_000_000
MAX_TIMES = 1_000_000
ANY_NUMBER = (-np.inf, np.inf)


@functools.partial(jax.jit, static_argnums=0)
def _solve(equations: Equations, numbers: Any, times: Any) -> Any:
    *inputs, start, rtol = numbers
    return integrate(
        equations, "auto", Problem(*equations.split(inputs), start, times), rtol, MAX_STEPS
    )


class Trajectory(eqx.Module):
    """States through time. `trajectory["S"]` is one compartment. A failed solve holds NaN."""

    times: Float[Array, " time"]
    values: Float[Array, "time compartment"]
    status: Int[Array, ""]
    compartments: tuple[str, ...] = eqx.field(static=True)

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == Status.OK

    def __getitem__(self, name: str) -> Float[Array, " time"]:
        require_known("compartment", [name], self.compartments)
        return self.values[..., self.compartments.index(name)]

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        index = pd.Index(np.asarray(self.times), name="time")
        return pd.DataFrame(np.asarray(self.values), index, list(self.compartments))

    def _repr_html_(self) -> str | None:
        return self.to_pandas().to_html(max_rows=20) if self.values.ndim == 2 else None


def checked_times(times: Any, start: Any = 0.0) -> Any:
    if is_traced(times, start):
        times = jnp.atleast_1d(jnp.asarray(times, float))
    else:
        times = np.atleast_1d(checked("times", times, ANY_NUMBER))
    if times.ndim != 1 or not 0 < len(times) <= MAX_TIMES:
        raise InputError(f"times must be a list of 1 to {MAX_TIMES:,} numbers")
    if not is_traced(times, start) and np.any(np.diff(times, prepend=start) < 0):
        raise InputError(f"times must increase, and none may be before the start, {start:g}")
    return times


def checked_tolerance(rtol: Any) -> Any:
    return checked("rtol", rtol, (1e-13, 1e-2))


def warn_if_negative(equations: Equations, negative: Bool[np.ndarray, " compartment"]) -> None:
    if negative.any():
        names = ", ".join(np.array(equations.compartments)[negative])
        warnings.warn(
            f"{names} fell below zero: a flow takes people from an empty compartment",
            DrugjaxWarning,
            stacklevel=3,
        )


def simulate(
    model: Model,
    times: Float[ArrayLike, " time"] | list[float],
    *,
    start: float = 0.0,
    rtol: float = 1e-8,
    throw: bool = True,
) -> Trajectory:
    """Solve from the model's initial state at `start`.

    The result is differentiable in the parameters and the initial state. A failed solve raises
    NumericalError. With `throw=False`, and under jit or vmap, it gives NaN and `ok=False`.
    """
    equations, parameters, initial = unpack(model)
    start = checked("start", start, ANY_NUMBER)
    times, numbers = (
        checked_times(times, start),
        (*parameters, *initial, start, checked_tolerance(rtol)),
    )
    # One array is quicker to pass; separate numbers let autodiff skip those that are fixed.
    values, status = _solve(equations, numbers if is_traced(numbers) else np.array(numbers), times)
    if throw:
        raise_for(status)
    if not is_traced(values):
        warn_if_negative(equations, np.any(np.asarray(values) < 0, axis=0))
    return Trajectory(times, values, status, equations.compartments)
