"""One pass of one solver through the requested times, for one member or for lanes of them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from drugjax.model import expression as ex
from drugjax.model.equations import Equations
from drugjax.solve.accuracy import DEEP_FLOOR, Tolerance
from drugjax.solve.accuracy import FLOOR as FLOOR
from drugjax.solve.accuracy import population_scale as population_scale
from drugjax.solve.duals import Dual, values_of
from drugjax.solve.motion import Motion
from drugjax.solve.motion import Problem as Problem
from drugjax.solve.status import Status, first_failure
from drugjax.solve.stepping import Stepping, Walk, Watch
from drugjax.solve.system import START, warn_if_blind
from drugjax.solve.tape import Entry, Tape

# A pulse in code that cannot be looked into is invisible unless a step lands on it.
_LEAST_STEPS_WHEN_BLIND = 40


class Marched(NamedTuple):
    states: Float[Array, "time cell"]
    sensitivities: Float[Array, "time cell input"] | None
    status: Int[Array, ""]
    steps: Int[Array, ""]
    peak_times: Float[Array, " cell"] | None
    lowest: Float[Array, " cell"]  # at any time, saved or not
    tape: Tape | None = None


def _seeded(problem: Problem, varied: Sequence[bool], scale: Any, probe: bool) -> tuple[Any, Any]:
    """The problem as duals, and the typical size of each input.

    Each varied number gets a tangent of its own; with `probe`, they share one.
    """
    leaves, structure = jax.tree.flatten(problem)
    flags = [*varied, *[False] * (len(leaves) - len(varied))]
    count = sum(np.size(leaf) for leaf, moves in zip(leaves, flags, strict=True) if moves)
    if_zero = [1.0] * len(problem.parameters) + [scale] * len(problem.initial) + [1.0] * 3
    weights = np.random.default_rng(0).uniform(0.5, 1.5, count) if probe else None
    duals, sizes, offset = [], [], 0
    for place, (leaf, moves) in enumerate(zip(leaves, flags, strict=True)):
        leaf = jnp.asarray(leaf, float)
        tangent: Any = None
        if moves:
            own = jax.lax.stop_gradient(jnp.where(leaf == 0, if_zero[place], jnp.abs(leaf)))
            if weights is None:
                tangent = np.eye(leaf.size, count, offset).reshape(*leaf.shape, -1)
            else:
                tangent = own * weights[offset : offset + leaf.size].reshape(leaf.shape)
            sizes.append(own.ravel())
            offset += leaf.size
        duals.append(Dual(leaf, tangent))
    typical = None if not count else jnp.ones(()) if probe else jnp.concatenate(sizes)
    return jax.tree.unflatten(structure, duals), typical


def _first_walk(stepping: Stepping, y: Dual, valid: Any, budget: Any, **wanted: Any) -> Walk:
    motion, constants, (_, scale, sizes, *_) = stepping[:3]
    system, board = motion.system, motion.board
    if sizes is not None and y.tangent is None:
        y = Dual(y.value, jnp.zeros((*y.value.shape, *sizes.shape)))
    shift = jnp.zeros_like(sizes) if sizes is not None and motion.clock_moves else None
    elapsed = Dual(jnp.zeros_like(scale), shift)
    known, state = values_of((constants, y))
    for period in ex.evaluate(system.periods, known):
        valid &= jnp.all(period > 0)

    def each(value: Any, kind: Any) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, kind), scale.shape)

    patience = wanted["patience"]
    return Walk(
        elapsed=elapsed,
        state=y,
        slope=None
        if system.switches
        else motion.slope(constants, motion.held(constants, None), elapsed, y),
        modes=board.first_modes(known, known[START], state) if system.switches else None,
        watch=Watch(jnp.zeros(board.sides, bool), jnp.array(False), each(jnp.inf, float))
        if board.watched
        else None,
        planned=each(jnp.minimum(0.02 * stepping.horizon, stepping.longest), float),
        floors=jnp.where((state == 0) | (not wanted["deep"]), FLOOR, DEEP_FLOOR) * scale[None],
        arrived=each(False, bool),
        status=each(first_failure((valid, Status.INVALID_INPUT)), jnp.int32),
        left=each(budget, jnp.int32),
        patience=None if patience is None else each(patience, jnp.int32),
        lowest=state,
        tops=(state, jnp.zeros_like(state)) if wanted["peaks"] else None,
    )


def march(
    equations: Equations,
    problem: Problem,
    rtol: Any,
    budget: Any,
    *,
    stiff: bool,
    varied: Sequence[bool] = (),
    peaks: bool = False,
    patience: Any = None,
    record: Any = None,
    deep: bool = True,
    steer: bool = True,
) -> Marched:
    """Solve within `budget` steps, plus one for each saved time and each time of an input.

    `varied` marks the leaves of the problem that sensitivities are wanted for. The solve gives up
    once stiffness has held back `patience` steps. With `record`, it stops after that many steps
    and keeps a tape of the last ones; one blend of the sensitivities then steers the step size.
    Without `steer`, the states alone do. Without `deep`, errors in cells that are almost empty are
    not relative.
    """
    warn_if_blind(equations)
    motion = Motion(equations, stiff, varied)
    system = motion.system
    scale = population_scale(equations.state([jnp.asarray(v, float) for v in problem.initial]))
    carried = varied if steer or record is None else ()
    seeded, input_sizes = _seeded(problem, carried, scale, probe=record is not None)
    constants, goals, initial = motion.prepare(seeded)
    stops = values_of(goals)
    horizon = stops[-1] if problem.whole is None else jax.lax.stop_gradient(problem.whole)
    longest = horizon / (_LEAST_STEPS_WHEN_BLIND if system.blind else 1)
    longest = jnp.minimum(longest, equations.max_step or jnp.inf)
    tolerance = Tolerance(jax.lax.stop_gradient(rtol), scale, input_sizes, deep, steer)
    stepping = Stepping(motion, constants, tolerance, horizon, longest)
    valid = (stops[0] >= 0) & jnp.all(stops[1:] >= stops[:-1], 0) & jnp.isfinite(horizon)
    knots = sum(equations.shape_of(f"{name}.times")[0] for name in equations.series)
    allowed = jnp.where(budget > 0, budget + len(stops) + knots, 0)
    walk = _first_walk(stepping, initial, valid, allowed, peaks=peaks, patience=patience, deep=deep)
    tape = None if record is None else Tape.empty(motion, walk)
    kept = ~system.mask(equations.restarting)

    def going(carry: tuple[Walk, Any]) -> Array:
        walk, tape = carry
        able = (walk.left > 0) & (walk.status == Status.OK) & ~walk.arrived
        able &= True if walk.patience is None else walk.patience > 0
        return able if tape is None else able & (tape.steps < record)

    def reach(carry: tuple[Walk, Any], goal: tuple[Dual, Array]) -> Any:
        def advance(carry: tuple[Walk, Any]) -> Any:
            walk, tape = carry
            later, plan, keep = stepping.advance(walk, goal[0], going(carry))
            if tape is not None:
                entry = Entry(walk.elapsed.value, walk.state.value, walk.modes, plan, goal[1])
                tape = tape.extended(entry, keep)
            return later, tape

        walk, tape = carry
        # A step of no length still has a derivative, and may hold an event.
        there = (
            walk.elapsed.value == goal[0].value if not any(varied) and not system.changes else False
        )
        walk = walk._replace(arrived=jnp.broadcast_to(there, scale.shape))
        walk, tape = jax.lax.while_loop(lambda c: going(c).any(), advance, (walk, tape))
        status = first_failure(
            (walk.status == Status.OK, walk.status), (walk.arrived, Status.STEP_LIMIT)
        )
        saved = walk.state
        if equations.restarting:
            state = jax.tree.map(lambda v: v * kept.reshape(-1, *[1] * (v.ndim - 1)), saved)
            walk = walk._replace(state=state)
        return (walk._replace(status=status), tape), saved

    (walk, tape), saved = jax.lax.scan(reach, (walk, tape), (goals, jnp.arange(len(stops))))
    peak_times = walk.tops and jnp.minimum(problem.start + walk.tops[1], problem.times[-1])
    lowest = jnp.minimum(walk.lowest, values_of(walk.state))
    steps = (allowed - walk.left).astype(jnp.int32)
    status = first_failure((~jnp.isnan(walk.floors).any(0), Status.UNDERFLOW), (False, walk.status))
    return Marched(saved.value, saved.tangent, status, steps, peak_times, lowest, tape)
