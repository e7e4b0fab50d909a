"""The pieces of a report: sections made of sentences, tables, figures and equations."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from drugjax.files.output import as_text_cell
from drugjax.model.latex import escaped, tabular
from drugjax.model.notation import Line
from drugjax.reports.cutting import Cut, Image, cut, data_address, image_of
from drugjax.rounding import amount, with_interval

LOWER, UPPER = "2.5%", "97.5%"
MEDIAN = ("median", LOWER, UPPER)
_SPARE_ROWS = 3  # too few to be worth leaving out
Format = Callable[[float], str]


def shown(value: Any) -> str:
    """A cell as people read it: four significant digits, and thousands in full."""
    if isinstance(value, bool) or type(value).__name__ == "bool":
        return "yes" if value else "no"
    if isinstance(value, complex):
        return shown(value.real) + (f" ± {shown(abs(value.imag))}i" if value.imag else "")
    if isinstance(value, float):
        if math.isnan(value):
            return ""
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e6 else amount(value, 4)
    return str(value)


def decimals(count: int) -> Format:
    return lambda value: f"{round(value, count) + 0.0:,.{count}f}"


def digits(count: int) -> Format:
    return lambda value: amount(value, count)


def as_time(value: float) -> str:
    return f"{value:.7g}"


def _rounded(values: list[float]) -> list[str]:
    """An interval's two ends, after its middle if it has one. A calendar year has no comma."""
    *middle, lower, upper = values
    found = with_interval(middle[0] if middle else (lower + upper) / 2, lower, upper)
    comma = "," * (not 1900 < lower < upper < 2100)
    return [text.replace(",", comma) for text in found[-len(values) :]]


@dataclass(frozen=True)
class Table:
    """The CSV has every row and every digit. The page and the LaTeX show `most` rows, with the
    columns of each of `intervals` rounded together, and other columns by their `formats`.
    """

    caption: str
    frame: pd.DataFrame
    most: int | None = None
    intervals: Sequence[tuple[str, ...]] = ()
    formats: Mapping[str, Format] = field(default_factory=dict)
    kind = "table"

    @property
    def headings(self) -> list[str]:
        return [str(name) for name in self.frame.columns]

    @property
    def _length(self) -> int:
        count = len(self.frame)
        return self.most if self.most is not None and count > self.most + _SPARE_ROWS else count

    def _texts(self, row: list[Any]) -> list[str]:
        headings = self.headings
        texts = [
            self.formats.get(name, shown)(value)
            if isinstance(value, float) and math.isfinite(value)
            else shown(value)
            for name, value in zip(headings, row, strict=True)
        ]
        for names in self.intervals:
            places = [headings.index(name) for name in names if name in headings]
            if len(places) == len(names) and all(math.isfinite(row[place]) for place in places):
                for place, text in zip(places, _rounded([row[i] for i in places]), strict=True):
                    texts[place] = text
        return texts

    @cached_property
    def rows(self) -> list[list[tuple[str, bool]]]:
        """Each cell's text, and whether its column holds numbers."""
        cells = self.frame.iloc[: self._length].astype(object).to_numpy()
        numeric = [any(not isinstance(value, str) for value in column) for column in cells.T]
        return [list(zip(self._texts(list(row)), numeric, strict=True)) for row in cells]

    @property
    def note(self) -> str:
        is_cut = len(self.frame) > self._length
        return f" The first {self.most} of {len(self.frame):,} rows; the CSV has all." * is_cut

    @property
    def csv(self) -> str:
        safe = self.frame.map(as_text_cell).rename(columns=as_text_cell)
        return data_address("text/csv", safe.to_csv(index=False).encode("utf-8-sig"))

    @property
    def latex(self) -> str:
        rows = [self.headings, *([text for text, _ in row] for row in self.rows)]
        columns = "".join("lr"[pd.api.types.is_numeric_dtype(kind)] for kind in self.frame.dtypes)
        return latex_address(tabular(columns, [list(map(escaped, row)) for row in rows]))


def latex_address(text: str) -> str:
    return data_address("text/x-tex", text.encode())


@dataclass(frozen=True)
class Picture:
    caption: str
    figure: Figure
    kind = "picture"

    @cached_property
    def cut(self) -> Cut:
        return cut(self.figure)


@dataclass(frozen=True)
class Drawing:
    """A figure in one piece. On a phone it scrolls, and does not shrink past reading."""

    caption: str
    figure: Figure
    kind = "drawing"

    @cached_property
    def image(self) -> Image:
        return image_of(self.figure, self.caption)


@dataclass(frozen=True)
class Formulas:
    caption: str
    lines: list[Line]  # in MathML, which the page does not escape again
    latex: str
    kind = "formulas"


@dataclass(frozen=True)
class Quotation:
    """A paragraph to copy."""

    text: str
    kind = "quotation"


@dataclass
class Section:
    """`headlines` go to the top of the page."""

    title: str
    blocks: list[str | Table | Picture | Drawing | Formulas | Quotation] = field(
        default_factory=list
    )
    headlines: list[str] = field(default_factory=list)


def named(frame: pd.DataFrame, heading: str) -> pd.DataFrame:
    """The frame with its index as a first column."""
    return frame.rename_axis(heading).reset_index(allow_duplicates=True)


def without_blanks(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.loc[:, (frame != "").any() | frame.empty]
