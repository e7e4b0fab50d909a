import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, signal, stats

from drugjax.policies import economics
from drugjax.policies.estimates import mc_error
from drugjax.policies.information import evppi


def frontier(*points):
    """From each scenario's (cost, QALYs): the steps as (scenario, ICER), and the dominated."""
    cost, qalys = np.array(points, float).T[:, None]
    found = economics.frontier(cost, qalys)
    return [(s.scenario, s.icer and s.icer.value) for s in found.steps], found.dominated


def normal_loss(mean, sd):
    """The mean of max(x, 0), less max(mean, 0), for a normal x."""
    z = abs(mean) / sd
    return sd * (stats.norm.pdf(z) - z * stats.norm.sf(z))


def test_a_scenario_that_a_mix_of_others_beats_is_extendedly_dominated():
    steps, dominated = frontier((0, 0), (100, 1), (150, 2), (160, 4), (170, 3), (400, 5))
    assert steps == [(0, None), (3, 40), (5, 240)]
    assert dominated == {1: "extended", 2: "extended", 4: "strong"}


def test_a_scenario_that_is_cheaper_and_better_dominates_the_comparator():
    assert frontier((100, 1), (80, 2)) == ([(1, None)], {0: "strong"})


def test_ties():
    assert frontier((0, 0), (10, 1), (10, 1)) == ([(0, None), (1, 10), (2, 10)], {})
    assert frontier((0, 1), (10, 1), (10, 1)) == ([(0, None)], {1: "strong", 2: "strong"})
    assert frontier((10, 1), (10, 2)) == ([(1, None)], {0: "strong"})
    assert frontier((0, 0.3), (10, 0.1 + 0.2)) == ([(0, None)], {1: "strong"})
    assert frontier((0, 0), (0.1, 1), (0.3, 3))[1] == {}
    np.testing.assert_equal(
        economics.wins(np.array([[0, 1, 1], [2, 1, 1]])).mean(0), [0.5, 0.25, 0.25]
    )


@given(st.lists(st.tuples(st.integers(0, 6), st.integers(0, 6)), min_size=1, max_size=7))
def test_the_frontier_is_what_no_mix_of_scenarios_beats(points):
    steps, dominated = frontier(*points)
    cost, qalys = np.array(points).T
    for i, (c, q) in enumerate(points):
        mix = optimize.linprog(cost - qalys, [cost, -qalys], [c, -q], [np.ones(len(cost))], [1])
        alone = ((cost <= c) & (qalys >= q) & (cost - qalys < c - q)).any()
        beaten = mix.fun < c - q - 1e-7
        assert dominated.get(i) == ("strong" if alone else "extended" if beaten else None)
    assert sorted([*dict(steps), *dominated]) == list(range(len(points)))


def test_evpi_and_evppi_match_closed_forms():
    a, b, c, idle = np.random.default_rng(0).normal(size=(4, 40_000))
    linear = np.stack([0 * a, -1 + 3 * a + 2 * b], 1)
    found = evppi(linear, {"a": a, "b": np.exp(b), "idle": idle})
    found["all"] = economics.evpi(linear)
    for name, sd in {"a": 3, "b": 2, "all": np.sqrt(13)}.items():
        assert found[name].value == pytest.approx(normal_loss(1, sd), abs=3 * found[name].mc_error)
        assert found[name].mc_error < 0.02
    assert found["idle"].value == 0
    # No straight line sees this one. The mean of max(c^2 - 1, 0) is 2 pdf(1).
    bowl = evppi(np.stack([0 * c, c**2 - 1 + a], 1), {"c": c})["c"]
    assert bowl.value == pytest.approx(2 * stats.norm.pdf(1), abs=3 * bowl.mc_error)


def test_monte_carlo_errors_are_the_spread_between_seeds():
    found = []
    for seed in range(150):
        a, b = np.random.default_rng(seed).normal(size=(2, 1000))
        benefit = np.stack([0 * a, -1 + 2 * a + 2 * b], 1)
        ratio = economics.icer(10 + a + b, 3 + a)
        chain = signal.lfilter([1], [1, -0.6], a)
        mean = (chain.mean(), mc_error(chain))
        found.append([evppi(benefit, {"a": a})["a"], economics.evpi(benefit), ratio, mean])
    values, errors = np.array(found).T
    np.testing.assert_allclose(errors.mean(1), values.std(1), rtol=0.2)
