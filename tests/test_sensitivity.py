import numpy as np
import pytest
from helpers import (
    SMALL_SAHTR,
    central_difference,
    inputs,
    make,
    sahtr_r0,
    sahtr_slopes,
    scipy_sahtr,
)
from scipy import optimize, stats

import drugjax as dj

RANGES = {"beta": (1e-4, 2e-3), "omega": (0.05, 1), "u2": (0.05, 0.95), "mu": (0.01, 0.04)}


def test_interactions_match_second_differences():
    values, table = inputs(dj.SAHTR()), dj.interactions(dj.SAHTR())
    for a, b in (("omega", "delta"), ("u2", "u2"), ("beta", "mu")):
        expected = central_difference(
            lambda v, b=b: central_difference(lambda w: np.log(sahtr_r0(w)), v, b), values, a
        )
        assert table.loc[a, b] == pytest.approx(expected, abs=1e-6)


def test_endemic_indices_match_differences():
    def log_state(values):
        return np.log(
            optimize.fsolve(sahtr_slopes, [1980, 22922, 928, 6921, 3327], (values,), xtol=1e-12)
        )

    values, table = inputs(dj.SAHTR()), dj.endemic_sensitivity(dj.SAHTR())
    for name in values:
        np.testing.assert_allclose(
            table.loc[name], central_difference(log_state, values, name), atol=1e-6
        )


def test_indices_through_time_match_differences():
    model, times = dj.SAHTR(**SMALL_SAHTR), [1.0, 10.0]
    table = dj.trajectory_sensitivity(model, times, "omega * A + H")

    def log_output(values):
        return np.log(scipy_sahtr(values, times) @ [0, values["omega"], 1, 0, 0])

    for name in table:
        np.testing.assert_allclose(
            table[name], central_difference(log_output, inputs(model), name), atol=1e-6
        )


def test_sobol_indices_agree_with_scipy_and_prcc_with_regression():
    table, values = dj.global_sensitivity(dj.SAHTR(), RANGES), inputs(dj.SAHTR())
    laws = [stats.uniform(low, high - low) for low, high in RANGES.values()]

    def r0(rows):
        return sahtr_r0(values | dict(zip(RANGES, rows, strict=True)))

    exact = stats.sobol_indices(func=r0, n=2**17, dists=laws, rng=1)
    for name, expected in (("first", exact.first_order), ("total", exact.total_order)):
        assert np.all((table[f"{name}_lower"] <= expected) & (expected <= table[f"{name}_upper"]))
        np.testing.assert_allclose(table[name], expected, atol=0.01)
    assert np.all(table["dgsm"] >= exact.total_order)
    rows = np.array([law.rvs(50_000, random_state=i) for i, law in enumerate(laws)])
    ranks = stats.rankdata([*rows, r0(rows)], axis=1).T
    for i, name in enumerate(RANGES):
        others = np.column_stack([np.ones(len(ranks)), np.delete(ranks[:, :-1], i, 1)])
        pair = ranks[:, [i, -1]]
        residuals = pair - others @ np.linalg.lstsq(others, pair)[0]
        assert table.loc[name, "prcc"] == pytest.approx(np.corrcoef(residuals.T)[0, 1], abs=0.02)


@pytest.mark.parametrize("at", [50.0, "endemic"])
def test_measures_of_a_linear_output_are_known_exactly(at):
    model = make({"X": 0}, {"a": 1, "b": 1}, [">X: a + 2 * b", "X>: X"])
    table = dj.global_sensitivity(
        model, {"b": (0, 1), "a": (0, 1)}, output="3 * X", at=at, count=512
    )
    np.testing.assert_allclose(table["total"], [0.8, 0.2], atol=0.01)
    np.testing.assert_allclose(table["dgsm"], np.array([0.8, 0.2]) * 12 / np.pi**2, rtol=0.02)


def test_a_constant_output_has_no_indices():
    with pytest.raises(dj.InputError, match="does not vary"):
        dj.global_sensitivity(dj.Media(), {"pi": (0, 2)}, count=64)


def test_identifiability_finds_products_and_sums_unprompted():
    assert dj.identifiability(dj.SAHTR()).combinations == [
        "beta * (1 - u1) * e",
        "gamma * (1 - u2)",
        "theta * u2",
    ]
    model = make(
        {"X": 1, "Y": 1},
        {"a": 1, "b": 2, "c": 3, "d": 4, "idle": 1},
        ["X>: (a + b) * X", "Y>: c / d^2 * Y"],
    )
    found = dj.identifiability(model)
    assert found.combinations == ["a + b", "c / d^2"] and "idle" in found.sentences[0]
    assert dj.identifiability(dj.Burkina()).sentences == []
