import datetime as dt
import shutil

import numpy as np
import openpyxl
import pytest
from helpers import SIR

import drugjax as dj
from drugjax.tables.headings import TableOptions
from drugjax.tables.value_table import read_sets, read_state

CLEAN = "year,users,se\n2019,4855123,1.95\n2020,,\n2021,13407908,0.5\n"
SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-le"),
    "Indonesian": "YEAR;Users;SE\r\n2019;4.855.123;1,95\r\n2021;13.407.908;0,5\r\n",
    "French code page": (
        "Enquête nationale;;\n\nyear;users;se\n2019;4\xa0855\xa0123;1,95 %\n2021;13 407 908;0,5 "
        "%\nSource : INSD, 2023;;\n"
    ).encode("cp1252"),
    "quoted thousands": (
        'year,users,se\n2021,"13,407,908",0.5\n,,\n2019,"4,855,123*",1.95%\nTotal,18263031,\n* '
        "provisional\n"
    ),
    "dates": "year,users,se\n2019-01-01,4855123,1.95\n2021-01-01 00:00:00,13407908,0.5\n",
    "years across": "Table 1\nseries,2021,2020,2019\nusers,13407908,..,4855123\nse,0.5,..,1.95\n",
    "declared separator": "sep=;\nyear;users;se\n2019;4855123;1.95\n2021;13407908;0.5\n",
}


@pytest.fixture
def read(tmp_path):
    def load(content, keys="", likelihood="Normal(A, se)", model="sahtr", start="2019"):
        if content is not None:
            (tmp_path / "table").write_bytes(
                content if isinstance(content, bytes) else content.encode()
            )
        observe = (
            f'data = "table"\ntime = "year"\ncolumn = "users"\nlikelihood = "{likelihood}"\n{keys}'
        )
        (tmp_path / "fit.toml").write_text(
            f'model = "{model}"\nstart = {start}\n[priors]\nbeta = "LogNormal(0, 1)"\n'
            f"[[observe]]\n{observe}"
        )
        return dj.load_calibration(tmp_path / "fit.toml").observe[0]

    return load


def assert_clean(rows):
    assert (rows.times.tolist(), rows.values.tolist(), rows.columns["se"].tolist()) == (
        [2019, 2021],
        [4855123, 13407908],
        [1.95, 0.5],
    )


@pytest.mark.parametrize("content", [CLEAN, *SAME.values()], ids=["clean", *SAME])
def test_tables_as_people_save_them_read_the_same(read, content):
    assert_clean(read(content))


def test_a_workbook_with_notes_dates_and_percentages(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet("Data")
    for row in (
        ["Survey"],
        [],
        ["Year", "Users", "SE"],
        [dt.datetime(2019, 1, 1), 4855123, 0.0195],
        [dt.datetime(2021, 1, 1), "13 407 908", 0.005],
    ):
        sheet.append(row)
    sheet["C4"].number_format = sheet["C5"].number_format = "0.00%"
    book.save(tmp_path / "table")
    assert_clean(read(None))
    book.copy_worksheet(sheet)["B4"] = "=1+1"
    book.save(tmp_path / "table")
    with pytest.raises(dj.InputError, match="set sheet"):
        read(None)
    with pytest.raises(dj.InputError, match=r"B4.*never calculated"):
        read(None, 'sheet = "Data Copy"')


@pytest.mark.parametrize(
    ("content", "message", "keys", "times", "values"),
    [
        (
            "year;users\n2019;4.232\n",
            r"B2.*4\.232 or 4232.*decimal",
            'decimal = ","',
            [2019],
            [4232],
        ),
        ('year,users\n2019,"4,232"\n', "B2.*decimal", 'decimal = ","', [2019], [4.232]),
        ("year,users\n01/07/2019,5\n", "A2.*day_first", "day_first = true", [2019.5], [5]),
        (
            "place,year,users\nBali,2019,5\nJava,2019,6\n",
            "same time.*where",
            'where = { place = "java" }',
            [2019],
            [6],
        ),
        (
            "code,series,2019,2020\nIDN,users,1,2\nBFA,users,3,4\n",
            '2 rows.*where = { "code"',
            'where = { code = "BFA" }',
            [2019, 2020],
            [3, 4],
        ),
    ],
)
def test_an_ambiguous_cell_is_named_with_the_option_that_settles_it(
    read, content, message, keys, times, values
):
    with pytest.raises(dj.InputError, match=message):
        read(content, likelihood="Normal(A, 1)")
    rows = read(content, keys, "Normal(A, 1)")
    assert (rows.times.tolist(), rows.values.tolist()) == (times, values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("year,users,se\n44201,1,1\n", "number for a date"),
        (b"\x00\x01\x02" * 9 + b"\xff", "not"),
        (b"PK\x03\x04junk", "xlsx"),
        ("year,usres,se\n2019,1,1\n", "Did you mean 'usres'"),
        ("year,users,se\n2019,about 5,1\n", "B2"),
        ("year,users,se\n2019,NaN,1\n", "B2"),
        ("year,users,se\n2019,1,\n", "se has no finite value"),
        ("year,users,se\n2019,1,95,0,5\n", "D2.*no heading"),
        ("year,users,se\n2019,1,1\n2O20,1,1\n", "A3"),
        ("year,users,se\n2019/20,1,1\n", "A2"),
        ("year;users;se\n2019;1,5;1\n2020;1.5;1\n", "B3.*B2"),
        ("year,users,users,se\n2019,1,2,1\n", "both"),
        ('year,users,se\n2019,1,"1\n2020,1,1\n', "quotation"),
    ],
)
def test_a_table_that_cannot_be_read_says_where(read, content, message):
    with pytest.raises(dj.InputError, match=message):
        read(content)


def test_a_dash_is_skipped_with_a_warning(read):
    with pytest.warns(dj.DrugjaxWarning, match="B3"):
        assert_clean(read(CLEAN.replace("2020,,", "2020,-,")))


def test_other_clocks(read, tmp_path):
    monthly = read(
        "year,users\nJanvier 2020,1\nfévr. 2020,2\nMaret 2020,3\n",
        'time_is = "start"',
        "Poisson(total(initiation))",
    )
    np.testing.assert_allclose(
        [monthly.times - 2020, monthly.period], [[0, 1 / 12, 2 / 12], [1 / 12] * 3], atol=1e-9
    )
    quarters = read(
        "year,users\n1,1\n4,2\n",
        'time_unit = "quarter"\norigin = 2020\nperiod = 1',
        "Poisson(total(initiation))",
    )
    assert (quarters.times.tolist(), quarters.period.tolist()) == ([2020.25, 2021], [0.25, 0.25])
    shutil.copy(SIR, tmp_path)
    days = read(
        "year,users\n23/01/1978,3\n01/02/1978,8\n",
        'period = "since_previous"',
        "Poisson(total(infection))",
        "sir.toml",
        "1978-01-21",
    )
    assert (days.times.tolist(), days.period.tolist()) == ([2, 11], [2, 9])


@pytest.mark.parametrize(
    "content",
    [
        "compartment,value\nS,1200.5\nA,30\n",
        "Etat 2020\nGroupe;Effectif\na;30\ns;1.200,5\nTotal;1.230,5\n",
        "S\tA\n1200.5\t30\n",
        "S,1200.5\nA,30",
    ],
)
def test_a_snapshot_in_rows_or_in_columns(tmp_path, content):
    (tmp_path / "state.csv").write_text(content)
    assert read_state(tmp_path / "state.csv", ["S", "A"], TableOptions()) == {"S": 1200.5, "A": 30}


def test_parameter_sets_keep_case_apart_and_refuse_strangers(tmp_path):
    path, known = tmp_path / "sets.csv", ["Lambda1", "lambda1", "beta"]
    path.write_text("scenario;lambda1;BETA\nlow;0,1;2\nhigh;0,2;3\n")
    assert read_sets(path, known, TableOptions()) == {"lambda1": [0.1, 0.2], "beta": [2, 3]}
    path.write_text("lambda1,bta\n1,2\n")
    with pytest.raises(dj.InputError, match="Did you mean 'beta'"):
        read_sets(path, known, TableOptions())
