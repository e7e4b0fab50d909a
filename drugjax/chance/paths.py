"""One random path for each draw of a model's values: chance, on top of what is uncertain."""

import collections
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from drugjax.chance.job import job_of
from drugjax.chance.reasons import cautions_on, first_failure, notes_on
from drugjax.chance.run import Outcome
from drugjax.chance.walk import Method
from drugjax.model.equations import Equations
from drugjax.model.expression import Expr


class Paths(NamedTuple):
    states: Float[np.ndarray, "draw time cell"]  # in the model's units; NaN where it failed
    failed: Bool[np.ndarray, " draw"]
    method: Method
    notes: list[str]


def random_paths(
    equations: Equations,
    parameters: Sequence[Any],
    initial: Sequence[Any],
    start: float,
    times: Any,
    *,
    population: float | None = None,
    seed: int = 0,
    method: str = "auto",
    written: Mapping[str, Expr] | None = None,
    draws: int = 1,
) -> Paths:
    """Each of `parameters` and `initial` is shared, or has an axis of draws in front.

    `draws` counts where all are shared. A counter integrates its rate along the path. But for a
    tally, or a counter whose parsed rate is in `written`, each `flow(x)` counts the actual jumps.
    """
    whole = equations.with_tallies()
    values = zip((*whole.parameters, *whole.compartments), (*parameters, *initial), strict=False)
    own = [len(value) for name, value in values if np.ndim(value) > len(whole.axes_of(name))]
    count = max(own, default=draws)
    # A draw that is not finite fails by its rates, and a state that is not finite fails here.
    sound = [np.isfinite(value) & (np.asarray(value) >= 0) for value in initial]
    failed = np.zeros(count, bool)
    for name, cells in zip(whole.compartments, sound, strict=False):
        failed |= ~cells.all(tuple(range(-len(whole.axes_of(name)), 0)))
    job = job_of(
        equations,
        parameters,
        [np.where(cells, value, 0.0) for cells, value in zip(sound, initial, strict=True)],
        start,
        times,
        population=population,
        seed=seed,
        method=method,
        written=written,
        max_jumps=None,
        stop_at_failure=False,
    )
    states = np.empty((count, len(times), whole.size))
    reason = "an initial value is negative or not finite" if failed.any() else None
    blocked: collections.Counter[int] = collections.Counter()
    for runs, found in job.computed(job.chunks(count)):
        states[runs] = found.states / job.task.population
        failed[runs] |= found.outcome < Outcome.WAITING
        reason = reason or str(first_failure(job, runs, found) or "")
        blocked.update(found.blocked.tolist())
    states[failed] = np.nan
    notes = [*notes_on(job), *cautions_on(job, blocked, count)]
    if reason:
        notes.append(f"{failed.sum():,} of {count:,} random runs failed. In one, {reason}.")
    return Paths(states, failed, job.plan.method, notes)
