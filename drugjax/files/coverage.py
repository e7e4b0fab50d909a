"""When each row of an `[[observe]]` stands, and what `total(...)` covers in it."""

import contextlib
import datetime as dt
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from drugjax.calibration.observe import spacing
from drugjax.errors import InputError
from drugjax.tables.series_table import Series
from drugjax.tables.sift import warn
from drugjax.tables.spellings import cleaned, dates
from drugjax.tables.timing import DATE, PLAIN_YEAR
from drugjax.tables.words import plain

SINCE_PREVIOUS = "since_previous"
Row = Float[np.ndarray, " row"]
# The first format reads these labels, and takes each for the instant at which its period starts.
_FIRST_FORMAT_LABEL = re.compile(r"\d{4}[-M]\d\d|\d{4}[- ]?[QT][1-4]|[^\W\d]{3,9}\.?[- ]\d{4}")


class Asked(NamedTuple):
    """What the fit file says."""

    name: str
    totals: bool  # whether the likelihood uses total(...)
    period: Row | float | str | None
    time_is: str | None
    start: float
    format: int


class Coverage(NamedTuple):
    times: Row
    period: Row | float | None
    time_is: str


def _ends(series: Series, every: bool = False) -> tuple[Row, Row]:
    spans = [one.span for one in (series.every_row if every else series.rows)]
    return np.array([span.start for span in spans]), np.array([span.end for span in spans])


def _period(asked: Asked, times: Row, every_time: Row) -> Row | float | None:
    if not isinstance(asked.period, str):
        return asked.period
    if asked.time_is == "start":
        raise InputError(f'period = "{SINCE_PREVIOUS}" needs time_is = "end"')
    marks = np.unique([asked.start, *every_time])
    return times - marks[np.maximum(np.searchsorted(marks, times) - 1, 0)]


def _even_gap(series: Series) -> float | None:
    with contextlib.suppress(InputError):
        return spacing(_ends(series, every=True)[0])
    return None


def _from_instants(series: Series, asked: Asked) -> Coverage:
    times, every_time = _ends(series)[0], _ends(series, every=True)[0]
    period = _period(asked, times, every_time)
    if period is None and asked.totals:
        period = spacing(every_time)
    return Coverage(times, period, asked.time_is or "end")


def _covers(series: Series, asked: Asked, found: Coverage) -> str:
    row = int(np.argmin(found.times))
    length = 0 if found.period is None else np.broadcast_to(found.period, len(found.times))[row]
    begin = found.times[row] - length * (found.time_is == "end")
    label = series.rows[row].entry.stamp.label
    if not asked.totals:
        return f"{asked.name}: the row {label!r} stands at {found.times[row]:g}"
    return f"{asked.name}: total(...) in the row {label!r} covers {begin:g} to {begin + length:g}"


def _instants(series: Series, asked: Asked) -> Coverage:
    found, kind = _from_instants(series, asked), series.rows[0].span.kind
    days = (dates(cleaned(one.entry.stamp.text)).values() for one in series.rows)
    monthly = kind == DATE and all(any(day.day == 1 for day in own) for own in days)
    if not asked.totals or isinstance(asked.period, str) or not (monthly or kind == PLAIN_YEAR):
        return found
    if asked.time_is is None:
        warn(
            f'{_covers(series, asked, found)}, the time before it. Set time_is = "start" if a row '
            'is the total for the period that it names, or time_is = "end" to keep this'
        )
    elif kind == PLAIN_YEAR and asked.period is None and not np.isclose(found.period or 1, 1):
        warn(
            f"{_covers(series, asked, found)}, the gap between rows. Set period = 1 if a row is "
            f"one year's total, or period = {found.period:g} to keep this"
        )
    return found


def _from_labels(series: Series, asked: Asked) -> Coverage:
    starts, ends = _ends(series)
    period = _period(asked, ends, _ends(series, every=True)[1])
    if period is None and asked.totals:
        period = ends - starts
    # A total over some other length, such as twelve months to each month, ends with its label.
    rolling = period is not None and bool(np.any(np.abs(period / (ends - starts) - 1) > 0.11))
    time_is = asked.time_is or ("end" if rolling or isinstance(asked.period, str) else "start")
    return Coverage(ends if time_is == "end" else starts, period, time_is)


def _in_first_format(series: Series, asked: Asked) -> bool:
    stamps = [one.entry.stamp for one in series.rows]
    return asked.format == 1 and all(
        one.year_cell is None
        and (isinstance(one.cell.value, dt.date) or _FIRST_FORMAT_LABEL.fullmatch(plain(one.text)))
        for one in stamps
    )


def coverage(series: Series, asked: Asked, financial: bool) -> Coverage:
    if not any(one.span.is_period for one in series.rows):
        return _instants(series, asked)
    found, gap = _from_labels(series, asked), _even_gap(series)
    starts, ends = _ends(series)
    by_spacing = asked.totals and asked.period is None
    sparse = by_spacing and gap is not None and gap > 1.1 * np.max(ends - starts)
    if not financial and _in_first_format(series, asked) and (gap or not by_spacing):
        if sparse or found.time_is == "end":
            kept = _from_instants(series, asked)
            warn(
                f"{_covers(series, asked, kept)}, since format 1 takes a label for the instant at "
                "which its period starts. Write format = 2 at the top to read it as a period"
            )
            return kept
        if asked.totals and asked.time_is is None:
            warn(
                f"{_covers(series, asked, found)}, as its label says, and not the period before. "
                'Set time_is = "start" to confirm it'
            )
    elif sparse:
        warn(
            f"{_covers(series, asked, found)}, as its label says, though the rows are {gap:g} "
            "apart. Set period to confirm it, or to give another length"
        )
    return found
