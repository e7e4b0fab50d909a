"""An `[[observe]]` of a fit file, read into a series of observations."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from drugjax.calibration.laws import Law, as_law
from drugjax.calibration.observe import Observe
from drugjax.errors import InputError, located
from drugjax.files.coverage import SINCE_PREVIOUS, Asked, coverage
from drugjax.files.table_keys import Names, SeriesKeys
from drugjax.files.toml import beside
from drugjax.tables.amounts import read_amounts, read_column
from drugjax.tables.clock import Clock
from drugjax.tables.series_table import Series
from drugjax.tables.sift import skip_hint
from drugjax.tables.spellings import is_partial

_TWO = Field(min_length=2, max_length=2)


class ObserveKeys(SeriesKeys):
    time: Annotated[Names, Field(min_length=1, max_length=3)]
    column: str
    likelihood: str
    name: str | None = None
    period: float | str | None = None
    bounds: Annotated[list[str], _TWO] | None = None
    suppressed: Annotated[list[float], _TWO] | None = None


class Setting(NamedTuple):
    """What a series needs to know of its fit."""

    path: Path
    format: int
    clock: Clock
    start: float
    strata: Mapping[str, Sequence[str]]
    names: Collection[str]  # those that a likelihood takes from the model, and not from the table


def _is_for_counts(law: Law) -> bool:
    import numpyro.distributions as dist

    name = getattr(law, "family", "")
    support = getattr(getattr(dist, name, None), "support", None)
    # Some families are functions that choose a class, and have no support until they are called.
    chosen = any(word in name for word in ("Binomial", "Bernoulli", "Geometric", "Poisson"))
    return chosen or bool(getattr(support, "is_discrete", False))


def _column(series: Series, name: str, entry: ObserveKeys, rows: np.ndarray) -> np.ndarray:
    values = read_column(series, name, entry.decimal, rows)
    for row in np.flatnonzero(rows & np.isnan(values))[:1]:
        value = series.cells()[row]
        raise InputError(
            f"{name} has no finite value in {series.cells(name)[row]}, which {value.address} "
            f'needs. Fill it in, or set skip = ["{value.address}"]'
        )
    return values


def _require_whole_periods(series: Series, rows: np.ndarray) -> None:
    for row in np.flatnonzero(rows):
        when = series.rows[row].entry.stamp
        for cell in filter(None, (when.cell, when.year_cell)):
            if is_partial(cell.text) and (cell is when.cell or when.is_total):
                raise InputError(
                    f"{cell} is only part of its period. Give each row's length in a column named "
                    f"by period, or {skip_hint(cell)}"
                )


def read_observe(entry: ObserveKeys, fit: Setting) -> Observe:
    with located("likelihood"):
        law = as_law(entry.likelihood)
    if entry.suppressed and not entry.suppressed[0] <= entry.suppressed[1]:
        raise InputError("suppressed must run from low to high")
    totals = {name for name in law.names if name.startswith("total(")}
    others = sorted(law.names - totals - set(fit.names))
    lengths = entry.period if isinstance(entry.period, str) else None
    needed = {"period": [lengths] if lengths and lengths != SINCE_PREVIOUS else []}
    needed["bounds"] = entry.bounds or []
    by = entry.levels(fit.strata)
    series = entry.series(fit.path, fit.clock, by, [*others, *needed["period"], *needed["bounds"]])
    for key, names in needed.items():
        if absent := [name for name in names if not series.has(name)]:
            raise InputError(f"{key}: the table has no column {absent[0]!r}")
    unit, name = fit.clock.length_of(entry.time_unit), entry.name or entry.column
    with located(beside(fit.path, entry.data)):
        amounts = read_amounts(
            series,
            entry.decimal,
            counts=_is_for_counts(law),
            suppressed=entry.suppressed,
            bounds=entry.bounds,
        )
        if not (known := amounts.known).any():
            raise InputError(f"{name} has no values")
        columns = {own: _column(series, own, entry, known) for own in others if series.has(own)}
        period: np.ndarray | float | str | None = entry.period
        if needed["period"]:
            period = unit * _column(series, needed["period"][0], entry, known)
        else:
            _require_whole_periods(series, known)
            period = unit * entry.period if isinstance(entry.period, float) else period
    asked = Asked(name, bool(totals), period, entry.time_is, fit.start, fit.format)
    found = coverage(series, asked, financial=entry.year_starts is not None)
    rows = [series.rows[row] for row in np.flatnonzero(known)]
    return Observe(
        found.times[known],
        amounts.values[known],
        law,
        name=name,
        columns={own: values[known] for own, values in columns.items()},
        period=None if found.period is None else np.broadcast_to(found.period, len(known))[known],
        time_is=found.time_is,
        bounds=(amounts.low[known], amounts.high[known]),
        by={own.stratum: [one.levels[axis] for one in rows] for axis, own in enumerate(by)},
        labels=[one.entry.stamp.label for one in rows],
        left_out=[*series.left_out, *amounts.left_out],
    )
