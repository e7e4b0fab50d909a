"""Numbers as a person would write them, with no more digits than are known."""

import math
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

_WORDS = ((1e12, "trillion"), (1e9, "billion"), (1e6, "million"))
_MOST_DIGITS = 6
_ESTIMATES, _ROUGH = ("mean", "median", "lower", "upper"), ("sd", "mc_error", "narrowing")


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def _written(value: float, place: int, *, trim: bool) -> str:
    """`value` to the nearest 10 ** place."""
    value = round(value, -place) + 0.0  # the sum turns -0 into 0
    unit, word = next((pair for pair in _WORDS if abs(value) >= pair[0]), (1.0, ""))
    if value and not 1e-5 <= abs(value) < 1e15:
        figures, power = f"{value:.{max(_exponent(value) - place, 0)}e}".split("e")
        word = f"e{power}"
    else:
        commas = "," * (abs(value / unit) >= 1e4)  # a year has none
        figures = f"{value / unit:{commas}.{max(_exponent(unit) - place, 0)}f}"
        word = word and f" {word}"
    return (figures.rstrip("0").rstrip(".") if trim and "." in figures else figures) + word


def amount(value: float, digits: int = 3) -> str:
    """As in 4.83 million, 14,700 or 0.0155."""
    if not math.isfinite(value) or value == 0:
        return f"{value + 0.0:g}"
    return _written(float(value), _exponent(value) - digits + 1, trim=True)


def in_full(value: float) -> str:
    """Six digits, or every whole one, of a number that has no uncertainty: 4,834,712."""
    if 1e4 <= abs(value) < 1e15:
        return f"{value:,.1f}".removesuffix(".0") if abs(value) < 1e5 else f"{value:,.0f}"
    return f"{value + 0.0:.{_MOST_DIGITS}g}"


def rounded_to(value: float, uncertainty: float) -> str:
    """To the second digit of `uncertainty`, such as half an interval. Two digits always remain."""
    if not math.isfinite(value) or value == 0:
        return amount(value)
    if not 0 < uncertainty < math.inf:
        return amount(value, _MOST_DIGITS if uncertainty == 0 else 3)
    place = min(_exponent(uncertainty), _exponent(value)) - 1
    return _written(float(value), max(place, _exponent(value) - _MOST_DIGITS + 1), trim=False)


def _nearer(middle: float, lower: float, upper: float) -> float:
    return min((gap for gap in (abs(middle - lower), abs(upper - middle)) if gap != 0), default=0.0)


def with_interval(middle: float, lower: float, upper: float) -> tuple[str, str, str]:
    """The three, each rounded to the nearer end's distance from the middle."""
    nearer = _nearer(middle, lower, upper)
    return rounded_to(middle, nearer), rounded_to(lower, nearer), rounded_to(upper, nearer)


def estimate(middle: float, lower: float, upper: float, interval: str = "") -> str:
    """As in 4.83 million (4.61 million to 5.07 million). `interval` goes before the ends."""
    figure, low, high = with_interval(middle, lower, upper)
    return f"{figure} ({interval}{' ' * bool(interval)}{low} to {high})"


def _row_as_text(row: dict[Any, Any]) -> dict[Any, Any]:
    middle = row.get("median", row.get("mean"))
    spread = None
    if isinstance(middle, float) and {"lower", "upper"} <= row.keys():
        spread = _nearer(middle, row["lower"], row["upper"])

    def text(column: str, value: Any) -> Any:
        if not isinstance(value, float):
            return value
        if math.isnan(value):
            return "-"
        if column == "r_hat":
            return f"{value:.3f}"
        if spread is not None and column in _ESTIMATES:
            return rounded_to(value, spread)
        is_rough = column in _ROUGH or column.startswith(("prior_", "p_")) or "mc_error" in column
        return amount(value) if spread is not None and is_rough else in_full(value)

    return {column: text(str(column), value) for column, value in row.items()}


def as_text(table: "pd.DataFrame") -> "pd.DataFrame":
    """Every number as text. In a table of estimates, each row is rounded to its own interval."""
    if table.empty or not table.columns.is_unique:
        return table.map(lambda value: _row_as_text({"": value})[""])
    rows = list(map(_row_as_text, table.to_dict("records")))
    return type(table)(rows, index=table.index, columns=table.columns)
