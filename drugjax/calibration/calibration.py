"""What is to be fitted: a model, priors and data. It holds no results and reads no files."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from drugjax.calibration.observe import Observe
from drugjax.calibration.priors import ByLevel, Walk, as_prior
from drugjax.errors import InputError, located, require_count, require_known
from drugjax.model.description import build_model, describe
from drugjax.model.model import NON_NEGATIVE, Model, checked, start_of
from drugjax.model.parser import finite_number

SNAPSHOT = "snapshot_drift"


def _positive(name: str, value: Any) -> float:
    if not finite_number(name, value) > 0:
        raise InputError(f"{name} must be above 0, not {value}")
    return float(value)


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
    """A fit file's contents. Rows after `until` are held out, to test forecasts against.

    A prior may also be a dict with a fit file's keys, for one by stratum or a random walk. `start`
    is by default the model's own.
    """

    model: Model
    _: KW_ONLY
    priors: Mapping[str, Any] = field(default_factory=dict)
    set: Mapping[str, str | float] = field(default_factory=dict)
    observe: Sequence[Observe] = ()
    snapshot: Snapshot | None = None
    start: float = None  # type: ignore[assignment]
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
                priors[name] = as_prior(prior)
        series: dict[str, Observe] = {}
        for one in [self.observe] if isinstance(self.observe, Observe) else self.observe:
            name = one.name
            while name in series:
                name = f"{name}_{len(series) + 1}"
            series[name] = dataclasses.replace(one, name=name)
        object.__setattr__(self, "priors", priors)
        object.__setattr__(self, "observe", tuple(series.values()))
        if self.start is None:
            object.__setattr__(self, "start", start_of(self.model))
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


def series_keys(calibration: Calibration) -> dict[str, str]:
    """Each series' name as netCDF allows it, and different from every other."""
    keys: dict[str, str] = {}
    taken = {
        "chain",
        "draw",
        *(("snapshot", "compartment", SNAPSHOT) if calibration.snapshot else ()),
    }
    for one in calibration.observe:
        key = "".join(c if c.isalnum() or c in "_-" else "_" for c in one.name)
        key = key.lstrip("-") or "observed"
        endings = ["", *(f"_{part}" for part in ("row", "time", "low", "high", *one.by))]
        while not taken.isdisjoint(key + ending for ending in endings):
            key += f"_{len(keys) + 1}"
        keys[one.name] = key
        taken.update(key + ending for ending in endings)
    return keys


def _plain(value: Any) -> Any:
    if isinstance(value, Model):
        try:
            return describe(value)
        except InputError:
            return None
    if isinstance(value, Calibration | Observe | Snapshot | Sampler | ByLevel | Walk):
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
