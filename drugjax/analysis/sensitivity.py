"""Local sensitivities. A normalised index is the % change of an output for 1% more of an input."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from drugjax.analysis.equilibria import long_run_state, require_autonomous
from drugjax.analysis.reproduction import r0_with_state, unpack_for_r0
from drugjax.errors import InputError, require_known
from drugjax.model import expression as ex
from drugjax.model.equations import Equations
from drugjax.model.expression import TIME, Expr
from drugjax.model.model import Model, is_traced, unpack
from drugjax.model.parser import parse
from drugjax.model.values import Values
from drugjax.solve.integrate import integrate
from drugjax.solve.march import Problem
from drugjax.solve.simulate import MAX_STEPS, checked_times
from drugjax.solve.status import Status, raise_for


def output_expression(equations: Equations, text: str | None) -> Expr:
    """An output such as "A + H". By default it is all the users."""
    if text is None:
        return ex.total(map(ex.symbol, equations.users or equations.compartments))
    output = parse(text)
    require_known(
        "name", sorted(output.names - {TIME}), [*equations.inputs, *equations.definitions]
    )
    return ex.substitute([output], equations.definitions)[0]


def _require_finite(slopes: Any) -> None:
    if not is_traced(slopes) and not np.isfinite(slopes).all():
        raise_for(Status.NO_DERIVATIVE)


def _per_cent(slopes: np.ndarray, inputs: Any, outputs: Any) -> np.ndarray:
    """(output, input) slopes as indices; NaN for an output that is 0."""
    outputs = np.where(np.asarray(outputs) == 0, np.nan, outputs)
    return slopes * np.array(inputs)[None, :] / outputs[:, None] + 0.0


@functools.partial(jax.jit, static_argnums=0)
def _r0_indices(equations: Equations, parameters: Any, initial: Any) -> Any:
    (value, (_, status)), slopes = jax.value_and_grad(r0_with_state, (1, 2), has_aux=True)(
        equations, parameters, initial
    )
    return jnp.stack([*slopes[0], *slopes[1]]) * jnp.stack(
        [*parameters, *initial]
    ) / value + 0.0, status


def sensitivity(model: Model, *, initial: bool = False) -> Values:
    """The normalised index of R0 for each parameter and, if asked, each initial value."""
    equations, *inputs = unpack_for_r0(model)
    indices, status = _r0_indices(equations, *inputs)
    raise_for(status)
    names = equations.inputs if initial else equations.parameters
    indices = (indices if is_traced(indices) else np.asarray(indices))[: len(names)]
    _require_finite(indices)
    return Values.of(names, indices)


@functools.partial(jax.jit, static_argnums=0)
def _log_hessian(equations: Equations, parameters: Any, initial: Any) -> Any:
    def log_r0(changes: Any) -> Any:
        value, (_, status) = r0_with_state(equations, tuple(parameters * jnp.exp(changes)), initial)
        return jnp.log(value), status

    return jax.hessian(log_r0, has_aux=True)(jnp.zeros_like(parameters))


def interactions(model: Model) -> pd.DataFrame:
    """Second derivatives of log R0 by log parameters: how one's index moves with another."""
    equations, parameters, initial = unpack_for_r0(model)
    hessian, status = _log_hessian(equations, np.array(parameters), initial)
    raise_for(status)
    _require_finite(hessian)
    return pd.DataFrame(np.asarray(hessian), list(equations.parameters), list(equations.parameters))


@functools.partial(jax.jit, static_argnums=0)
def _endemic_slopes(equations: Equations, inputs: Any) -> Any:
    def state(inputs: Any) -> Any:
        found = long_run_state(equations, *equations.split(inputs))
        return found[0], found

    return jax.jacfwd(state, has_aux=True)(inputs)


def endemic_sensitivity(model: Model, *, normalised: bool = True) -> pd.DataFrame:
    """How the long-run state (columns) depends on each parameter and initial value (rows)."""
    equations, parameters, initial = unpack(model)
    require_autonomous(equations)
    inputs = np.array([*parameters, *initial])
    slopes, (state, status) = jax.device_get(_endemic_slopes(equations, inputs))
    raise_for(status)
    if not np.isfinite(slopes).all():
        raise InputError(
            "the long-run state is not an isolated equilibrium, so it has no implicit derivative"
        )
    table = _per_cent(slopes, inputs, state) if normalised else slopes
    return pd.DataFrame(table.T, list(equations.inputs), list(equations.compartments))


def output_through_time(
    equations: Equations,
    output: Expr,
    parameters: Any,
    initial: Any,
    start: Any,
    times: Any,
    rtol: Any,
) -> Any:
    problem = Problem(parameters, initial, start, times)
    states, status = integrate(equations, "auto", problem, rtol, MAX_STEPS)
    return equations.stacked([output], states.T, parameters, times)[0], status


@functools.partial(jax.jit, static_argnums=(0, 1))
def _trajectory_slopes(
    equations: Equations, output: Expr, inputs: Any, start: Any, times: Any
) -> Any:
    def series(inputs: Any) -> Any:
        found = output_through_time(equations, output, *equations.split(inputs), start, times, 1e-8)
        return found[0], found

    return jax.jacfwd(series, has_aux=True)(inputs)


def trajectory_sensitivity(
    model: Model,
    times: Any,
    output: str | None = None,
    *,
    start: float = 0.0,
    normalised: bool = True,
) -> pd.DataFrame:
    """How an output such as "A + H" depends, at each time (rows), on each input (columns)."""
    equations, parameters, initial = unpack(model)
    times, inputs = checked_times(times, start), np.array([*parameters, *initial])
    expression = output_expression(equations, output)
    slopes, (values, status) = jax.device_get(
        _trajectory_slopes(equations, expression, inputs, np.float64(start), times)
    )
    raise_for(status)
    table = _per_cent(slopes, inputs, values) if normalised else slopes
    return pd.DataFrame(table, pd.Index(times, name="time"), list(equations.inputs))
