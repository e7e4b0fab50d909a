"""Diagnostics of chains. The only module that touches ArviZ, whose versions 0 and 1 differ."""

import math
import warnings
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import logsumexp, ndtri

from drugjax.errors import NumericalError

Chains = Float[np.ndarray, "chain draw *quantity"]


def _normal_scores(draws: Chains) -> Chains:
    count = draws.shape[0] * draws.shape[1]
    ranks = pd.DataFrame(draws.reshape(count, -1)).rank().to_numpy().reshape(draws.shape)
    return ndtri((ranks - 3 / 8) / (count + 1 / 4))


def mixing(draws: Chains) -> tuple[Any, Any]:
    """Bulk ESS and rank-normalised R-hat of split chains (Vehtari et al., 2021).

    NumPyro's estimators give ArviZ's figures, and spare each fit the seconds that ArviZ takes to
    load. Both are NaN for a quantity that is constant, or not always finite.
    """
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    count = 2 * half * len(draws)
    with np.errstate(all="ignore"):
        moves = np.ptp(draws, (0, 1)) > 1e-12 * np.abs(draws).max((0, 1))
        bulk = _normal_scores(halves)
        tails = _normal_scores(np.abs(halves - np.median(halves, (0, 1))))
        ess, most = effective_sample_size(bulk), count * np.log10(count)
        ess = np.where((ess > 0) & (ess < most), ess, most)
        r_hat = np.fmax(gelman_rubin(bulk), gelman_rubin(tails))
    return np.where(moves, ess, np.nan)[()], np.where(moves, r_hat, np.nan)[()]


def _arviz_loo(log_likelihood: Float[np.ndarray, "chain draw row"]) -> tuple[Any, Any]:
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
        try:
            result = arviz.loo(
                arviz.from_dict(groups) if modern else arviz.from_dict(**groups), pointwise=True
            )
        except ValueError as error:
            raise NumericalError(f"these draws are too few to cross-validate: {error}") from None
    return result.elpd_i if modern else result.loo_i, result.pareto_k


def psis_loo(log_likelihood: Float[np.ndarray, "chain draw row"]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's expected log predictive density when left out, and its Pareto k."""
    draws = np.sort(log_likelihood.reshape(-1, log_likelihood.shape[-1]), axis=0)
    # Where the largest weights are all equal, there is no tail to smooth and the plain estimate
    # is sound. A row that no unknown affects is such a one, and its score is exact.
    tailed = draws[math.isqrt(len(draws))] - draws[0] > 1e-9
    scores, shapes = np.log(len(draws)) - logsumexp(-draws, axis=0), np.zeros(len(tailed))
    if tailed.any():
        scores[tailed], shapes[tailed] = _arviz_loo(log_likelihood[..., tailed])
    return scores, shapes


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
