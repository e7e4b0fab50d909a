"""Sentences on the parameters that a policy could move."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from drugjax.analysis.batch_r0 import batch_r0
from drugjax.analysis.search import use_can_persist
from drugjax.checks.trust import listed
from drugjax.model.model import Model, parameter_info
from drugjax.reports.meanings import levers_of, why_not_levers
from drugjax.solve.batch import Batch
from drugjax.solve.varying import FACTOR
from drugjax.sweeps.designs import limits_for

_MOST_NAMED = 6
_FACTORS = np.array([1.5, 2, 4, 10, 40])


def _ranked(model: Model, indices: pd.Series) -> pd.Series:
    whole = indices[indices.index.isin(model.parameters) & (indices.abs() > 1e-9)]
    return whole.sort_values(key=lambda v: v.abs().round(9), ascending=False, kind="stable")


def lever_sentence(model: Model, indices: pd.Series) -> str:
    """Names the three largest levers, any that tie with the third, and what was passed over."""
    ranked, known = _ranked(model, indices), parameter_info(type(model))
    if ranked.empty:
        return "No parameter moves R0."

    def described(own: pd.Series) -> str:
        about = {name: f"{info.about}, " * bool(info.about) for name, info in known.items()}
        named = own.head(_MOST_NAMED).items()
        return listed([f"{name} ({about[str(name)]}{index:+.2f})" for name, index in named])

    movable = ranked.index.isin(levers_of(model))
    least = ranked[movable].abs().iloc[:3].min() * (1 - 1e-6) if movable.any() else 0.0
    top, others = (own[own.abs() >= least] for own in (ranked[movable], ranked[~movable]))
    found = []
    if len(top):
        verb = "levers on R0 are" if len(top) > 1 else "lever on R0 is"
        found.append(f"The strongest {verb} {described(top)}.")
    if len(others):
        found.append(f"R0 also moves with {described(others)}, {why_not_levers(model)}.")
    return " ".join([*found, "Each figure is the % change in R0 for 1% more."])


def weak_levers(model: Model, indices: Mapping[str, float], enough: float) -> list[str]:
    """Levers that take R0 below `enough`, which ends use by another route, and yet leave use."""
    ranked, found = _ranked(model, pd.Series(indices)), []
    for name, index in ranked[ranked.index.isin(levers_of(model))].head(_MOST_NAMED).items():
        batch = Batch.of(model, [label := f"{name}{FACTOR}"], [])
        limits = limits_for(model, label, batch.varied[0], batch.base)
        factors = np.unique(np.clip(_FACTORS ** -np.sign(index), *limits))
        inputs = Batch.of(model, [label], [factors]).inputs()
        r0 = batch_r0(Batch.whole(batch.equations, inputs))[0]
        for place in (own for own in np.argsort(r0) if r0[own] < enough):
            if use_can_persist(batch.equations, *batch.equations.split(inputs[:, place])):
                found.append(f"{factors[place]:.3g} times {name} gives R0 = {r0[place]:.3g}")
                break
    if not found:
        return []
    return [f"A lever can lower R0 while use persists, in a stable endemic state: {listed(found)}."]
