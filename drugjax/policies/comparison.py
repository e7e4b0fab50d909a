"""Scenarios compared: every statistic of a policy, computed when it is first asked for."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from drugjax.errors import InputError, require_known
from drugjax.model.model import Model
from drugjax.policies import economics, information
from drugjax.policies.economics import Draws
from drugjax.policies.estimates import Estimate, estimate, mc_error, summary
from drugjax.policies.problem import COST, QALYS, PolicyProblem
from drugjax.policies.records import Allocation, Part, RandomRuns, Runs

MAX_FAILED_SHARE = 0.01
_CURVE_POINTS = 41
_STEPS_REFINED = 6
_PLAIN = (
    *("scenarios", "differences", "frontier", "dominated", "net_benefit", "acceptability"),
    *("evpi", "evppi", "mc_errors", "with_chance", "failed", "problems", "trusted"),
)
Summaries = dict[str, dict[str, dict[str, float]]]


@dataclass(frozen=True, eq=False)
class Comparison:
    problem: PolicyProblem
    model: Model
    source: str  # where the draws come from, as a sentence
    seed: int
    runs: Runs
    random_runs: RandomRuns | None
    allocation: Allocation | None
    notes: tuple[str, ...]  # what was assumed without being asked for
    fit_assumption: str
    fit_problems: tuple[str, ...]
    fixed: tuple[str, ...]  # the parameters that keep the model's own values

    @property
    def names(self) -> list[str]:
        return list(self.problem.scenarios)

    @property
    def count(self) -> int:
        return len(self.runs.totals)

    @property
    def failed(self) -> int:
        return self.runs.failed

    @property
    def has_economics(self) -> bool:
        return {COST, QALYS} <= self.problem.outcomes.keys()

    def draws(self, outcome: str) -> pd.DataFrame:
        """An outcome with a row for each draw and a column for each scenario."""
        require_known("outcome", [outcome], self.problem.outcomes)
        return pd.DataFrame(self._of(outcome), columns=self.names)

    def _of(self, outcome: str) -> Draws:
        return self.runs.totals[:, :, list(self.problem.outcomes).index(outcome)]

    def _summaries(self, draws: np.ndarray) -> Summaries:
        found = summary(draws)
        return {
            name: {
                outcome: {key: float(values[i, j]) for key, values in found.items()}
                for j, outcome in enumerate(self.problem.outcomes)
            }
            for i, name in enumerate(self.names)
        }

    @cached_property
    def scenarios(self) -> Summaries:
        return self._summaries(self.runs.totals)

    @cached_property
    def differences(self) -> Summaries:
        """Each scenario but the comparator, less the comparator, draw by draw."""
        found = self._summaries(self.runs.totals - self.runs.totals[:, :1])
        return {name: found[name] for name in self.names[1:]}

    @cached_property
    def with_chance(self) -> dict[str, Any] | None:
        """`scenarios` and `differences` again, from one random run for each draw."""
        if self.random_runs is None:
            return None
        totals, failed, notes = self.random_runs
        differences = self._summaries(totals - totals[:, :1])
        return {
            "scenarios": self._summaries(totals),
            "differences": {name: differences[name] for name in self.names[1:]},
            "runs": len(totals),
            "failed": failed,
            "notes": list(notes),
        }

    @cached_property
    def _frontier(self) -> economics.Frontier:
        if not self.has_economics:
            return economics.Frontier([], {})
        return economics.frontier(self._of(COST), self._of(QALYS))

    @property
    def frontier(self) -> list[dict[str, Any]]:
        return [
            {
                "scenario": self.names[step.scenario],
                "icer": step.icer and step.icer.value,
                "mc_error": step.icer and step.icer.mc_error,
                "against": None if step.against is None else self.names[step.against],
                "tied_with": None if step.tied_with is None else self.names[step.tied_with],
            }
            for step in self._frontier.steps
        ]

    @property
    def dominated(self) -> dict[str, str]:
        return {self.names[i]: kind for i, kind in self._frontier.dominated.items()}

    @cached_property
    def _benefit(self) -> Draws | None:
        if self.problem.threshold is None:
            return None
        return economics.net_benefit(self._of(COST), self._of(QALYS), self.problem.threshold)

    def benefit_draws(self) -> pd.DataFrame:
        """Like `draws`, for the net benefit at the threshold less the comparator's."""
        if self._benefit is None:
            raise InputError("net benefit needs a threshold")
        return pd.DataFrame(self._benefit, columns=self.names)

    @cached_property
    def net_benefit(self) -> dict[str, dict[str, float]]:
        """At the threshold, less the comparator's."""
        if self._benefit is None:
            return {}
        found = summary(self._benefit)
        return {n: {k: float(v[i]) for k, v in found.items()} for i, n in enumerate(self.names)}

    @cached_property
    def _acceptability(self) -> dict[str, Estimate]:
        if self._benefit is None:
            return {}
        return dict(zip(self.names, map(estimate, economics.wins(self._benefit).T), strict=True))

    @cached_property
    def _evpi(self) -> Estimate | None:
        return None if self._benefit is None else economics.evpi(self._benefit)

    @cached_property
    def _evppi(self) -> dict[str, Estimate]:
        if self._benefit is None or self.count < information.MIN_DRAWS:
            return {}
        found = information.evppi(self._benefit, self.runs.unknowns)
        return dict(sorted(found.items(), key=lambda pair: -pair[1].value))

    @property
    def acceptability(self) -> dict[str, float]:
        return {name: one.value for name, one in self._acceptability.items()}

    @property
    def evpi(self) -> float | None:
        return None if self._evpi is None else self._evpi.value

    @property
    def evppi(self) -> dict[str, float]:
        return {name: one.value for name, one in self._evppi.items()}

    @property
    def mc_errors(self) -> dict[str, Any]:
        """Of `acceptability`, `evpi` and `evppi`. The other results carry their own."""
        return {
            "acceptability": {name: one.mc_error for name, one in self._acceptability.items()},
            "evpi": None if self._evpi is None else self._evpi.mc_error,
            "evppi": {name: one.mc_error for name, one in self._evppi.items()},
        }

    def _turns(self) -> list[float]:
        """Prices at which draws change their choice, where the curves are steep."""
        cost, qalys, turns = self._of(COST), self._of(QALYS), []
        for own, other, *_ in self._frontier.steps[:_STEPS_REFINED]:
            if other is not None:
                gain = qalys[:, own] - qalys[:, other]
                ratios = (cost[:, own] - cost[:, other])[gain != 0] / gain[gain != 0]
                turns += np.quantile(ratios, ndtr(np.linspace(-2.5, 2.5, 11))).tolist()
        return turns

    @cached_property
    def curves(self) -> pd.DataFrame:
        """Acceptability and EVPI by threshold. `best` marks the highest mean net benefit."""
        if not self.has_economics:
            return pd.DataFrame()
        cost, qalys, frames = self._of(COST), self._of(QALYS), []
        icers = [step.icer.value for step in self._frontier.steps if step.icer]
        threshold = self.problem.threshold
        top = 2 * threshold if threshold else 1.5 * max(icers, default=0)
        top = max([top, *(1.25 * icer for icer in icers if icer < 3 * top)])
        if not top:  # no choice turns within sight, so show where the draws might
            top = float(np.ptp(cost, axis=1).mean() / (np.ptp(qalys, axis=1).mean() or 1)) or 1.0
        prices = np.unique(
            [*np.linspace(0, top, _CURVE_POINTS), threshold or 0, *icers, *self._turns()]
        )
        for price in prices[(prices >= 0) & (prices <= top)]:
            benefit = economics.net_benefit(cost, qalys, price)
            wins, worth = economics.wins(benefit), economics.evpi(benefit)
            columns = {
                "threshold": price,
                "scenario": self.names,
                "acceptability": wins.mean(0),
                "mc_error": mc_error(wins),
                "best": np.arange(len(self.names)) == benefit.mean(0).argmax(),
                "evpi": worth.value,
                "evpi_mc_error": worth.mc_error,
            }
            frames.append(pd.DataFrame(columns))
        return pd.concat(frames, ignore_index=True)

    def _by(self, levels: bool) -> pd.DataFrame:
        runs, frames = self.runs, []
        places = [i for i, part in enumerate(runs.parts) if (part.stratum is not None) == levels]
        parts = pd.DataFrame([runs.parts[i] for i in places], columns=list(Part._fields))
        parts = parts.rename(columns={"label": "level" if levels else "time"})
        draws, means = runs.part_draws[:, :, places], runs.part_means[:, places]
        for i, name in enumerate(self.names):
            found = summary(draws[:, i] - draws[:, 0]) | {"mean": means[i] - means[0]}
            found["mc_error"] *= np.sqrt(len(draws) / self.count)
            found = {"value": means[i], "difference": found.pop("mean"), **found}
            frames.append(pd.DataFrame({"scenario": name, **parts, **found}))
        table = pd.concat(frames, ignore_index=True)
        return table if levels else table.drop(columns="stratum")

    @cached_property
    def by_year(self) -> pd.DataFrame:
        """In the period from each `time`: the mean `value`, and the difference with its spread."""
        return self._by(levels=False)

    @cached_property
    def by_level(self) -> pd.DataFrame:
        """Like `by_year`, for each level of each stratum that an outcome's rate has."""
        return self._by(levels=True)

    @property
    def problems(self) -> list[str]:
        """Why the result cannot be trusted; empty if it can."""
        found = [f"the fit cannot be trusted: {problem}" for problem in self.fit_problems]
        if self.failed > MAX_FAILED_SHARE * (self.count + self.failed):
            found.append(
                f"{self.failed:,} of {self.count + self.failed:,} draws failed, so those that are "
                "left may not stand for them all"
            )
        if (runs := self.random_runs) and runs.failed > MAX_FAILED_SHARE * len(runs.totals):
            found.append(
                f"{runs.failed:,} of {runs.failed + len(runs.totals):,} random runs failed"
            )
        if (allocation := self.allocation) and not allocation.converged:
            found.append("the search for the best use of the budget did not converge")
        if allocation and allocation.failed > MAX_FAILED_SHARE * allocation.judged:
            found.append(f"{allocation.failed:,} draws failed when the allocation was judged")
        return found

    @property
    def trusted(self) -> bool:
        return not self.problems

    def to_dict(self) -> dict[str, Any]:
        """Everything as plain data, with the keys of the command's JSON."""
        allocation = self.allocation and {
            **{k: v for k, v in vars(self.allocation).items() if k != "curve_levers"},
            "curve": [
                row | {"values": levers}
                for row, levers in zip(
                    self.allocation.curve.to_dict("records"),
                    self.allocation.curve_levers.to_dict("records"),
                    strict=True,
                )
            ],
        }
        return {
            **{key: getattr(self, key) for key in _PLAIN},
            **{k: getattr(self, k).to_dict("records") for k in ("by_year", "by_level", "curves")},
            "allocation": allocation,
            "comparator": self.names[0],
            "threshold": self.problem.threshold,
            "draws": self.count,
            "seed": self.seed,
            "notes": list(self.notes),
        }
