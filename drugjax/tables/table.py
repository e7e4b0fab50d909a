"""The rows under a header, their labels, and the choice among them that `where` makes."""

import functools
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from drugjax.errors import unknown_name
from drugjax.tables.grid import Cell, Grid
from drugjax.tables.headings import HEADER_ROWS, MAX_STACKED, Absent, Header
from drugjax.tables.numbers import is_words, readings
from drugjax.tables.options import Choices
from drugjax.tables.spellings import is_calendar, is_part_of_year, is_time
from drugjax.tables.words import folded, is_category, is_note, plain

SECTION = "section"
_EXACT, _VARIANT, _NEAR = "exact", "variant", "near"


@dataclass
class Choice:
    """The rows that `where` keeps, and for some of them the label that makes it uncertain."""

    rows: list[int]
    variants: dict[int, Cell] = field(default_factory=dict)  # kept: "NORTH" or "North *"
    doubtful: dict[int, Cell] = field(default_factory=dict)  # not kept: blank, or "North (new)"


def likeness(cell: Cell, wanted: Choices) -> str | None:
    found = set()
    for one in [wanted] if isinstance(wanted, str | int | float) else wanted:
        if not isinstance(one, str):
            found.add(_EXACT if one in readings(cell).values() else None)
        elif cell.text == one:
            found.add(_EXACT)
        elif cell.value != "" and folded(one) and folded(cell.text) == folded(one):
            marks = {text.removeprefix(plain(text)).strip() for text in (cell.text, one)}
            # "Type (a)" and "Type (b)" differ in what would otherwise be a footnote.
            found.add(_NEAR if sum(mark[:1] in ("(", "[") for mark in marks) > 1 else _VARIANT)
        elif re.fullmatch(rf"{re.escape(one)}(?: ?[(\[].*|(?<!\d)\d)", cell.text, re.IGNORECASE):
            found.add(_NEAR)
    return next((kind for kind in (_EXACT, _VARIANT, _NEAR) if kind in found), None)


def is_like(cell: Cell, wanted: Choices) -> bool:
    return likeness(cell, wanted) in (_EXACT, _VARIANT)


def _is_label(cell: Cell) -> bool:
    return is_words(cell) and not (is_calendar(cell.text) or is_part_of_year(cell.text))


class Table:
    """If its times run across the top, `stub` is the number of columns before the first."""

    def __init__(
        self, grid: Grid, header: Header, end: int | None = None, stub: int | None = None
    ) -> None:
        self.grid, self.header, self.stub = grid, header, stub
        again = grid.rows[header.top]
        self.rows = [
            row
            for row in range(header.rows.stop, len(grid.rows) if end is None else end)
            if grid.count(row) and grid.rows[row] != again
        ]
        self._inherited: dict[int, dict[int, Cell]] = {}

    @classmethod
    def under(cls, grid: Grid, top: int) -> "Table":
        return cls(grid, Header(grid, range(top, top + 1), top))

    @property
    def runs_across(self) -> bool:
        return self.stub is not None

    @functools.cached_property
    def label_columns(self) -> list[int]:
        """The columns that may say what a row is."""
        columns = range(self.header.width)
        if self.stub is None:
            return list(columns)
        some = self.full_rows[:HEADER_ROWS]
        return [
            column
            for column in columns
            if column < self.stub
            or (
                not is_time(
                    self.header.columns[column][self.header.top - self.header.rows.start].text
                )
                and not any(readings(self.grid.cell(row, column)) for row in some)
                and any(is_words(self.grid.cell(row, column)) for row in some)
            )
        ]

    @functools.cached_property
    def full_rows(self) -> list[int]:
        """The rows that are neither a title nor a footnote, which have one cell."""
        return [row for row in self.rows if self.grid.count(row) > 1]

    def _inherit(self, column: int) -> dict[int, Cell]:
        """For each blank cell, the label above it, if the column writes one once for each block."""
        cells = [self.grid.cell(row, column) for row in self.full_rows]
        if not cells or cells[0].value == "" or all(cell.value != "" for cell in cells):
            return {}
        if any(a.value == b.value != "" for a, b in itertools.pairwise(cells)):
            return {}
        found: dict[int, Cell] = {}
        outer: dict[int, str] = {}
        label = None
        for cell in cells:
            left = {c.column: c.text for c in self.grid.filled(cell.row) if c.column < column}
            new_block = any(
                folded(text) != folded(outer.get(place, "")) and _is_label(Cell(text, 0, 0))
                for place, text in left.items()
            )
            outer |= left
            if cell.value != "":
                label = cell
            elif new_block or (label and self.sections(cell.row) != self.sections(label.row)):
                label = None
            elif label and any(self.grid.cell(cell.row, c).value != "" for c in self.label_columns):
                found[cell.row] = label
        return found

    def label(self, row: int, column: int) -> Cell:
        """A row's cell, or the one that is merged over it or heads its block."""
        if (cell := self.grid.cell(row, column)).value != "":
            return cell
        if column not in self._inherited:
            self._inherited[column] = self._inherit(column)
        return self._inherited[column].get(row, cell)

    @functools.cached_property
    def _sections(self) -> dict[int, tuple[Cell, ...]]:
        found: dict[int, tuple[Cell, ...]] = {}
        current: tuple[Cell, ...] = ()
        run: list[Cell] = []
        above = range(max(0, self.header.rows.start - MAX_STACKED), self.header.rows.stop)
        for row in (*above, *self.rows):
            if (count := self.grid.count(row)) == 1:
                cell = self.grid.filled(row)[0]
                run += [cell] * (_is_label(cell) and not is_note(cell.text))
            elif count:
                if row < self.header.rows.start:
                    run = []
                # Two titles in a row are a section and its first subsection.
                current, run = (*current[: max(0, len(current) - len(run))], *run), []
                found[row] = current
        return found

    def sections(self, row: int) -> tuple[Cell, ...]:
        """The titles in force at a row: labels that have a row to themselves."""
        return self._sections.get(row, ())

    def labeller(self, name: str) -> Callable[[int], Sequence[Cell]] | None:
        """What gives each row's labels under a heading, or under the word "section"."""
        if (column := self.header.find(name)) is not None:
            return lambda row: (self.label(row, column),)
        if name != SECTION:
            return None
        return lambda row: self.sections(row) or (Cell("", row, 0),)

    def require_labeller(self, key: str, name: str) -> Callable[[int], Sequence[Cell]]:
        if (labels := self.labeller(name)) is None:
            names = filter(None, map(self.header.name, range(min(self.header.width, 60))))
            raise Absent(str(unknown_name(f"column in {key}:", name, [*names, SECTION])))
        return labels

    def choose(self, where: Mapping[str, Choices] | None) -> Choice:
        choice = Choice(self.rows)
        for name, wanted in (where or {}).items():
            labels = self.require_labeller("where", name)
            if wanted == "" and (column := self.header.find(name)) is not None:
                choice.rows = [r for r in choice.rows if self.grid.cell(r, column).value == ""]
                continue
            known: dict[str, str | None] = {}
            kept, above = [], None
            for row in choice.rows:
                for cell in labels(row):
                    if cell.value == "" and not is_like(cell, wanted):
                        kind = _NEAR if above and self.grid.count(row) > 1 else None
                    else:
                        if cell.text not in known:
                            known[cell.text] = likeness(cell, wanted)
                        kind = known[cell.text]
                        above = kind in (_EXACT, _VARIANT)
                    if kind:
                        kept.append(row)
                        if kind != _EXACT:
                            (choice.variants if kind == _VARIANT else choice.doubtful)[row] = cell
                        break
            if _EXACT not in known.values():  # then the one spelling is no variant of another
                usual = next((text for text, kind in known.items() if kind == _VARIANT), None)
                choice.variants = {r: c for r, c in choice.variants.items() if c.text != usual}
            if all(row in choice.doubtful for row in kept):
                shown = f"{wanted:g}" if isinstance(wanted, float) else str(wanted)
                raise Absent(str(unknown_name(f"value of {name}:", shown, known)))
            choice.rows = kept
        return choice

    def chosen_rows(self, where: Mapping[str, Choices] | None) -> list[int]:
        choice = self.choose(where)
        return [row for row in choice.rows if row not in choice.doubtful]

    def difference(self, row: int, other: int, ignored: Sequence[int]) -> tuple[str, Cell] | None:
        """A heading under which two rows have different words, and the first row's."""
        for column in self.label_columns:
            one, two = self.label(row, column), self.label(other, column)
            if column in ignored or plain(one.text) == plain(two.text):
                continue
            if (
                self.runs_across
                or is_category(self.header.name(column))
                or any(is_words(c) or "-" in c.text[1:] for c in (one, two))
            ):
                return self.header.name(column), one
        apart = [cell for cell in self.sections(row) if cell not in self.sections(other)]
        return (SECTION, apart[-1]) if apart else None
