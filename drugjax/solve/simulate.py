"""Trajectories of a model."""

import dataclasses
import functools
import warnings
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from drugjax._programs import stored_jit
from drugjax.errors import DrugjaxWarning, InputError
from drugjax.model import expression as ex
from drugjax.model.equations import Equations
from drugjax.model.model import Model, checked, inputs_of, is_traced, start_of, unpack
from drugjax.model.values import labelled
from drugjax.solve.integrate import Method, needs_stiff_solver, trajectory
from drugjax.solve.march import Problem
from drugjax.solve.status import Status, raise_for
from drugjax.solve.system import system_of, warn_if_blind

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

MAX_STEPS = 1_000_000
MAX_TIMES = 1_000_000
MAX_SAVED = 200_000_000
ANY_NUMBER = (-np.inf, np.inf)


@functools.partial(stored_jit, static_argnums=(0, 1))
def _solve(equations: Equations, method: Method, inputs: Any, timing: Any, times: Any) -> Any:
    parameters, initial = inputs if isinstance(inputs, tuple) else equations.split(inputs)
    start, rtol = timing
    return trajectory(
        equations, method, Problem(parameters, initial, start, times), rtol, MAX_STEPS
    )


class Trajectory(eqx.Module):
    """States through time. `trajectory["S"]` is one compartment. A failed solve holds NaN.

    With strata, `compartments` has a label for each cell, and `trajectory["S"]` is the total.
    """

    times: Float[Array, " time"]
    values: Float[Array, "time compartment"]
    status: Int[Array, ""]
    compartments: tuple[str, ...] = eqx.field(static=True)
    equations: Equations | None = eqx.field(static=True, default=None, repr=False)

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == Status.OK

    @property
    def _cells(self) -> Equations:
        return self.equations or Equations(self.compartments, (), (), ())

    def __getitem__(self, name: str) -> Float[Array, " time"]:
        places = self._cells.places(name)
        if is_traced(self.values):
            return (
                self.values[..., places[0]]
                if len(places) == 1
                else self.values[..., places].sum(-1)
            )
        # In NumPy, as JAX would compile a program for each shape.
        return jax.device_put(np.asarray(self.values)[..., places].sum(-1))

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        index = pd.Index(np.asarray(self.times), name="time")
        return pd.DataFrame(np.asarray(self.values), index, list(self.compartments))

    def to_xarray(self) -> "xr.Dataset":
        """One variable for each compartment and tally, by time and by each of its strata."""
        import xarray as xr

        cells, values = self._cells, np.asarray(self.values)
        if "time" in (*cells.compartments, *cells.strata.names):
            raise InputError("xarray needs the name 'time' for the times; rename the model's own")
        spans = cells.state_spans.items()
        variables = {name: labelled(cells, name, values[:, span], "time") for name, span in spans}
        return xr.Dataset(variables, {"time": np.asarray(self.times)})

    def _repr_html_(self) -> str | None:
        return self.to_pandas().to_html(max_rows=20, max_cols=20) if self.values.ndim == 2 else None


def checked_times(times: Any, start: Any = 0.0) -> Any:
    if traced := is_traced(times, start):
        times = jnp.atleast_1d(jnp.asarray(times, float))
    else:
        times = np.atleast_1d(checked("times", times, ANY_NUMBER))
    if times.ndim != 1 or not 0 < len(times) <= MAX_TIMES:
        raise InputError(f"times must be a list of 1 to {MAX_TIMES:,} numbers")
    if not traced and (times[0] < start or (times[1:] < times[:-1]).any()):
        raise InputError(f"times must increase, and none may be before the start, {start:g}")
    return times


def checked_tolerance(rtol: Any) -> Any:
    return checked("rtol", rtol, (1e-13, 1e-2))


def _warn(message: str) -> None:
    warnings.warn(message, DrugjaxWarning, stacklevel=4)


def warn_if_negative(equations: Equations, negative: Bool[np.ndarray, " cell"]) -> None:
    if negative.any():
        people = negative & ~system_of(equations).mask(equations.counters)
        if names := [equations.cells[place] for place in np.flatnonzero(people)]:
            shown = ", ".join(names[:8]) + f" and {len(names) - 8:,} more" * (len(names) > 8)
            _warn(f"{shown} fell below zero: a flow takes people from an empty compartment")


def warn_about_timing(model: Model, start: float, end: float) -> None:
    """Say what a solve over these times assumes: inputs held level, and events that are past."""
    for name, series in inputs_of(model).items():
        if not is_traced(series.times):
            first, last = np.asarray(series.times)[[0, -1]]
            sides = [f"before {first:g}"] * bool(start < first) + [f"after {last:g}"] * bool(
                end > last
            )
            if sides:
                _warn(f"the input {name} has no values {' or '.join(sides)}, so it is held level")
    equations, parameters, initial = unpack(model)
    if equations.events and not is_traced(parameters):
        with jax.ensure_compile_time_eval():
            known = equations.scope(initial, parameters) if not is_traced(initial) else None
            for jump in equations.jumps if known else ():
                ends = jump.at if jump.every is None else [jump.until or ex.number(np.inf)]
                if max(np.max(end) for end in ex.evaluate(ends, known or {})) < start:
                    _warn(f"the event {jump.name} is over before the start, {start:g}")


def _run(equations: Equations, *arguments: Any) -> Any:
    """The stiff solver is compiled only when the explicit one is seen to fail."""
    if not is_traced(arguments) or not is_traced(jax.lax.stop_gradient(arguments)):
        found = _solve(equations, "impatient", *arguments)
        if not isinstance(found[1], jax.core.Tracer):
            stiff = needs_stiff_solver(equations, np.asarray(found[1]).item())
            return _solve(equations, "stiff", *arguments) if stiff else found
    return _solve(equations, "auto", *arguments)


def simulate(
    model: Model,
    times: Float[ArrayLike, " time"] | list[float],
    *,
    start: float | None = None,
    rtol: float = 1e-8,
    throw: bool = True,
    max_step: float | None = None,
    solver: Any = None,
    stepsize_controller: Any = None,
    adjoint: Any = None,
) -> Trajectory:
    """Solve from the model's initial state at `start`, which by default is the model's, or 0.

    The result is differentiable in the parameters, the inputs and the initial state. A failed solve
    raises NumericalError. With `throw=False`, and under jit or vmap, it gives NaN and `ok=False`.

    `solver`, `stepsize_controller` and `adjoint` are Diffrax's, for a solve of your own choosing.
    """
    equations, parameters, initial = unpack(model)
    equations = equations.with_tallies()
    if max_step is not None:
        longest = float(checked("max_step", max_step, (1e-300, np.inf)))
        equations = dataclasses.replace(equations, max_step=longest)
    start = checked("start", start_of(model) if start is None else start, ANY_NUMBER)
    times, timing = checked_times(times, start), (start, checked_tolerance(rtol))
    if len(times) * equations.size > MAX_SAVED:
        raise InputError(f"times by cells may be {MAX_SAVED:,} at most; ask for fewer times")
    inputs: Any = (parameters, equations.padded(initial))
    if equations.uses_time:
        warn_if_blind(equations)
        if not is_traced(times, start):
            warn_about_timing(model, start, times[-1])
    if any(own is not None for own in (solver, stepsize_controller, adjoint)):
        from drugjax.solve.with_diffrax import Choices, solve_with

        choices = Choices(solver, stepsize_controller, adjoint)
        values, status, lowest = solve_with(
            equations, Problem(inputs[0], inputs[1], start, times), timing[1], choices
        )
    else:
        # One array is quicker to pass; separate ones let autodiff skip those that are fixed.
        inputs = inputs if is_traced(inputs) else equations.join(*inputs)
        values, status, lowest = _run(
            equations, inputs, timing if is_traced(timing) else np.array(timing), times
        )
    if not isinstance(status, jax.core.Tracer):
        if (seen := np.asarray(status).item()) == Status.OK:
            if not is_traced(lowest) or not is_traced(lowest := jax.lax.stop_gradient(lowest)):
                warn_if_negative(equations, np.asarray(lowest) < 0)
        elif throw:
            raise_for(seen)
    return Trajectory(
        times, values, status, equations.cells, equations if equations.strata else None
    )
