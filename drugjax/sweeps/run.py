"""Running a sweep's chunks, here or on a Dask cluster."""

import functools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from drugjax.errors import InputError, NumericalError
from drugjax.solve.batch import Values
from drugjax.sweeps.designs import Design
from drugjax.sweeps.job import Job, KernelRows
from drugjax.sweeps.layout import Results

T = TypeVar("T")
R = TypeVar("R")
MAX_BYTES_IN_MEMORY = 8 * 2**30
Finished = Iterator[tuple[int, Values, KernelRows]]


@contextmanager
def client_of(scheduler: Any) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            'a scheduler needs the dask extra: pip install ".[dask]" in drugjax\'s folder'
        ) from None
    if isinstance(scheduler, Client):
        yield scheduler
        return
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"cannot reach the scheduler {scheduler!r}: {error}") from None
    with client:
        yield client


def on_cluster(
    compute: Callable[[T, int], R], chunks: Iterable[tuple[int, T]], scheduler: Any
) -> Iterator[tuple[int, T, R]]:
    """Each chunk's number, values and `compute(values, number)`, as they finish."""
    with client_of(scheduler) as client:
        from distributed import KilledWorker, as_completed

        running: dict[Any, tuple[int, T]] = {}

        # Given the loop, it does not look for a default client, which an address does not make.
        finished = as_completed(loop=client.loop)

        def collect() -> tuple[int, T, R]:
            future = next(finished)
            try:
                return *running.pop(future), future.result()
            except KilledWorker as error:
                raise NumericalError(f"one chunk killed several workers: {error}") from None

        for number, values in chunks:
            # Values travel with the task, so that Dask can rerun it when a worker dies.
            future = client.submit(compute, values, number, pure=False)
            running[future] = number, values
            finished.add(future)
            while len(running) > 2 * max(1, len(client.nthreads())):
                yield collect()
        while running:
            yield collect()


def _compute_chunk(job: Job, size: int, values: Values, number: int) -> KernelRows:
    return job.compute(values, number * size)


def run_chunks(
    job: Job,
    design: Design,
    size: int,
    scheduler: Any,
    done: Callable[[int], bool] = lambda _: False,
    place_of: Callable[[int], KernelRows | None] = lambda _: None,
) -> Finished:
    """Each chunk's number, values and rows, in any order, skipping those that are `done`.

    The rows are also in `place_of(number)`, where that gives a place.
    """
    chunks = (
        (number, values) for number, values in enumerate(design.chunks(size)) if not done(number)
    )
    if scheduler is None:
        for number, values in chunks:
            # Written in place: copying would take as long as computing R0.
            yield number, values, job.compute(values, number * size, place_of(number))
    else:
        compute = functools.partial(_compute_chunk, job, size)
        for number, values, rows in on_cluster(compute, chunks, scheduler):
            for name, place in (place_of(number) or {}).items():
                place[:] = rows[name]
            yield number, values, rows


def with_inputs(job: Job, values: Values, results: Results) -> Results:
    return {**dict(zip(job.names, values, strict=True)), **results}


def run_in_memory(
    job: Job, design: Design, size: int, scheduler: Any, advance: Callable[[float], None]
) -> Results:
    if (needed := 8 * job.width * design.count) > MAX_BYTES_IN_MEMORY:
        raise InputError(
            f"the result would take {needed / 2**30:,.0f} GB of memory; give out, to write it to "
            "disk"
        )
    whole = job.empty(design.count)
    drawn = design.kind in ("lhs", "sobol")
    inputs = {name: np.empty(design.count) for name in job.names} if drawn else design.given

    def place_of(number: int) -> KernelRows:
        return {name: rows[:, number * size : (number + 1) * size] for name, rows in whole.items()}

    for number, values, _ in run_chunks(job, design, size, scheduler, place_of=place_of):
        if drawn:
            for column, part in zip(inputs.values(), values, strict=True):
                column[number * size : (number + 1) * size] = part
        advance(len(values[0]) / design.count)
    return inputs | job.results(whole)
