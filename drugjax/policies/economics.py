"""Cost-effectiveness from draws of each scenario's cost and QALYs. Knows nothing of models."""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from drugjax.policies.estimates import Estimate, estimate, mc_error

Draws = Float[np.ndarray, "draw scenario"]
# Means that differ by no more than this share of their size differ only by rounding.
_ROUNDING = 1e-13


class Step(NamedTuple):
    """A scenario on the frontier, against the one before it. The cheapest has no `icer`."""

    scenario: int
    against: int | None
    icer: Estimate | None
    tied_with: int | None = None  # an earlier scenario with the same mean cost and QALYs


class Frontier(NamedTuple):
    steps: list[Step]
    dominated: dict[int, Literal["strong", "extended"]]


def icer(cost: Float[np.ndarray, " draw"], qalys: Float[np.ndarray, " draw"]) -> Estimate:
    """The ratio of mean differences, with its error by the delta method."""
    ratio = cost.mean() / qalys.mean()
    return Estimate(float(ratio), float(mc_error(cost - ratio * qalys) / abs(qalys.mean())))


def _tied_means(draws: Draws) -> Float[np.ndarray, " scenario"]:
    means = draws.mean(0)
    same = np.abs(means[:, None] - means[None, :]) <= _ROUNDING * np.abs(means)[:, None]
    return means[same.argmax(1)]


def frontier(cost: Draws, qalys: Draws) -> Frontier:
    """The scenarios that are best at some price of a QALY, by rising cost, and why others are not.

    One that lies on the line between its neighbours stays. Equal scenarios share their fate.
    """
    c, q = _tied_means(cost), _tied_means(qalys)
    everyone = range(len(c))
    twin = [next(j for j in everyone if (c[j], q[j]) == (c[i], q[i])) for i in everyone]
    dominated: dict[int, Literal["strong", "extended"]] = {}
    hull: list[int] = []

    def slope(low: int, high: int) -> float:
        return float((c[high] - c[low]) / (q[high] - q[low]))

    for i in sorted(set(twin), key=lambda i: (c[i], -q[i])):
        if hull and q[i] <= q[hull[-1]]:
            dominated[i] = "strong"
            continue
        while len(hull) > 1 and slope(hull[-2], hull[-1]) > slope(hull[-1], i) * (1 + 1e-9):
            dominated[hull.pop()] = "extended"
        hull.append(i)
    steps = []
    for before, own in zip([None, *hull], hull, strict=False):
        for i in (i for i in everyone if twin[i] == own):
            ratio = None
            if before is not None:
                ratio = icer(cost[:, i] - cost[:, before], qalys[:, i] - qalys[:, before])
            steps.append(Step(i, before, ratio, None if i == own else own))
    return Frontier(steps, {i: dominated[twin[i]] for i in everyone if twin[i] in dominated})


def net_benefit(cost: Draws, qalys: Draws, threshold: float) -> Draws:
    """Each scenario's net monetary benefit less the comparator's."""
    return threshold * (qalys - qalys[:, :1]) - (cost - cost[:, :1])


def wins(benefit: Draws) -> Draws:
    """1 for the best scenario in each draw, shared equally in a tie. Its mean is acceptability."""
    best = benefit == benefit.max(1, keepdims=True)
    return best / best.sum(1, keepdims=True)


def evpi(benefit: Draws) -> Estimate:
    """What knowing everything is worth: the mean regret of the choice that is best on average."""
    return estimate(benefit.max(1) - benefit[:, benefit.mean(0).argmax()])
