"""A policy from its problem to its comparison: draw, plan, check, solve, allocate."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from drugjax.calibration.priors import as_prior
from drugjax.calibration.steps import whole_of
from drugjax.errors import InputError, located, require_count, unknown_name
from drugjax.model.model import Model, inputs_of, limits_of, start_of
from drugjax.model.parser import parse
from drugjax.policies import changes as changing
from drugjax.policies.assumed import names_used, with_assumptions
from drugjax.policies.comparison import Comparison
from drugjax.policies.ensemble import Ensemble, root
from drugjax.policies.job import Job, parts_of, require_in_range
from drugjax.policies.plan import (
    Outcome,
    Plan,
    Span,
    outcomes_of,
    plan_past,
    plan_scenario,
    uses_state,
)
from drugjax.policies.problem import Change, PolicyProblem
from drugjax.policies.records import RandomRuns, Runs
from drugjax.policies.run import TOLERANCES, run
from drugjax.solve.simulate import warn_about_timing
from drugjax.tables.clock import Clock

if TYPE_CHECKING:
    from drugjax.checks.posterior import Posterior

DRAWS = 4000
MAX_DRAWS = 10**7
MAX_TOTALS = 2 * 10**8
MAX_PERIODS = 1000
Progress = Callable[[str, float], None]


def _year(model: Model, problem: PolicyProblem) -> float:
    """A year on the model's clock. One with no unit is taken to run in years."""
    try:
        return Clock(model.time_unit or "year", 0.0).length_of("year")
    except InputError as error:
        if any(problem.discount.values()) or problem.every is None:
            raise InputError(f"to count in years, the model needs another unit: {error}") from None
        return 1.0


def _period_ends(problem: PolicyProblem, start: float, year: float) -> np.ndarray:
    every = problem.every or year
    count = math.ceil((problem.until - start) / every - 1e-9)
    if count > MAX_PERIODS:
        raise InputError(
            f"from start to until there are {count:,} periods to report, and the limit is "
            f"{MAX_PERIODS:,}. Check start and until, or set every"
        )
    return np.append(start + every * np.arange(1, count), problem.until)


def _all_changes(problem: PolicyProblem) -> list[Change]:
    found = [change for one in problem.scenarios.values() for change in one.changes]
    return found + list(problem.allocate.changes if problem.allocate else ())


def _require_all_used(ensemble: Ensemble, problem: PolicyProblem) -> None:
    """A misspelt parameter would otherwise become a new quantity, and alter nothing."""
    texts = [*problem.outcomes.values(), *(change.to for change in _all_changes(problem))]
    for scenario in problem.scenarios.values():
        for event in filter(None, scenario.events.values()):
            values = (v for key, v in event.items() if key not in ("from", "to"))  # type: ignore[union-attr]
            texts += [one for v in values for one in (v if isinstance(v, list | tuple) else [v])]
    used = frozenset().union(
        *(parse(text).names for text in texts),
        *(as_prior(prior).names for prior in problem.priors.values()),
        *map(names_used, problem.set.values()),
    )
    for section in ("priors", "set"):
        for name in getattr(problem, section).keys() & ensemble.others.keys() - used:
            if "[" in name:
                continue
            error = unknown_name("parameter", name, limits_of(ensemble.model))
            raise InputError(f"{section}.{name}: nothing uses it, so it is taken for an {error}")


def _ensemble(
    subject: "Model | Posterior", problem: PolicyProblem, draws: int, seed: int
) -> tuple[Ensemble, str]:
    if not isinstance(subject, Model):
        from drugjax.policies.from_fit import ensemble_of_fit

        return ensemble_of_fit(subject, problem, draws, seed)
    # A model that does not say when it starts does so with the policy.
    origin = problem.initial_time
    ensemble = Ensemble.of(
        subject, (start_of(subject) or problem.start or 0.0) if origin is None else origin
    )
    if not problem.priors:
        return ensemble, "There are no priors, so each scenario was run once, with no uncertainty."
    roots = dataclasses.replace(ensemble.roots, count=draws)
    source = f"Every scenario ran on the same {draws:,} draws from the priors."
    return dataclasses.replace(ensemble, roots=roots), source


def _plans(
    ensemble: Ensemble, problem: PolicyProblem, outcomes: Mapping[str, Outcome], span: Span
) -> list[Plan]:
    plans = []
    for name, scenario in problem.scenarios.items():
        with located(f"scenarios.{name}"):
            changes = [(one, changing.new_value(ensemble, one)) for one in scenario.changes]
            plans.append(plan_scenario(ensemble, name, changes, scenario.events, outcomes, span))
            require_in_range(plans[-1], ensemble.roots)
    return plans


def _by_chance(
    ensemble: Ensemble, problem: PolicyProblem, job: Job, runs: Runs, draws: int, seed: int
) -> RandomRuns:
    from drugjax.policies.by_chance import discounted_as_it_goes, random_runs

    span, roots = job.plans[0].span, ensemble.roots
    outcomes = outcomes_of(ensemble, problem, _year(ensemble.model, problem))
    outcomes = {name: discounted_as_it_goes(one, span[0]) for name, one in outcomes.items()}
    roots = roots.take(runs.used) if roots.drawn else dataclasses.replace(roots, count=draws)
    plans = _plans(ensemble, problem, outcomes, span)
    with located("chance"):
        return random_runs(ensemble, job, plans, problem.outcomes, roots, seed)


def prepare(
    subject: "Model | Posterior", problem: PolicyProblem, draws: int, seed: int
) -> tuple[Ensemble, PolicyProblem, Job, str]:
    """Everything checked, and nothing yet solved. The problem comes back with its start."""
    require_count("draws", draws, 2, MAX_DRAWS)
    require_count("seed", seed, 0, 2**32 - 1)
    if draws * len(problem.scenarios) * len(problem.outcomes) > MAX_TOTALS:
        raise InputError(f"draws times scenarios times outcomes may be {MAX_TOTALS:,} at most")
    ensemble, source = _ensemble(subject, problem, draws, seed)
    start = ensemble.origin if problem.start is None else problem.start
    if start < ensemble.origin:
        raise InputError(f"start = {start:g} is before the initial state, at {ensemble.origin:g}")
    if problem.until <= start:
        raise InputError(f"until = {problem.until:g} must be after start = {start:g}")
    problem, span = dataclasses.replace(problem, start=start), (start, problem.until)
    year = _year(ensemble.model, problem)
    ends = _period_ends(problem, start, year)
    ensemble = with_assumptions(ensemble, problem.priors, problem.set, span, seed)
    outcomes = outcomes_of(ensemble, problem, year)
    past = plan_past(ensemble, start)
    require_in_range(past, ensemble.roots)
    plans = _plans(ensemble, problem, outcomes, span)
    _require_all_used(ensemble, problem)
    initial = tuple(ensemble.unchanged[name] for name in ensemble.equations.compartments)
    parts = parts_of(plans[0].equations, list(problem.outcomes), [start, *ends[:-1]])
    return ensemble, problem, Job(past, initial, tuple(plans), ends, parts, TOLERANCES[0]), source


def _notes(ensemble: Ensemble, problem: PolicyProblem, runs: Runs) -> Iterator[str]:
    model, own, start = ensemble.model, ensemble.equations, problem.start or 0.0
    if not model.time_unit:
        yield "The model has no time_unit, so its time is taken to be in years."
    elif _year(model, problem) != 1:
        yield f"Each outcome is a rate per {model.time_unit.removesuffix('s')}, not per year."
    if ensemble.origin < start:
        yield f"The model runs unchanged from {ensemble.origin:g} until the start, {start:g}."
    elif start and not ensemble.fitted:
        yield f"The model's initial state is taken to hold at {start:g}."
    for name, series in inputs_of(model).items():
        first, last = series.times[0], series.times[-1]
        if ensemble.origin < first or last < problem.until:
            yield f"The input {name} runs from {first:g} to {last:g}; its end values hold outside."
    changed = [whole_of(change.name) for change in _all_changes(problem)]
    changed += map(whole_of, problem.allocate.levers if problem.allocate else ())
    for name in dict.fromkeys(n for n in changed if n in own.parameters):
        users = changing.computed_from(ensemble, name)
        for kept in (n for n in users if n not in own.compartments):
            yield f"{kept} keeps its value when {name} changes, though it was computed from it."
    for change in _all_changes(problem):
        if uses_state(ensemble, ensemble.resolve(change.to)):
            yield f"{change} follows the state as it moves, so its range was not checked."
    for name in (n for n in problem.set if n in ensemble.formulas and n not in own.compartments):
        if used := sorted(ensemble.formulas[name].names & set(own.compartments)):
            yield f"In {name}, {used[0]} is its initial value, and does not follow the state."
    assumed = (problem.priors.keys() | problem.set.keys()) & own.input_spans.keys()
    if ensemble.fitted and assumed:
        yield (
            f"The fit was made with other values of {', '.join(sorted(assumed))}, so the run up to "
            "the start may no longer match the data."
        )
    if len(runs.part_draws) < len(runs.totals):
        yield f"Intervals by year and level are from {len(runs.part_draws):,} of the draws."


def study(
    subject: "Model | Posterior",
    problem: PolicyProblem,
    draws: int,
    seed: int,
    scheduler: Any,
    progress: Progress,
) -> Comparison:
    ensemble, problem, job, source = prepare(subject, problem, draws, seed)
    warn_about_timing(ensemble.model, ensemble.origin, problem.until)
    search = None
    if problem.allocate is not None:
        from drugjax.policies.allocate import Search

        search = Search(ensemble, problem, job, _year(ensemble.model, problem))
    progress("Running the scenarios", 0)
    runs = run(
        job,
        ensemble.roots,
        ensemble.unknown_draws(),
        scheduler,
        lambda share: progress("Running the scenarios", share),
    )
    drawn = {name for name, value in ensemble.unchanged.items() if value is not root(name)}
    drawn |= {*ensemble.unknowns, *problem.set}
    return Comparison(
        problem=problem,
        model=ensemble.model,
        source=source,
        seed=seed,
        runs=runs,
        random_runs=_by_chance(ensemble, problem, job, runs, draws, seed)
        if problem.chance
        else None,
        allocation=search.allocate(runs, scheduler, progress) if search else None,
        notes=tuple(dict.fromkeys(_notes(ensemble, problem, runs))),
        fit_assumption="" if isinstance(subject, Model) else subject.calibration.assumption,
        fit_problems=() if isinstance(subject, Model) else tuple(subject.problems),
        fixed=tuple(name for name in ensemble.model.parameters if name not in drawn),
    )
