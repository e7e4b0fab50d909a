import jax
import jax.numpy as jnp
import numpy as np
import pytest
from analysis_models import ANALYSIS, flow, stratified
from helpers import CASES, REFERENCE, SIR, inputs, make, sahtr_r0, sahtr_slopes
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import drugjax as dj
from drugjax.analysis import one_off
from drugjax.analysis.batch_r0 import r0_kernels
from drugjax.analysis.effective import effective_number, r_t
from drugjax.analysis.invasion import invasions
from drugjax.analysis.perron import spectral_radius
from drugjax.analysis.summary import reproduction
from drugjax.model.model import unpack
from drugjax.solve.batch import Batch, evaluate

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
        (["+S>U: t * S * U", "U>: U"], ["U"], "depend on time, through the flow f0.*--at"),
        (["+S>U: S * (U + 0.1)", "U>S: U"], ["U"], "no drug-free equilibrium.*flow f0"),
        (["+S>U: S * U", "U>: U", ">S: 1"], ["U"], "no drug-free equilibrium.*S would.*f2"),
        (["+S>U: S * U", "U>: U", "S>: S"], ["U"], "falls to zero.*flow f2"),
        (["+S>U: S * U"], ["U"], "would not die out.*no way out of U"),
        (["+S>U: S * U", "S>U: 2 * S * U", "U>: U"], ["U"], "would not die out.*f1.*marked new"),
        (["+S>U: S * U - 2 * U", "U>: U"], ["U"], "is negative.*flow f0"),
        (["+S>U: S * sqrt(U)", "U>: U"], ["U"], "no finite slope.*flow f0"),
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


def test_equal_groups_in_a_chain_have_their_common_r0():
    # F V^-1 is triangular with 2 on its diagonal.
    chain = stratified(
        {"year": {"first": 1, "last": 12}},
        {"S": 990, "U": 10},
        {"beta": {"by": "year", "value": 0.001}, "quit": 0.5, "older": 0.0002}
        | {"above": {"by": ["year", "year"], "value": np.eye(12, k=1).tolist()}},
        start=flow("S", "U", "beta * U + older * mix(above, U)", new=True),
        stop=flow("U", "S", "quit"),
    )
    assert dj.r0(chain) == pytest.approx(2, rel=1e-12)
    indices = dj.sensitivity(chain)
    assert [indices[name] for name in ("beta", "quit", "older")] == pytest.approx([1, -1, 0])
    assert np.isnan(indices["beta[3]"]) and "tie" in indices.notes[0]
    assert jax.grad(lambda quit: dj.r0(chain.set(quit=quit)))(0.5) == pytest.approx(-4)


def test_the_radius_of_sparse_graded_and_defective_matrices():
    radius, rng = jax.jit(spectral_radius), np.random.default_rng(0)
    for density in rng.choice([0.08, 0.15, 0.3, 1], 100):
        matrix = 10 ** rng.uniform(-6, 0, (12, 12)) * (rng.uniform(size=(12, 12)) < density)
        exact = np.abs(np.linalg.eigvals(matrix)).max()
        found, vector = radius(matrix)
        assert found.value == pytest.approx(exact, rel=1e-9, abs=1e-15)
        assert found.tied or np.allclose(matrix @ vector, exact * vector, rtol=1e-8, atol=1e-15)
    assert radius(2 * np.eye(12) + np.eye(12, k=1))[0].value == 2
    # A Toeplitz chain, whose eigenvector spans a hundred orders of magnitude.
    chain = np.eye(100) + 3 * np.eye(100, k=1) + 0.03 * np.eye(100, k=-1)
    assert radius(chain)[0].value == pytest.approx(1 + 0.6 * np.cos(np.pi / 101), rel=1e-12)


def test_a_count_of_the_dead_hides_no_r0(cli):
    flows = [
        "+S>U: b * S * U / (S + U)",
        "U>S: 0.2 * U",
        ">S: 20",
        "S>D: 0.02 * S",
        "U>D: 0.02 * U",
    ]
    found = reproduction(make({"S": 990, "U": 10, "D": 0}, {"b": 0.5}, flows, ["U"]))
    assert found.value == pytest.approx(0.5 / 0.22) and found.set_aside == ("D",)
    assert found.state == pytest.approx({"S": 1000, "U": 0})
    status, out, _ = cli("r0", ANALYSIS / "counted_years.toml")
    assert status == 0 and "R0 = 0.833333" in out and "QALY only accumulates" in out


def test_a_count_that_a_rate_uses_is_not_set_aside():
    flows = ["+S>U: S * U / (S + U + D)", "U>S: U", ">S: 1", "S>D: S"]
    with pytest.raises(dj.InputError, match="D would grow without bound under the flow f3"):
        dj.r0(make({"S": 1, "U": 0, "D": 0}, {}, flows, ["U"]))


def test_an_exponent_of_the_users_has_no_index():
    flows = ["+S>U: b * S * U^p / 1000", "U>S: g * U + U^q"]
    model = make({"S": 990, "U": 10}, {"b": 0.5, "g": 0.2, "p": 1, "q": 2}, flows, ["U"])
    indices = dj.sensitivity(model)
    assert indices == pytest.approx({"b": 1, "g": -1, "p": np.nan, "q": 0}, nan_ok=True)
    assert "by p:" in indices.notes[0] and "flow f0" in indices.notes[0]
    assert dj.r0(model.set(p=1.01)) == 0
    with pytest.raises(dj.InputError, match="no finite slope by the users for the flow f0"):
        dj.r0(model.set(p=0.99))


def test_a_parameter_that_only_just_stops_an_import_has_no_index():
    flows = ["+S>U: b * S * U", "U>S: U", "+S>U: (1 - sealed) * S"]
    indices = dj.sensitivity(make({"S": 1, "U": 0}, {"b": 2, "sealed": 1}, flows, ["U"]))
    assert indices == pytest.approx({"b": 1, "sealed": np.nan}, nan_ok=True)
    assert "flow f2 would run" in indices.notes[0]


@pytest.mark.slow
def test_every_command_names_the_flows_that_leave_no_drug_free_state(cli):
    path = ANALYSIS / "prescriptions.toml"
    reason = "no drug-free equilibrium: even with no users, the flows iatrogenic, leftover would"
    for command in (["r0"], ["sensitivity"], ["bifurcation", "--vary", "beta_A=0.0001:0.1"]):
        _, out, err = cli(*command, path)
        assert reason in " ".join((out + err).split()) and "does not cross" not in out
    p = dj.load_model(path).set(gamma=0, beta_P=0)
    susceptible = (p.epsilon + p.mu) / (p.alpha + p.epsilon + p.mu)
    leaving = p.mu_star + p.zeta * (p.delta + p.mu) / (p.sigma + p.delta + p.mu)
    assert dj.r0(p) == pytest.approx(p.beta_A * susceptible / leaving, rel=1e-10)


def test_relapse_from_outside_the_users_is_pointed_out():
    flows = ["+S>U: S * U", "U>R: U", "R>U: R", "R>S: R"]
    found = reproduction(make({"S": 1, "U": 0, "R": 0}, {}, flows, ["U"]))
    assert "list R among the users" in found.notes[0] and "flow f2" in found.notes[0]


@pytest.mark.slow
def test_a_second_drug_has_an_invasion_number(cli):
    path = ANALYSIS / "two_drugs.toml"
    model = dj.load_model(path)
    # Rows and columns M, C, where alcohol alone has settled at S / N = 0.44.
    new = 0.25 * np.array([[0.44, 0.44], [3 * 0.56, 3 * 0.56]])
    transitions = np.array([[0.32 + 1.2 * 0.28, -0.2], [-1.2 * 0.28, 0.52]])
    exact = np.linalg.eigvals(new @ np.linalg.inv(transitions)).max()
    status, out, _ = cli("r0", path, "--invading", "M,C", "--json")
    assert status == 0 and out["r0"] == pytest.approx(exact) == 1.65625
    assert out["drug_free"] == pytest.approx({"S": 4400, "A": 5600, "M": 0, "C": 0})
    assert dj.r0(model.set(A=0, C=0), invading=["C", "M"]) == pytest.approx(exact)
    assert dj.r0(model.set(bA=0.1), invading=["M", "C"]) == pytest.approx(0.25 / 0.32)
    assert [one[:2] for one in invasions(model)] == [(("M", "C"), ("A",))]
    with pytest.raises(dj.InputError, match="C must be among the invaders"):
        dj.r0(model.set(eA=0), invading=["M"])
    with pytest.raises(dj.InputError, match="unknown compartment 'X'"):
        dj.r0(model, invading=["X"])


def test_r0_with_the_rates_held_at_a_time(cli):
    path = CASES / "campaign" / "model.toml"
    status, _, err = cli("r0", path)
    assert status == 2 and "--at" in err and "treatment, overdose" in " ".join(err.split())
    times, index = np.loadtxt(path.with_name("potency.csv"), delimiter=",", skiprows=1).T

    def exact(t, funding):
        return 0.35 / (0.2 * funding / 2 + 0.01 * np.interp(t, times, index))

    assert cli("r0", path, "--at", 4, "--json")[1]["r0"] == pytest.approx(exact(4, 1.5))
    model = dj.load_model(path)
    with pytest.warns(dj.DrugjaxWarning, match="funding has no values as far as 8"):
        assert dj.r0(model, at=8) == pytest.approx(exact(8, 0.8))
    assert list(dj.sensitivity(model, at=2)) == list(model.parameters)
    run = dj.simulate(model, [1.5, 4.0, 7.0])
    susceptible = run["S"] / (run["S"] + run["U"] + run["T"])
    expected = exact(run.times, np.array([1, 1.5, 0.8])) * susceptible
    np.testing.assert_allclose(r_t(model, run), expected, rtol=1e-10)


@pytest.mark.parametrize(
    "rate",
    [
        "b * S * (U + e * T) / (S + U + T)",
        "S * (1 - exp(-b * (U + e * T) / 1000))",
        "b * S * min(U, 5) / (1000 + U^2)",
    ],
)
def test_r_t_is_r0_without_users_and_one_when_use_is_steady(rate):
    flows = [f"+S>U: {rate}", "U>T: U / (1 + 0.01 * U)", "T>U: 0.001 * T * U", "T>S: T"]
    model = make({"S": 990, "U": 10, "T": 0}, {"b": 3, "e": 0.5}, flows, ["U", "T"])
    equations, parameters, _ = unpack(model)
    number = jax.jit(lambda state: effective_number(equations, parameters, state, 0.0))
    field = jax.jit(lambda y: equations.field(y, parameters))
    steady = solve_ivp(lambda _, y: field(y), (0, 200), [990, 10, 0], rtol=1e-11, atol=1e-11).y[
        :, -1
    ]
    assert steady[1] > 1 and number(steady) == pytest.approx(1, rel=1e-7)
    assert number(np.array([1000.0, 0, 0])) == pytest.approx(3 if "min" in rate else 4.5)


def test_the_options_that_hasten_compiling_exist_and_keep_out_of_jit():
    assert one_off.is_available()
    fixed = jax.jit(lambda factor: factor * dj.r0(TWO_GROUPS.set(b=0)))
    assert fixed(2.0) == pytest.approx(4)


@pytest.mark.slow
def test_a_sweep_keeps_each_member_at_the_drug_free_state_that_attracts_it():
    # Awareness takes hold above a threshold: Y' = k Y^2 (1 - Y) + 0.01 - Y.
    flows = [">X: 0.99", ">Y: 0.01", "X>: X", "Y>: Y", "X>Y: k * X * Y^2", "+X>U: X * U", "U>: U"]
    model = make({"X": 1, "Y": 0, "U": 0}, {"k": 5}, flows, ["U"])
    rng = np.random.default_rng(0)
    strengths, aware = rng.uniform(2, 12, 200), rng.uniform(0, 0.6, 200)
    batch = Batch.of(model, ["k", "X", "Y"], [strengths, 1 - aware, aware])
    found, status = evaluate(r0_kernels(batch.equations, "r0")[0], batch)
    expected = []
    for k, start in zip(strengths, aware, strict=True):
        roots = np.sort([root.real for root in np.roots([-k, k, -1, 0.01]) if root.imag == 0])
        expected.append(1 - roots[-1 if len(roots) == 3 and start > roots[1] else 0])
    sure = status == 0
    assert sure.mean() > 0.95 and 0.2 < np.mean(found[sure] < 0.5) < 0.8
    np.testing.assert_allclose(found[sure], np.array(expected)[sure], rtol=1e-9)
