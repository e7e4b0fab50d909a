"""Rates that change abruptly or briefly, in time or with the state, and states that are tiny."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import make
from numpyro.infer.util import log_density
from scipy.integrate import solve_ivp
from scipy.stats import norm

import drugjax as dj

SEASON = make(
    {"U": 1000, "R": 100},
    {"k": 0.5, "edge": 0.866},
    ["U>R: where(sin(2 * pi * t) > edge, k, 0) * U"],
)
THRESHOLD = make(
    {"U": 50, "T": 0},
    {"a": 0.3, "k": 0.1, "limit": 100.0},
    [">U: a * U", "U>T: where(U > limit, k, 0) * U"],
)
TROUGH = make(
    {"S": 999990, "U": 10},
    {"b": 60.0, "g": 12.0},
    [">S: 2e4", "S>U: b * S * U / 1e6", "U>: (g + 0.02) * U", "S>: 0.02 * S"],
)


def final(model, time, name="U"):
    return dj.simulate(model, [time])[name][0]


@pytest.mark.parametrize(("edge", "until"), [(0.866, 20), (0.966, 30), (0.95, 20), (1 - 1e-8, 20)])
def test_a_short_season_is_met_every_year(edge, until):
    expected = 1000 * math.exp(-0.5 * until * math.acos(edge) / math.pi)
    assert final(SEASON.set(edge=edge), until) == pytest.approx(expected, rel=1e-7)


def test_first_and_second_derivatives_by_the_edge_of_a_season():
    def exact(edge):
        return 1000 * jnp.exp(-0.5 * 3 * jnp.arccos(edge) / jnp.pi)

    def found(edge):
        return final(SEASON.set(edge=edge), 3.0)

    def both(function):
        return jax.jvp(jax.grad(function), (0.866,), (1.0,))

    np.testing.assert_allclose(both(found), both(exact), rtol=1e-6)


@pytest.mark.parametrize(
    ("rate", "area"),
    [
        ("where(abs(t - 50) < 0.5, 1, 0)", 1),
        ("(t % 1 < 0.001)", 0.365),
        ("max(0, 1 - 1e4 * (t - 50)^2)", 0.04 / 3),
        ("exp(-((t - 123.4) / 0.01)^2)", 0.01 * math.sqrt(math.pi)),
        ("1 / (1 + ((t - 100) * 1e3)^2)", 1e-3 * (math.atan(1e5) + math.atan(2.65e5))),
        ("sin(pi * t / 73)^200 / 10", 36.5 * math.comb(200, 100) / 2**200),
        ("(floor(t / 0.01) == 7001)", 0.01),
        ("(max(0, t - 364) > 0)", 1),
        ("sqrt((t - 49)^2) + sqrt((t - 51)^2) - 2 * sqrt((t - 50)^2)", 2),
        ("where(t < 4, sqrt(4 - t), 0) / 4", 4 / 3),
    ],
)
def test_no_function_of_time_is_stepped_over(rate, area):
    model = make({"U": 1000, "X": 0}, {}, [f"U>: ({rate}) * U", f">X: {rate}"])
    found = dj.simulate(model, [365]).values[0]
    np.testing.assert_allclose(found, [1000 * math.exp(-area), area], rtol=1e-6)


def test_a_table_in_a_python_model_is_followed_row_by_row():
    months, rates = np.arange(241) / 12, np.zeros(241)
    rates[[63, 130, 200]] = 3.0

    class Table(dj.Model):
        compartments = {"U": 1000, "R": 0, "V": 1000}
        k: float = dj.parameter(1.0)

        def flows(self, x, t):
            monthly = jnp.asarray(rates)[jnp.floor(12 * t).astype(int)]
            return {
                "line": dj.Flow("U", "R", per_capita=self.k * jnp.interp(t, months, rates)),
                "steps": dj.Flow("V", "R", per_capita=self.k * monthly),
            }

    found = dj.simulate(Table(), [20])
    np.testing.assert_allclose([found["U"][0], found["V"][0]], 1000 * np.exp(-0.75), rtol=1e-7)


def test_code_that_cannot_be_looked_into_warns_until_it_has_a_largest_step():
    class Hidden(dj.Model):
        compartments = {"U": 0}

        def flows(self, x, t):
            edges = jax.scipy.special.erf((t - jnp.array([50, 50.5])) * 20)
            return {"pulse": dj.Flow(None, "U", edges[0] - edges[1])}

    with pytest.warns(dj.DrugjaxWarning, match="max_step"):
        dj.simulate(Hidden(), [365])
    assert dj.simulate(Hidden(), [365], max_step=0.2)["U"][0] == pytest.approx(1, rel=1e-6)


def test_a_switch_on_the_state_is_located_with_its_gradient():
    def exact(m):
        return m.limit * jnp.exp((m.a - m.k) * (10 - jnp.log(m.limit / m.initial["U"]) / m.a))

    assert final(THRESHOLD, 10) == pytest.approx(465.481, abs=1e-3)
    found, expected = (jax.grad(f)(THRESHOLD) for f in (lambda m: final(m, 10.0), exact))
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(expected), rtol=1e-6)


def test_a_state_slides_along_a_switch():
    def exact(m):
        return m.a * m.limit * (10 - jnp.log(m.limit / m.initial["U"]) / m.a) + m.initial["T"]

    model = THRESHOLD.set(k=0.5)
    np.testing.assert_allclose(dj.simulate(model, [10]).values[0], [100, exact(model)], rtol=1e-8)
    found, expected = (jax.grad(f)(model) for f in (lambda m: final(m, 10.0, "T"), exact))
    np.testing.assert_allclose(
        jax.tree.leaves(found), jax.tree.leaves(expected), rtol=1e-6, atol=1e-6
    )


def test_places_are_filled_until_nobody_waits_and_again_when_people_come():
    model = make(
        {"U": 1000, "T": 0, "R": 1},
        {"places": 200.0, "arrivals": 0.0},
        [">U: arrivals * max(t - 6, 0)", "U>T: where(U > 0, places, 0)", "T>R: 500 * (T > 0)"],
    )
    found = dj.simulate(model, [4, 10]).values
    np.testing.assert_allclose(found, [[200, 0, 801], [0, 0, 1001]], rtol=1e-9, atol=1e-9)
    # Arrivals outrun the places from t = 8.
    found = dj.simulate(model.set(arrivals=100), [7, 10]).values
    np.testing.assert_allclose(found, [[0, 0, 1051], [200, 0, 1601]], rtol=1e-6, atol=1e-9)


def test_a_narrow_window_in_the_state_is_met():
    model = make({"U": 0, "X": 0}, {}, [">U: 1", ">X: max(0, 1 - 100 * abs(U - 500))"])
    assert final(model, 1000, "X") == pytest.approx(0.01, rel=1e-6)


@pytest.mark.parametrize(("b", "g"), [(24, 12), (60, 12), (260, 52)])
def test_a_deep_trough_is_followed_and_comes_back(b, g):
    def slopes(_, y):
        return [2e4 - 0.02 * y[0] - b * y[0] * np.exp(y[1]) / 1e6, b * y[0] / 1e6 - g - 0.02]

    start = [999990, np.log(10)]
    s, log_u = solve_ivp(slopes, (0, 100), start, "DOP853", rtol=1e-11, atol=1e-10, max_step=0.05).y
    found = dj.simulate(TROUGH.set(b=b, g=g), [100]).values[0]
    np.testing.assert_allclose(found, [s[-1], np.exp(log_u[-1])], rtol=1e-4)


@pytest.mark.slow
def test_a_trough_past_the_floor_is_refused_but_dying_out_is_not():
    with pytest.raises(dj.NumericalError, match="trough"):
        dj.simulate(TROUGH.set(b=1000, g=200), [100])
    assert 0 <= final(TROUGH.set(b=1, g=200), 100) < 1e-140


def test_roots_work_at_zero():
    model = make({"U": 1000, "T": 0}, {"a": 0.1, "b": 2.0}, ["U>T: a * U", "T>: b * sqrt(T)"])
    value, slopes = jax.value_and_grad(lambda m: final(m, 5.0, "T"))(model)
    indices = np.array([slopes.a * 0.1, slopes.b * 2]) / value
    np.testing.assert_allclose(indices, [0.90024, -0.39005], atol=1e-5)
    # With no inflow T = (10 - t)^2, which reaches 0 and stays there.
    drained = dj.simulate(model.set(a=0, T=100), [9, 20])["T"]
    np.testing.assert_allclose(drained, [1, 0], atol=1e-6)


@pytest.mark.parametrize("arrivals", ["200 * (t > 4)", "12 * t"])
def test_going_negative_between_saved_times_is_reported(arrivals):
    model = make({"U": 100}, {}, ["U>: 50", f">U: {arrivals}"])
    with pytest.warns(dj.DrugjaxWarning, match="U fell below zero"):
        assert dj.simulate(model, [1, 10])["U"].min() > 0


# A window that opens at `at` and has an area of `width`, in each way that it can be written.
WINDOWS = (
    "(t > at) * (t < at + width)",
    "where(abs(t - at - width / 2) < width / 2, 1, 0)",
    "max(0, 1 - abs(t - at) / width)",
    "max(0, min(t - at + width, at + width - t)) / width",
    "(cos((t - at) / 100) > cos(width / 200))",
    "(floor((t - at) / width) == 0)",
    "((t - at) % 1000 < width)",
    "exp(-pi * ((t - at) / width)^2)",
    "(tanh((t - at) * 20 / width) - tanh((t - at - width) * 20 / width)) / 2",
)


@pytest.mark.slow
def test_random_windows_are_met_in_a_solve_a_sweep_and_a_fit():
    names = [f"X{i}" for i in range(len(WINDOWS))]
    flows = [
        f"{x}>: k / width * ({window}) * {x}" for x, window in zip(names, WINDOWS, strict=True)
    ]
    model = make(dict.fromkeys(names, 1000), {"k": 0.7, "at": 50.0, "width": 1.0}, flows)
    rng, left = np.random.default_rng(0), 1000 * math.exp(-0.7)
    windows = {
        "at": rng.uniform(20, 80, 40),
        "width": np.append(10 ** rng.uniform(-2, 0.7, 39), 0.01),
    }
    series = [dj.Observe([100], [400], f"Normal({x}, 50)", name=x) for x in names]
    priors = {"at": "Uniform(0, 100)", "width": "Uniform(0, 10)"}
    density = dj.numpyro_model(dj.Calibration(model, priors=priors, observe=series))
    score = jax.jit(lambda values: log_density(density, (), {}, values)[0])
    expected = len(names) * norm.logpdf(400, left, 50) - math.log(1000)
    for at, width in zip(*windows.values(), strict=True):
        found = dj.simulate(model.set(at=at, width=width), [100]).values
        np.testing.assert_allclose(found, left, rtol=1e-6)
        assert float(score({"at": at, "width": width})) == pytest.approx(expected, rel=1e-6)
    swept = dj.sweep(model, pd.DataFrame(windows), until=100, outputs="final", progress=False)
    np.testing.assert_allclose(swept["final"], left, rtol=1e-6)


def test_lists_of_dates_and_fitted_tables_in_a_python_model_are_located():
    opens, closes = np.array([3.0, 11.0, 17.5]), np.array([3.01, 11.02, 17.51])

    class Dated(dj.Model):
        compartments = dict.fromkeys("ABC", 0)
        peak: float = 4.0

        def flows(self, x, t):
            values = jnp.array([0, self.peak, 0])
            return {
                "any": dj.Flow(None, "A", 1.0 * jnp.any((t >= opens) & (t < closes))),
                "search": dj.Flow(None, "B", jnp.array([0, 1, 0, 2])[jnp.searchsorted(opens, t)]),
                "line": dj.Flow(
                    None, "C", jnp.interp(t, jnp.array([9, 9.01, 9.02]), values, right=1)
                ),
            }

    found, slopes = jax.jvp(
        lambda peak: dj.simulate(Dated(peak=peak), [20.0]).values[0], [4.0], [1.0]
    )
    np.testing.assert_allclose(found, [0.04, 13, 0.04 + 10.98], rtol=1e-9)
    np.testing.assert_allclose(slopes, [0, 0, 0.01], atol=1e-12)


def test_a_state_slides_along_a_step_of_a_floor():
    model = make({"U": 50, "T": 0}, {}, [">U: 250", "U>T: 100 * floor(U / 100)"])
    np.testing.assert_allclose(dj.simulate(model, [10]).values[0], [300, 2250], rtol=1e-9)


def test_a_compartment_that_empties_along_a_curve_is_not_called_negative():
    model = make({"U": 1000, "R": 0}, {}, ["U>R: 200 * (U > 0)", "U>: 0.3 * U"], start=2020)
    found = dj.simulate(model, [2030]).values[0]
    assert found[0] == 0 and float(found[1]) == pytest.approx(200 * math.log(2.5) / 0.3, rel=1e-8)


@pytest.mark.slow
def test_switches_and_events_in_a_stiff_model():
    flows = ["U>T: where(sin(2 * pi * t) > 0.99, k, 0) * U", "T>R: 1e7 * T", "R>: (R > 30) * 1e4"]
    events = {"raid": {"at": 2022.6, "from": "U", "share": 0.5}}
    model = make({"U": 1000, "T": 0, "R": 0}, {"k": 0.5}, flows, events=events, start=2020)
    left = 500 * math.exp(-0.5 * 5 * math.acos(0.99) / math.pi)
    np.testing.assert_allclose(
        dj.simulate(model, [2025]).values[0], [left, 0, 30], rtol=1e-6, atol=1e-9
    )
