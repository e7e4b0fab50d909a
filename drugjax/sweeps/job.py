"""A sweep's outputs, and how one chunk of it is computed."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool

from drugjax.analysis.batch_r0 import batch_r0, r0_kernels
from drugjax.analysis.drug_free import require_r0, why_no_r0
from drugjax.analysis.equilibria import require_autonomous
from drugjax.errors import InputError, require_known
from drugjax.model.equations import Equations
from drugjax.model.model import Model, unpack
from drugjax.model.parser import finite_number
from drugjax.solve.batch import Batch, Kernel, Rows, Values, evaluate_with_retry
from drugjax.solve.simulate import checked_times, checked_tolerance
from drugjax.solve.status import Status
from drugjax.sweeps.designs import Design
from drugjax.sweeps.kernels import endemic_kernel, gradient_kernel, trajectory_kernels

# Each variable's dimensions, after those of the members.
VARIABLES = {
    "r0": (),
    "indices": ("parameter",),
    "endemic": ("compartment",),
    "final": ("compartment",),
    "peak": ("compartment",),
    "peak_time": ("compartment",),
    "trajectory": ("time", "compartment"),
    "gradients": ("compartment", "input"),
    "status": (),
}
OUTPUTS = tuple(name for name in VARIABLES if name not in ("peak_time", "status"))
STATUS_ATTRIBUTES = {
    "flag_values": [int(status) for status in Status],
    "flag_meanings": " ".join(status.name.lower() for status in Status),
}
_TIMED = {"final", "peak", "trajectory", "gradients"}
_VALUES_PER_CHUNK = 2**22
Results = dict[str, np.ndarray]  # members on the first axis
KernelRows = dict[str, Rows]  # what each of a job's kernels returned


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs, apart from a chunk's values."""

    equations: Equations
    base: np.ndarray
    names: tuple[str, ...]
    outputs: tuple[str, ...]
    start: float
    times: np.ndarray
    rtol: float

    @property
    def coordinates(self) -> dict[str, Any]:
        known = {
            "parameter": list(self.equations.parameters),
            "compartment": list(self.equations.compartments),
            "time": self.times,
            "input": list(self.names),
        }
        return {dim: known[dim] for name in self.variables for dim in VARIABLES[name]}

    @property
    def variables(self) -> tuple[str, ...]:
        extra = ["status", "peak_time"] if "peak" in self.outputs else ["status"]
        return tuple(name for name in VARIABLES if name in (*self.outputs, *extra))

    def shape_of(self, name: str) -> tuple[int, ...]:
        return tuple(len(self.coordinates[dim]) for dim in VARIABLES[name])

    @property
    def width(self) -> int:
        """Numbers for each member."""
        return len(self.names) + sum(math.prod(self.shape_of(name)) for name in self.variables)

    @property
    def chunk_size(self) -> int:
        # Outputs that cost a solve for each member get chunks that still finish in seconds.
        most = 2**12 if {"endemic", "gradients"} & set(self.outputs) else 2**18
        return min(most, 2 ** max(0, int(math.log2(_VALUES_PER_CHUNK / self.width))))

    @property
    def _varied(self) -> tuple[int, ...]:
        return tuple(map(self.equations.inputs.index, self.names))

    @property
    def _stops(self) -> np.ndarray:
        return self.times if "trajectory" in self.outputs else self.times[-1:]

    def _kernels(self) -> dict[str, tuple[Kernel | None, Kernel]]:
        """The quick and the thorough kernel of each calculation that the outputs need."""
        equations, wanted = self.equations, set(self.outputs)
        kernels = {}
        if wanted & {"r0", "indices"}:
            kernels["r0"] = r0_kernels(equations, "indices" if "indices" in wanted else "r0")
        if "endemic" in wanted:
            kernels["endemic"] = None, endemic_kernel(equations)
        if wanted & {"final", "peak", "trajectory"}:
            kernels["trajectory"] = trajectory_kernels(
                equations, len(self._stops), "peak" in wanted
            )
        if "gradients" in wanted:
            kernels["gradients"] = None, gradient_kernel(equations, self._varied)
        return kernels

    def empty(self, count: int) -> KernelRows:
        return {name: np.empty((pair[1].rows, count)) for name, pair in self._kernels().items()}

    def compute(self, values: Values, first: int, out: KernelRows | None = None) -> KernelRows:
        """One chunk, which starts at member `first` of the sweep."""
        batch = Batch(self.equations, self.base, self._varied, values, first)
        timing = (np.float64(self.start), self._stops, np.float64(self.rtol))
        return {
            name: evaluate_with_retry(
                *pair, batch, *(timing if name in _TIMED else ()), out=out[name] if out else None
            )
            for name, pair in self._kernels().items()
        }

    def results(self, rows: KernelRows) -> Results:
        """The variables, as views of the rows."""
        found = {name: own[:-1] for name, own in rows.items()}
        statuses = [own[-1] for own in rows.values()]
        if "r0" in found:
            found["r0"], found["indices"] = np.split(found["r0"], [1])
        if "trajectory" in found:
            size = len(self.equations.compartments)
            path, tops = np.split(found["trajectory"], [len(self._stops) * size])
            found.update(trajectory=path, peak=tops[:size], peak_time=tops[size:])
            if "final" in self.outputs:
                found["final"] = path[-size:].copy()
        found["status"] = statuses[0].astype(np.int8)
        for later in statuses[1:]:
            found["status"] = np.where(found["status"], found["status"], later.astype(np.int8))
        return {
            name: np.moveaxis(found[name].reshape(*self.shape_of(name), -1), -1, 0)
            for name in self.variables
        }

    def below_zero(self, results: Results) -> Bool[np.ndarray, " compartment"]:
        """Which compartments are negative in some member's states."""
        lowest = np.zeros(len(self.equations.compartments))
        for name in {"endemic", "final", "trajectory"}.intersection(self.outputs):
            states = results[name]
            lowest = np.fmin(lowest, np.fmin.reduce(states, tuple(range(states.ndim - 1))))
        return lowest < 0


def _has_r0(model: Model, design: Design) -> bool:
    own = Batch.of(model, list(design.given), [])
    if why_no_r0(own.equations):
        return False
    alone = dataclasses.replace(own, values=own.base[list(own.varied), None])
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
    equations, parameters, initial = unpack(model)
    if outputs is None:
        timed = ["trajectory"] if times is not None else ["final"] if until is not None else []
        outputs = timed if timed and not _has_r0(model, design) else ["r0", *timed]
    outputs = [outputs] if isinstance(outputs, str) else list(outputs)
    require_known("output", outputs or [""], OUTPUTS)
    if {"r0", "indices"} & set(outputs):
        require_r0(equations)
    if "endemic" in outputs:
        require_autonomous(equations)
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
        np.array([*parameters, *initial]),
        tuple(design.given),
        tuple(outputs),
        start,
        checked_times(times, start),
        float(checked_tolerance(rtol)),
    )
    if clash := {*job.variables, *job.coordinates, "member"}.intersection(design.given):
        raise InputError(
            f"a sweep's result uses the name {min(clash)!r} itself; rename that parameter"
        )
    return job


def member_dimensions(design: Design) -> tuple[str, ...]:
    return tuple(design.given) if design.kind == "grid" else ("member",)


def to_dataset(job: Job, design: Design, results: Results) -> xr.Dataset:
    """`results` has every variable, and the varied values too unless the design is a grid."""
    dims = member_dimensions(design)
    axes = (
        design.given
        if design.kind == "grid"
        else {name: (dims, results[name]) for name in job.names}
    )
    variables = {
        name: ((*dims, *VARIABLES[name]), results[name].reshape(*design.shape, *job.shape_of(name)))
        for name in job.variables
    }
    dataset = xr.Dataset(variables, {**axes, **job.coordinates})
    dataset["status"].attrs.update(STATUS_ATTRIBUTES)
    return dataset
