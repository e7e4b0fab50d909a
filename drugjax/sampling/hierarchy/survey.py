"""From draws of a hierarchy's prior to its modes, and a chart at each."""

import contextlib
import functools
from collections.abc import Sequence

import numpy as np

from drugjax.errors import NumericalError
from drugjax.sampling.hierarchy.search import find_charts, refitted
from drugjax.sampling.hierarchy.tiers import (
    Impassable,
    Site,
    Structure,
    find_structure,
    prior_shape,
)
from drugjax.sampling.survey import (
    Survey,
    TooStiff,
    candidates,
    count_comparable,
    prior_scales,
    usable_starts,
)
from drugjax.sampling.target import Hierarchical, Points, Progress, evaluate_each

# Each search costs about a thousand gradients. Modes come mostly from the likelihood's own scalars.
_FEW_SEARCHES, _MANY_SEARCHES = 4, 16
_SMALL = 500  # most unknowns at which many searches are cheap
_MOST_TRIED = 200
_DRAWN_IN = 0.3  # a walk's full draw often leaves the data far behind


def _starts(target: Hierarchical, latent: Sequence[Site], points: Points) -> Points:
    """With the latent unknowns drawn in towards their priors' centres; wholly in the first."""
    cells, starts = np.concatenate([np.ravel(site.places) for site in latent]), points.copy()
    for number, start in enumerate(starts):
        location = np.asarray(prior_shape(target, start)[0])[cells]
        start[cells] = location + (_DRAWN_IN if number else 0) * (start[cells] - location)
    return starts


def _structure(target: Hierarchical, latent: Sequence[Site], starts: Points) -> Structure:
    for start in starts:
        with contextlib.suppress(Impassable):
            return find_structure(target, latent, start)
    raise Impassable


def survey_hierarchy(
    target: Hierarchical,
    latent: Sequence[Site],
    prior: Points,
    seed: int,
    progress: Progress,
    *,
    can_harden: bool,
) -> Survey:
    """For `latent` arrays of any size, beside a few hundred other unknowns at most."""
    scales = prior_scales(prior)
    points = _starts(target, latent, candidates(prior, scales)[:_MOST_TRIED])
    starts = usable_starts(target, evaluate_each, points, _MANY_SEARCHES, can_harden)
    try:
        structure = _structure(target, latent, starts)
        if not structure.felt.any() or len(scales) > _SMALL:
            starts = starts[:_FEW_SEARCHES]
        found = find_charts(target, structure, starts, scales, seed, progress)
    except Impassable:
        if can_harden:
            raise TooStiff from None
        raise NumericalError(
            "every search for the posterior's mode ran into values at which the solve fails, or "
            "that are outside their range. Keep each prior within its range, as exp() does"
        ) from None
    modes = [mode for mode, _ in found]
    charts = [chart for _, chart in found[: count_comparable(modes)]]
    return Survey(modes, charts, evaluate_each, functools.partial(refitted, target, structure))
