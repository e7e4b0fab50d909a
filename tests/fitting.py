"""Fits made from draws that are known, so that what uses a fit is tested without sampling."""

import jax
import numpy as np

import drugjax as dj
from drugjax.calibration.program import compile_program
from drugjax.checks.posterior import Posterior, Record

_potentials = jax.jit(lambda program, points: jax.lax.map(program.potential, points)[0])


def log_densities(calibration, points):
    points = np.reshape(np.asarray(points, float), (len(points), -1))
    return -np.asarray(_potentials(compile_program(calibration), points))


def grid_quantiles(calibration, grid):
    """The median and the 95% interval of a fit's one unknown, on its unbounded scale."""
    heights = log_densities(calibration, grid)
    weights = np.exp(heights - heights.max())
    return np.interp([0.5, 0.025, 0.975], (weights.cumsum() - weights / 2) / weights.sum(), grid)


def fit_of(calibration, method="map", **draws):
    """Each array has the draws on its first axis. A walk's begin with its 0."""
    arrays = {name: np.reshape(v, (2, -1, *np.shape(v)[1:])) for name, v in draws.items()}
    shape = next(iter(arrays.values())).shape[:2]
    found = Posterior.of(
        calibration,
        Record(method, 0, {}, "explicit", "there is no R0 here"),
        posterior=arrays,
        prior=arrays,
        sample_stats={
            name: np.zeros(shape, int) for name in ("diverging", "n_steps", "failed_solves")
        },
    )
    return dj.Fit(calibration, found.record, found.data)
