"""Each value of a series is used, left out for a stated reason, or named in an error."""

import datetime as dt
import re
import shutil
import zipfile

import numpy as np
import openpyxl
import pytest
from helpers import CASES, SIR

import drugjax as dj
from drugjax.calibration.calibration import from_plain, to_plain

TOTAL = "Poisson(total(initiation))"
MONTH = 1 / 12
nan = np.nan


@pytest.fixture
def read(tmp_path):
    """Reads a table whose rows are separated by " / ". Keys left out have the usual values."""

    def load(table, keys="", likelihood="Normal(A, 1)", top='model = "sahtr"\nstart = 2005'):
        if isinstance(table, str):
            (tmp_path / "table").write_text(table.replace(" / ", "\n"), encoding="utf-8")
        elif table is not None:
            table.save(tmp_path / "table")
        keys = keys.replace("; ", "\n")
        usual = [
            f'{k} = "{v}"' for k, v in (("time", "t"), ("column", "n")) if f"{k} =" not in keys
        ]
        (tmp_path / "fit.toml").write_text(
            f'{top}\n[priors]\nbeta = "LogNormal(0, 1)"\n[[observe]]\ndata = "table"\n'
            f'likelihood = "{likelihood}"\n{keys}\n' + "\n".join(usual)
        )
        return dj.load_calibration(tmp_path / "fit.toml").observe[0]

    return load


def book(*rows):
    made = openpyxl.Workbook()
    for row in rows:
        made.active.append(row)
    return made


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("labels", "keys", "start", "length"),
    [
        ("Oktober 2020|Nopember 2020", "", 2020.75, MONTH),
        ("December 2023 (provisional)|January 2024 [note 2]", "", 2024 - MONTH, MONTH),
        ("Dec., 2022|Jan., 2023 (provisional)", "", 2023 - MONTH, MONTH),
        ("2022/12|2023/01", "", 2023 - MONTH, MONTH),
        ("201912|202001", "", 2020 - MONTH, MONTH),
        ("Jan-20|Feb-20", "", 2020, MONTH),
        ("août 2020|sept. 2020 p", "", 2020 + 7 * MONTH, MONTH),
        ("Q1 2019|Q2 2019", "", 2019, 0.25),
        ("2019 Q3|Q4", "", 2019.5, 0.25),
        ("1er trimestre 2019|2019-T2", "", 2019, 0.25),
        ("Triwulan IV 2019|TW I 2020", "", 2019.75, 0.25),
        ("Jan-Mar 2019|Apr to Jun 2019", "", 2019, 0.25),
        ("20194|20201", 'frequency = "quarter"', 2019.75, 0.25),
        ("2019-S2|Semester I 2020", "", 2019.5, 0.5),
        ("2021|*2022", "", 2021, 1),
        ("2020r|2021p", "", 2020, 1),
        ("2008-09|2009-10", 'year_starts = "April"', 2008.25, 1),
        ("2011-12|2012-13", "year_starts = 7", 2011.5, 1),
        ("2018/19|2019\u20132020", 'year_starts = "avril"', 2018.25, 1),
        ("2019/20 Q4|2020/21 Q1", 'year_starts = "April"', 2020, 0.25),
        ("FY2019|FY20", 'year_starts = "Oct"; year_named_for = "end"', 2018.75, 1),
        ("Year ending March 2020|Apr 2020 to Mar 2021", "", 2019.25, 1),
        ("2010-2012|2013-2015", "", 2010, 3),
    ],
)
@pytest.mark.parametrize(
    "layout", ["t;n / {};1 / {};2", "drug;{};{} / n;1;2"], ids=["down", "across"]
)
def test_a_label_is_a_period_in_both_directions(read, layout, labels, keys, start, length):
    rows = read(layout.format(*labels.split("|")), f'time_is = "start"; {keys}', TOTAL)
    close(rows.periods, start + length * np.array([[0, 1], [1, 2]]))
    assert rows.values.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("table", "keys", "days"),
    [
        ("t,n / 2020-W01,1 / 2020-W53,2", "", [-2, 362]),
        ("t,n / 2020-S02,1 / semaine 3 2020,2", "", [5, 12]),
        ("Year,MMWR Week,n / 2020,1,1 / 2021,1,2", 'time = ["Year", "MMWR Week"]', [-3, 368]),
        ("y,month,day,n / 2020,1,31,1 / 2020,2,1,2", 'time = ["y", "month", "day"]', [30, 31]),
        ("t,n / 20200131,1 / 20200201,2", "", [30, 31]),
        ("t,n / 1er février 2020,1 / 05-Feb-20,2", "", [31, 35]),
        ("t,n / week ending 11 Jan 2020,1 / w/c 2020-01-12,2", "", [4, 11]),
        ("t,n / 2020,1 / 2021,2", "", [0, 366]),
    ],
)
def test_weeks_and_dates_in_a_model_that_counts_days(read, tmp_path, table, keys, days):
    shutil.copy(SIR, tmp_path)
    rows = read(table, keys, "Poisson(I)", 'model = "sir.toml"\nstart = 2019-12-01')
    close(rows.times - 31, days)


def test_years_are_not_taken_for_months(read, tmp_path):
    (tmp_path / "m.toml").write_text(SIR.read_text().replace('"day"', '"month"'))
    table, keys = "year,n / 2018,1 / 2019,2 / 2020,3", 'time = "year"; from = 2019'
    rows = read(table, keys, "Poisson(total(infection))", 'model = "m.toml"\nstart = 2017-01-01')
    close(rows.periods, [[24, 36], [36, 48]])
    with pytest.raises(dj.InputError, match=r"A2.*start as a date"):
        read(table, keys, "Poisson(I)", 'model = "m.toml"\nstart = 2017')


NORTH = 'where = { region = "North" }'


@pytest.mark.parametrize(
    ("table", "keys"),
    [
        ("region,t,n / NORTH,2018,1 / North,2019,2 / North *,2020,3 / South,2020,9", NORTH),
        ("region,t,n / South,2018,9 / ,2019,9 / North,2018,1 / ,2019,2 / ,2020,3", NORTH),
        ("t,region,n / 2018,North,1 / ,South,9 / 2019,North,2 / ,South,9 / 2020,North,3", NORTH),
        (
            "t,n / South / 2018,9 / North / 2018,1 / 2019,2 / 2020,3",
            'where = { section = "North" }',
        ),
        ("t,n / 2018,1 / 2019,2 / 2020,3 /  / t,rate / 2021,9", ""),
        ("t,x,n / 2018,9,1 /  / t,n,x / 2019,2,9 / 2020,3,9", ""),
        (
            "t,men,,women, / ,n,rate,n,rate / 2018,9,9,1,9 / 2019,9,9,2,9 / 2020,9,9,3,9",
            'column = "women/n"',
        ),
        ("t\t2018 \t2019 \t2020 \t2021 / n\t1 d\t2 \t3 ep\t: c", ""),
        ("t,n,flag / 2018,1,p / 2019,2 (r), / 2020,3 [note 1], / Total,6, / Source: us, 2021", ""),
        ("d,2018,2019,2020,Notes / n,1,2,3,4", ""),
        (
            "t,n / 2018,1 / Later / 2019,2 / 2020,3 / Rates / 2021,9",
            'where = { section = ["", "Later"] }',
        ),
        ("2020,2019,2018,series / 9,9,9,x / 3,2,1,n", ""),
        ("d,2018,2019 / n,1,2 /  / d,2020,2021 / n,3,", ""),
        ("d,2010,2011 / x,9,9 /  / e,2018,2019,2020 / n,1,2,3", ""),
        ("d,code,2018,2019,2020,Total / x,1,2001,2003,2002,9 / n,2,1,2,3,6", ""),
        ("d,2018,,2019,,2020, / ,n,%,n,%,n,% / x,1,9,2,9,3,9", ""),
        ("d,2018,,2019,,2020, / ,f,m,f,m,f,m / n,9,1,9,2,9,3", 'where = { heading = "m" }'),
        ("t,n / 2018,1 / 2018 Q1,9 / 2019,2 / 2019 Q1,9 / 2020,3", 'frequency = "year"'),
        ("t,n / 2017,<5 / 2018,1 / 2019,2 / 2020,3 / 2021,oops", "from = 2018; to = 2020"),
        ("t,n / 2018,1 / 2019,2 / 2020,3 / latest,4", 'skip = ["latest"]'),
        (
            "age,t,n / <15,2017,9 / 15,2018,1 / 15,2019,2 / 15,2020,3 / 15+,2021,9",
            'where = { age = "15" }',
        ),
    ],
)
def test_layouts_that_hold_the_same_series(read, table, keys):
    rows = read(table, keys)
    assert (rows.times.tolist(), rows.values.tolist()) == ([2018, 2019, 2020], [1, 2, 3])


@pytest.mark.parametrize(
    ("table", "keys"),
    [
        (
            "Year,Month,n / 2019,November,1 / ,December,2 / ,Total,3 / 2020,January,3",
            'time = ["Year", "Month"]',
        ),
        ("Bulan,Tahun,n / 11,2019,1 / 12,2019,2 / 1,2020,3", 'time = ["Bulan", "Tahun"]'),
        ("t,n / 2019, / Nov,1 / Dec,2 / 2020, / Jan,3", ""),
        (
            "y,m,n / 2019/20,Nov,1 / 2019/20,Dec,2 / 2019/20,Jan,3",
            'time = ["y", "m"]; year_starts = 4',
        ),
        (
            "Year,Jan,Nov,Dec,Total / 2019,,1,2,3 / 2020,3,,,3 / Total,3,1,2,6",
            'time = ["Year", "Month"]',
        ),
        ("d,2019,,,2020 / ,Nov,Dec,Total,Jan / n,1,2,3,3", ""),
        ("Year,2019,2019,2020 / Month,11,12,1 / n,1,2,3", 'time = ["Year", "Month"]'),
    ],
)
def test_a_year_and_its_months_written_apart(read, table, keys):
    rows = read(table, keys, TOTAL)
    close(rows.periods[:, 0], 2020 + MONTH * np.array([-2, -1, 0]))
    assert rows.values.tolist() == [1, 2, 3]


def test_years_merged_over_quarters(read):
    table = book(
        ["Sex", 2019, *[None] * 3, 2020],
        [None, *["Q1", "Q2", "Q3", "Q4"] * 2],
        ["Total", *range(8)],
    )
    table.active.merge_cells("B1:E1")
    table.active.merge_cells("F1:I1")
    rows = read(table, 'column = "Total"; time_is = "start"', TOTAL)
    close([rows.times, rows.values, rows.period], [2019 + np.arange(8) / 4, range(8), [0.25] * 8])


def test_a_workbook_is_read_as_it_is_shown(read):
    table = book(
        [None, dt.datetime(2018, 6, 30), dt.datetime(2019, 6, 30), 2020], ["n", 10, 11, 12]
    )
    table.active["B1"].number_format = table.active["C1"].number_format = "yyyy"
    rows = read(table)
    assert (rows.times.tolist(), rows.values.tolist()) == ([2018, 2019, 2020], [10, 11, 12])


def test_a_raised_footnote_does_not_run_into_a_number(read, tmp_path):
    book(["t", "n"], [2018, "here"]).save(tmp_path / "first.xlsx")
    # Excel keeps formatted text in a list of shared strings, which openpyxl does not write.
    raised = '<r><t>12</t></r><r><rPr><vertAlign val="superscript"/></rPr><t>3</t></r>'
    namespace = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    with zipfile.ZipFile(tmp_path / "first.xlsx") as old:
        parts = {name: old.read(name).decode() for name in old.namelist()}
    parts["xl/strings.xml"] = f'<sst xmlns="{namespace}"><si>{raised}</si></sst>'
    with zipfile.ZipFile(tmp_path / "table", "w") as new:
        for name, text in parts.items():
            text = text.replace('"inlineStr"><is><t>here</t></is>', '"s"><v>0</v>')
            listed = f'<Override PartName="/xl/strings.xml" ContentType="{kind}"/></Types>'
            new.writestr(name, text.replace("</Types>", listed))
    assert read(None).values.tolist() == [12]


def test_where_finds_the_one_sheet_that_has_a_merged_label(read):
    table = book(["region", "t", "n"], ["South", 2018, 9])
    sheet = table.create_sheet("Second")
    for row in (["region", "t", "n"], ["North", 2018, 1], [None, 2019, 2], ["East", 2019, 9]):
        sheet.append(row)
    sheet.merge_cells("A2:A3")
    assert read(table, NORTH).values.tolist() == [1, 2]
    with pytest.raises(dj.InputError, match="sheet 'Second': unknown value of region: 'West'"):
        read(table, NORTH.replace("North", "West"))


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        ("t,n / 2018,1 / 2019,2 / up to 2020,3", "", r'A4.*skip = \["up to 2020"\]'),
        ("t,n / 2018,1 / 2019,2 / ,3", "", r'B4.*no time.*skip = \["B4"\]'),
        ("d,2018,2019,latest / n,1,2,3", "", r"D1.*skip"),
        ("d,before 2018,2018,2019 / n,1,2,3", "", r"B1.*skip"),
        ("d,earlier,2018,2019 / n,1,2,3", "", r"B1.*skip"),
        ("t,n / 2008-09,1 / 2009-10,2", "", r"A2.*frequency.*year_starts"),
        ("d,2009-10,2012-13 / n,1,2", "", r"B1.*year_starts"),
        ("d,2018/19,2019/20 / n,1,2", "", r"B1 \('2018/19'\).*year_starts"),
        ("t,n / FY2019,1", "year_starts = 10", r"A2.*year_named_for"),
        ("t,n / 2001-03,1 / 2004-06,2", "", r"A2.*frequency"),
        ("t,n / 202001,1 / 202002,2", "", r"A2.*code.*frequency"),
        ("t,n / 2019.4,1 / 2020.1,2", "", r"A2.*code.*frequency"),
        ("t,n / Jan-20,1 / Jan-27,2 / Feb-03,3", "", r"A2.*month and a day"),
        ("t,n / 2018,1 / 20191,2 / 2020,3", "", r"A3.*footnote"),
        ("t,n / 2021-W53,1", "", r"A2.*no week 53"),
        ("t,n / 2023,1 / 2024 (provisional and partial),2", "", r"A3.*only part"),
        ("t,n / 2019,3 / 2019 Q1,1 / 2019 Q2,2", "", r'A3.*within.*A2.*frequency = "quarter"'),
        ("t,n / 2019 Nov,1 / Dec,2 / Jan,3 / Feb,4", "", r"A4.*out of order"),
        ("region,kind,t,n / North,all,2019 Q1,2 / North,some,2019 Q1,1", NORTH, '"kind" = "all"'),
        ("region,t,Month,n / North,2019,11,1 / North,2019,12,2", NORTH, r'time = \["t", "Month"\]'),
        ("d,2018,,2019, / ,f,m,f,m / n,1,2,3,4", "", 'heading = "f"'),
        ("t,n / men / 2018,1 / women / 2018,2", "", '"section" = "men"'),
        ("t,n, / ,f,m / 2018,1,2", "", r"choose one of \['f', 'm'\]"),
        ("t,n / 2018,1 /  / period,rate / 2019,2", "", r"A4.*another table"),
        ("d,2018,2019 / x,1,2 /  / d,men,women / n,3,4", "", "no row has|unknown"),
        ("age,t,n / 15,2018,1 / 16,2018,2", "", '"age" = "15"'),
        ("d,2018,2019,2019 (revised) / n,1,2,3", "", r'same time.*skip = \["2019"\]'),
        ("t,n / 2018,1 / 2019,[12]", "", r"B3.*not a number"),
        ("t,n / 2018,2.5 m / 2019,3 bn", "", r"B2.*not a number"),
        ("t,n / 2018,1", 'skip = ["lastest"]', "label in skip"),
    ],
)
def test_what_could_be_misread_is_named_with_its_key(read, table, keys, message):
    with pytest.raises(dj.InputError, match=message):
        read(table, keys)


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        ("t,n / 2018,1 / 2019,2 / 2020,Suppressed", "", r"B4.*suppressed = "),
        ("k,t,n / A (a),2018,1 / A (a),2019,2 / A (b),2020,3", 'where = { k = "A (a)" }', "C4"),
        ("d,2018,2019,% change / n,1,2,100", "", r"D2.*left out"),
        ("region,t,n / North,2018,1 / North,2019,2 / ,2020,3", NORTH, r"C4.*left out by where"),
        ("region,t,n / North,2018,1 / North,2019,2 / North (new),2020,3", NORTH, r"C4.*left out"),
        ("region,t,n / North,2018,1 / North,2019,2 / NORTH,2019,3", NORTH, r"A4.*repeat"),
    ],
)
def test_a_value_that_no_key_leaves_out_is_warned_of(read, table, keys, message):
    with pytest.warns(dj.DrugjaxWarning, match=message):
        rows = read(table, keys)
    assert rows.values.tolist() == [1, 2] and len(rows.left_out) == 1


def test_a_title_within_a_series_is_pointed_out(read):
    with pytest.warns(dj.DrugjaxWarning, match=r'A3.*section = \["", "Rates"\]'):
        read("t,n / 2018,1 / Rates / 2019,2")


@pytest.mark.parametrize(
    ("table", "by"),
    [
        ("sex,t,n / Female,2018,1 / ,2019,3 / male,2018,2 / ,2019,4 / Total,2019,7", '"sex"'),
        ("t,female,male,Total / 2018,1,2,3 / 2019,3,4,7", '{ sex = "heading" }'),
        (
            "t,n,,rate, / ,female,male,female,male / 2018,1,2,9,9 / 2019,3,4,9,9",
            '{ sex = "heading" }',
        ),
        ("Who,2018,2019 / female,1,3 / male,2,4", '{ sex = "Who" }'),
        ("d,2018,,2019, / ,female,male,female,male / n,1,2,3,4", '{ sex = "heading" }'),
        ("d,2018,2019 / female / n,1,3 / x,9,9 / male / n,2,4", '{ sex = "section" }'),
    ],
)
def test_rows_name_their_level_in_any_layout(read, tmp_path, table, by):
    (tmp_path / "m.toml").write_text('base = "sahtr"\n[strata]\nsex = ["female", "male"]')
    rows = read(table, f"by = {by}", top='model = "m.toml"\nstart = 2005')
    assert (rows.by["sex"].tolist(), rows.values.tolist()) == (["female", "male"] * 2, [1, 2, 3, 4])
    with pytest.raises(dj.InputError, match=r"unknown level of sex: 'mael'.*skip"):
        read(
            table.replace(",male", ",mael").replace("/ male", "/ mael"),
            f"by = {by}",
            top='model = "m.toml"\nstart = 2005',
        )


QUARTERS, SECOND = "t,n / 2019 Q1,1 / 2019 Q2,2", 'format = 2\nmodel = "sahtr"\nstart = 2005'


@pytest.mark.parametrize(
    ("table", "keys", "covers"),
    [
        (QUARTERS, "", "2019 to 2019.25"),
        (QUARTERS, 'time_is = "end"', "2018.75 to 2019"),
        ("t,n / 2019,1 / 2020,2", "", "2018 to 2019"),
        ("t,n / 2019,1 / 2021,2", 'time_is = "start"', "2019 to 2021"),
        ("t,n / 2019-01-01,1 / 2019-04-01,2", "", "2018.75 to 2019"),
        ("t,n / 2019-01,1 / 2019-04,2", 'time_is = "start"', "2019 to 2019.25"),
    ],
)
def test_a_file_of_format_1_is_told_what_its_totals_cover(read, table, keys, covers):
    with pytest.warns(dj.DrugjaxWarning, match=f"covers {re.escape(covers)},"):
        rows = read(table, keys, TOTAL)
    close(rows.periods[0], [float(end) for end in covers.split(" to ")])


@pytest.mark.parametrize(
    ("keys", "time", "covers"),
    [
        ("", 2019, [2019, 2019.25]),
        ('time_is = "end"', 2019.25, [2019, 2019.25]),
        ("period = 1", 2019.25, [2018.25, 2019.25]),
        ('period = "since_previous"', 2019.25, [2005, 2019.25]),
    ],
)
def test_a_total_ends_with_its_label(read, keys, time, covers):
    rows = read(QUARTERS, keys, TOTAL, SECOND)
    close([rows.times[0], *rows.periods[0]], [time, *covers])


def test_from_and_to_keep_the_days_that_they_name(read):
    table = "t,n / 2019-03-31,1 / 2019-04-01,2 / 2019-05-01,3 / 2019-05-02,4"
    assert read(table, "from = 2019-04-01; to = 2019-05-01").values.tolist() == [2, 3]


def test_leaving_rows_out_does_not_change_the_spacing(read):
    table = "t,n / 2018,1 / 2019, / 2020,99 / 2021,4"
    assert read(table, 'time_is = "start"; skip = "B4"', TOTAL).period.tolist() == [1, 1]


HIDDEN = "t,n,low,high / 2018,*,, / 2019,<5,, / 2020,10-19,, / 2021,,3, / 2022,>7,, / 2023,8,1,9"


@pytest.mark.parametrize(
    ("likelihood", "low", "high"),
    [
        ("Poisson(A)", [1, 1, 10, 3, 8, nan], [9, 4, 19, np.inf, np.inf, nan]),
        ("Normal(A, 1)", [1, 1, 10, 3, 7, nan], [9, 5, 19, np.inf, np.inf, nan]),
    ],
)
def test_hidden_values_become_ranges(read, likelihood, low, high):
    rows = read(HIDDEN, 'suppressed = [1, 9]; bounds = ["low", "high"]', likelihood)
    np.testing.assert_equal([*rows.bounds, rows.values], [low, high, [*[nan] * 5, 8]])


def test_suppressed_counts_are_never_dropped_unasked(read):
    table = "t,n / 2018,* / 2019,<5 / 2020,6"
    with pytest.raises(dj.InputError, match=r"B2.*too high.*suppressed = \[0, 4\]"):
        read(table, likelihood="Poisson(A)")
    rows = read(table, 'skip = ["*"]', "NegativeBinomial2(A, 10)")
    np.testing.assert_equal(rows.bounds, ([0, nan], [4, nan]))
    with pytest.warns(dj.DrugjaxWarning, match="shows its zeros"):
        read("t,n / 2019,<5 / 2020,0", likelihood="Poisson(A)")


def test_too_many_rows_are_refused_before_their_cells_are_parsed(read):
    # Had any cell been read as a number, the error would be about "oops".
    for count in (101_000, 600_000):
        with pytest.raises(dj.InputError, match="at most 100,000 rows"):
            read("t,n\n" + "1,oops\n" * count)


def test_rows_keep_their_bounds_levels_and_record_when_chosen_and_saved():
    rows = dj.Observe(
        [3, 1, 2, 4],
        [nan, 2, nan, nan],
        "Poisson(A)",
        bounds=([1, 0, nan, 5], [np.inf, 9, nan, 5]),
        by={"sex": list("fmfm")},
        labels=list("cabd"),
    )
    assert rows.censored.tolist() == [False, True, False] and rows.values[2] == 5
    later = rows.rows(rows.times > 2)
    np.testing.assert_equal(later.bounds, ([1, nan], [np.inf, nan]))
    assert (later.by["sex"].tolist(), later.labels.tolist()) == (["f", "m"], ["c", "d"])
    assert rows.summary() == (
        "observed: 3 rows, a to d, 2 levels of sex, 1 known only by bounds; left out: 1 (no value)"
    )
    again = from_plain(to_plain(dj.Calibration(dj.SAHTR(), observe=rows))).observe[0]
    assert again.summary() == rows.summary()
    with pytest.raises(dj.InputError, match="low to high"):
        dj.Observe([1], [nan], "Poisson(A)", bounds=(2, 1))


def test_the_data_command_shows_what_was_read_and_left_out(read, cli, tmp_path):
    read("t,n / 2018 Q4,9 / Q1 2019,<5 / 2019 Q2,.. / 2019 Q3,7 / Total,20", "from = 2019", TOTAL)
    status, found, _ = cli("data", "fit.toml", "--json", "--plot", "p.png", "--out", "d.csv")
    (series,) = found["series"]
    assert (status, series["times"], series["values"]) == (0, [2019, 2019.5], [None, 7])
    assert (series["periods"], series["covers"][1]) == ([0.25, 0.25], [2019.5, 2019.75])
    assert {one["cell"]: one["why"] for one in series["left_out"]} == {
        "B2": "from",
        "B4": "no value",
        "B6": "a total",
    }
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    assert "n,2019 Q3,2019.5,2019.5,2019.75,7.0" in (tmp_path / "d.csv").read_text()
    assert "left out: B6 (a total)" in cli("data", "fit.toml")[1]


def test_the_data_command_opens_a_saved_fit_and_a_snapshot(cli):
    (series,) = cli("data", CASES / "format_1" / "fit.nc", "--json")[1]["series"]
    assert series["values"][-2:] == [14, 4] and sum(series["held_out"]) == 2
    assert cli("data", "indonesia", "--json")[1]["snapshot"].keys() == set("SAHTR")
