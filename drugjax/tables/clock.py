"""A table's times, as numbers or dates, put on the model's clock."""

import calendar
import datetime as dt
import math
from collections.abc import Sequence
from dataclasses import dataclass

from drugjax.errors import InputError, require_known

DAYS = {"day": 1.0, "week": 7.0, "month": 365.25 / 12, "quarter": 365.25 / 4, "year": 365.25}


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
        return self.times_of([as_datetime(moment)])[0] if isinstance(moment, dt.date) else moment

    def times_of_moments(self, moments: Sequence[float | dt.date]) -> list[float]:
        """Dates together, so that all or none of them are taken as whole months."""
        dates = [moment for moment in moments if isinstance(moment, dt.date)]
        times = iter(self.times_of([as_datetime(date) for date in dates]) if dates else ())
        return [next(times) if isinstance(moment, dt.date) else moment for moment in moments]

    def times_of(self, moments: Sequence[dt.datetime]) -> list[float]:
        unit = self._model_unit()
        if isinstance(self.origin, dt.date):
            zero = as_datetime(self.origin)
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

    @property
    def counts_years(self) -> bool:
        """Whether the number 2019 can stand as it is for the year 2019."""
        return self.unit.casefold().removesuffix("s") not in DAYS.keys() - {"year"}

    def time_of_year(self, year: float) -> float:
        """The model's time at a decimal year."""
        if self.counts_years:
            return year
        whole = math.floor(year)
        first, last = self.times_of([dt.datetime(whole + n, 1, 1) for n in (0, 1)])
        return first + (year - whole) * (last - first)

    def length_of(self, unit: str | None) -> float:
        """One `unit` in model time."""
        return 1.0 if unit is None else DAYS[_unit(unit)] / DAYS[self._model_unit()]


def as_datetime(moment: dt.date) -> dt.datetime:
    if isinstance(moment, dt.datetime):
        return moment.replace(tzinfo=None)
    return dt.datetime(moment.year, moment.month, moment.day)
