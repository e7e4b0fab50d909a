"""The branching process, against closed forms and against exact runs."""

import jax
import numpy as np
import pytest
from helpers import CASES, CLINICS, make

import drugjax as dj
from drugjax.api.chance import extinction, posterior_extinction, simulate_runs

VILLAGE = dj.load_model(CASES / "village.toml")


def by_hand(beta, treat=0.6, relapse=0.3, recover=0.5):
    from_use = treat * recover / (relapse + recover) / beta
    return from_use, (recover + relapse * from_use) / (relapse + recover)


def test_a_village_gives_its_closed_form():
    found = extinction(VILLAGE)
    assert found.per_user == pytest.approx({"U": 5 / 12, "T": 25 / 32}, rel=1e-13)
    assert found.from_start == pytest.approx(25 / 144, rel=1e-13) and found.notes == ()
    assert "from the start: 0.173611" in repr(found) and "one user in T: 0.78125" in repr(found)


@pytest.mark.slow
def test_the_share_of_exact_runs_that_die_out_early_agrees():
    expected = float(extinction(large := VILLAGE.set(S=1e6, U=1, T=1)).from_start)
    found = simulate_runs(large, [16.0], 4000, method="exact").p_no_users[-1]
    assert abs(found - expected) < 3 * np.sqrt(expected * (1 - expected) / 4000)


@pytest.mark.slow
def test_it_has_derivatives_by_parameters_and_by_the_initial_state():
    def from_start(beta, users):
        return extinction(VILLAGE.set(beta=beta, U=users)).from_start

    expected = jax.grad(lambda beta, users: by_hand(beta)[0] ** users, (0, 1))
    found = jax.grad(from_start, (0, 1))
    np.testing.assert_allclose(found(0.9, 2.0), expected(0.9, 2.0), rtol=1e-10)
    np.testing.assert_allclose(found(0.2, 2.0), 0, atol=1e-14)
    many = jax.jit(jax.vmap(from_start))(np.array([0.9, 1.5]), np.ones(2))
    np.testing.assert_allclose(many, [5 / 12, 1 / 4], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("beta", [0.2, 0.375, 0.375001, 0.4])
def test_near_the_threshold_it_is_still_accurate_and_says_that_it_is_a_poor_guide(beta):
    found = extinction(VILLAGE.set(beta=beta))
    np.testing.assert_allclose([*found.per_user.values()], np.minimum(by_hand(beta), 1), atol=1e-12)
    assert ("little room" if beta > 0.375 else "for certain") in found.notes[0]


@pytest.mark.slow
def test_a_backward_bifurcation_is_named(cli):
    found = cli("extinction", CLINICS, "--json")[1]
    assert found["per_user"] == {"U": 1} and found["from_start"] == 1
    assert "backward bifurcation" in found["notes"][0] and "far from" in found["notes"][1]


@pytest.mark.slow
def test_each_level_has_its_own_probability_and_a_new_flow_between_users_is_a_move():
    beta = np.array([0.9, 0.2, 1.5])
    model = make(
        {"S": 0.33, "U": [0.002, 0.005, 0], "T": 0.001},
        {"beta": {"by": "region", "value": beta.tolist()}},
        ["+S>U: beta * t * S * U / (S + U + T)", "U>T: 0.6 * U", "+T>U: 0.3 * T", "T>S: 0.5 * T"],
        ["U", "T"],
        strata={"region": ["a", "b", "c"]},
    )
    with pytest.raises(dj.InputError, match="--at"):
        extinction(model, population=1000)
    with pytest.raises(dj.InputError, match="in shares"):
        extinction(model, at=1)
    found, expected = extinction(model, at=1, population=1000), np.minimum(by_hand(beta), 1)
    np.testing.assert_allclose([*found.per_user.values()], expected.ravel(), rtol=1e-12)
    assert found.from_start == pytest.approx(expected[0, 0] ** 2 * expected[1].prod())
    assert [*found.per_user][:2] == ["U[a]", "U[b]"] and "held as at time 1" in found.notes[-1]


@pytest.mark.slow
def test_a_fit_gives_an_interval(flu, cli, tmp_path):
    expected = 1 / flu.draws("R0")
    table = posterior_extinction(flu, draws=len(expected))
    ends = np.quantile(expected, [0.025, 0.5, 0.975])
    np.testing.assert_allclose(table.iloc[0][["lower", "median", "upper"]], ends, rtol=1e-10)
    found = cli("extinction", flu.save(tmp_path / "flu"), "--json")[1]
    assert found["posterior"]["from_start"]["lower"] < found["from_start"] < 1
