"""The tables that a model file names, read into its values and series."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from drugjax.errors import InputError, located
from drugjax.files.model_schema import InputFromTable
from drugjax.files.table_keys import SeriesKeys
from drugjax.files.toml import beside
from drugjax.model.strata import MAX_CELLS, Strata
from drugjax.tables.clock import Clock
from drugjax.tables.entries import Levels
from drugjax.tables.strata_table import arranged, read_long, read_matrix

_ABOUT_TIME = ("first", "last", "time_is", "time_unit", "origin", "frequency", "year_starts")


@dataclass(frozen=True)
class Tables:
    path: Path  # of the model file
    clock: Clock
    strata: Strata
    headings: Mapping[str, str]  # under which the strata's own tables list their levels

    def _levels(self, entry: SeriesKeys) -> list[Levels]:
        with located("by"):
            by = entry.levels(self.strata.levels, self.headings)
            self.strata.declared([one.stratum for one in by])
        if self.strata.size(dict.fromkeys(one.stratum for one in by)) > MAX_CELLS:
            raise InputError(f"a model may have {MAX_CELLS:,} cells at most")
        return by

    def values(self, entry: SeriesKeys, possible: Sequence[str] = ()) -> dict[str, Any]:
        """`by` and `value`. Without `by`, it is by those of the `possible` strata that it has."""
        by, file = self._levels(entry), beside(self.path, entry.data)
        names = [one.stratum for one in by]
        unsaid = entry.by is None
        if unsaid:
            by = [Levels(n, self.headings.get(n, n), self.strata.levels[n]) for n in possible]
        if entry.time is not None:
            names, value = [one.stratum for one in by], self._at_one_time(entry, by)
        elif given := [key for key in _ABOUT_TIME if getattr(entry, key) is not None]:
            key = SeriesKeys.model_fields[given[0]].alias or given[0]
            raise InputError(f"{key} needs time, the heading of the table's times")
        elif entry.column is None:
            if len(by) != 2:
                raise InputError(
                    "the key column is missing: only a matrix by two strata needs none"
                )
            names, value = [one.stratum for one in by], read_matrix(file, *by, entry.options())  # type: ignore[call-arg, arg-type]
        elif len({one.heading for one in by}) < len(by):
            raise InputError(
                "a long table of a matrix has two columns of levels. Name them, rows first, as in "
                f'by = {{ {by[0].stratum} = ["from", "to"] }}; or for a square table give no column'
            )
        else:
            named = {name for name, heading in entry.by or () if heading}
            headings = {
                one.stratum: [one.heading, one.stratum] for one in by if one.stratum not in named
            }
            names, value = read_long(file, entry.column, by, entry.options(), headings, unsaid)
        return {"by": names, "value": value.tolist()}

    def _at_one_time(self, entry: SeriesKeys, by: Sequence[Levels]) -> np.ndarray:
        series = entry.series(self.path, self.clock, by, strict=True)
        with located(beside(self.path, entry.data)):
            return arranged(
                [(one.levels, one.entry.value) for one in series.rows],
                by,
                series.grid,
                entry.decimal,
                lambda *_: "Choose one time with from and to",
            )

    def series(self, entry: InputFromTable) -> dict[str, Any]:
        """`times`, `values` and `by`. A period's value stands at its start, unless `time_is`."""
        by = self._levels(entry)
        series = entry.series(self.path, self.clock, by, strict=True)
        rows = sorted(series.rows, key=lambda one: one.span.start)
        labels = {one.span.start: one.entry.stamp.label for one in rows}
        times = {
            one.span.start: one.span.end
            if entry.time_is == "end" and one.span.is_period
            else one.span.start
            for one in rows
        }
        with located(beside(self.path, entry.data)):
            values = arranged(
                [((labels[one.span.start], *one.levels), one.entry.value) for one in rows],
                [Levels("time", "", list(labels.values())), *by],
                series.grid,
                entry.decimal,
            )
        strata = {"by": [one.stratum for one in by]} if by else {}
        return {"times": list(times.values()), "values": values.tolist(), **strata}
