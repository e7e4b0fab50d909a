"""The differentiable part of one step. The solver decides a `Plan`; this carries it out.

Forward sensitivities run it on duals, and reverse mode runs it again under `jax.vjp`.
"""

import enum
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from drugjax.model import expression as ex
from drugjax.model.equations import Equations, Scalars
from drugjax.model.expression import Expr
from drugjax.solve.duals import Dual, added, lifted
from drugjax.solve.steppers import Trial, rosenbrock_step, tsit5_step
from drugjax.solve.switchboard import Modes, Switchboard, entry
from drugjax.solve.system import START, system_of

Constants = dict[str, Dual]
_UNROLLED = 300  # operations in the rates, up to which each stage of a step has its own copy


class Problem(NamedTuple):
    parameters: Scalars
    initial: Scalars
    start: Float[Array, ""]
    times: Float[Array, " time"]
    whole: Float[Array, ""] | None = None  # the length of a longer solve of which this is a part


class End(enum.IntEnum):
    """What a step ends on."""

    NOTHING = 0
    SAVED_TIME = 1
    SCHEDULED = 2
    WATCHED = 3


class Plan(NamedTuple):
    length: Float[Array, "..."]
    end: Int[Array, "..."]
    place: Int[Array, ""] | None = None  # of the scheduled cell or the watched side
    fired: Bool[Array, " scheduled"] | None = None


class Moved(NamedTuple):
    elapsed: Dual
    state: Dual  # after any event
    trial: Trial


def evaluated(roots: Mapping[str, Expr], given: Mapping[str, Dual], **fixed: Any) -> Constants:
    """Each root as a dual. One that uses nothing which moves has no tangent."""
    moving = {name for name, own in given.items() if own.tangent is not None}
    found: Constants = {}
    for moves in (False, True):
        own = {n: root for n, root in roots.items() if root.names.isdisjoint(moving) != moves}

        def compute(values: Any, own: Mapping[str, Expr] = own) -> dict[str, Any]:
            results = ex.evaluate(list(own.values()), {**values, **fixed})
            return {name: jnp.asarray(v, float) for name, v in zip(own, results, strict=True)}

        used = {name for root in own.values() for name in root.names}
        found.update(lifted(compute, {name: v for name, v in given.items() if name in used}))
    # XLA would otherwise compute each again wherever it is used.
    return jax.lax.optimization_barrier(found)


class Motion:
    """Time is counted from the start, so that a start in 2020 costs no digits."""

    def __init__(self, equations: Equations, stiff: bool, varied: Sequence[bool] = ()) -> None:
        self.equations, self.system, self.stiff = equations, system_of(equations), stiff
        count = len(equations.parameters)
        flags = [*varied, *[False] * (count + len(equations.compartments) + 2 - len(varied))]
        moves_start, self.moves_times = flags[count + len(equations.compartments) :][:2]
        named = {name for name, moves in zip(equations.parameters, flags, strict=False) if moves}
        self.moving = {n for n, root in self.system.constants.items() if root.names & named}
        self.board = Switchboard(self.system, self.moving)
        timed = any(o.due is None or o.due.names & self.moving for o in self.system.switches)
        self.clock_moves = any(varied) and (moves_start or self.moves_times or timed)
        self.looped = bool(equations.strata) or len(ex.walk(self.system.derivatives)) > _UNROLLED
        self._field = jax.jit(self._slope, inline=True)

    def prepare(self, problem: Problem) -> tuple[Constants, Dual, Dual]:
        """From a problem of duals: the constants, the saved times since the start, the state."""
        equations = self.equations
        given: dict[str, Any] = {START: problem.start}
        for name, own in zip(equations.parameters, problem.parameters, strict=True):
            expand = functools.partial(equations.strata.expand, axes=equations.axes_of(name))
            given[name] = lifted(expand, own) if equations.axes_of(name) else own
        constants = {**evaluated(self.system.constants, given), START: given[START]}
        goals = lifted(jnp.subtract, problem.times, problem.start)
        return constants, goals, lifted(equations.state, problem.initial)

    def held(self, constants: Constants, modes: Modes | None) -> Constants:
        """What the rates need, apart from time and the state."""
        named = self.board.with_modes({}, modes)
        if modes is None:
            return {name: constants[root.value] for name, root in self.system.held.items()}
        return evaluated(self.system.held, constants, **named)

    def _slope(self, held: Constants, t: Dual, y: Dual) -> Dual:
        # Split first and stacked last, which keeps the inputs on the axis that vectorises.
        equations = self.equations
        tangents = [None] * len(equations.compartments)
        tangents = tangents if y.tangent is None else equations.unflatten(y.tangent)  # type: ignore[assignment]
        parts = tuple(map(Dual, equations.unflatten(y.value), tangents))
        each = functools.partial(self.system.each, self.system.derivatives)
        values, changes = zip(*lifted(each, parts, held, t), strict=True)
        return Dual(
            equations.state(values), None if y.tangent is None else equations.state(changes)
        )

    def slope(self, constants: Constants, held: Constants, elapsed: Dual, y: Dual) -> Dual:
        t = added(constants[START], elapsed) if self.system.uses_time else Dual(0.0)
        return self._field(held, t, y)

    def _length(
        self, plan: Plan, modes: Any, constants: Any, at: Any, goal: Any, *state: Any
    ) -> Any:
        board, known = self.board, self.board.with_modes(constants, modes)
        length = jnp.where(plan.end == End.SAVED_TIME, goal - at, plan.length)
        if board.scheduled:
            due = entry(board.dues(known), plan.place) - constants[START]
            length = jnp.where(plan.end == End.SCHEDULED, due - at, length)
        if board.watched:
            margins = board.margins(known, constants[START] + at, *state)
            excess, rise = (entry(own, plan.place) for own in margins[:2])
            # The plan's length is as far as Newton's method may go.
            lands = (plan.end == End.WATCHED) & (jnp.abs(excess) < plan.length * rise)
            newton = -jnp.where(lands, excess, 0.0) / jnp.where(lands, rise, 1.0)
            length = jnp.where(plan.end == End.WATCHED, newton, length)
        return length

    def move(
        self,
        constants: Constants,
        held: Constants,
        modes: Modes | None,
        plan: Plan,
        goal: Dual,
        elapsed: Dual,
        y: Dual,
        slope: Dual,
        sizes: Array,
    ) -> Moved:
        """`sizes` are those against which the cells' errors are judged."""
        system, board = self.system, self.board
        watched = (y, slope) if board.watched else ()
        timing = (constants if system.switches else {}, elapsed, goal, *watched)
        if not self.clock_moves:
            timing = jax.tree.map(
                lambda d: Dual(d.value), timing, is_leaf=lambda d: type(d) is Dual
            )
        h = lifted(functools.partial(self._length, plan, modes), *timing)
        field = functools.partial(self.slope, constants, held)
        later = added(elapsed, h)
        if self.stiff:
            step = functools.partial(rosenbrock_step, system, sizes=sizes)
            state, error = lifted(step, added(constants[START], elapsed), h, y, held)
            trial = Trial(state, error, field(later, state))
        else:
            trial = tsit5_step(field, elapsed, h, y, slope, self.looped)
        state = trial.state
        if board.watched:
            # A compartment that a switch finds empty holds nobody, not a rounding error.
            gone = (plan.end == End.WATCHED) & (jnp.abs(state.value) < 1e-6 * jnp.abs(y.value))
            residue = jax.lax.stop_gradient(jnp.where(gone, state.value, 0.0))
            state = state._replace(value=state.value - residue)
        if system.changes:

            def jumped(constants: Any, at: Any, state: Any) -> Any:
                known = board.with_modes(constants, modes)
                return board.after_events(known, constants[START] + at, state, plan.fired)

            state = lifted(jumped, constants, later, state)
        return Moved(later, state, trial)
