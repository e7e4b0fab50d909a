"""Model files of format 2: tables, dates and bases."""

import shutil
import tomllib

import numpy as np
import pytest
from helpers import CASES, SIR

import drugjax as dj
from drugjax.model.description import describe

EXAMPLES = CASES / "format_2"
HEAD = """name = "m"
time_unit = "year"
[strata]
age = ["young", "old"]
sex = ["f", "m"]
[flows]
leave = { from = "X", per_capita = "0.1" }
"""


@pytest.fixture
def load(tmp_path):
    def described(text, table=None):
        if table is not None:
            (tmp_path / "t.csv").write_text(table)
        (tmp_path / "m.toml").write_text(text)
        return describe(dj.load_model(tmp_path / "m.toml"))

    return described


@pytest.fixture
def parameter(load):
    def value(keys, table):
        text = f'{HEAD}[compartments]\nX = 1\n[parameters]\np = {{ data = "t.csv", {keys} }}'
        return load(text, table)["parameters"]["p"]["value"]

    return value


def test_tables_dates_and_labels_become_plain_values():
    found = describe(dj.load_model(EXAMPLES / "regions.toml"))
    assert found["strata"] == {"region": ["North", "South"], "sex": ["female", "male"]}
    assert found["compartments"] == {
        "S": [[5200, 4900], [8100, 7700]],
        "U": [[100, 300], [100, 300]],
        "T": {"only": ["region"], "value": [20, 30]},
    }
    assert found["parameters"]["moves"]["value"] == [[0, 0.02], [0.01, 0]]
    assert found["inputs"]["potency"]["times"] == [2020, 2021, 2022.5]
    assert found["inputs"]["potency"]["values"] == [[1, 1], [1.1, 1.5], [1.2, 2.5]]
    assert found["inputs"]["funding"]["times"] == [2020, 2021.5]
    assert (found["start"], found["max_step"]) == (2020, 0.5)
    assert float(found["events"]["amnesty"]["at"]) == 2021.25


def test_a_saved_model_opens_without_its_tables(tmp_path):
    model = dj.load_model(EXAMPLES / "regions.toml")
    dj.save_model(model, tmp_path / "m.toml")
    assert tomllib.loads((tmp_path / "m.toml").read_text())["format"] == 2
    assert describe(dj.load_model(tmp_path / "m.toml")) == describe(model)


def test_levers_and_units_are_read_inherited_and_saved(load, tmp_path):
    load('base = "sahtr"\nlevers = ["omega"]\n[units]\nH = "patients"')
    dj.save_model(dj.load_model(tmp_path / "m.toml"), tmp_path / "saved.toml")
    assert tomllib.loads((tmp_path / "saved.toml").read_text())["format"] == 2
    found = load('base = "saved.toml"')
    assert (list(found["levers"]), found["units"]["H"]) == (["omega"], "patients")


def test_a_model_stored_in_format_2_opens_whole():
    stored, source = (dj.load_model(EXAMPLES / name) for name in ("saved.toml", "regions.toml"))
    assert describe(stored) == describe(source)


def test_a_model_that_uses_nothing_new_is_saved_as_it_always_was(tmp_path):
    stored = CASES / "format_1" / "model.toml"
    dj.save_model(dj.load_model(stored), tmp_path / "m.toml")
    assert tomllib.loads((tmp_path / "m.toml").read_text()) == tomllib.loads(stored.read_text())


@pytest.mark.parametrize(
    ("keys", "table"),
    [
        ('by = ["age", "sex"], column = "v"', "sex,age,v\nm,old,4\nf,old,3\nM,Young,2\nf,young,1"),
        (
            'by = ["age", "sex"], column = "v"',
            "age,sex,v\nyoung,f,1\n,m,2\n,Total,3\nold,f,3\n,m,4",
        ),
        ('by = ["age", "sex"]', "Table 2\n\n,m,f,Total\nold,4,3,7\nyoung,2,1,3\nSource: made up"),
        ('by = ["age", "sex"]', '"f" "m"\n"young" 1 2\n"old" 3 4\n'),
        ('by = ["age", "age"]', "age;young;old\nyoung;1,0;2,0\nold;3,0;4,0"),
        (
            'by = { age = ["from", "to"] }, column = "v", skip = "baby"',
            "to,from,v\nyoung,young,1\nold,young,2\nyoung,old,3\nold,old,4\nbaby,old,9",
        ),
        (
            'by = { age = "Umur", sex = "section" }, column = "v", where = { year = 2020 }',
            "Umur,year,v\nf\nyoung,2020,1\nold,2020,3\nold,2021,9\nm\nyoung,2020,2\nold,2020,4",
        ),
        (
            'by = ["age", "sex"], column = "v", time = "year", from = 2020, to = 2020',
            "age,sex,2019,2020\nyoung,f,0,1\nyoung,m,0,2\nold,f,0,3\nold,m,0,4",
        ),
    ],
)
def test_values_by_level_are_placed_by_their_labels(parameter, keys, table):
    assert parameter(keys, table) == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("keys", "table", "message"),
    [
        ('by = "age", column = "v"', "age,v\nyoung,1", "no value for age = 'old'"),
        ('by = "age", column = "v"', "age,v\nyoung,1\nold,", "B3.*needs a value"),
        ('by = "age", column = "v"', "age,v\nyoung,1\nold,*", "B3.*needs a value"),
        ('by = "age", column = "v"', "age,v\nyoung,1\nold,2\nold,2", "B3.*B4.*age = 'old'"),
        ('by = "age", column = "v"', "age,v\nyoung,1\nodl,2", "A3.*Did you mean 'old'"),
        ('by = "age", column = "v"', "age,sex,v\nold,f,1\nold,m,2", 'where = { "sex" = "f" }'),
        ('by = "age", column = "v"', "group,v\nyoung,1\nold,2", "column in by: 'age'"),
        ('by = "aeg", column = "v"', "age,v\nyoung,1\nold,2", "Did you mean 'age'"),
        ('by = "age"', "age,v\nyoung,1\nold,2", "column is missing"),
        ('column = "v"', "age,v\nyoung,1\nold,2", "B2.*B3.*one value"),
        ('by = ["age", "age"]', ",young,old\nyoung,1,2", "no value for age = 'old', age = 'young'"),
        ('by = ["age", "age"]', "a,b\n1,2", "levels of age as its headings"),
        ('by = ["age", "age"], column = "v"', "age,v\nold,1", "two columns of levels"),
        ('by = "age", column = "v", from = 1', "age,v\nyoung,1\nold,2", "from needs time"),
        ('by = "age", colum = "v"', "", "Did you mean 'column'"),
    ],
)
def test_a_table_that_lacks_or_repeats_a_cell_names_it(parameter, keys, table, message):
    with pytest.raises(dj.InputError, match=rf"(?s)parameters\.p.*{message}.*line 11: p = "):
        parameter(keys, table)


def test_a_compartment_is_repeated_along_a_stratum_that_its_table_lacks(load):
    text = f'{HEAD}[compartments]\nX = {{ data = "t.csv", column = "n" }}'
    assert load(text, "sex,n\nf,1\nm,2")["compartments"]["X"] == [[1, 2], [1, 2]]


def test_levels_from_a_table_leave_out_its_totals_marks_and_notes(load):
    text = HEAD.replace('["young", "old"]', '{ data = "t.csv", column = "Umur" }')
    table = "Umur,n\n0-14,1\n15+ *,2\n15+,\nJumlah,3\n\nCatatan\n* see the report\n"
    assert load(f"{text}[compartments]\nX = 1", table)["strata"]["age"] == ["0-14", "15+"]


def test_a_total_under_a_name_of_its_own_is_pointed_out(load):
    text = HEAD.replace('["young", "old"]', '{ data = "t.csv", column = "age" }')
    text += "[compartments]\nX = 1"
    with pytest.warns(dj.DrugjaxWarning, match=r'sum of the others.*skip = \["Bali"\]'):
        load(text, "age,n\nyoung,170\nold,210\nBali,380")
    found = load(text.replace('"age" }', '"age", skip = "Bali" }'))
    assert found["strata"]["age"] == ["young", "old"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("year,sex,v\n1,f,1\n1,m,1\n2,f,1", "no value for time = '2', sex = 'm'"),
        ("year,sex,v\n1,f,1\n1,m,1\n1,m,2", "A3.*A4.*same time"),
        ("year,sex,v\n1,f,1\n1,m,<5", "C3.*not a number"),
    ],
)
def test_an_input_needs_each_level_once_at_each_time(load, table, message):
    entry = '{ data = "t.csv", time = "year", column = "v", by = "sex" }'
    with pytest.raises(dj.InputError, match=rf"(?s)inputs\.p.*{message}.*line 11"):
        load(f"{HEAD}[compartments]\nX = 1\n[inputs]\np = {entry}", table)


def test_an_input_may_list_its_series_by_label(load):
    entry = '{ times = [0, 1], by = "sex", values = { m = [3, 4], f = [1, 2] } }'
    found = load(f"{HEAD}[compartments]\nX = 1\n[inputs]\np = {entry}")
    assert found["inputs"]["p"]["values"] == [[1, 3], [2, 4]]


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("X = [1, 2, 3]", r"2 \(age\) by 2 \(sex\)"),
        ('X = { by = "sex", value = { f = 1 } }', "level 'm'"),
        ('X = { by = "sex", value = [1, "2"] }', "valid number"),
        ('X = { by = "sex" }', "needs a value"),
        ("X = -1", "at least 0"),
    ],
)
def test_a_wrong_value_quotes_its_line(load, entry, message):
    with pytest.raises(dj.InputError, match=rf"(?s){message}.*line 9: X = "):
        load(f"{HEAD}[compartments]\n{entry}")


def test_a_base_from_the_catalogue_is_repeated_in_each_level():
    plain, split = describe(dj.load_model("risk")), dj.load_model(EXAMPLES / "risk_by_region.toml")
    found = describe(split)
    assert found["name"] == "risk_by_region" and found["flows"] == plain["flows"]
    assert found["compartments"] == {name: [v, v] for name, v in plain["compartments"].items()}


def test_a_file_adds_to_and_replaces_the_entries_of_its_base(load, tmp_path):
    shutil.copytree(EXAMPLES, tmp_path / "below")
    found = load(
        'base = "below/regions.toml"\n[strata]\nage = { first = 1, last = 3 }\n'
        '[parameters]\nbeta = { by = ["age", "region"] }\nfunding = 2\n'
        "[inputs]\nquit = { times = [2020, 2030], values = [0.2, 0.3] }"
    )
    assert np.array(found["compartments"]["S"])[:, :, 2].tolist() == [[5200, 4900], [8100, 7700]]
    assert found["parameters"]["beta"]["value"] == [[0.3, 0.4]] * 3
    assert list(found["inputs"]) == ["potency", "quit"] and "quit" not in found["parameters"]
    assert found["parameters"]["funding"]["value"] == 2 and found["start"] == 2020


def test_a_bases_values_do_not_pass_to_other_levels(load, tmp_path):
    (tmp_path / "b.toml").write_text(f'{HEAD}[compartments]\nX = {{ by = "sex", value = [1, 2] }}')
    text = 'base = "b.toml"\n[strata]\nsex = ["m", "f"]\n'
    with pytest.raises(dj.InputError, match=r"(?s)has X for other levels.*line 3"):
        load(text)
    assert load(f"{text}[compartments]\nX = 5")["compartments"]["X"] == [[5, 5], [5, 5]]


def test_a_new_value_keeps_the_range_that_its_base_gives(load):
    with pytest.raises(dj.InputError, match="u1 must be between 0 and 1"):
        load('base = "sahtr"\n[parameters]\nu1 = 2')


def test_bases_in_a_circle_are_refused(load, tmp_path):
    (tmp_path / "other.toml").write_text('base = "./m.toml"')
    with pytest.raises(dj.InputError, match=r"m\.toml -> other\.toml -> m\.toml"):
        load('base = "other.toml"')


def test_a_fit_counts_days_from_the_date_of_its_model(tmp_path):
    model = SIR.read_text().replace("time_unit", "start = 1978-01-21\ntime_unit")
    (tmp_path / "first.toml").write_text(model)
    dj.save_model(dj.load_model(tmp_path / "first.toml"), tmp_path / "m.toml")
    (tmp_path / "t.csv").write_text("date,n\n1978-01-25,3\n1978-01-31,8\n")
    fit = (
        'model = "m.toml"\n[priors]\nbeta = "LogNormal(0, 1)"\n[[observe]]\ndata = "t.csv"\n'
        'time = "date"\ncolumn = "n"\nlikelihood = "Poisson(I)"'
    )
    for start, expected in (("", 0), ("start = 1978-01-23\n", 2)):
        (tmp_path / "fit.toml").write_text(start + fit)
        found = dj.load_calibration(tmp_path / "fit.toml")
        assert (found.start, found.observe[0].times.tolist()) == (expected, [4, 10])


def test_a_fit_file_reads_rows_by_level_and_starts_when_its_model_does():
    found = dj.load_calibration(EXAMPLES / "fit.toml")
    rows = found.observe[0]
    assert found.start == 2020 and rows.by["region"].tolist() == ["North", "South"] * 3
    np.testing.assert_equal(rows.values, [np.nan, 7, np.nan, 9, 6, 14])
    assert [end[rows.censored].tolist() for end in rows.bounds] == [[1, 1], [4, 4]]
