"""Forecasts, scenarios and backtests, from draws that are known."""

import dataclasses

import numpy as np
import pytest
from fitting import fit_of
from helpers import make
from scipy import stats

import drugjax as dj
from drugjax.checks.later_rows import at_times
from drugjax.checks.naive import Past, crps, naive_forecasts

RNG = np.random.default_rng(0)
YEARS = np.arange(1.0, 9)
RUNNING = dj.Calibration(
    make({"U": 1000, "R": 0}, {"k": 0.3}, ["U>R: k * U"]),
    priors={"k": "LogNormal(-1, 0.5)", "U": "LogNormal(7, 0.5)", "rho": "Beta(2, 2)"},
    observe=dj.Observe(
        YEARS, 400 * -np.expm1(-0.3 * YEARS), "Normal(rho * total(f0), 5)", period=YEARS, name="n"
    ),
)


@pytest.fixture(scope="module")
def running():
    rho = RNG.uniform(0.3, 0.6, 500)
    return fit_of(RUNNING, k=RNG.normal(0.3, 1e-4, 500), U=400 / rho, rho=rho)


def test_a_running_total_goes_on_running(running):
    ahead = running.forecast([8, 10, 12])
    np.testing.assert_allclose(np.median(ahead.expected["n"], 0), [363.7, 380.1, 389.1], atol=0.06)
    np.testing.assert_allclose(np.median(ahead.observations["n"], 0), [363.7, 380.1, 389.1], atol=1)


def test_a_total_that_restarts_each_year_goes_on_restarting():
    times = np.arange(1, 9) / 4
    rows = dj.Observe(times, times, "Normal(total(f0), 1)", period=[0.25, 0.5, 0.75, 1] * 2)
    later = at_times(rows, np.array([0, 1.6, 2.25, 3, 3.5]), start=0)
    np.testing.assert_allclose(later.periods, [[1, 1.6], [2, 2.25], [2, 3], [3, 3.5]])


@pytest.mark.slow
def test_what_the_data_confound_is_named_and_nothing_else_is_claimed(running):
    found = dj.identifiability(running)
    assert found.combinations == ["U * rho"] and "No parameters" not in repr(found)
    assert "if every compartment is watched" in repr(dj.identifiability(RUNNING.model))


def test_a_scenarios_difference_is_taken_draw_by_draw(running):
    times = [8, 10, 12]
    stopped = running.forecast(times, changes={"k": 0}, at=8)
    table = stopped.difference(running.forecast(times)).set_index(["kind", "name", "time"])
    k = running.draws("k")
    expected = np.quantile(400 * (np.exp(-12 * k) - np.exp(-8 * k)), [0.025, 0.975])
    np.testing.assert_allclose(
        table.loc[("expected", "n", 12), ["lower", "upper"]], expected, rtol=1e-4
    )
    assert table.loc[("state", "R", 8), ["lower", "upper"]].tolist() == pytest.approx(
        [0, 0], abs=1e-3
    )
    with pytest.raises(dj.InputError, match="equal times"):
        stopped.difference(dataclasses.replace(stopped, times=stopped.times + 1))


def test_a_forecast_counts_the_draws_that_it_cannot_use(cli):
    model = make({"P": 1000}, {"loss": 50}, ["P>: loss"])
    rows = dj.Observe([1, 2], [950, 900], "LogNormal(log(P), 0.05)", name="patients")
    calibration = dj.Calibration(model, priors={"loss": "Uniform(0, 100)"}, observe=rows)
    # P is gone by time 10.05 in 1 of these draws, by 12.5 in 40, and by 1e4 in all.
    fit_of(calibration, loss=np.arange(0.25, 100, 0.5)).save("fit.nc")
    status, found, _ = cli("forecast", "fit.nc", "--times", "5,10,10.05", "--json")
    assert status == 0 and "1 of 200 draws put P below zero" in found["notes"][0]
    status, found, err = cli("forecast", "fit.nc", "--times", "5,12.5,1e4", "--json")
    assert status == 3 and "by time 12.5, 40 of 200 draws (200 later)" in err
    assert [row["unusable"] for row in found["forecast"]] == [0, 40, 200] * 2
    assert found["forecast"][-1]["median"] is None and found["forecast"][2]["median"] < 0
    with pytest.warns(dj.DrugjaxWarning, match="likelihood of patients impossible"):
        dj.load_fit("fit.nc").forecast([5, 12.5, 1e4])


@pytest.mark.parametrize("persistence", [0, 0.6])
def test_a_walk_goes_on_walking(persistence):
    walk = {"walk": "Normal(0.1, s)", "every": 1, "interpolate": "step", "persistence": persistence}
    calibration = dj.Calibration(
        make({"X": 0}, {"b": 1}, [">X: b"]),
        priors={"s": "HalfNormal(1)", "drift": walk},
        set={"b": "exp(drift)"},
        observe=dj.Observe([1, 2, 3], [1, 1, 1], "Normal(log(total(f0)), 0.1)"),
    )
    fit = fit_of(calibration, s=np.full(2000, 0.2), drift=np.tile([0, 0.3, 0.8], (2000, 1)))
    logs = fit.forecast([3, 4, 7], draws=2000).expected["observed"]
    np.testing.assert_allclose(logs[:, 0], 0.8, atol=1e-6)
    for column, steps in ((1, 1), (2, 4)):
        kept = np.cumsum(float(persistence) ** np.arange(steps + 1))
        mean, sd = (
            0.8 + 0.5 * (kept[-1] - 1) + 0.1 * kept[:-1].sum(),
            0.2 * np.linalg.norm(kept[:-1]),
        )
        assert stats.kstest(logs[:, column], stats.norm(mean, sd).cdf).pvalue > 0.001


def test_crps_is_that_of_the_normal_distribution():
    draws = 3 + 2 * stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None] + np.zeros(3)
    z = np.array([0, 1.5, -4])
    expected = 2 * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi))
    np.testing.assert_allclose(
        crps(np.vstack([draws, draws * np.nan]), 3 + 2 * z), expected, rtol=1e-3
    )


def test_the_naive_forecasts_are_what_they_are_called():
    pasts = [
        Past(np.arange(3), np.array([100.0, 200, 400])),
        Past(np.arange(3), np.array([8.0, 9, 8])),
    ]
    found = naive_forecasts(pasts, [np.array([3, 4]), np.array([4])])
    medians = {name: np.median(np.hstack(draws), 0) for name, draws in found.items()}
    np.testing.assert_allclose(medians["last_value"], [400, 400, 8])
    np.testing.assert_allclose(medians["last_change"], [600, 800, 6])
    np.testing.assert_allclose(medians["drift"], [400 * 2**0.5, 800, 16], rtol=1e-5)


@pytest.mark.parametrize("method", ["last_value", "last_change", "drift"])
def test_each_naive_interval_covers_the_walk_that_it_assumes(method):
    sums = np.random.default_rng(1).normal(0, 0.05, (1000, 63)).cumsum(1)
    paths = {
        "last_value": 9 + sums,
        "last_change": 900 + sums.cumsum(1),
        "drift": np.exp(sums + 0.1 * np.arange(63)),
    }[method]
    pasts = [Past(np.arange(60), path[:60]) for path in paths]
    draws = np.hstack(naive_forecasts(pasts, [np.array([62])] * 1000)[method])
    low, high = np.quantile(draws, [0.025, 0.975], axis=0)
    assert np.mean((low < paths[:, 62]) & (paths[:, 62] < high)) == pytest.approx(0.95, abs=0.025)


@pytest.mark.slow
def test_a_backtest_sees_nothing_later_and_scores_the_exact_forecast():
    # X = b t with normal noise under a normal prior, so each forecast is known.
    times, se = np.arange(1.0, 8), np.array([1, 1, 1, 1, 1, 50, 50])
    values = np.array([2.5, 3.6, 6.9, 8.2, 9.1, 14, 500])
    rows = dj.Observe(times, values, "Normal(X, se)", columns={"se": se})
    line = dj.Calibration(
        make({"X": 0}, {"b": 1}, [">X: b"]), priors={"b": "Normal(2, 0.3)"}, observe=rows
    )
    found = dj.backtest(line, [4, 5], horizon=2, method="map", progress=False)
    model = found.forecasts.query("method == 'model'")
    assert model[["origin", "time", "horizon"]].values.tolist() == [
        [4, 5, 1],
        [4, 6, 2],
        [5, 6, 1],
        [5, 7, 2],
    ]
    for _, row in model.iterrows():
        past = times <= row["origin"]
        variance = 1 / (1 / 0.09 + np.sum(times[past] ** 2))
        mean = variance * (2 / 0.09 + times[past] @ values[past])
        exact = stats.norm(mean * row["time"], np.sqrt(1 + variance * row["time"] ** 2))
        np.testing.assert_allclose(
            row[["lower", "median", "upper"]].astype(float),
            exact.ppf([0.025, 0.5, 0.975]),
            atol=0.35,
        )
    scores = found.scores.set_index(["method", "horizon"])
    assert scores.loc[("last_value", 1), "mape"] == pytest.approx((0.9 / 9.1 + 4.9 / 14) / 2)
    assert scores.loc[("model", 2), "coverage"] == 0.5 and len(scores) == 8
    with pytest.raises(dj.InputError, match="origin 7: there are no rows after it"):
        dj.backtest(line, [4, 7])

    distributed = pytest.importorskip("distributed")
    with distributed.Client(
        processes=False, n_workers=1, dashboard_address="127.0.0.1:0"
    ) as client:
        again = dj.backtest(line, [4, 5], horizon=2, method="map", scheduler=client, progress=False)
    assert again.scores.equals(found.scores)


@pytest.mark.slow
def test_r_t_has_the_band_of_its_closed_form():
    model = make(
        {"S": 990, "U": 10}, {"b": 1, "g": 0.5}, ["+S>U: b * S * U / 1000", "U>: g * U"], ["U"]
    )
    rows = dj.Observe([1], [16], "Poisson(U)")
    fit = fit_of(
        dj.Calibration(model, priors={"b": "LogNormal(0, 1)"}, observe=rows),
        b=RNG.uniform(0.8, 1.2, 100),
    )
    times, scenario = [0, 5, 10], {"changes": {"g": "2 * g"}, "at": 7}
    exact = fit.draws("b")[:, None] * fit.forecast(times, **scenario).states["S"] / [500, 500, 1000]
    found = fit.r_t(times, **scenario)
    np.testing.assert_allclose(
        found[["lower", "upper"]].T, np.quantile(exact, [0.025, 0.975], 0), rtol=1e-6
    )
    np.testing.assert_allclose(found["p_above_1"], (exact > 1).mean(0))


@pytest.mark.slow
def test_a_forecast_with_chance_has_the_binomial_spread(running):
    left = running.forecast([8], chance=True).states["U"][:, 0]
    start, kept = running.draws("U"), np.exp(-8 * running.draws("k"))
    scores = (left - start * kept) / np.sqrt(start * kept * (1 - kept))
    assert np.all(left == np.round(left))
    assert (scores.mean(), scores.std()) == pytest.approx((0, 1), abs=0.15)
