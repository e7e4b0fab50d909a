"""Why a run failed, and what a reader of sound runs must know."""

from collections.abc import Mapping

import numpy as np

from drugjax.chance.job import Job
from drugjax.chance.people import MOST_PEOPLE
from drugjax.chance.process import POPULATION, Route
from drugjax.chance.run import Outcome
from drugjax.chance.timing import NOW, bounds
from drugjax.chance.walk import Walked
from drugjax.errors import InputError, NumericalError
from drugjax.model import expression as ex
from drugjax.model.expression import TIME
from drugjax.solve.intervals import Interval


def _too_long(job: Job, t: float) -> str:
    reached = f"by time {t:.6g} of {job.task.times[-1]:g}"
    if job.plan.method == "exact":
        return (
            f"a run made more than {job.task.most_steps:,} jumps {reached}. Use --method leap "
            '(method="leap"), end sooner, or raise --max-jumps (max_jumps)'
        )
    return (
        f"a run made more than {job.task.most_steps:,} leaps {reached}: some flow is very fast for "
        "this time span. End sooner, raise --max-jumps (max_jumps), or simulate without --runs"
    )


def _state_text(job: Job, people: np.ndarray, route: Route) -> str:
    spans = job.process.equations.state_spans
    used = [n for n in spans if n in route.rate.names or n == route.transfer.source]
    return "".join(f", {name} = {people[spans[name]].sum():.10g}" for name in used[:6])


def failure(job: Job, run: int, found: Walked) -> InputError | NumericalError:
    """`found` is one run's."""
    process, t, outcome = job.process, float(found.t), Outcome(int(found.outcome))
    if outcome == Outcome.TOO_LONG:
        return InputError(_too_long(job, t))
    if outcome == Outcome.TOO_MANY:
        return NumericalError(f"a run grew past {MOST_PEOPLE:.3g} people by time {t:.6g}")
    instant = 4e-15 * max(abs(job.task.start), abs(job.task.times[-1]), 1e-300)
    values = process.equations.scope(found.last, job.task_of(run).parameters, np.float64(t))
    values |= {POPULATION: job.task.population, NOW: np.float64(t + instant)}
    of_events = outcome == Outcome.BAD_EVENT
    routes = process.movers[len(process.routes) :] if of_events else process.routes
    with np.errstate(all="ignore"):
        roots = [route.rate for route in routes]
        rates = ex.evaluate(roots, values)
        if outcome == Outcome.UNBOUNDED:
            rates = [own.high for own in bounds(roots, values, Interval(t, t + 4 * instant))]
    for undefined in (False, True):
        for route, rate in sorted(zip(routes, rates, strict=True), key=lambda own: np.min(own[1])):
            name, where = (
                route.transfer.name,
                f"at time {t:.6g}{_state_text(job, found.last, route)}",
            )
            what = f"the amount of the event {name}" if of_events else f"the rate of {name}"
            if not undefined and outcome != Outcome.UNBOUNDED and np.any(np.asarray(rate) < 0):
                return InputError(
                    f"{what} is negative ({np.nanmin(rate):.3g}) {where}. A jump needs a rate of 0 "
                    "or more: write a flow that runs both ways as two flows, or use max(..., 0)"
                )
            present = ex.evaluate([route.present or ex.ONE], values)[0]
            if undefined and np.any(~np.isfinite(rate) & (np.asarray(present) > 0)):
                return InputError(
                    f"{what} is undefined or has no bound {where}. A run can empty a compartment: "
                    "guard a division, as in where(N > 0, U / N, 0)"
                )
    if of_events:
        return InputError("an event needs a time, an amount that can be counted, and every above 0")
    return NumericalError(f"a rate is undefined or has no bound just after time {values[TIME]:.6g}")


def first_failure(job: Job, runs: range, found: Walked) -> InputError | NumericalError | None:
    failed = np.flatnonzero(found.outcome < Outcome.WAITING)
    if not len(failed):
        return None
    return failure(job, runs[failed[0]], Walked(*(own[failed[0]] for own in found)))


def notes_on(job: Job) -> list[str]:
    notes = [job.initial.note] if job.initial.note and not job.initial.matters else []
    if job.plan.method == "leap":
        notes.append("The runs leap over many jumps at once, so they are approximate.")
    return notes


def cautions_on(job: Job, blocked: Mapping[int, int], count: int) -> list[str]:
    """`blocked` counts runs by the route that last found too few people."""
    process = job.process
    cautions = [job.initial.note] if job.initial.matters else []
    if process.held:
        cautions.append(
            f"The rate of {', '.join(process.held)} cannot be bounded in time, so it is held level "
            f"through each max_step of {process.equations.max_step:g}: the runs are not exact."
        )
    if short := {place: runs for place, runs in blocked.items() if place >= 0}:
        names = dict.fromkeys(process.movers[place].transfer.name for place in sorted(short))
        cautions.append(
            f"In {sum(short.values()):,} of {count:,} runs, {' or '.join(names)} would have taken "
            "more people than there were. It took only those; the equations can go negative."
        )
    return cautions
