import numpy as np
import pytest
from helpers import CASES, CLINICS, SMALL_SAHTR, inputs, make, sahtr_r0, sahtr_slopes
from scipy.integrate import solve_ivp

import drugjax as dj
from drugjax.policies.optimal import optimal_control


@pytest.mark.slow
def test_sahtr_reaches_the_known_optimum_confirmed_by_scipy():
    found, values = dj.control(CASES / "sahtr_control.toml"), inputs(dj.SAHTR(**SMALL_SAHTR))

    def slopes(t, y):
        u = {name: np.interp(t, found.times, nodes) for name, nodes in found.controls.items()}
        return [
            *sahtr_slopes(y[:5], values | u),
            (y[1] + y[2]) / 1000 + 20 * u["u1"] ** 2 + 10 * u["u2"] ** 2,
        ]

    confirmed = solve_ivp(
        slopes, (0, 20), [45000, 500, 50, 10, 5, 0], rtol=1e-10, atol=1e-10, max_step=0.05
    ).y[-1, -1]
    assert found.converged and found.cost == pytest.approx(confirmed, rel=1e-7)
    assert confirmed == pytest.approx(236.890, rel=1e-4) and found.baseline_cost == pytest.approx(
        417.018, abs=1e-3
    )
    assert all(nodes.min() >= 0 and nodes.max() <= 0.95 for nodes in found.controls.values())


@pytest.mark.slow
def test_one_schedule_serves_many_draws_in_expectation():
    model = make({"X": 10}, {"u": 0, "gain": 1}, ["X>: gain * u"])
    problem = dj.ControlProblem(
        model, horizon=2, cost="exp(-t) * (X + u^2)", controls={"u": (0, 0.7)}, intervals=40
    )
    found = optimal_control(problem, np.array([[0, 1, 10], [0, 3, 10.0]]), 0.0)
    # Pontryagin: u = mean(gain) (1 - exp(t - 2)) / 2, within its bounds.
    np.testing.assert_allclose(
        found.controls["u"], np.minimum(1 - np.exp(found.times - 2), 0.7), atol=0.01
    )
    assert found.converged and found.baseline_cost == pytest.approx(10 * (1 - np.exp(-2)))


@pytest.mark.slow
def test_control_over_a_posterior(flu):
    problem = dj.ControlProblem(
        flu.calibration.model,
        horizon=10,
        cost="I + 20 * (2 - beta)^2",
        controls={"beta": (0, 2)},
        intervals=10,
    )
    found = dj.control(problem, fit=flu, draws=4)
    rates = flu.draws("gamma")[np.linspace(0, 3999, 4).astype(int)]
    assert found.baseline_cost == pytest.approx(
        np.mean(800 + (1 - np.exp(-10 * rates)) / rates), rel=1e-7
    )
    assert found.converged and found.cost < min(found.baseline_cost, found.unchanged_cost)


def test_the_cheapest_change_matches_a_search_of_the_closed_form():
    model = dj.SAHTR(beta=1e-4)
    found = dj.cheapest_change(
        model, {"u1": dj.Lever(0, 0.95, cost=3, power=2), "omega": dj.Lever(0, 3, cost=0.5)}
    )
    omega = np.linspace(0.3, 3, 200_001)
    u1 = np.maximum(1 - 0.5 / sahtr_r0(inputs(model) | {"omega": omega}), 0.5)
    assert found.feasible and 0.9999 < sahtr_r0(inputs(model) | found.values) < 1
    assert found.cost == pytest.approx(np.min(3 * (u1 - 0.5) ** 2 + 0.5 * (omega - 0.3)), rel=1e-4)


def test_an_impossible_target_and_a_needless_change_are_said():
    found = dj.cheapest_change(dj.SAHTR(), {"u1": (0, 0.9)})
    assert (
        not found.feasible
        and found.values == {"u1": 0.9}
        and "No change within the bounds" in repr(found)
    )
    assert dj.cheapest_change(dj.SAHTR(beta=1e-5), {"u1": (0, 0.9)}).cost == 0


def test_a_backward_bifurcation_makes_the_target_too_weak():
    model = dj.load_model(CLINICS).set(beta=1e-3)
    found = dj.cheapest_change(model, {"beta": (0, 1e-3)})
    assert (
        found.values["beta"] == pytest.approx(0.00052, rel=1e-5)
        and found.use_persists
        and "too weak" in repr(found)
    )
    assert not dj.cheapest_change(model, {"beta": (0, 1e-3)}, target=0.36).use_persists


@pytest.mark.slow
def test_each_cell_has_its_schedule_and_an_event_on_a_node_acts_once():
    model = make(
        {"X": 10},
        {"u": {"by": "g", "value": 0}, "gain": {"by": "g", "value": [1, 2]}},
        ["X>: gain * u"],
        strata={"g": ["a", "b"]},
        events={"arrivals": {"at": 2001, "to": "X", "count": 5}},
        tallies={"removed": "flow(f0)"},
        start=2000,
    )
    problem = dj.ControlProblem(
        model, horizon=2, cost="X + u^2", controls={"u": (0, 3)}, intervals=24
    )
    found = dj.control(problem)
    # Pontryagin: u = gain (T - t) / 2, which saves gain^2 T^3 / 12.
    labelled = found.to_xarray()
    np.testing.assert_allclose(labelled["u"], np.outer(2002 - found.times, [0.5, 1]), atol=2e-3)
    assert found.baseline_cost == pytest.approx(50) and found.converged
    assert found.cost == pytest.approx(50 - 5 * 8 / 12, rel=1e-6)
    np.testing.assert_allclose(labelled["removed"][-1], [1, 4], rtol=1e-3)
    assert found.states["X"][-1] == pytest.approx(25, rel=1e-4)


@pytest.mark.slow
def test_a_control_follows_an_input_and_a_switch():
    effect = {"effect": {"times": [0, 0.7, 2], "values": [0, 1.4, 1.4]}}
    model = make({"X": 10}, {"u": 0}, ["X>: effect * u", ">X: t > 1.234"], inputs=effect)
    problem = dj.ControlProblem(model, horizon=2, cost="X + u^2", controls={"u": (0, 3)})
    found = dj.control(problem)
    expected = np.interp(found.times, [0, 0.7], [0, 1.4]) * (2 - found.times) / 2
    np.testing.assert_allclose(found.controls["u"], expected, atol=5e-3)
    assert found.baseline_cost == pytest.approx(20 + 0.766**2 / 2)


@pytest.mark.parametrize(
    ("cost", "control", "message"),
    [
        ("exp(-t) * (X + u^2)", "u", "counted once for each level"),
        ("sum(X)", "when", "dates the event e"),
        ("sum(X)", "c", "matrix"),
        ("sum(X)", "X", "parameter"),
    ],
)
def test_controls_and_costs_without_one_meaning_are_refused(cost, control, message):
    model = make(
        {"X": 1},
        {"u": 0, "when": 1, "c": {"by": ["g", "g"], "value": 1}},
        ["X>: u * mix(c, X)"],
        strata={"g": ["a", "b"]},
        events={"e": {"at": "when", "to": "X", "count": 1}},
    )
    with pytest.raises(dj.InputError, match=message):
        dj.ControlProblem(model, horizon=1, cost=cost, controls={control: (0, 1)})


@pytest.mark.slow
def test_the_cheapest_change_brings_every_separate_region_below_the_target():
    parameters = {"b": {"by": "g", "value": [3, 0.5, 2, 2]}, "r": {"by": "g", "value": 1}}
    flows = [">S: 1", "S>: S", "+S>U: b * S * U", "U>: r * U"]
    model = make({"S": 1, "U": 0}, parameters, flows, ["U"], strata={"g": list("abcd")})
    assert dj.cheapest_change(model, {"b*": (0, 1)}).values["b*"] == pytest.approx(1 / 3, rel=1e-5)
    # With b - 1 to close, squares of equal weight share it equally.
    both = dj.cheapest_change(model, {"b": (0, 3, 1, 2), "r": (0, 3, 1, 2)})
    assert both.feasible and both.cost == pytest.approx((4 + 1 + 1) / 2, rel=1e-5)
    assert both.values["b[b]"] == 0.5 and both.values["r[a]"] == pytest.approx(2, rel=1e-3)


def test_the_cheapest_change_with_the_rates_held_at_one_time():
    flows = [">S: 1", "S>: S", "+S>U: b * t * S * U", "U>: U"]
    model = make({"S": 1, "U": 0}, {"b": 1}, flows, ["U"])
    with pytest.raises(dj.InputError, match=r"depend on time, through the flow f2.*--at"):
        dj.cheapest_change(model, {"b": (0, 1)})
    assert dj.cheapest_change(model, {"b": (0, 1)}, at=4).values["b"] == pytest.approx(0.25, 1e-5)
