"""Sweeps, in memory or on disk."""

import functools
import json
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from drugjax import __version__
from drugjax.api.progress import progress_bars
from drugjax.errors import DrugjaxWarning, InputError, require_count
from drugjax.files.checkpoint import Checkpoint, fingerprint
from drugjax.files.output import require_writable, writing
from drugjax.files.sweep_result import open_sweep, require_sweep_suffix, write_sweep
from drugjax.model.description import describe, needs_format_2
from drugjax.model.model import Model, equations_of, start_of
from drugjax.solve.simulate import warn_if_negative
from drugjax.solve.varying import FACTOR
from drugjax.sweeps.designs import Design, make_design, warn_about_timing_over
from drugjax.sweeps.failures import why_failed
from drugjax.sweeps.job import Job, make_job
from drugjax.sweeps.layout import Results, to_dataset
from drugjax.sweeps.run import run_chunks, run_in_memory, with_inputs
from drugjax.tables.headings import TableOptions
from drugjax.tables.value_table import read_sets
from drugjax.text import PathLike

if TYPE_CHECKING:
    from drugjax.api.fit import Fit


class _Troubles:
    """What went wrong in a sweep, gathered from its results in order."""

    def __init__(self, job: Job) -> None:
        self.negative = np.zeros(job.layout.equations.size, bool)
        self.seen = self.failed = 0
        self.first: tuple[int, int] | None = None  # a member and its status

    def add(self, results: Results) -> None:
        failed = np.flatnonzero(status := results["status"])
        if len(failed) and self.first is None:
            self.first = self.seen + int(failed[0]), int(status[failed[0]])
        self.negative |= results["negative cells"]
        self.seen, self.failed = self.seen + len(status), self.failed + len(failed)

    def warn(self, job: Job, design: Design) -> None:
        warn_if_negative(job.layout.equations, self.negative)
        if self.first is not None:
            reason = why_failed(job.batch(design.member(self.first[0])), 0, self.first[1])
            warnings.warn(
                f"{self.failed:,} of {design.count:,} members failed and hold NaN; see status. "
                f"For the first, {reason}",
                DrugjaxWarning,
                stacklevel=3,
            )


def _read_sets(path: Path, model: Model, decimal: str | None) -> dict[str, list[float]]:
    equations = equations_of(model)
    arrays = [name for name, _ in equations.by if "." not in name] + list(equations.series)
    known = [*equations.inputs, *arrays, *(name + FACTOR for name in arrays)]
    sets = read_sets(path, known, TableOptions(decimal=decimal))
    # A heading in another case matches a name both with and without the star.
    return {n: own for n, own in sets.items() if n[-1] != FACTOR or own != sets.get(n[:-1])}


def _attributes(model: Model, job: Job, design: Design) -> dict[str, Any]:
    try:
        description = describe(model)
    except InputError:
        description = None
    is_new = job.equations.by or job.equations.tallies or any(FACTOR in name for name in job.names)
    return {
        "drugjax_format": 2 if is_new or (description and needs_format_2(description)) else 1,
        "drugjax_kind": "sweep",
        "drugjax_version": __version__,
        "model": json.dumps(description),
        "design": design.kind,
        "seed": design.seed,
        "start": job.start,
        "until": float(job.times[-1]),
        "rtol": job.rtol,
        "count": design.count,
    }


def _to_disk(
    path: Path,
    job: Job,
    design: Design,
    size: int,
    scheduler: Any,
    attributes: dict[str, Any],
    force: bool,
    advance: Any,
    troubles: _Troubles,
) -> xr.Dataset:
    require_sweep_suffix(path)
    require_writable(path, force)
    checkpoint = Checkpoint(path, fingerprint(job, design, size), force)
    numbers = range(-(-design.count // size))
    if done := sum(map(checkpoint.has, numbers)):
        advance(f"Resuming after {done} of {len(numbers)} chunks", 0)
        advance("Sweeping", done / len(numbers))
    for number, _, rows in run_chunks(job, design, size, scheduler, checkpoint.has):
        checkpoint.save(number, job.results(rows))
        advance("Sweeping", 1 / len(numbers))
    advance("Saving", 0)
    for number in numbers:
        troubles.add(checkpoint.load(number, "status", "negative cells"))
    attributes["failed"] = troubles.failed

    def chunks() -> Iterator[Results]:
        for number, values in enumerate(design.chunks(size)):
            yield with_inputs(job, values, checkpoint.load(number))

    with writing(path, force) as draft:
        write_sweep(draft, job.layout, design, attributes, chunks())
    checkpoint.remove()
    return xr.Dataset(attrs=attributes) if path.suffix == ".csv" else open_sweep(path)


def sweep(
    subject: "Model | Fit",
    vary: Mapping[str, Any] | None = None,
    *,
    design: str = "grid",
    count: int | None = None,
    sets: Any = None,
    decimal: str | None = None,
    outputs: Sequence[str] | None = None,
    until: float | None = None,
    times: Any = None,
    start: float | None = None,
    rtol: float = 1e-6,
    seed: int = 0,
    out: PathLike | None = None,
    force: bool = False,
    scheduler: Any = None,
    chunk: int | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Compute `outputs` for many parameter sets, each with its own error control and `status`.

    The sets are a grid (`vary` gives each name's values), `count` points of the design "lhs" or
    "sobol" (`vary` gives each range), a table (`sets`: columns, or a path with its `decimal` mark),
    or a fit's draws. Outputs are r0, indices, endemic, final, peak, trajectory, and gradients (of
    the final state). `start` is the model's by default.

    With strata, "beta[15-24]" sets those cells, "beta" sets every cell to the same value, and
    "beta*" multiplies every cell, or every value of an input. Results have a dimension a stratum.

    With `out` (.nc, .zarr, .csv) memory stays bounded and a repeated call resumes; the result is
    read lazily, and for CSV holds only attributes. `scheduler` is a Dask address or Client.
    """
    model: Any = subject
    if not isinstance(subject, Model) and hasattr(subject, "calibration"):
        if vary is not None or sets is not None:
            raise InputError("a fit's draws are the sets; to vary parameters, sweep fit.model()")
        if start is not None:
            raise InputError("a fit's draws hold at the fit's own start, so give no start")
        model, sets = subject._as_sets(count, through_time=until is not None or times is not None)
        start, count = subject.calibration.start, None
    equations_of(model)
    start = start_of(model) if start is None else start
    if isinstance(sets, str | os.PathLike):
        sets = _read_sets(Path(sets), model, decimal)
    plan = make_design(model, vary, sets, design, count, seed)
    job = make_job(model, plan, outputs, start, until, times, rtol)
    # R0 of a table in memory needs no space for a chunk, and cores idle at the end of each.
    in_place = plan.kind == "table" and out is None and scheduler is None
    usual = 2**20 if in_place and set(job.outputs) <= {"r0", "indices"} else job.chunk_size
    size = usual if chunk is None else chunk
    require_count("chunk", size, 1, 2**24)
    attributes, troubles = _attributes(model, job, plan), _Troubles(job)
    if job.runs_through_time:
        warn_about_timing_over(model, plan.given, job.start, job.times[-1])
    with progress_bars(progress) as advance:
        advance("Sweeping", 0)
        if out is not None:
            result = _to_disk(
                Path(out), job, plan, size, scheduler, attributes, force, advance, troubles
            )
        else:
            results = run_in_memory(
                job, plan, size, scheduler, functools.partial(advance, "Sweeping")
            )
            troubles.add(results)
            result = to_dataset(job.layout, plan, results)
            result.attrs.update(attributes, failed=troubles.failed)
    troubles.warn(job, plan)
    return result
