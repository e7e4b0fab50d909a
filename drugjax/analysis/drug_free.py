"""The drug-free equilibrium: where the initial state goes once its users are sent back."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from drugjax.analysis.steady import Vector, refine, settle
from drugjax.errors import InputError
from drugjax.model import expression as ex
from drugjax.model.equations import Equations, Scalars
from drugjax.solve.linear import MAX_WRITTEN_OUT, factor, jacobian_entries
from drugjax.solve.status import Status, first_failure


def why_no_r0(equations: Equations) -> str | None:
    if not equations.users:
        return "there is no R0, because the model does not list its users"
    if not any(flow.new for flow in equations.flows):
        return "there is no R0, because no flow is marked new"
    if equations.uses_time:
        return "there is no R0, because the rates depend on time"
    return None


def require_r0(equations: Equations) -> None:
    if reason := why_no_r0(equations):
        raise InputError(reason)


@functools.lru_cache(maxsize=256)
def drug_free_face(equations: Equations) -> Equations:
    return equations.without(equations.users)


def _origins(equations: Equations, user: str) -> list[str]:
    """The sources of the new flows that lie fewest steps upstream of a compartment of users."""
    reached = {user}
    while True:
        inflows = [flow for flow in equations.flows if flow.target in reached]
        origins = [f.source for f in inflows if f.new and f.source not in (None, *equations.users)]
        upstream = {f.source for f in inflows if f.source in equations.users}
        if origins or upstream <= reached:
            return list(dict.fromkeys(map(str, origins)))
        reached |= set(map(str, upstream))


def returned(equations: Equations, initial: Any) -> Scalars:
    """The other compartments' initial values, with users shared out among their origins."""
    given = dict(zip(equations.compartments, initial, strict=True))
    others = {
        name: jnp.asarray(v, float) for name, v in given.items() if name not in equations.users
    }
    for user in equations.users:
        origins = _origins(equations, user)
        pool = sum(given[name] for name in origins)
        for name in origins:
            share: Any = 1.0
            if len(origins) > 1:
                share = jnp.where(
                    pool > 0, given[name] / jnp.where(pool > 0, pool, 1), 1 / len(origins)
                )
            others[name] = others[name] + share * given[user]
    return tuple(others.values())


def is_linear(face: Equations) -> bool:
    small = len(face.compartments) <= MAX_WRITTEN_OUT
    return small and ex.is_affine(face.derivatives, face.compartments)


def solve_linear(face: Equations, parameters: Any, start: Scalars) -> tuple[Scalars, Any]:
    """The one steady state of a linear face, and whether it is sure to attract every state."""
    moving = [i for i, slope in enumerate(face.derivatives) if slope is not ex.ZERO]
    state = [jnp.zeros(()) if i in moving else value for i, value in enumerate(start)]
    slopes = jacobian_entries(face, state, parameters)
    matrix = {
        (moving.index(i), moving.index(j)): -slope
        for (i, j), slope in slopes.items()
        if j in moving
    }
    factors = factor(matrix, len(moving))
    inflows = face.evaluate([face.derivatives[i] for i in moving], state, parameters)
    for i, value in zip(moving, factors.solve(inflows), strict=True):
        state[i] = value
    return tuple(state), factors.is_m_matrix(matrix)


def with_users(equations: Equations, others: Any, user_value: Any = 0.0) -> tuple[Any, ...]:
    rest = iter(others)
    return tuple(user_value if c in equations.users else next(rest) for c in equations.compartments)


def flows_at_zero(equations: Equations) -> list[ex.Expr]:
    """The flows into and out of the users when there are none. Each must vanish."""
    touching = [f.rate for f in equations.flows if {f.source, f.target} & set(equations.users)]
    return ex.substitute(touching, dict.fromkeys(equations.users, ex.ZERO))


def find_drug_free(
    equations: Equations, parameters: Any, initial: Any
) -> tuple[Vector, Int[Array, ""]]:
    face = drug_free_face(equations)
    others = returned(equations, initial)
    status = jnp.int32(Status.OK)
    if face.declared:
        start = guess = jnp.stack(others)
        known = False
        if is_linear(face):
            solved, known = solve_linear(face, *jax.lax.stop_gradient((parameters, others)))
            guess = jnp.where(known, jnp.stack(solved), start)
        anchor, status = settle(face, parameters, guess, skip=known)
        others = tuple(refine(face, parameters, anchor, start)[0])
    state = jnp.stack([jnp.asarray(value, float) for value in with_users(equations, others)])
    # Flows that create users from nobody are also a cause of everyone else vanishing.
    probe = jnp.where(state.max() > 0, state, jnp.array(initial, float))
    closed = jnp.all(equations.stacked(flows_at_zero(equations), probe, parameters) == 0)
    return state, first_failure(
        ((status == Status.OK) & jnp.all(state >= 0), Status.NO_DRUG_FREE),
        (closed, Status.NO_DRUG_FREE),
        ((state.max() > 0) | (not face.compartments), Status.EXTINCT),
    )
