"""A table's times, as numbers or dates, put on the model's clock."""

import calendar
import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import dataclass

from drugjax.errors import InputError, require_known
from drugjax.tables.grid import Cell
from drugjax.tables.numbers import plain

DAYS = {"day": 1.0, "week": 7.0, "month": 365.25 / 12, "quarter": 365.25 / 4, "year": 365.25}
# English, French and Indonesian.
_MONTHS = (
    "jan",
    "feb|f[eé]v",
    "mar",
    "a[pv]r",
    "ma[yi]|mei",
    "jun|juin",
    "jul|juil",
    "aug|ao[uû]|ag[ut]",
    "sep",
    "o[ck]t",
    "nov",
    "d[eé][cs]",
)
_CLOCK = r"(?:[T ](\d{1,2}):(\d\d)(?::\d\d(?:\.\d+)?)?Z?)?"


def _month(word: str) -> str:
    return next(
        (str(n) for n, start in enumerate(_MONTHS, 1) if re.match(start, word, re.IGNORECASE)), "0"
    )


def date_readings(cell: Cell) -> dict[bool, dt.datetime]:
    """The cell's date with the day first (True) and with the month first (False), where it is
    one.
    """
    if isinstance(cell.value, dt.datetime):
        return dict.fromkeys((True, False), cell.value)
    text = plain(cell)
    parts: dict[bool, tuple[str | None, ...]] = {}
    if m := re.fullmatch(rf"(\d{{1,2}})([-/.])(\d{{1,2}})\2(\d{{4}}){_CLOCK}", text):
        parts = {True: (m[4], m[3], m[1], m[5], m[6]), False: (m[4], m[1], m[3], m[5], m[6])}
    elif m := re.fullmatch(rf"(\d{{4}})([-/.])(\d{{1,2}})\2(\d{{1,2}}){_CLOCK}", text):
        parts = {True: (m[1], m[3], m[4], m[5], m[6])}
    elif m := re.fullmatch(r"(\d{4})[-M](\d\d)", text):
        parts = {True: (m[1], m[2], "1")}
    elif m := re.fullmatch(r"(\d{4})[- ]?[QT]([1-4])", text):
        parts = {True: (m[1], str(3 * int(m[2]) - 2), "1")}
    elif m := re.fullmatch(
        r"(?:(\d{1,2})[- ])?([^\W\d]{3,9})\.?[- ](?:(\d{1,2}),? )?(\d{4})", text
    ):
        parts = {True: (m[4], _month(m[2]), m[1] or m[3] or "1")}
    if len(parts) == 1:
        parts[False] = parts[True]
    found = {}
    for day_first, fields in parts.items():
        try:
            found[day_first] = dt.datetime(*(int(field or 0) for field in fields))  # type: ignore[arg-type]
        except ValueError:
            continue
    return found


def read_dates(cells: Sequence[Cell], day_first: bool | None) -> list[dt.datetime]:
    found = [date_readings(cell) for cell in cells]
    orders = {True, False} if day_first is None else {day_first}
    for cell, options in zip(cells, found, strict=True):
        if not (orders := orders & options.keys()):
            raise InputError(f"{cell} is not a date in the same form as the others")
    for cell, options in zip(cells, found, strict=True):
        if len({options[order] for order in orders}) > 1:
            raise InputError(
                f"{cell} could be {options[True]:%d %B %Y} or {options[False]:%d %B %Y}. "
                "Set day_first = true for the first, or day_first = false for the second"
            )
    return [options[next(iter(orders))] for options in found]


def _unit(name: str) -> str:
    unit = name.casefold().removesuffix("s")
    require_known("time_unit", [unit], DAYS)
    return unit


def _decimal_year(moment: dt.datetime) -> float:
    days = (moment - dt.datetime(moment.year, 1, 1)) / dt.timedelta(1)
    return moment.year + days / (365 + calendar.isleap(moment.year))


@dataclass(frozen=True)
class Clock:
    """Model time. In years it is the calendar's; in another unit, a date of start is time 0."""

    unit: str
    origin: float | dt.date

    def _model_unit(self) -> str:
        if not self.unit:
            raise InputError(
                'the model needs a time_unit, such as "year" or "day", to use dates or another unit'
            )
        return _unit(self.unit)

    @property
    def start(self) -> float:
        return self.time_of(self.origin)

    def time_of(self, moment: float | dt.date) -> float:
        return self.times_of([_as_datetime(moment)])[0] if isinstance(moment, dt.date) else moment

    def times_of(self, moments: Sequence[dt.datetime]) -> list[float]:
        unit = self._model_unit()
        if isinstance(self.origin, dt.date):
            zero = _as_datetime(self.origin)
            offset = _decimal_year(zero) if unit == "year" else 0.0
        elif unit == "year":
            zero, offset = dt.datetime(2000, 1, 1), 2000.0
        else:
            raise InputError(
                "the times are dates, so start must be a date too, as in start = 2021-01-01"
            )
        # Whole months count as equal, so that a monthly table is evenly spaced.
        if unit not in ("day", "week") and all(
            m == dt.datetime(m.year, m.month, 1) for m in (zero, *moments)
        ):
            per_unit = round(DAYS[unit] / DAYS["month"])
            return [
                offset + (12 * (m.year - zero.year) + m.month - zero.month) / per_unit
                for m in moments
            ]
        if unit == "year":
            return [_decimal_year(moment) for moment in moments]
        return [(moment - zero) / dt.timedelta(DAYS[unit]) for moment in moments]

    def length_of(self, unit: str | None) -> float:
        """One `unit` in model time."""
        return 1.0 if unit is None else DAYS[_unit(unit)] / DAYS[self._model_unit()]


def _as_datetime(moment: dt.date) -> dt.datetime:
    if isinstance(moment, dt.datetime):
        return moment.replace(tzinfo=None)
    return dt.datetime(moment.year, moment.month, moment.day)
