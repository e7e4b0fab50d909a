"""The modes of the hyperparameters, with the latent unknowns integrated out, and a chart at each.

The joint mode will not do: it puts a scale at 0 and every latent unknown on its prior's centre.
Instead the potential is averaged over fixed normal draws of the bend's straight coordinates. Its
slope by the hyperparameters is then that of their marginal, wherever the bend was last anchored.
"""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from drugjax.sampling.chart import Chart, placed, straightened
from drugjax.sampling.hierarchy.bend import Hierarchy
from drugjax.sampling.hierarchy.build import (
    Hypers,
    Objective,
    anchored,
    bent_potential,
    conditional_mode,
    descend,
    design_from,
    following,
    probe_pairs,
)
from drugjax.sampling.hierarchy.tiers import Impassable, Structure
from drugjax.sampling.modes import Mode, with_shares
from drugjax.sampling.optimise import floored_axes
from drugjax.sampling.target import Hierarchical, Points, Progress, Vector

_ROUNDS = 30
_SETTLED = 0.1  # the move, in standard deviations, at which a search ends
_LEVEL = 0.5  # the steepest slope there, per standard deviation
_SAME = 3.0  # the distance, in standard deviations of any one unknown, within one mode
_ALL_DENSE = 40  # most unknowns for which the chart learns every correlation in warm-up
_FEWEST_DRAWS = 100


class _Summit(NamedTuple):
    bend: Hierarchy
    straight: Vector
    potential: float  # of the hyperparameters
    axes: Float[np.ndarray, "hyper hyper"]
    settled: bool


def _averaged(target: Hierarchical, bend: Hierarchy, start: Vector, noise: Points) -> Objective:
    """The potential, averaged over `noise`, which is narrowed if it reaches a wall at `start`."""

    def objective(straight: Vector) -> tuple[float, Vector]:
        return bent_potential(target, bend, straight + noise)

    for _ in range(8):
        with contextlib.suppress(Impassable):
            objective(start)
            return objective
        noise = noise / 2
    raise Impassable


def _hyper_axes(objective: Objective, at: Vector, moves: Hypers, scales: Vector) -> np.ndarray:
    """By differences along the columns of `moves`. No axis is longer than the priors allow."""
    count = len(scales)
    changes = np.zeros((count, count))
    for i, column in enumerate(moves.T):
        for share in (1, 0.1):
            move = np.append(share * column, np.zeros(len(at) - count))
            with contextlib.suppress(Impassable):
                change = objective(at + move)[1] - objective(at - move)[1]
                changes[:, i] = change[:count] / (2 * share)
                break
    hessian = changes @ np.linalg.inv(moves) * np.outer(scales, scales)
    return scales[:, None] * floored_axes((hessian + hessian.T) / 2, 0.5)[0]


def _at_mode(
    target: Hierarchical, structure: Structure, bend: Hierarchy, point: Vector
) -> tuple[Hierarchy, Vector]:
    """A bend anchored at the best point with these hyperparameters, and that point."""
    for _ in range(10):
        start = np.asarray(straightened(bend, target, point))
        point, reached = conditional_mode(target, bend, start, 25)
        bend = anchored(target, structure, point)
        if reached:
            break
    return bend, point


def _joins(target: Hierarchical, climber: _Summit, summit: _Summit) -> bool:
    """Whether a climb has come to a known summit, by the measure of either."""
    point = placed(climber.bend, target, climber.straight)[0]
    away = np.asarray(straightened(summit.bend, target, point)) - summit.straight
    hyper, latent = np.split(away, [len(summit.axes)])
    apart = [np.linalg.solve(one.axes, hyper) for one in (climber, summit)]
    return bool(np.abs(np.concatenate([*apart, latent])).max() < _SAME)


def _round(
    target: Hierarchical,
    structure: Structure,
    last: _Summit,
    scales: Vector,
    noise: Points,
) -> _Summit:
    """Anchor the bend where the last round ended, and go downhill as far as it can be trusted."""
    count, hyper = len(scales), last.straight[: len(scales)]
    point = np.asarray(placed(last.bend, target, last.straight)[0])
    bend, point = _at_mode(target, structure, last.bend, point)
    reach = np.minimum(scales, 1 + np.abs(hyper) / 2)
    steps = np.minimum(0.2 * np.linalg.norm(last.axes, axis=1), 0.05 * reach)
    if structure.felt.any():
        moves = np.diag(steps)[structure.felt]
        with contextlib.suppress(Impassable):
            design = hyper + np.vstack([moves, -moves])
            bend = following(target, bend, design, bend, linear=True)
    start = np.append(hyper, np.zeros(len(point) - count))
    objective = _averaged(target, bend, start, noise)
    axes = _hyper_axes(objective, start, np.diag(steps / 10), scales)
    units, limits = np.ones(len(point)), np.full(len(point), np.inf)
    units[:count] = 1 / np.linalg.norm(np.linalg.inv(axes), axis=0)
    limits[:count] = reach / units[:count]

    def scaled(offset: Vector) -> tuple[float, Vector]:
        value, gradient = objective(start + units * offset)
        return value, units * gradient

    found = descend(scaled, np.zeros(len(point)), 25, (-limits, limits))
    moved = np.linalg.solve(axes, (units * found.end)[:count])
    # A line search that a wall stops does not move either, so the ground must be level too.
    settled = bool(np.abs(moved).max(initial=0) < _SETTLED and found.steepest < _LEVEL)
    return _Summit(bend, start + units * found.end, found.value, axes, settled)


def _climb(
    target: Hierarchical,
    structure: Structure,
    start: Vector,
    scales: Vector,
    noise: Points,
    known: Sequence[_Summit],
) -> _Summit | None:
    """None if the climb joins a known summit."""
    bend = anchored(target, structure, start)
    summit = _Summit(
        bend, np.asarray(straightened(bend, target, start)), np.inf, np.diag(scales), False
    )
    for _ in range(_ROUNDS):
        summit = _round(target, structure, summit, scales, noise)
        if any(other.settled and _joins(target, summit, other) for other in known):
            return None
        if summit.settled:
            break
    return summit


def _chart(bend: Hierarchy, straight: Vector, hyper_axes: np.ndarray) -> Chart:
    size, count = len(straight), len(hyper_axes)
    axes = np.eye(size if size <= _ALL_DENSE else count)
    axes[:count, :count] = hyper_axes
    return Chart(straight, axes, np.ones(size - len(axes)), bend)


def _fitted(
    target: Hierarchical, structure: Structure, guide: Hierarchy, point: Vector, draws: Hypers
) -> Hierarchy:
    """The bend anchored near `point` that follows the modes wherever `draws` go."""
    bend, _ = _at_mode(target, structure, guide, point)
    if not len(structure.hyper):
        return bend
    return following(target, bend, design_from(draws, len(bend.features.factors)), guide)


def _completed(
    target: Hierarchical, structure: Structure, summit: _Summit, scales: Vector, noise: Points
) -> _Summit:
    """With a bend that follows the hyperparameters' whole range. That range is only seen in full
    once the bend follows it, so the two are found in turn.
    """
    count = len(scales)
    point = np.asarray(placed(summit.bend, target, summit.straight)[0])
    normal = np.random.default_rng(0).standard_normal((1000, count))
    with contextlib.suppress(Impassable):
        for _ in range(4):
            draws = summit.straight[:count] + normal @ summit.axes.T
            bend = _fitted(target, structure, summit.bend, point, draws)
            straight = np.asarray(straightened(bend, target, point))
            objective = _averaged(target, bend, straight, noise)
            axes = _hyper_axes(objective, straight, summit.axes, scales)
            growth = np.linalg.norm(np.linalg.solve(summit.axes, axes), axis=0).max(initial=0)
            summit = summit._replace(bend=bend, straight=straight, axes=axes)
            if growth < 1.2:
                break
    return summit


def find_charts(
    target: Hierarchical,
    structure: Structure,
    starts: Points,
    scales: Vector,
    seed: int,
    progress: Progress,
) -> list[tuple[Mode, Chart]]:
    """The modes that the starts lead to, by falling share. Their axes are the hyperparameters'."""
    rng, size = np.random.default_rng([seed, 3]), starts.shape[1]
    noise = rng.standard_normal((probe_pairs(size), size))
    noise /= np.sqrt((noise**2).mean(0))
    noise[:, : len(structure.hyper)] = 0
    noise = np.vstack([noise, -noise])
    scales = scales[structure.hyper]
    summits: list[_Summit] = []
    for start in starts:
        with contextlib.suppress(Impassable, np.linalg.LinAlgError):
            summit = _climb(target, structure, start, scales, noise, summits)
            if summit is not None:
                summits.append(_completed(target, structure, summit, scales, noise))
        progress("Finding the modes", 1 / len(starts))
    if not summits:
        raise Impassable
    # An unfinished climb is no mode, but it cannot be passed over if it got the highest.
    highest = min(summits, key=lambda s: s.potential)
    summits = [s for s in summits if s.settled or s is highest]
    modes = [
        Mode(np.asarray(placed(s.bend, target, s.straight)[0]), s.potential, s.axes, s.settled)
        for s in summits
    ]
    masses = np.array([mode.log_mass for mode in modes])
    order = np.argsort(-masses, kind="stable")
    charts = [_chart(summits[i].bend, summits[i].straight, summits[i].axes) for i in order]
    return list(zip(with_shares(modes, masses), charts, strict=True))


def refitted(target: Hierarchical, structure: Structure, chart: Chart, points: Points) -> Chart:
    """The chart for where the draws are, which a skewed posterior puts far from its mode."""
    draws, guide = points[:, structure.hyper], chart.bend
    assert isinstance(guide, Hierarchy)
    if len(points) < _FEWEST_DRAWS or not draws.shape[1]:
        return chart
    straight = np.append(np.median(draws, 0), np.zeros(points.shape[1] - draws.shape[1]))
    try:
        point = np.asarray(placed(guide, target, straight)[0])
        bend = _fitted(target, structure, guide, point, draws)
        axes = np.linalg.cholesky(np.atleast_2d(np.cov(draws.T)))
    except (Impassable, np.linalg.LinAlgError):
        return chart
    return _chart(bend, straight, axes)
