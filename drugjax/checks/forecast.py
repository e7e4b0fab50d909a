"""Forecasts and scenarios from a posterior."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from drugjax.calibration.calibration import Calibration
from drugjax.calibration.observe import Observe
from drugjax.calibration.program import compile_program
from drugjax.checks.posterior import Posterior
from drugjax.checks.predict import bands, predict
from drugjax.errors import InputError, NumericalError, located, require_count, require_known
from drugjax.model import expression as ex
from drugjax.model.expression import TIME, Expr
from drugjax.model.model import equations_of
from drugjax.model.parser import finite_number, parse
from drugjax.solve.simulate import checked_times

MAX_VALUES = 2 * 10**7


@dataclass(frozen=True, eq=False)
class Forecast:
    """Draws by (draw, time). `states` holds the compartments; `observations` adds observation
    noise.

    A series of flow totals has NaN at times whose period begins before the fit's start.
    """

    calibration: Calibration
    scenario: str
    times: np.ndarray
    states: dict[str, np.ndarray]
    observations: dict[str, np.ndarray]

    def to_pandas(self) -> pd.DataFrame:
        """The median and 95% interval of each quantity at each time."""
        frames = []
        for kind, group in (("state", self.states), ("observation", self.observations)):
            for name, draws in group.items():
                known = np.isfinite(draws).any(0)
                frames.append(
                    pd.DataFrame(
                        {
                            "kind": kind,
                            "name": name,
                            "time": self.times[known],
                            **bands(draws[:, known]),
                        }
                    )
                )
        return pd.concat(frames, ignore_index=True)

    def _repr_html_(self) -> str:
        return self.to_pandas().to_html(max_rows=20)


def _scenario(
    posterior: Posterior, changes: Mapping[str, str | float], at: float | None
) -> dict[str, Expr]:
    parameters = equations_of(posterior.calibration.model).parameters
    if changes and at is None:
        raise InputError("a scenario needs at: the time from which its changes hold")
    require_known("parameter", changes, parameters)
    found = {}
    for name, change in changes.items():
        with located(f"the change to {name}"):
            begun = ex.build(">=", ex.symbol(TIME), ex.number(finite_number("at", at)))
            found[name] = ex.build("where", begun, parse(change), ex.symbol(name))
    return found


def _at_times(one: Observe, times: np.ndarray, start: float) -> tuple[Observe | None, np.ndarray]:
    """A series at other times, with each column as in the nearest earlier row, and which it
    covers.
    """
    nearest = np.maximum(np.searchsorted(one.times, times, "right") - 1, 0)
    period = None if one.period is None else one.period[nearest]
    covered = times - (period if period is not None and one.time_is == "end" else 0) >= start - 1e-9
    columns = {name: column[nearest] for name, column in one.columns.items()}
    moved = dataclasses.replace(
        one, times=times, values=np.asarray(one.values)[nearest], columns=columns, period=period
    )
    return moved.rows(covered), covered


def forecast(
    posterior: Posterior,
    times: Any,
    *,
    changes: Mapping[str, str | float] | None = None,
    at: float | None = None,
    draws: int = 1000,
) -> Forecast:
    """Run the posterior's draws forward, on the data's clock.

    `changes` gives parameters new values from time `at`, as numbers or as expressions of their
    fitted values: `{"omega": "2 * omega"}`.
    """
    calibration = posterior.calibration
    times = checked_times(times, calibration.start)
    names = equations_of(calibration.model).compartments
    require_count("draws", draws, 1, MAX_VALUES // (len(times) * len(names)))
    saved = [
        one for one in calibration.observe if getattr(one.likelihood, "source", True) is not None
    ]
    moved = [
        (one, covered)
        for one, covered in (_at_times(o, times, calibration.start) for o in saved)
        if one
    ]
    scenario = _scenario(posterior, changes or {}, at)
    program = compile_program(
        calibration,
        [one for one, _ in moved],
        times=times,
        changes=scenario,
        method=posterior._program.method,
    )
    found = predict(program, posterior._unknowns(draws), posterior.record.seed)
    if (failed := np.isnan(found.states).any((1, 2))).any():
        raise NumericalError(
            f"{failed.sum()} of {len(failed)} draws cannot be run this far: the solve fails, "
            "or a parameter leaves its range"
        )
    states = found.states[:, np.searchsorted(np.asarray(program.times), times)]
    observations = {one.name: np.full((len(states), len(times)), np.nan) for one, _ in moved}
    for (one, covered), simulated in zip(moved, found.simulated, strict=False):
        observations[one.name][:, covered] = simulated
    text = ", ".join(f"{name} = {change}" for name, change in (changes or {}).items())
    return Forecast(
        calibration,
        f"{text} from {at:g}" if text else "no change",
        times,
        {name: states[:, :, i] for i, name in enumerate(names)},
        observations,
    )


def backtest(posterior: Posterior) -> pd.DataFrame:
    """The forecast of each held-out row, beside the data and the last fitted value carried
    forward.
    """
    fitted, held_out = posterior.calibration.split()
    if not held_out:
        raise InputError("no rows were held out; fit with until")
    ahead = forecast(
        posterior, np.unique(np.concatenate([np.asarray(one.times) for one in held_out]))
    )
    last = {one.name: np.asarray(one.values)[-1] for one in fitted}
    frames = []
    for one in held_out:
        draws = ahead.observations[one.name][:, np.searchsorted(ahead.times, one.times)]
        columns = {"name": one.name, "time": one.times, "observed": one.values, **bands(draws)}
        frames.append(pd.DataFrame({**columns, "carried_forward": last.get(one.name, np.nan)}))
    return pd.concat(frames, ignore_index=True)


def backtest_findings(table: pd.DataFrame) -> list[str]:
    found = []
    for name, rows in table.groupby("name", sort=False):
        model, naive = (
            (rows[column] - rows["observed"]).abs().mean()
            for column in ("median", "carried_forward")
        )
        inside = rows["observed"].between(rows["lower"], rows["upper"]).sum()
        winner = "the model wins" if model < naive else "carrying forward wins"
        found.append(
            f"{name}: mean absolute error {model:,.6g} for the model and {naive:,.6g} for the "
            "last value "
            f"carried forward, so {winner}; {inside} of {len(rows)} rows lie in the 95% band."
        )
    return found
