"""Fit files, and the fits that ship with drugjax."""

import datetime as dt
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field

from drugjax.calibration.calibration import Calibration, Sampler, Snapshot
from drugjax.calibration.laws import as_law
from drugjax.calibration.observe import Observe
from drugjax.calibration.program import compile_program
from drugjax.catalogue import CATALOGUE
from drugjax.errors import InputError, located, unknown_name
from drugjax.files.model_file import ModelReference, looks_like_name
from drugjax.files.toml import Section, beside, reading
from drugjax.model.model import equations_of
from drugjax.tables.clock import Clock
from drugjax.tables.headings import TableOptions
from drugjax.tables.series_table import read_series
from drugjax.tables.value_table import read_state
from drugjax.text import PathLike

Moment = float | dt.date | dt.datetime
_SINCE_PREVIOUS = "since_previous"


class _Table(Section):
    data: str
    where: dict[str, str | float] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None

    def options(self, day_first: bool | None = None) -> TableOptions:
        return TableOptions(self.where, self.decimal, day_first, self.encoding, self.sheet)


class _Observe(_Table):
    time: str
    column: str
    likelihood: str
    name: str | None = None
    first: Moment | None = Field(None, alias="from")
    last: Moment | None = Field(None, alias="to")
    period: float | str | None = None
    time_is: Literal["end", "start"] = "end"
    time_unit: str | None = None
    origin: Moment | None = None
    day_first: bool | None = None


class _Snapshot(_Table):
    steady: list[str]
    remainder: str | None = None
    error: float = Snapshot.error
    horizon: float = Snapshot.horizon
    drift: float = Snapshot.drift


class _Sampler(Section):
    chains: int = Sampler.chains
    draws: int = Sampler.draws
    warmup: int = Sampler.warmup
    target_accept: float = Sampler.target_accept


class _FitFile(ModelReference):
    name: str | None = None
    start: Moment | None = None
    until: Moment | None = None
    r0_at: Moment | None = None
    assumption: str = ""
    sources: str = ""
    published_r0: float | None = None
    priors: dict[str, str] = {}
    set: dict[str, str | float] = {}
    observe: list[_Observe] = []
    snapshot: _Snapshot | None = None
    sampler: _Sampler | None = None


def shipped_fits() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    # A checkout keeps them at its top; a wheel, inside the package.
    root = (
        package.parent
        if (package.parent / "pyproject.toml").exists() and (package.parent / "fits").exists()
        else package / "shipped"
    )
    return {path.stem: path for path in sorted((root / "fits").glob("*.toml"))}


def _observe(entry: _Observe, path: Path, clock: Clock, taken: set[str]) -> Observe:
    with located("likelihood"):
        law = as_law(entry.likelihood)
    others = sorted(name for name in law.names - taken if not name.startswith("total("))
    by_column = isinstance(entry.period, str) and entry.period != _SINCE_PREVIOUS
    wanted = [*others, str(entry.period)] if by_column else others
    series = read_series(
        beside(path, entry.data), entry.time, entry.column, wanted, entry.options(entry.day_first)
    )
    length = clock.length_of(entry.time_unit)
    zero = 0.0 if entry.origin is None else clock.time_of(entry.origin)
    if isinstance(series.times[0], dt.datetime):
        times = np.array(clock.times_of(series.times))
    elif length != 1 and entry.origin is None:
        raise InputError("time_unit needs origin: the model's time at the table's time 0")
    else:
        times = zero + length * np.array(series.times)
        if entry.origin is None and clock.start < 10_000 and 20_000 < times.min() < 80_000:
            raise InputError(
                f"the time {times[0]:g} looks like a spreadsheet's number for a date. Format the "
                "column as dates; or set origin = 0 if it is a time on the model's clock"
            )
    period: float | np.ndarray | None = None
    if by_column:
        if entry.period not in series.columns:
            raise InputError(f"period: the table has no column {entry.period!r}")
        period = length * np.array(series.columns[str(entry.period)])
    elif entry.period == _SINCE_PREVIOUS:
        if entry.time_is == "start":
            raise InputError(f'period = "{_SINCE_PREVIOUS}" needs time_is = "end"')
        marks = np.unique([clock.start, *times])
        period = times - marks[np.maximum(np.searchsorted(marks, times) - 1, 0)]
    elif isinstance(entry.period, float):
        period = length * entry.period
    first, last = (
        default if end is None else clock.time_of(end)
        for end, default in ((entry.first, -np.inf), (entry.last, np.inf))
    )
    return Observe(
        times,
        np.where(
            (times >= first - 1e-9) & (times <= last + 1e-9), series.columns[entry.column], np.nan
        ),
        law,
        name=entry.name or entry.column,
        columns={name: series.columns[name] for name in others if name in series.columns},
        period=period,
        time_is=entry.time_is,
    )


def load_calibration(source: PathLike) -> Calibration:
    """A shipped fit by name, or a fit file, with its model and data read in."""
    shipped = shipped_fits()
    if isinstance(source, str) and source in shipped:
        source = shipped[source]
    elif looks_like_name(source):
        error = unknown_name("fit", str(source), shipped)
        raise InputError(
            f"{error}. A model needs a fit file, with priors and data"
            if source in CATALOGUE
            else str(error)
        )
    path = Path(source)
    with reading(path, _FitFile) as document:
        model = document.load(path)
        equations = equations_of(model)
        clock = Clock(model.time_unit, document.start or 0.0)
        taken = {
            *equations.compartments,
            *equations.parameters,
            *equations.definitions,
            *document.priors,
            *document.set,
            "t",
        }
        observe = []
        for position, entry in enumerate(document.observe, 1):
            with located(f"observe.{position}"):
                observe.append(_observe(entry, path, clock, taken))
        if document.start is None and any(np.min(one.times) > 1000 for one in observe):
            raise InputError(
                "the times look like years, so give start: the time of the initial state"
            )
        snapshot = None
        if table := document.snapshot:
            with located("snapshot"):
                state = read_state(
                    beside(path, table.data), equations.compartments, table.options()
                )
                snapshot = Snapshot(state, **table.model_dump(exclude=set(_Table.model_fields)))
        with located("sampler"):
            sampler = Sampler(**document.sampler.model_dump()) if document.sampler else Sampler()
        calibration = Calibration(
            model,
            observe=observe,
            snapshot=snapshot,
            sampler=sampler,
            start=clock.start,
            until=None if document.until is None else clock.time_of(document.until),
            r0_at=None if document.r0_at is None else clock.time_of(document.r0_at),
            name=document.name or path.stem,
            **document.model_dump(
                include={"priors", "set", "assumption", "sources", "published_r0"}
            ),
        )
        compile_program(calibration)  # checks every name while the file's lines are at hand
        return calibration
