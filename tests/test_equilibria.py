import jax
import numpy as np
import pytest
from analysis_models import ANALYSIS
from helpers import CLINICS, REFERENCE, SIR, make

import drugjax as dj

# The Brusselator, with a Hopf point at b = 1 + a^2.
OSCILLATOR = make(
    {"X": 1, "Y": 1}, {"a": 1.5, "b": 1.0}, [">X: a", "X>: X", "X>Y: b * X", "Y>X: X^2 * Y"]
)
SIRS = make(
    {"S": 1e9, "U": 10, "R": 0},
    {"b": 3.0, "w": 1e-8},
    ["+S>U: b * S * U / (S + U + R)", "U>R: U", "R>S: w * R"],
    ["U"],
)


@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCE)
def test_states_and_eigenvalues_match_the_reference(name):
    found, expected = dj.equilibria(dj.load_model(name)), REFERENCE[name]
    assert len(found) == (1 if name == "burkina" else 2)
    for one, key in ((found[0], "drug_free"), (found[-1], "long_run")):
        assert one.state == pytest.approx(expected[key], rel=1e-8, abs=1e-20)
        assert one.eigenvalues[0].real == pytest.approx(
            expected[f"{key}_leading_eigenvalue"], rel=1e-8
        )
    assert found[0].drug_free and found[-1].stable


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "printed"),
    [
        ({"b": 0, "beta1": 2e-5, "beta2": 3e-5, "alpha": 3e-6}, [5000, 0, 0, 0, 0]),
        ({"b": 1}, [0, 5000, 0, 0, 0]),
        ({"beta1": 2e-4, "beta2": 3e-4}, [332.619, 4667.38, 0, 0, 0]),
        ({"b": 0, "gamma": 0, "alpha": 3e-5}, [878.75, 0, 3780.96, 0, 151.239]),
        ({"b": 0, "alpha": 3e-5}, [440.124, 0, 3280.49, 800.119, 155.223]),
        ({"gamma": 0}, [332.317, 3278.60, 1274.39, 0, 50.9755]),
        ({}, [331.042, 1455.02, 2312.19, 563.948, 109.406]),
    ],
)
def test_the_seven_equilibria_of_deterrence(changes, printed):
    (stable,) = (one for one in dj.equilibria(dj.Deterrence(**changes)) if one.stable)
    np.testing.assert_allclose(list(stable.state.values()), printed, rtol=5e-6)


def test_an_unstable_state_is_found_and_differentiated():
    model = dj.load_model(CLINICS)
    found = dj.equilibria(model)
    assert [one.state["U"] for one in found] == pytest.approx([0, 14.438289, 415.56171], rel=1e-7)
    assert [one.stable for one in found] == [True, False, True]

    def smaller_root(beta):  # of 20 beta (1 + 0.05 U) = (0.02 + beta U) (0.52 + 0.001 U)
        return min(np.roots([0.001 * beta, 2e-5 - 0.48 * beta, 0.0104 - 20 * beta]))

    expected = (smaller_root(4e-4 + 1e-9) - smaller_root(4e-4 - 1e-9)) / 2e-9
    assert jax.grad(lambda b: dj.equilibria(model.set(beta=b))[1].state["U"])(
        4e-4
    ) == pytest.approx(expected, rel=1e-6)
    nearby = jax.jit(
        jax.jacfwd(lambda b: dj.equilibrium(model.set(beta=b), near=found[1].state)["U"])
    )
    assert nearby(4e-4) == pytest.approx(expected, rel=1e-6)


def test_a_closed_population_whose_compartments_differ_by_eight_orders():
    total = 1e9 + 10
    users = 2 / 3 * total / (1 + 1e8)
    free, endemic = dj.equilibria(SIRS)
    assert free.state == {"S": total, "U": 0, "R": 0}
    assert endemic.state == pytest.approx({"S": total / 3, "U": users, "R": 1e8 * users}, rel=1e-8)
    assert endemic.stable and len(endemic.eigenvalues) == 2


def test_a_line_of_equilibria_is_named():
    found = dj.equilibria(dj.load_model(SIR))
    assert "line of equilibria" in found.note and len(found) == 2
    left = found[1].state["S"]
    assert np.log(left / 762) == pytest.approx(-4 * (763 - left) / 763, rel=1e-5)


@pytest.mark.parametrize("ends", [(1e-4, 1e-3), (0, 0.01), (1e-6, 1.0)])
def test_a_backward_bifurcation_and_its_fold(ends):
    found = dj.bifurcation(dj.load_model(CLINICS), "beta", *ends)
    assert (found.direction, found.complete) == ("backward", True)
    assert found.threshold == pytest.approx(0.00052, rel=1e-10)
    assert [fold.value for fold in found.folds] == pytest.approx([0.00018906015], rel=1e-7)
    assert found.r0_to_end_use == pytest.approx(0.00018906015 / 0.00052, rel=1e-7)
    assert "through beta, R0 must go below 0.3636" in repr(found) and len(found.branches) == 2
    # U' = U (beta S - mu - r / (1 + a U)) with S = Lambda / mu - beta Lambda U / mu^2.
    assert found.thresholds[0].a == pytest.approx(2 * (0.5 * 0.05 - 0.00052**2 * 20 / 0.02**2))
    assert found.thresholds[0].b == pytest.approx(1000)


def test_a_range_that_misses_the_fold_says_so():
    found = dj.bifurcation(dj.load_model(CLINICS), "beta", 3e-4, 5e-4)
    assert found.threshold is None and found.r0_to_end_use is None and "widen" in repr(found)


@pytest.mark.slow
def test_media_is_forward():
    found = dj.bifurcation(dj.Media(), "beta", 0, 0.02)
    assert (found.direction, found.folds, found.hopf, found.r0_to_end_use) == ("forward", [], [], 1)
    assert found.threshold == pytest.approx(0.01 / REFERENCE["media"]["r0"])


@pytest.mark.slow
def test_branches_of_a_closed_population():
    found = dj.bifurcation(SIRS.set(w=0.1), "b", 0.2, 4)
    (endemic,) = (branch for branch in found.branches if not branch.drug_free)
    assert found.direction == "forward" and endemic.values.max() == pytest.approx(4)
    np.testing.assert_allclose(endemic.states["S"], (1e9 + 10) / endemic.values, rtol=1e-8)


def test_a_hopf_point_known_in_closed_form():
    found = dj.bifurcation(OSCILLATOR, "b", 1, 5)
    assert [point.value for point in found.hopf] == pytest.approx([3.25], rel=1e-9)
    assert found.threshold is None and not found.folds


@pytest.mark.slow
def test_a_cycle_is_not_called_an_equilibrium():
    with pytest.raises(dj.NumericalError, match="does not settle"):
        dj.equilibrium(OSCILLATOR.set(b=5))


@pytest.mark.slow
def test_global_stability_holds_for_media_and_has_a_counterexample_for_risk():
    assert dj.global_stability(dj.Media(Lambda=8)).conditions_hold
    model = dj.RiskGroups(beta1=0.1)
    state, free = dj.global_stability(model).h2_counterexample, dj.drug_free(model)

    def exposure(x):
        return (x["Sd"] + model.eta * x["Si"]) / sum(x.values())

    assert exposure(state) > exposure(free) and sum(state.values()) <= 10 + 1e-9


def test_without_renewal_the_drug_free_state_does_not_attract():
    assert dj.global_stability(dj.load_model(SIR).set(beta=0.1)).h1_counterexample["R"] > 0


@pytest.mark.slow
def test_a_count_of_the_dead_hides_no_equilibrium_or_fold():
    model = dj.load_model(ANALYSIS / "counted_deaths.toml")
    found = dj.equilibria(model)
    assert [one.stability for one in found] == ["stable", "unstable", "stable"]
    assert found[-1].state["I"] == pytest.approx(15_676, abs=0.5)
    assert "Dead" not in found[-1].state and "Dead only accumulates" in found.note
    assert dj.equilibrium(model.set(I=20_000)) == pytest.approx(found[-1].state)
    result = dj.bifurcation(model, "delta", 0.002, 0.1)
    assert result.direction == "backward" and result.set_aside == ("Dead",)
    assert [fold.value for fold in result.folds] == pytest.approx([0.0713178], rel=1e-6)
    assert "through delta, R0 must go below 0.8167" in repr(result)


@pytest.mark.slow
def test_the_point_at_which_a_second_drug_invades():
    result = dj.bifurcation(dj.load_model(ANALYSIS / "two_drugs.toml"), "bM", 0.05, 0.6)
    (point,) = result.invasions
    assert point.value == pytest.approx(0.25 / 1.65625, rel=1e-8) and point.invading == ("M", "C")
    assert "M, C can begin to invade" in repr(result) and result.complete
    (both,) = (branch for branch in result.branches if branch.states["C"].any())
    assert both.values.min() == pytest.approx(point.value, rel=1e-4)
