"""R0 and its gradient for many parameter sets."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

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
from drugjax.solve.linear import MAX_WRITTEN_OUT, factor, jacobian_column
from drugjax.solve.status import Status, first_failure


def _has_direct_route(equations: Equations) -> bool:
    parts = generations(equations)
    return (
        len(parts.entries) == 1
        and not parts.kinked
        and len(equations.users) <= MAX_WRITTEN_OUT
        and is_linear(drug_free_face(equations))
        and all(rate is ex.ZERO for rate in flows_at_zero(equations))
    )


def _direct_r0(equations: Equations, parameters: Any, initial: Any) -> tuple[Array, Any]:
    """R0 by elimination alone, and whether the conditions that make that right all hold."""
    others, sure = solve_linear(drug_free_face(equations), parameters, returned(equations, initial))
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
    def member(parameters: Any, initial: Any) -> Any:
        return _outputs(lambda p: _direct_r0(equations, p, initial), output, parameters)

    rows, sure = jax.vmap(member)(parameters, initial)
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
    quick = Kernel(_quick, rows, (output,), lanes=64) if _has_direct_route(equations) else None
    return quick, Kernel(_thorough, rows, (output,))


def batch_r0(batch: Batch, output: str = "r0") -> Float[np.ndarray, "row member"]:
    """Rows: R0; for "indices" or "gradient", one more for each parameter; then the status."""
    return evaluate_with_retry(*r0_kernels(batch.equations, output), batch)
