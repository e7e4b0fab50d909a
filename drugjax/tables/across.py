"""Tables whose times run across the top."""

from collections.abc import Sequence

from drugjax.errors import InputError, unknown_name
from drugjax.tables.entries import HEADING, Entry, Found, Wanted, gathered, runs
from drugjax.tables.grid import MAX_ROWS, Cell, Grid, too_many_rows
from drugjax.tables.headings import Absent, require_width
from drugjax.tables.options import Choices, TableOptions
from drugjax.tables.table import Table, is_like
from drugjax.tables.time_rows import Column, tables_across, time_columns
from drugjax.tables.words import folded


def _labelled(table: Table, rows: Sequence[int], name: str) -> dict[int, Cell]:
    """The rows that have `name` among their labels, with that label."""
    cells = (table.label(row, column) for row in rows for column in table.label_columns)
    places = (row for row in rows for _ in table.label_columns)
    key = folded(name)
    return {
        row: cell
        for row, cell in zip(places, cells, strict=True)
        if cell.value != "" and (cell.text == name or (key and folded(cell.text) == key))
    }


def _headed(columns: Sequence[Column], wanted: Choices) -> list[Column]:
    return [c for c in columns if any(is_like(cell, wanted) for cell in c.headings)]


def _attach(
    name: str,
    entries: Sequence[Entry],
    rows: Sequence[int],
    columns: Sequence[Column],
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
        own = places.get(level(entry.value.row)) if labels else entry.value.row
        index = entry.value.column if labels else beside.get(entry.stamp.text)
        blank = Cell("", entry.value.row, entry.value.column)
        cell = blank if own is None or index is None else grid.cell(own, index)
        entry.others = {**entry.others, name: cell}


def _read(table: Table, wanted: Wanted, options: TableOptions) -> Found | None:
    grid, where = table.grid, dict(options.where or {})
    every_column, time_heading = time_columns(table, wanted, options)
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
    return gathered(
        list(tables_across(grid, wanted, options)), lambda table: _read(table, wanted, options)
    )
