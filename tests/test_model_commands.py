"""`simulate`, `models` and `convert` with strata, inputs, events and tallies."""

import csv

import numpy as np
import pytest
from helpers import CASES, SIR, make

import drugjax as dj


@pytest.mark.slow
def test_simulate_gives_totals_cells_and_r_t(cli, tmp_path):
    given = ("simulate", CASES / "ages" / "model.toml", "--times", "0,20")
    found = cli(*given, "--json", "--out", "a.csv")[1]
    last = [*csv.DictReader((tmp_path / "a.csv").read_text().splitlines())][-1]
    for name, expected in (("U", 14678.22173), ("U[15-24, male]", 4030.1684)):
        assert found["states"][name][1] == float(last[name]) == pytest.approx(expected, rel=1e-7)
    assert 1 < found["r_t"][1] == float(last["r_t"]) < 1.697
    assert cli(*given)[1].split("\n")[0].split() == ["time", "S", "U", "T", "r_t"]


def test_r_t_is_the_closed_form_and_can_be_left_out(cli):
    found = cli("simulate", SIR, "--times", "0,3,9", "--json")[1]
    np.testing.assert_allclose(found["r_t"], 4 * np.array(found["states"]["S"]) / 763, rtol=1e-9)
    assert "r_t" not in cli("simulate", SIR, "--times", "0,3,9", "--no-r-t", "--json")[1]


def test_the_start_is_the_models_unless_given_and_many_cells_stay_short(cli):
    strata = {"age": {"first": 1, "last": 3000}}
    more = {"strata": strata, "start": 2000, "tallies": {"dead": "sum(flow(f0))"}}
    dj.save_model(make({"U": 1}, {}, ["U>: U"], **more), "m.toml")
    states = cli("simulate", "m.toml", "--times", "2001", "--json")[1]["states"]
    assert [*states["U"], *states["dead"]] == pytest.approx([3000 / np.e, 3000 - 3000 / np.e])
    assert cli("convert", "m.toml", "--start", 1999, "--out", "n.toml")[0] == 0
    for given in (("m.toml", "--start", 1999), ("n.toml",)):
        text = cli("simulate", *given, "--times", "2001")[1]
        assert f"{3000 / np.e**2:.6g}" in text and "3,000 cells" in text and len(text) < 300
    assert (
        "--r-t" not in text and "no r_t" in cli("simulate", "m.toml", "--until", 2001, "--r-t")[2]
    )
    assert "before the start" in cli("simulate", "m.toml", "--times", "5")[2]
    assert "above 0" in cli("simulate", "m.toml", "--times", "2001", "--max-step", 0)[2]
    text = cli("models", "m.toml")[1]
    assert "(3,000 levels)" in text and "dead = sum(flow(f0))" in text and len(text) < 400


def test_models_describes_inputs_and_events(cli):
    text = cli("models", CASES / "campaign" / "model.toml")[1]
    assert "step, from 3 times: 0 to 7" in text and "amnesty_at" in text.partition("Events:")[2]
