"""R0 as the spectral radius of F V^-1 (van den Driessche and Watmough, 2002)."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from drugjax.analysis.drug_free import find_drug_free, require_r0
from drugjax.analysis.perron import spectral_radius
from drugjax.analysis.steady import Vector
from drugjax.model import expression as ex
from drugjax.model.equations import Equations, Flow
from drugjax.model.expression import COMPARISONS, Expr
from drugjax.model.model import Model, unpack
from drugjax.model.values import Values
from drugjax.solve.status import Status, first_failure, raise_for, void_unless


class Generations(NamedTuple):
    """The users' equations as gains less losses. Their slopes are F and V."""

    gains: tuple[Expr, ...]
    losses: tuple[Expr, ...]
    entries: tuple[int, ...]  # the users that new flows lead to
    kinked: bool  # a slope at zero users may differ from the slope just above


@functools.lru_cache(maxsize=256)
def generations(equations: Equations) -> Generations:
    new = [flow for flow in equations.flows if flow.new]
    gains = equations.balance([Flow(None, flow.target, flow.rate) for flow in new])
    reversed_flows = [Flow(f.target, f.source, f.rate) for f in equations.flows if not f.new]
    losses = equations.balance(
        reversed_flows + [Flow(None, f.source, f.rate) for f in new if f.source]
    )
    entries = tuple(
        i for i, user in enumerate(equations.users) if any(f.target == user for f in new)
    )
    kinked = any(
        node.op in ("min", "max", "abs", "where", "opaque", *COMPARISONS)
        and not node.names.isdisjoint(equations.users)
        for node in ex.walk(equations.rates)
    )
    rows = equations.user_positions
    return Generations(
        tuple(gains[i] for i in rows), tuple(losses[i] for i in rows), entries, kinked
    )


def near_drug_free(equations: Equations, state: Vector) -> Vector:
    """The state at which to take slopes: max(U, 0) has slope 1/2 at 0, but 1 just above."""
    is_user = np.isin(equations.compartments, equations.users)
    return state + is_user * 1e-100 if generations(equations).kinked else state


def next_generation(equations: Equations, parameters: Any, state: Vector) -> tuple[Array, Array]:
    """F and V at a drug-free state."""
    gains, losses, _, _ = generations(equations)
    state = near_drug_free(equations, state)

    def of_users(users: Array) -> Array:
        given = dict(zip(equations.user_positions, users, strict=True))
        moved = [given.get(i, value) for i, value in enumerate(state)]
        return equations.stacked(gains + losses, moved, parameters)

    slopes = jax.jacfwd(of_users)(state[np.array(equations.user_positions)])
    return slopes[: len(gains)], slopes[len(gains) :]


def r0_with_state(
    equations: Equations, parameters: Any, initial: Any
) -> tuple[Float[Array, ""], tuple[Vector, Int[Array, ""]]]:
    """R0, NaN where there is none, with the drug-free state and the status."""
    state, status = find_drug_free(equations, parameters, initial)
    new, transitions = next_generation(equations, parameters, state)
    entries = np.array(generations(equations).entries)
    time_spent = jnp.linalg.inv(transitions)
    matrix = new[entries] @ time_spent[:, entries]
    # Inverting V can leave -1e-17 where a zero belongs.
    value = spectral_radius(matrix - jax.lax.stop_gradient(jnp.minimum(matrix, 0)))
    diagonal = jnp.diagonal(transitions)
    signs = jnp.all(new >= 0) & jnp.all(transitions - jnp.diag(diagonal) <= 0)
    # Each compartment's expected number of visits is at least 1, and vast only by rounding.
    visits = diagonal * jnp.diagonal(time_spent)
    leaves = jnp.all((time_spent.sum(0) > 0) & (visits > 0.5) & (visits < 1e13))
    status = first_failure(
        (status == Status.OK, status),
        (signs & jnp.isfinite(new).all() & jnp.isfinite(transitions).all(), Status.NEGATIVE_FLOW),
        (leaves & jnp.isfinite(value), Status.USERS_PERSIST),
    )
    return void_unless(status == Status.OK, value), (state, status)


_r0 = jax.jit(r0_with_state, static_argnums=0)
_drug_free = jax.jit(find_drug_free, static_argnums=0)


def unpack_for_r0(model: Model) -> tuple[Equations, Any, Any]:
    equations, parameters, initial = unpack(model)
    require_r0(equations)
    return equations, parameters, initial


def r0(model: Model) -> Float[Array, ""]:
    """The basic reproduction number. Where there is none this raises; under jit or vmap it is
    NaN.
    """
    value, (_, status) = _r0(*unpack_for_r0(model))
    raise_for(status)
    return value


def drug_free(model: Model) -> Values:
    """The drug-free equilibrium at which R0 is taken."""
    equations, parameters, initial = unpack_for_r0(model)
    state, status = _drug_free(equations, parameters, initial)
    raise_for(status)
    return Values.of(equations.compartments, void_unless(status == Status.OK, state))
