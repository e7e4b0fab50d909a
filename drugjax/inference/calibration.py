"""What is to be fitted: a model, priors and data. It holds no results and reads no files."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from drugjax.errors import InputError, located, require_count, require_known
from drugjax.inference.laws import as_law
from drugjax.model.description import build_model, describe
from drugjax.model.model import NON_NEGATIVE, Model, checked
from drugjax.model.parser import finite_number

MAX_ROWS = 100_000


def _positive(name: str, value: Any) -> float:
    if not finite_number(name, value) > 0:
        raise InputError(f"{name} must be above 0, not {value}")
    return float(value)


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


@dataclass(frozen=True, eq=False)
class Snapshot:
    """One observed state, with the assumption that the `steady` compartments change slowly.

    Each compartment is known to within a log-normal `error`, except `remainder`, which makes up
    the total. Over `horizon`, each steady one grows at a rate of 0 with standard deviation `drift`.
    """

    state: Mapping[str, float]
    _: KW_ONLY
    steady: Sequence[str]
    remainder: str | None = None
    error: float = 0.1
    horizon: float = 5.0
    drift: float = 0.05

    def __post_init__(self) -> None:
        state = {name: float(checked(name, v, NON_NEGATIVE)) for name, v in self.state.items()}
        object.__setattr__(self, "state", state)
        object.__setattr__(self, "steady", tuple(dict.fromkeys(self.steady)))
        for name in ("error", "horizon", "drift"):
            object.__setattr__(self, name, _positive(name, getattr(self, name)))
        require_known("compartment", [*self.steady, *filter(None, [self.remainder])], state)
        if not self.steady:
            raise InputError("steady must name at least one compartment")
        if empty := [name for name in self.steady if state[name] == 0]:
            raise InputError(f"{empty[0]} is 0 in the snapshot, so it has no growth rate")


@dataclass(frozen=True)
class Sampler:
    """NUTS settings. If a transition diverges, sampling is redone with `target_accept` 0.95,
    then 0.99.
    """

    chains: int = 4
    draws: int = 1000
    warmup: int = 1000
    target_accept: float = 0.8

    def __post_init__(self) -> None:
        require_count("chains", self.chains, 1, 64)
        require_count("draws", self.draws, 10, 1_000_000)
        require_count("warmup", self.warmup, 10, 1_000_000)
        checked("target_accept", self.target_accept, (0.5, 0.9999))


@dataclass(frozen=True, eq=False)
class Calibration:
    """A fit file's contents. Rows after `until` are held out, to test forecasts against."""

    model: Model
    _: KW_ONLY
    priors: Mapping[str, Any] = field(default_factory=dict)
    set: Mapping[str, str | float] = field(default_factory=dict)
    observe: Sequence[Observe] = ()
    snapshot: Snapshot | None = None
    start: float = 0.0
    until: float | None = None
    r0_at: float | None = None
    sampler: Sampler = Sampler()
    name: str = "fit"
    assumption: str = ""
    sources: str = ""
    published_r0: float | None = None

    def __post_init__(self) -> None:
        priors = {}
        for name, prior in self.priors.items():
            with located(f"priors.{name}"):
                priors[name] = as_law(prior)
        series: dict[str, Observe] = {}
        for one in [self.observe] if isinstance(self.observe, Observe) else self.observe:
            name = one.name
            while name in series:
                name = f"{name}_{len(series) + 1}"
            series[name] = dataclasses.replace(one, name=name)
        object.__setattr__(self, "priors", priors)
        object.__setattr__(self, "observe", tuple(series.values()))
        for name in ("start", "until", "r0_at", "published_r0"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, finite_number(name, getattr(self, name)))

    def split(self) -> tuple[list[Observe], list[Observe]]:
        """The series that are fitted, and those that are held out."""
        until = np.inf if self.until is None else self.until
        fitted = (one.rows(np.asarray(one.times) <= until) for one in self.observe)
        held_out = (one.rows(np.asarray(one.times) > until) for one in self.observe)
        return list(filter(None, fitted)), list(filter(None, held_out))

    def replace(self, **changes: Any) -> "Calibration":
        """A copy with some fields changed."""
        require_known("keyword", changes, [field.name for field in dataclasses.fields(self)])
        return dataclasses.replace(self, **changes)


def _plain(value: Any) -> Any:
    if isinstance(value, Model):
        try:
            return describe(value)
        except InputError:
            return None
    if isinstance(value, Calibration | Observe | Snapshot | Sampler):
        return {f.name: _plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return value.tolist()
    return str(value) if hasattr(value, "build") else value


def to_plain(calibration: Calibration) -> dict[str, Any]:
    """Everything as JSON data. A model with no written form becomes None."""
    return dict(_plain(calibration))


def from_plain(plain: Mapping[str, Any], model: Model | None = None) -> Calibration:
    if model is None and plain["model"] is None:
        raise InputError(
            "this fit's model has no written form: open it with load_fit(path, model=...)"
        )
    rebuilt = {
        "model": build_model(plain["model"]) if model is None else model,
        "observe": [Observe(**one) for one in plain["observe"]],
        "snapshot": plain["snapshot"] and Snapshot(**plain["snapshot"]),
        "sampler": Sampler(**plain["sampler"]),
    }
    return Calibration(**{**plain, **rebuilt})
