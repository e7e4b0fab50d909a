"""The best levers within a budget: found on some draws by SLSQP, and judged on the others."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from drugjax.errors import InputError, NumericalError, located
from drugjax.policies import changes as changing
from drugjax.policies.ensemble import Ensemble
from drugjax.policies.estimates import summary
from drugjax.policies.job import Job, require_in_range
from drugjax.policies.levers import Levers, Point, Slopes, slopes
from drugjax.policies.plan import outcomes_of, plan_scenario
from drugjax.policies.problem import COST, PolicyProblem
from drugjax.policies.records import Allocation, Runs
from drugjax.policies.run import run

MIN_DRAWS = 20
# For trying starts, for the curve and for the answer: draws times cells, and the fewest draws.
_EFFORTS = ((64, 1), (1024, 8), (20_000, 64))
_SHARES_OF_HEADROOM = (0.125, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0)
_SINGLE_LEVER_STARTS = 4
_INSIDE = 1e-9  # a square root has no slope at its bound
_AT_A_BOUND = 1e-6
_FEASIBLE = 1e-6
_STAGE = "Spending the budget"
Measure = Callable[[Point], Slopes]


class Optimum(NamedTuple):
    point: Point
    loss: float
    marginal: float  # the change in the goal for one more unit of budget
    converged: bool
    feasible: bool


def _remembering(measure: Measure) -> Measure:
    cached = functools.lru_cache(maxsize=64)(lambda key: measure(np.frombuffer(key)))
    return lambda point: cached(np.clip(point, _INSIDE, 1 - _INSIDE).tobytes())


def _marginal(at: Slopes, point: Point, sign: float) -> float:
    """What the best lever that can still move buys for a unit of cost."""
    loss, cost = sign * at.gradients[0], at.gradients[1]
    free = np.where(cost > 0, point < 1 - _AT_A_BOUND, (cost < 0) & (point > _AT_A_BOUND))
    return float(sign * np.min(loss[free] / cost[free], initial=0.0)) + 0.0


def optimise(measure: Measure, middle: Slopes, sign: float, budget: float, first: Point) -> Optimum:
    """The least of `sign` times the goal, with the cost within the budget. `middle` gives units."""
    size = np.abs(middle.gradients).max(1)
    loss_unit, cost_unit = np.where(size > 0, size, np.maximum(np.abs(middle.values), 1))
    found = minimize(
        lambda x: sign * (measure(x).values[0] - middle.values[0]) / loss_unit,
        first,
        jac=lambda x: sign * measure(x).gradients[0] / loss_unit,
        bounds=[(0, 1)] * len(first),
        constraints={
            "type": "ineq",
            "fun": lambda x: (budget - measure(x).values[1]) / cost_unit,
            "jac": lambda x: -measure(x).gradients[1] / cost_unit,
        },
        method="SLSQP",
        options={"ftol": 1e-7 * len(first), "maxiter": 100 + 2 * len(first)},
    )
    point = np.where(np.abs(found.x - 0.5) > 0.5 - _AT_A_BOUND, np.round(found.x), found.x)
    at = measure(found.x)
    spare = (budget - at.values[1]) / cost_unit
    marginal = _marginal(at, point, sign) if spare < 100 * _FEASIBLE else 0.0
    return Optimum(point, sign * at.values[0], marginal, bool(found.success), spare > -_FEASIBLE)


def _best(optima: list[Optimum]) -> Optimum:
    return min(optima, key=lambda one: (not one.feasible, not one.converged, one.loss))


class Search:
    """Checks the levers when it is made, so that a mistake costs no solving."""

    def __init__(self, ensemble: Ensemble, problem: PolicyProblem, job: Job, year: float) -> None:
        assert problem.allocate is not None
        self.asked, self.outcomes, self.job = problem.allocate, list(problem.outcomes), job
        span, comparator = job.plans[0].span, next(iter(problem.scenarios.values()))
        self.levers = Levers.of(ensemble, self.asked, span[0])
        self.roots = (ensemble := self.levers.ensemble).roots
        if 1 < self.roots.count < MIN_DRAWS:
            raise InputError(f"allocate: it needs {MIN_DRAWS} draws, to search and then to judge")
        changes = [(one, changing.new_value(ensemble, one)) for one in comparator.changes]
        used = frozenset().union(*(ensemble.resolve(one.to).names for one in self.asked.changes))
        rates = outcomes_of(ensemble, problem, year)
        pair = {"goal": rates[self.asked.outcome], COST: rates[COST]}
        planned = functools.partial(
            plan_scenario, ensemble, "the levers", changes + self.levers.changes, comparator.events
        )
        with located("allocate"):
            self.judged_plan = planned(rates, span, used)
            self.searched_plan = planned(
                pair, span, frozenset(ensemble.extended.parameters) | set(ensemble.equations.series)
            )
            for end in (0.0, 1.0):
                corner = self.levers.by_root(np.full(len(self.levers.labels), end))
                require_in_range(dataclasses.replace(self.judged_plan, own=corner), self.roots)

    def _measures(self, rtol: float) -> tuple[list[Measure], int, int]:
        """On ever more of the first half of the draws; how many the last has, and failed."""
        half = max(1, self.roots.count // 2)
        counts = [max(least, work // self.job.past.equations.size) for work, least in _EFFORTS]
        roots = self.roots.take(np.linspace(0, half - 1, min(half, counts[-1])).astype(int))
        today = dataclasses.replace(self.job, rtol=rtol)
        solved = np.flatnonzero(today.compute(roots).reasons == "")
        if not len(solved):
            raise NumericalError("every draw that was kept for the search failed")
        failed, roots = roots.count - len(solved), roots.take(solved)
        state = np.stack(
            [np.broadcast_to(r, roots.count) for r in today.state_at_start(roots)[0]], 1
        )

        @functools.cache
        def on(step: int) -> Measure:
            draws = slice(None, None, step)
            given = (self.levers, self.searched_plan, roots.take(draws), state[draws], rtol)
            return _remembering(functools.partial(slopes, *given))

        return [on(-(-roots.count // count)) for count in counts], roots.count, failed

    def _starts(self) -> list[Point]:
        """Returns may rise with scale, and then the best mix is near one lever alone."""
        today = self.levers.today
        alone = [
            np.where(np.arange(len(today)) == i, np.round(1 - today), today)
            for i in range(len(today))
        ]
        return [today, np.full(len(today), 0.5), *alone[:_SINGLE_LEVER_STARTS]]

    def allocate(
        self, runs: Runs, scheduler: Any, progress: Callable[[str, float], None]
    ) -> Allocation:
        budget, sign = self.asked.budget, -1.0 if self.asked.maximise else 1.0
        today = float(runs.totals[:, 0, self.outcomes.index(COST)].mean())
        if today > budget:
            raise InputError(
                f"allocate.budget: {self.job.plans[0].name} already costs {today:,.6g}, more than "
                f"the budget of {budget:,.6g}. The budget is for the whole discounted cost, not "
                "for the extra"
            )
        progress(_STAGE, 0)
        (rough, finer, finest), searched, failed = self._measures(min(runs.rtol, 1e-8))
        optima: dict[float, Optimum] = {}
        budgets = [budget - (1 - share) * (budget - today) for share in _SHARES_OF_HEADROOM]
        middle = rough(np.full(len(self.levers.today), 0.5))

        def solve(measure: Measure, own: float, first: Point) -> Optimum:
            # Fewer draws have another mean cost, so they get the same room above today's.
            shift = measure(self.levers.today).values[1] - finest(self.levers.today).values[1]
            return optimise(measure, middle, sign, own + shift, first)

        # Outward from the budget that was asked for, each from its neighbour's answer too.
        for own in sorted(set(budgets), key=lambda one: abs(one - budget)):
            starts = self._starts()[: None if own == budget else 1]
            if optima:
                starts.append(optima[min(optima, key=lambda other: abs(other - own))].point)
            near = _best([solve(rough, own, first) for first in starts])
            optima[own] = solve(finer, own, near.point)
            if own == budget:
                optima[own] = solve(finest, own, optima[own].point)
            progress(_STAGE, 1 / (len(budgets) + 1))
        if not optima[budget].feasible:
            raise InputError(
                "allocate.budget: no values within the levers' bounds were found to meet it"
            )
        optima = {own: optimum for own, optimum in sorted(optima.items()) if optimum.feasible}
        return self._judged(optima, searched, failed, scheduler)

    def _judged(
        self, optima: dict[float, Optimum], searched: int, failed: int, scheduler: Any
    ) -> Allocation:
        plans = [
            dataclasses.replace(self.judged_plan, own=self.levers.by_root(optimum.point))
            for optimum in optima.values()
        ]
        job = dataclasses.replace(self.job, plans=(self.job.plans[0], *plans))
        unseen = self.roots.take(slice(self.roots.count // 2, None))
        runs = run(job, unseen, {}, scheduler, lambda _: None)
        totals, gaps = summary(runs.totals[:, 1:]), summary(runs.totals[:, 1:] - runs.totals[:, :1])
        own, best = list(optima).index(self.asked.budget), optima[self.asked.budget]
        goal = self.outcomes.index(self.asked.outcome)
        curve = {
            "budget": list(optima),
            "spent": totals["mean"][:, self.outcomes.index(COST)],
            "value": totals["mean"][:, goal],
            "difference": gaps["mean"][:, goal],
            **{key: gaps[key][:, goal] for key in ("lower", "upper", "mc_error")},
            "marginal": [optimum.marginal for optimum in optima.values()],
        }
        levers = pd.DataFrame(
            [self.levers.values(o.point) for o in optima.values()], columns=self.levers.labels
        )
        return Allocation(
            values=levers.iloc[own].to_dict(),
            bounds={
                label: (float(low), float(high))
                for label, low, high in zip(
                    self.levers.labels, self.levers.low, self.levers.high, strict=True
                )
            },
            outcomes=dict(zip(self.outcomes, totals["mean"][own].tolist(), strict=True)),
            differences={
                name: {key: float(values[own, i]) for key, values in gaps.items()}
                for i, name in enumerate(self.outcomes)
            },
            mc_errors=dict(zip(self.outcomes, totals["mc_error"][own].tolist(), strict=True)),
            marginal=best.marginal,
            curve=pd.DataFrame(curve),
            curve_levers=levers,
            searched=searched,
            judged=len(runs.totals),
            failed=failed + runs.failed,
            converged=all(optimum.converged for optimum in optima.values()),
        )
