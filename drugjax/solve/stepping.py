"""One turn of the solver's loop: plan a step, try it, and keep it or not."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from drugjax.solve.accuracy import FLOOR, State, Tolerance
from drugjax.solve.duals import Dual, chosen, values_of
from drugjax.solve.motion import Constants, End, Motion, Moved, Plan
from drugjax.solve.peaks import crest, crossing, higher, may_dip
from drugjax.solve.status import Status
from drugjax.solve.steppers import next_step
from drugjax.solve.switchboard import ROUNDING, Margins, Modes, entry, first_of
from drugjax.solve.system import START

_NEAR = 1e-9  # of a step: from so close, Newton's method lands on a watched switch
_STIFF = 0.6  # a step this long against the fastest rate is held back by it


class Watch(NamedTuple):
    """The approach to a watched switch."""

    forced: Bool[Array, " side"]  # on its boundary, and leaving too gently for its rise to tell
    polished: Bool[Array, ""]  # the first of the two Newton steps is done


class Walk(NamedTuple):
    """Where the solver is. With lanes, each field has one more axis, at the end."""

    elapsed: Dual
    state: Dual
    slope: Dual | None  # carried over, unless switches may change it
    modes: Modes | None
    watch: Watch | None
    planned: Float[Array, "..."]
    aim: Float[Array, "..."] | None  # a shorter step, to end on something that was passed
    floors: State
    arrived: Bool[Array, "..."]
    status: Int[Array, "..."]
    left: Int[Array, "..."]  # steps
    patience: Int[Array, "..."] | None  # steps that stiffness may still hold back
    lowest: State
    tops: tuple[State, State] | None  # each cell's largest value and its time


class Stepping(NamedTuple):
    motion: Motion
    constants: Constants
    tolerance: Tolerance
    horizon: Float[Array, "..."]
    longest: Float[Array, "..."]

    def _tick(self, walk: Walk) -> Array:
        """Times that are closer than this are one."""
        start, elapsed = values_of((self.constants[START], walk.elapsed))
        return ROUNDING * (jnp.abs(start) + elapsed)

    def _reach(self, walk: Walk) -> Array:
        return _NEAR * walk.planned + self._tick(walk)

    def _plan(self, walk: Walk, goal: Dual, known: Any, margins: Margins | None) -> Plan:
        board, tick = self.motion.board, self._tick(walk)
        now, y, stop = values_of((walk.elapsed, walk.state, goal))
        end, place, fired = jnp.full(jnp.shape(now), End.SAVED_TIME), None, None
        if board.scheduled:
            dues = board.dues(known) - known[START]
            soonest, slack = dues.min(), tick + ROUNDING * (stop - now)
            # An event comes before a saved time that it ties with; a change of rates comes after.
            sooner = (soonest < stop - slack) | (board.is_event & (dues <= stop + slack)).any()
            stop = jnp.where(sooner, soonest, stop)
            tied = dues <= stop + tick + ROUNDING * jnp.abs(stop - now)
            place = first_of(tied)
            at_goal = -1 if self.motion.moves_times else 0
            fired = tied & (board.groups == jnp.where(sooner, entry(board.groups, place), at_goal))
            end = jnp.where(sooner, End.SCHEDULED, end)
        length = walk.planned if walk.aim is None else jnp.minimum(walk.planned, walk.aim)
        if board.limits_steps:
            wanted = jnp.minimum(length, stop - now)
            least = tick + 1e-16 * self.horizon
            safe = board.safe_step(known, known[START] + now, y, wanted, least)
            length = jnp.where(safe < wanted, safe, length)
        end = jnp.where(length >= stop - now, end, End.NOTHING)
        length = jnp.minimum(length, stop - now)
        if margins is not None:
            assert walk.watch
            slack = margins.rounding + self._reach(walk) * margins.rise
            near = walk.watch.forced | ((margins.excess >= -slack) & (margins.rise > 0))
            lands = near.any()
            place = jnp.where(lands, first_of(near), 0 if place is None else place)
            end = jnp.where(lands, End.WATCHED, end)
            length = jnp.where(lands, 1e3 * self._reach(walk), length)
        if fired is not None:
            fired &= (end == End.SAVED_TIME) | (end == End.SCHEDULED)
        return Plan(length, end, place, fired)

    def _passed(
        self, walk: Walk, h: Array, before: Margins, after: Margins, trusted: Array
    ) -> tuple[Array, Array, Array]:
        """Whether a step passed a watched switch, the share of it to try, and what is forced."""
        curve = (before.excess, after.excess, h * before.rise, h * after.rise)
        height, place = crest(*curve)
        passed = trusted & (height > after.rounding + self._reach(walk) * jnp.abs(after.rise))
        forced = passed & (before.excess >= -before.rounding) & (before.rise >= 0)
        shares = crossing(*curve, place, passed.any())
        return passed.any(), jnp.where(passed & ~forced, shares, 1.0).min(), forced

    def _error(
        self, walk: Walk, moved: Moved, h: Array, slope: State, floors: State, known: Any
    ) -> Any:
        system, trial = self.motion.system, moved.trial
        blur = self._tick(walk) / jnp.maximum(jnp.abs(h), 1e-300) if system.rough else None
        noise = None
        if system.turnovers:
            now, y = values_of((walk.elapsed, walk.state))
            turnover = system.each(system.turnovers, y, known, known[START] + now)
            noise = ROUNDING * jnp.abs(h) * system.equations.state(turnover)
        duals = jax.lax.stop_gradient((walk.state, trial.state, trial.error))
        doubtful = None
        if system.can_dip:
            y0, y1, slope1 = values_of((walk.state, trial.state, trial.slope))
            zero = FLOOR * self.tolerance.scale[None]
            doubtful = may_dip(y0, y1, h[None] * slope, h[None] * slope1, zero)
            doubtful &= (walk.lowest >= -zero) & _by_cell(
                ~system.mask(system.equations.counters), y0
            )
        return self.tolerance.ratio(*duals, floors, blur, noise, doubtful)

    def advance(self, walk: Walk, goal: Dual, active: Any) -> tuple[Walk, Plan, Array]:
        """The walk after one attempt, its plan, and whether it was kept."""
        motion, constants = self.motion, self.constants
        system, board = motion.system, motion.board
        held = motion.held(constants, walk.modes)
        slope = walk.slope or motion.slope(constants, held, walk.elapsed, walk.state)
        known = board.with_modes(values_of(constants), walk.modes)
        now, y0, slope0 = values_of((walk.elapsed, walk.state, slope))
        margins = board.margins(known, known[START] + now, y0, slope0) if board.watched else None
        plan = self._plan(walk, goal, known, margins)
        kinds = (_by_cell(mask, y0) for mask in (system.noisy, system.regrowing))
        floors = self.tolerance.floors(walk.floors, y0, slope0, *kinds)
        sizes = jnp.abs(y0) + floors
        moved = motion.move(
            constants, held, walk.modes, plan, goal, walk.elapsed, walk.state, slope, sizes
        )
        later, y1, slope1, after = values_of(
            (moved.elapsed, moved.trial.state, moved.trial.slope, moved.state)
        )
        h, polishing = plan.length, plan.end == End.WATCHED
        ratio, sizes = self._error(walk, moved, h, slope0, floors, known)
        step = next_step(ratio, 4 if motion.stiff else 5, h, walk.planned)
        keep, share, watch = ratio <= 1, jnp.ones_like(h), walk.watch
        if margins is not None:
            assert watch
            ended = board.margins(known, known[START] + later, y1, slope1)
            passed, share, forced = self._passed(walk, h, margins, ended, keep & ~polishing)
            keep = jnp.where(polishing, jnp.isfinite(y1).all(), keep & ~passed)
            step = jnp.where(polishing | passed, walk.planned * (keep | passed), step)
            side = polishing & (jnp.arange(board.sides) == plan.place)
            watch = Watch(
                jnp.where(watch.polished, False, forced | side), polishing & ~watch.polished
            )
        keep &= active
        modes = walk.modes
        if system.switches:
            fired = (plan.fired, side & walk.watch.polished if walk.watch else None)
            drift = self.tolerance.rtol * walk.planned
            modes = chosen(
                keep, board.fire(known, known[START] + later, (y1, after), fired, drift), modes
            )
        tops = walk.tops
        if tops is not None:
            height, place = crest(y0, y1, h[None] * slope0, h[None] * slope1)
            # A top just before an event is put a moment earlier, where a second solve can stop.
            early = (
                jnp.where(after < y1, 8 * self._tick(walk) + 8 * ROUNDING * h, 0.0)
                if system.changes
                else 0
            )
            found = higher((height, now[None] + place * h[None] - early), (after, later[None]))
            tops = higher(tops, (jnp.where(keep[None], found[0], -jnp.inf), found[1]))
        patience = walk.patience
        if patience is not None and moved.trial.gaps:
            apart, change = (
                jnp.abs(gap) / sizes for gap in jax.lax.stop_gradient(moved.trial.gaps)
            )
            patience -= active & (h * change.max(0) > _STIFF * apart.max(0))
        arrived = keep & (plan.end == End.SAVED_TIME)
        stalled = active & ~arrived & ~(step > 1e-16 * now + 1e-30 * self.horizon)
        elapsed = moved.elapsed._replace(
            value=moved.elapsed.value + jnp.where(arrived, values_of(goal) - later, 0.0)
        )
        lowest = jnp.minimum(y1, after) if system.changes else after
        walk = Walk(
            elapsed=chosen(keep, elapsed, walk.elapsed),
            state=chosen(keep, moved.state, walk.state),
            slope=walk.slope and chosen(keep, moved.trial.slope, walk.slope),
            modes=modes,
            watch=watch,
            planned=jnp.where(active, jnp.minimum(step, self.longest), walk.planned),
            aim=None if walk.aim is None else jnp.where(share < 1, share * h, jnp.inf),
            floors=floors,
            arrived=walk.arrived | arrived,
            status=jnp.where(stalled, jnp.int32(Status.DIVERGED), walk.status),
            left=walk.left - active,
            patience=patience,
            lowest=jnp.where(
                (keep & ~polishing)[None], jnp.minimum(walk.lowest, lowest), walk.lowest
            ),
            tops=tops,
        )
        return walk, plan, keep


def _by_cell(mask: np.ndarray, like: Array) -> np.ndarray:
    return mask.reshape(-1, *[1] * (like.ndim - 1))
