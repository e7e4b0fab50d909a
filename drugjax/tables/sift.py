"""The rule: an entry with a value is used, is left out for a stated reason, or is an error."""

import itertools
import re
import warnings
from collections.abc import Iterable, Sequence

from drugjax.errors import DrugjaxWarning, InputError, unknown_name
from drugjax.tables.entries import Entry, LeftOut, Levels
from drugjax.tables.grid import Cell, Grid
from drugjax.tables.numbers import holds_value, is_words
from drugjax.tables.spellings import is_part_of_year, is_time
from drugjax.tables.words import folded, is_note, is_summary, is_total

TOTAL = "a total"
_ADDRESS = r"([A-Z]{1,3})([1-9]\d{0,6})"


def warn(message: str) -> None:
    warnings.warn(message, DrugjaxWarning, stacklevel=3)


def skip_hint(cell: Cell, otherwise: Cell | None = None) -> str:
    quotable = 0 < len(cell.text) < 40 and not re.search(r'["\\\n]', cell.text)
    return f'leave it out with skip = ["{cell.text if quotable else (otherwise or cell).address}"]'


class Skip:
    """The key `skip`: labels as they are written, cells such as B7, and ranges such as A10:D20."""

    def __init__(self, wanted: Sequence[str], grid: Grid) -> None:
        self.texts = {text.casefold() for text in wanted}
        self.boxes: list[tuple[range, range]] = []
        present = {str(v).casefold() for row in grid.rows for v in row} if wanted else set()
        for text in wanted:
            if text.casefold() in present:
                continue
            if not (match := re.fullmatch(rf"{_ADDRESS}(?::{_ADDRESS})?", text)):
                labels = dict.fromkeys(
                    v for row in grid.rows[:1000] for v in row if isinstance(v, str)
                )
                raise unknown_name("label in skip:", text, [v[:60] for v in labels if v])
            left, right = (_column_index(letters) for letters in (match[1], match[3] or match[1]))
            rows = range(int(match[2]) - 1, int(match[4] or match[2]))
            self.boxes.append((rows, range(left, right + 1)))

    def covers(self, cells: Iterable[Cell]) -> bool:
        return any(
            cell.text.casefold() in self.texts
            or any(cell.row in rows and cell.column in columns for rows, columns in self.boxes)
            for cell in cells
        )

    def __bool__(self) -> bool:
        return bool(self.texts)


def _column_index(letters: str) -> int:
    return sum((ord(c) - ord("A") + 1) * 26**power for power, c in enumerate(letters[::-1])) - 1


def labels_of(entry: Entry) -> list[Cell]:
    """Everything that says what an entry is: its time, its headings and its row's words."""
    table, row = entry.table, entry.value.row
    cells = (table.label(row, column) for column in table.label_columns)
    words = [cell for cell in cells if cell.value != "" and (table.runs_across or is_words(cell))]
    time = filter(None, (entry.stamp.cell, entry.stamp.year_cell))
    return [*time, *entry.headings, *words, *itertools.chain(*entry.levels)]


def _heads_another_table(entry: Entry) -> bool:
    text = entry.stamp.text
    is_heading = re.fullmatch(r"[^\W\d].{,30}", text) and not is_note(text)
    return bool(is_heading) and not entry.table.runs_across and is_words(entry.value)


def with_times(entries: Sequence[Entry], left_out: list[LeftOut]) -> list[Entry]:
    """The entries that have a time. Of the rest only totals, summaries and notes have values."""
    kept: list[Entry] = []
    foreign = None
    for entry in entries:
        when, value = entry.stamp.cell, entry.value
        if is_time(entry.stamp.text):
            if foreign and foreign.table is entry.table:
                raise InputError(
                    f"{foreign.stamp.cell} and {foreign.value} look like the headings of another "
                    f'table. Leave out its rows, as in skip = ["{foreign.value.address}:'
                    f'{Cell("", entry.table.rows[-1], value.column).address}"]'
                )
            kept.append(entry)
        elif not holds_value(value):
            foreign = foreign or (entry if kept and _heads_another_table(entry) else None)
        elif entry.doubtful:
            left_out.append(LeftOut(value.address, "where"))
        elif is_total(when.text) or (when.value == "" and in_total_row(entry)):
            left_out.append(LeftOut(value.address, TOTAL))
        elif is_summary(when.text):
            warn(f"{value} is left out, since {when} is no time. To say so, {skip_hint(when)}")
            left_out.append(LeftOut(value.address, "a summary"))
        elif (
            is_note(when.text or entry.table.grid.cell(value.row, 0).text)
            and not entry.table.runs_across
        ):
            left_out.append(LeftOut(value.address, "a note"))
        elif when.value == "":
            raise InputError(
                f"{value} has no time in {when.address}. Give it one, or {skip_hint(when, value)}"
            )
        elif is_part_of_year(when.text):
            raise InputError(
                f'{when} has no year. If another column has it, name both: time = ["Year", "Month"]'
            )
        else:
            raise InputError(
                f"{when} is not a time, so {value.address} cannot be used. Write a number, a "
                f"period such as 2021 Q4 or a date such as 2021-12-31, or " + skip_hint(when, value)
            )
    return kept


def in_total_row(entry: Entry) -> bool:
    return not entry.table.runs_across and any(
        is_total(cell.text) for cell in entry.table.grid.filled(entry.value.row)
    )


class LevelFinder:
    """Matches a table's labels to the levels of one stratum."""

    def __init__(self, levels: Levels) -> None:
        self.stratum, self.exact = levels.stratum, dict.fromkeys(levels.labels)
        self.alike: dict[str, list[str]] = {}
        for label in levels.labels:
            self.alike.setdefault(folded(label), []).append(label)

    def find(self, cells: Sequence[Cell]) -> str | None:
        for cell in reversed(cells):
            if cell.text in self.exact:
                return cell.text
            if cell.value != "" and len(alike := self.alike.get(folded(cell.text), [])) == 1:
                return alike[0]
        return None

    def error(self, cells: Sequence[Cell], value: Cell) -> InputError:
        if all(cell.value == "" for cell in cells):
            return InputError(
                f"{value} names no level of {self.stratum}. Give it one, or leave it out with "
                f'skip = ["{value.address}"]'
            )
        error = unknown_name(f"level of {self.stratum}:", cells[-1].text, self.exact)
        return InputError(
            f"cell {cells[-1].address}: {error}. If it is no level, {skip_hint(cells[-1], value)}"
        )


def levels_of(
    labels: Sequence[Sequence[Cell]], finders: Sequence[LevelFinder], value: Cell, total_row: bool
) -> tuple[str, ...] | None:
    """A value's level in each stratum. None for a total, or for a stranger that has no value."""
    found = []
    for cells, finder in zip(labels, finders, strict=True):
        if (level := finder.find(cells)) is None:
            blank = all(cell.value == "" for cell in cells)
            if (
                not holds_value(value)
                or (blank and total_row)
                or any(is_total(c.text) for c in cells)
            ):
                return None
            raise finder.error(cells, value)
        found.append(level)
    return tuple(found)
