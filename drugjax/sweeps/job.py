"""A sweep's outputs, and how one chunk of it is computed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool

from drugjax.analysis.batch_r0 import batch_r0, r0_kernels
from drugjax.analysis.drug_free import require_r0, why_no_r0
from drugjax.analysis.equilibria import require_autonomous
from drugjax.errors import InputError, require_known
from drugjax.model.equations import Equations
from drugjax.model.model import Model
from drugjax.model.parser import finite_number
from drugjax.solve.batch import Batch, Kernel, Rows, Values, evaluate_with_retry
from drugjax.solve.simulate import MAX_SAVED, checked_times, checked_tolerance
from drugjax.solve.status import Status
from drugjax.solve.varying import Target, own_values
from drugjax.sweeps.designs import Design
from drugjax.sweeps.kernels import endemic_kernel, gradient_kernel, trajectory_kernels
from drugjax.sweeps.layout import VARIABLES, Layout, Results

OUTPUTS = tuple(name for name in VARIABLES if name not in ("peak_time", "status"))
MAX_PEAK_CELLS = 2_000  # the second solve saves every cell at every cell's peak
_TIMED = {"final", "peak", "trajectory", "gradients"}
_VALUES_PER_CHUNK = 2**22
KernelRows = dict[str, Rows]  # what each of a job's kernels returned


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs, apart from a chunk's values."""

    equations: Equations
    base: np.ndarray
    names: tuple[str, ...]
    varied: tuple[Target, ...]
    outputs: tuple[str, ...]
    start: float
    times: np.ndarray
    rtol: float

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.equations.with_tallies(), self.variables, self.times, self.names)

    @property
    def runs_through_time(self) -> bool:
        return not _TIMED.isdisjoint(self.outputs)

    @property
    def variables(self) -> tuple[str, ...]:
        extra = ["status", "peak_time"] if "peak" in self.outputs else ["status"]
        return tuple(name for name in VARIABLES if name in (*self.outputs, *extra))

    @property
    def width(self) -> int:
        """Numbers for each member."""
        return len(self.names) + sum(math.prod(self.layout.flat_shape(n)) for n in self.variables)

    @property
    def chunk_size(self) -> int:
        # Outputs that cost a solve for each member get chunks that still finish in seconds.
        most = 2**12 if {"endemic", "gradients"} & set(self.outputs) else 2**18
        most = min(most, 2**12) if self.equations.strata else most
        return min(most, 2 ** max(0, int(math.log2(_VALUES_PER_CHUNK / self.width))))

    def batch(self, values: Values, first: int = 0) -> Batch:
        return Batch(self.equations, self.base, self.varied, values, first)

    @property
    def _stops(self) -> np.ndarray:
        return self.times if "trajectory" in self.outputs else self.times[-1:]

    def _kernels(self) -> dict[str, tuple[Kernel | None, Kernel]]:
        """The quick and the thorough kernel of each calculation that the outputs need."""
        equations, wanted = self.equations, set(self.outputs)
        kernels = {}
        if wanted & {"r0", "indices"}:
            kernels["r0"] = r0_kernels(equations, "named_indices" if "indices" in wanted else "r0")
        if "endemic" in wanted:
            kernels["endemic"] = None, endemic_kernel(equations)
        if wanted & {"final", "peak", "trajectory"}:
            kernels["trajectory"] = trajectory_kernels(
                equations, len(self._stops), "peak" in wanted
            )
        if "gradients" in wanted:
            kernels["gradients"] = None, gradient_kernel(equations, len(self.varied))
        return kernels

    def empty(self, count: int) -> KernelRows:
        return {name: np.empty((pair[1].rows, count)) for name, pair in self._kernels().items()}

    def compute(self, values: Values, first: int, out: KernelRows | None = None) -> KernelRows:
        """One chunk, which starts at member `first` of the sweep."""
        batch = self.batch(values, first)
        timing = (np.float64(self.start), self._stops, np.float64(self.rtol))
        return {
            name: evaluate_with_retry(
                *pair, batch, *(timing if name in _TIMED else ()), out=out[name] if out else None
            )
            for name, pair in self._kernels().items()
        }

    def results(self, rows: KernelRows) -> Results:
        """The flat outputs, as views of the rows, and which cells fell below zero."""
        found = {name: own[: -2 if name in _TIMED else -1] for name, own in rows.items()}
        statuses = [own[-1] for own in rows.values()]
        if "r0" in found:
            found["r0"], found["indices"] = np.split(found["r0"], [1])
        if "trajectory" in found:
            size = self.layout.equations.size
            path, tops = np.split(found["trajectory"], [len(self._stops) * size])
            found.update(trajectory=path, peak=tops[:size], peak_time=tops[size:])
            if "final" in self.outputs:
                found["final"] = path[-size:].copy()
        found["status"] = statuses[0].astype(np.int8)
        for later in statuses[1:]:
            found["status"] = np.where(found["status"], found["status"], later.astype(np.int8))
        count = len(found["status"])
        results = {
            name: np.moveaxis(found[name].reshape(*self.layout.flat_shape(name), count), -1, 0)
            for name in self.variables
        }
        return {**results, "negative cells": self._negative(rows, results)}

    def _negative(self, rows: KernelRows, results: Results) -> Bool[np.ndarray, " cell"]:
        negative = np.zeros(self.layout.equations.size, bool)
        dipped = [own[-2:] for name, own in rows.items() if name in _TIMED and own[-2].any()]
        for numbers, status in dipped:
            negative[numbers[(numbers > 0) & (status == Status.OK)].astype(int) - 1] = True
        # A member names one cell, so the saved states may show more.
        for name in {"endemic", *("final", "trajectory") * bool(dipped)}.intersection(self.outputs):
            states = results[name]
            negative |= np.fmin.reduce(states, tuple(range(states.ndim - 1))) < 0
        return negative


def _has_r0(own: Batch) -> bool:
    if why_no_r0(own.equations):
        return False
    # Varied as the sweep is, where that can give the model's own values, to share its kernel.
    values = own_values(own.varied, own.base)
    alone = (
        Batch(own.equations, own.base, (0,), own.base[:1, None])
        if np.isnan(values).any()
        else Batch(own.equations, own.base, own.varied, values[:, None])
    )
    return bool(batch_r0(alone)[-1, 0] == Status.OK)


def make_job(
    model: Model,
    design: Design,
    outputs: Sequence[str] | None,
    start: float,
    until: float | None,
    times: Any,
    rtol: float,
) -> Job:
    own = Batch.of(model, list(design.given), [])
    equations = own.equations
    if outputs is None:
        timed = ["trajectory"] if times is not None else ["final"] if until is not None else []
        outputs = timed if timed and not _has_r0(own) else ["r0", *timed]
    outputs = [outputs] if isinstance(outputs, str) else list(outputs)
    require_known("output", outputs or [""], OUTPUTS)
    if {"r0", "indices"} & set(outputs):
        require_r0(equations)
    if "endemic" in outputs:
        require_autonomous(equations)
    if "peak" in outputs and (size := equations.with_tallies().size) > MAX_PEAK_CELLS:
        raise InputError(
            f"peak is for {MAX_PEAK_CELLS:,} cells at most, not {size:,}; save the trajectory"
        )
    start = finite_number("start", start)
    if times is not None and until is not None:
        raise InputError("give until or times, not both")
    if times is None and until is None and (needy := _TIMED.intersection(outputs)):
        raise InputError(f"the output {min(needy)} needs until or times")
    if times is None:
        end = start if until is None else finite_number("until", until)
        times = np.linspace(start, end, 101) if "trajectory" in outputs else [end]
    job = Job(
        equations,
        own.base,
        tuple(design.given),
        own.varied,
        tuple(outputs),
        start,
        checked_times(times, start),
        float(checked_tolerance(rtol)),
    )
    if job.width > MAX_SAVED:
        raise InputError(f"a member may hold {MAX_SAVED:,} numbers at most; ask for fewer times")
    job.layout.require_distinct_names()
    return job
