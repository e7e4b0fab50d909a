"""Entries put on the model's clock, and the checks that need all of their times."""

import datetime as dt
import itertools
import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from drugjax.errors import InputError
from drugjax.tables.clock import Clock, as_datetime
from drugjax.tables.entries import Entry, Found
from drugjax.tables.grid import Cell, Grid
from drugjax.tables.numbers import read_numbers, text_readings
from drugjax.tables.options import TableOptions
from drugjax.tables.periods import Period, as_shown, decoded, read_periods
from drugjax.tables.sift import skip_hint, warn
from drugjax.tables.spellings import PARTS_IN_YEAR, YEAR, cleaned, is_part_of_year
from drugjax.tables.table import SECTION
from drugjax.tables.words import folded, unit_named

Moment = float | dt.date
NUMBER, DATE, PLAIN_YEAR = "number", "date", "plain year"
TOLERANCE = 1e-9


@dataclass(frozen=True)
class Timing:
    """How a table's times relate to the model's, and which of them are wanted."""

    clock: Clock
    unit: str | None = None
    origin: Moment | None = None
    first: Moment | None = None
    last: Moment | None = None


class Span(NamedTuple):
    """A label on the model's clock. A number or a date ends where it starts."""

    kind: str
    start: float
    end: float
    day: dt.datetime | None = None  # its start by the calendar

    @property
    def is_period(self) -> bool:
        """A bare year, in a model that counts years, is a point on its clock."""
        return self.kind not in (NUMBER, DATE, PLAIN_YEAR)


@dataclass(frozen=True, slots=True)
class Timed:
    entry: Entry
    levels: tuple[str, ...]
    span: Span

    @property
    def key(self) -> tuple[float, tuple[str, ...]]:
        return round(self.span.start, 9), self.levels


def _on_clock(periods: Sequence[Period], clock: Clock) -> list[Span]:
    moments = list({moment for period in periods for moment in period[1:]})
    times = dict(zip(moments, clock.times_of(moments), strict=True))
    return [Span(kind, times[start], times[end], start) for kind, start, end in periods]


def _numbers(
    cells: Sequence[Cell], numbers: Sequence[float], found: Found, timing: Timing
) -> list[Span]:
    clock, length = timing.clock, timing.clock.length_of(timing.unit)
    if timing.origin is not None or timing.unit is not None:
        if length != 1 and timing.origin is None:
            raise InputError("time_unit needs origin: the model's time at the table's time 0")
        zero = 0.0 if timing.origin is None else clock.time_of(timing.origin)
        return [Span(NUMBER, zero + length * n, zero + length * n) for n in numbers]
    unit = unit_named(found.time_heading)
    years = [1800 <= number < 2200 for number in numbers]
    if clock.start < 10_000 and 20_000 < min(numbers) < 80_000:
        raise InputError(
            f"the time {numbers[0]:g} in {cells[0].address} looks like a spreadsheet's number for "
            "a date. Format the column as dates; or set origin = 0 if it is a time on the model's "
            "clock"
        )
    if clock.counts_years and 2 * sum(years) >= len(years) and max(numbers) > 10_000:
        raise InputError(
            f"{cells[numbers.index(max(numbers))]} is no year, as the others are. Has a footnote "
            "run into it? If it is a time on the model's clock, set origin = 0"
        )
    if all(years) and (clock.counts_years or unit in (None, "year")):
        if clock.counts_years or isinstance(clock.origin, dt.date):
            whole = all(number.is_integer() for number in numbers) and unit in (None, "year")
            at = {n: clock.time_of_year(n) for year in set(numbers) for n in (year, year + 1)}
            kind = NUMBER if not whole else PLAIN_YEAR if clock.counts_years else "year"
            return [Span(kind, at[n], at[n + whole]) for n in numbers]
        if unit == "year" or 1800 <= clock.start < 2200:
            raise InputError(
                f"{cells[0]} is a year, but the model counts {clock.unit.removesuffix('s')}s. Give "
                "start as a date, such as start = 2021-01-01; or set origin = 0 if it is no year"
            )
    elif unit and not clock.counts_years and unit != clock.unit.casefold().removesuffix("s"):
        warn(
            f"the times under {found.time_heading!r} are taken as {clock.unit.removesuffix('s')}s, "
            "the model's unit. Set time_unit and origin to say what they count"
        )
    elif unit not in (None, "year") and clock.unit.casefold().removesuffix("s") == "year":
        warn(
            f"the times under {found.time_heading!r} are taken as years, the model's unit. Set "
            "time_unit and origin to say what they count, or name two columns, as in "
            'time = ["Year", "Month"]'
        )
    return [Span(NUMBER, number, number) for number in numbers]


def spans_of(
    entries: Sequence[Entry], found: Found, grid: Grid, options: TableOptions, timing: Timing
) -> list[Span]:
    stamps = as_shown([entry.stamp for entry in entries])
    if timing.origin is None and timing.unit is None:
        stamps = decoded(stamps, found.time_heading, options)
    texts = [cleaned(one.text) for one in stamps]
    financial = options.year_starts and all(re.fullmatch(YEAR, t) for t in texts)
    if all(map(text_readings, texts)) and not financial:
        cells = [
            one.cell
            if isinstance(one.cell.value, int | float)
            else Cell(t, one.cell.row, one.cell.column)
            for one, t in zip(stamps, texts, strict=True)
        ]
        return _numbers(cells, read_numbers(cells, grid, options.decimal), found, timing)
    periods = read_periods(stamps, found.time_heading, options)
    return _on_clock(periods, timing.clock)


def beyond(
    end: Moment | None, side: int, clock: Clock, spans: Sequence[Span]
) -> Callable[[Span], bool]:
    """The test of whether a span starts before `from` (side -1) or after `to` (side 1)."""
    if end is None:
        return lambda _: False
    if isinstance(end, dt.date):
        # By the calendar, since a day's time on the clock depends on whether months count as equal.
        day = as_datetime(end)
        if all(span.day for span in spans):
            return lambda span: side * ((span.day or day) - day) > dt.timedelta(0)
    elif spans[0].kind != NUMBER and 1800 <= end < 2200 and end > max(span.end for span in spans):
        end = clock.time_of_year(end)  # beside calendar labels, 2019 is that year's start
    limit = clock.time_of(end)
    return lambda span: side * (span.start - limit) > TOLERANCE


def require_order_within_years(timed: Sequence[Timed]) -> None:
    """Under a year that is written once, "Nov, Dec, Jan" has lost the next year's label."""
    blocks: dict[object, list[Timed]] = {}
    for one in timed:
        if (year := one.entry.stamp.year_cell) and not one.entry.stamp.is_total:
            block = (year.row, year.column, one.levels, one.span.kind, one.entry.headings)
            blocks.setdefault(
                (*block, one.entry.table.runs_across and one.entry.value.row), []
            ).append(one)
    for own in blocks.values():
        if len({one.span.start for one in own}) < len(own):
            continue  # repeated times have an error of their own
        steps = [b.span.start > a.span.start for a, b in itertools.pairwise(own)]
        if len(set(steps)) > 1:
            stamp = own[steps.index(False) + 1].entry.stamp
            raise InputError(
                f"{stamp.cell} is out of order if its year is that of {stamp.year_cell}. Write its "
                'year beside it, or for financial years set, say, year_starts = "April"'
            )


def require_no_nesting(timed: Sequence[Timed]) -> None:
    """A year beside its own quarters would count the same people twice."""
    if len({one.span.kind for one in timed}) < 2:
        return
    ordered = sorted(timed, key=lambda one: (one.levels, one.span.start, -one.span.end))
    for outer, inner in itertools.pairwise(one for one in ordered if holds(one)):
        apart = outer.levels != inner.levels or outer.span.kind == inner.span.kind
        if not apart and inner.span.start < outer.span.end - TOLERANCE:
            kinds = [one.span.kind for one in (inner, outer) if one.span.kind in PARTS_IN_YEAR]
            keys = " or ".join(f'frequency = "{kind}"' for kind in kinds)
            raise InputError(
                f"{inner.entry.stamp.cell} lies within {outer.entry.stamp.cell}. "
                + (f"Choose with {keys}" if kinds else "Leave one out with skip")
            )


def holds(one: Timed) -> bool:
    return one.entry.value.value != ""


def _remedy(first: Entry, second: Entry, found: Found, wanted_time: Sequence[str]) -> str | None:
    """The key that tells apart two entries of the same time, if their labels differ."""
    table, row = first.table, first.value.row
    if apart := [h for h in first.headings if h.text not in {o.text for o in second.headings}]:
        return f'Pick columns with where = {{ heading = "{apart[-1].text}" }}'
    if second.table is not table:
        titles = table.sections(row)
        if titles and titles[-1].text not in {
            c.text for c in second.table.sections(second.value.row)
        }:
            return f'Pick a table with where = {{ {SECTION} = "{titles[-1].text}" }}'
        return (
            f'They are in two tables: leave one out, as in skip = ["{second.value.address}:ZZ999"]'
        )
    for column in range(0 if found.across else table.header.width):
        one, two = (table.label(entry.value.row, column) for entry in (first, second))
        name = table.header.name(column)
        finer = "_" not in folded(name) and unit_named(name) not in (None, "year")
        if one.text != two.text and (finer or is_part_of_year(one.text)):
            both = json.dumps([*wanted_time, name], ensure_ascii=False)
            return f"To join the columns of time, set time = {both}"
    ignored = () if found.across else (first.value.column, first.stamp.cell.column)
    if difference := table.difference(row, second.value.row, ignored):
        name, cell = difference
        if not name:
            other = table.label(second.value.row, cell.column)
            return f"To do without the second, {skip_hint(other, second.value)}"
        return f'Pick rows with where = {{ "{name}" = "{cell.text}" }}'
    marks = [entry.stamp.cell.text.replace(" ", "") for entry in (first, second)]
    if marks[0] != marks[1] and any(cleaned(text) != text.casefold() for text in marks):
        return f"To do without the first, {skip_hint(first.stamp.cell, first.value)}"
    return None


def require_no_repeats(
    timed: Sequence[Timed], found: Found, time: Sequence[str], strict: bool
) -> None:
    """Entries of one time and level are an error if a label tells them apart, or if `strict`."""
    seen: dict[object, Entry] = {}
    repeats = [
        (first, one.entry)
        for one in timed
        if (holds(one) or one.entry.table.grid.count(one.entry.value.row) > 1)
        and (first := seen.setdefault((one.key, one.span.kind), one.entry)) is not one.entry
    ]
    for first, second in repeats[:1000]:
        remedy = _remedy(first, second, found, time)
        two_rows = found.across and first.value.row != second.value.row
        if remedy or strict or two_rows:
            cells = f"{first.stamp.cell} and {second.stamp.cell} are the same time"
            if first.stamp.cell == second.stamp.cell:
                count = len({first.value.row, *(b.value.row for a, b in repeats if a is first)})
                cells = f"{first.value} and {second.value} are at the same time"
                cells += f", in {count} rows with the same label" * two_rows
            remedy = remedy or f'Leave one out with skip = ["{second.value.address}"]'
            raise InputError(
                f"{cells}. {remedy}" + ", or keep all with repeats = true" * (not strict)
            )
    if repeats:
        warn(
            f"{repeats[0][0].stamp.cell} and {repeats[0][1].stamp.cell} are the same time, and "
            "both are used. Set repeats = true if that is meant"
        )
