import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import REFERENCE, SIR, inputs, make, sahtr_r0, sahtr_slopes
from hypothesis import assume, given
from hypothesis import strategies as st

import drugjax as dj

HOST_VECTOR = make(
    {"Sh": 990, "Ih": 10, "Sv": 1e8, "Iv": 5},
    {"a": 2e-9, "b": 3e-3, "g": 0.1, "m": 0.5},
    ["+Sh>Ih: a * Sh * Iv", "+Sv>Iv: b * Sv * Ih", "Ih>Sh: g * Ih", "Iv>Sv: m * Iv"],
    users=["Ih", "Iv"],
)
TWO_GROUPS = make(
    {"S1": 0.9, "U1": 0.1, "S2": 1, "U2": 0},
    {"a": 2.0, "b": 0.7, "c": 0.4, "d": 1.0},
    ["+S1>U1: S1 * (a * U1 + b * U2)", "+S2>U2: S2 * (c * U1 + d * U2)", "U1>S1: U1", "U2>S2: U2"],
    users=["U1", "U2"],
)


def assert_two_derivatives(model, exact):
    def of_values(function):
        return lambda values: function(
            model.set(**dict(zip(model.parameters, values, strict=True)))
        )

    at = jnp.array(list(model.parameters.values()))
    assert dj.r0(model) == pytest.approx(float(exact(model)), rel=1e-12)
    for derivative in (jax.grad, jax.hessian):
        np.testing.assert_allclose(
            derivative(of_values(dj.r0))(at),
            derivative(of_values(exact))(at),
            rtol=1e-8,
            atol=1e-10,
        )


@pytest.mark.parametrize("name", REFERENCE)
def test_r0_and_indices_match_the_reference(name):
    model, expected = dj.load_model(name), REFERENCE[name]
    assert dj.r0(model) == pytest.approx(expected["r0"], rel=1e-10)
    assert dj.sensitivity(model) == pytest.approx(expected["r0_indices"], abs=1e-10)
    assert dj.drug_free(model) == pytest.approx(expected["drug_free"], rel=1e-10)


def test_eigenvalues_in_a_plus_minus_pair():
    assert_two_derivatives(
        HOST_VECTOR, lambda m: jnp.sqrt(m.a * 1000 * m.b * (1e8 + 5) / (m.g * m.m))
    )


@pytest.mark.parametrize("changes", [{}, {"c": 0}, {"b": 0, "c": 0}])
def test_rank_two_and_parameters_at_zero(changes):
    assert_two_derivatives(
        TWO_GROUPS.set(**changes),
        lambda m: (m.a + m.d + jnp.sqrt((m.a - m.d) ** 2 + 4 * m.b * m.c)) / 2,
    )


def test_a_tie_has_a_value_but_no_indices():
    tied = TWO_GROUPS.set(a=1, b=0, c=0)
    assert dj.r0(tied) == pytest.approx(1)
    with pytest.raises(dj.InputError, match="tie"):
        dj.sensitivity(tied)


@pytest.mark.slow
def test_derivatives_through_a_nonlinear_drug_free_state():
    def exact(m):
        half = (m.alpha * m.A / m.mu + m.mu) / 2
        unaware = (half - jnp.sqrt(half**2 - m.alpha * (1 - m.b) * m.A)) / m.alpha
        return (
            unaware
            * (m.beta1 + m.beta2 * m.gamma / (m.mu + m.r2 + m.d2))
            / (m.mu + m.gamma + m.r1 + m.d1)
        )

    assert_two_derivatives(dj.Deterrence(), exact)


def test_a_closed_population_returns_its_users():
    assert dj.drug_free(dj.load_model(SIR)) == {"S": 763, "I": 0, "R": 0}
    renewed = make(
        {"S": 700, "U": 100, "R": 200},
        {"b": 0.002, "g": 0.5, "mu": 0.02},
        [
            "+S>U: b * S * U",
            "U>R: g * U",
            ">S: mu * (S + U + R)",
            "S>: mu * S",
            "U>: mu * U",
            "R>: mu * R",
        ],
        ["U"],
    )
    assert dj.r0(renewed) == pytest.approx(2 / 0.52, rel=1e-10)
    expected = {"b": 1, "g": -0.5 / 0.52, "mu": -0.02 / 0.52, "S": 0.7, "U": 0.1, "R": 0.2}
    assert dj.sensitivity(renewed, initial=True) == pytest.approx(expected, abs=1e-9)


def test_rates_that_decide_where_a_closed_population_ends():
    model = make(
        {"S": 1, "U": 0, "R": 3, "D": 0},
        {"a": 1.0, "d": 2.0},
        ["+S>U: S * U", "U>R: U", "R>S: a * R", "R>D: d * R"],
        ["U"],
    )
    assert_two_derivatives(model, lambda m: 1 + 3 * m.a / (m.a + m.d))


def test_the_initial_state_picks_among_drug_free_states():
    assert dj.drug_free(dj.Deterrence(b=0))["Su"] == pytest.approx(1000 / 3)
    assert dj.drug_free(dj.Deterrence(b=0, Sa=1e-9))["Su"] == pytest.approx(1000 / 3)
    assert dj.drug_free(dj.Deterrence(b=0, Sa=0))["Su"] == pytest.approx(5000)


@pytest.mark.parametrize("rate", ["b * max(U, 0)", "where(U > 0, b * U, 0)"])
def test_slopes_are_taken_on_the_side_that_has_users(rate):
    assert dj.r0(
        make({"S": 1, "U": 0}, {"b": 3}, [f"+S>U: {rate}", "U>S: U"], ["U"])
    ) == pytest.approx(3)


@pytest.mark.parametrize(
    ("flows", "users", "reason"),
    [
        (["S>U: S * U"], [], "does not list its users"),
        (["S>U: S * U"], ["U"], "no flow is marked new"),
        (["+S>U: t * S * U", "U>: U"], ["U"], "depend on time"),
        (["+S>U: S * (U + 0.1)", "U>S: U"], ["U"], "no drug-free equilibrium"),
        (["+S>U: S * U", "U>: U", ">S: 1"], ["U"], "no drug-free equilibrium"),
        (["+S>U: S * U", "U>: U", "S>: S"], ["U"], "falls to zero"),
        (["+S>U: S * U"], ["U"], "would not die out"),
        (["+S>U: S * U", "S>U: 2 * S * U", "U>: U"], ["U"], "would not die out"),
        (["+S>U: S * sqrt(U)", "U>: U"], ["U"], "no finite slope"),
    ],
)
def test_a_model_without_r0_says_why(flows, users, reason):
    with pytest.raises(dj.InputError, match=reason):
        dj.r0(make({"S": 1, "U": 0.1}, {}, flows, users))


def test_under_vmap_a_missing_r0_is_nan():
    found = jax.jit(jax.vmap(lambda mu: dj.r0(dj.SAHTR(mu=mu))))(jnp.array([0.02, 0.0]))
    assert found[0] == pytest.approx(REFERENCE["sahtr"]["r0"]) and np.isnan(found[1])


@given(st.lists(st.floats(0.1, 1.9), min_size=14, max_size=14))
def test_r0_is_above_one_exactly_when_the_drug_free_state_is_unstable(factors):
    own = dj.SAHTR(beta=4e-5).parameters
    model = dj.SAHTR(
        **{name: value * factor for (name, value), factor in zip(own.items(), factors, strict=True)}
    )
    values, r0 = inputs(model), float(dj.r0(model))
    assume(abs(r0 - 1) > 1e-6)
    state = np.array([values["Lambda"] / values["mu"], 0, 0, 0, 0])
    jacobian = np.array(
        [sahtr_slopes(state + 1e-20j * axis, values).imag / 1e-20 for axis in np.eye(5)]
    )
    assert (r0 > 1) == (np.linalg.eigvals(jacobian).real.max() > 0)
    assert r0 == pytest.approx(sahtr_r0(values), rel=1e-10)
