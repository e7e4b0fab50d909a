"""The scenarios again, with one random run of whole people for each draw."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from drugjax.chance.paths import Paths, random_paths
from drugjax.errors import InputError, NumericalError
from drugjax.model import expression as ex
from drugjax.model.expression import TIME, Expr
from drugjax.model.parser import parse
from drugjax.model.strata import Axes
from drugjax.policies.ensemble import Ensemble, Roots
from drugjax.policies.job import Job, just_before
from drugjax.policies.plan import Outcome, Plan
from drugjax.policies.records import RandomRuns

MAX_VALUES = 5 * 10**7


def discounted_as_it_goes(outcome: Outcome, start: float) -> Outcome:
    """A random run's counters cannot earn interest."""
    elapsed = ex.build("-", ex.symbol(TIME), ex.number(start))
    worth = ex.build("exp", ex.build("*", ex.number(-outcome.interest), elapsed))
    return Outcome(ex.build("*", worth, outcome.rate), 0.0)


def _value(roots: Roots, value: Expr, axes: Axes) -> np.ndarray:
    found = roots.evaluate(value, axes)
    return found if roots.varies(value) else found[0]


def random_runs(
    ensemble: Ensemble,
    job: Job,
    plans: Sequence[Plan],
    outcomes: Mapping[str, str | float],
    roots: Roots,
    seed: int,
) -> RandomRuns:
    """Draw by draw, every scenario gets the same past and the same random numbers."""
    past, notes = job.past, []
    if roots.count * plans[0].equations.size > MAX_VALUES:
        raise InputError(f"with chance, draws times cells may be {MAX_VALUES:,} at most")

    def paths(plan: Plan, initial: Sequence[Any], until: float, **options: Any) -> Paths:
        own = plan.equations
        named = zip(own.parameters, plan.values, strict=True)
        parameters = [_value(roots, value, own.axes_of(name)) for name, value in named]
        options.update(population=ensemble.model.population, draws=roots.count)
        found = random_paths(own, parameters, initial, plan.span[0], [until], **options)
        notes.extend(found.notes)
        return found

    named = zip(past.equations.compartments, job.initial, strict=True)
    state = [_value(roots, value, past.equations.axes_of(name)) for name, value in named]
    if past.span[0] < past.span[1]:
        last = paths(past, state, just_before(*past.span), seed=seed + 2**32).states[:, 0]
        state = [np.moveaxis(np.asarray(own), -1, 0) for own in past.equations.unflatten(last.T)]
    counters = plans[0].equations.counters
    jumps = {
        counter: ex.total(node for node in ex.walk([parse(text)]) if node.op == "flow")
        for counter, text in zip(counters, outcomes.values(), strict=True)
    }
    totals, method = np.empty((roots.count, len(plans), len(counters))), "auto"
    for i, plan in enumerate(plans):
        found = paths(plan, state, plan.span[1], seed=seed, method=method, written=jumps)
        spans, method = plan.equations.state_spans, found.method
        totals[:, i] = np.stack([found.states[:, 0, spans[name]].sum(1) for name in counters], 1)
    kept = totals[np.isfinite(totals).all((1, 2))]
    if len(kept) < 2:
        raise NumericalError(" ".join(dict.fromkeys(notes)))
    return RandomRuns(kept, len(totals) - len(kept), tuple(dict.fromkeys(notes)))
