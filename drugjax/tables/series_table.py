"""Time series from a table, with times down a column or across the top."""

import datetime as dt
import functools
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from drugjax.errors import DrugjaxWarning, InputError, located
from drugjax.tables.clock import date_readings, read_dates
from drugjax.tables.grid import Cell, Grid
from drugjax.tables.headings import (
    HEADER_ROWS,
    TOTALS,
    TableOptions,
    body,
    find_column,
    folded,
    is_text,
    is_time,
    matching,
    require_width,
    search,
)
from drugjax.tables.numbers import plain, read_numbers, readings


@dataclass(frozen=True)
class Series:
    times: list[float] | list[dt.datetime]
    columns: dict[str, list[float]]


def _data_rows(grid: Grid, rows: list[int], time: int, value: int) -> list[int]:
    dated = {row for row in rows if is_time(grid.cell(row, time))}
    for row in rows:
        when, what = grid.cell(row, time), grid.cell(row, value)
        if row in dated or not readings(what) or folded(when.text) in TOTALS:
            continue
        at_edge = not dated or not min(dated) < row < max(dated)
        is_note = re.match(r"[#*(]|[^\W\d]{3,}.*[ :]", when.text)
        if not (at_edge and (is_note or folded(grid.cell(row, 0).text) in TOTALS)):
            raise InputError(f"{when} is not a time: write a number, or a date such as 2021-12-31")
    return [row for row in rows if row in dated]


def _check_repeats(grid: Grid, top: int, times: Sequence[Cell]) -> None:
    seen: dict[str, Cell] = {}
    for cell in times:
        if (first := seen.setdefault(plain(cell), cell)) is not cell:
            for own in grid.cells(first.row):
                if is_text(own) and own.text != grid.cell(cell.row, own.column).text:
                    raise InputError(
                        f"{first} and {cell} are the same time. Pick rows with "
                        f'where = {{ "{grid.cell(top, own.column).text}" = "{own.text}" }}, or '
                        f"keep all with where = {{}}"
                    )
            message = (
                f"{first} and {cell} are the same time, and both are used. Set where = {{}} if "
                "that is meant"
            )
            warnings.warn(message, DrugjaxWarning, stacklevel=2)
            return


Found = tuple[list[Cell], dict[str, list[Cell]]]


def _down(grid: Grid, time: str, names: Sequence[str], options: TableOptions) -> Found | None:
    for top in range(min(len(grid.rows), HEADER_ROWS)):
        header = grid.cells(top)
        when, value = (find_column(header, name, [time, *names]) for name in (time, names[0]))
        if when is None or value is None:
            continue
        rows = _data_rows(grid, body(grid, top, options.where), when, value)
        require_width(grid, top, rows)
        times = [grid.cell(row, when) for row in rows]
        if options.where is None:
            _check_repeats(grid, top, times)
        places = {name: find_column(header, name, [time, *names]) for name in names}
        return times, {
            n: [grid.cell(row, c) for row in rows] for n, c in places.items() if c is not None
        }
    return None


def _time_headings(header: Sequence[Cell], time: str) -> list[Cell]:
    # The World Bank's DataBank writes "2019 [YR2019]".
    header = [
        Cell(c.text[:4], c.row, c.column) if re.fullmatch(r"\d{4} \[YR\d{4}\]", c.text) else c
        for c in header
    ]
    times = [cell for cell in header if is_time(cell)]
    calendar = all(
        date_readings(cell) or re.fullmatch(r"(1[89]|2[01])\d\d", plain(cell)) for cell in times
    )
    return times if len(times) > 1 and (calendar or matching(header, time)) else []


def _across(grid: Grid, time: str, names: Sequence[str], options: TableOptions) -> Found | None:
    for top in range(min(len(grid.rows), HEADER_ROWS)):
        if not (times := _time_headings(grid.cells(top), time)):
            continue
        rows = body(grid, top, options.where)
        labels = [grid.cell(row, column) for row in rows for column in range(times[0].column)]
        found = {}
        for name in names:
            matches = list(dict.fromkeys(cell.row for cell in matching(labels, name)))
            if len(matches) > 1:
                own, other = next(
                    (
                        pair
                        for pair in zip(*map(grid.cells, matches[:2]), strict=False)
                        if pair[0].text != pair[1].text
                    ),
                    (grid.cell(matches[0], 0), grid.cell(matches[1], 0)),
                )
                raise InputError(
                    f"{len(matches)} rows are labelled {name!r}, as at {own} and {other}. "
                    "Pick one with where = "
                    f'{{ "{grid.cell(top, own.column).text}" = "{own.text}" }}'
                )
            if not matches and name == names[0] and options.where and len(rows) == 1:
                matches = rows
            if matches:
                require_width(grid, top, matches)
                found[name] = [grid.cell(matches[0], cell.column) for cell in times]
        return (times, found) if names[0] in found else None
    return None


def read_series(
    path: Path, time: str, column: str, others: Sequence[str], options: TableOptions
) -> Series:
    """Times, the values of `column`, and those of `others` that the table has."""
    names = [column, *others]
    with located(path):
        grid, (times, columns) = search(
            path,
            options,
            lambda g: _down(g, time, names, options) or _across(g, time, names, options),
            [column, time],
        )
        if not times:
            raise InputError(f"no row has a time under {time!r}")
        numbers = functools.partial(read_numbers, grid=grid, decimal=options.decimal)
        when = (
            read_dates(times, options.day_first)
            if any(map(date_readings, times))
            else numbers(times)
        )
        return Series(when, {name: numbers(cells) for name, cells in columns.items()})
