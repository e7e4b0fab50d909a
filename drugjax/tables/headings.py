"""Finding a table in a file: its delimiter or sheet, and headings of one row or several."""

from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import TypeVar

from drugjax.errors import InputError, unknown_name
from drugjax.tables.grid import Cell, Grid, read_grids
from drugjax.tables.numbers import is_words, readings
from drugjax.tables.options import TableOptions as TableOptions
from drugjax.tables.words import folded

T = TypeVar("T")
HEADER_ROWS = 200
MAX_STACKED = 4


class Absent(InputError):
    """This table lacks what `where` asks for. Another in the same file may have it."""


def matching(cells: Iterable[Cell], name: str) -> list[Cell]:
    """The cells that hold `name`: exactly, or failing that apart from case, accents and spacing."""
    cells, key = [cell for cell in cells if cell.value != ""], folded(name)
    return [c for c in cells if c.text == name] or [c for c in cells if folded(c.text) == key]


def find_column(header: Sequence[Cell], name: str, among: Collection[str] = ()) -> int | None:
    """The column headed `name`. A heading that is exactly another of `among` is that one's."""
    found = matching((cell for cell in header if cell.text == name or cell.text not in among), name)
    if len(found) > 1:
        raise InputError(f"both {found[0]} and {found[1]} head a column {name!r}; rename one")
    return found[0].column if found else None


def widest_row(grid: Grid) -> int:
    """The first row with as many filled cells as any: the header, under any titles."""
    widths = [grid.count(row) for row in range(min(len(grid.rows), HEADER_ROWS))]
    return widths.index(max(widths)) if widths else 0


def first_heading_row(grid: Grid, top: int) -> int:
    """The highest of the rows of headings that end at `top`. A title is not one."""
    first = top
    while first > max(0, top - MAX_STACKED):
        cells = grid.filled(first - 1)
        if not any(cell.column for cell in cells) or any(map(readings, cells)):
            break
        first -= 1
    return first


class Header:
    """The headings over each column. One that is merged, or written once, spans those below it."""

    def __init__(self, grid: Grid, rows: range, top: int) -> None:
        self.rows, self.top = rows, top
        self.width = max(c.column for row in rows for c in grid.filled(row)) + 1
        self.columns: list[list[Cell]] = []
        for column in range(self.width):
            cells = [grid.cell(row, column) for row in rows]
            own = [level for level, cell in enumerate(cells) if cell.value != ""]
            if own and column:
                cells[: own[0]] = self.columns[-1][: own[0]]
                for level in range(own[0] + 1, own[-1]):
                    left = self.columns[-1]
                    same_span = all(cells[up].text == left[up].text for up in range(level))
                    if cells[level].value == "" and same_span:
                        cells[level] = left[level]
            self.columns.append(cells)

    def path(self, column: int) -> list[Cell]:
        cells = self.columns[column] if column < self.width else []
        return list({cell.text: cell for cell in cells if cell.value != ""}.values())

    def name(self, column: int) -> str:
        """The shortest heading that finds the column."""
        texts = [cell.text for cell in self.path(column)]
        names = [" / ".join(texts[first:]) for first in reversed(range(len(texts)))]
        return next((n for n in names if self._matches(n, ()) == [column]), " / ".join(texts))

    def _matches(self, name: str, among: Collection[str]) -> list[int]:
        joined = [
            Cell(" / ".join(cell.text for cell in path[first:last]), path[last - 1].row, column)
            for column, path in enumerate(map(self.path, range(self.width)))
            for last in range(1, len(path) + 1)
            for first in range(last)
        ]
        joined = [cell for cell in joined if cell.text == name or cell.text not in among]
        found = matching((c for c in joined if c.row >= self.top), name) or matching(joined, name)
        return sorted({cell.column for cell in found})

    def find(self, name: str, among: Collection[str] = ()) -> int | None:
        """The column that has `name` as a heading, or as several joined: "Males / Deaths"."""
        found = self._matches(name, among)
        if len(found) > 1:
            one, other = (self.path(column)[-1] for column in found[:2])
            choices = list(dict.fromkeys(map(self.name, found[:8])))
            fix = f"choose one of {choices}" if len(choices) > 1 else "rename one"
            raise InputError(f"both {one} and {other} head a column {name!r}; {fix}")
        return found[0] if found else None


def require_width(grid: Grid, width: int, rows: Iterable[int]) -> None:
    """A row that is longer than the header has probably been cut at a decimal comma."""
    if grid.delimiter in (",", " "):
        for row in (row for row in rows if len(grid.rows[row]) > width):
            if extra := next((cell for cell in grid.cells(row)[width:] if readings(cell)), None):
                raise InputError(
                    f"{extra} has no heading. If a number holds {grid.delimiter!r}, put it in "
                    "quotes or save with semicolons"
                )


def _not_found(grids: Sequence[Grid], wanted: Sequence[str]) -> InputError:
    if not any(value != "" for grid in grids for row in grid.rows for value in row):
        return InputError("it is empty")
    best = max(
        grids,
        key=lambda grid: (grid.delimiter != " ", max(map(len, grid.rows[:HEADER_ROWS]), default=0)),
    )
    texts = [
        cell
        for grid in (grids if best.sheet else [best])
        for row in range(min(len(grid.rows), 1000))
        for cell in grid.filled(row)
        if is_words(cell)
    ]
    absent = next((name for name in wanted if not matching(texts, name)), None)
    if absent is None:
        return InputError(f"no row has all the headings {', '.join(wanted)}")
    error = unknown_name("column or row", absent, dict.fromkeys(cell.text[:60] for cell in texts))
    hint = "" if absent.isascii() else ". If accents look wrong there, set encoding"
    return InputError(f"{error}{hint}")


def search(
    path: Path,
    options: TableOptions,
    find: Callable[[Grid], T | None],
    wanted: Sequence[str],
    max_lines: int | None = None,
) -> tuple[Grid, T]:
    """The one grid in which `find` finds its columns."""
    hits, grids, absent = [], [], []
    for grid in read_grids(path, options.encoding, options.sheet, max_lines):
        grids.append(grid)
        try:
            found = find(grid)
        except InputError as error:
            if grid.sheet is None:
                raise
            if not isinstance(error, Absent):
                raise InputError(f"sheet {grid.sheet!r}: {error}") from None
            absent.append(f"sheet {grid.sheet!r}: {error}")
            continue
        if found is not None:
            hits.append((grid, found))
            if grid.sheet is None:
                break
    if len(hits) > 1:
        raise InputError(
            f"several sheets fit; set sheet to one of {[grid.sheet for grid, _ in hits]}"
        )
    if hits:
        return hits[0]
    raise InputError("\n  ".join(absent[:5])) if absent else _not_found(grids, wanted)
