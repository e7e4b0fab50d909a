"""Rows of headings that hold times, and the time of each column under them."""

import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from drugjax.tables.entries import Wanted
from drugjax.tables.grid import Cell, Grid
from drugjax.tables.headings import HEADER_ROWS, MAX_STACKED, Header, first_heading_row, matching
from drugjax.tables.numbers import holds_value, is_words, readings
from drugjax.tables.options import TableOptions
from drugjax.tables.periods import Stamp, stamp, with_years
from drugjax.tables.spellings import YEAR, cleaned, is_calendar, is_part_of_year, is_time
from drugjax.tables.table import Table
from drugjax.tables.words import folded, is_identifier, unit_named

_LIKE_A_YEAR = re.compile(r"(?<!\d)(?:1[89]|2[01oO])[\doO]{2}")
_CODE = re.compile(rf"{YEAR}(?:[1-4]|[0-5]\d(?:\d\d)?|\.\d\d?)")


@dataclass(frozen=True)
class Column:
    index: int
    stamp: Stamp
    headings: tuple[Cell, ...]  # other than its time


def _is_small_number(cell: Cell) -> bool:
    return bool(re.fullmatch(r"[0-5]?\d", cleaned(cell.text)))


def _times(grid: Grid, row: int, wanted: Wanted, options: TableOptions) -> list[Cell]:
    """A row's times, if it could be a row of headings."""
    cells = grid.filled(row)
    times = [cell for cell in cells if is_time(cell.text)]
    if len(times) == 1 and not is_part_of_year(cells[-1].text):  # one year, over its parts
        rows = range(max(0, row - 1), min(row + 2, len(grid.rows)))
        near = [c for r in rows for c in grid.filled(r) if c.column >= times[0].column]
        numbered = options.frequency or len(wanted.time) > 1
        if (
            sum(bool(is_part_of_year(c.text) or (numbered and _is_small_number(c))) for c in near)
            < 2
        ):
            return []
    dated = all(is_calendar(cell.text) or _CODE.fullmatch(cleaned(cell.text)) for cell in times)
    return times if dated or any(matching(cells, name) for name in wanted.time) else []


def _is_set_apart(grid: Grid, row: int, stub: int, earlier: Header | None) -> bool:
    labels = grid.rows[row][:stub]
    return (
        grid.count(row - 1) < 2
        or all(value == "" for value in labels)
        or (earlier is not None and labels == grid.rows[earlier.top][:stub])
    )


def _surely_times(times: Sequence[Cell], grid: Grid, earlier: Header | None) -> bool:
    """Whether cells among the data are headings, and not counts that happen to be near 2000."""
    texts = [cleaned(cell.text) for cell in times]
    if not all(re.fullmatch(r"[0-9]{1,8}", text) for text in texts):
        return all(map(is_calendar, texts))
    row, stub = times[0].row, times[0].column
    labels = grid.rows[row][:stub]
    if earlier and labels == grid.rows[earlier.top][:stub] and any(v != "" for v in labels):
        return True
    steps = {int(b) - int(a) for a, b in itertools.pairwise(dict.fromkeys(texts))}
    if _is_set_apart(grid, row, stub, earlier):
        one_way = len({step > 0 for step in steps}) == 1
        return one_way and max(map(abs, steps)) <= (10 if len(times) > 2 else 1)
    return steps in ({1}, {-1}) and len(times) > 3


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
    above = [grid.cell(times[0].row, cell.column).text for cell in under]
    spanned = "" in above or len(set(above)) < len(above)
    return spanned and not labels and row == times[0].row + 1


def _heads_other_table(grid: Grid, row: int, stub: int, header: Header) -> bool:
    cells = [cell for cell in grid.filled(row) if stub <= cell.column < header.width]
    return len(cells) > 1 and all(map(is_words, cells)) and _is_set_apart(grid, row, stub, header)


def tables_across(grid: Grid, wanted: Wanted, options: TableOptions) -> Iterator[Table]:
    """Each table with times across its top: several, where they stand one under another."""
    header, stub, among_numbers = None, 0, False
    for row in range(len(grid.rows)):
        if header is None and row >= HEADER_ROWS and not stub:
            return
        if header and row < header.rows.stop:
            continue
        if header and grid.rows[row][:1] != grid.rows[header.top][:1]:
            leading = [c for c in itertools.islice(grid.filled(row), stub + 2) if c.column >= stub]
            if not any(is_calendar(cell.text) or is_words(cell) for cell in leading):
                continue
        times = _times(grid, row, wanted, options)
        if times and (not among_numbers or _surely_times(times, grid, header)):
            stop = row + 1
            while stop < row + MAX_STACKED and _continues_header(grid, stop, times, wanted):
                stop += 1
            first = max(first_heading_row(grid, row), header.rows.stop if header else 0)
            if header:
                yield Table(grid, header, first, stub)
            header, stub = Header(grid, range(first, stop), row), times[0].column
            among_numbers = True
        elif header and _heads_other_table(grid, row, stub, header):
            yield Table(grid, header, row, stub)
            header = None
        elif not among_numbers:
            among_numbers = sum(bool(readings(cell)) for cell in grid.filled(row)) > 1
    if header:
        yield Table(grid, header, None, stub)


def _describes_rows(header: Header, index: int, keys: Collection[str]) -> bool:
    text = next((cell.text for cell in header.path(index) if cell.row == header.top), "")
    timeless = not (is_time(text) or _LIKE_A_YEAR.search(text))
    return timeless and (is_identifier(text) or folded(text) in keys)


def _strays(table: Table, wanted: Wanted, keys: Collection[str]) -> list[int]:
    """Columns left of the first time that may be of the series, and not label its rows."""
    grid, header, stub = table.grid, table.header, table.stub or 0
    found, beside_times = [], True
    for index in reversed(range(stub)):
        texts = [cell.text for cell in header.path(index) if cell.row >= header.top]
        cells = [grid.cell(row, index) for row in table.full_rows[:HEADER_ROWS]]
        if any(folded(text) in keys for text in texts) or matching(cells, wanted.column):
            beside_times = False
            continue
        numeric = index and any(map(holds_value, cells)) and not any(map(is_words, cells))
        beside_times &= bool(numeric and texts) and not any(map(is_identifier, texts))
        if beside_times or any(_LIKE_A_YEAR.search(t) or is_part_of_year(t) for t in texts):
            found.append(index)
    return found[::-1]


def time_columns(table: Table, wanted: Wanted, options: TableOptions) -> tuple[list[Column], str]:
    """Every column that may hold a value of the series, and what the table calls their times."""
    grid, header, stub = table.grid, table.header, table.stub or 0
    units = {}
    for row in header.rows:
        cells = [cell for cell in grid.filled(row) if cell.column >= stub]
        unit, below = _names_time(grid, row, stub, wanted.time), row > header.top
        if below and not unit and sum(map(_is_small_number, cells)) > len(cells) / 2:
            unit = wanted.time[-1] if len(wanted.time) > 1 else options.frequency or ""
        dated = any(is_part_of_year(c.text) or (below and is_calendar(c.text)) for c in cells)
        if row == header.top or dated or (below and unit):
            units[row] = unit
    width = max([header.width, *(len(grid.rows[row]) for row in table.rows)])
    keys = {folded(name) for name in (*(options.where or ()), *(one.heading for one in wanted.by))}
    right = [index for index in range(stub, width) if not _describes_rows(header, index, keys)]
    indices = [*_strays(table, wanted, keys), *right]
    stamps, headings = [], []
    for index in indices:
        blank = [Cell("", row, index) for row in header.rows]
        over = header.columns[index] if index < header.width else blank
        by_row = dict(zip(header.rows, over, strict=True))
        times = [by_row.pop(row) for row in units]
        stamps.append(stamp(times, list(units.values()), options.frequency))
        headings.append(tuple(cell for cell in by_row.values() if cell.value != ""))
    columns = [Column(*own) for own in zip(indices, with_years(stamps), headings, strict=True)]
    return columns, " ".join(filter(None, units.values())) or " ".join(wanted.time)
