"""The words and marks that tables put around their data, in English, French and Indonesian."""

import functools
import re
import unicodedata

_STATUS = (
    r"provisional|preliminary|prelim\.?|prov\.?|revised|rev\.?|estimated?|est\.?|final|projected|"
    r"provisoires?|r[eé]vis[eé]e?s?|estim[eé]e?s?|estimation|(?:semi-)?d[eé]finiti(?:f|ve)s?|"
    r"(?:angka )?(?:sangat )?sementara|(?:angka )?(?:revisi|perkiraan)"
)
_INSIDE = rf"(?:{_STATUS})(?: data)?|(?:see )?(?:notes?|catatan) ?[\w ,]{{1,12}}|YR\d{{4}}"
_STARS = r"[*\u2020\u2021\xa7]"
_MARK = re.compile(
    rf"(?:{_STARS}+\)?|[\xb9\xb2\xb3\u2070-\u2079]+[)\u207e]?|\[(?:[a-z]{{1,2}}|\d\d?|{_INSIDE})\]"
    rf"|\((?:[a-z]|{_STARS}+|{_INSIDE})\)|(?<=\S )\(\d\)|(?<=\w )\d\))$",
    re.IGNORECASE,
)
STATUS_WORD = re.compile(rf"[ ,-]+(?:{_STATUS})$", re.IGNORECASE)
_LONGEST_MARK = 40
_TOTAL = re.compile(
    r"(?:grand_|sous_|sub_?)?(?:totals?|totaux|sum|jumlah|ensemble)(?:_.*)?|all|semua|tous|"
    r"all_(?:years|ages|months|quarters)|annual(?:_total)?|.*_total"
)
_SUMMARY = re.compile(
    r"(?:^|_)(?:%|mean|average|median|change|growth|difference|trend|rank|variation|evolution|"
    r"moyenne|ecart|rata_rata|perubahan|pertumbuhan|selisih)(?:_|$)"
)
_CATEGORY = re.compile(r"(?:^|_)(?:codes?|kode|iso\d?|m49|fips|age|umur|usia|sex|group)(?:_|$)")
_IDENTIFIER = re.compile(
    r"(?:^|_)(?:ids?|no|nr|line|row|level|units?|scale|decimals|precision|(?:foot)?notes?)(?:_|$)"
)
_NOTE = re.compile(
    r"#|-{3}|(?:data |last )?(?:sources?|notes?|footnotes?|sumber|catatan|keterangan|champ|lecture|"
    r"updated|extracted|downloaded|retrieved|generated|published|copyright|dataset)\b|\xa9",
    re.IGNORECASE,
)
_UNITS = {
    "year": "year years yr annee annees an tahun",
    "half": "half semester semestre",
    "quarter": "quarter quarters qtr trimestre triwulan kuartal",
    "month": "month months mois bulan yyyymm",
    "week": "week weeks epiweek semaine minggu pekan yyyyww",
    "day": "day days jour hari tanggal",
}


def is_bare(text: str) -> bool:
    """Whether it has only digits and their separators, as most cells do."""
    return not text.strip("0123456789.,-/")


@functools.lru_cache(maxsize=2**16)
def plain(text: str) -> str:
    """Text without footnote marks, and with ordinary digits, spaces and minus signs."""
    if is_bare(text):
        return text
    text = text.replace("\xa0", " ").rstrip()
    for _ in range(8):
        mark = _MARK.search(text, max(0, len(text) - _LONGEST_MARK))
        if not mark or (mark[0][0].isdigit() and text.count("(") >= text.count(")") > 0):
            break
        text = text[: mark.start()].rstrip()
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    return re.sub(rf"^{_STARS}+\)?", "", text).strip()


def unaccented(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text.casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


@functools.lru_cache(maxsize=2**16)
def folded(text: str) -> str:
    """What is left of a label without its case, accents, spacing and footnote marks."""
    text = plain(text).replace("\u2264", "<=").replace("\u2265", ">=")
    return "_".join(
        re.findall(r"^-(?=\d)|(?:[^\W_]|(?<=\d)\.(?=\d))+|[<>]=?|[%+]|\b-$", unaccented(text))
    )


def is_total(text: str) -> bool:
    """Whether a label says that its row adds up others. "Total 2019" may be a year's only row."""
    key = folded(text)
    return bool(_TOTAL.fullmatch(key)) and _numbers_in(key) != 1


def is_summary(text: str) -> bool:
    """Whether a label names something worked out from the series, such as a mean or a change."""
    key = folded(text)
    one_years_mean = re.search("mean|average|moyenne|rata", key) and _numbers_in(key) == 1
    return bool(_SUMMARY.search(key)) and not one_years_mean


def _numbers_in(text: str) -> int:
    return len(re.findall(r"\d+", text))


def is_category(heading: str) -> bool:
    """Whether the numbers under a heading say whom a row is about, as a country's code does."""
    return bool(_CATEGORY.search(folded(heading)))


def is_identifier(heading: str) -> bool:
    """Whether the numbers under a heading describe a row, and measure nothing."""
    return is_category(heading) or bool(_IDENTIFIER.search(folded(heading)))


def is_note(text: str) -> bool:
    return bool(_NOTE.match(text))


def unit_named(heading: str) -> str | None:
    """The shortest unit of time that a heading names."""
    words = set(folded(heading).split("_"))
    return next((unit for unit in reversed(_UNITS) if words & set(_UNITS[unit].split())), None)
