"""Runs in chunks. A run's number fixes its random numbers and its lane, whatever the chunks."""

import collections
import dataclasses
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from drugjax._runtime import core_count
from drugjax.chance.people import Whole, people_in_a_unit, whole_people
from drugjax.chance.process import Process, Subject, process_of
from drugjax.chance.run import Outcome
from drugjax.chance.walk import Method, Plan, Task, Walked, compiled_blocks
from drugjax.errors import InputError, require_count, require_known
from drugjax.model.equations import Equations
from drugjax.model.expression import Expr
from drugjax.model.model import is_traced

METHODS = ("auto", "exact", "leap")
MAX_VALUES = 20_000_000  # times by cells
# By default a run may take this many steps, or fewer if its model has many channels.
MAX_STEPS = {"exact": 10_000_000, "leap": 2_000_000}
_MAX_WORK = {"exact": 1_000_000_000, "leap": 200_000_000}
# Leaping pays for a run with more jumps than this, unless its people are few.
EXACT_JUMPS, FEW_PEOPLE = 100_000, 2_000
_VALUES_PER_CALL = {"cpu": 2**19, "other": 2**25}
Chunks = Generator[tuple[range, Walked], None, None]


@dataclass(frozen=True)
class Job:
    """In `task`, a value that differs between runs has one more axis in front."""

    plan: Plan
    task: Task
    initial: Whole
    stop_at_failure: bool

    @property
    def process(self) -> Process:
        return process_of(self.plan.subject)

    def task_of(self, runs: Any) -> Task:
        """With the values of these runs. Those past the last run repeat it."""

        def chosen(value: np.ndarray, rank: int) -> np.ndarray:
            return value[np.minimum(runs, len(value) - 1)] if np.ndim(value) > rank else value

        equations = self.process.equations
        ranks = (len(equations.axes_of(name)) for name in equations.parameters)
        parameters = tuple(map(chosen, self.task.parameters, ranks))
        return self.task._replace(parameters=parameters, people=chosen(self.task.people, 1))

    def chunks(self, count: int, size: int | None = None) -> Iterator[range]:
        lanes = self.plan.lanes
        if size is None:
            size = min(self.plan.blocks * lanes, -(-count // (4 * core_count())))
        size = -(-size // lanes) * lanes
        return (range(first, min(first + size, count)) for first in range(0, count, size))

    def compute(self, runs: range, number: int = 0) -> Walked:
        """One chunk, by run. `number` picks the device."""
        blocks, lanes = self.plan.blocks, self.plan.lanes
        devices, parts = jax.local_devices(), []
        for first in runs[:: blocks * lanes]:
            count = min(blocks * lanes, runs.stop - first)
            task = self.task_of(first + np.arange(blocks * lanes).reshape(blocks, lanes))
            with jax.default_device(devices[number % len(devices)]):
                found = compiled_blocks(
                    self.plan, task, first, -(-count // lanes), self.stop_at_failure
                )
            parts.append([np.asarray(own).reshape(-1, *own.shape[2:])[:count] for own in found])
        return Walked(
            *(parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True)))
        )

    def in_order(self, chunks: Iterable[range], submit: Callable[..., Any], workers: int) -> Chunks:
        """The chunks in order, with few in memory at once. `submit` gives a future."""
        running: collections.deque[tuple[range, Any]] = collections.deque()
        for number, runs in enumerate(chunks):
            running.append((runs, submit(self.compute, runs, number)))
            if len(running) > 2 * workers:
                yield running[0][0], running.popleft()[1].result()
        while running:
            yield running[0][0], running.popleft()[1].result()

    def computed(self, chunks: Iterable[range]) -> Chunks:
        """The chunks in order, from every core and device here."""
        devices = jax.local_devices()
        workers = max(len(devices), core_count() if devices[0].platform == "cpu" else 1)
        pool = ThreadPoolExecutor(workers)
        try:
            yield from self.in_order(chunks, pool.submit, workers)
        finally:
            pool.shutdown(cancel_futures=True)


def _plan(subject: Subject, method: Method, values: int) -> Plan:
    """A block on a CPU fits its cache. One on a GPU fills the chip."""
    channels, on_cpu = max(1, process_of(subject).channels), jax.default_backend() == "cpu"
    fitting = max(1, _VALUES_PER_CALL["cpu" if on_cpu else "other"] // values)
    lanes = min(32, max(1, 2048 // channels)) if on_cpu else min(16_384, 1 + 2**24 // channels)
    lanes = 2 ** int(np.log2(min(lanes, fitting)))
    return Plan(subject, method, max(1, min(fitting, 2048) // lanes), lanes)


def _is_quick_exactly(job: Job) -> bool:
    """By a trial of the first runs. It has a seed of its own, so that the seed picks no method."""
    task = job.task._replace(seed=np.uint64(0), most_steps=EXACT_JUMPS)
    trial = dataclasses.replace(job, task=task, stop_at_failure=True)
    found = trial.compute(range(min(4, job.plan.blocks) * job.plan.lanes))
    equations = job.process.equations
    living = [
        span for name, span in equations.state_spans.items() if name not in equations.counters
    ]
    people = sum(found.last[found.outcome == Outcome.TOO_LONG][:, span].sum(1) for span in living)
    return bool(np.all(people <= FEW_PEOPLE))


def job_of(
    equations: Equations,
    parameters: Sequence[Any],
    initial: Sequence[Any],
    start: float,
    times: Any,
    *,
    population: float | None,
    seed: int,
    method: str,
    written: Mapping[str, Expr] | None,
    max_jumps: int | None,
    stop_at_failure: bool,
) -> Job:
    if is_traced(parameters, initial, times, start):
        raise InputError("random runs have no derivative, and cannot run under jit, grad or vmap")
    require_known("method", [method], METHODS)
    require_count("seed", seed, 0, 2**63 - 1)
    if max_jumps is not None:
        require_count("max_jumps", max_jumps, 1, 10**12)
    whole = equations.with_tallies()
    if len(times) * whole.size > MAX_VALUES:
        raise InputError(f"times by cells may be {MAX_VALUES:,} at most; ask for fewer times")
    given = list(zip(whole.compartments, map(np.asarray, initial), strict=False))
    draws = np.broadcast_shapes(*(v.shape[: v.ndim - len(whole.axes_of(n))] for n, v in given))
    state = np.zeros((*draws, whole.size))
    for name, value in given:
        cells = np.broadcast_to(value, (*draws, *whole.shape_of(name)))
        state[..., whole.state_spans[name]] = cells.reshape(*draws, -1)
    scale = people_in_a_unit(state, population)
    rounded = whole_people(whole, state * scale)
    named = {**dict(equations.tallies), **(written or {})}
    subject = Subject(equations, tuple(named.items()), scale != 1)
    values = tuple(np.asarray(value, float) for value in parameters)

    def job(method: Method) -> Job:
        channels = max(1, process_of(subject).channels)
        most = max_jumps or max(EXACT_JUMPS, min(MAX_STEPS[method], _MAX_WORK[method] // channels))
        timing = (float(start), np.asarray(times, float))
        task = Task(values, rounded.people, scale, *timing, np.uint64(seed), int(most))
        plan = _plan(subject, method, (len(times) + 1) * whole.size)
        return Job(plan, task, rounded, stop_at_failure)

    if method == "leap" and process_of(subject).routes:
        return job("leap")
    exact = job("exact")
    return exact if method != "auto" or _is_quick_exactly(exact) else job("leap")
