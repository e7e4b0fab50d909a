"""The pieces of a report: sections made of sentences, tables and figures."""

import base64
import io
import math
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from drugjax.files.output import as_text_cell

_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "[": "{[}",
    "*": "{*}",
}


def data_address(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def shown(value: Any) -> str:
    """A cell as people read it: four significant digits, and thousands in full."""
    if isinstance(value, bool) or type(value).__name__ == "bool":
        return "yes" if value else "no"
    if isinstance(value, complex):
        return shown(value.real) + (f" ± {shown(abs(value.imag))}i" if value.imag else "")
    if isinstance(value, float):
        if math.isnan(value):
            return ""
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value + 0.0:.4g}"
    return str(value)


@dataclass(frozen=True)
class Table:
    """With `most`, the page and the LaTeX show only so many rows; the CSV has them all."""

    caption: str
    frame: pd.DataFrame
    most: int | None = None
    kind = "table"

    @property
    def headings(self) -> list[str]:
        return [str(name) for name in self.frame.columns]

    @property
    def rows(self) -> list[list[tuple[str, bool]]]:
        """Each cell's text, and whether its column holds numbers."""
        cells = self.frame.iloc[: self.most].astype(object).to_numpy()
        numeric = [any(not isinstance(value, str) for value in column) for column in cells.T]
        return [list(zip(map(shown, row), numeric, strict=True)) for row in cells]

    @property
    def note(self) -> str:
        cut = self.most is not None and len(self.frame) > self.most
        return f" The first {self.most} of {len(self.frame):,} rows; the CSV has all." * cut

    @property
    def csv(self) -> str:
        safe = self.frame.map(as_text_cell).rename(columns=as_text_cell)
        return data_address("text/csv", safe.to_csv(index=False).encode("utf-8-sig"))

    @property
    def latex(self) -> str:
        rows = [self.headings, *([text for text, _ in row] for row in self.rows)]
        lines = [
            " & ".join(text.translate(str.maketrans(_LATEX)) for text in row) + r" \\"
            for row in rows
        ]
        columns = "".join(
            "r" if pd.api.types.is_numeric_dtype(kind) else "l" for kind in self.frame.dtypes
        )
        body = [
            rf"\begin{{tabular}}{{{columns}}}",
            r"\hline",
            lines[0],
            r"\hline",
            *lines[1:],
            r"\hline",
            r"\end{tabular}",
            "",
        ]
        return data_address("text/x-tex", "\n".join(body).encode())


@dataclass(frozen=True)
class Picture:
    caption: str
    figure: Figure
    kind = "picture"

    @property
    def address(self) -> str:
        self.figure.savefig(
            buffer := io.BytesIO(),
            format="svg",
            metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")),
        )
        return data_address("image/svg+xml", buffer.getvalue())

    @property
    def width(self) -> int:
        return round(96 * self.figure.get_figwidth())


@dataclass(frozen=True)
class Formulas:
    lines: list[str]
    kind = "formulas"


@dataclass
class Section:
    """`left_out` says why parts do not apply. `headlines` go to the top of the page."""

    title: str
    blocks: list[str | Table | Picture | Formulas] = field(default_factory=list)
    headlines: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)


def named(frame: pd.DataFrame, heading: str) -> pd.DataFrame:
    """The frame with its index as a first column."""
    return frame.rename_axis(heading).reset_index(allow_duplicates=True)
