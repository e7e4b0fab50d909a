"""Random runs, and the probability that use dies out."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from drugjax.api.progress import progress_bars
from drugjax.chance.job import Chunks, Job, job_of
from drugjax.chance.people import people_in_a_unit
from drugjax.chance.reasons import first_failure
from drugjax.chance.summary import Gatherer, Runs, runs_to_keep
from drugjax.errors import DrugjaxWarning, InputError, NumericalError, require_count
from drugjax.files.runs_file import require_runs_target, writing_runs
from drugjax.model.model import Model, checked, is_traced, start_of, title_of, unpack
from drugjax.solve.simulate import ANY_NUMBER, checked_times, warn_about_timing
from drugjax.text import PathLike

if TYPE_CHECKING:
    import pandas as pd

    from drugjax.api.fit import Fit
    from drugjax.chance.extinction import Extinction

MAX_RUNS = 10**9


def _on_cluster(job: Job, chunks: Iterable[range], scheduler: Any) -> Chunks:
    from drugjax.sweeps.run import client_of

    with client_of(scheduler) as client:
        from distributed import KilledWorker

        submit = functools.partial(client.submit, pure=False)
        try:
            yield from job.in_order(chunks, submit, max(1, sum(client.nthreads().values())))
        except KilledWorker as error:
            raise NumericalError(f"one chunk killed several workers: {error}") from None


def simulate_runs(
    model: Model,
    times: Any,
    runs: int = 1000,
    *,
    seed: int = 0,
    method: str = "auto",
    start: float | None = None,
    population: float | None = None,
    max_step: float | None = None,
    max_jumps: int | None = None,
    keep: int | None = None,
    out: PathLike | None = None,
    force: bool = False,
    chunk: int | None = None,
    scheduler: Any = None,
    progress: bool = False,
) -> Runs:
    """Random runs, in which each flow moves one person at a time, at its rate.

    `method` is "exact", "leap", or "auto": exact unless that takes very many jumps. `population`
    is the number of people in one unit of the state; by default the model's, or 1. The first
    `keep` runs stay in memory: by default all, up to about 30 MB. `out`, a .csv or .nc file, gets
    every run. A seed gives the same runs for any `chunk`, here or on a Dask `scheduler`.
    """
    equations, parameters, initial = unpack(model)
    require_count("runs", runs, 1, MAX_RUNS)
    for name, value in (("keep", keep), ("chunk", chunk)):
        require_count(name, 1 if value is None else value, 1, MAX_RUNS)
    if max_step is not None:
        longest = float(checked("max_step", max_step, (1e-300, np.inf)))
        equations = dataclasses.replace(equations, max_step=longest)
    first = checked("start", start_of(model) if start is None else start, ANY_NUMBER)
    times, whole = checked_times(times, first), equations.with_tallies()
    kept = runs_to_keep(runs, len(times) * whole.size, keep)
    if out is not None:
        require_runs_target(out, force, whole)
    job = job_of(
        equations,
        parameters,
        initial,
        first,
        times,
        population=model.population if population is None else population,
        seed=seed,
        method=method,
        written=None,
        max_jumps=max_jumps,
        stop_at_failure=True,
    )
    warn_about_timing(model, first, times[-1])
    gatherer, chunks = Gatherer(job, kept), job.chunks(runs, chunk)
    with contextlib.ExitStack() as stack:
        advance, write = stack.enter_context(progress_bars(progress)), None
        if out is not None:
            about = {"model": title_of(model), "seed": seed, "method": job.plan.method}
            about["population"] = job.task.population
            write = stack.enter_context(writing_runs(out, force, whole, times, runs, about))
        done = job.computed(chunks) if scheduler is None else _on_cluster(job, chunks, scheduler)
        for own, found in stack.enter_context(contextlib.closing(done)):
            if error := first_failure(job, own, found):
                raise error
            gatherer.add(found)
            if write:
                write(own, found.states / job.task.population)
            advance("Random runs", len(own) / runs)
    result = gatherer.result(model)
    for caution in result.cautions:
        warnings.warn(caution, DrugjaxWarning, stacklevel=2)
    return result


def extinction(
    model: Model,
    *,
    at: float | None = None,
    invading: Sequence[str] | None = None,
    population: float | None = None,
) -> "Extinction":
    """The probability that use dies out early, by the branching process at the drug-free state.

    It is differentiable. `at` and `invading` are as for `r0`, and `population` as for
    `simulate_runs`. Read its `notes`. For a fit, use `posterior_extinction`.
    """
    from drugjax.analysis.reproduction import answer, ask
    from drugjax.chance.doubts import doubts
    from drugjax.chance.extinction import Extinction, dying_out
    from drugjax.model.values import Values

    if hasattr(model, "calibration"):
        raise InputError("extinction takes a model; for a fit, use posterior_extinction(fit)")
    question = ask(model, at, invading)
    equations, parameters, initial = question.inputs
    scale = model.population if population is None else population
    given = jax.lax.stop_gradient(initial) if is_traced(initial) else initial
    if not is_traced(given, scale):
        scale = people_in_a_unit(np.asarray(equations.state(given)), scale)
    scale = 1.0 if scale is None else scale
    growth, free = answer(question)
    found = dying_out(equations, parameters, initial, free.state, growth.status, scale)
    notes = [] if is_traced(found) else doubts(question, float(scale))
    if at is not None and unpack(model)[0].uses_time and not is_traced(found):
        notes.append(f"The rates are held as at time {at:g}, and any events are left out.")
    cells = [equations.cells[place] for place in equations.user_positions]
    return Extinction(
        Values.of(cells, found.per_user), found.from_start, growth.value, tuple(notes)
    )


def posterior_extinction(
    fit: "Fit", *, population: float | None = None, draws: int = 2000
) -> "pd.DataFrame":
    """`extinction` over a fit's draws: the mean, median and 95% interval of each probability.

    The last row is from the start. `attrs["notes"]` says where the figures are a poor guide.
    """
    import pandas as pd

    from drugjax.analysis.drug_free import require_r0
    from drugjax.analysis.reproduction import Question, why_none
    from drugjax.chance.doubts import doubts
    from drugjax.chance.extinction import batch_dying_out
    from drugjax.checks.summary import bands

    require_count("draws", draws, 1, MAX_RUNS)
    batch = fit._batch(draws)
    equations, inputs = batch.equations, batch.inputs()
    require_r0(equations)
    scale = fit.calibration.model.population if population is None else population
    scale = people_in_a_unit(inputs[-equations.size :].T, scale)
    rows = batch_dying_out(batch, scale)
    failed, notes = rows[-1] != 0, []
    if failed.any():
        why = why_none(equations, *equations.split(inputs[:, failed.argmax()]))
        notes.append(f"{failed.sum():,} of {len(failed):,} draws give no probability: {why}")
        if failed.mean() > 0.01:
            raise NumericalError(notes[0])
    rows, inputs = rows[:, ~failed], inputs[:, ~failed]
    middle = inputs[:, np.argsort(rows[-2])[rows.shape[1] // 2]]
    found = doubts(Question(equations, *equations.split(middle)), scale)
    notes += ["At the draw with the median R0:", *found] if found else []
    if (when := fit.calibration.r0_at) is not None:
        notes.append(f"The rates are held as at time {when:g}, and any events are left out.")
    names = [*(equations.cells[place] for place in equations.user_positions), "from the start"]
    table = pd.DataFrame({"mean": rows[:-2].mean(1), **bands(rows[:-2].T)}, names)
    table.attrs["notes"] = notes
    return table
