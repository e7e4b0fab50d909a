"""Tables whose times run across the top, in one row of headings or in several."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from drugjax.errors import InputError, unknown_name
from drugjax.tables.entries import Entry, Found, Wanted, gathered, runs
from drugjax.tables.grid import MAX_ROWS, Cell, Grid, too_many_rows
from drugjax.tables.headings import (
    HEADER_ROWS,
    MAX_STACKED,
    Absent,
    Header,
    first_heading_row,
    matching,
    require_width,
)
from drugjax.tables.numbers import is_words, readings
from drugjax.tables.options import TableOptions
from drugjax.tables.periods import Stamp, stamp, with_years
from drugjax.tables.spellings import YEAR, cleaned, is_calendar, is_part_of_year, is_time
from drugjax.tables.table import Table, is_like
from drugjax.tables.words import folded, unit_named

HEADING = "heading"
_LIKE_A_YEAR = re.compile(r"(?<!\d)(?:1[89]|2[01oO])[\doO]{2}")


@dataclass(frozen=True)
class _Column:
    index: int
    stamp: Stamp
    headings: tuple[Cell, ...]


def _times(grid: Grid, row: int, names: Sequence[str]) -> list[Cell]:
    """A row's times, if it could be a row of headings."""
    cells = grid.filled(row)
    times = [cell for cell in cells if is_time(cell.text)]
    if len(times) == 1:
        near = [
            c for r in range(max(0, row - 1), min(row + 2, len(grid.rows))) for c in grid.filled(r)
        ]
        if sum(is_part_of_year(c.text) for c in near if c.column >= times[0].column) < 2:
            return []
    coded = all(
        is_calendar(c.text) or re.fullmatch(rf"{YEAR}[0-5]\d(?:\d\d)?", c.text) for c in times
    )
    return times if coded or any(matching(cells, name) for name in names) else []


def _surely_times(times: Sequence[Cell], grid: Grid, earlier: Header | None) -> bool:
    """Whether cells among the data are headings, and not counts that happen to be near 2000."""
    texts = [cleaned(cell.text) for cell in times]
    if not all(text.isdigit() for text in texts):
        return all(map(is_calendar, texts))
    row, first = times[0].row, times[0].column
    stub = grid.rows[row][:first]
    if earlier and stub == grid.rows[earlier.top][:first] and any(value != "" for value in stub):
        return True
    steps = {int(b) - int(a) for a, b in itertools.pairwise(dict.fromkeys(texts))}
    set_apart = grid.count(row - 1) < 2 or all(value == "" for value in stub)
    return steps in ({1}, {-1}) and (set_apart or len(times) > 3)


def _names_time(grid: Grid, row: int, stub: int, names: Sequence[str]) -> str:
    """The label, such as Month, with which a row of headings says that it holds times."""
    for cell in grid.cells(row)[:stub]:
        unit = "_" not in folded(cell.text) and unit_named(cell.text)
        if unit or any(matching([cell], name) for name in names):
            return cell.text
    return ""


def _continues_header(grid: Grid, row: int, times: Sequence[Cell], wanted: Wanted) -> bool:
    stub = times[0].column
    cells = grid.filled(row) if row < len(grid.rows) else []
    labels, under = [c for c in cells if c.column < stub], [c for c in cells if c.column >= stub]
    if not under or matching(labels, wanted.column):
        return False
    if all(map(is_words, under)) or _names_time(grid, row, stub, wanted.time):
        return True
    merged = any(grid.cell(times[0].row, cell.column).value == "" for cell in under)
    return merged and not labels and row == times[0].row + 1


def _tables(grid: Grid, wanted: Wanted) -> Iterator[Table]:
    found: list[tuple[Header, int]] = []
    among_numbers = False
    for row in range(len(grid.rows)):
        last = found[-1][0] if found else None
        if last is None and row >= HEADER_ROWS:
            break
        if last and row < last.rows.stop:
            continue
        if last and grid.rows[row][:1] != grid.rows[last.top][:1]:
            leading = [value for value in grid.rows[row][found[-1][1] :] if value != ""][:2]
            if not any(is_calendar(str(value)) for value in leading):
                continue
        times = _times(grid, row, wanted.time)
        if times and (not (last or among_numbers) or _surely_times(times, grid, last)):
            stop = row + 1
            while stop < row + MAX_STACKED and _continues_header(grid, stop, times, wanted):
                stop += 1
            first = max(first_heading_row(grid, row), last.rows.stop if last else 0)
            found.append((Header(grid, range(first, stop), row), times[0].column))
        elif not last:
            among_numbers |= sum(bool(readings(cell)) for cell in grid.filled(row)) > 1
    ends = [*(header.rows.start for header, _ in found[1:]), None]
    for (header, stub), end in zip(found, ends, strict=False):
        yield Table(grid, header, end, stub)


def _columns(table: Table, wanted: Wanted, options: TableOptions) -> tuple[list[_Column], str]:
    """Every column that may hold a value of the series, and what the table calls their times."""
    grid, header, stub = table.grid, table.header, table.stub or 0
    units = {row: _names_time(grid, row, stub, wanted.time) for row in header.rows}
    time_rows = [
        row
        for row in header.rows
        if row == header.top
        or (units[row] and row > header.top)
        or any(is_part_of_year(c.text) for c in grid.filled(row) if c.column >= stub)
        or (row > header.top and any(is_calendar(c.text) for c in grid.filled(row)[stub:]))
    ]
    width = max((len(grid.rows[row]) for row in table.rows), default=0)
    indices, stamps, headings = [], [], []
    for index in range(max(width, header.width)):
        blank = [Cell("", row, index) for row in header.rows]
        cells = header.columns[index] if index < header.width else blank
        if index < stub and not any(
            _LIKE_A_YEAR.search(c.text) or is_part_of_year(c.text)
            for c in cells
            if c.row >= header.top
        ):
            continue
        by_row = dict(zip(header.rows, cells, strict=True))
        times = [by_row.pop(row) for row in time_rows]
        indices.append(index)
        stamps.append(stamp(times, [units[row] for row in time_rows], options.frequency))
        headings.append(tuple(cell for cell in by_row.values() if cell.value != ""))
    columns = [_Column(*c) for c in zip(indices, with_years(stamps), headings, strict=True)]
    return columns, " ".join(filter(None, units.values())) or " ".join(wanted.time)


def _labelled(table: Table, rows: Sequence[int], name: str) -> dict[int, Cell]:
    """The rows that have `name` among their labels, with that label."""
    cells = (table.label(row, column) for row in rows for column in range(table.stub or 0))
    places = (row for row in rows for _ in range(table.stub or 0))
    key = folded(name)
    return {
        row: cell
        for row, cell in zip(places, cells, strict=True)
        if cell.value != "" and (cell.text == name or (key and folded(cell.text) == key))
    }


def _headed(columns: Sequence[_Column], wanted: object) -> list[_Column]:
    return [c for c in columns if any(is_like(cell, wanted) for cell in c.headings)]  # type: ignore[arg-type]


def _attach(
    name: str,
    entries: Sequence[Entry],
    rows: Sequence[int],
    columns: Sequence[_Column],
    by: Sequence[str],
) -> None:
    """Give each entry its cell of another row, or of another column under the same time."""
    table = entries[0].table
    grid, labellers = table.grid, [table.require_labeller("by", n) for n in by if n != HEADING]

    def level(row: int) -> tuple[str, ...]:
        return tuple(folded(cell.text) for labels in labellers for cell in labels(row)[-1:])

    labels = _labelled(table, rows, name)
    exact = [row for row, cell in labels.items() if cell.text == name]
    places: dict[object, int] = {}
    for row in exact or labels:
        if (first := places.setdefault(level(row), row)) != row:
            raise InputError(
                f"{labels[first]} and {labels[row]} both label a row {name!r}. Pick one with where"
            )
    beside: dict[str, int] = {}
    for column in [] if labels else _headed(columns, name):
        if beside.setdefault(column.stamp.text, column.index) != column.index:
            raise InputError(f"{column.stamp.cell} has two columns headed {name!r}; rename one")
    for entry in entries if labels or beside else ():
        row = places.get(level(entry.value.row)) if labels else entry.value.row
        index = entry.value.column if labels else beside.get(entry.stamp.text)
        blank = Cell("", entry.value.row, entry.value.column)
        cell = blank if row is None or index is None else grid.cell(row, index)
        entry.others = {**entry.others, name: cell}


def _read(table: Table, wanted: Wanted, options: TableOptions) -> Found | None:
    grid, where = table.grid, dict(options.where or {})
    every_column, time_heading = _columns(table, wanted, options)
    columns = every_column
    labelled = _labelled(table, table.rows, wanted.column)
    if not labelled and not (
        columns := _headed(columns, wanted.column) or columns * bool(where or wanted.by)
    ):
        return None
    unchosen = columns
    if HEADING in where and table.header.find(HEADING) is None:
        heading = where.pop(HEADING)
        if not (columns := _headed(columns, heading)):
            known = dict.fromkeys(cell.text for c in every_column for cell in c.headings)
            raise Absent(str(unknown_name("heading", str(heading), known)))
    choice = table.choose(where)
    rows = [row for row in choice.rows if row in labelled]
    if not rows:  # then `where` or `by` alone must say which rows hold the series
        rows = [row for row in choice.rows if grid.count(row) > 1]
        sure = [row for row in rows if row not in choice.doubtful]
        if labelled or not (len(sure) == 1 or wanted.by or _headed(columns, wanted.column)):
            return None
    if len(rows) * len(columns) > 2 * MAX_ROWS:
        raise too_many_rows()
    require_width(grid, table.header.width, rows)
    spelt_exactly = any(labelled[row].text == wanted.column for row in rows if row in labelled)
    variants = {r: c for r, c in labelled.items() if spelt_exactly and c.text != wanted.column}
    by = [one.heading for one in wanted.by]
    levels = [None if name == HEADING else table.require_labeller("by", name) for name in by]
    entries = [
        Entry(
            column.stamp,
            grid.cell(row, column.index),
            {},
            [labels(row) if labels else column.headings for labels in levels],
            table,
            column.headings,
            choice.variants.get(row) or variants.get(row),
            choice.doubtful.get(row),
        )
        for row in rows
        for column in columns
    ]
    for name in wanted.others if entries else ():
        _attach(
            name, entries, [r for r in choice.rows if r not in choice.doubtful], every_column, by
        )
    used = {(entry.value.row, entry.value.column) for entry in entries}
    rest = (grid.cell(row, column.index) for row in labelled or rows for column in unchosen)
    left_out = [c for c in rest if c.value != "" and (c.row, c.column) not in used]
    return Found(entries, runs(left_out, "where"), time_heading, across=True)


def read_across(grid: Grid, wanted: Wanted, options: TableOptions) -> Found | None:
    return gathered(list(_tables(grid, wanted)), lambda table: _read(table, wanted, options))
