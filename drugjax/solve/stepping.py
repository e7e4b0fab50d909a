"""One turn of the solver's loop: plan a step, try it, and keep it or not."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from drugjax.solve.accuracy import FLOOR, State, Tolerance
from drugjax.solve.duals import Dual, added, chosen, values_of
from drugjax.solve.motion import Constants, End, Motion, Moved, Plan
from drugjax.solve.peaks import crest, crossing, higher, may_dip
from drugjax.solve.status import Status
from drugjax.solve.steppers import Trial, next_step
from drugjax.solve.switchboard import ROUNDING, Margins, Modes, entry, first_of
from drugjax.solve.system import START

_NEAR = 1e-9  # of a step: from so close, Newton's method lands on a watched switch
_STIFF = 0.6  # a step this long against the fastest rate is held back by it


class Watch(NamedTuple):
    """The approach to a watched switch."""

    forced: Bool[Array, " side"]  # on its boundary, and leaving too gently for its rise to tell
    polished: Bool[Array, ""]  # the first of the two Newton steps is done
    aim: Float[Array, ""]  # a shorter step, to end on a switch that was passed


class Verdict(NamedTuple):
    keep: Bool[Array, "..."]
    step: Float[Array, "..."]  # to try next
    watch: Watch | None
    crossed: Bool[Array, " side"] | None


class Walk(NamedTuple):
    """Where the solver is. With lanes, each field has one more axis, at the end."""

    elapsed: Dual
    state: Dual
    slope: Dual | None  # carried over, unless switches may change it
    modes: Modes | None
    watch: Watch | None
    planned: Float[Array, "..."]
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
        length = jnp.minimum(walk.planned, walk.watch.aim) if walk.watch else walk.planned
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

    def _error(self, walk: Walk, trial: Trial, h: Array, floors: State, known: Any) -> Any:
        system = self.motion.system
        now, y0, y1, slopes = values_of((walk.elapsed, walk.state, trial.state, trial.slopes))
        blur = self._tick(walk) / jnp.maximum(jnp.abs(h), 1e-300) if system.rough else None
        noise = doubtful = None
        if system.turnovers:
            turnover = system.each(system.turnovers, y0, known, known[START] + now)
            noise = ROUNDING * jnp.abs(h) * system.equations.state(turnover)
        if system.can_dip:
            zero = FLOOR * self.tolerance.scale[None]
            people = _by_cell(~system.mask(system.equations.counters), y0)
            doubtful = may_dip(y0, y1, h[None] * slopes[0], h[None] * slopes[1], zero)
            doubtful &= (jnp.minimum(walk.lowest, y0) >= -zero) & people
        duals = jax.lax.stop_gradient((walk.state, trial.state, trial.error))
        return self.tolerance.ratio(*duals, floors, blur, noise, doubtful)

    def _judge(
        self,
        walk: Walk,
        plan: Plan,
        trial: Trial,
        ratio: Array,
        known: Any,
        margins: Margins | None,
    ) -> Verdict:
        board, h = self.motion.board, plan.length
        step = next_step(ratio, 4 if self.motion.stiff else 5, h, walk.planned)
        if margins is None or walk.watch is None:
            return Verdict(ratio <= 1, step, None, None)
        now, y1, slope = values_of((walk.elapsed, trial.state, trial.slopes[1]))
        polishing, polished = plan.end == End.WATCHED, walk.watch.polished
        ended = board.margins(known, known[START] + now + h, y1, slope)
        passed, share, forced = self._passed(walk, h, margins, ended, (ratio <= 1) & ~polishing)
        keep = jnp.where(polishing, jnp.isfinite(y1).all(), (ratio <= 1) & ~passed)
        side = polishing & (jnp.arange(board.sides) == plan.place)
        aim = jnp.where(share < 1, share * h, jnp.inf)
        return Verdict(
            keep,
            jnp.where(polishing | passed, walk.planned * (keep | passed), step),
            Watch(~polished & (forced | side), polishing & ~polished, aim),
            side & polished,
        )

    def _tops(self, walk: Walk, trial: Trial, moved: Moved, h: Array, keep: Array) -> Any:
        assert walk.tops
        now, y0, y1, after = values_of((walk.elapsed, walk.state, trial.state, moved.state))
        height, place = crest(y0, y1, *(h[None] * slope for slope in values_of(trial.slopes)))
        found = (height, now[None] + place * h[None])
        if self.motion.system.changes:
            # A top just before an event is put a moment earlier, where a second solve can stop.
            early = jnp.where(after < y1, 8 * (self._tick(walk) + ROUNDING * h), 0.0)
            found = higher((height, found[1] - early), (after, values_of(moved.elapsed)[None]))
        return higher(walk.tops, (jnp.where(keep[None], found[0], -jnp.inf), found[1]))

    def advance(self, walk: Walk, goal: Dual, active: Any) -> tuple[Walk, Plan, Array]:
        """The walk after one attempt, its plan, and whether it was kept."""
        motion, constants = self.motion, self.constants
        system, board = motion.system, motion.board
        held = motion.held(constants, walk.modes)
        known = board.with_modes(values_of(constants), walk.modes)
        now, y0 = values_of((walk.elapsed, walk.state))
        slope, margins = walk.slope, None
        if board.watched:
            slope = motion.slope(constants, held, walk.elapsed, walk.state)
            margins = board.margins(known, known[START] + now, y0, values_of(slope))
        plan = self._plan(walk, goal, known, margins)
        place = (goal, walk.elapsed, walk.state, slope)
        moved = motion.move(constants, held, walk.modes, plan, *place, jnp.abs(y0) + walk.floors)
        trial, h = moved.trial, plan.length
        assert trial
        later, y1, after = values_of((moved.elapsed, trial.state, moved.state))
        kinds = (_by_cell(mask, y0) for mask in (system.noisy, system.regrowing))
        floors = self.tolerance.floors(walk.floors, y0, values_of(trial.slopes[0]), *kinds)
        ratio, sizes = self._error(walk, trial, h, floors, known)
        keep, step, watch, crossed = self._judge(walk, plan, trial, ratio, known, margins)
        keep &= active
        modes, patience = walk.modes, walk.patience
        if system.switches:
            drift = self.tolerance.rtol * walk.planned
            fired = board.fire(
                known, known[START] + later, (y1, after), (plan.fired, crossed), drift
            )
            modes = chosen(keep, fired, modes)
        if patience is not None and trial.gaps:
            apart, change = (jnp.abs(gap) / sizes for gap in jax.lax.stop_gradient(trial.gaps))
            held_back = active & (h * change.max(0) > _STIFF * apart.max(0))
            # Patience runs out sooner when, at this pace, it would not last a tenth of the way.
            hopeless = self.horizon - now > 10.0 * patience * walk.planned
            patience -= held_back * jnp.where(hopeless, 4, 1).astype(patience.dtype)
        # Until a watched switch is landed on, the state may be just past it.
        lowest = jnp.where(plan.end[None] == End.WATCHED, jnp.inf, y0) if board.watched else y0
        if system.changes:
            lowest = jnp.where(keep & (after > y1), jnp.minimum(lowest, y1), lowest)
        arrived = keep & (plan.end == End.SAVED_TIME)
        stalled = active & ~arrived & ~(step > 1e-16 * now + 1e-30 * self.horizon)
        rounding = jnp.where(arrived, values_of(goal) - later, 0.0)
        walk = Walk(
            elapsed=chosen(keep, added(moved.elapsed, Dual(rounding)), walk.elapsed),
            state=chosen(keep, moved.state, walk.state),
            slope=walk.slope and chosen(keep, trial.slopes[1], walk.slope),
            modes=modes,
            watch=watch,
            planned=jnp.where(active, jnp.minimum(step, self.longest), walk.planned),
            floors=floors,
            arrived=walk.arrived | arrived,
            status=jnp.where(stalled, jnp.int32(Status.DIVERGED), walk.status),
            left=walk.left - active,
            patience=patience,
            lowest=jnp.minimum(walk.lowest, lowest),
            tops=walk.tops and self._tops(walk, trial, moved, h, keep),
        )
        return walk, plan, keep


def _by_cell(mask: np.ndarray, like: Array) -> np.ndarray:
    return mask.reshape(-1, *[1] * (like.ndim - 1))
