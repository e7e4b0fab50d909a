"""Six areas with few deaths, some of them hidden, against the posterior by quadrature."""

import numpy as np
import pytest
from helpers import make
from scipy import stats

import drugjax as dj
from drugjax.checks.run import run
from drugjax.files.fit_checkpoint import FitCheckpoint

AREAS = list("ABCDEF")
USERS = np.array([300.0, 600, 900, 1500, 2000, 3000])
# By year and area. NaN is a count from 1 to 9.
DEATHS = np.array(
    [
        [0, np.nan, np.nan, 12, np.nan, 19],
        [0, np.nan, 11, np.nan, 10, 14],
        [np.nan, 0, np.nan, 15, np.nan, 17],
    ]
)
PANEL = dj.Calibration(
    make(
        {"U": USERS.tolist()},
        {"k": {"by": "area", "value": 0.005}},
        ["U>: k * U"],
        strata={"area": AREAS},
    ),
    priors={
        "centre": "Normal(log(0.005), 1)",
        "spread": "HalfNormal(0.7)",
        "level": {"by": "area", "prior": "Normal(centre, spread)"},
    },
    set={"k": "exp(level)"},
    observe=dj.Observe(
        np.repeat([1, 2, 3], 6),
        DEATHS.ravel(),
        "Poisson(total(f0))",
        period=1,
        by={"area": AREAS * 3},
        bounds=[np.where(np.isnan(DEATHS), end, np.nan).ravel() for end in (1, 9)],
    ),
)


@pytest.fixture(scope="module")
def exact():
    """{name: (mean, sd)}. Given the centre and the spread, each area is one more integral."""
    table = np.linspace(-14, 0, 5000)
    rate = np.exp(table)[:, None, None]
    mean = USERS * -np.expm1(-rate) * np.exp(-rate * np.arange(3)[:, None])
    hidden = stats.poisson.pmf(np.arange(1, 10), mean[..., None]).sum(-1)
    likelihood = np.where(np.isnan(DEATHS), hidden, stats.poisson.pmf(DEATHS, mean)).prod(1)
    centre, spread, z = np.meshgrid(
        np.linspace(-8, -3, 81), np.arange(0.015, 3, 0.03), np.linspace(-6, 6, 161), indexing="ij"
    )
    level = centre + spread * z
    areas = [np.interp(level, table, own) * stats.norm.pdf(z) for own in likelihood.T]
    weights = stats.norm.pdf(centre, np.log(0.005)) * stats.halfnorm.pdf(spread, 0, 0.7)
    weights *= np.prod([area.sum(2, keepdims=True) for area in areas], axis=0)

    def moments(values, weights):
        mean = np.average(values, weights=weights)
        return mean, np.sqrt(np.average((values - mean) ** 2, weights=weights))

    found = {"centre": moments(centre, weights), "spread": moments(spread, weights)}
    for name, area in zip(AREAS, areas, strict=True):
        given = area / np.maximum(area.sum(2, keepdims=True), 1e-300)
        found[f"level[{name}]"] = moments(level, weights * given)
    return found


@pytest.mark.slow
def test_small_and_hidden_counts_match_quadrature_with_no_divergences(exact, tmp_path):
    def kill(stage, share):
        if stage == "Sampling" and len(list(kept.folder.glob("*.npz"))) > 12:
            raise KeyboardInterrupt

    # The fit is killed and resumed too, once its chart has been fitted again.
    kept, stages = FitCheckpoint(tmp_path, PANEL, 0, patience=0), []
    with pytest.raises(KeyboardInterrupt):
        run(PANEL, "nuts", 0, kill, kept)
    found = run(PANEL, "nuts", 0, lambda stage, share: stages.append(stage), kept)
    assert stages.count("Resuming") > 12
    assert found.converged and found.divergences == 0
    for name, (mean, sd) in exact.items():
        row = found.summary().loc[name]
        assert row["ess_bulk"] > 1000
        assert row["mean"] == pytest.approx(mean, abs=4 * sd / np.sqrt(row["ess_bulk"])), name
        assert row["sd"] == pytest.approx(sd, rel=0.08), name


@pytest.mark.slow
def test_map_does_not_put_the_spread_at_0(exact):
    table = dj.fit(PANEL, method="map", progress=False).summary()
    for name, (mean, sd) in exact.items():
        assert table.loc[name, "median"] == pytest.approx(mean, abs=0.5 * sd), name
