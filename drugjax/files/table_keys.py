"""The keys that go with `data = ...`, wherever a file names a table."""

import datetime as dt
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from drugjax.errors import InputError, require_known
from drugjax.files.toml import Section, beside
from drugjax.tables.clock import Clock
from drugjax.tables.entries import Levels, Wanted
from drugjax.tables.options import TableOptions
from drugjax.tables.series_table import Series, read_series
from drugjax.tables.spellings import month_number
from drugjax.tables.timing import Timing

Moment = float | dt.date | dt.datetime


def as_list(given: Any) -> Any:
    return given if isinstance(given, list) else [given]


def _as_labels(given: Any) -> Any:
    return [str(label) if type(label) is int else label for label in as_list(given)]


def _as_month(given: Any) -> Any:
    month = month_number(given) if isinstance(given, str) else given
    if type(month) is not int or not 1 <= month <= 12:
        raise InputError(f'should be a month, such as "April", not {given!r}')
    return month


def _as_pairs(given: Any) -> Any:
    """`by` as (stratum, heading) pairs. A heading of None is the stratum's usual one."""
    if isinstance(given, dict):
        return [(name, heading) for name, own in given.items() for heading in as_list(own)]
    return [(name, None) for name in as_list(given)]


Names = Annotated[list[str], BeforeValidator(as_list)]
Labels = Annotated[list[str], BeforeValidator(_as_labels)]


class TableKeys(Section):
    data: str
    where: dict[str, str | float | list[str | float]] | None = None
    skip: Labels = []
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None

    def options(self) -> TableOptions:
        return TableOptions(
            self.where, self.decimal, None, self.encoding, self.sheet, skip=self.skip
        )


class SeriesKeys(TableKeys):
    time: Annotated[Names, Field(min_length=1, max_length=3)] | None = None
    column: str | None = None
    by: Annotated[list[tuple[str, str | None]], BeforeValidator(_as_pairs)] | None = None
    first: Moment | None = Field(None, alias="from")
    last: Moment | None = Field(None, alias="to")
    time_is: Literal["end", "start"] | None = None
    time_unit: str | None = None
    origin: Moment | None = None
    day_first: bool | None = None
    frequency: Literal["year", "half", "quarter", "month", "week"] | None = None
    year_starts: Annotated[int, BeforeValidator(_as_month)] | None = None
    year_named_for: Literal["start", "end"] | None = None
    repeats: bool = False

    def options(self) -> TableOptions:
        keys = ("where", "decimal", "day_first", "encoding", "sheet", "skip", "repeats")
        calendar = ("frequency", "year_starts", "year_named_for")
        return TableOptions(**{key: getattr(self, key) for key in (*keys, *calendar)})

    def levels(
        self, strata: Mapping[str, Sequence[str]], headings: Mapping[str, str] | None = None
    ) -> list[Levels]:
        """`headings` are those under which the strata's own tables list their levels."""
        by = self.by or []
        if by and not strata:
            raise InputError(f"it is by {by[0][0]!r}, but the model has no strata")
        require_known("stratum", [name for name, _ in by], strata)
        usual = headings or {}
        return [Levels(name, own or usual.get(name, name), strata[name]) for name, own in by]

    def series(
        self,
        path: Path,
        clock: Clock,
        by: Sequence[Levels],
        others: Sequence[str] = (),
        *,
        strict: bool = False,
    ) -> Series:
        for key in ("time", "column"):
            if getattr(self, key) is None:
                raise InputError(f"the key {key} is missing")
        if len({one.stratum for one in by}) < len(by):
            raise InputError("by: a series has each stratum once")
        return read_series(
            beside(path, self.data),
            Wanted(self.time or (), self.column or "", others, by),
            self.options(),
            Timing(clock, self.time_unit, self.origin, self.first, self.last),
            strict=strict,
        )
