"""Reverse mode through a solve: back over the accepted steps, each computed again."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from drugjax.model.equations import Equations
from drugjax.solve.accuracy import FLOOR, population_scale
from drugjax.solve.duals import Dual
from drugjax.solve.motion import End, Motion, Problem
from drugjax.solve.system import START
from drugjax.solve.tape import Entry, Tape

WHOLE_SOLVE = 2**31 - 1  # as a number of steps to record


class _Adjoint(NamedTuple):
    elapsed: Float[Array, ""]
    state: Float[Array, " cell"]
    constants: dict[str, Array]
    goals: Float[Array, " time"]


def pull_back(
    equations: Equations,
    stiff: bool,
    varied: Sequence[bool],
    problem: Problem,
    tape: Tape,
    again: Callable[[Any], Tape],
    weights: Float[Array, "time cell"],
) -> list[Array]:
    """The gradient of sum(weights * states) by each varied leaf of the problem.

    `again(steps)` solves once more for that many steps, where the tape was too short for all.
    """
    motion = Motion(equations, stiff, varied)
    leaves, structure = jax.tree.flatten(problem)
    moves_start = varied[len(problem.parameters) + len(problem.initial)]
    moving = motion.moving | ({START} if moves_start else set())

    def prepare(*replaced: Array) -> Any:
        rest = iter(replaced)
        own = [Dual(next(rest) if moves else v) for v, moves in zip(leaves, varied, strict=True)]
        constants, goals, initial = motion.prepare(jax.tree.unflatten(structure, own))
        values = {name: dual.value for name, dual in constants.items()}
        return ({name: values[name] for name in moving}, goals.value, initial.value), values

    chosen = [leaf for leaf, moves in zip(leaves, varied, strict=True) if moves]
    (given, goals, initial), to_problem, fixed = jax.vjp(prepare, *chosen, has_aux=True)
    floor, kept = FLOOR * population_scale(initial), ~motion.system.mask(equations.restarting)

    def undo(entry: Entry, adjoint: _Adjoint) -> _Adjoint:
        def step(elapsed: Any, state: Any, given: Any, goal: Any) -> tuple[Array, Array]:
            constants = {name: Dual(value) for name, value in {**fixed, **given}.items()}
            held, now = motion.held(constants, entry.modes), (Dual(elapsed), Dual(state))
            slope = motion.slope(constants, held, *now) if motion.board.watched else None
            sizes = jax.lax.stop_gradient(jnp.abs(state) + floor)
            moved = motion.move(
                constants, held, entry.modes, entry.plan, Dual(goal), *now, slope, sizes, False
            )
            return moved.elapsed.value, moved.state.value

        def at_goal(values: Array) -> Array:
            return jax.lax.dynamic_index_in_dim(values, entry.goal, 0, False)

        saved = entry.plan.end == End.SAVED_TIME
        state = jnp.where(saved, adjoint.state * kept + at_goal(weights), adjoint.state)
        back = jax.vjp(step, entry.elapsed, entry.state, given, at_goal(goals))[1]
        elapsed, state, constants, goal = back((adjoint.elapsed, state))
        if not motion.clock_moves:
            return adjoint._replace(
                state=state, constants=jax.tree.map(jnp.add, adjoint.constants, constants)
            )
        return _Adjoint(
            elapsed,
            state,
            jax.tree.map(jnp.add, adjoint.constants, constants),
            jax.lax.dynamic_update_index_in_dim(
                adjoint.goals, at_goal(adjoint.goals) + goal, entry.goal, 0
            ),
        )

    def one_tape(carry: tuple[Any, Tape, _Adjoint]) -> tuple[Any, Tape, _Adjoint]:
        wanted, own, adjoint = carry
        # All parts of a long solve come from one piece of compiled code, so that they join up.
        own = jax.lax.cond(long, lambda: again(jnp.where(long, wanted, 0)), lambda: own)
        first = jnp.maximum(own.steps - own.capacity, 0)
        adjoint = jax.lax.fori_loop(
            0, own.steps - first, lambda i, a: undo(own.read(own.steps - 1 - i), a), adjoint
        )
        return first, own, adjoint

    long = tape.steps > tape.capacity
    zero = _Adjoint(*jax.tree.map(jnp.zeros_like, (goals[0], initial, given, goals)))
    wanted = jnp.where(tape.steps > 0, WHOLE_SOLVE, 0).astype(tape.steps.dtype)
    adjoint = jax.lax.while_loop(lambda carry: carry[0] > 0, one_tape, (wanted, tape, zero))[2]
    return list(to_problem((adjoint.constants, adjoint.goals, adjoint.state)))
