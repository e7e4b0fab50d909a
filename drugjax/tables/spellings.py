"""What one label of time could mean. `periods.py` chooses, with the whole series in view.

General date parsers are no use here: they fill in what a label leaves unsaid, and read 2008-09 as
September.
"""

import contextlib
import datetime as dt
import functools
import re
from typing import NamedTuple

from drugjax.tables.numbers import text_readings
from drugjax.tables.words import STATUS_WORD, is_bare, plain, unaccented

YEAR = r"(?:1[89]|2[01])\d\d"
_MONTHS = (
    "january janvier januari",
    "february fevrier februari pebruari",
    "march mars maret mrt",
    "april avril",
    "may mai mei",
    "june juin juni",
    "july juillet juli",
    "august aout agustus agt ags agst",
    "september septembre",
    "october octobre oktober",
    "november novembre nopember",
    "december decembre desember",
)
_PARTS = {
    "half": "h|hy|s|half|semester|semestre|smt",
    "quarter": "q|t|qtr|quarter|trim|trimestre|tw|triwulan|kuartal",
    "month": "m|month|mois|bulan",
    "week": "w|s|wk|week|iso week|semaine|minggu|pekan",
}
PARTS_IN_YEAR = {"year": 1, "half": 2, "quarter": 4, "month": 12, "week": 53}
_ORDINALS = (
    "i first premier pertama",
    "ii second deuxieme kedua",
    "iii third troisieme ketiga",
    "iv fourth quatrieme keempat",
)
_TO = r"(?: ?- ?| to | a | au | s/?d | sampai )"
_FISCAL = r"(?:fy|fiscal year|financial year|exercice|ta|tahun anggaran) ?"
_CLOCK = r"(?:[t ](\d{1,2}):(\d\d)(?::(\d\d)(?:\.\d+)?)?(?:z|\+00:?00)?)?"
WEEK_OF = re.compile(r"^(?:(?P<last>week end(?:ing|ed)|w/e)|week (?:of|commencing|beginning)|w/c) ")
_PARTIAL = re.compile(
    r"[ ,]*[(\[]?\b(?:provisional and )?"
    r"(?:partial|partiel(?:le)?|incomplete?|ytd|year to date)[)\]]?$"
)


class Meaning(NamedTuple):
    """A part of a year: `length` periods of one `kind`, from the one with that `number`.

    The kind "number" is a part whose unit is not given, as in 2019-3. `style` is how the year is
    written: "plain", "short" (Jan-20), "split" (2018/19) or "fiscal" (FY2019).
    """

    kind: str
    number: int = 1
    length: int = 1
    year: int | None = None
    style: str = "plain"


@functools.lru_cache(maxsize=2**16)
def cleaned(text: str) -> str:
    """A label in lower case, without accents or the marks that say how firm its figure is."""
    if is_bare(text):
        return text
    text = unaccented(plain(STATUS_WORD.sub("", " ".join(plain(text[:200]).split()))))
    text = plain(_PARTIAL.sub("", re.sub(r"[\u2010-\u2015]", "-", text)))
    if re.search(rf"{YEAR}|[a-z]{{3}}|^[qt]\d|\d[qt]\d", text) and ":" not in text:
        text = plain(re.sub(r"(?:(?<=[\d\])]) ?|(?<=[a-z]{3}) )[a-gprsu]$", "", text))
    return text


def is_partial(text: str) -> bool:
    """Whether a label says that its figure is for only some of the period."""
    return not is_bare(text) and bool(_PARTIAL.search(unaccented(plain(text))))


def month_number(word: str) -> int | None:
    word = unaccented(word).rstrip(".")
    found = [
        number
        for number, names in enumerate(_MONTHS, 1)
        if len(word) > 2 and any(name.startswith(word) for name in names.split())
    ]
    return found[0] if len(found) == 1 else None


def ordinal(word: str) -> int | None:
    if match := re.fullmatch(r"(?:ke-?)?(\d\d?)(?:st|nd|rd|th|er|e|eme)?", word, re.ASCII):
        return int(match[1])
    return next((n for n, words in enumerate(_ORDINALS, 1) if word in words.split()), None)


def _full_year(digits: str) -> int:
    return int(digits) if len(digits) == 4 else int(digits) + (1900 if int(digits) > 68 else 2000)


def _parts(text: str) -> list[Meaning]:
    """A label's meanings once its year is taken out."""
    text = " ".join(re.sub(r"[().,:_']| of | de ", " ", f" {text} ").split()).strip(" -/")
    if not text:
        return [Meaning("year")]
    if month := month_number(text):
        return [Meaning("month", month)]
    if re.fullmatch(r"\d\d?", text, re.ASCII):
        return [Meaning("number", int(text))]
    if match := re.fullmatch(rf"(?:[qt][1-4] )?([a-z]+){_TO}([a-z]+)", text):
        first, last = month_number(match[1]), month_number(match[2])
        if first and last:
            return [Meaning("month", first, (last - first) % 12 + 1)]
    found = []
    for kind, names in _PARTS.items():
        for pattern in (rf"(?:{names})[ -]?(.+)", rf"(\d\w*?|[a-z]+ )[ -]?(?:{names})"):
            # Each name is tried by itself, as "t" would otherwise hide "tw".
            for name in names.split("|"):
                match = re.fullmatch(pattern.replace(names, name), text)
                index = ordinal(match[1].strip()) if match else None
                two_digit_half = kind == "half" and re.search(r"\d\d", text)
                if index and index <= PARTS_IN_YEAR[kind] and not two_digit_half:
                    found.append(Meaning(kind, index))
    return list(dict.fromkeys(found))


def _ranges(text: str) -> list[Meaning]:
    """Labels that give both ends, or the end of twelve months."""
    if match := re.fullmatch(rf"([a-z]+)\.? ({YEAR}){_TO}([a-z]+)\.? ({YEAR})", text):
        first, last = month_number(match[1]), month_number(match[3])
        if first and last and (count := 12 * (int(match[4]) - int(match[2])) + last - first) >= 0:
            return [Meaning("month", first, count + 1, int(match[2]))]
    ending = rf"(?:year|12[ -]months?) (?:ending|ended|to)(?: in)? ([a-z]+)\.? ({YEAR})"
    if (match := re.fullmatch(ending, text)) and (last := month_number(match[1])):
        return [Meaning("month", last % 12 + 1, 12, int(match[2]) - (last < 12))]
    if match := re.fullmatch(rf"({YEAR})(?:{_TO}|/)({YEAR}|\d\d)", text):
        first_year = int(match[1])
        gap = int(match[2]) - first_year
        if 1 < (gap := gap if len(match[2]) == 4 else gap % 100) <= (10, 99)[len(match[2]) == 4]:
            return [Meaning("year", 1, gap + 1, first_year)]
    return []


def _years(text: str) -> list[tuple[int, str, str]]:
    """Each way to find a year in a label: the year, its style, and the rest of the label."""
    found = []

    def add(match: re.Match[str], style: str) -> None:
        rest = f"{text[: match.start()]} {text[match.end() :]}"
        found.append((_full_year(match[1]), style, rest))

    split = re.search(rf"(?:{_FISCAL})?(?<!\d)({YEAR}|\d\d) ?[-/_] ?({YEAR}|\d\d)(?!\d)", text)
    if split and (int(split[2]) - int(split[1])) % (100 if len(split[2]) == 2 else 10_000) == 1:
        may_be_ages = len(split[1]) == 2 and "/" not in split[0] and split[0][0].isdigit()
        if not may_be_ages:
            add(split, "split")
    if match := re.search(rf"{_FISCAL}({YEAR}|\d\d)(?!\d)", text):
        add(match, "fiscal")
    elif match := re.search(rf"(?:\b(?:y|yr|cy|year|annee|tahun) ?)?(?<!\d)({YEAR})(?!\d)", text):
        add(match, "plain")
    elif match := re.search(
        r"(?:(?<=[a-z.])|(?<=[qt]\d)[-/ ])[-/ ']*(\d\d)$|^(\d\d)(?=[qt]\d)", text
    ):
        rest = f"{text[: match.start()]}{text[match.end() :]}"
        if re.fullmatch(r"[a-z]{3,}\.?|[qt]\d|\d[qt]", rest):
            found.append((_full_year(match[1] or match[2]), "short", rest))
    return found


@functools.lru_cache(maxsize=2**16)
def meanings(text: str) -> tuple[Meaning, ...]:
    """Every period that a cleaned label could be. A year of None is one that it does not give."""
    if len(text) > 60 or (text_readings(text) and not re.fullmatch(YEAR, text)):
        return ()
    found = _ranges(text)
    for year, style, rest in _years(text):
        for part in _parts(rest):
            if part.kind == "number" and not re.fullmatch(r"\d+[-/_]\d+", text):
                continue
            # "Nov-Jan 2020" ends in 2020.
            earlier = style == "plain" and part.kind == "month" and part.number + part.length > 13
            if not (earlier and text[0].isdigit()):
                found.append(part._replace(year=year - earlier, style=style))
    return tuple(found or (part for part in _parts(text) if part.kind not in ("year", "number")))


@functools.lru_cache(maxsize=2**16)
def dates(text: str) -> dict[bool, dt.datetime]:
    """A cleaned label's date with the day first (True) and with the month first (False)."""
    parts: dict[bool, tuple[str | int | None, ...]] = {}
    text = WEEK_OF.sub("", text)
    day, name = r"(\d{1,2})(?:st|nd|rd|th|er)?", r"([a-z]{3,9})\.?"
    if m := re.fullmatch(rf"(\d{{1,2}})([-/.])(\d{{1,2}})\2(\d{{4}}|\d\d){_CLOCK}", text):
        year = _full_year(m[4])
        parts = {
            True: (year, m[3], m[1], *m.groups()[4:]),
            False: (year, m[1], m[3], *m.groups()[4:]),
        }
    elif m := re.fullmatch(rf"(\d{{4}})([-/.])(\d{{1,2}})\2(\d{{1,2}}){_CLOCK}", text):
        parts = {True: (m[1], m[3], m[4], *m.groups()[4:])}
    elif m := re.fullmatch(rf"{day}[- ]?{name},?[- ]?(\d{{4}}|(?<=-)\d\d)", text):
        parts = {True: (_full_year(m[3]), month_number(m[2]), m[1])}
    elif m := re.fullmatch(rf"{name}[- ]{day},? (\d{{4}})", text):
        parts = {True: (m[3], month_number(m[1]), m[2])}
    if len(parts) == 1:
        parts[False] = parts[True]
    found = {}
    for day_first, fields in parts.items():
        with contextlib.suppress(ValueError):
            found[day_first] = dt.datetime(*(int(field or 0) for field in fields))  # type: ignore[arg-type]
    return found


def is_calendar(text: str) -> bool:
    """Whether a label is a date, or a period with its year."""
    text = cleaned(text)
    return bool(dates(text)) or any(meaning.year for meaning in meanings(text))


def is_part_of_year(text: str) -> bool:
    """Whether a label is a period that lacks its year, such as Q1 or March."""
    found = meanings(cleaned(text))
    return bool(found) and not any(meaning.year for meaning in found)


def is_time(text: str) -> bool:
    return bool(text_readings(cleaned(text))) or is_calendar(text)
