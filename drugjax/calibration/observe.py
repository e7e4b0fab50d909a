"""A series of observations: its rows, the periods that they cover, and what was left out."""

import dataclasses
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from drugjax.calibration.laws import as_law
from drugjax.errors import InputError, located, require_known
from drugjax.model.model import checked
from drugjax.tables.entries import NO_VALUE, LeftOut
from drugjax.tables.grid import MAX_ROWS

# These fields say how a series was read. No result depends on them.
RECORD_FIELDS = ("labels", "left_out")


@dataclass(frozen=True, eq=False)
class Observe:
    """A series of observations. A row with neither a value nor bounds goes to `left_out`.

    `likelihood` is text such as "Poisson(total(treatment))", or a function from the names to a
    NumPyro distribution. It may use `columns`, such as a standard error for each row.

    `total(flow)` covers `period`: a length, or one for each row; by default the spacing of evenly
    spaced rows. `time_is` says whether a row's time is the "end" or the "start" of its period.

    `bounds` is (low, high), for the rows whose value is NaN but is known to lie in that range, ends
    included. One end may be infinite. `by` gives each row's level in some strata, and `labels` each
    row's time as its table wrote it.
    """

    times: Float[ArrayLike, " row"]
    values: Float[ArrayLike, " row"]
    likelihood: Any
    _: KW_ONLY
    name: str = "observed"
    columns: Mapping[str, Any] = field(default_factory=dict)
    period: Any = None
    time_is: str = "end"
    bounds: Any = None
    by: Mapping[str, Any] = field(default_factory=dict)
    labels: Any = None
    left_out: Sequence[LeftOut] = ()

    def __post_init__(self) -> None:
        with located("likelihood"):
            law = as_law(self.likelihood)
        require_known("time_is", [self.time_is], ("end", "start"))
        times = np.atleast_1d(checked("times", self.times, (-np.inf, np.inf)))
        if times.ndim != 1 or len(times) > MAX_ROWS:
            raise InputError(f"times must be a list of at most {MAX_ROWS:,} numbers")
        values = _per_row("values", self.values, times, broadcast=False)
        values, low, high = _ranges(values, self.bounds, times)
        censored = ~np.isnan(low)
        empty = np.isnan(values) & ~censored
        kept = np.flatnonzero(~empty)
        kept = kept[np.argsort(times[kept], kind="stable")]
        if not len(kept):
            raise InputError(f"{self.name} has no values")
        columns = {name: _per_row(name, column, times) for name, column in self.columns.items()}
        period = self.period
        if any(name.startswith("total(") for name in law.names):
            period = _per_row("period", spacing(times) if period is None else period, times)[kept]
            if not np.all(period > 0):
                raise InputError("period must be above 0 in every row")
        elif period is not None:
            period = _per_row("period", period, times)[kept]
        for name, column in [(self.name, np.where(censored, 0, values)), *columns.items()]:
            if len(missing := kept[~np.isfinite(column[kept])]):
                raise InputError(
                    f"{name} has no finite value in the row at time {times[missing[0]]:g}"
                )
        if not isinstance(self.by, Mapping):
            raise InputError('by must map each stratum to its labels, as in {"age": [...]}')
        cleaned = {
            "likelihood": law,
            "times": times[kept],
            "values": values[kept],
            "columns": {name: column[kept] for name, column in columns.items()},
            "period": period,
            "bounds": (low[kept], high[kept]) if censored.any() else None,
            "by": {name: _labels(f"by.{name}", v, times)[kept] for name, v in self.by.items()},
            "labels": None if self.labels is None else _labels("labels", self.labels, times)[kept],
            "left_out": (
                *(LeftOut(*entry) for entry in self.left_out),
                *(LeftOut(f"row {row + 1}", NO_VALUE) for row in np.flatnonzero(empty)),
            ),
        }
        for name, value in cleaned.items():
            object.__setattr__(self, name, value)

    @property
    def censored(self) -> Bool[np.ndarray, " row"]:
        """The rows that are known only by their bounds."""
        return np.asarray(np.isnan(self.values))

    @property
    def periods(self) -> Float[np.ndarray, "row 2"] | None:
        """When each row's period begins and ends, if the rows have periods."""
        if self.period is None:
            return None
        times = np.asarray(self.times)
        ends = (
            (times - self.period, times) if self.time_is == "end" else (times, times + self.period)
        )
        return np.stack(ends, axis=1)

    def rows(self, chosen: Any) -> "Observe | None":
        """The series with only the chosen rows, if there are any."""
        if not len(times := np.asarray(self.times)[chosen]):
            return None
        return dataclasses.replace(
            self,
            times=times,
            values=np.asarray(self.values)[chosen],
            columns={name: column[chosen] for name, column in self.columns.items()},
            period=None if self.period is None else self.period[chosen],
            bounds=self.bounds and tuple(end[chosen] for end in self.bounds),
            by={name: labels[chosen] for name, labels in self.by.items()},
            labels=None if self.labels is None else self.labels[chosen],
        )

    def summary(self) -> str:
        """One line on what was read and what was left out."""
        times, periods = np.asarray(self.times), self.periods
        ends = [f"{t:g}" for t in times[[0, -1]]] if self.labels is None else self.labels[[0, -1]]
        parts = [f"{len(times):,} row{'s' * (len(times) > 1)}", " to ".join(dict.fromkeys(ends))]
        if periods is not None:
            parts.append(f"covering {periods.min():g} to {periods.max():g}")
        for stratum, labels in self.by.items():
            count = len(set(labels))
            parts.append(f"{count:,} level{'s' * (count > 1)} of {stratum}")
        if self.bounds:
            parts.append(f"{self.censored.sum():,} known only by bounds")
        reasons: Counter[str] = Counter()
        for entry in self.left_out:
            reasons[entry.why] += entry.cells
        listed = ", ".join(f"{count:,} ({why})" for why, count in reasons.items())
        return f"{self.name}: {', '.join(parts)}; left out: {listed or 'none'}"


def _per_row(name: str, given: Any, times: np.ndarray, broadcast: bool = True) -> np.ndarray:
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers") from None
    if values.shape != times.shape and not (values.ndim == 0 and (broadcast or len(times) == 1)):
        raise InputError(f"there are {len(times)} times, but {name} has {values.size} entries")
    return np.broadcast_to(values, times.shape)


def _labels(name: str, given: Any, times: np.ndarray) -> np.ndarray:
    labels = np.asarray(given, object)
    if labels.ndim and labels.shape != times.shape:
        raise InputError(f"there are {len(times)} times, but {name} has {labels.size} entries")
    return np.array([str(label) for label in np.broadcast_to(labels, times.shape)], object)


def _ranges(
    values: np.ndarray, bounds: Any, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Values and both ends, so that a row has either a value or two ends, and NaN elsewhere."""
    try:
        low, high = (np.nan, np.nan) if bounds is None else bounds
    except (TypeError, ValueError):
        raise InputError("bounds must be a pair: (low, high)") from None
    low, high = _per_row("the low bound", low, times), _per_row("the high bound", high, times)
    low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
    if (wrong := np.isnan(values) & (low > high)).any():
        raise InputError(
            f"the bounds {low[wrong][0]:g} and {high[wrong][0]:g} of the row at time "
            f"{times[wrong][0]:g} must run from low to high"
        )
    values = np.where(np.isnan(values) & (low == high), low, values)
    censored = np.isnan(values) & (np.isfinite(low) | np.isfinite(high))
    return values, np.where(censored, low, np.nan), np.where(censored, high, np.nan)


def spacing(times: Float[np.ndarray, " row"]) -> float:
    """The gap between evenly spaced times."""
    gaps = np.diff(np.unique(times))
    if not len(gaps) or not np.allclose(gaps, gaps[0], rtol=1e-6):
        raise InputError(
            "total(...) needs each row's period, and the rows are not evenly spaced: "
            'give period, as a length, a column or "since_previous"'
        )
    return float(gaps[0])
