"""Levels of a stratum, and values by level, from long tables and from matrices."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from drugjax.errors import InputError, located
from drugjax.tables.down import tables_with
from drugjax.tables.entries import Levels
from drugjax.tables.grid import MAX_ROWS, Cell, Grid
from drugjax.tables.headings import HEADER_ROWS, Header, require_width, search
from drugjax.tables.numbers import holds_value, read_complete, readings
from drugjax.tables.options import TableOptions
from drugjax.tables.sift import LevelFinder, Skip, levels_of, warn
from drugjax.tables.table import Table
from drugjax.tables.words import folded, is_note, is_total, plain

Key = tuple[str, ...]
_MAX_LINES = 2_000_000


def _rows(table: Table, options: TableOptions) -> list[int]:
    skip, grid = Skip(options.skip, table.grid), table.grid
    return [
        row
        for row in table.chosen_rows(options.where)
        if not (skip and skip.covers(grid.filled(row))) and not _is_blank_or_note(grid, row)
    ]


def _is_blank_or_note(grid: Grid, row: int) -> bool:
    return not grid.count(row) or is_note(grid.filled(row)[0].text)


def _sum_of_the_rest(grid: Grid, levels: Mapping[int, str]) -> str | None:
    """A level that is a total under a name of its own, as a province is under its districts."""
    sums: dict[tuple[int, str], Counter[str]] = defaultdict(Counter)
    for row, level in levels.items() if len(levels) <= MAX_ROWS else ():
        for cell in grid.filled(row):
            if cell.text != level:
                for mark, value in readings(cell).items():
                    sums[cell.column, mark][level] += value  # type: ignore[assignment]
    for own in sums.values():
        level, largest = own.most_common(1)[0]
        # Small whole numbers add up by chance.
        if len(own) > 2 and largest > 100 and math.isclose(2 * largest, own.total(), rel_tol=1e-4):
            return level
    return None


def read_levels(path: Path, column: str, options: TableOptions) -> list[str]:
    """A column's distinct labels, in order, without totals, footnotes and footnote marks."""

    def find(grid: Grid) -> list[str] | None:
        found: dict[str, str] = {}
        rows: dict[int, str] = {}
        for table in tables_with(grid, column):
            place = table.header.find(column)
            assert place is not None
            last = max(table.full_rows, default=len(grid.rows))
            # Under a wide table, what follows a blank row or a note is footnotes.
            ends = (r for r in range(last + 1, len(grid.rows)) if _is_blank_or_note(grid, r))
            end = next(ends, len(grid.rows))
            for row in _rows(table, options):
                label = " ".join(plain(text := grid.cell(row, place).text).split())
                lone = grid.count(row) == 1 and table.full_rows
                is_prose = len(label.split()) > 4 or text[:1] in "*(" or label.endswith(".")
                if folded(label) and not is_total(label) and row < end and not (lone and is_prose):
                    rows[row] = found.setdefault(folded(label), label)
        if total := _sum_of_the_rest(grid, rows):
            warn(
                f"{path}: the level {total!r} is the sum of the others. If it is their total, "
                f'leave it out with skip = ["{total}"], here and where values are read'
            )
        return list(found.values()) or None

    with located(path):
        return search(path, options, find, [column], _MAX_LINES)[1]


def _described(by: Sequence[Levels], key: Key) -> str:
    return ", ".join(f"{one.stratum} = {label!r}" for one, label in zip(by, key, strict=True))


def arranged(
    cells: Sequence[tuple[Key, Cell]],
    by: Sequence[Levels],
    grid: Grid,
    decimal: str | None,
    remedy: Callable[[Cell, Cell], str] = lambda *_: "Leave one out with where or skip",
) -> Float[np.ndarray, "*level"]:
    """One value for each combination of levels, in an array with an axis for each stratum."""
    found: dict[Key, Cell] = {}
    for key, cell in cells:
        if (first := found.setdefault(key, cell)) is not cell:
            what = f"are both for {_described(by, key)}" if by else "both give its one value"
            raise InputError(f"{first} and {cell} {what}. {remedy(first, cell)}")
    ordered = []
    for key in itertools.product(*(one.labels for one in by)):
        if key not in found:
            raise InputError(f"it has no value for {_described(by, key) or 'this'}")
        ordered.append(found[key])
    return np.reshape(read_complete(ordered, grid, decimal), [len(one.labels) for one in by])


def read_long(
    path: Path,
    column: str,
    by: Sequence[Levels],
    options: TableOptions,
    headings: Mapping[str, Sequence[str]],
    optional: bool,
) -> tuple[list[str], Float[np.ndarray, "*level"]]:
    """The strata and the values of a table with a row for each combination of levels.

    `headings` are those that a stratum may have. With `optional`, one that has none is not used.
    """

    def find(grid: Grid) -> tuple[list[str], np.ndarray] | None:
        cells, used, tables = [], list(by), {}
        for table in tables_with(grid, column.split(" / ")[-1]):
            place = table.header.find(column, [one.heading for one in by])
            if place is None or not table.rows:
                continue
            used = []
            for one in by:
                heading = next(filter(table.labeller, headings.get(one.stratum, ())), None)
                if heading or not optional:
                    used.append(one._replace(heading=heading or one.heading))
            labellers = [table.require_labeller("by", one.heading) for one in used]
            finders = [LevelFinder(one) for one in used]
            require_width(grid, table.header.width, rows := _rows(table, options))
            for row in rows:
                value, total = (
                    grid.cell(row, place),
                    any(is_total(c.text) for c in grid.filled(row)),
                )
                key = levels_of([labels(row) for labels in labellers], finders, value, total)
                is_title = grid.count(row) == 1 and value.value == "" and len(used) != 1
                if key is not None and not is_title and (used or holds_value(value)):
                    cells.append((key, value))
                    tables[row] = table

        def remedy(first: Cell, second: Cell) -> str:
            if apart := tables[first.row].difference(first.row, second.row, [first.column]):
                return (
                    f'Pick rows with where = {{ "{apart[0]}" = "{apart[1].text}" }}, or if that '
                    f'column holds a stratum, name it: by = {{ stratum = "{apart[0]}" }}'
                )
            return "Leave one out with where or skip"

        if not cells:
            return None
        return [one.stratum for one in used], arranged(cells, used, grid, options.decimal, remedy)

    with located(path):
        return search(path, options, find, [column], _MAX_LINES)[1]


def read_matrix(
    path: Path, down: Levels, across: Levels, options: TableOptions
) -> Float[np.ndarray, "row column"]:
    """A table with levels down its side, and the same or other levels across its top."""
    rows, columns = LevelFinder(down), LevelFinder(across)

    def find(grid: Grid) -> np.ndarray | None:
        candidates = range(min(len(grid.rows), HEADER_ROWS))
        counts = [sum(columns.find([c]) is not None for c in grid.filled(r)) for r in candidates]
        top = next((r for r in candidates if 2 * counts[r] > len(across.labels)), None)
        if top is None:
            return None
        table, skip = Table(grid, Header(grid, range(top, top + 1), top)), Skip(options.skip, grid)
        body = [row for row in _rows(table, options) if grid.count(row) > 1]
        first = next(cell.column for cell in grid.filled(top) if columns.find([cell]))
        # R writes no corner cell, so that its headings stand one column to the left.
        shift = first == 0 and all(len(grid.rows[row]) == len(grid.rows[top]) + 1 for row in body)
        if not first + shift:
            raise InputError(f"its first column must name the levels of {down.stratum}")
        side = max(
            range(first + shift),
            key=lambda c: sum(rows.find([grid.cell(row, c)]) is not None for row in body),
        )
        require_width(grid, table.header.width + shift, body)
        cells = []
        for row, column in itertools.product(body, range(side + 1, table.header.width + shift)):
            heading, value = grid.cell(top, column - shift), grid.cell(row, column)
            if not skip.covers([heading]):
                labels = [[grid.cell(row, side)], [heading]]
                if (key := levels_of(labels, [rows, columns], value, False)) is not None:
                    cells.append((key, value))
        return arranged(cells, [down, across], grid, options.decimal)

    with located(path):
        try:
            return search(path, options, find, [], _MAX_LINES)[1]
        except InputError as error:
            if not str(error).startswith("no row has all"):
                raise
        raise InputError(
            f"no row has the levels of {across.stratum} as its headings, as a matrix needs. For a "
            "table with a row for each value, give column"
        )
