"""Tables whose times run down a column, or down several."""

import itertools
from collections.abc import Collection, Iterator, Sequence

from drugjax.tables.entries import HEADING, Entry, Found, Wanted, gathered, runs
from drugjax.tables.grid import MAX_ROWS, Cell, Grid, too_many_rows
from drugjax.tables.headings import (
    HEADER_ROWS,
    MAX_STACKED,
    Header,
    first_heading_row,
    matching,
    require_width,
)
from drugjax.tables.numbers import holds_value, readings
from drugjax.tables.options import TableOptions
from drugjax.tables.periods import stamp, with_years
from drugjax.tables.spellings import is_calendar, is_part_of_year, is_time
from drugjax.tables.table import Table
from drugjax.tables.words import is_identifier


def _continues_header(grid: Grid, row: int, heading: Cell) -> bool:
    cells = grid.filled(row) if row < len(grid.rows) else []
    return (
        grid.rows[row : row + 1] != [grid.rows[heading.row]]
        and any(cell.column > heading.column for cell in cells)
        and grid.cell(row, heading.column).value in ("", heading.value)
        and not any(map(readings, cells))
    )


def _headers(grid: Grid, name: str) -> Iterator[Header]:
    """Each header that has a column `name`: several, where tables stand one under another."""
    last: Header | None = None
    heading = None
    for row, values in enumerate(grid.rows):
        if last and row < last.rows.stop:
            continue
        if row < HEADER_ROWS:
            found = matching(grid.filled(row), name)
        elif heading is None:
            return
        else:
            found = [grid.cell(row, values.index(heading.value))] if heading.value in values else []
        # A label such as "year" among the data, beside a time, heads nothing.
        if not found or (heading and is_time(grid.cell(row, heading.column).text)):
            continue
        heading, stop = found[0], row + 1
        while stop < row + MAX_STACKED and _continues_header(grid, stop, heading):
            stop += 1
        rows = range(max(first_heading_row(grid, row), last.rows.stop if last else 0), stop)
        if not (last and len(last.rows) == len(rows) == 1 and values == grid.rows[last.top]):
            yield (last := Header(grid, rows, row))


def tables_with(grid: Grid, name: str) -> list[Table]:
    headers = list(_headers(grid, name))
    ends = [*(header.rows.start for header in headers[1:]), None]
    return [Table(grid, header, end) for header, end in zip(headers, ends, strict=False)]


def _time_cells(table: Table, rows: Sequence[int], columns: Sequence[int]) -> list[list[Cell]]:
    grid = table.grid
    first, second = ([grid.cell(row, c) for c in columns] for row in (table.full_rows * 2)[:2])
    if len(columns) == 1:  # one blank is a gap, unless the first block shows a time written once
        inherited = columns if second[0].value == "" else []
    else:  # the shortest unit changes in each row
        years = [cell.column for cell in first if is_calendar(cell.text)]
        inherited = years if columns[-1] in years else columns[:-1]
    return [
        [table.label(row, c) if c in inherited else grid.cell(row, c) for c in columns]
        for row in rows
    ]


def _spread(table: Table, wanted: Wanted, taken: Collection[int | None]) -> list[int]:
    """The columns of a series that has one for each level, or for each part of a year."""
    columns = [column for column in range(table.header.width) if column not in taken]
    under = [column for column in columns if matching(table.header.path(column), wanted.column)]
    return under or [
        column
        for column in columns
        if not is_identifier(table.header.name(column))
        and any(holds_value(table.grid.cell(row, column)) for row in table.full_rows)
    ]


def _read(table: Table, wanted: Wanted, options: TableOptions) -> Found | None:
    grid, header = table.grid, table.header
    names = [*wanted.time, wanted.column, *wanted.others]
    times = [column for name in wanted.time if (column := header.find(name, names)) is not None]
    if not times or not table.full_rows:
        return None
    runs_across = any(is_calendar(cell.text) for cell in grid.filled(header.top))
    first_times = (grid.cell(row, times[0]).text for row in table.rows[:HEADER_ROWS])
    if runs_across and not any(map(is_time, first_times)):
        return None
    parts = {
        c: cell
        for c in range(header.width)
        for cell in header.path(c)
        if is_part_of_year(cell.text)
    }
    parts_across = len(times) == 1 and len(wanted.time) == 2 and len(parts) > 1
    levels_across = (
        any(one.heading == HEADING for one in wanted.by) and header.find(HEADING) is None
    )
    if len(times) < len(wanted.time) and not parts_across:
        return None
    if not (parts_across or levels_across) and header.find(wanted.column, names) is None:
        return None
    others = {n: c for n in wanted.others if (c := header.find(n, names)) is not None}
    keys = [*(options.where or ()), *(one.heading for one in wanted.by)]
    if parts_across or levels_across:
        columns = _spread(table, wanted, {*times, *others.values(), *map(header.find, keys)})
    else:
        columns = [header.find(wanted.column, names) or 0]
    choice = table.choose(options.where)
    if len(choice.rows) * len(columns) > MAX_ROWS + HEADER_ROWS:
        raise too_many_rows()
    levels = [
        None
        if levels_across and one.heading == HEADING
        else table.require_labeller("by", one.heading)
        for one in wanted.by
    ]
    # A year may have a row to itself above its months, and then has no labels for `where` to match.
    chosen = set(choice.rows)
    rows = [row for row in table.rows if row in chosen or grid.count(row) == 1]
    places = list(itertools.product(rows, columns))
    paths = {column: header.path(column) or [Cell("", header.top, column)] for column in columns}
    over = [[parts.get(column, paths[column][-1])] * parts_across for column in columns]
    stamps = [
        stamp([*cells, *part], wanted.time, options.frequency)
        for cells, part in itertools.product(_time_cells(table, rows, times), over)
    ]
    entries = [
        Entry(
            one,
            grid.cell(row, column),
            {name: grid.cell(row, place) for name, place in others.items()},
            [labels(row) if labels else paths[column] for labels in levels],
            table,
            [c for c in paths[column] if c is not parts.get(column)] if levels_across else (),
            choice.variants.get(row),
            choice.doubtful.get(row),
        )
        for (row, column), one in zip(places, with_years(stamps), strict=True)
        if row in chosen
    ]
    require_width(grid, header.width, (e.value.row for e in entries if is_time(e.stamp.text)))
    rest = [grid.cell(row, c) for c in columns for row in table.full_rows if row not in chosen]
    left_out = runs([cell for cell in rest if cell.value != ""], "where")
    return Found(entries, left_out, " ".join(wanted.time))


def read_down(grid: Grid, wanted: Wanted, options: TableOptions) -> Found | None:
    return gathered(tables_with(grid, wanted.time[0]), lambda table: _read(table, wanted, options))
