"""A job run over all the draws, a chunk at a time, at a tolerance that resolves its differences."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from drugjax.errors import NumericalError
from drugjax.policies.ensemble import Roots
from drugjax.policies.job import Chunk, Job
from drugjax.policies.records import Part, Runs
from drugjax.sweeps.run import on_cluster

TOLERANCES = (1e-6, 1e-8, 1e-10)
_PILOT_DRAWS = 16
_ERROR_IN_A_DIFFERENCE = 1e-4
_NOISE = 10  # times the tolerance: two totals that are closer cannot be told apart
_VALUES_PER_CHUNK = 2**22
_PART_VALUES_KEPT = 2**23
_MIN_DRAWS_KEPT = 400
Totals = Float[np.ndarray, "draw plan outcome"]


class Accuracy(NamedTuple):
    rtol: float
    twins: Int[np.ndarray, "plan outcome"]  # the first plan that has the same total


def _periods(parts: Sequence[Part]) -> list[list[int]]:
    """For each outcome, the parts that add up to its total."""
    places: dict[str, list[int]] = {}
    for i, part in enumerate(parts):
        if part.stratum is None:
            places.setdefault(part.outcome, []).append(i)
    return list(places.values())


def _totals(job: Job, chunk: Chunk) -> Totals:
    sums = [chunk.parts[:, own[0] : own[-1] + 1].sum(1) for own in _periods(job.parts)]
    return np.transpose(sums, (2, 1, 0))


def _close(one: np.ndarray, other: np.ndarray, rtol: float) -> Bool[np.ndarray, "..."]:
    return np.abs(one - other) <= _NOISE * rtol * np.abs(one)


def choose_accuracy(job: Job, roots: Roots) -> Accuracy:
    """From a few draws solved tightly. A small effect on a large total needs a tight solve."""
    few = roots.take(np.linspace(0, roots.count - 1, min(roots.count, _PILOT_DRAWS)).astype(int))
    tight = dataclasses.replace(job, rtol=TOLERANCES[-1]).compute(few)
    exact, solved = _totals(job, tight), np.flatnonzero(tight.reasons == "")
    if not len(solved):
        return Accuracy(TOLERANCES[1], np.indices(exact.shape[1:])[0])
    same = _close(exact[:, :, None], exact[:, None], TOLERANCES[-1]).all(0)
    gaps = np.abs(exact[:, :, None] - exact[:, None]).mean(0)
    for rtol in TOLERANCES[:-1]:
        rough = _totals(job, dataclasses.replace(job, rtol=rtol).compute(few.take(solved)))
        if rough.shape == exact.shape:
            error = rough - exact
            errors = np.abs(error[:, :, None] - error[:, None]).mean(0)
            if (same | (errors <= _ERROR_IN_A_DIFFERENCE * gaps)).all():
                return Accuracy(rtol, same.argmax(1))
    return Accuracy(TOLERANCES[-1], same.argmax(1))


def _join_twins(job: Job, chunk: Chunk, accuracy: Accuracy) -> Totals:
    """Solver noise must not make a change of price look like a change of health."""
    totals = _totals(job, chunk)
    outcomes = list(dict.fromkeys(part.outcome for part in job.parts))
    for (plan, outcome), twin in np.ndenumerate(accuracy.twins):
        if twin != plan:
            same = _close(totals[:, plan, outcome], totals[:, twin, outcome], accuracy.rtol)
            noise = _NOISE * accuracy.rtol * np.abs(totals[:, plan, outcome])
            np.copyto(totals[:, plan, outcome], totals[:, twin, outcome], where=same)
            for i, part in enumerate(job.parts):
                if part.outcome == outcomes[outcome]:
                    own, other = chunk.parts[plan, i], chunk.parts[twin, i]
                    np.copyto(own, other, where=same & (np.abs(own - other) <= noise))
    return totals


def _chunks(job: Job, roots: Roots, scheduler: Any) -> Iterator[Chunk]:
    """In the order of the draws, so that the result is the same wherever it is computed."""
    inputs = max(len(plan.equations.inputs) for plan in job.plans)
    width = len(job.plans) * (len(job.parts) + inputs)
    size = int(np.clip(_VALUES_PER_CHUNK // width, 16, 2**14))
    pieces = (roots.take(slice(first, first + size)) for first in range(0, roots.count, size))
    if scheduler is None:
        yield from map(job.compute, pieces)
        return
    waiting, due = {}, 0
    for number, _, chunk in on_cluster(job.compute, enumerate(pieces), scheduler):
        waiting[number] = chunk
        while due in waiting:
            yield waiting.pop(due)
            due += 1


def run(
    job: Job,
    roots: Roots,
    unknowns: dict[str, np.ndarray],
    scheduler: Any,
    advance: Callable[[float], None],
) -> Runs:
    accuracy = choose_accuracy(job, roots)
    job = dataclasses.replace(job, rtol=accuracy.rtol)
    shape = (len(job.plans), len(job.parts))
    stride = -(-roots.count // max(_MIN_DRAWS_KEPT, _PART_VALUES_KEPT // (shape[0] * shape[1])))
    totals, kept, alive, sums, done = [], [], [], np.zeros(shape), 0
    failures: Counter[str] = Counter()
    for chunk in _chunks(job, roots, scheduler):
        totals.append(_join_twins(job, chunk, accuracy))
        sums += chunk.parts.sum(2)
        kept.append(chunk.parts[:, :, -done % stride :: stride].copy())
        done += chunk.parts.shape[2]
        alive.append(chunk.reasons == "")
        failures.update(chunk.reasons[~alive[-1]])
        advance(len(chunk.reasons) / roots.count)
    if done < min(roots.count, 2):
        reason = failures.most_common(1)[0][0]
        raise NumericalError(f"{failures.total():,} of {roots.count:,} draws failed: {reason}")
    used = np.concatenate(alive)
    return Runs(
        totals=np.concatenate(totals),
        parts=job.parts,
        part_means=sums / done,
        part_draws=np.moveaxis(np.concatenate(kept, 2), 2, 0),
        unknowns={name: values[used] if failures else values for name, values in unknowns.items()},
        used=used,
        failures=dict(failures.most_common()),
        rtol=accuracy.rtol,
    )
