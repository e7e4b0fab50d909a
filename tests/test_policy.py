import csv
import json
import shutil

import numpy as np
import pytest
from helpers import CASES, make
from scipy.integrate import quad, solve_ivp
from scipy.stats import norm

import drugjax as dj
from drugjax.model.description import build_model
from drugjax.policies import run

TREATMENT = CASES / "treatment" / "policy.toml"
MARKUP = "=1+1 <img src=x onerror=alert(1)> & $x^$"
DECAY = make({"X": 100}, {"k": {"value": 0.5, "range": [0, 2]}}, ["X>: k * X"], time_unit="year")


def policy(source, **keys):
    return dj.policy(source, progress=False, **keys)


def decay(**keys):
    """Deaths at the rate k, for two years. The tests that use it share their compiled code."""
    return policy(DECAY, **{"until": 2, "outcomes": {"deaths": "flow(f0)"}, **keys})


def means(result, outcome):
    return [one[outcome]["mean"] for one in result.scenarios.values()]


def by_scipy(od, rr, entry, state, start, until):
    """U and T at the end, then the cost, QALYs and deaths of the cases about treatment."""

    def slopes(t, y):
        (U, T), worth = y[:2], 1.03 ** -(t - start)
        moved = entry * U - T
        people = [4000 - moved - (od + 0.015) * U, moved - (od * rr + 0.015) * T]
        return [*people, worth * 7000 * T, worth * (0.63 * U + 0.75 * T), od * (U + rr * T)]

    solved = solve_ivp(slopes, (start, until), [*state, 0, 0, 0], "DOP853", rtol=1e-11, atol=1e-8)
    return solved.y[:, -1]


@pytest.fixture(scope="module")
def treatment():
    scenarios = {"today": {}, MARKUP: {"entry": "2 * entry"}}
    about = {"currency": "<b>$", "cost": MARKUP}
    return policy(TREATMENT, draws=20_000, scenarios=scenarios, name=MARKUP, about=about)


@pytest.mark.slow
def test_sick_sicker_from_the_command_line(cli):
    status, found, _ = cli("policy", CASES / "sick_sicker" / "policy.toml", "--json")
    totals = [[one["mean"] for one in own.values()] for own in found["scenarios"].values()]
    expected = [
        [147742.63, 21.344839, 0.522328],
        [272906.16, 22.057381, 0.522328],
        [244672.54, 22.888668, 0.439162],
        [355058.97, 23.749090, 0.439162],
    ]
    np.testing.assert_allclose(totals, expected, rtol=2e-6)
    assert status == 0 and found["dominated"] == {"A": "strong"}
    assert [(step["scenario"], step["icer"]) for step in found["frontier"]] == [
        ("standard", None),
        ("B", pytest.approx(62_785, abs=1)),
        ("AB", pytest.approx(128_293, abs=1)),
    ]
    assert found["differences"]["A"]["deaths"]["mean"] == 0


@pytest.mark.slow
def test_treatment_agrees_with_quadrature(treatment):
    found, errors = treatment.differences[MARKUP], treatment.mc_errors
    assert [found[name]["mean"] for name in found] == pytest.approx([3.775e8, 7322, -684], rel=0.01)
    ends = [found["deaths"][end] for end in ("lower", "upper")]
    assert ends == pytest.approx([-1075, -380], rel=0.02)
    step = treatment.frontier[1]
    for value, error, expected in (
        (step["icer"], step["mc_error"], 51_556),
        (treatment.acceptability[MARKUP], errors["acceptability"][MARKUP], 0.155),
        (treatment.evpi, errors["evpi"], 1.18e6),
        (treatment.evppi["lethality"], errors["evppi"]["lethality"], 5.0e5),
        (treatment.evppi["protection"], errors["evppi"]["protection"], 1.5e5),
    ):
        assert value == pytest.approx(expected, abs=3 * error) and error < 0.1 * expected


@pytest.mark.slow
def test_each_draw_and_each_year_agree_with_scipy(treatment):
    od, rr = treatment.tables()["draws"].loc[7, ["lethality", "protection"]]
    own = [treatment.draws(name).loc[7, MARKUP] for name in ("cost", "qalys", "deaths")]
    np.testing.assert_allclose(own, by_scipy(od, rr, 0.5, [8e4, 2e4], 2025, 2030)[2:], rtol=1e-6)
    years = treatment.by_year.query("scenario == @MARKUP and outcome == 'deaths'")
    assert list(years["time"]) == list(range(2025, 2030))
    assert years["difference"].sum() == pytest.approx(
        treatment.differences[MARKUP]["deaths"]["mean"]
    )


@pytest.mark.slow
def test_the_best_use_of_the_budget_for_treatment(treatment):
    best = treatment.allocation
    assert best.values == pytest.approx({"entry": 0.585, "naloxone": 0.699}, abs=0.01)
    assert best.outcomes["deaths"] == pytest.approx(6870, rel=0.01)
    assert best.outcomes["cost"] == pytest.approx(1.6e9, rel=2e-3)
    assert best.converged and (best.searched, best.judged) == (10_000, 10_000)
    slopes = np.diff(best.curve["value"]) / np.diff(best.curve["budget"])
    assert best.marginal == pytest.approx(slopes[3:5].mean(), rel=0.03) and (slopes < 0).all()


@pytest.mark.slow
def test_names_stay_text_in_the_page_and_the_tables(treatment, tmp_path):
    page = treatment.save(tmp_path / "out").read_text(encoding="utf-8")
    assert "<img src=x" not in page and "<b>" not in page and "&lt;img src=x" in page
    assert page.count('class="panels"') == 5 and "<b>" not in treatment._repr_html_()
    for table in (tmp_path / "out").glob("*.csv"):
        cells = [cell for row in csv.reader(table.read_text("utf-8").splitlines()) for cell in row]
        assert not any(cell.startswith("=") for cell in cells), table
    assert f"'{MARKUP}" in (tmp_path / "out" / "differences.csv").read_text()
    assert json.loads((tmp_path / "out" / "policy.json").read_text())["evpi"] == treatment.evpi
    assert 'the best choice is "today"' in treatment.findings()[0]
    with pytest.raises(dj.InputError, match="exists already"):
        treatment.save(tmp_path / "out")


@pytest.mark.slow
def test_deaths_averted_from_a_saved_fit_with_a_prior_for_one_scenario(cli, tmp_path):
    shutil.copytree(CASES / "deaths_averted", tmp_path, dirs_exist_ok=True)
    fit = dj.fit("fit.toml", progress=False)
    fit.save("result")
    found = policy("policy.toml")
    deaths, cost, qalys = (found.differences["double"][n] for n in ("deaths", "cost", "qalys"))
    assert [deaths[k] for k in ("median", "lower", "upper")] == pytest.approx(
        [-704, -878, -448], rel=0.06
    )
    assert cost["mean"] / qalys["mean"] == pytest.approx(51_604, rel=0.01)
    od, rr, effect = found.tables()["draws"].loc[0, ["od", "rr", "effect"]]
    assert od == fit.draws("od")[0]
    state = by_scipy(od, rr, 0.25, [8e4, 2e4], 2019, 2025)[:2]
    scenarios = ((od, 0.25), (od, 0.5), ((1 - effect) * od, 0.25))
    expected = [by_scipy(own, rr, entry, state, 2025, 2030)[4] for own, entry in scenarios]
    np.testing.assert_allclose(found.draws("deaths").loc[0], expected, rtol=1e-6)
    with pytest.raises(dj.InputError, match="od: the fit gives it already"):
        policy("policy.toml", priors={"od": "Beta(1, 50)"})


@pytest.mark.slow
def test_changes_that_begin_later_or_are_phased_in():
    scenarios = {
        "today": {},
        "later": {"k": {"to": 1, "from": 0.5}},
        "phased": {"k": {"to": "2 * k", "from": 0.5, "over": 1}},
    }
    found = decay(scenarios=scenarios)
    np.testing.assert_allclose(
        means(found, "deaths"), 100 * -np.expm1([-1, -1.75, -1.5]), rtol=1e-6
    )


def test_a_change_to_a_set_name_flows_on_and_one_to_a_parameter_does_not():
    found = decay(
        set={"dose": 1, "k": "k * dose", "k_today": "k"},
        scenarios={"today": {}, "dose": {"dose": 2}, "k": {"k": "3 * k_today"}},
    )
    np.testing.assert_allclose(means(found, "deaths"), 100 * -np.expm1([-1, -2, -3]), rtol=1e-6)
    assert any("k_today keeps its value when k changes" in note for note in found.notes)


def test_a_tiny_effect_on_a_large_total_is_resolved():
    found = decay(scenarios={"today": {}, "tiny": {"k": "k * (1 + 1e-7)"}})
    assert found.differences["tiny"]["deaths"]["mean"] == pytest.approx(1e-5 / np.e, rel=1e-3)


def test_a_draw_that_fails_in_one_scenario_is_left_out_of_all_and_counted():
    keys = {"priors": {"k": "Uniform(0, 1)"}, "scenarios": {"a": {}, "b": {"k": "2.5 * k"}}}
    with pytest.warns(dj.DrugjaxWarning, match="draws failed"):
        found = decay(draws=1000, **keys)
    draws = found.tables()["draws"]
    assert len(draws) + found.failed == 1000 and 160 < found.failed < 240 and not found.trusted
    assert draws["k"].max() <= 0.8 and "under b, k is outside its range" in found.findings()[-1]
    np.testing.assert_allclose(draws["deaths: a"], 100 * -np.expm1(-2 * draws["k"]), rtol=1e-5)


def test_small_chunks_give_the_same_means_and_keep_few_draws_by_year(monkeypatch):
    keys = {"draws": 1000, "priors": {"k": "Uniform(0, 1)"}, "scenarios": {"a": {}, "b": {"k": 1}}}
    whole = decay(**keys)
    monkeypatch.setattr(run, "_VALUES_PER_CHUNK", 3000)
    monkeypatch.setattr(run, "_PART_VALUES_KEPT", 1)
    pieces = decay(**keys)
    np.testing.assert_allclose(pieces.draws("deaths"), whole.draws("deaths"), rtol=1e-12)
    np.testing.assert_allclose(
        pieces.by_year["difference"], whole.by_year["difference"], rtol=1e-12
    )
    assert "from 334 of the draws" in pieces.notes[-1]


@pytest.mark.slow
def test_dask_workers_compute_in_float64_and_give_the_same_draws(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(run, "_VALUES_PER_CHUNK", 3000)
    keys = {"draws": 1000, "priors": {"k": "Uniform(0, 1)"}, "scenarios": {"a": {}, "b": {"k": 1}}}
    with (
        distributed.LocalCluster(n_workers=1, dashboard_address=None, host="127.0.0.1") as cluster,
        distributed.Client(cluster) as client,
    ):
        found = decay(scheduler=client, **keys)
    np.testing.assert_array_equal(found.draws("deaths"), decay(**keys).draws("deaths"))


@pytest.mark.slow
def test_discounting_is_by_the_year_whatever_the_models_unit():
    weekly = make({"X": 1}, {"k": 0.01}, ["X>: k * X"], time_unit="week", start=10)
    found = policy(weekly, start=20, until=150, discount={"cost": 0.1}, outcomes={"cost": "X"})
    expected = quad(lambda t: np.exp(-0.01 * (t - 10)) * 1.1 ** (-(t - 20) * 7 / 365.25), 20, 150)[
        0
    ]
    assert means(found, "cost") == pytest.approx([expected], rel=1e-6)
    np.testing.assert_allclose(found.by_year["time"], 20 + np.arange(3) * 365.25 / 7)


REGIONS = build_model(
    {
        "time_unit": "year",
        "strata": {"region": ["north", "south"], "sex": ["female", "male"]},
        "compartments": {"X": {"by": "region", "value": [100, 300]}},
        "parameters": {"k": {"by": "sex", "value": [0.25, 0.5]}},
        "flows": {"death": {"from": "X", "per_capita": "k"}},
    }
)


@pytest.mark.slow
def test_scenarios_for_some_levels_and_differences_by_level():
    scenarios = {
        "today": {},
        "men": {"k[male]": 0},
        "northern women": {"k": {"to": 0, "only": {"region": "north", "sex": "female"}}},
    }
    found = policy(REGIONS, until=2, outcomes={"deaths": "flow(death)"}, scenarios=scenarios)
    dead = np.outer([100, 300], -np.expm1([-0.5, -1]))
    assert list(found.by_level["level"][:4]) == ["north", "south", "female", "male"]
    for name, saved in (("men", dead * [0, 1]), ("northern women", dead * [[1, 0], [0, 0]])):
        own = found.by_level.query("scenario == @name")["difference"]
        np.testing.assert_allclose(-own, [*saved.sum(1), *saved.sum(0)], atol=1e-4)
        assert found.differences[name]["deaths"]["mean"] == pytest.approx(-saved.sum(), rel=1e-6)


@pytest.mark.slow
def test_a_budget_shared_between_levels_matches_the_closed_form():
    """Each unit of effort saves 1 or 3, and costs its square: effort goes as 1 to 3."""
    found = policy(
        REGIONS,
        until=1,
        set={"effort": {"by": "region", "value": 0}, "gain": {"by": "region", "value": [1, 3]}},
        outcomes={"saved": "gain * effort", "cost": "effort^2"},
        allocate={
            "maximise": "saved",
            "budget": 10,
            "levers": {"effort": {"by": "region", "bounds": [0, 3.5]}},
        },
    )
    best = found.allocation
    assert best.values == pytest.approx({"effort[north]": 1, "effort[south]": 3}, abs=1e-3)
    assert best.marginal == pytest.approx(0.5, rel=1e-3)
    assert list(best.curve_levers.iloc[-1]) == pytest.approx([np.sqrt(20 - 3.5**2), 3.5], abs=1e-3)


@pytest.mark.slow
def test_changes_to_inputs_and_events():
    model = build_model(
        {
            "start": 1,
            "compartments": {"X": 100},
            "parameters": {"reach": 0.5},
            "inputs": {
                "risk": {"times": [0, 3, 9], "values": [0.1, 0.2, 0.2], "interpolate": "step"}
            },
            "flows": {"death": {"from": "X", "per_capita": "risk"}},
            "events": {"cure": {"at": 2, "from": "X", "share": "reach"}},
        }
    )
    scenarios = {
        "today": {},
        "wider": {"reach": 0.75},
        "none, and safer": {"risk": "risk / 2", "events": {"cure": False}},
        "moved and added": {
            "events": {"cure": {"at": 3}, "more": {"at": 3.5, "to": "X", "count": 10}}
        },
    }
    found = policy(model, start=2, until=4, outcomes={"deaths": "flow(death)"}, scenarios=scenarios)

    def dead(exposure):
        return -np.expm1(-exposure)

    X = 100 * np.exp(-0.1)
    moved = X * dead(0.1) + X * np.exp(-0.1) / 2 * dead(0.2) + 10 * dead(0.1)
    expected = [X / 2 * dead(0.3), X / 4 * dead(0.3), X * dead(0.15), moved]
    np.testing.assert_allclose(means(found, "deaths"), expected, rtol=1e-6)


@pytest.mark.slow
def test_priors_by_level_for_one_cell_and_as_a_walk():
    priors = {
        "centre": "Normal(5, 1)",
        "price": {"by": "region", "prior": "Normal(centre, 1)"},
        "k[male]": "Uniform(1, 2)",
        "drift": {"walk": "Normal(0, 2)", "every": 1, "interpolate": "step"},
    }
    outcomes = {"spent": "price", "hazard": "k", "drifted": "drift"}
    found = policy(REGIONS, until=3, priors=priors, outcomes=outcomes, draws=2000)
    draws = found.tables()["draws"]
    np.testing.assert_allclose(draws["hazard: today"], 3 * (0.25 + draws["k[male]"]))
    np.testing.assert_allclose(
        draws["drifted: today"], draws["drift at 1"] + draws["drift at 2"], atol=1e-9
    )
    spent = found.scenarios["today"]["spent"]
    assert spent["upper"] == pytest.approx(norm.ppf(0.975, 30, 3 * np.sqrt(6)), rel=0.03)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("levers = { entry", "levers = { entyr", "unknown lever 'entyr'. Did you mean 'entry'"),
        ("naloxone = [0, 1]", "naloxone = [0, 2]", "naloxone must be between 0 and 1, not 2"),
        ("[0.25, 2]", "[2, 0.25]", "from low to high"),
        ('entry = "2 * entry"', "naloxone = 1.5", "must be between 0 and 1, not 1.5\n  line 18"),
        ('entry = "2 * entry"', 'lethality = "-lethality"', "lethality must be at least 0"),
        ('entry = "2 * entry"', "T = 5", "T is a compartment"),
        ('entry = "2 * entry"', "entry = { to = 1, from = 2020 }", "not between"),
        ('entry = "2 * entry"', 'entry = { to = 1, only = { age = "old" } }', "no strata"),
        ('entry = "2 * entry"', "events = { amnesty = false }", "unknown event"),
        ('entry = "2 * entry"', 'events.e = { at = 3, to = "T", count = 9 }', "not between"),
        ("lethality = ", "letality = ", "nothing uses it.*Did you mean 'lethality'"),
        ("flow(overdose)", "flow(overdos)", "outcomes.deaths: unknown flow"),
        ("discount = 0.03", "discount = 3", "0.03 for 3%"),
        ("until = 2030", "until = 2020", "must be after"),
        ("until = 2030", "until = 1e9", "the limit is 1,000"),
        ("qalys =", "QALYs =", "threshold needs outcomes called cost and qalys"),
        ('model = "model.toml"', 'fit = "fit.toml"', "not a fit file"),
        ('minimise = "deaths"', "", "either minimise or maximise"),
        pytest.param("1.6e9", "1e8", "today already costs", marks=pytest.mark.slow),
    ],
    ids=lambda text: text[:20],
)
def test_bad_input_names_its_cause(tmp_path, old, new, message):
    shutil.copy(TREATMENT.with_name("model.toml"), tmp_path)
    assert old in TREATMENT.read_text()
    (tmp_path / "policy.toml").write_text(TREATMENT.read_text().replace(old, new))
    with pytest.raises(dj.InputError, match=message):
        policy(tmp_path / "policy.toml", draws=20_000)


def test_a_change_that_could_have_no_effect_is_refused():
    with pytest.raises(dj.InputError, match="changing effect would have no effect"):
        decay(set={"effect": 0}, scenarios={"a": {}, "b": {"effect": 1, "k": "k * (1 + effect)"}})


def test_a_file_with_dates_and_prices_from_a_table(tmp_path):
    dj.save_model(REGIONS, tmp_path / "model.toml")
    (tmp_path / "prices.csv").write_text("region,price\nsouth,5\nnorth,2\n")
    (tmp_path / "policy.toml").write_text(
        'model = "model.toml"\ninitial_time = 2020\nstart = 2020-07-01\nuntil = 2022-01-01\n'
        'set.price = { by = "region", data = "prices.csv", column = "price" }\n'
        'outcomes.cost = "price * flow(death)"\n'
    )
    dead = np.outer([100, 300], np.exp([-0.125, -0.25]) - np.exp([-0.5, -1]))
    assert means(policy(tmp_path / "policy.toml"), "cost") == pytest.approx(
        [(dead.T @ [2, 5]).sum()]
    )


@pytest.mark.slow
def test_a_hierarchical_fit_walks_on_and_a_change_flows_through_its_formulas(tmp_path):
    model = {
        "time_unit": "year",
        "strata": {"region": ["north", "south"]},
        "compartments": {"X": 10_000},
        "parameters": {"k": {"by": "region", "value": 0.1}},
        "flows": {"death": {"from": "X", "per_capita": "k"}},
    }
    dj.save_model(build_model(model), tmp_path / "model.toml")
    rows = ("2020,north,950", "2021,north,900", "2020,south,1800", "2021,south,1400")
    (tmp_path / "deaths.csv").write_text("\n".join(["year,region,deaths", *rows]))
    (tmp_path / "fit.toml").write_text(
        """model = "model.toml"
start = 2020
priors.level = { by = "region", prior = "LogNormal(-2, 1)" }
priors.drift = { walk = "Normal(0, 0.1)", every = 1, interpolate = "step" }
set.k = "level * exp(drift)"
[[observe]]
data = "deaths.csv"
by = { region = "region" }
time = "year"
time_is = "start"
column = "deaths"
likelihood = "Poisson(total(death))"
"""
    )
    dj.fit(tmp_path / "fit.toml", method="map", progress=False).save(tmp_path / "result")
    scenarios = {"today": {}, "level": {"level[south]": "level / 2"}, "steady": {"drift": 0}}
    keys = {"start": 2023, "until": 2025, "outcomes": {"deaths": "flow(death)"}, "draws": 400}
    draws = policy(dj.load_fit(tmp_path / "result"), scenarios=scenarios, **keys).tables()["draws"]
    assert (draws["drift at 2024"] - draws["drift at 2023"]).std() == pytest.approx(0.1, rel=0.15)
    walk = np.exp(draws[[f"drift at {year}" for year in range(2021, 2025)]].to_numpy())
    level = draws[["level[north]", "level[south]"]].to_numpy()
    left, ahead = (
        10_000 * np.exp(-level * (1 + walk[:, :2].sum(1))[:, None]),
        walk[:, 2:].sum(1)[:, None],
    )
    for name, exposure in zip(
        scenarios, (level * ahead, level * [1, 0.5] * ahead, 2 * level), strict=True
    ):
        np.testing.assert_allclose(
            draws[f"deaths: {name}"], (left * -np.expm1(-exposure)).sum(1), rtol=1e-5
        )


@pytest.mark.slow
def test_with_chance_deaths_are_binomial():
    keys = {"initial_time": 0, "start": 1, "discount": 0.5, "scenarios": {"a": {}, "b": {"k": 1}}}
    found = decay(chance=True, outcomes={"deaths": "flow(f0)", "cost": "3 * flow(f0)"}, **keys)
    for i, (name, k) in enumerate({"a": 0.5, "b": 1}.items()):
        own, share = found.with_chance["scenarios"][name], np.exp(-0.5) * -np.expm1(-k)
        for outcome, one in own.items():
            expected = found.scenarios[name][outcome]["mean"]
            assert one["mean"] == pytest.approx(expected, abs=4 * one["mc_error"])
        deaths = found.random_runs.totals[:, i, 0]
        assert deaths.var() == pytest.approx(100 * share * (1 - share), rel=0.08)
        np.testing.assert_allclose(deaths, deaths.round(), atol=1e-9)
    assert "With the chance" in repr(found) and "differences_with_chance" in found.tables()
