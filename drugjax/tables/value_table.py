"""Tables of values by name: one observed state, or many parameter sets."""

from collections.abc import Sequence
from pathlib import Path

from drugjax.errors import InputError, located, unknown_name
from drugjax.tables.grid import Cell, Grid
from drugjax.tables.headings import (
    HEADER_ROWS,
    find_column,
    matching,
    require_width,
    search,
    widest_row,
)
from drugjax.tables.numbers import holds_value, is_words, read_complete, readings
from drugjax.tables.options import TableOptions
from drugjax.tables.sift import Skip, skip_hint, warn
from drugjax.tables.table import Table
from drugjax.tables.words import folded, is_note, is_total


def _body(grid: Grid, top: int, options: TableOptions) -> list[int]:
    return Table.under(grid, top).chosen_rows(options.where) if grid.count(top) else []


def _require_width(grid: Grid, top: int, rows: Sequence[int]) -> None:
    require_width(grid, grid.filled(top)[-1].column + 1, rows)


def _state_down(grid: Grid, names: Sequence[str], options: TableOptions) -> list[Cell] | None:
    rows = range(len(grid.rows)) if not options.where else _body(grid, widest_row(grid), options)
    for column in range(min(20, max(map(len, grid.rows), default=0))):
        labels = [grid.cell(row, column) for row in rows]
        matches = [
            matching((c for c in labels if c.text == n or c.text not in names), n) for n in names
        ]
        if not all(matches):
            continue
        if repeated := next((found for found in matches if len(found) > 1), None):
            raise InputError(
                f"{repeated[0]} and {repeated[1]} name the same compartment; pick rows with where"
            )
        own = [found[0].row for found in matches]
        top = max(
            (
                row
                for row in range(min(own))
                if sum(v != "" for v in grid.rows[row]) > 1
                and not any(map(readings, grid.cells(row)))
            ),
            default=min(own),
        )
        _require_width(grid, top, own)
        skip = Skip(options.skip, grid)
        for cell in labels:
            if cell.row <= top or cell.row in own or not is_words(cell):
                continue
            others = grid.filled(cell.row)
            if is_total(cell.text) or is_note(cell.text) or skip.covers(others):
                continue
            if any(map(holds_value, others)):
                if cell.row < max(own):
                    error = unknown_name("compartment", cell.text, names)
                    raise InputError(f"{cell}: {error}. If it is none, {skip_hint(cell)}")
                warn(f"{cell} is no compartment, and is left out. To say so, {skip_hint(cell)}")
        numeric = {
            cell.column for row in own for cell in grid.cells(row)[column + 1 :] if readings(cell)
        }
        named = find_column(grid.cells(top), "value")
        if named is None and len(numeric) != 1:
            raise InputError('it needs one column of numbers, or one headed "value"')
        return [grid.cell(row, min(numeric) if named is None else named) for row in own]
    return None


def _state_across(grid: Grid, names: Sequence[str], options: TableOptions) -> list[Cell] | None:
    for top in range(min(len(grid.rows), HEADER_ROWS)):
        places = [
            place
            for name in names
            if (place := find_column(grid.cells(top), name, names)) is not None
        ]
        if len(places) == len(names):
            rows = [
                row for row in _body(grid, top, options) if readings(grid.cell(row, places[-1]))
            ]
            if len(rows) != 1:
                raise InputError(f"it has {len(rows)} rows of numbers; pick one with where")
            _require_width(grid, top, rows)
            return [grid.cell(rows[0], place) for place in places]
    return None


def read_state(path: Path, names: Sequence[str], options: TableOptions) -> dict[str, float]:
    """One value for each name, from rows of name and value or from one row under the names."""
    with located(path):
        grid, cells = search(
            path,
            options,
            lambda g: _state_down(g, names, options) or _state_across(g, names, options),
            names,
        )
        return dict(zip(names, read_complete(cells, grid, options.decimal), strict=True))


def read_sets(path: Path, known: Sequence[str], options: TableOptions) -> dict[str, list[float]]:
    """A table of parameter sets. Every column of numbers must be headed by one of `known`."""

    def find(grid: Grid) -> dict[str, list[Cell]] | None:
        for top in range(min(len(grid.rows), HEADER_ROWS)):
            places = {
                n: p for n in known if (p := find_column(grid.cells(top), n, known)) is not None
            }
            if not places or top < widest_row(grid):
                continue
            rows = [
                r
                for r in _body(grid, top, options)
                if any(holds_value(grid.cell(r, p)) for p in places.values())
            ]
            if not rows:
                continue
            _require_width(grid, top, rows)
            for cell in grid.cells(top):
                unused = cell.column not in places.values() and folded(cell.text) not in (
                    "",
                    "id",
                    "member",
                )
                if unused and readings(grid.cell(rows[0], cell.column)):
                    raise InputError(
                        f"{cell}: {unknown_name('parameter or compartment', cell.text, known)}"
                    )
            return {name: [grid.cell(row, place) for row in rows] for name, place in places.items()}
        return None

    with located(path):
        grid, columns = search(path, options, find, known)
        return {
            name: read_complete(cells, grid, options.decimal) for name, cells in columns.items()
        }
