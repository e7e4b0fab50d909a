"""The differentiable part of one step. The solver decides a `Plan`; this carries it out.

Forward sensitivities run it on duals, and reverse mode runs it again under `jax.vjp`.
"""

import enum
import functools
from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from drugjax.model import expression as ex
from drugjax.model.equations import Equations, Scalars
from drugjax.model.expression import Expr
from drugjax.solve.duals import Dual, added, lifted
from drugjax.solve.fused import can_fuse, fused_state, fused_step
from drugjax.solve.steppers import Parts, Trial, rosenbrock_step, tsit5_state, tsit5_step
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
    trial: Trial | None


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

    def _split(self, y: Dual) -> list[Dual]:
        values = self.equations.unflatten(y.value)
        tangents = (
            [None] * len(values) if y.tangent is None else self.equations.unflatten(y.tangent)
        )
        return list(map(Dual, values, tangents))

    def _join(self, parts: Sequence[Dual]) -> Dual:
        values, tangents = zip(*parts, strict=True)
        join = self.equations.state
        return Dual(join(values), None if tangents[0] is None else join(tangents))

    def _slopes(self, held: Constants, t: Dual, parts: Sequence[Dual]) -> list[Dual]:
        each = functools.partial(self.system.each, self.system.derivatives)
        return list(lifted(each, tuple(parts), held, t))

    def _slope(self, held: Constants, t: Dual, y: Dual) -> Dual:
        # Split first and stacked last, which keeps the inputs on the axis that vectorises.
        return self._join(self._slopes(held, t, self._split(y)))

    def _time(self, constants: Constants, elapsed: Dual) -> Dual:
        return added(constants[START], elapsed) if self.system.uses_time else Dual(np.float64(0))

    def slope(self, constants: Constants, held: Constants, elapsed: Dual, y: Dual) -> Dual:
        return self._field(held, self._time(constants, elapsed), y)

    @functools.cached_property
    def _parts(self) -> Parts | None:
        """How a large model's step is to loop over its stages."""
        if self.equations.strata:
            return Parts(self._split, self._join, self._slopes)
        if len(ex.walk(self.system.derivatives)) <= _UNROLLED:
            return None
        return Parts(lambda y: [y], itemgetter(0), lambda held, t, y: [self._field(held, t, *y)])

    def _length(
        self, plan: Plan, modes: Any, constants: Any, at: Any, goal: Any, *state: Any
    ) -> Any:
        board, known = self.board, self.board.with_modes(constants, modes)
        # An ordinary step ends at a fixed time, wherever a moving switch has put its start.
        length = plan.length + (jax.lax.stop_gradient(at) - at)
        length = jnp.where(plan.end == End.SAVED_TIME, goal - at, length)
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
        slope: Dual | None,
        sizes: Array,
        judged: bool = True,
    ) -> Moved:
        """`sizes` are those against which the cells' errors are `judged`, if they are.

        The slope at the start may be left out, unless a switch is watched.
        """
        system, board = self.system, self.board
        watched = (y, slope) if board.watched else ()
        timing = (constants if system.switches else {}, elapsed, goal, *watched)
        if not self.clock_moves:
            timing = jax.tree.map(
                lambda d: Dual(d.value), timing, is_leaf=lambda d: type(d) is Dual
            )
        h = lifted(functools.partial(self._length, plan, modes), *timing)
        t, later, trial = self._time(constants, elapsed), added(elapsed, h), None
        if self.stiff:
            step = functools.partial(rosenbrock_step, system, sizes=sizes)
            state, error = lifted(step, t, h, y, held)
            slopes = (slope or self._field(held, t, y), self.slope(constants, held, later, state))
            trial = Trial(state, error, slopes)
        elif can_fuse(system, y):
            trial = fused_step(system, held, t, h, y, slope) if judged else None
            state = trial.state if trial else fused_state(system, held, t, h, y)
        elif judged or self._parts is None:
            trial = tsit5_step(self._field, held, t, h, y, slope, self._parts)
            state = trial.state
        else:
            state = tsit5_state(self._parts, held, t, h, y)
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
