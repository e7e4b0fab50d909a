"""Modes and their masses, on densities that are known in closed form."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import CASES, make
from scipy import stats

import drugjax as dj
from drugjax.checks.modes import mode_notes, mode_problems, summits
from drugjax.sampling import chains
from drugjax.sampling.survey import prior_scales, survey

TWO_MODES = CASES / "two_modes" / "fit.toml"


class Mixture(eqx.Module):
    """Two round normal curves in the plane. If `walled`, each keeps to its own half."""

    weights: jax.Array
    centres: jax.Array
    spreads: jax.Array
    walled: jax.Array

    def potential(self, point):
        each = jax.scipy.stats.norm.logpdf(point[None], self.centres, self.spreads[:, None]).sum(1)
        each = jnp.where(self.walled & (point[0] * self.centres[:, 0] < 0), -1e12, each)
        return -jax.nn.logsumexp(each, b=self.weights), jnp.int32(0)


def mixture(weight, gap, spreads):
    centres = np.array([[-gap / 2, 0], [gap / 2, 0]])
    return Mixture(
        np.array([1 - weight, weight]), centres, np.array(spreads, float), np.array(gap > 5)
    )


def sampled(target, count=4, seed=0, draws=1000, **more):
    prior = 4 * np.random.default_rng(seed).standard_normal((1000, 2))
    found = survey(target, prior, seed, can_harden=False, for_nuts=True)
    settings = chains.Settings(chains=count, warmup=200, draws=draws, target_accept=0.8, seed=seed)
    points = chains.sample(target, found.charts, settings, evaluate=found.evaluate, **more).points
    modes = summits(found.modes, {"x": np.array([mode.point[0] for mode in found.modes])})
    weighed = found.weighed_by(target, points)
    return points, modes, mode_problems(modes, weighed), mode_notes(modes, weighed)


@pytest.mark.parametrize("count", [1, 4])
def test_a_low_broad_mode_counts_by_its_mass(count):
    _, modes, problems, _ = sampled(mixture(0.7, 8, [1e-3, 0.4]), count)
    assert modes[0]["log_density"] < modes[1]["log_density"] - 10
    assert [mode["share"] for mode in modes] == pytest.approx([0.7, 0.3], abs=0.02)
    assert "2 different modes" in problems[0] and "x = 4 (70% of the mass); x = -4" in problems[0]


def test_a_tall_spike_with_no_mass_raises_no_alarm():
    points, modes, problems, notes = sampled(mixture(1e-3, 8, [0.4, 1e-3]))
    assert modes[1]["log_density"] > modes[0]["log_density"] and not problems
    assert "x = 4 (0.10% of the mass)" in notes[0] and points[..., 0].max() < 0


def test_modes_that_the_chains_pass_between_raise_no_alarm():
    points, modes, problems, notes = sampled(mixture(0.4, 3.6, [1, 1]))
    assert len(modes) == 2 and not problems and "pass between 2 modes" in notes[0]
    assert points[..., 0].mean() == pytest.approx(-0.36, abs=0.3)


def test_chains_start_apart():
    target, rng = mixture(0.5, 0, [1, 1]), np.random.default_rng(0)
    found = survey(target, rng.normal(0, 4, (100, 2)), 0, can_harden=False, for_nuts=True)
    starts = [chains._scattered(target, found.evaluate, found.charts[0], rng) for _ in range(100)]
    assert np.std([start.point for start in starts], axis=0).min() > 1.2


@pytest.mark.slow
def test_a_second_mode_is_named_whatever_the_seed(cli):
    for seed in range(20):
        with pytest.warns(dj.DrugjaxWarning, match="2 different modes") as caught:
            found = dj.fit(TWO_MODES, seed=seed, warmup=40, draws=20, progress=False)
        assert "g = 0.1," in str(caught[0].message) and "g = 0.498," in str(caught[0].message)
        assert [mode["share"] for mode in found.record.modes] == pytest.approx([0.5] * 2, abs=0.05)
    status, out, _ = cli("fit", TWO_MODES, "--seed", 4, "--chains", 1, "--json")
    assert status == 3 and "2 different modes" in out["problems"][0]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["map", "svi"])
def test_the_approximations_name_a_second_mode_too(method):
    with pytest.warns(dj.DrugjaxWarning, match="2 different modes"):
        found = dj.fit(TWO_MODES, method=method, progress=False)
    rates = sorted(mode["values"]["g"] for mode in found.record.modes)
    assert rates == pytest.approx([0.1, 0.498], abs=1e-3) and not found.converged


@pytest.mark.slow
def test_a_vague_gamma_prior_gives_the_conjugate_posterior():
    counts = dj.Observe([1, 2, 3, 4], [100, 205, 290, 410], "Poisson(X)")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = dj.fit(
            make({"X": 0}, {"b": 100}, [">X: b"]),
            priors={"b": "Gamma(0.001, 0.001)"},
            observe=counts,
            progress=False,
        )
    exact = stats.gamma(1005.001, scale=1 / 10.001)
    assert found.draws("b").mean() == pytest.approx(exact.mean(), abs=0.1 * exact.std())
    assert found.draws("b").std() == pytest.approx(exact.std(), rel=0.08)


def test_draws_that_overflow_leave_the_scales_finite():
    prior = np.random.default_rng(0).normal(0, 3, (4000, 3))
    prior[::2, 1], prior[:, 2] = -np.inf, np.nan
    assert prior_scales(prior) == pytest.approx([3, 3, 1], rel=0.1)
