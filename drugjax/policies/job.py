"""Plans solved for a chunk of draws: the past once, then every scenario from there."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from drugjax.model.equations import Equations
from drugjax.model.expression import TIME, Expr
from drugjax.model.model import checked
from drugjax.policies.ensemble import Roots
from drugjax.policies.kernels import solve_members
from drugjax.policies.plan import Limit, Plan
from drugjax.policies.records import Part
from drugjax.solve.batch import Batch
from drugjax.solve.status import REASONS, Status

_TIMES_CHECKED = 41
_DRAWS_CHECKED = 200
_ROUNDING = 1e-12
_JUST_BEFORE = 64 * np.finfo(float).eps


class Chunk(NamedTuple):
    """`parts` has the draws that did not fail. `reasons` is empty for those."""

    parts: Float[np.ndarray, "plan part draw"]
    reasons: np.ndarray


def parts_of(equations: Equations, outcomes: Sequence[str], begins: Any) -> tuple[Part, ...]:
    """What each row of the kernel holds."""
    parts = []
    for outcome, counter in zip(outcomes, equations.counters, strict=True):
        parts += [Part(outcome, None, float(time)) for time in begins]
        for stratum in equations.axes_of(counter):
            parts += [Part(outcome, stratum, own) for own in equations.strata.levels[stratum]]
    return tuple(parts)


def just_before(origin: float, start: float) -> float:
    """Where the past ends. An event at the very start is the scenarios', which may change it."""
    return max(origin, start - _JUST_BEFORE * max(abs(start), abs(origin)))


def outside(limit: Limit, roots: Roots, span: tuple[float, float]) -> Float[np.ndarray, " draw"]:
    """For each draw a value that is out of range, infinite if it is no number, or else NaN."""
    times = np.linspace(*span, _TIMES_CHECKED) if TIME in limit.value.names else None
    values = roots.evaluate(limit.value, roots.axes_of(limit.value), times)
    values = values.reshape(len(values), -1)
    low, high = values.min(1), values.max(1)
    # Phasing in is arithmetic, which may end a hair past a bound.
    slack = 0 if times is None else _ROUNDING * np.maximum(np.abs(low), np.abs(high))
    wrong = np.where(
        low < limit.low - slack, low, np.where(high > limit.high + slack, high, np.nan)
    )
    return np.where(np.isfinite(low) & np.isfinite(high), wrong, np.inf)


def _rows(roots: Roots, value: Expr, axes: Any) -> Float[np.ndarray, "cell draw"]:
    values = roots.evaluate(value, axes)
    return values.reshape(len(values), -1).T


def roots_for(plan: Plan, roots: Roots) -> Roots:
    return dataclasses.replace(roots, fixed={**roots.fixed, **plan.own}) if plan.own else roots


def require_in_range(plan: Plan, roots: Roots) -> None:
    """A value that is out of range whatever the draw is a mistake, and not a failed draw."""
    some = roots_for(plan, roots.take(slice(None, None, -(-roots.count // _DRAWS_CHECKED))))
    for limit in plan.limits:
        if not np.isnan(wrong := outside(limit, some, plan.span)).any():
            value = wrong[0] if np.isfinite(wrong[0]) else np.nan
            checked(limit.name, value, (limit.low, limit.high))


def _batch(plans: Sequence[Plan], roots: Roots, state: Sequence[np.ndarray]) -> Batch:
    """The draws of each plan in turn. They share their equations, and the rows of `state`."""
    equations, count = plans[0].equations, roots.count
    inputs: list[Sequence[np.ndarray]] = []
    for name, values in zip(
        equations.parameters, zip(*(p.values for p in plans), strict=True), strict=True
    ):
        rows = [
            _rows(roots_for(plan, roots), value, equations.axes_of(name))
            for plan, value in zip(plans, values, strict=True)
        ]
        inputs += zip(*rows, strict=True)
    inputs += [[row] * len(plans) for row in state]
    inputs += [[np.zeros(1)]] * (equations.size - len(state))
    varied = [i for i, own in enumerate(inputs) if any(len(r) > 1 or r != own[0] for r in own)]
    varied = varied or [len(inputs) - 1 - equations.size + len(state)]
    rows = [np.concatenate([np.broadcast_to(row, count) for row in inputs[i]]) for i in varied]
    return Batch(equations, np.array([own[0][0] for own in inputs]), tuple(varied), rows)


@dataclass(frozen=True)
class Job:
    past: Plan
    initial: tuple[Expr, ...]
    plans: tuple[Plan, ...]
    ends: Float[np.ndarray, " period"]
    parts: tuple[Part, ...]
    rtol: float

    def state_at_start(self, roots: Roots) -> tuple[list[np.ndarray], Float[np.ndarray, "2 draw"]]:
        """A row for each cell, of length 1 where the draws agree; and the kernel's last rows."""
        equations, (origin, start) = self.past.equations, self.past.span
        named = zip(equations.compartments, self.initial, strict=True)
        state = [row for n, value in named for row in _rows(roots, value, equations.axes_of(n))]
        if origin == start:
            return state, np.zeros((2, roots.count))
        batch, until = _batch([self.past], roots, state), np.array([just_before(origin, start)])
        found = solve_members(self.past, batch, equations.size, until, self.rtol)
        return list(found[:-2]), found[-2:]

    def _solve(
        self, plans: Sequence[Plan], roots: Roots, state: Sequence[np.ndarray]
    ) -> np.ndarray:
        batch = _batch(plans, roots, state)
        found = solve_members(plans[0], batch, len(self.parts), self.ends, self.rtol)
        return found.reshape(-1, len(plans), roots.count).swapaxes(0, 1)

    def compute(self, roots: Roots, _: int = 0) -> Chunk:
        """A draw that fails in one plan is left out of all."""
        reasons = np.full(roots.count, "", object)
        alive = np.ones(roots.count, bool)

        def fail(draws: np.ndarray, plan: Plan, why: str) -> None:
            reasons[draws] = f"under {plan.name}, {why}" if plan.name else why
            alive[draws] = False

        def fail_by_status(draws: np.ndarray, plan: Plan, last_rows: np.ndarray) -> None:
            negative, status = last_rows
            for code in np.unique(status[status != 0]):
                fail(draws[(status == code) & alive[draws]], plan, REASONS[Status(int(code))])
            if negative.any():
                fail(draws[(negative != 0) & alive[draws]], plan, "a compartment falls below zero")

        seen: set[Limit] = set()
        for plan in (self.past, *self.plans):
            for limit in plan.limits:
                if limit in seen and TIME not in limit.value.names and not plan.own:
                    continue
                seen.add(limit)
                wrong = ~np.isnan(outside(limit, roots_for(plan, roots), plan.span))
                if wrong.any():
                    fail(wrong & alive, plan, f"{limit.name} is outside its range")
        nothing = Chunk(np.empty((len(self.plans), len(self.parts), 0)), reasons)
        if not len(draws := np.flatnonzero(alive)):
            return nothing
        state, last_rows = self.state_at_start(roots.take(draws))
        fail_by_status(draws, self.past, last_rows)
        state = [row[alive[draws]] if len(row) > 1 else row for row in state]
        if not len(draws := np.flatnonzero(alive)):
            return nothing
        solved: dict[int, np.ndarray] = {}
        for equations in dict.fromkeys(plan.equations for plan in self.plans):
            alike = [i for i, plan in enumerate(self.plans) if plan.equations == equations]
            rows = self._solve([self.plans[i] for i in alike], roots.take(draws), state)
            solved.update(zip(alike, rows, strict=True))
        for i, plan in enumerate(self.plans):
            fail_by_status(draws, plan, solved[i][-2:])
        found = rows if len(rows) == len(solved) else np.stack([solved[i] for i in sorted(solved)])
        return Chunk(found[:, :-2] if alive[draws].all() else found[:, :-2, alive[draws]], reasons)
