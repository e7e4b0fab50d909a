"""Numbers as people type them. Where 1.234 could be read in two ways, nothing is guessed."""

import functools
import math
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from drugjax.errors import DrugjaxWarning, InputError
from drugjax.tables.grid import Cell, Grid
from drugjax.tables.words import plain, unaccented

_MISSING = re.compile(
    r"|n/?a|n\.a\.?|#n/a|null|none|n/?d|n\.d\.?|\.{1,3}|:(?: ?[a-z]{1,3})?|missing|unreliable|"
    r"not (?:available|applicable|reported)|no data|non disponible|tidak (?:tersedia|ada data)"
)
_HIDDEN = re.compile(
    r"[*\u2020\u2021]+\)?|[xcs]|\[[cs]\]|\([xcsd]\)|: ?c|n\.?p\.?|supp?r?\.?|suppressed|masked|"
    r"confidenti[ae]l|redacted|withheld|secret|supprime|masque|(?:di)?rahasia(?:kan)?"
)
DASHES = {"-", "--", "\u2013", "\u2014"}
_SPACES = " '\u2019"
# Eurostat's letters, which it writes in this order. So "bn", "m" and "rb" (ribu) are no flags.
_FLAG = re.compile(r"(?<=[\d%])(?: (?:n|(?=[a-z])b?c?d?e?f?i?p?r?s?u?z?)|[pre]| [PREF])$")
_RANGES = (
    r"(?:(?P<open><|less than|fewer than|under|moins de|kurang dari)|<=|\u2264) ?(?P<high>.+)",
    r"(?:(?P<open>>|more than|over|plus de|lebih dari)|>=|\u2265) ?(?P<low>.+)",
    r"(?P<low>\d.*?) ?\+",
    r"(?P<low>\d.*?)(?: ?[-\u2013] ?| to | \xe0 )(?P<high>\d.*)",
)


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?P<mark>[{grouping}{_SPACES}])\d{{3}}(?:(?P=mark)\d{{3}})*|\d+"
    return re.compile(
        rf"[-+]?(?:(?:{whole})(?:\{decimal}\d*)?|\{decimal}\d+)(?:[eE][-+]?\d+)?", re.ASCII
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


@functools.lru_cache(maxsize=2**16)
def text_readings(text: str) -> dict[str, float]:
    """A bare number's value under each decimal mark with which it is one."""
    found = {}
    for decimal, pattern in _PATTERNS.items():
        if match := pattern.fullmatch(text):
            digits = text.replace(match["mark"], "") if match["mark"] else text
            if math.isfinite(value := float(digits.replace(",", "."))):
                found[decimal] = value
    return found


def readings(cell: Cell) -> dict[str, float]:
    """The same for a cell, whose number may carry a flag, a footnote mark or a percent sign."""
    if isinstance(cell.value, int | float):
        return dict.fromkeys(_PATTERNS, float(cell.value))
    if cell.text.isascii() and cell.text.isdigit() and len(cell.text) < 300:
        return dict.fromkeys(_PATTERNS, float(cell.text))
    return text_readings(_FLAG.sub("", plain(cell.text)).removesuffix("%").strip())


class Range(NamedTuple):
    """A cell such as <5. An end that it does not give is None."""

    low: Cell | None
    high: Cell | None
    open: bool  # whether the end itself is excluded


def as_range(cell: Cell) -> Range | None:
    text = plain(cell.text).casefold()
    for pattern in _RANGES if len(text) < 50 else ():
        if match := re.fullmatch(pattern, text):
            parts = match.groupdict()
            low, high = (
                Cell(parts[end], cell.row, cell.column) if end in parts else None
                for end in ("low", "high")
            )
            if all(readings(end) for end in (low, high) if end):
                return Range(low, high, bool(parts.get("open")))
    return None


def is_hidden(cell: Cell) -> bool:
    """Whether the publisher knows the value, and withholds it."""
    return any(_HIDDEN.fullmatch(unaccented(text)) for text in (cell.text, plain(cell.text)))


def is_missing(cell: Cell) -> bool:
    if re.fullmatch(r"\[\d+\]", cell.text):  # an uncertain number, or a footnote?
        return False
    return bool(_MISSING.fullmatch(plain(cell.text).casefold())) or cell.text in DASHES


def holds_value(cell: Cell) -> bool:
    """Whether leaving the cell out would lose information."""
    return cell.value != "" and bool(readings(cell) or as_range(cell) or is_hidden(cell))


def is_words(cell: Cell) -> bool:
    return not is_missing(cell) and not holds_value(cell)


def _marks_shown(cells: Iterable[Cell]) -> dict[str, Cell]:
    """For each decimal mark, a cell that can be read only with it."""
    return {next(iter(found)): cell for cell in cells if len(found := readings(cell)) == 1}


def decimal_mark(cells: Sequence[Cell], grid: Grid) -> str:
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


def read_number(cell: Cell, mark: str) -> float:
    """NaN if the cell has no value."""
    if (value := readings(cell).get(mark)) is not None:
        return value
    if is_missing(cell) or is_hidden(cell):
        return math.nan
    if readings(cell):
        raise InputError(f'{cell} is not a number with decimal = "{mark}"')
    raise InputError(f"{cell} is not a number. Correct it, or empty it if it has no value")


def warn_of_dashes(cells: Iterable[Cell]) -> None:
    if dash := next((cell for cell in cells if cell.text in DASHES), None):
        warnings.warn(
            f"{dash} is taken as no value. Write 0 if it means none", DrugjaxWarning, stacklevel=2
        )


def read_numbers(cells: Sequence[Cell], grid: Grid, decimal: str | None) -> list[float]:
    """One column's values; NaN where a cell has none."""
    mark = decimal or decimal_mark(cells, grid)
    return [read_number(cell, mark) for cell in cells]


def read_complete(cells: Sequence[Cell], grid: Grid, decimal: str | None) -> list[float]:
    """One column's values, where each cell must have one."""
    values = read_numbers(cells, grid, decimal)
    for cell, value in zip(cells, values, strict=True):
        if math.isnan(value):
            raise InputError(f"{cell} needs a value")
    return values
