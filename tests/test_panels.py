"""Fits of models with strata, inputs, events and tallies, and with priors for many values."""

import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
import xarray as xr
from fitting import fit_of, log_densities
from helpers import CASES, ROOT, make
from numpyro.infer import MCMC, NUTS, Predictive, init_to_median
from numpyro.infer.util import potential_energy
from scipy import stats
from scipy.integrate import solve_ivp

import drugjax as dj
from drugjax.calibration.program import compile_program, potential_and_gradient

AGES, SEXES = ["young", "old"], ["f", "m", "x"]
DECAY = make(
    {"U": [[100, 200, 300], [400, 500, 600]], "R": 0},
    {"k": {"by": "age", "value": [0.1, 0.2]}, "c": 1.0},
    ["U>R: c * k * U"],
    strata={"age": AGES, "sex": SEXES},
    tallies={"left": "flow(f0)"},
)
START = np.array([[100, 200, 300], [400, 500, 600]])
TOTAL = dj.Observe([1], [1800], "Poisson(sum(U))")


@pytest.fixture(scope="module")
def panel():
    return dj.load_calibration("simulated-panel")


def panel_density(point, places):
    """The shipped panel's log density, with no JAX."""
    table = pd.read_csv(ROOT / "data" / "simulated_panel.csv", na_values="Suppressed")
    deaths, people = (
        table.pivot(index="year", columns="area", values=c).to_numpy()
        for c in ("deaths", "population")
    )
    own = {name: point[where] for name, where in places.items()}
    scales = {"level_spread": 0.7, "national_step": 0.2, "local_step": 0.2}
    spread, national, local = (np.exp(own[name]) for name in scales)
    density = sum(
        stats.halfnorm.logpdf(np.exp(own[n]), scale=s) + own[n] for n, s in scales.items()
    )
    density += stats.norm.logpdf(own["level_mean"], np.log(0.005), 1)
    density += stats.norm.logpdf(own["level"], own["level_mean"], spread).sum()
    density += stats.norm.logpdf(own["national"], 0, national).sum()
    density += stats.norm.logpdf(own["local"], 0, local).sum()
    rates = np.exp(np.vstack([own["level"], own["national"][:, None] + own["local"]]).cumsum(0))

    def slopes(_, state, k):
        S, U, T, _ = state.reshape(4, -1)
        new = 0.14 * S * U
        entry = 0.0125 + k * U - new - 0.0125 * S + 0.2 * T
        return np.concatenate(
            [entry, new - (0.2625 + k) * U + 0.3 * T, 0.25 * U - 0.5125 * T, k * U]
        )

    state, means = np.outer([0.985, 0.01, 0.005, 0], np.ones(8)), []
    for k in rates:
        state = (
            solve_ivp(
                slopes,
                (0, 1),
                (state * [[1], [1], [1], [0]]).ravel(),
                args=(k,),
                rtol=1e-11,
                atol=1e-15,
            )
            .y[:, -1]
            .reshape(4, -1)
        )
        means.append(state[3])
    mean = people * means
    return (
        density
        + np.where(
            np.isnan(deaths), stats.poisson.logcdf(9, mean), stats.poisson.logpmf(deaths, mean)
        ).sum()
    )


def random_point(program, seed):
    places = {site.name: site.places for site in program.layout.sites}
    point = np.random.default_rng(seed).normal(0, 0.08, program.size)
    for name in places:
        point[places[name]] += -5.3 if name in ("level", "level_mean") else -2 * ("_s" in name)
    return point, places


@pytest.mark.slow
def test_a_panel_with_walks_has_scipys_density_and_slope_here_and_in_numpyro(panel):
    program, model = compile_program(panel), dj.numpyro_model(panel, stiff=False)
    energy = jax.jit(lambda sites: potential_energy(model, (), {}, sites))
    assert program.size == 4 + 8 + 11 + 88
    for seed in range(2):
        point, places = random_point(program, seed)
        (potential, _), gradient = potential_and_gradient(program, point)
        assert -potential == pytest.approx(panel_density(point, places), rel=1e-6)
        move = 1e-5 * np.random.default_rng(9).normal(size=len(point))
        change = panel_density(point - move, places) - panel_density(point + move, places)
        assert gradient @ move == pytest.approx(change / 2, rel=1e-4)
        sites = {
            name + "_steps" * (name in ("national", "local")): point[p]
            for name, p in places.items()
        }
        # A solve with a gradient takes other steps, so the like of this is one without.
        assert -energy(sites) == pytest.approx(log_densities(panel, [point])[0], rel=1e-10)


@pytest.mark.slow
def test_a_stratified_log_density_exports_for_cuda(panel):
    program = compile_program(panel)
    gradient = jax.jit(lambda point: potential_and_gradient(program, point))
    assert jax.export.export(gradient, platforms=["cuda"])(np.zeros(program.size)).platforms == (
        "cuda",
    )


@pytest.mark.slow
def test_numpyros_own_sampler_finds_the_flu_posterior_and_predicts():
    model = dj.numpyro_model(CASES / "flu" / "fit.toml", stiff=False)
    kernel = NUTS(model, init_strategy=init_to_median, dense_mass=True)
    chain = MCMC(kernel, num_warmup=500, num_samples=2000, progress_bar=False)
    chain.run(jax.random.key(0))
    draws = chain.get_samples()
    for name, (mean, sd) in {
        "beta": (1.735, 0.053),
        "gamma": (0.542, 0.045),
        "phi_inv": (0.138, 0.075),
    }.items():
        ess = numpyro.diagnostics.effective_sample_size(np.asarray(draws[name])[None])
        assert draws[name].mean() == pytest.approx(mean, abs=4 * sd / np.sqrt(ess) + 5e-4)
        assert draws[name].std() == pytest.approx(sd, rel=0.15)
    predicted = Predictive(model, draws)(jax.random.key(1), predict=True)["in_bed"]
    low, high = np.quantile(predicted, [0.005, 0.995], axis=0)
    (rows,) = dj.load_calibration(CASES / "flu" / "fit.toml").observe
    assert np.all((low <= rows.values) & (rows.values <= high) & (low < high))


def test_cells_sums_columns_and_tallies_give_the_closed_form():
    series = [
        dj.Observe(
            [1, 2, 2],
            [300, 900, 310],
            "Poisson(share * sum(U, sex))",
            by={"age": ["young", "old", "young"]},
            columns={"share": [0.5, 0.9, 0.6]},
        ),
        dj.Observe([3], [150], "Poisson(left)", by={"sex": "m", "age": "old"}),
        dj.Observe([2, 4], [400, 300], "Normal(sum(total(left)), noise * U['old']['x'])"),
    ]
    calibration = dj.Calibration(
        DECAY,
        priors={"k[old]": "LogNormal(-2, 1)", "size": {"by": "sex", "prior": "LogNormal(5, 1)"}},
        set={"U[young]": "size", "c": "2 * k['young'] / sum(k)", "noise": 0.1},
        observe=series,
    )

    def exact(old, *size):
        k = np.array([[0.1], [old]]) * 0.2 / (0.1 + old)
        U = [np.array([size, START[1]]) * np.exp(-k * t) for t in range(5)]
        means = [0.5 * U[1][0].sum(), 0.9 * U[2][1].sum(), 0.6 * U[2][0].sum(), (U[0] - U[3])[1, 1]]
        gone, noise = [(U[0] - U[2]).sum(), (U[2] - U[4]).sum()], [U[2][1, 2] / 10, U[4][1, 2] / 10]
        priors = stats.norm.logpdf(np.log([old, *size]), [-2, 5, 5, 5]).sum()
        return (
            priors
            + stats.poisson.logpmf([300, 900, 310, 150], means).sum()
            + stats.norm.logpdf([400, 300], gone, noise).sum()
        )

    assert compile_program(calibration).layout.unknowns == ("k[old]", "size")
    points = np.array([[0.2, 100, 200, 300], [0.13, 250, 90, 280]])
    np.testing.assert_allclose(
        log_densities(calibration, np.log(points)), [exact(*p) for p in points], rtol=1e-5
    )


def test_a_window_in_time_is_never_stepped_over_in_a_fit():
    calibration = dj.Calibration(
        make({"U": 1000}, {"k": 0}, ["U>: k * U"]),
        priors={"at": "Normal(0, 30)", "width": "LogNormal(0, 30)"},
        set={"k": "(t > at) * (t < at + width) / width"},
        observe=dj.Observe([20], [370], "Normal(U, 1)"),
    )
    rng = np.random.default_rng(0)
    points = np.column_stack([rng.uniform(0, 18, 20), rng.uniform(np.log(2e-3), 0, 20)])
    expected = stats.norm.logpdf(points, 0, 30).sum(1) + stats.norm.logpdf(370, 1000 / np.e)
    # The likelihood's slope in U is 2.1, so this is a millionth of U.
    np.testing.assert_allclose(log_densities(calibration, points), expected, atol=2.1 * 368e-6)


@pytest.fixture(scope="module")
def by_age():
    rows = dj.Observe(
        [1, 1, 2, 2],
        [540, 1230, 490, np.nan],
        "Poisson(sum(U, sex))",
        by={"age": AGES * 2},
        bounds=(900, 1100),
        name="users",
    )
    calibration = dj.Calibration(
        DECAY, priors={"k": {"by": "age", "prior": "LogNormal(-2, 1)"}}, observe=rows, until=1
    )
    return fit_of(
        calibration, k=np.random.default_rng(0).lognormal(np.log([0.1, 0.2]), 0.02, (250, 2))
    )


def test_results_are_labelled_and_survive_saving(by_age, tmp_path):
    saved = dj.load_fit(by_age.save(tmp_path))
    with xr.open_datatree(tmp_path / "fit.nc") as tree:
        assert tree["posterior"]["k"].dims == ("chain", "draw", "age")
        assert tree["observed_data"]["users_age"].values.tolist() == AGES
        np.testing.assert_array_equal(
            tree["posterior"]["k"].sel(age="old").values.ravel(), by_age.draws("k[old]")
        )
    assert saved.summary()["median"].to_dict() == pytest.approx(
        {"k[young]": 0.1, "k[old]": 0.2}, rel=0.01
    )
    assert saved.findings() == by_age.findings()
    np.testing.assert_allclose(saved.model().k, [0.1, 0.2], rtol=0.01)
    assert [label.get_text() for label in saved.plot().axes[0].get_yticklabels()] == AGES


def test_a_forecast_by_stratum_with_a_change_to_one_cell(by_age):
    ahead = by_age.forecast([2, 5], changes={"k[old]": "3 * k"}, at=2)
    k = by_age.draws("k")[:, None, :, None]
    expected = START * np.exp(-k * np.array([[2, 2], [5, 11]])[:, :, None])
    labelled = ahead.to_xarray()
    np.testing.assert_allclose(labelled["U"], expected, rtol=1e-5)
    np.testing.assert_allclose(labelled["left"], START - expected, rtol=1e-5)
    np.testing.assert_allclose(ahead.states["U"], expected.sum((2, 3)), rtol=1e-5)
    np.testing.assert_allclose(ahead.expected["users[old]"], expected[:, :, 1].sum(2), rtol=1e-5)
    assert labelled["users"].dims == ("draw", "time", "age")
    table = by_age.backtest()
    assert table["cell"].tolist() == ["users[young]", "users[old]"] and table[
        "carried_forward"
    ].tolist() == [540, 1230]
    np.testing.assert_allclose(table["median"], expected[:, 0].sum(2).mean(0), rtol=0.02)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"priors": {"k": {"by": "sex", "prior": "HalfNormal(1)"}}},
            "by sex, but the model's k is not",
        ),
        ({"priors": {"k": {"by": "aeg", "prior": "HalfNormal(1)"}}}, "Did you mean 'age'"),
        ({"priors": {"k": {"by": "age"}}}, "needs prior or walk"),
        ({"priors": {"c": "HalfNormal(k)"}}, 'needs by = "age"'),
        ({"priors": {"k[odl]": "HalfNormal(1)"}}, "Did you mean 'old'"),
        ({"priors": {"k[old]": {"by": "age", "prior": "HalfNormal(1)"}}}, "names a level of age"),
        ({"priors": {"c": {"walk": "Normal(0, 1)"}}}, "needs every"),
        ({"priors": {"c": {"walk": "Normal(0, 1)", "every": 1e-9}}}, "more than 200,000 steps"),
        (
            {"priors": {"k": {"walk": "Normal(0, 1)", "every": 1e-4, "by": "age"}}},
            "10,000 unknowns",
        ),
        (
            {"priors": {"c": {"walk": "Normal(0, 1)", "every": 2, "interpolate": "step"}}},
            "before its first step",
        ),
        ({"priors": {"U": {"walk": "Normal(0, 1)", "every": 1}}}, "cannot depend on time"),
        ({"set": {"U[old]": 1, "U[m]": 2}}, "another entry for U"),
        ({"set": {"k[old]": "2 * k['young']"}}, "circle"),
        ({"set": {"k[old]": -1}}, "at least 0"),
        ({"observe": dj.Observe([1], [5], "Poisson(sum(U, age))")}, "each level of sex"),
        (
            {"observe": dj.Observe([1], [5], "Poisson(sum(U))", by={"age": "old"})},
            "same for every age",
        ),
        ({"observe": dj.Observe([1], [5], "Poisson(k)", by={"age": "odl"})}, "Did you mean 'old'"),
        ({"observe": dj.Observe([1], [5], "Poisson(sum(w * U))", columns={"w": 1})}, "inside sum"),
        ({"snapshot": dj.Snapshot({"U": 1, "R": 1}, steady=["U"])}, "without strata"),
    ],
)
def test_mistakes_with_strata_and_walks_are_named(changes, message):
    with pytest.raises(dj.InputError, match=message):
        dj.fit(
            DECAY, progress=False, **{"priors": {"c": "HalfNormal(1)"}, "observe": TOTAL, **changes}
        )


@pytest.mark.slow
def test_a_fit_recovers_the_time_and_the_reach_of_an_event():
    model, times = dj.load_model(CASES / "campaign" / "model.toml"), np.arange(1, 14) / 2 + 0.2
    truth, rng = dj.simulate(model, times), np.random.default_rng(0)
    fit = dj.fit(
        model.set(reach=0.1, amnesty_at=1),
        priors={"reach": "Beta(2, 2)", "amnesty_at": "Normal(4, 1)"},
        observe=[dj.Observe(times, rng.poisson(truth[c]), f"Poisson({c})", name=c) for c in "UT"],
        progress=False,
    )
    table = fit.summary()
    for name, value, width in (("reach", 0.4, 0.04), ("amnesty_at", 4.5, 0.25)):
        assert (
            value - width
            < table.loc[name, "lower"]
            < value
            < table.loc[name, "upper"]
            < value + width
        )


def test_one_unknown_for_all_cells_can_be_changed_in_one():
    calibration = dj.Calibration(DECAY, priors={"k": "HalfNormal(1)"}, observe=TOTAL)
    fit = fit_of(calibration, k=np.linspace(0.1, 0.2, 10))
    ahead = fit.forecast([3], changes={"k[old]": 0}, at=1).to_xarray()["U"].sel(sex="f", time=3)
    expected = [100, 400] * np.exp(-np.outer(fit.draws("k"), [3, 1]))
    np.testing.assert_allclose(ahead, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("rate", "allowed"),
    [
        ("a * exp(walk)", [True, False]),
        ("exp(walk + log(a))", [True, False]),
        ("exp(a + walk)", [True, True]),
        ("exp(walk) - 2 * a", [False, True]),
    ],
)
def test_a_rate_that_walks_is_held_to_its_range(rate, allowed):
    priors = {"a": "Normal(0, 1)", "walk": {"walk": "Normal(0, 1)", "every": 0.5}}
    calibration = dj.Calibration(DECAY, priors=priors, set={"c": rate}, observe=[TOTAL])
    program = compile_program(calibration)
    points = (np.full(program.size, value) for value in (0.6, -0.6))
    assert [bool(program.in_range(program.constrain(at)[0])) for at in points] == allowed
