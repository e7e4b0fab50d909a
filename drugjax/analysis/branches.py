"""Every branch that leaves a threshold, passes through a known state, or enters another."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from drugjax.analysis.continuation import Curve, Start, follow
from drugjax.analysis.family import Family
from drugjax.analysis.search import Search
from drugjax.analysis.threshold import Threshold


class Seed(NamedTuple):
    state: np.ndarray
    value: float
    watched: tuple[int, ...]


def seeds_of(found: Search, value: float) -> Iterator[Seed]:
    """Each level's states with the others at their first, drug-free one: not every mixture."""
    if not found.combinations:
        return
    first = [own[0] for own in found.by_block]
    yield Seed(found.joined(first), value, tuple(range(len(first))))
    # On a line of equilibria only the drug-free one is a branch to follow.
    for block, own in enumerate([] if found.has_line else found.by_block):
        for state in own[1:]:
            yield Seed(found.joined([*first[:block], state, *first[block + 1 :]]), value, (block,))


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


def _leaving(
    family: Family, curves: list[Curve], point: np.ndarray, growth: np.ndarray
) -> list[Curve]:
    """The branch on which some users grow away from a point, unless a curve ends there already."""
    users = family.found.users * growth
    for curve in curves:
        ends = (np.linalg.norm(end - point) for end in (curve.points[0], curve.points[-1]))
        if curve.start.live[users > 0].all() and min(ends) < 1e-4:
            return []
    live, feeds = (point[:-1] > 0) | (users > 0), family.whole(family.at(point).by_state) > 1e-50
    reached = users > 0
    while (further := feeds[:, reached].any(1) & ~reached).any():
        reached |= further
    watched = tuple(np.flatnonzero(users[family.blocks].any(1)).tolist())
    # Only users are predicted, so that Newton's method cannot fall back onto the branch without.
    direction = np.append(users / family.sizes, 0)
    start = Start(point, live | reached, watched)
    return [follow(family, start, direction / np.linalg.norm(direction))]


def follow_all(family: Family, thresholds: list[Threshold], seeds: list[Seed]) -> list[Curve]:
    curves: list[Curve] = []
    for one in thresholds:
        if one.direction:
            curves += _leaving(family, curves, family.point(one.state, one.value), one.growth)
    for state, value, watched in seeds:
        start = Start(family.point(state, value), state > 0, watched)
        if not any(_lies_on(start.point, curve) for curve in curves):
            onward = follow(family, start, 1)
            curves.append(onward if onward.closed else onward.after(follow(family, start, -1)))
    for entry in [entry for curve in curves for entry in curve.entries]:
        curves += _leaving(family, curves, *entry)
    return [curve for curve in curves if len(curve.points) > 1]
