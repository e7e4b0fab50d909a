"""F, V and the next-generation matrix F V^-1, with the conditions that make its radius R0.

There are two layouts of the one calculation: dense blocks, for a model of any size, and entries
written out, which are quick to compile for a small model and vectorise across a sweep.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from drugjax.analysis.blocks import Blocks, Places, Vector, block_slopes, require_at_most
from drugjax.analysis.counters import places_of, without_counters
from drugjax.model import expression as ex
from drugjax.model.equations import Equations
from drugjax.model.expression import COMPARISONS, Expr
from drugjax.model.flows import Transfer
from drugjax.solve.linear import factor, jacobian_column

MAX_USER_CELLS = 5_000  # in one block
FEW, FEWER = 1e-100, 1e-200  # numbers of users that stand for "just above none"
_MOST_MOVES = 1e13  # a user who makes more is kept by rounding alone


class Generations(NamedTuple):
    """The users' equations as gains less losses. Their slopes are F and V."""

    gains: tuple[Expr, ...]
    losses: tuple[Expr, ...]
    blocks: Places  # the users' cells in the state
    rows: Places  # the same cells among the gains or the losses
    entries: Int[np.ndarray, " entry"]  # the places in a block that new flows lead to
    kinked: bool  # a slope at zero users may differ from the slope just above
    steep: bool  # a slope may grow without bound as the users go to zero


class Offspring(NamedTuple):
    """The next-generation matrix among the entries, and what the theory needs of F and V."""

    matrix: Float[Array, "block entry entry"]
    new: Sequence[Array]  # of F: none negative
    across: Sequence[Array]  # of V off its diagonal: none positive
    diagonal: Sequence[Array]  # of V
    moves: Sequence[Array]  # at least 1 and finite just if V has a non-negative inverse

    @property
    def signs_hold(self) -> Bool[Array, ""]:
        signs = [(f >= 0) & (f < jnp.inf) for f in self.new]
        signs += [(v <= 0) & (v > -jnp.inf) for v in self.across]
        return all_of([*signs, *map(jnp.isfinite, self.diagonal)])

    @property
    def users_leave(self) -> Bool[Array, ""]:
        return all_of([(count > 0.5) & (count < _MOST_MOVES) for count in self.moves])


def all_of(checks: Sequence[Any]) -> Bool[Array, ""]:
    return functools.reduce(jnp.logical_and, map(jnp.all, checks), jnp.array(True))


def _is_steep(node: Expr) -> bool:
    whole = node.op == "^" and node.args[1].op == "number" and node.args[1].value.is_integer()
    return node.op in ("^", "sqrt", "log", "opaque", "custom") and not whole


def gains_and_losses(
    users: Sequence[str], flows: Sequence[Transfer]
) -> tuple[tuple[Expr, ...], tuple[Expr, ...]]:
    """For each compartment of users: what new flows bring, and what all else takes, net."""

    def arrivals(user: str, new: bool) -> Expr:
        return ex.total(f.gain for f in flows if f.target == user and f.new == new)

    def departures(user: str) -> Expr:
        return ex.total(f.loss for f in flows if f.source == user)

    return (
        tuple(arrivals(user, True) for user in users),
        tuple(ex.build("-", departures(user), arrivals(user, False)) for user in users),
    )


@functools.lru_cache(maxsize=256)
def generations(equations: Equations) -> Generations:
    users, flows = equations.users, equations.flows
    core = without_counters(equations)
    cells = places_of(equations, core.compartments)[core.blocks]
    order = np.concatenate([equations.places(user) for user in users])
    blocks = cells[:, np.isin(cells[0], order)]
    require_at_most(MAX_USER_CELLS, blocks.shape[1], "R0", "interacting cells of users")
    row_of = np.zeros(equations.size, int)
    row_of[order] = np.arange(len(order))

    gains, losses = gains_and_losses(users, flows)
    entered = places_of(equations, {str(flow.target) for flow in flows if flow.new})
    of_users = [node for node in ex.walk(equations.rates) if not node.names.isdisjoint(users)]
    return Generations(
        gains=gains,
        losses=losses,
        blocks=blocks,
        rows=row_of[blocks],
        entries=np.flatnonzero(np.isin(blocks[0], entered)),
        kinked=any(
            n.op in ("min", "max", "abs", "where", "opaque", *COMPARISONS) for n in of_users
        ),
        steep=any(map(_is_steep, of_users)),
    )


def is_user(equations: Equations) -> Float[np.ndarray, " cell"]:
    return np.isin(np.arange(equations.size), equations.user_positions).astype(float)


def near_drug_free(equations: Equations, state: Vector) -> Vector:
    """The state at which to take slopes: max(U, 0) has slope 1/2 at 0, but 1 just above."""
    return state + is_user(equations) * FEW if generations(equations).kinked else state


def _flows_at(equations: Equations, parameters: Any, state: Vector) -> Vector:
    parts = generations(equations)
    roots = parts.gains + parts.losses
    return equations.stacked(roots, state, parameters, like=equations.users * 2)


def slopes_of(
    equations: Equations, flows: Callable[[Vector], Vector], state: Vector
) -> tuple[Blocks, Blocks]:
    """F and V, from a function of the state that gives the gains and then the losses."""
    parts = generations(equations)
    rows, count = np.hstack([parts.rows, parts.rows + parts.rows.size]), parts.rows.shape[1]
    slopes = block_slopes(flows, state, rows, parts.blocks)
    return slopes[:, :count], slopes[:, count:]


def next_generation(equations: Equations, parameters: Any, state: Vector) -> tuple[Blocks, Blocks]:
    """F and V at a drug-free state."""
    flows = functools.partial(_flows_at, equations, parameters)
    return slopes_of(equations, flows, near_drug_free(equations, state))


def slopes_with(equations: Equations, parameters: Any, state: Vector, users: Any) -> Vector:
    """The row sums of F and V, but taken with this many in each cell of users."""
    each = is_user(equations)
    flows = functools.partial(_flows_at, equations, parameters)
    return jax.jvp(flows, (state + users * each,), (each,))[1]


def slopes_are_bounded(equations: Equations, parameters: Any, state: Vector) -> Bool[Array, ""]:
    if not generations(equations).steep:
        return jnp.array(True)
    parameters, state = jax.lax.stop_gradient((parameters, state))
    slopes = functools.partial(slopes_with, equations, parameters, state)
    near, nearer = jnp.abs(jax.vmap(slopes)(jnp.array([FEW, FEWER])))
    return ~jnp.any(nearer > near * (1 + 1e-9))


def offspring_of(new: Blocks, transitions: Blocks, entries: np.ndarray) -> Offspring:
    fixed = jax.lax.stop_gradient(transitions)
    diagonal, identity = jnp.diagonal(fixed, 0, 1, 2), jnp.eye(fixed.shape[1])[None]
    moves = jnp.linalg.solve(fixed.mT, jnp.abs(diagonal)[..., None])
    # Weighted so, V's diagonal dominates its columns. No rows swap, and a zero stays exactly zero:
    # a link of 1e-17 that closed a chain of twelve equal groups would move R0 by 4%.
    time_spent = jnp.linalg.solve(moves * transitions, moves * identity[:, :, entries])
    matrix = new[:, entries] @ time_spent
    return Offspring(matrix, [new], [fixed * (1 - identity)], [diagonal], [moves])


def in_blocks(equations: Equations, parameters: Any, state: Vector) -> Offspring:
    new, transitions = next_generation(equations, parameters, state)
    return offspring_of(new, transitions, generations(equations).entries)


def written_out(equations: Equations, parameters: Any, state: Any) -> Offspring:
    """For a model without strata, whose slopes are neither kinked nor steep."""
    parts, count = generations(equations), len(equations.users)
    rows, entries = parts.rows[0], parts.entries.tolist()
    roots = [parts.losses[row] for row in rows] + [parts.gains[rows[entry]] for entry in entries]
    transitions, new = {}, {}
    for column, place in enumerate(parts.blocks[0].tolist()):
        absent = {name: ex.ZERO for name in equations.users if name != equations.cells[place]}
        alone = ex.substitute(roots, absent)
        for row, slope in jacobian_column(equations, alone, place, state, parameters, 0.0).items():
            if row < count:
                transitions[row, column] = slope
            else:
                new[row - count, column] = slope
    factors = factor(transitions, count)
    time_spent = [factors.solve([float(row == entry) for row in range(count)]) for entry in entries]
    matrix = [
        [sum(f * time[j] for (i, j), f in new.items() if i == row) for time in time_spent]
        for row in range(len(entries))
    ]
    diagonal = [transitions.get((i, i), 0.0) for i in range(count)]
    return Offspring(
        matrix=jnp.array([matrix], float),
        new=list(new.values()),
        across=[slope for (i, j), slope in transitions.items() if i != j],
        diagonal=diagonal,
        moves=[factors.entries[i, i] * jnp.abs(own) for i, own in enumerate(diagonal)],
    )
