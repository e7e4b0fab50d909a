"""A CSV, TSV or xlsx file as rows of cells, in each way that it could be meant."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from drugjax.errors import InputError, require_known
from drugjax.text import MEGABYTE, decode, read_bytes

MAX_BYTES = 100 * MEGABYTE
MAX_SHEET_CELLS = 5_000_000


@dataclass(frozen=True, slots=True)
class Cell:
    value: Any  # trimmed text; from a spreadsheet also a number or a date
    row: int
    column: int

    @property
    def text(self) -> str:
        return str(self.value)

    def __str__(self) -> str:
        letters, column = "", self.column + 1
        while column:
            column, digit = divmod(column - 1, 26)
            letters = chr(ord("A") + digit) + letters
        return f"cell {letters}{self.row + 1} ({self.text[:40]!r})"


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
    for delimiter in [*delimiters, " "]:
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


def _shown(cell: Any, written: Any) -> Any:
    value = cell.value
    if value is None:
        return (
            ""
            if written.value is None or cell.data_type == "str"
            else "a formula that was never calculated"
        )
    if isinstance(value, str | bool):
        return _trim(str(value))
    # A percentage is read as it is shown, like "1.95%" in a CSV file.
    if isinstance(value, int | float) and "%" in re.sub(
        r'"[^"]*"|\\.', "", cell.number_format or ""
    ):
        return float(f"{value * 100:.15g}")
    return value


def _sheet_rows(values: Any, formulas: Any) -> list[list[Any]]:
    rows, count = [], 0
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs declare a wrong size
    for row, written in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        count += len(row) + 1
        if count > MAX_SHEET_CELLS:
            raise InputError(f"a sheet may have {MAX_SHEET_CELLS:,} cells at most")
        rows.append([_shown(*pair) for pair in zip(row, written, strict=True)])
    return rows


def _sheets(content: bytes, chosen: str | None) -> list[Grid]:
    import openpyxl

    try:
        if (
            sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
            > 2 * MAX_BYTES
        ):
            raise InputError(f"it unpacks to more than {2 * MAX_BYTES // MEGABYTE} MB")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=only)
                for only in (True, False)
            )
            names = [sheet.title for sheet in values.worksheets]
            require_known("sheet", [chosen] if chosen else [], names)
            return [
                Grid(_sheet_rows(values[n], formulas[n]), sheet=n)
                for n in ([chosen] if chosen else names)
            ]
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its XML and zip readers raise
        raise InputError(f"it is not a readable xlsx workbook ({error})") from None


def read_grids(path: Path, encoding: str | None, sheet: str | None) -> Iterator[Grid]:
    """One grid for each sheet, or for each delimiter that the text could have."""
    content = read_bytes(path, MAX_BYTES)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old .xls workbook; save it as xlsx or CSV")
    if content.startswith(b"PK\x03\x04"):
        return iter(_sheets(content, sheet))
    return _delimited(decode(content, encoding))
