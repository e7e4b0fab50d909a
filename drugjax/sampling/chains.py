"""Several chains of NUTS, a thread to each, through the stages of warm-up and the draws.

Each stage tunes the step size, and the chart is renewed from all chains' draws between stages.
That wastes fewer long paths than learning a dense mass matrix in each chain, and compiles faster.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from drugjax.sampling import nuts
from drugjax.sampling.chart import Chart
from drugjax.sampling.resume import Checkpoint, Piece, digest
from drugjax.sampling.target import Evaluate, Found, Points, Progress, Target, silent
from drugjax.solve.batch import on_all_devices

_STAGES = 4
_HIGHER_ACCEPTS = (0.95, 0.99)
_COLUMNS = len(nuts.Info._fields)
_START_SPREAD = 1.5  # in standard deviations, so that R-hat can tell if the chains stay apart

Rows = Float[np.ndarray, "transition column"]


@dataclass(frozen=True, kw_only=True)
class Settings:
    chains: int
    warmup: int
    draws: int
    target_accept: float
    seed: int
    label: str = ""  # tells apart, in a checkpoint, targets that may agree at the starts
    stop_at_failure: bool = False  # for a caller who has a sturdier target to try


class Sampled(NamedTuple):
    points: Float[np.ndarray, "chain draw unknown"]
    statistics: dict[str, Float[np.ndarray, "chain draw"]]
    target_accept: float
    failed_solves: int  # warm-up included


class _Stage(NamedTuple):
    number: int
    tuned: int
    kept: int
    target_accept: float
    stop_at_divergence: bool = False


def _info(rows: np.ndarray) -> nuts.Info:
    return nuts.Info(*(rows[..., i].astype(kind) for i, kind in enumerate(nuts.KINDS)))  # type: ignore[arg-type]


class _Meter:
    """Progress in transitions. Those read from a checkpoint take no time, so they count apart."""

    def __init__(self, progress: Progress, title: str, total: int) -> None:
        self._progress, self._title, self._total = progress, title, total
        self._lock = threading.Lock()

    def ran(self, count: int) -> None:
        self._progress(self._title, count / self._total)

    def resumed(self, count: int) -> None:
        with self._lock:
            self._total -= count
        self._progress("Resuming", 0)


@dataclass
class _Runner:
    target: Target
    settings: Settings
    checkpoint: Checkpoint | None
    meter: _Meter

    def failed(self, kept: Rows) -> bool:
        return self.settings.stop_at_failure and bool(np.any(_info(kept).failed_solves))

    def spoiled(self, stage: _Stage, rows: Rows) -> bool:
        kept = rows[stage.tuned :]
        diverged = bool(np.any(_info(kept).diverging))
        return self.failed(kept) or (stage.stop_at_divergence and diverged)

    def block(
        self, name: str, target: Target, chart: Chart, chain: nuts.Chain, stage: _Stage, count: int
    ) -> tuple[nuts.Chain, Rows]:
        if self.checkpoint is not None and (piece := self.checkpoint.load(name)) is not None:
            self.meter.resumed(count)
            stored = jax.tree.unflatten(jax.tree.structure(chain), piece.state)
            return jax.device_put(stored, chart.centre.device), piece.rows
        chain, padded = nuts.advance(target, chart, chain, stage.target_accept, stage.tuned, count)
        rows = np.asarray(padded)[:count]
        if self.checkpoint is not None:
            self.checkpoint.save(name, Piece(rows, jax.device_get(jax.tree.leaves(chain))))
        self.meter.ran(count)
        return chain, rows

    def run(self, stage: _Stage, charts: Sequence[Chart], starts: Sequence[Found]) -> list[Rows]:
        """Each chain's rows. A spoiled chain ends early, and is the last of those returned.

        It stops only later chains, so the result does not depend on the threads' timing.
        """
        length, block = stage.tuned + stage.kept, nuts.block_length(len(starts[0].point))
        stopped = [threading.Event() for _ in starts]

        def stop_from(first: int = 0) -> None:
            for event in stopped[first:]:
                event.set()

        def run_chain(number: int, device: jax.Device) -> Rows:
            start = charts[number].pull_back(self.target, starts[number])
            chain = nuts.init(start, [self.settings.seed, stage.number, number])
            inputs = (self.settings.label, stage, charts[number], chain)
            name = "" if self.checkpoint is None else digest(inputs)
            target, chart, chain = jax.device_put((self.target, charts[number], chain), device)
            rows = np.zeros((length, _COLUMNS + len(start.point)))
            for done in range(0, length, block):
                if stopped[number].is_set():
                    break
                end = min(done + block, length)
                chain, rows[done:end] = self.block(
                    f"{name}-{done}", target, chart, chain, stage, end - done
                )
                if self.spoiled(stage, rows[:end]):
                    stop_from(number)
            return rows

        found = on_all_devices(run_chain, range(len(starts)), interrupted=stop_from)
        return found[: 1 + sum(not event.is_set() for event in stopped)]


def _scattered(target: Target, evaluate: Evaluate, chart: Chart, rng: np.random.Generator) -> Found:
    """A start away from the chart's centre, brought in if it is over a wall or a cliff."""
    size = len(chart.centre)
    (centre,) = evaluate(target, chart.points(target, np.zeros((1, size))))
    highest = chart.pull_back(target, centre).potential + 3 * size + 10
    for attempt in range(30):
        offset = _START_SPREAD * 0.7**attempt * rng.standard_normal((1, size))
        (start,) = evaluate(target, chart.points(target, offset))
        if np.isfinite(start.potential) and chart.pull_back(target, start).potential < highest:
            return start
    return centre


def sample(
    target: Target,
    charts: Sequence[Chart],
    settings: Settings,
    *,
    evaluate: Evaluate,
    refit: Callable[[Chart, Points], Chart] | None = None,
    progress: Progress = silent,
    checkpoint: Checkpoint | None = None,
) -> Sampled | None:
    """Draws from chains that are dealt out in turn among `charts`, one chart for each mode.

    `refit` mends a chart's bend from draws. The last stage is redone with a higher acceptance if a
    draw diverges. None means that a solve failed, and that the settings ask to stop at that.
    """
    charts, rng = list(charts[: settings.chains]), np.random.default_rng([settings.seed, 2])
    homes = np.arange(settings.chains) % len(charts)
    starts = [_scattered(target, evaluate, charts[home], rng) for home in homes]
    tuned, accept, failed = -(-settings.warmup // _STAGES), float(settings.target_accept), 0
    meter = _Meter(progress, "Sampling", settings.chains * (_STAGES * tuned + settings.draws))
    runner = _Runner(target, settings, checkpoint, meter)

    for number in range(_STAGES - 1):
        stage = _Stage(number, tuned, 0, accept)
        rows = np.array(runner.run(stage, [charts[home] for home in homes], starts))
        failed += int(np.sum(_info(rows).failed_solves))
        points = rows[:, tuned // 5 :, _COLUMNS:]
        starts = evaluate(target, points[:, -1])
        for home, chart in enumerate(charts):
            own = points[homes == home]
            if refit is not None and number < _STAGES - 2:
                chart = refit(chart, own.reshape(-1, own.shape[-1]))
            charts[home] = chart.renewed(target, own)

    higher = [value for value in _HIGHER_ACCEPTS if value > accept]
    while True:
        stage = _Stage(_STAGES - 1, tuned, int(settings.draws), accept, bool(higher))
        found = runner.run(stage, [charts[home] for home in homes], starts)
        if runner.failed(found[-1][tuned:]):
            return None
        if not runner.spoiled(stage, found[-1]):
            break
        accept = higher.pop(0)
        work = settings.chains * (tuned + settings.draws)
        runner.meter = _Meter(progress, f"Again, with target_accept {accept}", work)
    failed += sum(int(np.sum(_info(rows).failed_solves)) for rows in found)
    rows = np.array([one[tuned:] for one in found])
    return Sampled(rows[..., _COLUMNS:], _info(rows)._asdict(), accept, failed)
