"""Taylor steps in sweeps, against closed forms and SciPy."""

import math

import numpy as np
import pytest
from helpers import make
from scipy.integrate import solve_ivp

import drugjax as dj
from drugjax.model.model import equations_of
from drugjax.solve.batch import Batch, evaluate
from drugjax.solve.taylor import expand, expandable
from drugjax.solve.taylor_lanes import suits_taylor
from drugjax.sweeps.kernels import trajectory_kernels


def rates_of(rate):
    return expandable(equations_of(make({"X": 1}, {}, [f">X: {rate}"])).derivatives, ["X"])


@pytest.mark.parametrize(
    ("rate", "start", "solution"),
    [
        ("X^3", 1.0, lambda t: (1 - 2 * t) ** -0.5),
        ("1 / X", 1.0, lambda t: math.sqrt(1 + 2 * t)),
        ("exp(-X)", 0.0, math.log1p),
        ("cos(3 * t) * X", 1.0, lambda t: math.exp(math.sin(3 * t) / 3)),
        ("sin(X)", 1.0, lambda t: 2 * math.atan(math.tan(0.5) * math.exp(t))),
        ("t^2 - 1", 0.0, lambda t: t**3 / 3 - t),
    ],
)
def test_the_series_sums_to_the_solution(rate, start, solution):
    (terms,) = expand(rates_of(rate), {"X": start}, {}, 0.0, 0.1, 20)
    total = sum(term for term in terms if term is not None)
    assert total == pytest.approx(solution(0.1), rel=1e-13)


@pytest.mark.parametrize(
    "rate", ["exp(-(t - 5)^2)", "1 / (1 + exp(-X))", "1 / (1 + t^2)", "X^1.5", "X^12", "abs(X)"]
)
def test_rates_that_could_hide_from_a_series_get_none(rate):
    assert rates_of(rate) is None


@pytest.fixture(scope="module")
def cycles():
    flows = [
        ">X: a * X * (1 + 0.2 * sin(t))",
        "X>Y: X * Y / (1 + 0.05 * X)",
        "Y>Z: 0.8 * Y",
        "Z>: d * Z + drain",
    ]
    return make({"X": 1, "Y": 0.5, "Z": 0}, {"a": 1, "d": 1, "drain": 0}, flows)


def swept(model, **sets):
    """Always the same names and number of times, so that the tests share one program."""
    columns = np.broadcast_arrays(*({**model.parameters, "Y": 0.5, "Z": 0} | sets).values())
    sets = dict(zip(["a", "d", "drain", "Y", "Z"], columns, strict=True))
    return dj.sweep(model, sets=sets, times=TIMES, outputs="trajectory", progress=False)


TIMES = [0, 0.3, 7, 20]


def by_scipy(a, d, drain=0, start=(1, 0.5, 0), times=TIMES):
    def slopes(t, state):
        X, Y, Z = state
        eaten = X * Y / (1 + 0.05 * X)
        return [a * X * (1 + 0.2 * np.sin(t)) - eaten, eaten - 0.8 * Y, 0.8 * Y - d * Z - drain]

    return solve_ivp(slopes, (0, 20), start, "DOP853", times, rtol=1e-12, atol=1e-20).y.T


def test_cycles_are_within_the_tolerance_without_a_second_solver(cycles):
    equations = equations_of(cycles)
    assert suits_taylor(equations), "a new jaxlib? See _FIRST_UNTRIED in _runtime.py"
    values = np.random.default_rng(0).uniform([[0.2], [0.01]], [[1.5], [20]], (2, 5))
    batch = Batch.of(
        cycles, ["a", "d", "drain", "Y", "Z"], [*values, *[[0] * 5, [0.5] * 5, [0] * 5]]
    )
    quick = trajectory_kernels(equations, len(TIMES), False)[0]
    rows = evaluate(quick, batch, np.float64(0), np.array(TIMES, float), np.float64(1e-6))
    assert not rows[-2:].any()
    expected = [by_scipy(*member).ravel() for member in values.T]
    np.testing.assert_allclose(rows[:-2].T, expected, rtol=1e-5)


def test_a_member_does_not_feel_its_neighbours(cycles):
    alone = swept(cycles, a=[0.7])["trajectory"]
    beside = swept(cycles, a=[0.7, 1.5, 0.1], d=[1, 50, 0])["trajectory"]
    np.testing.assert_array_equal(alone[0], beside[0])


def test_a_brief_shallow_dip_between_saved_times_is_noticed(cycles):
    dense = np.linspace(0, 20, 20_001)
    lowest = by_scipy(1, 0, 0.7, times=dense)[:, 2].min()
    assert lowest < 1.2 * by_scipy(1, 0, 0.7)[:, 2].min()
    swept(cycles, d=[0], drain=0.7, Z=-1.001 * lowest)
    with pytest.warns(dj.DrugjaxWarning, match="^Z fell below zero"):
        swept(cycles, d=[0], drain=0.7, Z=-0.999 * lowest)


def test_a_stiff_member_and_one_with_empty_compartments(cycles):
    found = swept(cycles, a=[1, 0.5], d=[1e7, 1], Y=[0.5, 0])
    np.testing.assert_allclose(
        found["trajectory"][0, 1:, 2], 0.8e-7 * by_scipy(1, 1)[1:, 1], rtol=1e-4
    )
    np.testing.assert_allclose(found["trajectory"][1], by_scipy(0.5, 1, 0, (1, 0, 0)), rtol=1e-5)


def test_r0_follows_the_basin_between_two_competing_groups():
    flows = [">X: 0.01 + X", "X>: X * (X + c * Y)", ">Y: 0.02 + Y", "Y>: Y * (Y + 2 * X)"]
    model = make({"X": 1, "Y": 1, "U": 0}, {"c": 2}, [*flows, "+X>U: X * U", "U>: U"], ["U"])

    def settled(x, y):
        def slopes(_, state):
            X, Y = state
            return [0.01 + X - X * (X + 2 * Y), 0.02 + Y - Y * (Y + 2 * X)]

        return solve_ivp(slopes, (0, 300), [x, y], "LSODA", rtol=1e-11, atol=1e-14).y[0, -1]

    starts = []
    for y in (0.05, 0.4, 3):
        low, high = 0.0, 5.0  # either side of the line between the basins
        for _ in range(22):
            middle = (low + high) / 2
            low, high = (middle, high) if settled(middle, y) < 0.3 else (low, middle)
        starts += [(high * share, y) for share in (0.1, 0.9, 0.9999, 1.0001, 1.1, 9)]
    x, y = np.transpose(starts)
    found = dj.sweep(model, sets={"X": x, "Y": y}, progress=False)["r0"]
    np.testing.assert_allclose(found, [settled(*start) for start in starts], rtol=1e-7)
    assert (found.values.reshape(3, 2, 3) > 0.3).all(2).tolist() == [[False, True]] * 3
