"""The probability that use dies out early, by the branching process at the drug-free state.

While users are few, each moves, leaves and starts others independently, at the slopes of the flows.
If B holds the rates at which a user starts others, and V those of moving and leaving, then the
probabilities p that one user's line lasts are the largest solution of (1 - p) B'p = V'p.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from drugjax._programs import stored_jit
from drugjax.analysis.blocks import Vector
from drugjax.analysis.generations import generations, near_drug_free, slopes_of
from drugjax.analysis.reproduction import r0_with_state
from drugjax.model import expression as ex
from drugjax.model.equations import Equations
from drugjax.model.values import Values
from drugjax.solve.batch import Batch, Kernel, evaluate, with_status
from drugjax.solve.status import Status, void_unless

Square = Float[Array, "user user"]
_MOST_STEPS, _SETTLED, _NEVER = 200, 1e-14, 1e-12


class Extinction(eqx.Module):
    """The probability that use dies out early: from one user in each place, and from the start.

    `notes` says where that is a poor guide. Under jit, grad or vmap it is not looked into.
    """

    per_user: Values
    from_start: Float[Array, ""]
    r0: Float[Array, ""]
    notes: tuple[str, ...] = eqx.field(static=True, default=())

    def __repr__(self) -> str:
        rows = {"the start": self.from_start}
        rows |= {f"one user in {cell}": chance for cell, chance in self.per_user.items()}
        lines = (f"  from {origin}: {chance}" for origin, chance in rows.items())
        return "\n".join(["The probability that use dies out early", *lines, *self.notes])


class DyingOut(NamedTuple):
    per_user: Float[Array, " user"]  # in the order of `user_positions`
    from_start: Float[Array, ""]


def _lasting(births: Square, moves: Square) -> Float[Array, " user"]:
    """Newton's method falls from 1 to the largest solution (Hautphenne and others, 2008)."""

    def excess(p: Array) -> Array:
        return p @ moves - (1 - p) * (p @ births)

    def solve(_: Any, start: Array) -> Array:
        def step(carry: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
            p, _, count = carry
            slopes = moves.T + jnp.diag(p @ births) - (1 - p)[:, None] * births.T
            change = jnp.nan_to_num(jnp.linalg.solve(slopes, excess(p)), posinf=0.0, neginf=0.0)
            after = jnp.clip(p - change, 0.0, p)
            return after, (p - after).max(), count + 1

        p = jax.lax.while_loop(
            lambda own: (own[1] > _SETTLED) & (own[2] < _MOST_STEPS), step, (start, 1.0, 0)
        )[0]
        return jnp.where(p < _NEVER, 0.0, p)

    def solve_linear(linear: Any, change: Array) -> Array:
        return jnp.linalg.solve(jax.jacobian(linear)(jnp.zeros_like(change)), change)

    return jax.lax.custom_root(excess, jnp.ones(len(moves)), solve, solve_linear)


@functools.lru_cache(maxsize=64)
def _births_and_moves(equations: Equations) -> tuple[ex.Expr, ...]:
    """Whether a flow is marked new does not matter here, but only whether a user makes way."""
    users, flows = equations.users, equations.flows

    def arrivals(user: str, of_users: bool) -> ex.Expr:
        return ex.total(
            f.gain for f in flows if f.target == user and (f.source in users) == of_users
        )

    departures = [ex.total(flow.loss for flow in flows if flow.source == user) for user in users]
    return (
        *(arrivals(user, False) for user in users),
        *(ex.build("-", own, arrivals(u, True)) for u, own in zip(users, departures, strict=True)),
    )


@functools.partial(stored_jit, static_argnums=0)
def dying_out(
    equations: Equations, parameters: Any, initial: Any, free: Vector, status: Any, population: Any
) -> DyingOut:
    """Given the drug-free state, and the status of R0 there."""

    def flows(state: Vector) -> Vector:
        roots = _births_and_moves(equations)
        return equations.stacked(roots, state, parameters, like=equations.users * 2)

    rows = generations(equations).rows
    lasting = jax.vmap(_lasting)(*slopes_of(equations, flows, near_drug_free(equations, free)))
    lasting = lasting.ravel()[np.argsort(rows.ravel())]
    users = population * equations.state([*map(jnp.asarray, initial)])
    from_start = jnp.exp(users[np.array(equations.user_positions)] @ jnp.log1p(-lasting))
    return void_unless(status == Status.OK, DyingOut(1 - lasting, from_start))


def _rows(equations: Equations, parameters: Any, initial: Any, population: Any) -> Array:
    r0, (free, status) = r0_with_state(equations, parameters, initial)
    found = dying_out(equations, parameters, initial, free, status, population)
    return with_status([found.per_user, found.from_start, r0], status)


def batch_dying_out(batch: Batch, population: float) -> Float[np.ndarray, "row member"]:
    """A row for each cell of users, then from the start, R0 and the status."""
    return evaluate(Kernel(_rows, len(batch.equations.user_positions) + 3), batch, population)
