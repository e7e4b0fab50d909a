"""What the data did to a prior: how far they narrowed it, and whether they press on its ends."""

import jax
import numpy as np
import pytest
from helpers import make
from scipy import stats

import drugjax as dj
from drugjax.calibration.program import compile_program
from drugjax.checks.bounds import pressed_bounds, walls
from drugjax.checks.posterior import Posterior, Record
from drugjax.sampling.fence import Fence

SHARE = {"value": 0.5, "range": [0, 1]}
MODEL = make({"X": 100}, {"k": 1, "s": SHARE}, ["X>: k * s * X"])
ROWS = dj.Observe([1.0], [50.0], "Normal(X, 1)")
PLACES = (np.arange(2000) + 0.5) / 2000


def posterior_of(name, written, prior, posterior):
    return Posterior.of(
        dj.Calibration(MODEL, priors={name: written}, observe=ROWS),
        Record("map", 0, {}, "explicit", "there is no R0 here"),
        posterior={name: posterior.ppf(PLACES)[None]},
        prior={name: prior.ppf(PLACES)[None]},
    )


def test_narrowing_is_on_the_scale_that_suits_the_prior():
    plain = posterior_of("k", "HalfNormal(1)", stats.halfnorm(), stats.halfnorm(scale=1 / 16))
    row = plain.summary().loc["k"]
    assert (row["narrowing"], row["contraction"]) == pytest.approx((16, 0), abs=1e-9)
    logged = posterior_of("k", "LogNormal(0, 1)", stats.lognorm(1), stats.lognorm(0.25, scale=9))
    row = logged.summary().loc["k"]
    assert (row["narrowing"], row["contraction"]) == pytest.approx((4, 15 / 16), rel=1e-3)


@pytest.mark.parametrize(
    ("name", "written", "prior", "posterior", "said"),
    [
        ("k", "Uniform(1, 3)", stats.uniform(1, 2), stats.beta(40, 1, 1, 2), "upper bound, 3:"),
        ("k", "Uniform(1, 3)", stats.uniform(1, 2), stats.beta(1, 40, 1, 2), "lower bound, 1:"),
        ("k", "HalfNormal(1)", stats.halfnorm(), stats.halfnorm(scale=0.1), "not tell it from 0"),
        ("s", "HalfNormal(1)", stats.truncnorm(0, 1), stats.beta(40, 1), "end of its range, 1:"),
        ("k", "Uniform(1, 3)", stats.uniform(1, 2), stats.norm(2.9, 0.02), None),
        ("k", "Uniform(1, 3)", stats.uniform(1, 2), stats.uniform(1, 2), None),
        ("k", "LogNormal(0, 2)", stats.lognorm(2), stats.lognorm(1.8, scale=0.01), None),
    ],
)
def test_only_a_posterior_piled_on_a_bound_is_said_to_press(name, written, prior, posterior, said):
    found = pressed_bounds(posterior_of(name, written, prior, posterior))
    assert [said in sentence for sentence in found] == [True] * bool(said)


def test_walls_are_where_a_prior_reaches_past_a_range():
    priors = {"k": "Normal(1, 1)", "s": "LogNormal(-1, 1)", "X": "LogNormal(0, 1)"}
    program = compile_program(dj.Calibration(MODEL, priors=priors, observe=ROWS))
    names = program.layout.unknowns
    found = walls(program, np.array([{"k": 1.0, "s": -1.0, "X": 0.0}[name] for name in names]))
    assert dict(zip(names, found.T.tolist(), strict=True)) == {
        "k": [0, np.inf],
        "s": [-np.inf, 0],
        "X": [-np.inf, np.inf],
    }


def test_a_fence_is_one_to_one_and_knows_its_volume():
    fence = Fence(np.array([0, -1e100, 0]), np.array([1, 2, 1e100]), np.array([0.7, 0.5, 0.1]))
    straight = np.array([1.4, 3.0, -0.3])
    point, log_volume = fence.place(None, straight)
    slopes = jax.jacfwd(lambda at: fence.place(None, at)[0])(straight)
    assert np.all((fence.low < point) & (point < fence.high))
    assert log_volume == pytest.approx(np.linalg.slogdet(slopes)[1])
    np.testing.assert_allclose(fence.straighten(None, point), straight)


@pytest.mark.slow
def test_a_prior_that_reaches_past_a_range_is_sampled_as_truncated():
    rows = dj.Observe([1.0], [1.0], "Normal(s, 0.2)")
    found = dj.fit(MODEL, priors={"s": "Normal(0.8, 1)"}, observe=rows, draws=2000, progress=False)
    centre, sd = (0.8 + 25) / 26, 26**-0.5
    exact = stats.truncnorm(-centre / sd, (1 - centre) / sd, centre, sd)
    assert found.converged and "s presses on the upper end of its range" in repr(found)
    np.testing.assert_allclose(
        np.quantile(found.draws("s"), [0.1, 0.5, 0.9]), exact.ppf([0.1, 0.5, 0.9]), atol=0.015
    )
