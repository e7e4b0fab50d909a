"""R0 and its gradient for many parameter sets."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from drugjax.analysis.contact import find_contact, solve_contact
from drugjax.analysis.drug_free import (
    drug_free_face,
    flows_at_zero,
    is_linear,
    require_r0,
    returned,
    solve_linear,
    with_users,
)
from drugjax.analysis.reproduction import generations, r0_with_state
from drugjax.model import expression as ex
from drugjax.model.equations import Equations
from drugjax.solve.batch import Batch, Kernel, evaluate_with_retry, with_status
from drugjax.solve.lanes import march_lanes
from drugjax.solve.linear import (
    MAX_WRITTEN_OUT,
    computed_once,
    factor,
    jacobian_column,
    jacobian_entries,
)
from drugjax.solve.march import Problem
from drugjax.solve.status import Status, first_failure, void_unless


def _has_direct_route(equations: Equations) -> bool:
    parts = generations(equations)
    return (
        len(parts.entries) == 1
        and not parts.kinked
        and len(equations.users) <= MAX_WRITTEN_OUT
        and len(drug_free_face(equations).compartments) <= MAX_WRITTEN_OUT
        and all(rate is ex.ZERO for rate in flows_at_zero(equations))
    )


def _integrated(face: Equations, parameters: Any, start: Any) -> Any:
    """A block of members, integrated roughly for 16 of their slowest flow's time scales."""
    loss = [ex.build("/", f.rate, ex.symbol(f.source)) for f in face.flows if f.source]
    size = sum(start)
    rates = face.stacked(loss or [ex.ONE], [value + 1e-3 * size for value in start], parameters)
    horizon = 16 / jnp.where(rates > 0, rates, jnp.inf).min(0)
    states, _, status = march_lanes(
        face, Problem(parameters, start, jnp.zeros(()), horizon[None]), 1e-5, False
    )
    return void_unless(status[None] == Status.OK, states[0])


def _approach(face: Equations, parameters: Any, start: Any) -> Any:
    """For a block of members, states close to the steady ones that attract `start`."""
    contact = find_contact(face)
    if contact is None:
        return tuple(_integrated(face, parameters, start))
    solved, sure = jax.vmap(functools.partial(solve_contact, face, contact))(parameters)
    state = computed_once(solved)
    return tuple(
        jax.lax.cond(
            sure.all(),
            lambda: state,
            lambda: jnp.where(sure[None], state, _integrated(face, parameters, start)),
        )
    )


def _newton(face: Equations, parameters: Any, near: Any) -> tuple[Any, Any]:
    """The steady state close to `near`, and whether that is beyond doubt."""
    fixed, state = jax.lax.stop_gradient(parameters), near
    for last in (False, False, True):
        slopes = jacobian_entries(face, state, fixed)
        factors = factor({at: -slope for at, slope in slopes.items()}, len(state))
        steps = factors.solve(face.evaluate(face.derivatives, state, parameters if last else fixed))
        state = tuple(computed_once(value + step for value, step in zip(state, steps, strict=True)))
    size, pivots = sum(near), [factors.entries[i, i] for i in range(len(state))]
    # A saddle between two drug-free states has a negative determinant; a conserved total, none.
    checks = [math.prod(pivots) > 0]
    checks += [jnp.abs(pivot * slopes.get((i, i), 0.0)) < 1e6 for i, pivot in enumerate(pivots)]
    checks += [
        jnp.abs(a - b) <= 1e-3 * jnp.abs(a) + 1e-6 * size for a, b in zip(state, near, strict=True)
    ]
    checks += [
        jnp.abs(step) <= 1e-9 * jnp.abs(a) + 1e-15 * size
        for a, step in zip(state, steps, strict=True)
    ]
    tidy = tuple(
        jnp.where(jnp.abs(value) < 1e-15 * size, value - jax.lax.stop_gradient(value), value)
        for value in state
    )
    return tidy, functools.reduce(jnp.logical_and, checks)


def _direct_r0(equations: Equations, parameters: Any, start: Any) -> tuple[Array, Any]:
    """R0 by elimination alone, and whether the conditions that make that right all hold."""
    face = drug_free_face(equations)
    others, sure = (solve_linear if is_linear(face) else _newton)(face, parameters, start)
    state = with_users(equations, others, jnp.zeros(()))
    gains, losses, (entry,), _ = generations(equations)
    count = len(equations.users)
    transitions, new = {}, {}
    for column, (user, position) in enumerate(
        zip(equations.users, equations.user_positions, strict=True)
    ):
        absent = {name: ex.ZERO for name in equations.users if name != user}
        roots = ex.substitute([*losses, gains[entry]], absent)
        slopes = jacobian_column(equations, roots, position, state, parameters, 0.0)
        if count in slopes:
            new[column] = slopes.pop(count)
        transitions.update({(row, column): slope for row, slope in slopes.items()})
    factors = factor(transitions, count)
    time_spent = factors.solve([float(row == entry) for row in range(count)])
    value = sum((slope * time_spent[column] for column, slope in new.items()), jnp.zeros(()))
    checks = [sure, factors.is_m_matrix(transitions), jnp.isfinite(value), sum(others) > 0]
    checks += [amount >= 0 for amount in (*others, *new.values())]
    return value, functools.reduce(jnp.logical_and, checks)


def _outputs(function: Any, output: str, parameters: Any) -> tuple[list[Any], Any]:
    if output == "r0":
        value, extra = function(parameters)
        return [value], extra
    (value, extra), slopes = jax.value_and_grad(function, has_aux=True)(parameters)
    if output == "indices":
        per_r0 = 1 / value
        slopes = [slope * p * per_r0 for slope, p in zip(slopes, parameters, strict=True)]
    return [value, *slopes], extra


def _quick(equations: Equations, output: str, parameters: Any, initial: Any) -> Array:
    def member(parameters: Any, start: Any) -> Any:
        return _outputs(lambda p: _direct_r0(equations, p, start), output, parameters)

    face, start = drug_free_face(equations), returned(equations, initial)
    rows, sure = jax.vmap(member)(
        parameters, start if is_linear(face) else _approach(face, parameters, start)
    )
    if output == "indices":
        sure &= rows[0] > 0
    return with_status(rows, first_failure((sure, Status.NOT_SETTLED)))


def _thorough(equations: Equations, output: str, parameters: Any, initial: Any) -> Array:
    rows, (_, status) = _outputs(lambda p: r0_with_state(equations, p, initial), output, parameters)
    finite = jnp.isfinite(jnp.stack(rows)).all()
    return with_status(rows, first_failure((status == 0, status), (finite, Status.NO_DERIVATIVE)))


def r0_kernels(equations: Equations, output: str) -> tuple[Kernel | None, Kernel]:
    require_r0(equations)
    rows = 2 if output == "r0" else 2 + len(equations.parameters)
    quick = Kernel(_quick, rows, (output,), lanes=128) if _has_direct_route(equations) else None
    return quick, Kernel(_thorough, rows, (output,))


def batch_r0(batch: Batch, output: str = "r0") -> Float[np.ndarray, "row member"]:
    """Rows: R0; for "indices" or "gradient", one more for each parameter; then the status."""
    return evaluate_with_retry(*r0_kernels(batch.equations, output), batch)
