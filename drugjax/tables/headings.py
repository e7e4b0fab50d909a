"""Finding headings and rows in a table that has titles, blank rows and footnotes."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from drugjax.errors import InputError, unknown_name
from drugjax.tables.clock import date_readings
from drugjax.tables.grid import Cell, Grid, read_grids
from drugjax.tables.numbers import is_missing, plain, readings

T = TypeVar("T")
HEADER_ROWS = 200
TOTALS = {"total", "totals", "sum", "jumlah", "ensemble", "grand_total", "total_general", "all"}


@dataclass(frozen=True)
class TableOptions:
    where: Mapping[str, str | float] | None = None
    decimal: str | None = None
    day_first: bool | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f'decimal must be "." or ",", not {self.decimal!r}')


def folded(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text.casefold())
    return "_".join(
        re.findall(r"[^\W_]+|%", "".join(c for c in letters if not unicodedata.combining(c)))
    )


def matching(cells: Iterable[Cell], name: str) -> list[Cell]:
    """The cells that hold `name`: exactly, or failing that apart from case, accents and spacing."""
    cells, key = [cell for cell in cells if cell.value != ""], folded(name)
    return [c for c in cells if c.text == name] or [c for c in cells if folded(plain(c)) == key]


def find_column(header: Sequence[Cell], name: str, among: Collection[str] = ()) -> int | None:
    """The column headed `name`. A heading that is exactly another of `among` belongs to that
    one.
    """
    found = matching((cell for cell in header if cell.text == name or cell.text not in among), name)
    if len(found) > 1:
        raise InputError(f"both {found[0]} and {found[1]} head a column {name!r}; rename one")
    return found[0].column if found else None


def is_time(cell: Cell) -> bool:
    return bool(readings(cell) or date_readings(cell))


def is_text(cell: Cell) -> bool:
    return not is_missing(cell) and not is_time(cell)


def body(grid: Grid, top: int, where: Mapping[str, str | float] | None) -> list[int]:
    """The rows under the header that are not blank, not the header again, and match `where`."""
    header = grid.rows[top]
    rows = [
        r
        for r in range(top + 1, len(grid.rows))
        if grid.rows[r] != header and any(v != "" for v in grid.rows[r])
    ]
    for name, wanted in (where or {}).items():
        if (column := find_column(grid.cells(top), name)) is None:
            raise unknown_name("column in where:", name, [str(v) for v in header if v != ""])
        cells = [grid.cell(row, column) for row in rows]
        if isinstance(wanted, str):
            rows = [cell.row for cell in matching(cells, wanted)]
        else:
            rows = [cell.row for cell in cells if wanted in readings(cell).values()]
        if not rows:
            raise unknown_name(
                f"value of {name}:", str(wanted), dict.fromkeys(cell.text for cell in cells)
            )
    return rows


def require_width(grid: Grid, top: int, rows: Iterable[int]) -> None:
    """A row that is longer than the header has probably been cut at a decimal comma."""
    if grid.delimiter in (",", " "):
        width = max(cell.column for cell in grid.cells(top) if cell.value != "") + 1
        for row in rows:
            if extra := next((cell for cell in grid.cells(row)[width:] if readings(cell)), None):
                raise InputError(
                    f"{extra} has no heading. If a number holds {grid.delimiter!r}, put it in "
                    "quotes or save with semicolons"
                )


def search(
    path: Path, options: TableOptions, find: Callable[[Grid], T | None], wanted: Sequence[str]
) -> tuple[Grid, T]:
    """The one grid in which `find` finds its columns."""
    hits, grids = [], []
    for grid in read_grids(path, options.encoding, options.sheet):
        grids.append(grid)
        if (found := find(grid)) is not None:
            hits.append((grid, found))
            if grid.sheet is None:
                break
    if len(hits) > 1:
        raise InputError(
            f"several sheets fit; set sheet to one of {[grid.sheet for grid, _ in hits]}"
        )
    if hits:
        return hits[0]
    if not any(value != "" for grid in grids for row in grid.rows for value in row):
        raise InputError("it is empty")
    best = max(
        grids,
        key=lambda grid: (grid.delimiter != " ", max(map(len, grid.rows[:HEADER_ROWS]), default=0)),
    )
    texts = [
        cell
        for row in range(min(len(best.rows), 1000))
        for cell in best.cells(row)
        if is_text(cell)
    ]
    absent = next((name for name in wanted if not matching(texts, name)), None)
    if absent is None:
        raise InputError(f"no row has all the headings {', '.join(wanted)}")
    error = unknown_name("column or row", absent, dict.fromkeys(cell.text[:60] for cell in texts))
    raise InputError(
        f"{error}. If accents look wrong there, set encoding"
        if not absent.isascii()
        else str(error)
    )
