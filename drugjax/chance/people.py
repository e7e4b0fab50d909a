"""An initial state as whole people."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from drugjax.errors import InputError
from drugjax.model.equations import Equations
from drugjax.model.model import checked

MOST_PEOPLE = 2.0**52
_MOST_AS_SHARES = 1.5  # a total below this, in fractions, is not a count of people
_MATTERS = 0.01  # the share by which rounding may change a compartment without a warning


class Whole(NamedTuple):
    people: Float[np.ndarray, "... cell"]
    note: str  # empty if nothing was rounded
    matters: bool


def _is_whole(values: np.ndarray) -> np.ndarray:
    return np.abs(values - np.rint(values)) <= 1e-12 * np.maximum(values, 1)


def people_in_a_unit(state: Float[np.ndarray, "... cell"], population: Any) -> float:
    if population is not None:
        return float(checked("population", population, (1e-300, MOST_PEOPLE)))
    shares = (state.sum(-1) < _MOST_AS_SHARES) & ~_is_whole(state).all(-1)
    if np.mean(shares) > 0.5:
        raise InputError(
            f"the initial state adds up to {np.median(state.sum(-1)):.6g}, so it is in shares, and "
            "chance needs whole people. Give the model a population, or use --population N "
            "(population=N)"
        )
    return 1.0


def _rounded(cells: Float[np.ndarray, "... cell"]) -> np.ndarray:
    """By largest remainders, so that many small cells keep their total."""
    whole = np.floor(cells)
    spare = np.floor((cells - whole).sum(-1, keepdims=True) + 0.5)
    ranks = np.argsort(np.argsort(whole - cells, axis=-1, kind="stable"), axis=-1)
    return whole + (ranks < spare)


def whole_people(equations: Equations, given: Float[np.ndarray, "... cell"]) -> Whole:
    if not np.all(given.sum(-1) < MOST_PEOPLE):
        raise InputError(f"random runs count {MOST_PEOPLE:.3g} people at most")
    spans = equations.state_spans
    people = np.concatenate([_rounded(given[..., span]) for span in spans.values()], -1)
    changes, matters = [], False
    for name, span in spans.items():
        before, after = given[..., span], people[..., span]
        if _is_whole(before).all():
            continue
        matters |= bool(np.abs(after - before).sum() > _MATTERS * before.sum())
        totals = f" from {before.sum():.10g} to {after.sum():.0f}" * (given.ndim == 1)
        changes.append(f"{name}{totals}{' over its cells' * (before.shape[-1] > 1)}")
    listed = ", ".join(changes[:8]) + f" and {len(changes) - 8} more" * (len(changes) > 8)
    note = f"The initial state was rounded to whole people: {listed}." if changes else ""
    return Whole(people, note, matters)
