"""All the branches of equilibria as one parameter varies."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from drugjax.analysis.continuation import Curve, Family, follow
from drugjax.analysis.drug_free import why_no_r0
from drugjax.analysis.equilibria import require_autonomous, search_equilibria
from drugjax.analysis.threshold import Threshold, classify, crossings, r0_along
from drugjax.errors import InputError, require_known
from drugjax.model.model import Model, checked, limits_of, unpack
from drugjax.model.values import Values
from drugjax.solve.batch import Batch

# Uneven, so that a seed does not land on a special value that is a round number.
_SEED_PLACES = (0.487, 0.0013, 0.9991, 0.037, 0.131, 0.263, 0.379, 0.619, 0.743, 0.877)


@dataclass(frozen=True)
class SpecialPoint:
    value: float
    r0: float  # NaN for a model without one
    state: Values


@dataclass(frozen=True)
class Branch:
    values: np.ndarray
    r0: np.ndarray
    states: pd.DataFrame
    stable: np.ndarray
    drug_free: bool


@dataclass(frozen=True)
class Bifurcation:
    """`threshold` is the lowest value at which R0 = 1; `thresholds` has each, with a and b."""

    model: Model
    parameter: str
    range: tuple[float, float]
    thresholds: list[Threshold]
    branches: list[Branch]
    folds: list[SpecialPoint]
    hopf: list[SpecialPoint]
    complete: bool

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
        """The R0 below which no endemic state was found; None if use persists to the range's
        end.
        """
        lowest = self._lowest_endemic_r0()
        at_fold = [fold.r0 for fold in self.folds if fold.r0 <= lowest + 1e-9]
        if at_fold:
            return min(at_fold)
        return 1.0 if lowest > 1 - 1e-6 and self.direction == "forward" else None

    def findings(self) -> list[str]:
        name, found = self.parameter, []
        for one in self.thresholds:
            kind = (
                f"the bifurcation is {one.direction}"
                if one.direction
                else "the coefficients give no direction"
            )
            found.append(
                f"R0 = 1 at {name} = {one.value:.6g}, and {kind} (a = {one.a:.3g}, b = "
                f"{one.b:.3g})."
            )
        if not self.thresholds:
            reason = (
                why_no_r0(unpack(self.model)[0]) or f"R0 does not cross 1 in this range of {name}"
            )
            found.append(f"{reason[0].upper()}{reason[1:]}.")
        if self._lowest_endemic_r0() < 1 - 1e-6 or self.direction == "backward":
            needed = self.r0_to_end_use
            found.append(
                "R0 < 1 is not enough to end use that is established: "
                + (
                    f"R0 must go below {needed:.4g}."
                    if needed
                    else (
                        f"it persists to the end of this range of {name}; widen the range to see "
                        "how low R0 must go."
                    )
                )
            )
        for kind, points in (
            ("A fold", self.folds),
            ("A Hopf point, where oscillations begin or end,", self.hopf),
        ):
            for point in points:
                r0 = f" (R0 = {point.r0:.4g})" if np.isfinite(point.r0) else ""
                found.append(f"{kind} lies at {name} = {point.value:.8g}{r0}.")
        for branch in self.branches:
            for end in () if branch.drug_free else (0, -1):
                gone = branch.states.iloc[end] < 1e-6 * branch.states.max()
                emptied = [str(c) for c in gone.index[gone] if c not in self.model.users]
                if (
                    emptied
                    and not gone[list(self.model.users)].any()
                    and not np.isclose(
                        branch.values[end], self.range, rtol=1e-4, atol=1e-6 * np.ptp(self.range)
                    ).any()
                ):
                    found.append(
                        f"A branch ends at {name} = {branch.values[end]:.4g}, where "
                        f"{' and '.join(emptied)} would turn negative."
                    )
        if not self.complete:
            found.append(
                "A branch could not be followed to its end, so folds and Hopf points may be "
                "missing."
            )
        return found

    def __repr__(self) -> str:
        return "\n".join(self.findings())


def _lies_on(point: np.ndarray, curve: Curve) -> bool:
    starts, ends = (
        np.array(curve.points[:-1] or curve.points),
        np.array(curve.points[1:] or curve.points),
    )
    along = ends - starts
    share = np.clip(((point - starts) * along).sum(1) / np.maximum((along**2).sum(1), 1e-300), 0, 1)
    gaps = np.linalg.norm(starts + share[:, None] * along - point, axis=1)
    same_face = np.array_equal(point[:-1] > 0, np.max(curve.points, 0)[:-1] > 0)
    return same_face and bool(np.any(gaps <= 0.05 * np.linalg.norm(along, axis=1) + 1e-8))


def _curves(
    family: Family, thresholds: list[Threshold], seeds: list[tuple[np.ndarray, float]]
) -> list[Curve]:
    curves: list[Curve] = []
    for one in thresholds:
        start = family.point(one.state, one.value)
        endemic = (
            c
            for c in curves
            if min(np.linalg.norm(end - start) for end in (c.points[0], c.points[-1])) < 1e-4
        )
        if one.direction and not any(endemic):
            # Only users are predicted, so that Newton's method cannot fall back onto the drug-free
            # branch.
            users = np.isin(family.equations.compartments, family.equations.users)
            direction = np.append(users * one.growth / family.sizes, 0)
            live = (one.state > 0) | (np.abs(one.growth) > 1e-12)
            curves.append(follow(family, start, live, direction / np.linalg.norm(direction)))
    for state, value in seeds:
        start = family.point(state, value)
        if not any(_lies_on(start, curve) for curve in curves):
            on = follow(family, start, state > 0, 1)
            back = Curve([start]) if on.closed else follow(family, start, state > 0, -1)
            curves.append(
                Curve(
                    back.points[:0:-1] + on.points,
                    back.folds + on.folds,
                    back.hopfs + on.hopfs,
                    back.complete and on.complete,
                )
            )
    return curves


def bifurcation(model: Model, parameter: str, low: float, high: float) -> Bifurcation:
    """Follow the equilibria, round folds, as `parameter` goes from `low` to `high`."""
    equations, parameters, initial = unpack(model)
    require_autonomous(equations)
    require_known("parameter", [parameter], equations.parameters)
    low, high = map(float, checked(parameter, [low, high], limits_of(model)[parameter]))
    if not low < high:
        raise InputError(
            f"the range of {parameter} must run from low to high, not {low:g}:{high:g}"
        )
    index = equations.parameters.index(parameter)
    spread = np.geomspace if low > 0 and high > 100 * low else np.linspace
    grid = spread(low, high, 1001)

    def at(value: float) -> tuple[Any, ...]:
        return (*parameters[:index], np.float64(value), *parameters[index + 1 :])

    values = np.interp(_SEED_PLACES, np.linspace(0, 1, len(grid)), grid)
    searches = [search_equilibria(equations, at(value), initial) for value in values]
    totals = searches[0][1]
    # On a line of equilibria only the drug-free one, which comes first, is a branch to follow.
    seeds = [
        (s, float(v))
        for v, (states, _, line) in zip(values, searches, strict=True)
        for s in (states[:1] if line else states)
    ]
    has_r0 = why_no_r0(equations) is None
    batch = Batch.of(model, [parameter], grid[None])
    thresholds = [
        classify(equations, index, np.array(at(v)), initial, totals)
        for v in (crossings(batch) if has_r0 else [])
    ]
    sizes = np.max([state for state, _ in seeds] or [np.array(initial)], axis=0)
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1)
    family = Family(
        equations, index, np.array(parameters), np.array(initial), totals, low, high, sizes
    )
    curves = [curve for curve in _curves(family, thresholds, seeds) if len(curve.points) > 1]

    def describe(points: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows = np.reshape(points, (len(points), len(sizes) + 1))
        own = np.clip(family.value(rows[:, -1]), low, high)
        return (
            own,
            r0_along(batch, own) if has_r0 else np.full(len(own), np.nan),
            rows[:, :-1] * sizes,
        )

    def special(points: list[np.ndarray]) -> list[SpecialPoint]:
        distinct = [
            p for i, p in enumerate(points) if all(np.abs(p - q).max() > 1e-6 for q in points[:i])
        ]
        rows = zip(*describe(sorted(distinct, key=lambda point: point[-1])), strict=True)
        return [
            SpecialPoint(float(v), float(r), Values.of(equations.compartments, s))
            for v, r, s in rows
        ]

    branches = []
    for curve in curves:
        own, r0, states = describe(curve.points)
        stable = np.array([family.spectrum(point)[1] == "stable" for point in curve.points])
        empty = bool(equations.users) and not states[:, list(equations.user_positions)].any()
        branches.append(
            Branch(
                own, r0, pd.DataFrame(states, columns=list(equations.compartments)), stable, empty
            )
        )
    return Bifurcation(
        model,
        parameter,
        (low, high),
        thresholds,
        branches,
        special([point for curve in curves for point in curve.folds]),
        special([point for curve in curves for point in curve.hopfs]),
        all(curve.complete for curve in curves),
    )
