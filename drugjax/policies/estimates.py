"""Means and intervals over draws, and their Monte Carlo errors."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

INTERVAL = (0.025, 0.975)


class Estimate(NamedTuple):
    value: float
    mc_error: float


def mc_error(draws: Float[np.ndarray, "draw ..."]) -> Float[np.ndarray, "..."]:
    """The standard error of the mean, by batch means, as a chain's neighbouring draws are alike.

    A single draw is a model with nothing uncertain, which has no such error.
    """
    if len(draws) == 1:
        return np.zeros(draws.shape[1:])
    size = max(1, min(math.isqrt(len(draws)), len(draws) // 10))
    whole = len(draws) // size
    means = draws[: whole * size].reshape(whole, size, *draws.shape[1:]).mean(1)
    return np.sqrt((means - means[0]).var(0, ddof=1) * size / len(draws))


def estimate(draws: Float[np.ndarray, " draw"]) -> Estimate:
    return Estimate(float(draws.mean()), float(mc_error(draws)))


def summary(draws: Float[np.ndarray, "draw ..."]) -> dict[str, Float[np.ndarray, "..."]]:
    median, lower, upper = np.quantile(draws, (0.5, *INTERVAL), axis=0)
    return {
        "mean": draws.mean(0),
        "median": median,
        "lower": lower,
        "upper": upper,
        "mc_error": mc_error(draws),
    }
