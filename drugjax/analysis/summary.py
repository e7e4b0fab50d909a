"""R0 with all that is said beside it: its state, its levels, and what it leaves out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from drugjax.analysis.counters import note_on, without_counters
from drugjax.analysis.drug_free import flow_names, still_accumulating, ways_back
from drugjax.analysis.generations import generations
from drugjax.analysis.invasion import second_drugs
from drugjax.analysis.labelled import level_labels, state_values
from drugjax.analysis.reproduction import Growth, answer, ask
from drugjax.errors import InputError
from drugjax.model.equations import Equations
from drugjax.model.model import Model, is_traced
from drugjax.model.strata import Axes, Strata
from drugjax.model.values import Values

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Reproduction:
    """`by` has the R0 of each level that does not interact with the others; `value` is the largest.

    `share` has the share of new users in each level that does, while use is still rare. Where a
    model has both kinds of strata, the shares sum to 1 within each level of `by`.
    """

    value: float
    state: Values
    by: Values | None
    share: Values | None
    set_aside: tuple[str, ...]
    notes: tuple[str, ...]
    strata: Strata
    by_strata: Axes
    share_strata: Axes

    def to_xarray(self) -> "xr.Dataset":
        """The state's compartments, with `r0`, and `r0_by` and `share` where there are any."""
        import xarray as xr

        found = self.state.to_xarray().assign(r0=self.value)
        for name, values, axes in (
            ("r0_by", self.by, self.by_strata),
            ("share", self.share, self.share_strata),
        ):
            if values is not None:
                levels = {axis: list(self.strata.levels[axis]) for axis in axes}
                shaped = np.reshape(list(values.values()), self.strata.shape(axes))
                found[name] = xr.DataArray(shaped, levels, axes)
        return found

    def __repr__(self) -> str:
        return "\n".join([f"R0 = {self.value:.6g}", *self.notes])


def _shares(equations: Equations, growth: Growth, axes: Axes) -> np.ndarray:
    """New users by level, over the strata that every compartment of entry has."""
    parts, by_cell = generations(equations), np.zeros(equations.size)
    by_cell[parts.blocks[:, parts.entries]] = growth.shares
    total = np.zeros(equations.strata.shape(axes))
    for name in {str(flow.target) for flow in equations.flows if flow.new}:
        own = by_cell[equations.state_spans[name]].reshape(equations.shape_of(name))
        total += own.sum(tuple(i for i, a in enumerate(equations.axes_of(name)) if a not in axes))
    return total.ravel() + 0.0


def reproduction(
    model: Model, *, at: float | None = None, invading: Sequence[str] | None = None
) -> Reproduction:
    """R0 with its drug-free state, and by level for a model with strata. The options are `r0`'s."""
    question = ask(model, at, invading)
    equations, strata = question.equations, question.equations.strata
    growth, free = answer(question)
    if is_traced(growth):
        raise InputError("reproduction cannot run under grad, jit or vmap; use r0")
    aside, apart = still_accumulating(equations), without_counters(equations).independent
    entered = [equations.axes_of(str(flow.target)) for flow in equations.flows if flow.new]
    shared = tuple(axis for axis in strata.names if all(axis in own for own in entered))
    notes, by, share = note_on(aside), None, None
    if apart:
        by = Values.of(level_labels(equations, apart), growth.by_block)
    if set(shared) - set(apart):
        shares = _shares(equations, growth, shared)
        if np.isnan(shares).any():
            notes.append(
                "Where separate groups tie for R0, or it is 0, new users have no one split."
            )
        if not np.isnan(shares).all():
            share = Values.of(level_labels(equations, shared), shares)
    for name, flows in ways_back(equations, free.state, question.parameters).items():
        notes.append(
            f"R0 leaves out the users that {name} makes through {flow_names(flows)}, so use may "
            f"spread with R0 below 1. To count them, list {name} among the users."
        )
    notes += [
        f"{', '.join(group)} can be absent while the other users are not. R0 does not say whether "
        f"they can spread then; their invasion number does (--invading {','.join(group)})."
        for group in (second_drugs(equations) if invading is None else ())
    ]
    state = state_values(equations, free.state, aside)
    return Reproduction(
        float(growth.value), state, by, share, aside, tuple(notes), strata, apart, shared
    )
