"""The only module that touches ArviZ, whose interface differs between versions 0 and 1."""

import functools
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

Chains = Float[np.ndarray, "chain draw"]


@functools.cache
def load_arviz() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    if hasattr(arviz, "Numba"):
        arviz.Numba.disable_numba()  # compiling would take longer than these sums
    return arviz


def mixing(draws: Chains) -> tuple[float, float]:
    """Bulk effective sample size and rank-normalised R-hat. One chain is compared with itself."""
    if not np.isfinite(draws).all() or np.ptp(draws) <= 1e-12 * np.abs(draws).max():
        return np.nan, np.nan
    if len(draws) == 1:
        draws = draws[:, : draws.shape[1] // 2 * 2].reshape(2, -1)
    arviz = load_arviz()
    with np.errstate(all="ignore"):
        return float(arviz.ess(draws, method="bulk")), float(arviz.rhat(draws, method="rank"))


def psis_loo(log_likelihood: Float[np.ndarray, "chain draw row"]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's expected log predictive density when left out, and its Pareto k."""
    arviz = load_arviz()
    groups = {"posterior": {"x": log_likelihood.sum(-1)}, "log_likelihood": {"y": log_likelihood}}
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
