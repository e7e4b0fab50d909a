"""Diagnostics of chains. The only module that touches ArviZ, whose versions 0 and 1 differ."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

Chains = Float[np.ndarray, "chain draw"]


def _normal_scores(draws: Chains) -> Chains:
    ranks = pd.Series(draws.ravel()).rank().to_numpy().reshape(draws.shape)
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))


def mixing(draws: Chains) -> tuple[float, float]:
    """Bulk ESS and rank-normalised R-hat of split chains (Vehtari et al., 2021).

    NumPyro's estimators give ArviZ's figures, and spare each fit the seconds that ArviZ takes to
    load.
    """
    if not np.isfinite(draws).all() or np.ptp(draws) <= 1e-12 * np.abs(draws).max():
        return np.nan, np.nan
    half = draws.shape[1] // 2
    halves = np.vstack([draws[:, :half], draws[:, -half:]])
    bulk, tails = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves)))
    with np.errstate(all="ignore"):
        ess, most = float(effective_sample_size(bulk)), bulk.size * np.log10(bulk.size)
        return ess if 0 < ess < most else most, float(max(gelman_rubin(bulk), gelman_rubin(tails)))


def psis_loo(log_likelihood: Float[np.ndarray, "chain draw row"]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's expected log predictive density when left out, and its Pareto k."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    groups: Any = {
        "posterior": {"x": log_likelihood.sum(-1)},
        "log_likelihood": {"y": log_likelihood},
    }
    modern = int(arviz.__version__.split(".")[0]) >= 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about large k, which the caller reports
        result = arviz.loo(
            arviz.from_dict(groups) if modern else arviz.from_dict(**groups), pointwise=True
        )
    return np.asarray(result.elpd_i if modern else result.loo_i), np.asarray(result.pareto_k)


def separate_modes(points: Float[np.ndarray, "chain draw unknown"]) -> list[list[int]]:
    """Groups of chains. Chains of different groups lie many standard deviations apart."""
    means, spreads = points.mean(1), points.std(1)
    groups: list[list[int]] = []
    for chain in range(len(points)):
        for group in groups:
            if np.all(
                np.abs(means[chain] - means[group[0]]) <= 2 * (spreads[chain] + spreads[group[0]])
            ):
                group.append(chain)
                break
        else:
            groups.append([chain])
    return groups
