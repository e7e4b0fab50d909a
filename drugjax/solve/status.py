"""Why a computation gave no number. A status is an integer, so it survives jit and vmap."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from drugjax.errors import InputError, NumericalError


class Status(enum.IntEnum):
    """Stored sweeps hold these numbers, so they never change."""

    OK = 0
    STEP_LIMIT = 1
    DIVERGED = 2
    INVALID_INPUT = 3
    NOT_SETTLED = 4
    NO_DRUG_FREE = 5
    USERS_PERSIST = 6
    NEGATIVE_FLOW = 7
    EXTINCT = 8
    NO_DERIVATIVE = 9
    UNDERFLOW = 10


REASONS = {
    Status.STEP_LIMIT: "the solver reached its step limit: the solution changes too fast, "
    "or oscillates too often, for this time span",
    Status.DIVERGED: "the solver could not go on: the solution grows without bound, or a rate is "
    "undefined (a division by zero, or the root or logarithm of a negative number)",
    Status.INVALID_INPUT: "a value is not finite or lies outside its range, or the times decrease",
    Status.NOT_SETTLED: "the model does not settle to a steady state: it grows or oscillates",
    Status.NO_DRUG_FREE: "there is no R0, because there is no drug-free equilibrium: without users "
    "the population does not settle, or users appear from nobody",
    Status.USERS_PERSIST: "there is no R0, because users would not die out even with no new users. "
    "Check that each can leave, and that every flow that creates users is marked new",
    Status.NEGATIVE_FLOW: "there is no R0, because at the drug-free equilibrium a flow of users is "
    "negative or has no finite slope",
    Status.EXTINCT: "there is no R0, because without users the population falls to zero",
    Status.NO_DERIVATIVE: "there is no derivative here: R0 is 0, two groups tie for the "
    "largest R0, or the drug-free state is not isolated",
    Status.UNDERFLOW: "a group fell below 1e-150 of the population and then grew again. The solver "
    "cannot follow so deep a trough, and no real group would survive it: add a small inflow",
}
_NUMERICAL = (Status.STEP_LIMIT, Status.DIVERGED, Status.NOT_SETTLED, Status.UNDERFLOW)


def first_failure(*checks: tuple[Any, Any]) -> Int[Array, ""]:
    """The status paired with the first condition that does not hold."""
    status = jnp.int32(Status.OK)
    for holds, failure in reversed(checks):
        status = jnp.where(holds, status, jnp.int32(failure))
    return status


def void_unless(holds: Any, values: Any) -> Any:
    """NaN in place of the values and, by multiplying, of all their derivatives too."""
    return jax.tree.map(lambda value: value * jnp.where(holds, 1.0, jnp.nan), values)


@jax.custom_jvp
def differentiable_if(holds: Any, value: Array) -> Array:
    """`value`, with NaN derivatives unless the condition holds."""
    return value


@differentiable_if.defjvp
def _differentiable_if_jvp(primals: Any, tangents: Any) -> Any:
    return differentiable_if(*primals), void_unless(primals[0], tangents[1])


def raise_for(status: Any) -> None:
    """Raise for a failure. Under jit or vmap none can be seen, and the values are NaN."""
    if not isinstance(status, jax.core.Tracer) and int(status) != Status.OK:
        failure = Status(int(status))
        raise (NumericalError if failure in _NUMERICAL else InputError)(REASONS[failure])
