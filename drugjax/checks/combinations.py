"""Putting into words the combinations of inputs that some outputs can tell apart."""

from collections.abc import Collection, Sequence
from fractions import Fraction

import numpy as np
from jaxtyping import Float
from scipy.sparse.csgraph import connected_components

from drugjax.checks.trust import listed

_NULL, _ZERO = 1e-10, 1e-6


def _row_space(slopes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The projector onto what the outputs determine, by relative change of the inputs."""
    scaled = slopes * values[None, :]
    scaled = scaled[np.isfinite(scaled).all(1) & (np.abs(scaled).max(1) > 0)]
    if not len(scaled):
        return np.zeros((len(values), len(values)))
    _, strengths, axes = np.linalg.svd(
        scaled / np.abs(scaled).max(1, keepdims=True), full_matrices=False
    )
    kept = axes[strengths > _NULL * strengths[0]]
    return kept.T @ kept


def _echelon(projector: np.ndarray) -> np.ndarray:
    """A basis of the projector's range in which each row has an input of its own."""
    pivots: list[int] = []
    for column in range(len(projector)):
        if np.linalg.matrix_rank(projector[:, [*pivots, column]], _ZERO) > len(pivots):
            pivots.append(column)
    return np.linalg.solve(projector[np.ix_(pivots, pivots)], projector[pivots])


def _constant(samples: np.ndarray) -> Fraction | None:
    nearest = Fraction(float(samples[0])).limit_denominator(4)
    return nearest if nearest and np.allclose(samples, float(nearest), rtol=1e-4) else None


def power_product(factors: Sequence[tuple[str, float]]) -> str:
    def raised(name: str, power: float) -> str:
        return name if abs(power) == 1 else f"{name}^{abs(power):g}"

    above = " * ".join(raised(*factor) for factor in factors if factor[1] > 0) or "1"
    return " / ".join([above, *(raised(*factor) for factor in factors if factor[1] < 0)])


def _formula(names: Sequence[str], rows: np.ndarray, values: np.ndarray) -> str | None:
    """A product or a sum whose relative slopes are, at every trial point, in the ratio of
    `rows`.
    """
    forms = {
        "{}": np.ones_like(values),
        "(1 - {})": (values - 1) / values,
        "(1 + {})": (1 + values) / values,
    }
    for lead in forms.values():
        factors = []
        for i, name in enumerate(names):
            powers = {
                form: _constant(rows[:, i] * scale[:, i] / (rows[:, 0] * lead[:, 0]))
                for form, scale in forms.items()
            }
            factors += [
                (form.format(name), float(power)) for form, power in powers.items() if power
            ][:1]
        if len(factors) == len(names):
            return power_product(factors)
    weights = [
        _constant(rows[:, i] / values[:, i] * values[:, 0] / rows[:, 0]) for i in range(len(names))
    ]
    if not all(weights):
        return None
    terms = (
        f"{'+' if w > 0 else '-'} {'' if abs(w) == 1 else f'{abs(w)} * '}{name}"
        for w, name in zip(filter(None, weights), names, strict=True)
    )
    return " ".join(terms).removeprefix("+ ")


def exact_combinations(
    names: Sequence[str],
    shares: Collection[str],
    values: Float[np.ndarray, "trial input"],
    slopes: Float[np.ndarray, "trial output input"],
) -> tuple[list[str], list[str]]:
    """Formulas that are determined although their inputs are not, and a sentence for each group.

    Several trial points are needed: at u = 1/2 alone, 1 / u and 1 - u have the same slope.
    """
    projectors = np.array([_row_space(*pair) for pair in zip(slopes, values, strict=True)])
    groups = connected_components(np.abs(projectors).max(0) > _ZERO, directed=False)[1]
    formulas, sentences = [], []
    if idle := [
        name
        for name, weight in zip(names, np.diagonal(projectors.max(0)), strict=True)
        if weight < _ZERO
    ]:
        sentences.append(f"Nothing observed depends on {listed(idle)}.")
    for group in np.unique(groups):
        # Rates go first, so that formulas are solved for them and not for shares.
        members = np.array(
            sorted(np.flatnonzero(groups == group), key=lambda i: names[int(i)] in shares)
        )
        if len(members) == 1:
            continue
        bases = [_echelon(projector[np.ix_(members, members)]) for projector in projectors]
        found: list[str | None] = [None]
        if len({len(basis) for basis in bases}) == 1:
            found = []
            for rows in np.swapaxes(np.array(bases), 0, 1):
                used = sorted(np.flatnonzero(np.abs(rows).max(0) > _ZERO), key=lambda i: members[i])
                found.append(
                    _formula(
                        [names[i] for i in members[used]], rows[:, used], values[:, members[used]]
                    )
                )
        each = listed([names[i] for i in sorted(members)])
        if all(found):
            formulas += list(filter(None, found))
            verb = "is" if len(found) == 1 else "are"
            sentences.append(
                f"Only {listed(list(filter(None, found)))} {verb} determined, not {each} "
                "separately."
            )
        else:
            sentences.append(f"Only {len(bases[0])} combination(s) of {each} can be determined.")
    return formulas, sentences
