import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import REFERENCE, SIR, SMALL_SAHTR, central_difference, inputs, make, scipy_sahtr
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import drugjax as dj
from drugjax.model.model import unpack
from drugjax.solve.linear_map import linear_map
from drugjax.solve.steppers import TSIT5_ERROR, TSIT5_NODES, TSIT5_WEIGHTS, rosenbrock_step

DECAY = make({"X": 1}, {"k": 0.5}, ["X>: k * X"])
STEPPED = make(
    {"X": 1},
    {"a": 0.2, "b": 0.9, "c": 0.3, "when": 2.0, "also": 3.0},
    ["X>: (where(t < when, a, b) + c * (2 * also <= 2 * t)) * X"],
)


@pytest.mark.parametrize("name", REFERENCE)
def test_trajectories_match_the_reference(name):
    expected = REFERENCE[name]["trajectory"]
    found = dj.simulate(dj.load_model(name), list(map(float, expected)))
    np.testing.assert_allclose(
        found.values, [list(row.values()) for row in expected.values()], rtol=1e-5
    )


@pytest.mark.parametrize(
    "changes", [SMALL_SAHTR, pytest.param({}, marks=pytest.mark.slow)], ids=["mild", "stiff"]
)
def test_gradients_match_differences_of_scipy(changes):
    model, times = dj.SAHTR(**changes), [0.5, 20.0]
    values = inputs(model)
    slopes = jax.jit(jax.jacrev(lambda m: dj.simulate(m, times).values))(model)
    found, size = {**slopes.parameters, **slopes.initial}, scipy_sahtr(values, times)
    for name in values:
        expected = central_difference(lambda v: scipy_sahtr(v, times), values, name)
        np.testing.assert_allclose(
            found[name] * values[name] / size, expected / size, atol=2e-6, err_msg=name
        )


def test_forward_reverse_and_second_derivatives_under_jit_and_vmap():
    def final(rate):
        return dj.simulate(DECAY.set(k=rate), [2.0])["X"][0]

    rates = jnp.array([0.0, 0.5, 3.0, 1e5])
    with jax.numpy_rank_promotion("raise"):
        for derivative, factor in ((jax.jacfwd, -2), (jax.grad, -2), (jax.hessian, 4)):
            np.testing.assert_allclose(
                jax.jit(jax.vmap(derivative(final)))(rates),
                factor * np.exp(-2 * rates),
                rtol=1e-6,
                atol=1e-15,
            )


def test_gradient_by_time():
    assert jax.grad(lambda t: dj.simulate(DECAY, jnp.array([1.0, t]))["X"][1])(
        2.0
    ) == pytest.approx(-0.5 * np.exp(-1))


def test_gradients_are_controlled_where_the_state_does_not_move():
    model = make({"U": 0}, {"k": 2.0}, [">U: k * U"])
    assert jax.grad(lambda u: dj.simulate(model.set(U=u), [5.0])["U"][0])(0.0) == pytest.approx(
        np.exp(10), rel=1e-6
    )


@pytest.mark.parametrize(("when", "also"), [(2.0, 3.0), (2.5, 2.5), (3.5, 0.5), (2.0, 9.0)])
def test_values_and_gradients_at_jumps(when, also):
    times = np.array([0.0, 1.0, 5.0])

    def exact(m):
        return jnp.exp(
            -m.a * jnp.minimum(times, m.when)
            - m.b * jnp.maximum(times - m.when, 0)
            - m.c * jnp.maximum(times - m.also, 0)
        )

    model = STEPPED.set(when=when, also=also)
    np.testing.assert_allclose(dj.simulate(model, times)["X"], exact(model), rtol=1e-7)
    found = jax.jacrev(lambda m: dj.simulate(m, times)["X"])(model).parameters
    for name, expected in jax.jacrev(exact)(model).parameters.items():
        np.testing.assert_allclose(found[name], expected, atol=1e-7, err_msg=name)


def test_a_brief_pulse_is_not_stepped_over():
    model = make({"X": 0}, {}, [">X: 1000 * (t > 50) * (t < 50.001)"])
    assert dj.simulate(model, [1000])["X"][0] == pytest.approx(1)


def test_failure_raises_and_is_nan_under_jit():
    model = make({"X": 1}, {"k": 1.0}, [">X: k * X^2"])
    with pytest.raises(dj.NumericalError, match="grows without bound"):
        dj.simulate(model, [0.5, 2])
    found = jax.vmap(lambda k: dj.simulate(model.set(k=k), [0.5, 2.0]))(jnp.array([0.25, 1.0]))
    assert found.ok.tolist() == [True, False]
    assert found["X"][0, 1] == pytest.approx(2) and np.isnan(found["X"][1]).all()
    assert np.isnan(jax.jit(jax.grad(lambda m: dj.simulate(m, [2.0])["X"][0]))(model).k)


def test_a_negative_state_is_shown_with_a_warning():
    with pytest.warns(dj.DrugjaxWarning, match="X fell below zero"):
        assert dj.simulate(make({"X": 1}, {}, ["X>: 1"]), [3])["X"][0] == pytest.approx(-2)


@pytest.mark.parametrize("times", [[2, 1], [-1], [], [np.nan], [[1, 2]]])
def test_bad_times_are_refused(times):
    with pytest.raises(dj.InputError, match="times"):
        dj.simulate(DECAY, times)


def test_the_stiff_step_has_order_four_with_time_in_the_rates():
    equations, parameters, _ = unpack(make({"X": 1}, {}, ["X>: 2 * t * X^2"]))
    start, state = jnp.array(0.5), jnp.array([0.8])
    errors = [
        abs(
            rosenbrock_step(equations, start, h, state, parameters)[0][0] - 1 / (1 + (0.5 + h) ** 2)
        )
        for h in (0.02, 0.01)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(5, abs=0.3)


@pytest.mark.slow
def test_a_large_stiff_model_matches_the_matrix_exponential():
    rates = np.geomspace(1e5, 0.1, 19)
    model = make(
        {f"X{i}": float(i == 0) for i in range(20)},
        {},
        [f"X{i}>X{i + 1}: {k} * X{i}" for i, k in enumerate(rates)],
    )
    expected = expm(3 * (np.diag(rates, -1) - np.diag([*rates, 0])))[:, 0]
    np.testing.assert_allclose(dj.simulate(model, [3]).values[0], expected, rtol=1e-6, atol=1e-13)


@given(st.floats(0, 300), st.floats(0, 300))
def test_a_closed_population_stays_whole_and_non_negative(beta, gamma):
    found = np.asarray(
        dj.simulate(dj.load_model(SIR).set(beta=beta, gamma=gamma), [0.1, 10, 1000]).values
    )
    assert found.min() >= 0
    np.testing.assert_allclose(found.sum(1), 763, rtol=1e-10)


def test_new_values_do_not_compile_again():
    dj.simulate(DECAY, [1.0])
    with jax.no_tracing():
        assert dj.simulate(DECAY.set(k=2, X=3), [0.5])["X"][0] == pytest.approx(3 / np.e)


def test_the_explicit_step_has_the_tableau_of_diffrax():
    tableau = diffrax.Tsit5.tableau
    assert [list(row) for row in TSIT5_WEIGHTS] == [row.tolist() for row in tableau.a_lower]
    assert (list(TSIT5_NODES), list(TSIT5_ERROR)) == (tableau.c.tolist(), tableau.b_error.tolist())


def test_jax_still_lets_a_linear_map_bring_its_own_transpose():
    def doubled(x):
        # A wrong transpose, to show which of the two is used.
        return linear_map(lambda k, v: k * v[0], lambda k, w: [5 * k * w], 2.0, [x], x)

    ones = jnp.ones(2)
    assert jax.jit(jax.vmap(doubled))(ones).tolist() == [2, 2]
    assert jax.linear_transpose(jax.vmap(doubled), ones)(ones)[0].tolist() == [10, 10]


def test_a_model_that_is_not_stiff_never_builds_the_stiff_solver(monkeypatch):
    monkeypatch.setattr("drugjax.solve.motion.rosenbrock_step", None)
    waves = make({"X": 2, "Y": 1}, {}, [">X: X", "X>Y: X * Y", "Y>: Y"])
    x, y = dj.simulate(waves, [500]).values[0].tolist()
    assert x + y - np.log(x * y) == pytest.approx(3 - np.log(2), rel=1e-6)
