"""Pseudo-arclength continuation of one branch of equilibria, with its folds and Hopf points."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from scipy.optimize import brentq

from drugjax.analysis.equilibria import free_directions, spectrum
from drugjax.model.equations import Equations

_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 1e-6, 0.01, 1e-9
_MAX_POINTS = 5_000
_FAR = 1e4  # in units of the largest equilibrium seen


@functools.partial(jax.jit, static_argnums=(0, 1))
def _linearise(equations: Equations, index: int, parameters: Any, state: Any, value: Any) -> Any:
    def field(state: Any, value: Any) -> Any:
        return equations.field(state, parameters.at[index].set(value))

    turnover = equations.stacked(equations.turnovers, state, parameters.at[index].set(value))
    return field(state, value), turnover, *jax.jacfwd(field, (0, 1))(state, value)


@dataclass(frozen=True)
class Family:
    """The equilibria as one parameter varies. A point is the scaled state, then a place in [0,
    1].
    """

    equations: Equations
    index: int
    parameters: np.ndarray
    initial: np.ndarray
    totals: np.ndarray
    low: float
    high: float
    sizes: np.ndarray

    @property
    def logarithmic(self) -> bool:
        return self.low > 0 and self.high > 100 * self.low

    def value(self, place: Any) -> Any:
        if self.logarithmic:
            return self.low * (self.high / self.low) ** np.clip(place, -1, 2)
        return self.low + (self.high - self.low) * place

    def point(self, state: np.ndarray, value: float) -> np.ndarray:
        if self.logarithmic:
            return np.append(
                state / self.sizes, np.log(value / self.low) / np.log(self.high / self.low)
            )
        return np.append(state / self.sizes, (value - self.low) / (self.high - self.low))

    def _at(self, point: np.ndarray) -> list[np.ndarray]:
        state, value = point[:-1] * self.sizes, np.float64(self.value(point[-1]))
        return [
            np.asarray(part)
            for part in _linearise(self.equations, self.index, self.parameters, state, value)
        ]

    def system(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scaled residual, with conserved totals in place of the equations that they repeat."""
        slope, _, by_state, by_value = self._at(point)
        stretch = (
            self.value(point[-1]) * np.log(self.high / self.low)
            if self.logarithmic
            else self.high - self.low
        )
        pull = np.abs(by_state).max() * self.totals
        residual = slope - pull @ (self.totals @ (point[:-1] * self.sizes - self.initial))
        matrix = np.column_stack([(by_state - pull) * self.sizes, by_value * stretch])
        return residual / self.sizes, matrix / self.sizes[:, None]

    def is_steady(self, point: np.ndarray) -> bool:
        slope, turnover, by_state, _ = self._at(point)
        return bool(
            np.all(np.abs(slope) <= 1e-7 * turnover + 1e-14 * np.abs(by_state) @ self.sizes)
        )

    def spectrum(self, point: np.ndarray) -> tuple[np.ndarray, str]:
        return spectrum(self._at(point)[2], free_directions(self.totals))


@dataclass
class Curve:
    points: list[np.ndarray]
    folds: list[np.ndarray] = field(default_factory=list)
    hopfs: list[np.ndarray] = field(default_factory=list)
    complete: bool = True
    closed: bool = False


def _hopf_test(eigenvalues: np.ndarray) -> float:
    """Changes sign when two eigenvalues sum to zero."""
    sums = (eigenvalues[:, None] + eigenvalues[None, :])[np.triu_indices(len(eigenvalues), 1)]
    if not len(sums):
        return 1.0
    return float((-1) ** np.sum((sums.imag == 0) & (sums.real < 0)) * np.abs(sums).min())


class _Walker:
    """Moves along a branch. Compartments outside `live` stay empty, so crossings do not mislead."""

    def __init__(self, family: Family, live: np.ndarray) -> None:
        self.family = family
        self.rows = np.flatnonzero(live)
        self.columns = np.append(self.rows, len(live))

    def bordered(self, point: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residual, matrix = self.family.system(point)
        return residual[self.rows], np.vstack([matrix[self.rows], direction])[:, self.columns]

    def first_tangent(self, point: np.ndarray) -> np.ndarray:
        tangent = np.zeros_like(point)
        matrix = np.nan_to_num(self.bordered(point, tangent)[1])
        tangent[self.columns] = np.linalg.svd(matrix)[2][-1]
        return tangent

    def step(
        self, point: np.ndarray, direction: np.ndarray, length: float
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The branch's point and tangent at `length` along `direction`, if Newton's method gets
        there.
        """
        moved = point + length * direction
        for _ in range(8):
            residual, matrix = self.bordered(moved, direction)
            if not np.isfinite(matrix).all():
                return None
            right = np.column_stack([np.append(residual, 0), np.eye(len(matrix))[-1]])
            try:
                change, along = np.linalg.solve(matrix, right).T
            except np.linalg.LinAlgError:
                change, along = np.linalg.lstsq(matrix, right, rcond=None)[0].T
            moved[self.columns] -= change
            if np.abs(change).max() < 1e-10:
                tangent = np.zeros_like(point)
                tangent[self.columns] = along / np.linalg.norm(along)
                return (moved, tangent) if self.family.is_steady(moved) else None
        return None

    def locate(
        self, point: np.ndarray, direction: np.ndarray, length: float, test: Callable[..., float]
    ) -> np.ndarray:
        """The point within one step at which `test(point, tangent)` is zero."""

        def reached(distance: float) -> tuple[np.ndarray, np.ndarray]:
            return self.step(point, direction, distance) or (
                point + distance * direction,
                direction,
            )

        ends = [test(*reached(distance)) for distance in (0, length)]
        if ends[0] * ends[1] > 0:  # the zero is on an end, to within rounding
            return reached(length * (abs(ends[1]) < abs(ends[0])))[0]
        return reached(brentq(lambda distance: test(*reached(distance)), 0, length, xtol=1e-14))[0]


def follow(
    family: Family, start: np.ndarray, live: np.ndarray, direction: np.ndarray | int
) -> Curve:
    """Follow a branch until it leaves the range or the non-negative states.

    `direction` is a tangent, or +1 or -1 for one of the two ways along the branch.
    """
    walker, curve, length = _Walker(family, live), Curve([start]), _FIRST_STEP
    guessed = not isinstance(direction, int)
    tangent = direction * walker.first_tangent(start) if isinstance(direction, int) else direction
    point, last_test = start, None

    def hopf_test(at: np.ndarray, _: Any = None) -> float:
        return _hopf_test(family.spectrum(at)[0])

    while len(curve.points) < _MAX_POINTS:
        moved, turned = walker.step(point, tangent, length) or (point, -tangent)
        negative = moved[:-1].min() < 0
        if negative or (turned @ tangent < 0.995 and not (guessed and moved is not point)):
            if guessed and length < 1e-3 and not negative:
                length *= 10  # too near the crossing of branches for Newton's method
                continue
            guessed, length = False, length / 2
            if length < _SHORTEST_STEP:
                at_edge = (
                    point[walker.rows].min(initial=1) < 1e-5 or not 1e-6 < point[-1] < 1 - 1e-6
                )
                curve.complete = negative or bool(at_edge)
                return curve
            continue
        if tangent[-1] * turned[-1] < 0 and not guessed:
            fold = walker.locate(point, tangent, length, lambda _, along: along[-1])
            if 0 <= fold[-1] <= 1:
                curve.folds.append(fold)
                curve.points.append(fold)
        test = hopf_test(moved)
        if last_test is not None and last_test * test < 0:
            crossing = walker.locate(point, tangent, length, hopf_test)
            values = family.spectrum(crossing)[0]
            if 0 <= crossing[-1] <= 1 and np.any(np.abs(values.real) < 1e-6 * values.imag):
                curve.hopfs.append(crossing)
        if not 0 <= moved[-1] <= 1:
            edge = float(moved[-1] > 1)
            curve.points.append(
                walker.locate(point, tangent, length, lambda at, _, e=edge: at[-1] - e)
            )
            return curve
        curve.points.append(moved)
        curve.closed = bool(
            len(curve.points) > 50
            and (start - point) @ (moved - start) >= 0
            and np.linalg.norm(moved - start) < 1.1 * length
        )
        if curve.closed or moved[:-1].max() > _FAR:
            return curve
        point, tangent, last_test, guessed = moved, turned, test, False
        length = min(1.5 * length, _LONGEST_STEP * max(1, moved[:-1].max()))
    curve.complete = False
    return curve
