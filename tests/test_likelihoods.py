"""Supports and ranges of likelihoods, against SciPy."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, special, stats

import drugjax as dj
from drugjax.calibration.laws import as_law
from drugjax.calibration.ranges import log_range, require_ranges
from drugjax.calibration.support import log_probability

INF = np.inf
COUNTS = [(-INF, 4), (1, 9), (0, 129), (0, 130), (11, INF), (100, 5000), (3000, INF), (0, INF)]
POSITIVE = [(-INF, 0.5), (2, 3), (2.999, 3), (1, INF), (400, INF), (0, 1e-3), (0, INF)]
REAL = [(-INF, -30), (-1, 4), (3, 3.001), (40, 41), (2, INF), (-INF, 60), (-1e4, 1e4)]
SHARES = [(-INF, 0.01), (0.2, 0.3), (0.95, INF), (0, 1)]
FAMILIES = {
    "Poisson(m)": (stats.poisson, [1e-12, 3, 70, 2900, 1e5], COUNTS),
    "NegativeBinomial2(m, 0.7)": (lambda m: stats.nbinom(0.7, 0.7 / (0.7 + m)), [0.1, 900], COUNTS),
    "Binomial(4000, m)": (lambda m: stats.binom(4000, m), [1e-4, 0.03, 0.99], COUNTS),
    "Normal(m, 0.5)": (lambda m: stats.norm(m, 0.5), [0.3, 20], REAL),
    "LogNormal(m, 0.1)": (lambda m: stats.lognorm(0.1, scale=np.exp(m)), [1], POSITIVE),
    "StudentT(m, 1, 0.5)": (lambda m: stats.t(m, 1, 0.5), [1, 30], REAL),
    "Gamma(m, 2)": (lambda m: stats.gamma(m, scale=0.5), [0.3, 5, 900], POSITIVE),
    "Beta(m, 40)": (lambda m: stats.beta(m, 40), [0.5, 12], SHARES),
    "TruncatedNormal(m, 2, low=0)": (lambda m: stats.truncnorm(-m / 2, INF, m, 2), [1], POSITIVE),
}


def exact_range(law, low, high):
    """By adding every count, or by adaptive quadrature of the density over its largest value."""
    low, high = max(low, law.support()[0]), min(high, law.support()[1])
    if hasattr(law.dist, "pmf"):
        return special.logsumexp(law.logpmf(np.arange(low, min(high, 2e5) + 1)))
    if (plain := max(law.cdf(high) - law.cdf(low), law.sf(low) - law.sf(high))) > 1e-5:
        return np.log(plain)
    end = low if law.median() < low else high
    top = law.logpdf(end)
    reach = 60 / abs((law.logpdf(end * (1 + 1e-6)) - top) / (1e-6 * end))
    if law.dist.name not in ("t", "lognorm"):
        low, high = max(low, end - reach), min(high, end + reach)
    scaled = integrate.quad(lambda y: np.exp(law.logpdf(y) - top), low, high, epsabs=0, limit=200)
    return top + np.log(scaled[0])


@pytest.mark.parametrize("text", FAMILIES)
def test_a_range_has_scipys_probability_and_slope_in_both_tails(text):
    family, arguments, ranges = FAMILIES[text]
    m, low, high = np.array([(m, *ends) for m in arguments for ends in ranges]).T

    def exact(m):
        return np.array(
            [exact_range(family(a), *ends) for a, *ends in zip(m, low, high, strict=True)]
        )

    def total(m):
        found = log_range(as_law(text).build({"m": m}), low, high)
        return found.sum(), found

    slopes, found = jax.jit(jax.grad(total, has_aux=True))(m)
    np.testing.assert_allclose(found, exact(m), rtol=1e-8, atol=2e-6)
    by_log = (exact(m * np.exp(1e-5)) - exact(m * np.exp(-1e-5))) / 2e-5
    np.testing.assert_allclose(slopes * m, by_log, rtol=1e-4, atol=2e-4)


def test_a_short_range_of_counts_works_with_any_likelihood_for_counts():
    law = dist.ZeroInflatedPoisson(0.3, np.array([2.0, 2.0]))
    found = log_range(law, np.array([-INF, 1]), np.array([4.0, 2]), counts=5)
    poisson = stats.poisson(2)
    expected = [0.3 + 0.7 * poisson.cdf(4), 0.7 * poisson.pmf([1, 2]).sum()]
    np.testing.assert_allclose(np.exp(found), expected, rtol=1e-12)
    with pytest.raises(dj.InputError, match="ZeroInflatedPoisson, a range may hold"):
        require_ranges(law, wide=True)
    with pytest.raises(dj.InputError, match="Pareto cannot take"):
        require_ranges(dist.Pareto(1.0, 2.0), wide=False)


@pytest.mark.parametrize(
    ("text", "good", "bad", "value"),
    [
        ("Uniform(0.8 * m, 1.2 * m)", 100, 1, 100),
        ("TruncatedNormal(0, 1, low=m)", 0, 2, 1),
        ("Pareto(m, 2)", 1, 3, 2),
        ("Binomial(m, 0.5)", 7.5, 4.5, 5),
        ("Poisson(m)", 0, -3, 0),
        ("NegativeBinomial2(m, 5)", 1, -1, 0),
        ("Gamma(m, 1)", 0.5, -0.5, 1),
    ],
)
def test_a_likelihood_gives_nothing_outside_its_support_or_with_impossible_arguments(
    text, good, bad, value
):
    found = jax.jit(lambda m: log_probability(as_law(text).build({"m": m}), float(value)))
    assert np.isfinite(found(float(good))) and found(float(bad)) == -INF
