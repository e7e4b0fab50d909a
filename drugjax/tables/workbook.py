"""The sheets of an xlsx workbook, with each cell as the spreadsheet shows it."""

import datetime as dt
import io
import re
import warnings
import zipfile
from typing import Any

from drugjax.errors import InputError, require_known
from drugjax.text import MEGABYTE

MAX_SHEET_CELLS = 5_000_000


class ShownDate(dt.datetime):
    """A date whose format hides its day, so that the reader sees only a year or a month."""

    shown: str


def _date(value: dt.datetime, number_format: str) -> dt.datetime:
    letters = set(re.sub(r"\[.*?\]", "", number_format).casefold())
    if "y" not in letters or letters & set("dh"):
        return value
    date = ShownDate.combine(value.date(), value.time())
    date.shown = f"{value.year}M{value.month:02}" if "m" in letters else str(value.year)
    return date


def _rich_text(runs: list[Any]) -> str:
    """A raised footnote number must not run into the digits before it."""
    raised = [getattr(getattr(run, "font", None), "vertAlign", "") == "superscript" for run in runs]
    return "".join(
        "*" if up and len(str(run)) < 6 and not str(run).isalpha() else str(run)
        for run, up in zip(runs, raised, strict=True)
    )


def _shown(cell: Any, written: Any) -> Any:
    value = cell.value
    if value is None:
        empty = written.value is None or cell.data_type == "str"
        return "" if empty else "a formula that was never calculated"
    if isinstance(value, list):
        return _rich_text(value)
    if isinstance(value, str | bool):
        return str(value)
    number_format = re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")
    if isinstance(value, dt.datetime):
        return _date(value, number_format)
    # A percentage is read as it is shown, like "1.95%" in a CSV file.
    if isinstance(value, int | float) and "%" in number_format:
        return float(f"{value * 100:.15g}")
    return value


def _rows(values: Any, formulas: Any) -> list[list[Any]]:
    rows, count = [], 0
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs declare a wrong size
    for row, written in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        count += len(row) + 1
        if count > MAX_SHEET_CELLS:
            raise InputError(f"a sheet may have {MAX_SHEET_CELLS:,} cells at most")
        rows.append([_shown(*pair) for pair in zip(row, written, strict=True)])
    return rows


def read_sheets(content: bytes, chosen: str | None, limit: int) -> dict[str, list[list[Any]]]:
    """The rows of the chosen sheet, or of each. A merged cell's value is in its first cell."""
    import openpyxl

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()) > limit:
            raise InputError(f"it unpacks to more than {limit // MEGABYTE} MB")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions
            values, formulas = (
                openpyxl.load_workbook(
                    io.BytesIO(content), read_only=True, data_only=only, rich_text=only
                )
                for only in (True, False)
            )
            names = [sheet.title for sheet in values.worksheets]
            require_known("sheet", [chosen] if chosen else [], names)
            return {n: _rows(values[n], formulas[n]) for n in ([chosen] if chosen else names)}
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its XML and zip readers raise
        raise InputError(f"it is not a readable xlsx workbook ({error})") from None
