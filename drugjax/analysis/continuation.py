"""Pseudo-arclength continuation of one branch of equilibria, with its special points."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from drugjax.analysis.family import Family
from drugjax.analysis.search import combined

_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 1e-6, 0.01, 1e-9
_MAX_POINTS = 5_000
_FAR = 1e4  # in units of the largest equilibrium seen
_STRAIGHT = 0.995  # the least cosine between the tangents at the two ends of a step


class Start(NamedTuple):
    point: np.ndarray
    live: np.ndarray  # the cells that may hold people; the others stay empty
    watched: tuple[int, ...]  # the blocks whose stability is that of the branch


class Entry(NamedTuple):
    """A point at which users who are absent from a branch begin to grow."""

    point: np.ndarray
    growth: np.ndarray  # their proportions, by cell


@dataclass
class Curve:
    start: Start
    points: list[np.ndarray] = field(default_factory=list)
    stable: list[bool] = field(default_factory=list)
    folds: list[np.ndarray] = field(default_factory=list)
    hopfs: list[np.ndarray] = field(default_factory=list)
    entries: list[Entry] = field(default_factory=list)
    complete: bool = True
    closed: bool = False

    def after(self, back: "Curve") -> "Curve":
        """One curve, from this and another that left the same start the other way."""
        return Curve(
            self.start,
            back.points[:0:-1] + self.points,
            back.stable[:0:-1] + self.stable,
            back.folds + self.folds,
            back.hopfs + self.hopfs,
            back.entries + self.entries,
            back.complete and self.complete,
        )


class _Step(NamedTuple):
    point: np.ndarray
    tangent: np.ndarray


class _Signs(NamedTuple):
    """For each watched block, numbers that change sign at a special point."""

    hopf: np.ndarray
    entry: np.ndarray
    stable: bool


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

    def step(self, last: _Step, length: float) -> _Step | None:
        """The branch at `length` along the tangent, if Newton's method gets there."""
        moved, direction = last.point + length * last.tangent, last.tangent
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
                tangent = np.zeros_like(moved)
                tangent[self.columns] = along / np.linalg.norm(along)
                return _Step(moved, tangent) if self.family.is_steady(moved) else None
        return None

    def locate(self, last: _Step, length: float, test: Callable[[_Step], float]) -> np.ndarray:
        """The point within one step at which the test is zero."""

        def reached(distance: float) -> _Step:
            ahead = _Step(last.point + distance * last.tangent, last.tangent)
            return self.step(last, distance) or ahead

        near, far = (test(reached(distance)) for distance in (0, length))
        if near * far > 0:  # the zero is on an end, to within rounding
            return reached(length * (abs(far) < abs(near))).point
        return reached(brentq(lambda at: test(reached(at)), 0, length, xtol=1e-14)).point

    def is_at_edge(self, point: np.ndarray) -> bool:
        return bool(point[self.rows].min(initial=1) < 1e-5 or not 1e-6 < point[-1] < 1 - 1e-6)


class _Watcher:
    """Writes a branch's points into a curve, with the special points that lie between them."""

    def __init__(self, walker: _Walker, start: Start) -> None:
        self.walker, self.family, self.watched = walker, walker.family, start.watched
        self.curve = Curve(start)
        users, blocks = self.family.found.users, self.family.blocks
        # Where a block has no users at all, their growth is R0's business.
        self.absent = (users & ~start.live)[blocks] & (users & start.live)[blocks].any(1)[:, None]
        self.add(start.point)

    def _entering(self, jacobians: np.ndarray, block: int) -> tuple[float, np.ndarray]:
        """The fastest growth rate of a block's absent users, and its vector."""
        absent = self.absent[block]
        among = jacobians[block][np.ix_(absent, absent)]
        if not among.size or not np.isfinite(among).all():
            return np.nan, np.zeros(len(among))
        rates, vectors = np.linalg.eig(among)
        return rates.real.max(), np.abs(vectors[:, rates.real.argmax()])

    def signs(self, point: np.ndarray) -> _Signs:
        here = self.family.at(point)
        spectra = [self.family.spectrum(here, block) for block in self.watched]
        return _Signs(
            hopf=np.array([_hopf_test(own.eigenvalues) for own in spectra]),
            entry=np.array([self._entering(here.by_state, block)[0] for block in self.watched]),
            stable=combined(spectra).stability == "stable",
        )

    def add(self, point: np.ndarray, signs: _Signs | None = None) -> None:
        self.curve.points.append(point)
        self.curve.stable.append((signs or self.signs(point)).stable)

    def look_for_fold(self, last: _Step, length: float, ahead: _Step) -> None:
        if last.tangent[-1] * ahead.tangent[-1] < 0:
            fold = self.walker.locate(last, length, lambda step: step.tangent[-1])
            if _in_range(fold):
                self.curve.folds.append(fold)
                self.add(fold)

    def look_for_hopf(self, last: _Step, length: float, which: int) -> None:
        point = self.walker.locate(last, length, lambda step: self.signs(step.point).hopf[which])
        values = self.family.spectrum(self.family.at(point), self.watched[which]).eigenvalues
        # Two real eigenvalues of opposite signs pass the test too.
        if _in_range(point) and np.any(np.abs(values.real) < 1e-6 * values.imag):
            self.curve.hopfs.append(point)

    def look_for_entry(self, last: _Step, length: float, which: int) -> None:
        point = self.walker.locate(last, length, lambda step: self.signs(step.point).entry[which])
        block, growth = self.watched[which], np.zeros(len(point) - 1)
        _, vector = self._entering(self.family.at(point).by_state, block)
        growth[self.family.blocks[block][self.absent[block]]] = vector * (vector > 1e-10)
        if _in_range(point):
            self.curve.entries.append(Entry(point, growth))


def _in_range(point: np.ndarray) -> bool:
    return bool(0 <= point[-1] <= 1)


def _is_back_at(start: np.ndarray, last: np.ndarray, ahead: np.ndarray, length: float) -> bool:
    passes = (start - last) @ (ahead - start) >= 0
    return bool(passes and np.linalg.norm(ahead - start) < 1.1 * length)


def follow(family: Family, start: Start, direction: np.ndarray | int) -> Curve:
    """Follow a branch until it leaves the range or the non-negative states, or closes.

    `direction` is +1 or -1 for one of the two ways along the branch. Where two branches cross
    there is no one tangent, and it is a guess at the wanted one.
    """
    walker = _Walker(family, start.live)
    watcher = _Watcher(walker, start)
    curve, length = watcher.curve, _FIRST_STEP
    guessed = not isinstance(direction, int)
    tangent = direction * walker.first_tangent(start.point) if not guessed else direction
    last, signs_before = _Step(start.point, np.asarray(tangent)), None
    while len(curve.points) < _MAX_POINTS:
        ahead = walker.step(last, length)
        negative = ahead is not None and ahead.point[:-1].min() < 0
        if ahead is None and guessed and length < 1e-3:
            length *= 10  # too near the crossing for Newton's method
            continue
        if ahead is None or negative or (ahead.tangent @ last.tangent < _STRAIGHT and not guessed):
            guessed, length = False, length / 2
            if length >= _SHORTEST_STEP:
                continue
            curve.complete = negative or walker.is_at_edge(last.point)
            return curve

        signs = watcher.signs(ahead.point)
        if not guessed:
            watcher.look_for_fold(last, length, ahead)
        if signs_before is not None:
            for which in np.flatnonzero(signs_before.hopf * signs.hopf < 0):
                watcher.look_for_hopf(last, length, int(which))
            for which in np.flatnonzero(signs_before.entry * signs.entry < 0):
                watcher.look_for_entry(last, length, int(which))
        if not _in_range(ahead.point):
            end = float(ahead.point[-1] > 1)
            watcher.add(walker.locate(last, length, lambda step, end=end: step.point[-1] - end))  # type: ignore[misc]
            return curve

        watcher.add(ahead.point, signs)
        largest = ahead.point[:-1].max()
        curve.closed = len(curve.points) > 50 and _is_back_at(
            start.point, last.point, ahead.point, length
        )
        if curve.closed or largest > _FAR:
            return curve
        last, signs_before, guessed = ahead, signs, False
        length = min(1.5 * length, _LONGEST_STEP * max(1, largest) * family.reach)
    curve.complete = False
    return curve
