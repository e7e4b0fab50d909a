"""A known series, written in random layouts and spellings, is read as itself or is refused."""

import csv
import datetime as dt
import random
import warnings

import openpyxl
import pytest

from drugjax.errors import InputError
from drugjax.tables.amounts import read_amounts
from drugjax.tables.clock import Clock
from drugjax.tables.entries import Wanted
from drugjax.tables.options import TableOptions
from drugjax.tables.series_table import read_series
from drugjax.tables.timing import Timing

MONTHS = [
    "January February March April May June July August September October November December",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "Januari Pebruari Maret April Mei Juni Juli Agustus September Oktober Nopember Desember",
    "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC",
]
# For each kind of period: how many a year has, whole labels, and labels beside a year.
KINDS = {
    "year": (1, ["{y}", "Y{y}", "{y} [YR{y}]"], []),
    "financial": (1, ["{y}/{next:02}", "{y}-{next:02}", "{y}\u2013{after}", "FY {y}/{after}"], []),
    "half": (2, ["{y}-S{n}", "H{n} {y}", "Semester {roman} {y}"], ["H{n}", "S{n}"]),
    "quarter": (
        4,
        [
            "{y} Q{n}",
            "Q{n} {y}",
            "{y}-T{n}",
            "{y}{n}",
            "Triwulan {roman} {y}",
            "{n}Q{yy:02}",
            "{y}.{n}",
        ],
        ["Q{n}", "{n}", "TW {roman}", "{n}e trimestre"],
    ),
    "month": (
        12,
        [
            "{name} {y}",
            "{y}-{n:02}",
            "{y}M{n:02}",
            "{y}{n:02}",
            "{n}/{y}",
            "{name}-{yy:02}",
            "{y}.{n:02}",
        ],
        ["{name}", "{n}", "M{n:02}"],
    ),
    "week": (
        52,
        ["{y}-W{n:02}", "Week {n} {y}", "{y}{n:02}", "{y}-{n:02}", "{y}-S{n:02}"],
        ["{n}", "W{n}"],
    ),
}
MARKS = [
    "{}p",
    "{} (provisional)",
    "{} [note 2]",
    "*{}",
    "{}*",
    "{} r",
    "{}¹",
    "{} (angka sementara)",
]
STRANGE = ["latest", "2O21", "up to {}", "{} so far", "{}?"]


class Case:
    """The series of the region North, among other things that must not be taken for it."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.kind = self.random.choice(list(KINDS))
        count, whole, parts = KINDS[self.kind]
        first = self.random.randrange(1995 * count, 2022 * count)
        places = range(first, first + self.random.randint(3, 14))
        self.periods = [(p // count, p % count + 1) for p in places][
            :: self.random.choice([1, 1, -1])
        ]
        self.split = bool(parts) and self.chance(0.4)
        self.spelling = self.random.choice(parts if self.split else whole)
        self.months = self.random.choice(MONTHS).split()
        self.decimal = self.random.choice(".,")
        # Counts near 2000 look like years.
        low, high = self.random.choice([(0, 60), (1900, 2100), (1000, 3_000_000)])
        self.values = [self.random.randint(low, high) for _ in self.periods]
        if self.chance(0.3):
            self.values = [value + self.random.randint(1, 99) / 100 for value in self.values]
        self.strange = self.chance(0.15)
        self.keys = {"year_starts": 4} if self.kind == "financial" else {}
        # Without a key, 2019.2 is rightly a decimal year, and 2019-07 a month and no week.
        lookalike = "." in self.spelling or (self.kind, self.spelling) == ("week", "{y}-{n:02}")
        self.helped = self.chance(0.6) or lookalike
        if self.helped and parts:
            self.keys["frequency"] = self.kind

    def chance(self, probability):
        return self.random.random() < probability

    def start(self, year, n):
        if self.kind == "week":
            day = dt.date.fromisocalendar(year, n, 1)
            first, following = dt.date(day.year, 1, 1), dt.date(day.year + 1, 1, 1)
            return day.year + (day - first) / (following - first)
        return year + (0.25 if self.kind == "financial" else (n - 1) / KINDS[self.kind][0])

    def labels(self):
        found = []
        for y, n in self.periods:
            roman, name = ["I", "II", "III", "IV"][(n - 1) % 4], self.months[(n - 1) % 12]
            fields = {"yy": y % 100, "next": (y + 1) % 100, "after": y + 1}
            label = self.spelling.format(y=y, n=n, roman=roman, name=name, **fields)
            if self.chance(0.15) and len(label) > 3 and label[-1] not in "IV":
                label = self.random.choice(MARKS).format(label)
            found.append(label)
        if self.strange:
            place = self.random.choice([0, -1, len(found) // 2])
            found[place] = self.random.choice(STRANGE).format(found[place])
        return found

    def numbers(self, values):
        group = self.random.choice(["", " ", ".,".replace(self.decimal, "")])
        texts = [f"{v:_.2f}" if v % 1 else f"{v:_}" for v in values]
        texts = [text.replace(".", self.decimal).replace("_", group) for text in texts]
        return [
            text + self.random.choice([*[""] * 12, " p", "*", " (e)", " [r]"]) for text in texts
        ]

    def once(self, labels):
        if self.chance(0.5):
            return labels
        return [
            own if own != last else "" for last, own in zip([None, *labels], labels, strict=False)
        ]

    def table(self):
        regions = self.random.sample(["North", "South", "North East"], 3)
        values = {
            name: self.numbers(self.values if name == "North" else [v + 7 for v in self.values])
            for name in regions
        }
        rows = self.across(values) if self.chance(0.4) else self.down(values)
        titles = [["Table 3: deaths, 1990 to 2024"], []] * self.chance(0.5)
        return [
            *titles,
            *rows,
            *[[], ["Source: made up", "2024"], ["* revised"]] * self.chance(0.5),
        ]

    def times(self):
        self.time = ["Year", self.kind.title()] if self.split else ["Period"]
        years = [self.once([str(year) for year, _ in self.periods])] * self.split
        return [*years, self.labels()]

    def down(self, values):
        times, style = self.times(), self.random.choice(["column", "sections", "wide", "stacked"])
        self.column, self.keys["where"] = "Deaths", {"section": "North"}
        if style == "wide":
            self.column, self.keys["where"] = "North / Deaths", None
            upper = [cell for name in values for cell in self.once([name, name])]
            columns = [
                own for numbers in values.values() for own in (numbers, ["1"] * len(numbers))
            ]
            header = [[*self.time, *upper], [""] * len(times) + ["Deaths", "Rate"] * 3]
            return [*header, *map(list, zip(*times, *columns, strict=True))]
        header = [*self.time, "Deaths"]
        blocks = {
            name: list(map(list, zip(*times, own, strict=True))) for name, own in values.items()
        }
        if self.chance(0.3):
            blocks = {n: [*b, ["Total", *[""] * self.split, "999"]] for n, b in blocks.items()}
        if style == "sections":
            return [header, *(row for name, own in blocks.items() for row in ([name], *own))]
        if style == "stacked":
            return [row for name, own in blocks.items() for row in ([name], header, *own, [])]
        self.keys["where"] = {"Region": "North"}
        labels = self.once([name for name, own in blocks.items() for _ in own])
        if "" not in labels:
            labels = [self.random.choice([n, n, n, n.upper(), f"{n} *"]) for n in labels]
        rows = (row for own in blocks.values() for row in own)
        return [["Region", *header], *([n, *row] for n, row in zip(labels, rows, strict=True))]

    def across(self, values):
        times, self.column = self.times(), "North"
        total = self.chance(0.3)
        stub = self.time if self.chance(0.5) else ["Region", ""]
        if self.split and self.chance(0.5):
            self.time = ["Year"]
        header = [[name, *row] for name, row in zip(stub, times, strict=False)]
        header[0] += ["Total"] * total
        return [*header, *([name, *own, *["999"] * total] for name, own in values.items())]

    def write(self, path):
        rows = self.table()
        if self.chance(0.1):
            book = openpyxl.Workbook()
            for row in rows:
                book.active.append(
                    [int(c) if c.isascii() and c.isdigit() else c or None for c in row]
                )
            book.save(path)
            return
        with path.open(
            "w", encoding=self.random.choice(["utf-8-sig", "utf-16"]), newline=""
        ) as file:
            csv.writer(file, delimiter=self.random.choice(",;\t")).writerows(rows)


def read_back(case, path):
    case.write(path)
    # Alone in a comma-separated file, 1.234 is a decimal by the manual's rule.
    decimal = case.decimal if case.helped or case.decimal == "," else None
    options = TableOptions(decimal=decimal, **case.keys)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        series = read_series(
            path, Wanted(case.time, case.column), options, Timing(Clock("year", 0))
        )
        amounts = read_amounts(series, decimal, counts=False)
    return [one.span.start for one in series.rows], amounts.values.tolist()


@pytest.mark.slow
def test_a_series_is_read_as_itself_or_not_at_all(tmp_path):
    refused = []
    for seed in range(600):
        case = Case(seed)
        try:
            times, values = read_back(case, tmp_path / "table")
        except InputError:
            refused.append(case)
            continue
        assert values == pytest.approx(case.values, rel=1e-12), seed
        assert times == pytest.approx([case.start(*p) for p in case.periods], abs=1e-9), seed
    # Refusing everything would pass the above.
    assert sum(case.helped and not case.strange for case in refused) < 10
