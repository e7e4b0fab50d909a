"""A series from a table, with an account of every value that is not in it."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from drugjax.errors import InputError, located
from drugjax.tables.across import read_across
from drugjax.tables.down import read_down
from drugjax.tables.entries import NO_VALUE, Entry, Found, LeftOut, Wanted, runs
from drugjax.tables.grid import MAX_ROWS, Cell, Grid, too_many_rows
from drugjax.tables.headings import search
from drugjax.tables.numbers import holds_value
from drugjax.tables.options import TableOptions
from drugjax.tables.sift import (
    TOTAL,
    LevelFinder,
    Skip,
    in_total_row,
    labels_of,
    levels_of,
    skip_hint,
    warn,
    with_times,
)
from drugjax.tables.table import SECTION
from drugjax.tables.timing import (
    DATE,
    NUMBER,
    PLAIN_YEAR,
    Span,
    Timed,
    Timing,
    beyond,
    holds,
    require_no_nesting,
    require_no_repeats,
    require_order_within_years,
    spans_of,
)

# Without `where`, a file of this many lines cannot be within the limit on rows, and is not parsed.
_MAX_LINES = 5 * MAX_ROWS


@dataclass(frozen=True)
class Series:
    """The entries that no key leaves out. Their cells are not yet read as numbers."""

    grid: Grid
    rows: list[Timed]
    left_out: list[LeftOut]
    # With those that `from`, `to` and `skip` leave out, which still show spacing and decimal marks.
    every_row: list[Timed]

    def cells(self, other: str | None = None) -> list[Cell]:
        return [one.entry.others[other] if other else one.entry.value for one in self.rows]

    def has(self, other: str) -> bool:
        return all(other in one.entry.others for one in self.rows)


class _Sieve:
    def __init__(self, rows: list[Timed], left_out: list[LeftOut]) -> None:
        self.rows, self.left_out = rows, left_out

    def drop(self, why: str, unwanted: Callable[[Timed], object]) -> list[Timed]:
        verdicts = [bool(unwanted(one)) for one in self.rows]
        dropped = [one for one, out in zip(self.rows, verdicts, strict=True) if out]
        self.rows = [one for one, out in zip(self.rows, verdicts, strict=True) if not out]
        self.left_out += runs([one.entry.value for one in dropped if holds(one)], why)
        return dropped


def _settle_labels(sieve: _Sieve) -> None:
    """Rows whose label is only like the one wanted belong to the series if they fill gaps in it."""
    doubtful = sieve.drop("where", lambda one: one.entry.doubtful)
    sure = {one.key for one in sieve.rows if not one.entry.variant}
    clashes = {
        one.entry.variant.text for one in sieve.rows if one.entry.variant and one.key in sure
    }
    for one in sieve.drop("where", lambda o: o.entry.variant and o.entry.variant.text in clashes)[
        :1
    ]:
        assert one.entry.variant
        warn(
            f"rows labelled as in {one.entry.variant} are left out, since they repeat times that "
            f"the exact label has. To say so, {skip_hint(one.entry.variant)}"
        )
    used = {one.key for one in sieve.rows}
    for one in [o for o in doubtful if o.key not in used and holds_value(o.entry.value)][:1]:
        warn(
            f"{one.entry.value} is left out by where, since {one.entry.doubtful} is not the label "
            f'asked for. Correct it if it belongs, or set skip = ["{one.entry.value.address}"]'
        )


def _warn_of_titles(rows: Sequence[Timed]) -> None:
    """A title between two rows may start a table of something else, such as rates."""
    titles = {
        own[-1].text: own[-1]
        for one in rows
        if holds(one) and (own := one.entry.table.sections(one.entry.value.row))
    }
    first = rows[0].entry.table.sections(rows[0].entry.value.row)[-1:]
    for text in [text for text in titles if text not in {cell.text for cell in first}][:1]:
        listed = json.dumps([""] * (not first) + list(titles), ensure_ascii=False)
        warn(
            f"the series goes on under the title in {titles[text]}. Say which parts belong to it, "
            f"as in where = {{ {SECTION} = {listed} }}"
        )


def _choose_frequency(sieve: _Sieve, frequency: str | None) -> None:
    def kind(span: Span) -> str:
        return "year" if span.kind == PLAIN_YEAR else span.kind

    kinds = {kind(one.span) for one in sieve.rows}
    if frequency and frequency in kinds:
        sieve.drop("frequency", lambda one: kind(one.span) != frequency)
    elif frequency and not kinds & {NUMBER, DATE} and frequency != "year":
        raise InputError(
            f'frequency = "{frequency}", but the periods are: {", ".join(sorted(kinds))}'
        )
    elif len(kinds) > 1:
        sieve.drop(TOTAL, lambda one: one.entry.stamp.is_total)


def _unskipped(found: Found, skip: Skip) -> tuple[list[Entry], list[Entry]]:
    kept: list[Entry] = []
    skipped: list[Entry] = []
    for entry in found.entries:
        covered = skip and skip.covers([entry.value, *labels_of(entry)])
        (skipped if covered else kept).append(entry)
    found.left_out += runs([entry.value for entry in skipped if entry.value.value != ""], "skip")
    return kept, skipped


def _timed(
    grid: Grid, found: Found, wanted: Wanted, options: TableOptions, timing: Timing
) -> tuple[list[Timed], list[Timed]]:
    """The entries with their levels and times, and likewise those of which one cell is skipped."""
    entries, skipped = _unskipped(found, skip := Skip(options.skip, grid))
    finders = [LevelFinder(levels) for levels in wanted.by]
    levelled = []
    for entry in with_times(entries, found.left_out):
        try:
            levels = levels_of(
                entry.levels, finders, entry.value, bool(finders) and in_total_row(entry)
            )
        except InputError:
            if not entry.doubtful:
                raise
            found.left_out.append(LeftOut(entry.value.address, "where"))
            continue
        if levels is not None:
            levelled.append((entry, levels))
        elif holds_value(entry.value):
            found.left_out.append(LeftOut(entry.value.address, TOTAL))
    if not levelled:
        raise InputError(f"no row has a time under {' and '.join(map(repr, wanted.time))}")
    spans = spans_of([entry for entry, _ in levelled], found, grid, options, timing)
    timed = [Timed(*pair, span) for pair, span in zip(levelled, spans, strict=True)]
    gaps = [entry for entry in skipped if not skip.covers(labels_of(entry))]
    try:
        both = [*(entry for entry, _ in levelled), *gaps]
        spans = spans_of(both, found, grid, options, timing)[len(timed) :] if gaps else []
    except InputError:  # what is skipped need have no time
        return timed, []
    return timed, [Timed(entry, (), span) for entry, span in zip(gaps, spans, strict=True)]


def read_series(
    path: Path, wanted: Wanted, options: TableOptions, timing: Timing, *, strict: bool = False
) -> Series:
    """With `strict`, no two entries may have the same time and level."""
    with located(path):
        grid, found = search(
            path,
            options,
            lambda g: read_down(g, wanted, options) or read_across(g, wanted, options),
            [wanted.column, *wanted.time],
            None if options.where else _MAX_LINES,
        )
        timed, gaps = _timed(grid, found, wanted, options, timing)
        sieve = _Sieve(timed, found.left_out)
        # A year with a row to itself heads the rows below it.
        kinds = {one.span.kind for one in timed if holds(one)}
        sieve.drop(NO_VALUE, lambda one: kinds and one.span.kind not in kinds)
        _choose_frequency(sieve, options.frequency)
        _settle_labels(sieve)
        require_order_within_years(every_row := sieve.rows)
        spans = [one.span for one in timed]
        early = beyond(timing.first, -1, timing.clock, spans)
        late = beyond(timing.last, 1, timing.clock, spans)
        sieve.drop("from", lambda one: early(one.span))
        sieve.drop("to", lambda one: late(one.span))
        if not sieve.rows:
            raise InputError(f"{wanted.column} has no values between from and to")
        if len(sieve.rows) > MAX_ROWS:
            raise too_many_rows()
        require_no_nesting(sieve.rows)
        if strict or not (options.repeats or options.where == {}):
            require_no_repeats(sieve.rows, found, wanted.time, strict)
        if not (
            wanted.by or options.repeats or options.where == {} or SECTION in (options.where or ())
        ):
            _warn_of_titles(sieve.rows)
        return Series(grid, sieve.rows, sieve.left_out, [*every_row, *gaps])
