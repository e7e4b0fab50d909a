"""All the branches of equilibria as one parameter varies."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from drugjax._runtime import core_count
from drugjax.analysis.blocks import require_at_most
from drugjax.analysis.branches import follow_all, seeds_of
from drugjax.analysis.continuation import Curve, Entry
from drugjax.analysis.counters import note_on, set_aside, without_counters
from drugjax.analysis.drug_free import why_no_r0
from drugjax.analysis.family import Family, is_logarithmic
from drugjax.analysis.labelled import level_labels, own_parameters, states_to_xarray
from drugjax.analysis.long_run import core_state, require_autonomous
from drugjax.analysis.reproduction import why_none
from drugjax.analysis.search import STARTS, default_starts, search
from drugjax.analysis.threshold import Dial, Threshold, classify, crossings
from drugjax.errors import InputError, require_known
from drugjax.model.equations import Equations
from drugjax.model.model import Model, checked, equations_of, limits_of, unpack
from drugjax.model.values import Values

if TYPE_CHECKING:
    import xarray as xr

MAX_CELLS = 200
# Uneven, so that a seed does not land on a special value that is a round number.
_SEED_PLACES = (0.487, 0.0013, 0.9991, 0.037, 0.131, 0.263, 0.379, 0.619, 0.743, 0.877)


@dataclass(frozen=True)
class SpecialPoint:
    value: float
    r0: float  # NaN for a model without one
    state: Values


@dataclass(frozen=True)
class Invasion(SpecialPoint):
    """Where users who are absent from an endemic state begin to spread in it."""

    invading: tuple[str, ...]


@dataclass(frozen=True)
class Branch:
    """`states` has a column for each cell. Where levels do not interact, `level` is the one that
    has the users, and the one whose stability is given.
    """

    values: np.ndarray
    r0: np.ndarray
    states: pd.DataFrame
    stable: np.ndarray
    drug_free: bool
    level: str | None
    _equations: Equations = field(repr=False)

    @property
    def totals(self) -> pd.DataFrame:
        """The states with each compartment summed over its strata."""
        spans = self._equations.state_spans
        return pd.DataFrame(
            {name: self.states.iloc[:, own].sum(axis=1) for name, own in spans.items()}
        )

    def to_xarray(self) -> "xr.Dataset":
        """Each compartment, by `point` along the branch and by its strata."""
        along = {"value": self.values, "r0": self.r0, "stable": self.stable}
        found = states_to_xarray(self._equations, self.states.to_numpy(), "point")
        return found.assign_coords({k: ("point", v) for k, v in along.items() if k not in found})


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."


@dataclass(frozen=True)
class Bifurcation:
    """`threshold` is the lowest value at which R0 = 1; `thresholds` has each, with a and b.

    `no_r0` says why, if there is no R0 in some or all of the range.
    """

    model: Model
    parameter: str
    range: tuple[float, float]
    thresholds: list[Threshold]
    branches: list[Branch]
    folds: list[SpecialPoint]
    hopf: list[SpecialPoint]
    complete: bool
    invasions: list[Invasion] = field(default_factory=list)
    set_aside: tuple[str, ...] = ()
    no_r0: str | None = None

    @property
    def threshold(self) -> float | None:
        return self.thresholds[0].value if self.thresholds else None

    @property
    def direction(self) -> str | None:
        return self.thresholds[0].direction if self.thresholds else None

    def _lowest_endemic_r0(self) -> float:
        return min(
            (np.nanmin(b.r0, initial=1) for b in self.branches if not b.drug_free), default=1
        )

    @property
    def r0_to_end_use(self) -> float | None:
        """The R0 below which no endemic state was found, as this parameter and no other changes.

        None if use persists to the end of the range.
        """
        lowest = self._lowest_endemic_r0()
        at_fold = [fold.r0 for fold in self.folds if fold.r0 <= lowest + 1e-9]
        if at_fold:
            return min(at_fold)
        return 1.0 if lowest > 1 - 1e-6 and self.direction == "forward" else None

    def _on_r0(self) -> list[str]:
        name, found = self.parameter, []
        for one in self.thresholds:
            kind = "the coefficients give no direction"
            if one.direction:
                kind = f"the bifurcation is {one.direction}"
            terms = f" (a = {one.a:.3g}, b = {one.b:.3g})" if np.isfinite(one.a) else ""
            found.append(f"R0 = 1 at {name} = {one.value:.6g}, and {kind}{terms}.")
        if self.no_r0:
            found.append(_sentence(self.no_r0))
        elif not self.thresholds:
            found.append(f"R0 does not cross 1 in this range of {name}.")
        if self._lowest_endemic_r0() < 1 - 1e-6 or self.direction == "backward":
            needed = self.r0_to_end_use
            found.append(
                "R0 < 1 is not enough to end use that is established: "
                + (
                    f"if it is lowered through {name}, R0 must go below {needed:.4g}. Through "
                    "another parameter that figure differs, and there may be none."
                    if needed
                    else f"it persists to the end of this range of {name}; widen the range to "
                    "see how low R0 must go."
                )
            )
        return found

    def _on_points(self) -> list[str]:
        def place(point: SpecialPoint) -> str:
            r0 = f" (R0 = {point.r0:.4g})" if np.isfinite(point.r0) else ""
            return f"{self.parameter} = {point.value:.8g}{r0}"

        return [
            *(f"A fold lies at {place(point)}." for point in self.folds),
            *(
                f"A Hopf point, where oscillations begin or end, lies at {place(point)}."
                for point in self.hopf
            ),
            *(
                f"Use in {', '.join(point.invading)} can begin to invade an endemic state without "
                f"it at {place(point)}: there its invasion number crosses 1."
                for point in self.invasions
            ),
        ]

    def _on_ends(self) -> list[str]:
        users, found = equations_of(self.model).users, []
        for branch in self.branches:
            totals = branch.totals
            for end in () if branch.drug_free else (0, -1):
                gone = totals.iloc[end] < 1e-6 * totals.max()
                emptied = [str(c) for c in gone.index[gone] if c not in users]
                value = branch.values[end]
                at_edge = np.isclose(value, self.range, rtol=1e-4, atol=1e-6 * np.ptp(self.range))
                if emptied and not gone[list(users)].any() and not at_edge.any():
                    found.append(
                        f"A branch ends at {self.parameter} = {value:.4g}, where "
                        f"{' and '.join(emptied)} would turn negative."
                    )
        if not self.complete:
            found.append(
                "A branch could not be followed to its end, so folds and Hopf points may be "
                "missing."
            )
        return found

    def findings(self) -> list[str]:
        found = self._on_r0() + self._on_points() + self._on_ends()
        if any(branch.level for branch in self.branches):
            found.append(
                "Levels that do not interact have branches of their own, each with the other "
                "levels free of use. R0 is that of the highest level."
            )
        return found + note_on(self.set_aside)

    def __repr__(self) -> str:
        return "\n".join(self.findings())


def _dial(model: Model, label: str) -> Dial:
    equations, parameters, initial = unpack(model)
    name = label.partition("[")[0]
    require_known("parameter", [name], own_parameters(equations))
    chosen = np.zeros(len(equations.cells_of(name)), bool)
    chosen[equations.input_places(label) - equations.input_spans[name].start] = True
    index = equations.parameters.index(name)
    return Dial(equations, parameters, initial, index, chosen.reshape(equations.shape_of(name)))


def _why_no_r0(dial: Dial, label: str, grid: np.ndarray, r0: np.ndarray) -> str | None:
    absent = grid[np.isnan(r0)]
    if not len(absent):
        return None
    reason = why_none(*dial.at(absent[len(absent) // 2]))
    if len(absent) == len(grid):
        return reason
    where = f"= {absent[0]:.4g}"
    if len(absent) > 1:
        where = f"between {absent[0]:.4g} and {absent[-1]:.4g}"
    return f"for {label} {where}, {reason}"


def _apart(points: list[np.ndarray]) -> list[int]:
    """The distinct points, by rising value of the parameter."""
    kept = [i for i, p in enumerate(points) if all(np.abs(p - q).max() > 1e-6 for q in points[:i])]
    return sorted(kept, key=lambda i: points[i][-1])


class _Reader:
    """Turns the scaled points of curves into results."""

    def __init__(self, family: Family, has_r0: bool) -> None:
        self.family, self.core = family, family.found.core
        self.r0 = family.dial.r0_over if has_r0 else lambda own: np.full(len(own), np.nan)

    def value(self, point: np.ndarray) -> float:
        return float(np.clip(self.family.value(point[-1]), self.family.low, self.family.high))

    def special(self, point: np.ndarray) -> SpecialPoint:
        state = Values.of(self.core.cells, point[:-1] * self.family.sizes, self.core)
        value = self.value(point)
        return SpecialPoint(value, float(self.r0(np.array([value]))[0]), state)

    def specials(self, points: list[np.ndarray]) -> list[SpecialPoint]:
        return [self.special(points[i]) for i in _apart(points)]

    def invasion(self, entry: Entry) -> Invasion:
        names: list[str] = []
        for name, span in self.core.state_spans.items():
            own = np.array(self.core.cells[span])[entry.growth[span] > 0].tolist()
            names += [name] if len(own) == span.stop - span.start else own
        return Invasion(**vars(self.special(entry.point)), invading=tuple(names))

    def branch(self, curve: Curve) -> Branch:
        core, users = self.core, self.family.found.users
        values = np.array([self.value(point) for point in curve.points])
        states = np.array(curve.points)[:, :-1] * self.family.sizes
        level = None
        if len(curve.start.watched) < len(core.blocks):
            level = level_labels(core, core.independent)[curve.start.watched[0]]
        return Branch(
            values,
            self.r0(values),
            pd.DataFrame(states, columns=list(core.cells)),
            np.array(curve.stable),
            bool(users.any() and not states[:, users].any()),
            level,
            core,
        )


def bifurcation(model: Model, parameter: str, low: float, high: float) -> Bifurcation:
    """Follow the equilibria, round folds, as `parameter` goes from `low` to `high`.

    With strata it may be a cell, as "beta[15-24]". A plain name sets all its cells to each value.
    """
    require_autonomous(equations_of(model))
    dial = _dial(model, parameter)
    equations = dial.equations
    require_at_most(MAX_CELLS, without_counters(equations).size, "bifurcation", "cells")
    limits = limits_of(model)[equations.parameters[dial.position]]
    low, high = map(float, checked(parameter, [low, high], limits))
    if not low < high:
        raise InputError(
            f"the range of {parameter} must run from low to high, not {low:g}:{high:g}"
        )
    grid = (np.geomspace if is_logarithmic(low, high) else np.linspace)(low, high, 1001)
    values = np.interp(_SEED_PLACES, np.linspace(0, 1, len(grid)), grid).tolist()
    starts = default_starts(equations)
    starts, no_r0 = starts if starts == STARTS else starts // 4, why_no_r0(equations)
    searches = [search(*dial.at(values[0]), starts)]  # alone, so that any refusal is quick
    with ThreadPoolExecutor(core_count()) as pool:  # the searches run without the GIL
        searching = pool.map(lambda value: search(*dial.at(value), starts), values[1:])
        r0 = np.full(len(grid), np.nan) if no_r0 else dial.r0_over(grid)
        searches += searching
    seeds = [seed for found, v in zip(searches, values, strict=True) for seed in seeds_of(found, v)]
    thresholds = [classify(dial, value, searches[0]) for value in crossings(dial, grid, r0)]

    states = [seed.state for seed in seeds] or [np.asarray(core_state(equations, dial.initial))]
    sizes = np.max(states, axis=0)
    family = Family(dial, searches[0], low, high, np.where(sizes > 0, sizes, sizes.max() or 1))
    curves = follow_all(family, thresholds, seeds)
    reader = _Reader(family, has_r0=not np.isnan(r0).all())
    entries = [entry for curve in curves for entry in curve.entries]
    return Bifurcation(
        model,
        parameter,
        (low, high),
        thresholds,
        branches=[reader.branch(curve) for curve in curves],
        folds=reader.specials([point for curve in curves for point in curve.folds]),
        hopf=reader.specials([point for curve in curves for point in curve.hopfs]),
        complete=all(curve.complete for curve in curves),
        invasions=[reader.invasion(entries[i]) for i in _apart([e.point for e in entries])],
        set_aside=set_aside(equations),
        no_r0=no_r0 or _why_no_r0(dial, parameter, grid, r0),
    )
