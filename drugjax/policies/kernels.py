"""What a policy computes for one member, or for one block of them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from drugjax.model.equations import Equations
from drugjax.policies.plan import Plan
from drugjax.solve.batch import Batch, Rows, evaluate_with_retry, with_status
from drugjax.solve.integrate import Method
from drugjax.solve.march import Problem
from drugjax.sweeps import kernels

_BELOW_ZERO = 1e-7  # of the largest compartment


def _member(
    equations: Equations,
    method: Method | None,
    parameters: Any,
    initial: Any,
    start: Any,
    ends: Any,
    rtol: Any,
    worth: Any,
) -> Array:
    solved = kernels.solved(equations, method, Problem(parameters, initial, start, ends), rtol)
    rows = [] if equations.counters else [solved.states]
    for counter, own_worth in zip(equations.counters, worth, strict=True):
        shape = (*equations.shape_of(counter), *solved.status.shape)
        own = solved.states[:, equations.state_spans[counter]].reshape(-1, *shape)
        own *= own_worth.reshape(-1, *[1] * len(shape))
        strata = range(len(equations.axes_of(counter)))
        rows.append(jnp.diff(own.sum(tuple(1 + axis for axis in strata)), axis=0, prepend=0.0))
        rows += [own[-1].sum(tuple(other for other in strata if other != kept)) for kept in strata]
    people = equations.size - sum(len(equations.cells_of(name)) for name in equations.counters)
    scale = jnp.maximum(equations.state(initial), solved.states[-1])[:people].max(0)
    negative = solved.lowest[:people].min(0) < -_BELOW_ZERO * scale
    return with_status([*rows, negative], solved.status)


def solve_members(plan: Plan, batch: Batch, rows: int, ends: np.ndarray, rtol: float) -> Rows:
    """Each counter by period and then by the levels of each of its strata, or without counters the
    state; whether a compartment went below zero; and the status.
    """
    equations, given = batch.equations, (plan.span[0], ends, rtol, plan.worth(ends))
    quick = kernels.lanes_kernel(equations, _member, rows + 2)
    return evaluate_with_retry(quick, kernels.solver_kernel(_member, rows + 2), batch, *given)
