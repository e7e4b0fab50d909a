"""The single loop over levels that do not interact, and indexing without a scatter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from drugjax.model.description import build_model
from drugjax.model.model import equations_of, unpack
from drugjax.solve.duals import Dual
from drugjax.solve.fused import can_fuse
from drugjax.solve.integrate import trajectory
from drugjax.solve.march import Problem
from drugjax.solve.one_loop import apart, in_one_loop
from drugjax.solve.system import system_of
from drugjax.solve.take import take

KNOTS, TIMES = np.array([0.0, 1.5, 4.0]), np.array([1.0, 5.0])
RNG = np.random.default_rng(0)
BETA, QUIT = RNG.uniform(0.5, 1.5, (9, 2)), RNG.uniform(0.1, 0.6, (3, 9))


def areas(force="beta * U"):
    series = {"times": KNOTS, "values": QUIT, "by": "area"}
    return build_model(
        {
            "strata": {"area": {"first": 1, "last": 9}, "sex": ["f", "m"]},
            "compartments": {"S": 0.9, "U": 0.1},
            "parameters": {"beta": {"by": ["area", "sex"], "value": BETA.tolist()}, "day": 2.5},
            "inputs": {"quit": series},
            "flows": {
                "start": {"from": "S", "to": "U", "per_capita": force},
                "stop": {"from": "U", "to": "S", "per_capita": "quit"},
            },
            "events": {"raid": {"at": "day", "from": "U", "to": "S", "share": 0.5}},
        }
    )


def users_by_scipy(beta=BETA, quit=QUIT, day=2.5):
    def field(t, users):
        users, rate = users.reshape(9, 2), np.array([np.interp(t, KNOTS, q) for q in quit.T])
        return (beta * users * (1 - users) - rate[:, None] * users).ravel()

    users = np.full(18, 0.1)
    for start, end in zip((0, 1.5, day, 4), (1.5, day, 4, 5), strict=True):
        users = solve_ivp(field, (start, end), users, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
        users = users / 2 if end == day else users
    return users


def test_only_levels_that_do_not_interact_share_a_loop():
    state = Dual(np.zeros(36))
    assert can_fuse(system_of(equations_of(areas())), state)
    assert not can_fuse(system_of(equations_of(areas("beta * sum(U, sex)"))), state)


@pytest.mark.parametrize("steer", [True, False])
def test_states_and_gradients_match_scipy(steer):
    equations, parameters, initial = unpack(areas())
    given = dict(zip(equations.parameters, parameters, strict=True))
    weights = RNG.normal(size=18)

    def score(beta, quit, day):
        own = given | {"beta": beta, "quit.values": quit, "day": day}
        problem = Problem(tuple(own.values()), initial, 0.0, TIMES)
        return trajectory(equations, "explicit", problem, 1e-9, 1000, steer)[0][-1, 18:] @ weights

    value, gradients = jax.jit(jax.value_and_grad(score, (0, 1, 2)))(BETA, QUIT, 2.5)
    assert value == pytest.approx(users_by_scipy() @ weights, rel=1e-7)
    for name, at, gradient in zip(
        ("beta", "quit", "day"), (BETA, QUIT, 2.5), gradients, strict=True
    ):
        move = 1e-5 * RNG.normal(size=np.shape(at))
        ahead, behind = (users_by_scipy(**{name: at + side * move}) for side in (1, -1))
        assert np.sum(gradient * move) == pytest.approx((ahead - behind) @ weights / 2, rel=1e-5)


def test_the_loop_can_be_batched_differentiated_and_left_unused():
    def looped(x):
        return apart(lambda x: in_one_loop(lambda a, b: (a * b, jnp.sin(a), b), x, 2 * x), x)

    x = RNG.normal(size=(3, 20))
    np.testing.assert_allclose(jax.jit(jax.vmap(looped))(x), [2 * x * x, np.sin(x), 2 * x])
    slopes = jax.jit(lambda x: jax.jvp(looped, (x,), (jnp.ones(20),))[1])(x[0])
    np.testing.assert_allclose(slopes[:2], [4 * x[0], np.cos(x[0])])

    def dropped(x):
        return jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, looped(x)[0]), (0, x))[0]

    assert jax.jit(dropped)(x[0]) == 3


def test_take_has_the_derivatives_of_indexing_and_no_scatter():
    values, places = RNG.normal(size=(2, 5, 3)), np.array([[4, 0, 4], [1, 1, 4]])

    def score(values, index):
        return (jnp.sin(index(values, places)) * np.arange(3)).sum()

    for derivative in (jax.grad, jax.hessian):
        ours, plain = (
            jax.jit(jax.vmap(derivative(lambda v, own=own: score(v, own))))(values)
            for own in (take, lambda v, at: v[at])
        )
        np.testing.assert_allclose(ours, plain, atol=1e-14)
    assert "scatter" not in jax.jit(jax.grad(lambda v: score(v, take))).lower(values[0]).as_text()
