"""Forecasts and scenarios from a posterior."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from drugjax.calibration.calibration import Calibration
from drugjax.calibration.observe import Observe
from drugjax.checks.ahead import Ahead, from_time, run_ahead
from drugjax.checks.later_rows import at_times, by_level
from drugjax.checks.posterior import Posterior
from drugjax.checks.predict import Predicted, predict
from drugjax.checks.summary import bands, cell_name
from drugjax.checks.trust import some
from drugjax.errors import InputError, NumericalError, require_count
from drugjax.model.equations import Equations
from drugjax.model.model import equations_of
from drugjax.solve.simulate import checked_times, warn_about_timing

MAX_VALUES = 2 * 10**7
# Each tail beyond a 95% band holds 2.5% of the draws, and the lost ones are seldom typical.
MAX_LOST = 0.01
Paths = dict[str, Float[np.ndarray, "draw time"]]


@dataclass(frozen=True, eq=False)
class Forecast:
    """Draws by (draw, time). `states` holds the compartments and tallies; `observations` adds
    observation noise, and `expected` is its mean. A name's cells follow it, as "U[15-24]".

    A series of flow totals has NaN at times whose period begins before the fit's start. Any other
    NaN is a draw that could not be used: `unusable` counts those by time, `notes` says why, and
    `problems` says so where they matter.
    """

    calibration: Calibration
    scenario: str
    times: np.ndarray
    states: Paths
    observations: Paths
    expected: Paths = field(default_factory=dict)
    unusable: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)  # by kind and name
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def _table(self, **groups: Paths) -> pd.DataFrame:
        frames = []
        for kind, group in groups.items():
            for name, draws in group.items():
                key = ("state" if kind == "state" else "observation", name)
                lost = self.unusable.get(key, np.zeros(len(self.times), int))
                # What is left of less than half of the draws says nothing about the rest.
                shown = np.where(np.isnan(draws).mean(0) > 0.5, np.nan, draws)
                about = {"kind": kind, "name": name, "time": self.times}
                frame = pd.DataFrame({**about, **bands(shown), "unusable": lost})
                frames.append(frame[np.isfinite(draws).any(0) | (lost > 0)])
        return pd.concat(frames, ignore_index=True)

    def to_pandas(self) -> pd.DataFrame:
        """The median and 95% interval of each quantity at each time."""
        return self._table(state=self.states, observation=self.observations)

    def to_xarray(self) -> xr.Dataset:
        """The draws of the states and of the observations, with a dimension for each stratum."""
        equations = equations_of(self.calibration.model).with_tallies()
        levels, found = equations.strata.levels, {}
        wanted = [
            (name, name, equations.axes_of(name), self.states) for name in equations.compartments
        ]
        for one in self.calibration.observe:
            key = (
                f"{one.name} (observed)"
                if one.name in (*self.states, *levels, "draw", "time")
                else one.name
            )
            wanted.append((key, one.name, tuple(one.by), self.observations))
        missing = np.full_like(next(iter(self.states.values())), np.nan)
        for key, name, axes, paths in wanted:
            shape = [len(levels[axis]) for axis in axes]
            cells = (
                cell_name(name, tuple(levels[axis][i] for axis, i in zip(axes, place, strict=True)))
                for place in np.ndindex(*shape)
            )
            draws = np.stack([paths.get(cell, missing) for cell in cells], -1)
            found[key] = (("draw", "time", *axes), draws.reshape(*missing.shape, *shape))
        return xr.Dataset(found, {"time": self.times, **{k: list(v) for k, v in levels.items()}})

    def difference(self, baseline: "Forecast") -> pd.DataFrame:
        """This scenario less another, draw by draw, for the states and the expected observations.

        What the two share cancels, so the band is often far narrower than either forecast's.
        """
        shapes = [next(iter(one.states.values())).shape for one in (self, baseline)]
        same = self.calibration is baseline.calibration and shapes[0] == shapes[1]
        if not same or not np.array_equal(self.times, baseline.times):
            raise InputError(
                "a difference needs forecasts from one fit, with equal times and draws"
            )
        lost = {key: np.maximum(n, baseline.unusable[key]) for key, n in self.unusable.items()}
        return dataclasses.replace(self, unusable=lost)._table(
            state={name: draws - baseline.states[name] for name, draws in self.states.items()},
            expected={
                name: draws - baseline.expected[name] for name, draws in self.expected.items()
            },
        )

    def _repr_html_(self) -> str:
        return self.to_pandas().to_html(max_rows=20)


def require_solved(found: Predicted, *notes: str) -> list[str]:
    """Raise if many solves failed, and add to the notes if a few did."""
    failed = ~found.solved
    text = (
        f"{failed.sum()} of {len(failed)} draws cannot be run this far: the solve fails, "
        "or a parameter leaves its range"
    )
    if failed.mean() > MAX_LOST:
        raise NumericalError(". ".join([text, *(note.rstrip(".") for note in notes)]))
    return [*notes, f"{text}. They are left out."] if failed.any() else list(notes)


def _state_paths(
    equations: Equations, states: Float[np.ndarray, "draw time cell"], model: Equations
) -> Paths:
    found = {}
    for name in model.with_tallies().compartments:
        cells = states[:, :, np.ravel(equations.places(name))]
        found[name] = cells.sum(-1)
        found.update(zip(equations.cells_of(name), np.moveaxis(cells, -1, 0), strict=True))
    return found


def _series_paths(one: Observe, draws: Float[np.ndarray, "draw row"], times: np.ndarray) -> Paths:
    found = {}
    for name, rows in by_level(one).items():
        own = np.asarray(one.times)[rows]
        places = np.minimum(np.searchsorted(own, times), len(own) - 1)
        found[name] = np.where(own[places] == times, draws[:, rows[places]], np.nan)
    return found


def _losses(
    lost: Mapping[str, np.ndarray], times: np.ndarray, count: int, what: str
) -> tuple[list[str], list[str]]:
    """A problem if many draws are lost at some time, or else a note if any is."""
    worst = np.max([np.zeros(len(times), int), *lost.values()], axis=0)
    if not worst.any():
        return [], []
    matter = worst > MAX_LOST * count
    names = some([name for name, counts in lost.items() if counts.any()], 6)
    first = np.argmax(matter if matter.any() else worst > 0)
    later = f" ({worst.max()} later)" * bool(worst.max() > worst[first])
    text = f"by time {times[first]:g}, {worst[first]} of {count} draws{later} {what.format(names)}"
    return ([text], []) if matter.any() else ([], [f"B{text[1:]}."])


def _negative(
    states: Float[np.ndarray, "draw time cell"], lowest: Float[np.ndarray, "draw cell"]
) -> Int[np.ndarray, "cell time"]:
    """How many draws have been below zero. A dip between the times counts at the last one."""
    below = np.logical_or.accumulate(states < 0, axis=1)
    below[:, -1] |= lowest < 0
    return below.sum(0).T


def _held_columns(series: Sequence[Observe], until: float) -> list[str]:
    return [
        f"After the last row of {one.name}, its {some(list(one.columns))} stays as in that row."
        for one in series
        if one.columns and until > np.max(one.times)
    ]


def _random_runs(posterior: Posterior, ahead: Ahead) -> tuple[np.ndarray, list[str]]:
    from drugjax.chance.paths import random_paths

    calibration, layout = posterior.calibration, ahead.program.layout
    parameters, initial = jax.device_get(ahead.inputs())
    found = random_paths(
        layout.solved,
        parameters,
        initial,
        calibration.start,
        np.asarray(ahead.program.times),
        population=calibration.model.population,
        seed=posterior.record.seed,
        written=dict(layout.model.tallies),
    )
    unconditioned = "Chance acts from the fit's start, so a random run need not pass near the data."
    return found.states, [unconditioned, *found.notes]


def forecast(
    posterior: Posterior,
    times: Any,
    *,
    changes: Mapping[str, str | float] | None = None,
    at: float | None = None,
    draws: int = 1000,
    chance: bool = False,
) -> Forecast:
    """Run the posterior's draws forward, on the data's clock.

    `changes` gives parameters new values from time `at`, as numbers or as expressions of their
    fitted values: `{"omega": "2 * omega"}`. With `chance`, each draw is a random run.
    """
    calibration = posterior.calibration
    times = checked_times(times, calibration.start)
    model = equations_of(calibration.model)
    require_count("draws", draws, 1, max(1, MAX_VALUES // (len(times) * len(model.cells))))
    saved = [o for o in calibration.observe if getattr(o.likelihood, "source", True) is not None]
    series = list(filter(None, (at_times(o, np.unique(times), calibration.start) for o in saved)))
    program, unknowns = ahead = run_ahead(
        posterior, times, series=series, changes=from_time(changes or {}, at), draws=draws
    )
    paths, notes = _random_runs(posterior, ahead) if chance else (None, [])
    wanted = ("states", "simulated", "expected")
    found = predict(program, unknowns, posterior.record.seed, *wanted, paths=paths)
    notes, failed = require_solved(found, *notes), int((~found.solved).sum())
    at_wanted = found.states[:, np.searchsorted(np.asarray(program.times), times)]
    states = _state_paths(program.layout.solved, at_wanted, model)
    observations: Paths = {}
    expected: Paths = {}
    impossible = {}
    for one, simulated, means in zip(series, found.simulated, found.expected, strict=False):
        observations |= _series_paths(one, simulated, times)
        expected |= _series_paths(one, means, times)
        counts = np.isnan(simulated[found.solved]).sum(0, keepdims=True)
        for name, row in _series_paths(one, counts, times).items():
            impossible[name] = np.nan_to_num(row[0], nan=-failed).astype(int)
    negative = dict(zip(model.cells, _negative(at_wanted, found.lowest), strict=False))
    problems: list[str] = []
    for lost, what in (
        (negative, "put {} below zero, so a rate has turned negative or drains what is empty"),
        (
            impossible,
            "give the likelihood of {} impossible arguments, and are left out of its band",
        ),
    ):
        serious, slight = _losses(lost, times, len(unknowns), what)
        problems, notes = problems + serious, notes + slight
    notes += _held_columns(saved, times[-1])
    none = np.zeros(len(times), int)
    unusable = {("state", name): failed + negative.get(name, none) for name in states}
    unusable |= {("observation", name): failed + lost for name, lost in impossible.items()}
    text = ", ".join(f"{name} = {change}" for name, change in (changes or {}).items())
    scenario = f"{text} from {at:g}" if text else "no change"
    warn_about_timing(calibration.model, calibration.start, float(program.times[-1]))
    return Forecast(
        calibration, scenario, times, states, observations, expected, unusable, problems, notes
    )
