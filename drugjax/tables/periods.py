"""A series' labels of time as periods, each with a start and an end."""

import datetime as dt
import itertools
import re
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from drugjax.errors import InputError
from drugjax.tables.grid import Cell
from drugjax.tables.numbers import text_readings
from drugjax.tables.options import TableOptions
from drugjax.tables.spellings import (
    PARTS_IN_YEAR,
    WEEK_OF,
    YEAR,
    Meaning,
    cleaned,
    dates,
    is_calendar,
    is_part_of_year,
    meanings,
    ordinal,
)
from drugjax.tables.words import folded, is_total, unit_named
from drugjax.tables.workbook import ShownDate

_SHORTER_THAN_YEAR = ("half", "quarter", "month", "week")


@dataclass(frozen=True, slots=True)
class Stamp:
    """An entry's time as written: one cell, or a year and its parts."""

    text: str
    cell: Cell  # the one that errors name
    year_cell: Cell | None = None  # where the year is written apart
    is_total: bool = False  # the whole year, beside its parts

    @property
    def label(self) -> str:
        shown = self.cell.value.shown if isinstance(self.cell.value, ShownDate) else self.text
        if self.year_cell and self.year_cell is not self.cell and is_part_of_year(self.cell.text):
            return f"{self.year_cell.text} {self.cell.text}"
        return shown.removesuffix(" 00:00:00")


class Period(NamedTuple):
    kind: str  # "date" for an instant, whose end is its start
    start: dt.datetime
    end: dt.datetime


def stamp(cells: Sequence[Cell], headings: Sequence[str], frequency: str | None) -> Stamp:
    """Join cells such as 2019 and 3, of which the headings or `frequency` give the units."""
    if len(cells) == 1:
        return Stamp(cells[0].text, cells[0])
    pairs = [(c, unit_named(h)) for c, h in zip(cells, headings, strict=True) if c.value != ""]
    dated = [cell for cell, _ in pairs if is_calendar(cell.text)]
    if not dated:
        # A part without its year may yet get one from above. A bare number is no time.
        text = " ".join(cell.text for cell in cells).strip()
        return Stamp(f"? {text}" if text_readings(cleaned(text)) else text, cells[0])
    year = min(dated, key=lambda cell: len(cleaned(cell.text)))
    parts = {}
    for cell, unit in pairs:
        text = cleaned(cell.text)
        if cell is year:
            continue
        if cell in dated:
            return Stamp(text, cell)
        if is_total(text) or (unit_named(text) == "year" and text.isalpha()):
            return Stamp(year.text, cell, year, is_total=True)
        unit = unit if unit not in (None, "year") else frequency
        if (number := ordinal(text)) and unit:
            parts[unit] = (f"{unit} {number}", cell)
        else:
            parts[meanings(text)[0].kind if is_part_of_year(text) else text] = (text, cell)
    if "day" in parts and (month := meanings(cleaned(parts.get("month", ("",))[0]))):
        day, cell = parts["day"]
        return Stamp(f"{cleaned(year.text)}-{month[0].number}-{day.split()[1]}", cell, year)
    if not parts:
        return Stamp(year.text, year)
    # Of a quarter and its month, the month says more.
    chosen = parts["month"] if parts.keys() == {"quarter", "month"} else None
    text, cell = chosen or (" ".join(t for t, _ in parts.values()), [*parts.values()][-1][1])
    return Stamp(f"{cleaned(year.text)} {text}", cell, year)


def with_years(stamps: Sequence[Stamp]) -> list[Stamp]:
    """Give Q2 in "2019 Q1, Q2", or March under a row that says 2019, the last year written."""
    found, year = [], None
    for one in stamps:
        if year and is_part_of_year(one.text):
            one = Stamp(f"{year[0]} {cleaned(one.text)}", one.cell, year[1])
        elif match := re.search(rf"(?:fy ?)?{YEAR}(?:[-/](?:{YEAR}|\d\d)\b)?", cleaned(one.text)):
            year = (match[0], one.year_cell or one.cell) if is_calendar(one.text) else None
        found.append(one)
    return found


def as_shown(stamps: Sequence[Stamp]) -> list[Stamp]:
    """A spreadsheet's dates as the years or months that it shows, unless that would move them."""
    values = [one.cell.value for one in stamps]
    if all(isinstance(v, dt.datetime) for v in values) and not all(
        isinstance(v, ShownDate) and v.day == 1 and (v.month == 1 or "M" in v.shown) for v in values
    ):
        return list(stamps)
    return [
        replace(one, text=value.shown) if isinstance(value, ShownDate) else one
        for one, value in zip(stamps, values, strict=True)
    ]


def _unit(heading: str, options: TableOptions) -> str | None:
    unit = options.frequency or unit_named(heading)
    return unit if unit in _SHORTER_THAN_YEAR else None


def decoded(stamps: Sequence[Stamp], heading: str, options: TableOptions) -> list[Stamp]:
    """Spell out codes that look like numbers: 201911, 20194, 2019.11 and 20191130."""
    texts = [cleaned(one.text) for one in stamps]
    unit = _unit(heading, options)
    if all(re.fullmatch(rf"{YEAR}[01]\d[0-3]\d", text) for text in texts):
        spelt = [f"{text[:4]}-{text[4:6]}-{text[6:]}" for text in texts]
        return [replace(one, text=text) for one, text in zip(stamps, spelt, strict=True)]
    matches = [re.fullmatch(rf"({YEAR})([.,]?)(\d\d?)", text) for text in texts]
    if not all(matches):
        return list(stamps)
    codes = [(int(m[1]), m[3]) for m in matches if m]
    parts = {part for _, part in codes}
    if any(m[2] for m in matches if m):
        padded = any(part[0] == "0" for part in parts) or all(len(part) == 2 for part in parts)
        months = padded and all(0 < int(part) <= 12 for part in parts)
        if months and "10" not in parts:  # a spreadsheet drops the last digit of 2019.10
            codes = [(year, part.ljust(2, "0")) for year, part in codes]
        turns = any((year + 1, "1") in codes for year, part in set(codes) if part == "4")
        quarters = parts <= set("1234") and (unit == "quarter" or turns)
        if not (options.frequency or quarters or (months and len(parts) > 2)):
            return list(stamps)
    elif all(int(part) == (year + 1) % 100 for year, part in codes) and options.year_starts:
        return [replace(one, text=f"{t[:4]}/{t[4:]}") for one, t in zip(stamps, texts, strict=True)]
    known = {(year, int(part)) for year, part in codes}
    if not unit and max(n for _, n in known) == 12 and any((y - 1, 12) in known for y, _ in known):
        unit = "month"
    if not unit:
        raise InputError(
            f'{stamps[0].cell} looks like a code for a period. Set frequency = "month", "quarter" '
            'or "week"; year_starts for a financial year; or origin = 0 if it is a plain number'
        )
    return [
        replace(one, text=f"{year} {unit} {part}")
        for one, (year, part) in zip(stamps, codes, strict=True)
    ]


def _read_dates(stamps: Sequence[Stamp], day_first: bool | None) -> list[dt.datetime]:
    found = [dates(cleaned(one.text)) for one in stamps]
    orders = {True, False} if day_first is None else {day_first}
    for one, options in zip(stamps, found, strict=True):
        if not (orders := orders & options.keys()):
            raise InputError(f"{one.cell} is not a date in the same form as the others")
        if day_first is None and re.search(r"\b\d\d?([-/.])\d\d?\1\d\d\b", one.text):
            raise InputError(f"{one.cell} has a year of two digits, so set day_first")
    for one, options in zip(stamps, found, strict=True):
        if len({options[order] for order in orders}) > 1:
            raise InputError(
                f"{one.cell} could be {options[True]:%d %B %Y} or {options[False]:%d %B %Y}. "
                "Set day_first = true for the first, or day_first = false for the second"
            )
    return [options[next(iter(orders))] for options in found]


def _bare_unit(
    bare: Sequence[tuple[Stamp, Sequence[Meaning]]], heading: str, options: TableOptions
) -> str:
    """What follows the year in labels such as 2008-09: a month, another part, or a last year."""
    first = bare[0][0]
    largest = max(m.number for _, found in bare for m in found if m.kind == "number")
    unit = _unit(heading, options)
    spans = {next((m.length for m in found if m.kind == "year"), None) for _, found in bare}
    as_years = None not in spans and len(spans) == 1
    if as_years and not (options.frequency and unit) and (options.year_starts or largest > 12):
        return "year"
    if unit and (options.frequency or largest <= PARTS_IN_YEAR[unit]):
        return unit
    if as_years and options.frequency == "year":
        return "year"
    if as_years and (spans == {1} or len({one.text for one, _ in bare}) > 1):
        years = 'year_starts = "April"' if spans == {1} else 'frequency = "year"'
        raise InputError(
            f"{first.cell} could be a month, or run from one year into a later one. Set "
            f'frequency = "month" for the first; for the second, say so as in {years}'
        )
    padded = all(re.search(r"\b\d\d\b", one.text) for one, _ in bare)
    if largest <= 12 and (padded or largest > 4):
        return "month"
    named = next((one for one, found in bare if found[-1].number > 12), first)
    raise InputError(
        f'{named.cell} does not say what part of the year it is. Set frequency = "week", '
        '"month", "quarter" or "half"'
    )


def _chosen(stamps: Sequence[Stamp], heading: str, options: TableOptions) -> list[Meaning]:
    found = [meanings(cleaned(one.text)) for one in stamps]
    pairs = list(zip(stamps, found, strict=True))
    bare = [(one, own) for one, own in pairs if any(m.kind == "number" for m in own)]
    unit = _bare_unit(bare, heading, options) if bare else ""
    # In French S1 is a half year, but beside S3 it is a week.
    weekly = _unit(heading, options) == "week" or any(own[0].kind == "week" for own in found if own)
    chosen = []
    for one, own in pairs:
        if any(m.kind == "number" for m in own):
            wanted = "year" if unit == "year" else "number"
            own = tuple(m._replace(kind=unit) for m in own if m.kind == wanted)
        own = tuple(m for m in own if 0 < m.number <= PARTS_IN_YEAR[m.kind] and m.year)
        if not own:
            raise InputError(f"{one.cell} is not a time in the same form as the others")
        chosen.append(own[-1] if weekly else own[0])
    short = [(s, m) for s, m in zip(stamps, chosen, strict=True) if m.style == "short"]
    if short and short[0][1].kind == "month" and _unit(heading, options) != "month":
        months = dict.fromkeys(12 * (m.year or 0) + m.number for _, m in short)
        gaps = [abs(a - b) for a, b in itertools.pairwise(months)]
        if not gaps or statistics.median(gaps) > 6:
            raise InputError(
                f"{short[0][0].cell} could be a month and a year, or a month and a day. Set "
                'frequency = "month" for the first, or write the dates with their years'
            )
    return chosen


def _month(year: int, months_later: int) -> dt.datetime:
    return dt.datetime(year + months_later // 12, months_later % 12 + 1, 1)


def _week(one: Stamp, year: int, week: int, heading: str) -> Period:
    # Week 1 holds 4 January. The CDC's weeks begin on a Sunday, and ISO's on a Monday.
    from_sunday = "mmwr" in folded(heading)
    first, following = (
        (day := dt.datetime(y, 1, 4)) - dt.timedelta((day.weekday() + from_sunday) % 7)
        for y in (year, year + 1)
    )
    if (start := first + dt.timedelta(weeks=week - 1)) >= following:
        raise InputError(f"{one.cell}: {year} has no week {week}")
    return Period("week", start, start + dt.timedelta(weeks=1))


def _period(one: Stamp, meaning: Meaning, heading: str, options: TableOptions) -> Period:
    kind, index, count, year, style = meaning
    assert year is not None
    financial = style in ("split", "fiscal")
    if financial and not options.year_starts:
        raise InputError(
            f'{one.cell} is a financial year. Say when it starts, as in year_starts = "April"'
        )
    # "March 2019" is that month whenever the year starts.
    by_calendar = kind in ("month", "week") and not financial and one.year_cell is None
    opening = 0 if by_calendar else (options.year_starts or 1) - 1
    if opening and style == "fiscal" and not options.year_named_for:
        raise InputError(
            f"{one.cell} could start or end in {year}. "
            'Set year_named_for = "start" or year_named_for = "end"'
        )
    if opening and style != "split" and options.year_named_for == "end":
        year -= 1
    if kind == "week":
        if opening:
            raise InputError(f"{one.cell}: weeks of a financial year cannot be read; give dates")
        return _week(one, year, index, heading)
    months = 12 // PARTS_IN_YEAR[kind]
    first = opening + ((index - 1 - opening) % 12 if kind == "month" else (index - 1) * months)
    months *= count
    named = next((k for k, n in PARTS_IN_YEAR.items() if n * months == 12), f"{months} months")
    return Period(named, _month(year, first), _month(year, first + months))


def _dated(one: Stamp, day: dt.datetime) -> Period:
    if not (week := WEEK_OF.match(cleaned(one.text))):
        return Period("date", day, day)
    start = day - dt.timedelta(6 if week["last"] else 0)
    return Period("week", start, start + dt.timedelta(weeks=1))


def read_periods(stamps: Sequence[Stamp], heading: str, options: TableOptions) -> list[Period]:
    dated = [one for one in stamps if dates(cleaned(one.text))]
    if not dated:
        chosen = _chosen(stamps, heading, options)
        return [_period(*pair, heading, options) for pair in zip(stamps, chosen, strict=True)]
    if all(re.search(r"^\d{4}-0?1-0?1( 00:00:00)?$", one.text) for one in dated):
        years = (cleaned(one.text) for one in stamps)
        stamps = [
            replace(one, text=f"{year}-01-01") if re.fullmatch(YEAR, year) else one
            for one, year in zip(stamps, years, strict=True)
        ]
    return list(map(_dated, stamps, _read_dates(stamps, options.day_first)))
