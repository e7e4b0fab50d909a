"""EVPPI: what it is worth to learn one unknown, by regressing net benefit on it."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from scipy.interpolate import BSpline
from scipy.special import ndtri

from drugjax.policies.economics import Draws
from drugjax.policies.estimates import Estimate, mc_error

MIN_DRAWS = 100
_PIECES = (1, 2, 4, 8, 16)
_DRAWS_PER_TERM = 20
Basis = Float[np.ndarray, "draw term"]  # orthonormal columns, with the draws in rising order


def _spline_bases(count: int) -> list[Basis]:
    """Cubic splines of the normal score, which are the same for every unknown."""
    scores = ndtri((np.arange(count) + 0.5) / count)
    bases = []
    for pieces in _PIECES:
        if (pieces + 3) * _DRAWS_PER_TERM <= count:
            inner = ndtri(np.arange(1, pieces) / pieces)
            knots = np.concatenate([[scores[0]] * 4, inner, [scores[-1]] * 4])
            bases.append(np.linalg.qr(BSpline.design_matrix(scores, knots, 3).toarray())[0])
    return bases


def _best_basis(bases: list[Basis], benefit: Draws) -> Basis:
    """By BIC, under which an unknown that does not matter gets a flat line, and no value."""
    squares = (benefit**2).sum(0)
    if not (varies := squares > 0).any():
        return bases[0]

    def criterion(basis: Basis) -> float:
        left = 1 - ((basis.T @ benefit[:, varies]) ** 2).sum(0) / squares[varies]
        fit = len(basis) * np.log(np.maximum(left, 1e-14))
        return float((fit + basis.shape[1] * np.log(len(basis))).sum())

    return min(bases, key=criterion)


def evppi(
    benefit: Draws, unknowns: Mapping[str, Float[np.ndarray, " draw"]]
) -> dict[str, Estimate]:
    """For each unknown alone. The error covers the draws' noise in both the curve and its mean."""
    count, chosen = len(benefit), benefit.mean(0).argmax()
    gains = benefit - benefit[:, [chosen]]
    mean, splines = gains.mean(0), _spline_bases(count)
    found = {}
    for name, values in unknowns.items():
        order = np.argsort(values)
        if values[order[0]] == values[order[-1]]:
            found[name] = Estimate(0.0, 0.0)
            continue
        centred = gains[order] - mean
        line = np.linalg.qr(np.stack([np.ones(count), values[order] - values.mean()], 1))[0]
        basis = _best_basis([line[:, :1], line, *splines], centred)
        fitted = basis @ (basis.T @ centred)
        expected = fitted + mean
        picked = np.eye(len(mean))[expected.argmax(1)]
        influence = np.empty(count)
        influence[order] = expected.max(1) + (basis @ (basis.T @ picked) * (centred - fitted)).sum(
            1
        )
        found[name] = Estimate(float(expected.max(1).mean()), float(mc_error(influence)))
    return found
