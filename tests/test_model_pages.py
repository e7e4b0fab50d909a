"""What a model's page and plots say of strata, time, units and levers."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, make

import drugjax as dj
from drugjax.reports import model_sections, structure_sections
from drugjax.reports.blocks import Section, Table
from drugjax.reports.levers import lever_sentence, weak_levers
from drugjax.reports.meanings import amounts, levers_of, unit_of
from drugjax.reports.page import page_html

LABELS = ["_<script>alert(1)</script>", "=$\\bad{$ - 1"]


def written(part, model, *more):
    part(section := Section(""), model, *more)
    return section


def texts(figure):
    figure.savefig(io.BytesIO(), format="svg")
    return [own.get_text() for own in figure.findobj(lambda part: hasattr(part, "get_text"))]


def decay(levels):
    rates = {"k": {"by": "g", "value": np.linspace(0.1, 1, len(levels)).tolist()}}
    return make({"X": 100}, rates, ["X>: k * X"], strata={"g": levels}, start=2000)


def test_a_few_levels_are_lines_and_their_labels_stay_text():
    figure = dj.plot_trajectories(decay(LABELS), 2002)
    total, by_level = figure.axes
    assert total.lines[0].get_xdata()[[0, -1]].tolist() == [2000, 2002]
    ends = [line.get_ydata()[-1] for line in (*by_level.lines, *total.lines)]
    np.testing.assert_allclose(ends, [*(left := 100 * np.exp([-0.2, -2])), left.sum()], rtol=1e-6)
    assert {label.replace("$", r"\$") for label in LABELS} <= set(texts(figure))
    sections = [
        written(part, decay(LABELS))
        for part in (structure_sections.diagram, structure_sections.strata)
    ]
    page = page_html("", "", sections)
    assert "<script>" not in page and page.count("&lt;script&gt;") == 2


def test_many_levels_are_a_heat_map_and_a_long_table_says_that_it_is_cut():
    model = decay(list(map(str, range(30))))
    mesh = dj.plot_trajectories(model, 2001).axes[1].collections[0]
    expected = 100 * np.exp(-np.linspace(0.1, 1, 30))
    np.testing.assert_allclose(mesh.get_array()[:, -1], expected, rtol=1e-6)
    (table,) = (own for own in written(structure_sections.strata, model).blocks[1:])
    assert len(table.rows) == 12 and len(table.frame) == 30 and "12 of 30" in table.note


def test_a_factor_is_plotted_at_several_values():
    lines = dj.plot_varied(decay(LABELS), "k*", [1, 2], 2001).axes[0].lines
    assert lines[1].get_ydata()[-1] == pytest.approx(100 * np.exp([-0.2, -2]).sum(), rel=1e-6)


def test_the_diagram_accounts_for_every_flow_and_event():
    ages = " ".join(texts(dj.plot_diagram(dj.load_model(CASES / "ages" / "model.toml"))))
    ages = ages.replace("\n", " ")
    assert all(word in ages for word in ("entry", "ageing", "leaving", "death", "sex (2 levels)"))
    campaign = texts(dj.plot_diagram(dj.load_model(CASES / "campaign" / "model.toml")))
    assert {"amnesty", "release", "event"} <= set(campaign)


@pytest.mark.slow
def test_a_page_with_inputs_and_events_says_once_why_there_is_no_r0(tmp_path):
    model = dj.load_model(CASES / "campaign" / "model.toml")
    with pytest.warns(dj.DrugjaxWarning, match="held level"):
        text = dj.report(model, tmp_path / "r.html", progress=False).read_text()
    assert text.count("here is no R0, because") == text.count("funding has no values after 7") == 1
    assert (
        "time 10 it has 9,659 people in U (7,925) and T (1,734)" in text and "then every 2" in text
    )


@pytest.mark.slow
def test_a_second_drug_has_its_invasion_number():
    model = dj.load_model(CASES / "analysis" / "two_drugs.toml")
    assert "invasion number is 1.656" in written(model_sections.r0_headline, model).headlines[-1]
    idle = written(model_sections.local_indices, model).headlines[-1]
    assert "bM" in idle and "may still depend" in idle


def test_a_drug_supply_is_not_people_and_nor_are_shares():
    flows = ["+S>U: S * D", "U>Q: U", ">D: a * U", "D>: seized * D", "U>: mu * U"]
    model = make({"S": 90, "U": 10, "Q": 0, "D": 5}, {"a": 1, "seized": 1, "mu": 1}, flows)
    state = {"U": 1245.0, "Q": 3786.0, "D": 1487.0}
    assert (
        amounts(model, state, list(state))
        == "5,031 people in U (1,245) and Q (3,786), and D at 1,487"
    )
    assert unit_of(model, "D") == "amount" and levers_of(model) == ("a", "seized")
    shares = model.set(S=0.9, U=0.1)
    assert amounts(shares, {"U": 0.01552}, ["U"]) == "1.55% of the population in U"
    assert unit_of(shares, "U") == "share of the population"


def test_a_birth_rate_is_no_lever_even_where_it_creates_users():
    levers = levers_of(dj.Burkina())
    assert {"b1", "rho", "theta2"} <= set(levers) and not {"lambda2", "delta2"} & set(levers)


def test_a_class_may_name_its_levers_and_units():
    class Named(dj.SAHTR):
        levers = ("u1",)
        units = {"R": "cases"}

    sentence = lever_sentence(Named(), pd.Series({"beta": 1.0, "u1": -0.5}))
    assert sentence.index("u1") < sentence.index("also moves with beta")
    assert unit_of(Named(), "R") == "cases"


@pytest.mark.slow
def test_death_is_no_lever_and_treatment_can_lower_r0_while_use_persists():
    model = dj.load_model(CASES / "analysis" / "saturating_treatment.toml")
    indices = dj.sensitivity(model)
    levers, _, others = lever_sentence(model, indices.to_pandas()).partition("also moves with")
    assert "delta" not in levers and "delta (-0.61)" in others
    (sentence,) = weak_levers(model, indices, 0.7939)
    # SciPy leaves 14,224 users at eta1 = 20.
    assert "40 times eta1 gives R0 = 0.113" in sentence and "beta" not in sentence


def test_a_column_of_numbers_with_a_range_in_it_lines_up():
    rows = Table("", pd.DataFrame({"name": ["a", "b"], "value": ["1 to 2", 3.0]})).rows
    assert [[number for _, number in row] for row in rows] == [[False, True]] * 2
