"""Honest forecasts: a new fit at each origin, with nothing later in view."""

import dataclasses
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from drugjax._runtime import core_count
from drugjax.calibration.calibration import Calibration
from drugjax.calibration.observe import Observe
from drugjax.calibration.program import compile_program
from drugjax.checks.held_out import predict_rows, require_usable
from drugjax.checks.later_rows import by_level
from drugjax.checks.naive import LEAST_VALUES, NAIVE, Past, crps, naive_forecasts
from drugjax.checks.run import METHODS, Progress, run, silent
from drugjax.checks.summary import bands
from drugjax.errors import InputError, NumericalError, located, require_count, require_known
from drugjax.model.model import checked
from drugjax.rounding import amount
from drugjax.sweeps.run import client_of

MAX_ORIGINS = 200


@dataclass(frozen=True, eq=False)
class Backtest:
    """`forecasts` has a row for each method, origin and later observation.

    `problems` says why a fit cannot be trusted, and `notes` counts the rows that were not scored.
    """

    forecasts: pd.DataFrame
    problems: list[str]
    notes: list[str]

    def scores_by(self, *columns: str) -> pd.DataFrame:
        """The scores for each method and each value of some columns of `forecasts`."""
        require_known("column", columns, ("horizon", "origin", "name", "cell", "time"))
        table = self.forecasts
        error = (table["median"] - table["observed"]).abs()
        inside = table["observed"].between(table["lower"], table["upper"])
        scored = table.assign(
            mape=error / table["observed"].abs().replace(0, np.nan),
            coverage=inside.astype(float).where(error.notna()),
            order=table["method"].map(("model", *NAIVE).index),
        )
        groups = scored.groupby([*columns, "order", "method"])
        found = groups[["mape", "crps", "coverage"]].mean().assign(rows=groups["coverage"].count())
        return found.reset_index()[["method", *columns, *found.columns]]

    @property
    def scores(self) -> pd.DataFrame:
        """By method and horizon: the median's mean absolute percentage error and the share of the
        rows within the 95% interval, as fractions, and the mean CRPS.
        """
        return self.scores_by("horizon")

    def findings(self) -> list[str]:
        """How the model did against the best naive forecast, in plain sentences."""
        found = [f"Do not trust this backtest: {problem}." for problem in self.problems]
        for name, rows in self.scores_by("name").groupby("name"):
            model, naive = rows.iloc[0], rows.iloc[1:].sort_values("crps").iloc[0]
            winner = "the model" if model["crps"] < naive["crps"] else naive["method"]
            found.append(
                f"{name}: the model's CRPS is {amount(model['crps'])}, and the best naive "
                f"forecast's is {amount(naive['crps'])} ({naive['method']}), so {winner} wins. The "
                f"model's 95% intervals hold {model['coverage']:.0%} of {model['rows']:,} rows."
            )
        return found + self.notes

    def __repr__(self) -> str:
        return "\n".join([*self.findings(), self.scores.to_string(index=False)])


class _Target(NamedTuple):
    """The later rows of one series that can be scored, and what the naive methods make of them."""

    rows: Observe
    about: pd.DataFrame
    naive: dict[str, np.ndarray]


class _Origin(NamedTuple):
    time: float
    calibration: Calibration  # it holds no later row
    targets: list[_Target]
    unscored: int


def _past(one: Observe, rows: np.ndarray, gap: float) -> Past:
    exact = rows[~one.censored[rows]]
    values = pd.Series(np.asarray(one.values)[exact]).groupby(np.asarray(one.times)[exact]).mean()
    return Past(values.index.to_numpy() / gap, values.to_numpy())


def _target(past: Observe, later: Observe, horizon: int) -> tuple[_Target | None, int]:
    """The target, if any row can be scored, and how many rows within the horizon cannot."""
    times = np.asarray(later.times)
    horizons = np.unique(times, return_inverse=True)[1] + 1
    gap = float(np.median(np.diff(np.unique([*np.asarray(past.times), times[0]]))))
    earlier = by_level(past)
    pasts = {cell: _past(past, rows, gap) for cell, rows in earlier.items()}
    pasts = {cell: one for cell, one in pasts.items() if len(one.values) >= LEAST_VALUES}
    scorable = (horizons <= horizon) & ~later.censored
    places = {cell: rows[scorable[rows]] for cell, rows in by_level(later).items()}
    chosen = [places.get(cell, np.empty(0, int)) for cell in pasts]
    kept = np.concatenate([np.empty(0, int), *chosen])
    unscored = int((horizons <= horizon).sum()) - len(kept)
    if not len(kept):
        return None, unscored
    order, counts = np.argsort(kept), [len(rows) for rows in chosen]
    naive = naive_forecasts(list(pasts.values()), [times[rows] / gap for rows in chosen])
    # A later row's columns, such as its standard error, were not known at the origin.
    last = np.repeat([earlier[cell][-1] for cell in pasts], counts)[order]
    columns = {name: column[last] for name, column in past.columns.items()}
    rows = dataclasses.replace(cast(Observe, later.rows(kept[order])), columns=columns)
    about = {
        "horizon": horizons[kept[order]],
        "name": past.name,
        "cell": np.repeat(list(pasts), counts)[order],
        "time": rows.times,
        "observed": rows.values,
    }
    draws = {method: np.hstack(parts)[:, order] for method, parts in naive.items()}
    return _Target(rows, pd.DataFrame(about), draws), unscored


def _origin(calibration: Calibration, time: float, horizon: int) -> _Origin:
    past, later = calibration.replace(until=time).split()
    if not past or not later:
        raise InputError(f"there are no rows {'after' if past else 'up to'} it")
    earlier, targets, unscored = {one.name: one for one in past}, [], 0
    for one in later:
        if one.name in earlier:
            target, lost = _target(earlier[one.name], one, horizon)
            targets += [target] if target else []
        else:
            lost = int((np.unique(one.times, return_inverse=True)[1] < horizon).sum())
        unscored += lost
    if not targets:
        raise InputError(
            f"no later row can be scored: that needs an exact value, and {LEAST_VALUES} exact "
            "values up to the origin"
        )
    known = calibration.replace(observe=past, until=None, r0_at=None)
    compile_program(known)  # any refusal comes before the first fit
    return _Origin(time, known, targets, unscored)


def _score(
    origin: _Origin, method: str, seed: int, progress: Progress = silent
) -> tuple[pd.DataFrame, list[str]]:
    label = f"origin {origin.time:g}"
    try:
        fit = run(origin.calibration, method, seed, progress)
        predicted = predict_rows(fit, [target.rows for target in origin.targets])
        for target, draws in zip(origin.targets, predicted, strict=True):
            require_usable(target.rows, draws)
    except NumericalError as error:
        raise NumericalError(f"{label}: {error}") from None
    frames = [
        target.about.assign(
            method=name,
            origin=origin.time,
            **bands(draws),
            crps=crps(draws, np.asarray(target.rows.values)),
            unusable=np.isnan(draws).sum(0),
        )
        for target, model in zip(origin.targets, predicted, strict=True)
        for name, draws in {"model": model, **target.naive}.items()
    ]
    return pd.concat(frames), [f"at the {label}, {problem}" for problem in fit.problems]


def _on_cluster(origins: list[_Origin], method: str, seed: int, scheduler: Any) -> list[Any]:
    with client_of(scheduler) as client:
        from distributed import KilledWorker

        try:
            return client.gather(
                [client.submit(_score, o, method, seed, pure=False) for o in origins]
            )
        except KilledWorker as error:
            raise NumericalError(f"one origin's fit killed several workers: {error}") from None


def _here(origins: list[_Origin], method: str, seed: int, progress: Progress) -> list[Any]:
    def one(origin: _Origin) -> Any:
        found = _score(origin, method, seed)
        progress("Fitting at each origin", 1 / len(origins))
        return found

    # Any share starts the clock. Origins end in bursts, so it must not wait for the first of them.
    progress("Fitting at each origin", 1e-12)
    pool = ThreadPoolExecutor(min(len(origins), core_count()))
    try:
        return list(pool.map(one, origins))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _notes(table: pd.DataFrame, unscored: int, method: str) -> list[str]:
    model = table[table["method"] == "model"]
    counts = {
        f"Rows not scored, for want of an exact value or of {LEAST_VALUES} earlier ones": unscored,
        "Rows of 0, which have no percentage error": (model["observed"] == 0).sum(),
        "Rows with no drift forecast, which needs values above 0": table["median"].isna().sum(),
        "Draws left out of a row's forecast, at most": model["unusable"].max(),
    }
    found = [f"{what}: {count:,}." for what, count in counts.items() if count]
    return found + [f"The fits are by the method {method}, which is approximate."] * (
        method != "nuts"
    )


def backtest_at(
    calibration: Calibration,
    origins: Sequence[float],
    horizon: int,
    method: str,
    seed: int,
    scheduler: Any = None,
    progress: Progress = silent,
) -> Backtest:
    """Fit to the rows up to each origin, and score each series at its next `horizon` times."""
    require_known("method", [method], METHODS)
    require_count("horizon", horizon, 1, 10_000)
    times = np.unique(checked("origins", origins, (-np.inf, np.inf)))
    require_count("the number of origins", len(times), 1, MAX_ORIGINS)
    plans = []
    for time in times:
        with located(f"origin {time:g}"):
            plans.append(_origin(calibration, float(time), horizon))
    done = (
        _here(plans, method, seed, progress)
        if scheduler is None
        else _on_cluster(plans, method, seed, scheduler)
    )
    table = pd.concat([frame for frame, _ in done], ignore_index=True)
    first = ["method", "origin"]
    return Backtest(
        table[[*first, *table.columns.drop(first)]],
        [problem for _, problems in done for problem in problems],
        _notes(table, sum(plan.unscored for plan in plans), method),
    )
