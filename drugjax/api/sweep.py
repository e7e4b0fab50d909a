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
from jaxtyping import Bool

from drugjax import __version__
from drugjax.api.progress import progress_bars
from drugjax.errors import DrugjaxWarning, InputError, require_count
from drugjax.files.checkpoint import Checkpoint, fingerprint
from drugjax.files.output import require_writable, writing
from drugjax.files.sweep_result import FORMAT, open_sweep, require_sweep_suffix, write_sweep
from drugjax.model.description import describe
from drugjax.model.model import Model, equations_of
from drugjax.solve.simulate import warn_if_negative
from drugjax.sweeps.designs import Design, make_design
from drugjax.sweeps.job import Job, Results, make_job, to_dataset
from drugjax.sweeps.run import run_chunks, run_in_memory, with_inputs
from drugjax.tables.headings import TableOptions
from drugjax.tables.value_table import read_sets
from drugjax.text import PathLike

if TYPE_CHECKING:
    from drugjax.api.fit import Fit


def _attributes(model: Model, job: Job, design: Design) -> dict[str, Any]:
    try:
        description = describe(model)
    except InputError:
        description = None
    return {
        "drugjax_format": FORMAT,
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
) -> tuple[xr.Dataset, Bool[np.ndarray, " compartment"]]:
    """The stored result, and which compartments went below zero."""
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
    attributes["failed"] = sum(
        int(np.count_nonzero(checkpoint.load(n, "status")["status"])) for n in numbers
    )
    negative = np.zeros(len(job.equations.compartments), bool)

    def chunks() -> Iterator[Results]:
        for number, values in enumerate(design.chunks(size)):
            results = checkpoint.load(number)
            negative[job.below_zero(results)] = True
            yield with_inputs(job, values, results)

    with writing(path, force) as draft:
        write_sweep(draft, job, design, attributes, chunks())
    checkpoint.remove()
    return xr.Dataset(attrs=attributes) if path.suffix == ".csv" else open_sweep(path), negative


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
    the final state).

    With `out` (.nc, .zarr, .csv) memory stays bounded and a repeated call resumes; the result is
    read lazily, and for CSV holds only attributes. `scheduler` is a Dask address or Client.
    """
    start = 0.0
    model: Any = subject
    if not isinstance(subject, Model) and hasattr(subject, "calibration"):
        if vary is not None or sets is not None:
            raise InputError("a fit's draws are the sets; to vary parameters, sweep fit.model()")
        model, sets = subject._as_sets(count, through_time=until is not None or times is not None)
        start, count = subject.calibration.start, None
    inputs = equations_of(model).inputs
    if isinstance(sets, str | os.PathLike):
        sets = read_sets(Path(sets), inputs, TableOptions(decimal=decimal))
    plan = make_design(model, vary, sets, design, count, seed)
    job = make_job(model, plan, outputs, start, until, times, rtol)
    # R0 of a table in memory needs no space for a chunk, and cores idle at the end of each.
    in_place = plan.kind == "table" and out is None and scheduler is None
    usual = 2**20 if in_place and set(job.outputs) <= {"r0", "indices"} else job.chunk_size
    size = usual if chunk is None else chunk
    require_count("chunk", size, 1, 2**24)
    attributes = _attributes(model, job, plan)
    with progress_bars(progress) as advance:
        advance("Sweeping", 0)
        if out is not None:
            result, negative = _to_disk(
                Path(out), job, plan, size, scheduler, attributes, force, advance
            )
        else:
            results = run_in_memory(
                job, plan, size, scheduler, functools.partial(advance, "Sweeping")
            )
            result = to_dataset(job, plan, results).assign_attrs(
                attributes, failed=int(np.count_nonzero(results["status"]))
            )
            negative = job.below_zero(results)
    warn_if_negative(job.equations, negative)
    if failed := result.attrs["failed"]:
        warnings.warn(
            f"{failed:,} of {plan.count:,} members failed and hold NaN; see status",
            DrugjaxWarning,
            stacklevel=2,
        )
    return result
