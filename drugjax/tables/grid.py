"""A CSV, TSV or xlsx file as rows of cells, in each way that it could be meant."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from drugjax.errors import InputError
from drugjax.tables.workbook import read_sheets
from drugjax.text import MEGABYTE, decode, read_bytes

MAX_BYTES = 100 * MEGABYTE
MAX_ROWS = 100_000


@dataclass(frozen=True, slots=True)
class Cell:
    value: Any  # trimmed text; from a spreadsheet also a number or a date
    row: int
    column: int

    @property
    def text(self) -> str:
        whole = isinstance(self.value, float) and self.value.is_integer()
        return str(int(self.value) if whole and abs(self.value) < 1e15 else self.value)

    @property
    def address(self) -> str:
        letters, column = "", self.column + 1
        while column:
            column, digit = divmod(column - 1, 26)
            letters = chr(ord("A") + digit) + letters
        return f"{letters}{self.row + 1}"

    def __str__(self) -> str:
        return f"cell {self.address} ({self.text[:40]!r})"


@dataclass(frozen=True)
class Grid:
    rows: list[list[Any]]
    delimiter: str | None = None
    sheet: str | None = None

    def cell(self, row: int, column: int) -> Cell:
        values = self.rows[row]
        return Cell(values[column] if column < len(values) else "", row, column)

    def cells(self, row: int) -> list[Cell]:
        return [Cell(value, row, column) for column, value in enumerate(self.rows[row])]

    def filled(self, row: int) -> list[Cell]:
        return [Cell(v, row, column) for column, v in enumerate(self.rows[row]) if v != ""]

    def count(self, row: int) -> int:
        """How many of a row's cells are filled."""
        return len(self.rows[row]) - self.rows[row].count("")


def _trim(text: str) -> str:
    text = text.strip(" \t\n\xa0\u202f\u200b\ufeff")
    kept_as_text = (
        re.fullmatch(r'="(.*)"|\'(.*)\'|\'([\d.,-]+)', text) if text[:1] in ("=", "'") else None
    )
    return kept_as_text[kept_as_text.lastindex or 0].strip() if kept_as_text else text


def _delimited(text: str) -> Iterator[Grid]:
    delimiters = [d for d in ",;\t|" if d in text] or [","]
    if declared := re.match(r'"?sep=(.)"?[,;]*\n', text):
        delimiters, text = [declared[1]], text[declared.end() - 1 :]
    delimiters.sort(key=lambda d: (d == ",", -text[:100_000].count(d)))
    # Split at spaces, the title of a file with tabs could pass for its header.
    lines = text[:100_000].split("\n")
    settled = any(2 * sum(d in line for line in lines) > len(lines) for d in "\t;|")
    for delimiter in [*delimiters, *[" "] * (not settled)]:
        try:
            reader = csv.reader(
                io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=False
            )
            rows = [[_trim(value) for value in row] for row in reader]
        except csv.Error as error:
            raise InputError(f"line {reader.line_num} is not CSV: {error}") from None
        if text.count('"') % 2 and any("\n" in value for value in rows[-1]):
            raise InputError(f"row {len(rows)} opens a quotation mark that is never closed")
        yield Grid(rows, delimiter)


def read_grids(
    path: Path, encoding: str | None, sheet: str | None, max_lines: int | None = None
) -> Iterator[Grid]:
    """One grid for each sheet, or for each delimiter that the text could have."""
    content = read_bytes(path, MAX_BYTES)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old .xls workbook; save it as xlsx or CSV")
    if content.startswith(b"PK\x03\x04"):
        sheets = read_sheets(content, sheet, 2 * MAX_BYTES)
        return (
            Grid([[_trim(v) if isinstance(v, str) else v for v in row] for row in rows], sheet=name)
            for name, rows in sheets.items()
        )
    text = decode(content, encoding)
    if max_lines and text.count("\n") > max_lines:
        filled = itertools.islice(re.finditer(r"\w.*", text), max_lines, None)
        if next(filled, None):
            raise too_many_rows()
    return _delimited(text)


def too_many_rows() -> InputError:
    return InputError(f"at most {MAX_ROWS:,} rows can be used; choose among them with where")
