"""A series' cells as exact values, as ranges, or as nothing."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from drugjax.errors import InputError
from drugjax.tables.entries import NO_VALUE, LeftOut, runs
from drugjax.tables.grid import Cell
from drugjax.tables.numbers import (
    Range,
    as_range,
    decimal_mark,
    is_hidden,
    read_number,
    read_numbers,
    readings,
    warn_of_dashes,
)
from drugjax.tables.series_table import Series
from drugjax.tables.sift import warn

SUPPRESSED = "suppressed"


class Amounts(NamedTuple):
    """For each row a value, or else the ends of a range, or NaN in all three."""

    values: Float[np.ndarray, " row"]
    low: Float[np.ndarray, " row"]
    high: Float[np.ndarray, " row"]
    left_out: list[LeftOut]

    @property
    def known(self) -> np.ndarray:
        return np.asarray(~np.isnan([self.values, self.low, self.high]).all(axis=0))


def _ends(
    cell: Cell, written: Range, mark: str, counts: bool, suppressed: Sequence[float] | None
) -> tuple[float, float]:
    low = read_number(written.low, mark) if written.low else 0 if counts else -math.inf
    high = read_number(written.high, mark) if written.high else math.inf
    if written.open and counts:
        low, high = (math.floor(low) + 1, high) if written.low else (low, math.ceil(high) - 1)
    if suppressed and not written.low and suppressed[0] <= high:
        low = suppressed[0]
    if low > high:
        raise InputError(f"{cell} is a range that no value lies in")
    return low, high


def _leave_out_hidden(hidden: Sequence[Cell], counts: bool) -> None:
    first = hidden[0]
    these = f"{first} is" if len(hidden) == 1 else f"{first} and {len(hidden) - 1:,} more are"
    keys = (
        "Give the range that the publisher hides, as in suppressed = [0, 4]; or to do without "
        f'such rows, set skip = ["{first.text}"]'
    )
    if counts:
        raise InputError(
            f"{these} suppressed. Small counts are the ones hidden, so a fit without them would "
            f"be too high. {keys}"
        )
    # Eurostat's colon says "not available", whatever flag follows it.
    if not all(cell.text.startswith(":") for cell in hidden):
        warn(f"{these} suppressed, and left out. {keys}")


def read_column(series: Series, name: str, decimal: str | None, rows: np.ndarray) -> np.ndarray:
    """Another column's numbers in some of the rows, and NaN in the rest."""
    every = [one.entry.others[name] for one in series.every_row if name in one.entry.others]
    mark = decimal or decimal_mark(every, series.grid)
    values = np.full(len(rows), np.nan)
    cells = [cell for cell, wanted in zip(series.cells(name), rows, strict=True) if wanted]
    values[rows] = read_numbers(cells, series.grid, mark)
    return values


def read_amounts(
    series: Series,
    decimal: str | None,
    *,
    counts: bool,
    suppressed: Sequence[float] | None = None,
    bounds: Sequence[str] | None = None,
) -> Amounts:
    """`counts` says that the values are whole numbers, so that <5 means 0 to 4."""
    cells = series.cells()
    ranges = [None if readings(cell) else as_range(cell) for cell in cells]
    ends = [end for one in ranges if one for end in (one.low, one.high) if end]
    every = [one.entry.value for one in series.every_row]
    mark = decimal or decimal_mark([*every, *ends], series.grid)
    values = np.array(
        [math.nan if one else read_number(c, mark) for c, one in zip(cells, ranges, strict=True)]
    )
    blank = np.isnan(values)
    low, high = (
        (read_column(series, name, decimal, blank) for name in bounds)
        if bounds
        else np.full((2, len(cells)), np.nan)
    )
    if (crossed := np.flatnonzero(low > high)).size and bounds:
        first, second = (series.cells(name)[crossed[0]] for name in bounds)
        raise InputError(f"{first} is above {second}, but bounds must run from low to high")
    hidden, empty, below = [], [], []
    for row in np.flatnonzero(blank & np.isnan(low) & np.isnan(high)):
        if written := ranges[row]:
            low[row], high[row] = _ends(cells[row], written, mark, counts, suppressed)
            below += [cells[row]] * (written.low is None)
        elif not is_hidden(cells[row]):
            empty.append(cells[row])
        elif suppressed:
            low[row], high[row] = suppressed
        else:
            hidden.append(cells[row])
    if hidden:
        _leave_out_hidden(hidden, counts)
    if below and counts and not suppressed and (values == 0).any():
        warn(
            f"{below[0]} is taken to include 0, though the table shows its zeros. Give the range "
            "that it stands for, as in suppressed = [1, 4]"
        )
    warn_of_dashes(empty)
    return Amounts(values, low, high, [*runs(hidden, SUPPRESSED), *runs(empty, NO_VALUE)])
