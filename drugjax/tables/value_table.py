"""Tables of values by name: one observed state, or many parameter sets."""

import math
from collections.abc import Sequence
from pathlib import Path

from drugjax.errors import InputError, located, unknown_name
from drugjax.tables.grid import Cell, Grid
from drugjax.tables.headings import (
    HEADER_ROWS,
    TOTALS,
    TableOptions,
    body,
    find_column,
    folded,
    is_text,
    matching,
    require_width,
    search,
)
from drugjax.tables.numbers import read_numbers, readings


def _complete(cells: Sequence[Cell], grid: Grid, options: TableOptions) -> list[float]:
    values = read_numbers(cells, grid, options.decimal)
    for cell, value in zip(cells, values, strict=True):
        if math.isnan(value):
            raise InputError(f"{cell} needs a value")
    return values


def _state_down(grid: Grid, names: Sequence[str], options: TableOptions) -> list[Cell] | None:
    rows = range(len(grid.rows)) if not options.where else body(grid, _top(grid), options.where)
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
        require_width(grid, top, own)
        for cell in labels:
            if (
                top < cell.row < max(own)
                and cell.row not in own
                and is_text(cell)
                and folded(cell.text) not in TOTALS
                and any(map(readings, grid.cells(cell.row)))
            ):
                raise InputError(f"{cell}: {unknown_name('compartment', cell.text, names)}")
        numeric = {
            cell.column for row in own for cell in grid.cells(row)[column + 1 :] if readings(cell)
        }
        named = find_column(grid.cells(top), "value")
        if named is None and len(numeric) != 1:
            raise InputError('it needs one column of numbers, or one headed "value"')
        return [grid.cell(row, min(numeric) if named is None else named) for row in own]
    return None


def _top(grid: Grid) -> int:
    """The first row with as many filled cells as any: the header, under any titles."""
    widths = [sum(value != "" for value in row) for row in grid.rows[:HEADER_ROWS]]
    return widths.index(max(widths)) if widths else 0


def _state_across(grid: Grid, names: Sequence[str], options: TableOptions) -> list[Cell] | None:
    for top in range(min(len(grid.rows), HEADER_ROWS)):
        places = [
            place
            for name in names
            if (place := find_column(grid.cells(top), name, names)) is not None
        ]
        if len(places) == len(names):
            rows = [
                row
                for row in body(grid, top, options.where)
                if readings(grid.cell(row, places[-1]))
            ]
            if len(rows) != 1:
                raise InputError(f"it has {len(rows)} rows of numbers; pick one with where")
            require_width(grid, top, rows)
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
        return dict(zip(names, _complete(cells, grid, options), strict=True))


def read_sets(path: Path, known: Sequence[str], options: TableOptions) -> dict[str, list[float]]:
    """A table of parameter sets. Every column of numbers must be headed by one of `known`."""

    def find(grid: Grid) -> dict[str, list[Cell]] | None:
        for top in range(min(len(grid.rows), HEADER_ROWS)):
            places = {
                n: p for n in known if (p := find_column(grid.cells(top), n, known)) is not None
            }
            if not places or top < _top(grid):
                continue
            rows = [
                r
                for r in body(grid, top, options.where)
                if any(readings(grid.cell(r, p)) for p in places.values())
            ]
            if not rows:
                continue
            require_width(grid, top, rows)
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
        return {name: _complete(cells, grid, options) for name, cells in columns.items()}
