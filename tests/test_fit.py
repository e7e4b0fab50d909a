import dataclasses
import json
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr
from helpers import CASES, SIR, inputs, make, sahtr_r0, sahtr_slopes
from scipy import special, stats
from scipy.integrate import solve_ivp

import drugjax as dj
from drugjax.calibration.counts import NegativeBinomial2, log_rising
from drugjax.calibration.program import compile_program, potential_and_gradient
from drugjax.checks.diagnostics import mixing

FLU = CASES / "flu" / "fit.toml"
# X = a + b t, observed with normal noise under normal priors: the posterior is known exactly.
LINE = make({"X": 10}, {"b": 1.0}, [">X: b"])
TIMES, VALUES = np.arange(6.0), np.array([10.2, 12.3, 13.6, 16.4, 17.7, 20.1])
LINE_FIT = dj.Calibration(
    LINE,
    priors={"X": dist.Normal(10, 1), "b": "Normal(2, 0.2)"},
    observe=dj.Observe(TIMES, VALUES, "Normal(X, se)", columns={"se": 0.5}),
)


def line_posterior(rows=slice(None), width=1.0):
    design, prior = np.column_stack([np.ones(6), TIMES])[rows], np.diag([1, 25]) / width**2
    covariance = np.linalg.inv(prior + design.T @ design / 0.25)
    return covariance @ (prior @ [10, 2] + design.T @ VALUES[rows] / 0.25), covariance


def fit(*args, **options):
    return dj.fit(*args, progress=False, **options)


@pytest.fixture(scope="module")
def line():
    return fit(LINE_FIT)


def assert_healthy(found):
    table = found.summary()
    assert found.converged and found.divergences == 0
    assert table["r_hat"].max() < 1.01 and table.loc["R0", "ess_bulk"] > 1000


def test_flu_matches_quadrature(flu):
    assert_healthy(flu)
    for name, (mean, sd) in {
        "beta": (1.735, 0.053),
        "gamma": (0.542, 0.045),
        "R0": (3.222, 0.276),
        "phi_inv": (0.138, 0.075),
    }.items():
        row = flu.summary().loc[name]
        assert row["mean"] == pytest.approx(mean, abs=4 * sd / np.sqrt(row["ess_bulk"]) + 5e-4)
        assert row["sd"] == pytest.approx(sd, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "quantiles", "above_1", "contraction"),
    [
        ("indonesia", (0.33, 1.32, 3.49), 0.68, 0.70),
        ("burkina-faso", (0.27, 0.77, 2.05), 0.30, 0.16),
    ],
)
def test_national_fits_match_their_references(name, quantiles, above_1, contraction, request):
    found = request.getfixturevalue(name) if name == "indonesia" else fit(name)
    assert_healthy(found)
    row, draws = found.summary().loc["R0"], found.draws("R0")
    for level, value in zip((0.025, 0.5, 0.975), quantiles, strict=True):
        error = np.sqrt(level * (1 - level) * (1 / row["ess_bulk"] + 1 / 16_000))
        assert (
            np.mean(draws < value - 0.005) - 4 * error
            < level
            < np.mean(draws < value + 0.005) + 4 * error
        )
    assert found.p_r0_above_1 == pytest.approx(above_1, abs=0.035)
    assert row["contraction"] == pytest.approx(contraction, abs=0.08)
    assert ("mostly its prior" in repr(found)) == (name == "burkina-faso")
    assert "5% a year" in repr(found) and "The paper gives" in repr(found) and found.uninformed
    if name == "burkina-faso":
        assert found.r0_by_drift([0.2], progress=False)["converged"].all()


def test_the_same_seed_gives_the_same_draws_without_compiling_again(flu):
    assert np.array_equal(fit(FLU, seed=1).draws("R0"), flu.draws("R0"))
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        listener := lambda event, *_, **__: compiled.append(event)
    )
    (rows,) = flu.calibration.observe
    other = fit(
        flu.calibration,
        seed=2,
        observe=dataclasses.replace(rows, values=rows.values + 1),
        draws=1500,
    )
    jax.monitoring.unregister_event_duration_listener(listener)
    assert not [event for event in compiled if "backend_compile" in event]
    assert not np.array_equal(other.draws("R0")[:100], flu.draws("R0")[:100])


def test_a_saved_fit_opens_in_arviz_and_in_drugjax(flu, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    path = flu.with_predictions().save(tmp_path)
    opened = arviz.from_netcdf(path)
    assert opened["posterior"]["R0"].shape == (4, 1000) and opened["prior"]["R0"].size == 4000
    assert opened["observed_data"]["in_bed"].values.sum() == 1559 and opened["log_likelihood"][
        "in_bed"
    ].shape == (4, 1000, 14)
    for name, row in flu.summary().iterrows():
        chains = np.asarray(opened["posterior"][name])
        assert row["ess_bulk"] == pytest.approx(float(arviz.ess(chains)), rel=0.05)
        assert row["r_hat"] == pytest.approx(float(arviz.rhat(chains)), abs=1e-6)
    with xr.open_datatree(path) as tree:
        assert (
            tree.attrs["seed"] == 1 and json.loads(tree.attrs["versions"])["jax"] == jax.__version__
        )
    assert dj.load_fit(tmp_path).findings() == flu.findings()
    with pytest.raises(dj.InputError, match="exists"):
        flu.save(tmp_path)


def test_chains_that_disagree_are_caught():
    draws = np.random.default_rng(0).normal(size=(4, 500))
    assert (
        mixing(draws)[1]
        < 1.01
        < min(
            mixing(draws + np.array([[0], [0], [0], [1]]))[1],
            mixing(draws * [[1], [1], [1], [3]])[1],
        )
    )


@pytest.mark.parametrize(
    "method",
    [
        "nuts",
        pytest.param("map", marks=pytest.mark.slow),
        pytest.param("svi", marks=pytest.mark.slow),
    ],
)
def test_each_method_finds_a_posterior_known_in_closed_form(method):
    found, (mean, covariance) = fit(LINE_FIT, method=method), line_posterior()
    table, sd = found.summary().loc[["X", "b"]], np.sqrt(np.diag(covariance))
    assert np.all(np.abs(table["mean"] - mean) < 0.1 * sd)
    np.testing.assert_allclose(table["sd"], sd, rtol=0.08)
    assert ("Approximate" in repr(found)) == (method != "nuts")
    assert found.p_r0_above_1 is None and "no R0" in repr(found)


@pytest.mark.slow
def test_forecasts_scenarios_and_backtests_of_the_line():
    found, (mean, covariance) = fit(LINE_FIT, until=3), line_posterior(slice(4))
    ahead = found.forecast([10.0], draws=4000)
    variance = np.array([1, 10]) @ covariance @ [1, 10]
    assert ahead.states["X"].mean() == pytest.approx(mean @ [1, 10], abs=0.1 * np.sqrt(variance))
    assert ahead.observations["observed"].var() == pytest.approx(variance + 0.25, rel=0.12)
    doubled = found.forecast([6.0, 10.0], changes={"b": "2 * b"}, at=7, draws=4000).states["X"]
    np.testing.assert_allclose(
        doubled, found.draws("X")[:, None] + found.draws("b")[:, None] * [6, 13], rtol=1e-6
    )
    table = found.backtest()
    assert table["observed"].tolist() == [17.7, 20.1] and set(table["carried_forward"]) == {16.4}
    with pytest.raises(dj.NumericalError, match="leaves its range"):
        found.forecast([10.0], changes={"b": "-b"}, at=7)


@pytest.mark.slow
def test_loo_matches_exact_leave_one_out_and_prefers_the_true_model(line):
    exact = 0.0
    for row, design in enumerate(np.column_stack([np.ones(6), TIMES])):
        mean, covariance = line_posterior(np.arange(6) != row)
        exact += stats.norm.logpdf(
            VALUES[row], design @ mean, np.sqrt(design @ covariance @ design + 0.25)
        )
    (rows,) = LINE_FIT.observe
    vague = fit(LINE_FIT, name="vague", observe=dataclasses.replace(rows, columns={"se": 5.0}))
    table = dj.compare([vague, line])
    assert list(table.index) == ["fit", "vague"] and table.loc["fit", "elpd"] == pytest.approx(
        exact, abs=0.15
    )
    with pytest.raises(dj.InputError, match="a list of fits"):
        dj.compare({"line": line, "vague": vague})
    with pytest.raises(dj.InputError, match="same observations"):
        dj.compare([line, fit(LINE_FIT, observe=dataclasses.replace(rows, values=VALUES + 1))])


@pytest.mark.slow
def test_profile_and_fisher_information_of_the_line(line):
    profile, fitted = line.profile("b"), stats.linregress(TIMES, VALUES)
    expected = -0.5 * (profile["value"] - fitted.slope) ** 2 * 17.5 / 0.25
    np.testing.assert_allclose(profile["log_likelihood"], expected - expected.max(), atol=2e-3)
    design = np.column_stack([np.ones(6), 0.2 * TIMES]) / 0.5
    np.testing.assert_allclose(
        dj.identifiability(line).directions["information"],
        np.linalg.eigvalsh(design.T @ design),
        rtol=0.2,
    )


@pytest.mark.slow
def test_prior_sensitivity_where_the_answer_is_conjugate():
    model = make({"S": 1, "U": 0.01}, {"b": 1}, ["+S>U: b * S * U", "U>S: U"], ["U"])
    found = fit(
        model,
        priors={"b": "LogNormal(0, 0.3)"},
        observe=dj.Observe([1], [1.0], "Normal(log(b), 0.3)"),
    )
    widths = found.r0_by_prior_width([2], progress=False)["median"]
    np.testing.assert_allclose(np.log(widths / 1.01), [0.5, 0.8], atol=0.03)
    assert found.r0_by_prior().loc["b", "r0_change_percent"] == pytest.approx(
        100 * np.expm1(0.15), rel=0.15
    )


@pytest.mark.slow
def test_r0_at_other_drifts_matches_the_reference(indonesia):
    np.testing.assert_allclose(
        indonesia.r0_by_drift(progress=False)["median"], [1.11, 1.32, 1.98], rtol=0.07
    )


@pytest.mark.slow
def test_posterior_indices_sweeps_and_the_cheapest_change(indonesia):
    values = inputs(indonesia.model()) | {
        name: indonesia.draws(name) for name in indonesia.summary().index
    }
    np.testing.assert_allclose(
        dj.sweep(indonesia, progress=False)["r0"], sahtr_r0(values), rtol=1e-9
    )
    table = indonesia.sensitivity()
    index = (
        np.log(sahtr_r0(values | {"lam": values["lam"] * np.exp(1e-7)}) / sahtr_r0(values)) / 1e-7
    )
    np.testing.assert_allclose(
        table.loc["lam", ["lower", "upper"]], np.quantile(index, [0.025, 0.975]), atol=1e-5
    )
    assert table["p_largest"].sum() == pytest.approx(1)
    found = dj.cheapest_change(
        indonesia, {"u1": (0.5, 0.95, 10), "omega": (0, 0.5, 200)}, probability=0.9
    )
    assert found.feasible and not found.use_persists
    fresh = fit("indonesia", seed=7)
    values |= {name: fresh.draws(name) for name in fresh.summary().index}
    changed = {
        "u1": found.values["u1"],
        "omega": values["omega"] * found.values["omega"] / found.current["omega"],
    }
    assert 0.9 <= np.mean(sahtr_r0(values | changed) < 1) < 0.94


@pytest.mark.slow
def test_totals_steps_gaps_and_two_clocks_give_scipys_density():
    calibration = dj.Calibration(
        dj.SAHTR(beta=2e-4, S=45000, A=500, H=50, T=10, R=5),
        start=2000,
        priors={"early": "LogNormal(-1, 1)", "turn": "Normal(2002.4, 1)"},
        set={"omega": "where(t < turn, early, 2 * early)"},
        observe=[
            dj.Observe(
                [2004, 2000, 2001, 2002],
                [900, 170, np.nan, 400],
                "Poisson(total(light_treatment))",
                time_is="start",
                period=1,
            ),
            dj.Observe(
                [2000, 2002.5],
                [510, 800],
                lambda x: dist.Normal(x.A, x.se),
                columns={"se": [20, 90]},
            ),
        ],
    )

    def exact(point):
        early, values = np.exp(point[0]), inputs(calibration.model)

        def slopes(t, y):
            omega = early * (1 + (t >= point[1]))
            return [*sahtr_slopes(y[:5], values | {"omega": omega}), omega * y[1]]

        at = solve_ivp(
            slopes,
            (2000, 2005),
            [45000, 500, 50, 10, 5, 0],
            "DOP853",
            dense_output=True,
            rtol=1e-13,
            atol=1e-11,
        ).sol
        years = np.array([2004, 2000, 2002])
        counts = stats.poisson.logpmf([900, 170, 400], at(years + 1)[5] - at(years)[5]).sum()
        return -(
            counts
            + stats.norm.logpdf([510, 800], at([2000, 2002.5])[1], [20, 90]).sum()
            + stats.norm.logpdf(point, [-1, 2002.4]).sum()
        )

    point = np.array([-1.1, 2002.3])
    (potential, _), gradient = potential_and_gradient(compile_program(calibration), point)
    assert potential == pytest.approx(exact(point), rel=1e-6)
    np.testing.assert_allclose(
        gradient,
        [(exact(point + d) - exact(point - d)) / 2e-4 for d in 1e-4 * np.eye(2)],
        rtol=1e-4,
    )


@pytest.mark.slow
def test_failed_solves_are_rejected_and_counted():
    model = make({"X": 1}, {"k": 0.5}, [">X: k * X^2"])  # infinite before t = 1 if k > 1
    with pytest.warns(dj.DrugjaxWarning, match="diverged"):
        found = fit(
            model,
            priors={"k": "Uniform(0, 2)"},
            observe=dj.Observe([1], [0], "Normal(0 / X, 1)"),
            draws=300,
            warmup=100,
            target_accept=0.99,
        )
    assert found.draws("k").max() < 1 and found.draws("k").mean() == pytest.approx(0.5, abs=0.12)
    assert found.record.failed_solves >= found.data["sample_stats"]["failed_solves"].sum() > 0


@pytest.mark.slow
def test_a_stiff_fit_changes_solver_by_itself():
    model = make({"X": 1, "Y": 0}, {"k": 0.5}, ["X>: k * X", ">Y: 1e6 * (X - Y)"])
    times = np.arange(1.0, 5)
    found = fit(
        model,
        priors={"k": "LogNormal(0, 0.5)"},
        observe=dj.Observe(times, np.exp(-0.7 * times), "LogNormal(log(Y), 0.05)"),
        warmup=200,
        draws=500,
    )
    assert found.record.solver == "auto" and found.summary().loc["k", "median"] == pytest.approx(
        0.7, abs=0.003
    )


@pytest.mark.slow
def test_chains_in_different_modes_are_reported():
    twins = {
        "priors": {"c": "Normal(0, 2)"},
        "set": {"b": "c^2"},
        "observe": dj.Observe([1], [14], "Normal(X, 0.1)"),
    }
    with pytest.warns(dj.DrugjaxWarning, match="2 different modes"):
        assert not fit(LINE, **twins, warmup=200, draws=200).converged
    with pytest.warns(dj.DrugjaxWarning, match="2 different modes"):
        modes = fit(LINE, **twins, method="map").record.modes
    assert sorted(mode["values"]["c"] for mode in modes) == pytest.approx([-2, 2], abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"priors": {"bta": "Normal(1, 1)"}}, "Did you mean 'beta'"),
        ({"priors": {"beta": "Lognormal(0, 1)"}}, "Did you mean 'LogNormal'"),
        ({"priors": {"beta": "LogNormal(0, -1)"}}, "scale = -1"),
        ({"priors": {"beta": "Gamma(1, 2, 3, 4)"}}, "Gamma takes"),
        ({"priors": {"beta": "Poisson(2)"}}, "continuous"),
        ({"set": {"beta": 1}}, "already given"),
        ({"set": {"gamma": -1}}, "gamma must be at least 0"),
        ({"set": {"gamma": "x", "x": "gamma"}}, "circle"),
        ({"set": {"S": "t"}}, "cannot depend on time"),
        ({"observe": dj.Observe([1], [2.5], "Poisson(I)")}, "2.5 at time 1"),
        ({"observe": dj.Observe([1], [0], "LogNormal(log(I), 1)")}, "0 at time 1"),
        ({"observe": dj.Observe([1], [2], "Poisson(J)")}, "'J'"),
        ({"observe": dj.Observe([-1], [2], "Poisson(I)")}, "before start"),
        ({"observe": dj.Observe([0, 1], [2, 2], "Poisson(total(infection))")}, "time_is"),
        (
            {"observe": dj.Observe([1, 2], [2, 2], "Poisson(total(infecton))")},
            "Did you mean 'infection'",
        ),
        ({"observe": ()}, "nothing to fit"),
        ({"method": "mcmc"}, "unknown method"),
        ({"draws": 0}, "draws must be"),
        ({"prior": {}}, "Did you mean 'priors'"),
    ],
)
def test_bad_descriptions_are_named(changes, message):
    good = {"priors": {"beta": "LogNormal(0, 1)"}, "observe": dj.Observe([1], [3], "Poisson(I)")}
    with pytest.raises(dj.InputError, match=message):
        fit(dj.load_model(SIR), **{**good, **changes})


def test_totals_over_uneven_rows_need_a_period():
    with pytest.raises(dj.InputError, match="give period"):
        dj.Observe([1, 2, 5], [1, 1, 1], "Poisson(total(infection))")


@pytest.mark.parametrize("size", [1e-3, 0.7, 12.0, 1e6, 1e15])
def test_the_lean_negative_binomial_is_scipys(size):
    counts = np.array([0.0, 1, 7, 300, 1e5])
    expected = (
        stats.poisson.logpmf(counts, 40)
        if size > 1e14
        else stats.nbinom.logpmf(counts, size, size / (size + 40))
    )
    np.testing.assert_allclose(NegativeBinomial2(40.0, size).log_prob(counts), expected, rtol=1e-9)
    assert jax.grad(log_rising)(size, 7.0) == pytest.approx(
        special.digamma(size + 7) - special.digamma(size), rel=1e-7, abs=1e-13
    )


@pytest.mark.parametrize("name", ["indonesia-surveys", "us-heroin", "us-heroin-constant"])
def test_shipped_series_load_with_their_rows(name):
    rows = [len(one.times) for one in dj.load_calibration(name).observe]
    assert rows == ([4, 3] if name == "indonesia-surveys" else [18] * 4)
