"""A series' cells with their labels, the same whichever way its table runs."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from drugjax.tables.grid import Cell
from drugjax.tables.headings import Absent
from drugjax.tables.periods import Stamp
from drugjax.tables.table import Table

NO_VALUE = "no value"
# In `where` and `by`, this stands for the headings over a column, other than its time.
HEADING = "heading"
_MAX_RUNS = 200


class LeftOut(NamedTuple):
    """A cell that is not among the observations, or a run of `cells` of them, and the reason."""

    cell: str
    why: str
    cells: int = 1


class Levels(NamedTuple):
    """A stratum, the heading under which a table names its levels, and the model's levels."""

    stratum: str
    heading: str
    labels: Sequence[str]


@dataclass(frozen=True)
class Wanted:
    """The series to look for. `others` are columns that it may have, such as a standard error."""

    time: Sequence[str]
    column: str
    others: Sequence[str] = ()
    by: Sequence[Levels] = ()


@dataclass(slots=True)
class Entry:
    stamp: Stamp
    value: Cell
    others: Mapping[str, Cell]
    levels: Sequence[Sequence[Cell]]  # for each stratum, the labels that may name its level
    table: Table
    headings: Sequence[Cell] = ()  # over its column, other than its time
    variant: Cell | None = None
    doubtful: Cell | None = None


@dataclass
class Found:
    entries: list[Entry] = field(default_factory=list)
    left_out: list[LeftOut] = field(default_factory=list)
    time_heading: str = ""
    across: bool = False


def runs(cells: Sequence[Cell], why: str) -> list[LeftOut]:
    """Each of the cells; or if they are many, neighbours as ranges, such as C5:C40."""
    if len(cells) <= _MAX_RUNS:
        return [LeftOut(cell.address, why) for cell in cells]
    groups = [
        [cell for _, cell in group]
        for _, group in itertools.groupby(
            enumerate(cells), lambda pair: pair[1].row + pair[1].column - pair[0]
        )
    ]
    if len(groups) > _MAX_RUNS:
        return [LeftOut(f"among {cells[0].address}:{cells[-1].address}", why, len(cells))]
    return [
        LeftOut(":".join(dict.fromkeys((run[0].address, run[-1].address))), why, len(run))
        for run in groups
    ]


def gathered(tables: Sequence[Table], read: Callable[[Table], Found | None]) -> Found | None:
    """A series from tables that stand one under another, not all of which need have it."""
    parts: list[Found] = []
    absent = None
    for table in tables:
        try:
            parts += filter(None, [read(table)])
        except Absent as error:
            absent = absent or error
    if not parts:
        if absent:
            raise absent
        return None
    return Found(
        [entry for part in parts for entry in part.entries],
        [cell for part in parts for cell in part.left_out],
        " ".join(dict.fromkeys(part.time_heading for part in parts)),
        parts[0].across,
    )
