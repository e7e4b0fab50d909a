"""Numbers as people type them. Where 1.234 could be read in two ways, nothing is guessed."""

import math
import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence

from drugjax.errors import DrugjaxWarning, InputError
from drugjax.tables.grid import Cell, Grid

MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "null",
    "none",
    "nd",
    "n.d.",
    "n/d",
    ".",
    "..",
    "...",
    ":",
}
DASHES = {"-", "--", "\u2013", "\u2014"}
_FOOTNOTE = re.compile(
    r"(\s*(\*+\)?|[\u2020\u2021\xb9\xb2\xb3\u2070-\u2079]+\)?|\[\w{1,2}\]|\([a-z]\)))+$"
)
_SPACES = " '\u2019"


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?P<mark>[{grouping}{_SPACES}])\d{{3}}(?:(?P=mark)\d{{3}})*|\d+"
    return re.compile(
        rf"[-+]?(?:(?:{whole})(?:\{decimal}\d*)?|\{decimal}\d+)(?:[eE][-+]?\d+)?", re.ASCII
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def plain(cell: Cell) -> str:
    """A cell's text without footnote marks, and with ordinary digits, spaces and minus signs."""
    return (
        unicodedata.normalize("NFKC", _FOOTNOTE.sub("", cell.text)).replace("\u2212", "-").strip()
    )


def readings(cell: Cell) -> dict[str, float]:
    """The cell's value under each decimal mark with which it is a number."""
    if isinstance(cell.value, int | float):
        return dict.fromkeys(_PATTERNS, float(cell.value))
    text, found = plain(cell).removesuffix("%").strip(), {}
    for decimal, pattern in _PATTERNS.items():
        if match := pattern.fullmatch(text):
            digits = text.replace(match["mark"], "") if match["mark"] else text
            if math.isfinite(value := float(digits.replace(",", "."))):
                found[decimal] = value
    return found


def is_missing(cell: Cell) -> bool:
    return plain(cell).casefold() in MISSING or cell.text in DASHES


def _marks_shown(cells: Iterable[Cell]) -> dict[str, Cell]:
    """For each decimal mark, a cell that can be read only with it."""
    return {next(iter(found)): cell for cell in cells if len(found := readings(cell)) == 1}


def _decimal_mark(cells: Sequence[Cell], grid: Grid) -> str:
    shown = _marks_shown(cells)
    if len(shown) == 2:
        raise InputError(f"{shown['.']} needs a decimal point, but {shown[',']} a decimal comma")
    if shown:
        return next(iter(shown))
    doubtful = next((cell for cell in cells if len(set(readings(cell).values())) > 1), None)
    if doubtful is None:
        return "."
    elsewhere = _marks_shown(
        other for row in {cell.row for cell in cells} for other in grid.cells(row)
    )
    if len(elsewhere) == 1:
        return next(iter(elsewhere))
    if grid.delimiter == "," and "," not in doubtful.text and not elsewhere:
        return "."
    options = readings(doubtful)
    raise InputError(
        f"{doubtful} could be {options['.']:.15g} or {options[',']:.15g}. "
        'Set decimal = "." for the first, or decimal = "," for the second'
    )


def read_numbers(cells: Sequence[Cell], grid: Grid, decimal: str | None) -> list[float]:
    """One column's values; NaN where a cell is empty."""
    mark, values = decimal or _decimal_mark(cells, grid), []
    for cell in cells:
        if (value := readings(cell).get(mark)) is None and not is_missing(cell):
            with_mark = f' with decimal = "{mark}"' if decimal else ""
            raise InputError(
                f"{cell} is not a number{with_mark}. Leave a cell empty if it has no value"
            )
        values.append(math.nan if value is None else value)
    if dash := next((cell for cell in cells if cell.text in DASHES), None):
        warnings.warn(
            f"{dash} is taken as no value. Write 0 if it means none", DrugjaxWarning, stacklevel=2
        )
    return values
