"""A series of observations, and the periods that its rows cover."""

import dataclasses
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from drugjax.calibration.laws import as_law
from drugjax.errors import InputError, located, require_known
from drugjax.model.model import checked

MAX_ROWS = 100_000


@dataclass(frozen=True, eq=False)
class Observe:
    """A series of observations. Rows whose value is NaN are skipped.

    `likelihood` is text such as "Poisson(total(treatment))", or a function from the names to a
    NumPyro distribution. It may use `columns`, such as a standard error for each row.

    `total(flow)` covers `period`: a length, or one for each row; by default the spacing of evenly
    spaced rows. `time_is` says whether a row's time is the "end" or the "start" of its period.
    """

    times: Float[ArrayLike, " row"]
    values: Float[ArrayLike, " row"]
    likelihood: Any
    _: KW_ONLY
    name: str = "observed"
    columns: Mapping[str, Any] = field(default_factory=dict)
    period: Any = None
    time_is: str = "end"

    def __post_init__(self) -> None:
        with located("likelihood"):
            law = as_law(self.likelihood)
        require_known("time_is", [self.time_is], ("end", "start"))
        times = np.atleast_1d(checked("times", self.times, (-np.inf, np.inf)))
        if times.ndim != 1 or len(times) > MAX_ROWS:
            raise InputError(f"times must be a list of at most {MAX_ROWS:,} numbers")
        values = _per_row("values", self.values, times, broadcast=False)
        kept = np.flatnonzero(~np.isnan(values))
        kept = kept[np.argsort(times[kept], kind="stable")]
        if not len(kept):
            raise InputError(f"{self.name} has no values")
        columns = {name: _per_row(name, column, times) for name, column in self.columns.items()}
        period = self.period
        if any(name.startswith("total(") for name in law.names):
            period = _per_row("period", _spacing(times) if period is None else period, times)[kept]
            if not np.all(period > 0):
                raise InputError("period must be above 0 in every row")
        elif period is not None:
            period = _per_row("period", period, times)[kept]
        for name, column in {self.name: values, **columns}.items():
            if len(missing := kept[~np.isfinite(column[kept])]):
                raise InputError(
                    f"{name} has no finite value in the row at time {times[missing[0]]:g}"
                )
        cleaned = {
            "likelihood": law,
            "times": times[kept],
            "values": values[kept],
            "columns": {name: column[kept] for name, column in columns.items()},
            "period": period,
        }
        for name, value in cleaned.items():
            object.__setattr__(self, name, value)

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
        )


def _per_row(name: str, given: Any, times: np.ndarray, broadcast: bool = True) -> np.ndarray:
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers") from None
    if values.shape != times.shape and not (values.ndim == 0 and (broadcast or len(times) == 1)):
        raise InputError(f"there are {len(times)} times, but {name} has {values.size} entries")
    return np.broadcast_to(values, times.shape)


def _spacing(times: np.ndarray) -> float:
    gaps = np.diff(np.unique(times))
    if not len(gaps) or not np.allclose(gaps, gaps[0], rtol=1e-6):
        raise InputError(
            "total(...) needs each row's period, and the rows are not evenly spaced: "
            'give period, as a length, a column or "since_previous"'
        )
    return float(gaps[0])
