"""The sampler on hierarchies, against closed forms and quadrature."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from drugjax.errors import InputError
from drugjax.sampling import approximate, chains
from drugjax.sampling.chart import placed, straightened
from drugjax.sampling.hierarchy import tiers
from drugjax.sampling.hierarchy.build import anchored
from drugjax.sampling.hierarchy.survey import survey_hierarchy
from drugjax.sampling.target import silent

AREAS, YEARS = 6, 8
SIZE = 3 + AREAS * YEARS + YEARS - 1


class Site(NamedTuple):
    name: str
    places: np.ndarray
    axes: tuple = ()
    parents: tuple = ()


LEVEL = Site("level", 3 + np.arange(AREAS), ("area",))
NATIONAL = Site("national", 3 + AREAS + np.arange(YEARS - 1), ("year",), ("a",))
LOCAL = Site(
    "local", np.arange(2 + AREAS + YEARS, SIZE).reshape(-1, AREAS), ("step", "area"), ("b",)
)
LATENT = [LEVEL, NATIONAL, LOCAL]
CURVE = np.repeat(np.linspace(0, 1, YEARS) ** 2, AREAS)


def values(point):
    steps = point[NATIONAL.places][:, None] + point[LOCAL.places]
    return jnp.vstack([point[LEVEL.places], steps]).cumsum(0)


DESIGN = np.asarray(jax.jacobian(values)(np.zeros(SIZE))).reshape(-1, SIZE)[:, 3:]


class Panel(eqx.Module):
    """Normal data about two walks and a curve of size c^power. The point is c, the logarithms of
    the walks' HalfNormal(0.2) scales, then the latent values.
    """

    data: jax.Array
    noise: jax.Array
    power: jax.Array
    mixing: jax.Array

    def prior_shape(self, point):
        counts = np.array([3 + AREAS, YEARS - 1, LOCAL.places.size])
        scales = jnp.exp(jnp.append(0, point[1:3]))[np.repeat(np.arange(3), counts)]
        return jnp.zeros(SIZE), scales

    def log_prior(self, point):
        normal = jax.scipy.stats.norm.logpdf(point, *self.prior_shape(point))
        half_normal = point[1:3] - (jnp.exp(point[1:3]) / 0.2) ** 2 / 2
        return normal[0] + half_normal.sum() + normal[3:].sum()

    def potential(self, point):
        own = values(point)
        mean = (own + self.mixing * own.mean(1, keepdims=True)).ravel()
        mean += jnp.where(self.power == 2, point[0] ** 2, jnp.sinh(point[0])) * CURVE
        misfit = jnp.sum(((self.data - mean) / self.noise) ** 2) / 2
        return misfit - self.log_prior(point), jnp.int32(0)


def panel(noise, local=0.1, curve=0.3, power=1, mixing=0.0):
    rng = np.random.default_rng(0)
    scales = np.repeat([1, 0.1, local], [AREAS, YEARS - 1, LOCAL.places.size])
    data = DESIGN @ rng.normal(0, scales) + curve * CURVE + rng.normal(0, noise, len(CURVE))
    return Panel(data, *map(np.float64, (noise, power, mixing)))


def surveyed(target, in_full=False):
    prior = np.random.default_rng(1).standard_normal((200, SIZE))
    prior[:, 1:3] = np.log(0.2 * np.abs(prior[:, 1:3]))
    prior[:, 3 + AREAS :] *= 0.1
    with pytest.MonkeyPatch.context() as patch:
        if not in_full:
            patch.setattr("drugjax.sampling.hierarchy.survey._MANY_SEARCHES", 2)
        return survey_hierarchy(target, LATENT, prior, 0, silent, can_harden=False)


def exact_moments(target):
    """Of c and the two log scales, with the latent values integrated out in closed form."""
    grid = np.linspace(-2.5, 2.5, 101), np.linspace(-11, 0.5, 60), np.linspace(-14, 0.5, 250)
    parts = np.split(DESIGN, [AREAS, AREAS + YEARS - 1], axis=1)
    level, national, local = (part @ part.T for part in parts)
    residuals = target.data[:, None] - CURVE[:, None] * np.sinh(grid[0])
    heights = np.zeros([len(axis) for axis in grid])
    for j, a in enumerate(grid[1]):
        rest = level + np.exp(2 * a) * national + target.noise**2 * np.eye(len(CURVE))
        white = np.linalg.inv(np.linalg.cholesky(rest))
        sizes, basis = np.linalg.eigh(white @ local @ white.T)
        variances = 1 + np.outer(sizes.clip(0), np.exp(2 * grid[2]))
        heights[:, j] = -((basis.T @ white @ residuals).T ** 2) @ (1 / variances) / 2
        heights[:, j] += np.log(np.diag(white)).sum() - np.log(variances).sum(0) / 2
    c, a, b = mesh = np.meshgrid(*grid, indexing="ij")
    heights += stats.norm.logpdf(c) + sum(
        s + stats.halfnorm.logpdf(np.exp(s), 0, 0.2) for s in (a, b)
    )
    weights = np.exp(heights - heights.max())
    means = np.array([np.average(axis, weights=weights) for axis in mesh])
    squares = np.array([np.average(axis**2, weights=weights) for axis in mesh])
    return means, np.sqrt(squares - means**2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "local"), [(0.003, 0.1), (0.5, 0.1), (0.003, 0.0)], ids=["sharp", "faint", "funnel"]
)
def test_sharp_data_faint_data_and_funnels_need_no_choice_of_coordinates(noise, local):
    found = surveyed(target := panel(noise, local))
    settings = chains.Settings(chains=4, warmup=400, draws=1000, target_accept=0.8, seed=0)
    sampled = chains.sample(
        target, found.charts, settings, evaluate=found.evaluate, refit=found.refit
    )
    (means, sds), draws = exact_moments(target), sampled.points[..., :3].reshape(-1, 3)
    assert len(found.modes) == 1 and not sampled.statistics["diverging"].any()
    assert np.all(np.abs(draws.mean(0) - means) < 0.1 * sds)
    np.testing.assert_allclose(draws.std(0), sds, rtol=0.12)
    assert sampled.statistics["n_steps"].mean() < 32
    last = sampled.points[0, -1]
    assert sampled.statistics["lp"][0, -1] == pytest.approx(-target.potential(last)[0])


@pytest.mark.slow
def test_the_approximations_integrate_the_latent_values_out():
    found = surveyed(target := panel(0.003))
    means, sds = exact_moments(target)
    fitted, settled = approximate.variational(target, found.charts[0], 0)
    assert found.modes[0].settled and settled
    for chart, within in ((found.charts[0], 0.4), (fitted, 0.2)):
        draws = approximate.draw(target, chart, 1000, 0)[:, :3]
        assert np.all(np.abs(draws.mean(0) - means) < within * sds)
        np.testing.assert_allclose(draws.std(0), sds, rtol=0.3)


@pytest.mark.slow
def test_a_hierarchys_second_mode_is_found():
    modes = surveyed(panel(0.05, curve=4, power=2), in_full=True).modes
    assert sorted(mode.point[0] for mode in modes) == pytest.approx([-2, 2], abs=0.2)
    assert [mode.share for mode in modes] == pytest.approx([0.5, 0.5], abs=0.1)


@pytest.mark.parametrize(("mixing", "blocks"), [(0.0, AREAS), (0.5, 1)])
def test_the_bend_is_invertible_counts_its_jacobian_and_makes_a_normal_round(mixing, blocks):
    target, rng = panel(0.05, mixing=mixing), np.random.default_rng(2)
    point = np.append([0.2, -2, -2.5], rng.normal(0, 0.1, SIZE - 3))
    structure = tiers.find_structure(target, LATENT, point)
    assert len(structure.tiers[-1]) == blocks and structure.felt.tolist() == [True, False, False]
    bend = anchored(target, structure, point)

    straight = np.append(point[:3], np.zeros(SIZE - 3))
    slopes = jax.jit(jax.jacfwd(lambda at: bend.place(target, at)[0]))
    hessian = jax.jit(jax.hessian(lambda at: target.potential(at)[0]))(point)[3:, 3:]
    latent = np.asarray(slopes(straight))[3:, 3:]
    np.testing.assert_allclose(latent.T @ hessian @ latent, np.eye(SIZE - 3), atol=1e-6)
    np.testing.assert_allclose(placed(bend, target, straight)[0], point, atol=1e-12)
    for far in straight + rng.normal(0, 2, (5, SIZE)):
        there, log_volume = placed(bend, target, far)
        assert log_volume == pytest.approx(np.linalg.slogdet(slopes(far))[1])
        np.testing.assert_allclose(straightened(bend, target, there), far, atol=1e-7)


def test_which_unknowns_are_latent():
    scale, by_area = Site("s", np.array(0)), Site("by_area", np.arange(1, 5), ("area",), ("s",))
    cells = Site("cells", np.arange(5, 13).reshape(4, 2), ("area", "sex"), ("by_area",))
    assert [site.name for site in tiers.latent_sites([scale, by_area, cells])] == ["cells"]
    assert tiers.latent_sites([scale, by_area._replace(parents=())]) == []
    with pytest.raises(InputError, match="at most 500 unknowns"):
        tiers.latent_sites([by_area._replace(places=np.arange(501)), cells])


class Line(eqx.Module):
    """One long walk with steps of a known size, seen with noise: no hyperparameter and no block."""

    data: jax.Array

    def prior_shape(self, point):
        return jnp.zeros_like(point), jnp.full_like(point, 0.2)

    def log_prior(self, point):
        return -jnp.sum((point / 0.2) ** 2) / 2

    def potential(self, point):
        misfit = jnp.sum(((self.data - point.cumsum()) / 0.1) ** 2) / 2
        return misfit - self.log_prior(point), jnp.int32(0)


def test_a_walk_with_no_hyperparameter_gets_its_exact_normal():
    rng, sums = np.random.default_rng(0), np.tri(120)
    target, walk = Line(np.sin(np.arange(120) / 9)), Site("walk", np.arange(120), ("time",))
    latent, prior = tiers.latent_sites([walk]), rng.normal(0, 0.2, (50, 120))
    (chart,) = survey_hierarchy(target, latent, prior, 0, silent, can_harden=False).charts
    covariance = np.linalg.inv(25 * np.eye(120) + 100 * sums.T @ sums)
    centre, *moved = chart.points(target, np.vstack([np.zeros(120), np.eye(120)]))
    np.testing.assert_allclose(centre, 100 * covariance @ sums.T @ target.data, atol=1e-3)
    np.testing.assert_allclose((moved - centre).T @ (moved - centre), covariance, atol=1e-8)
