"""A looser solver tolerance for the sampler, where the posterior is shown not to feel it."""

from collections.abc import Sequence

import numpy as np

from drugjax.calibration.program import RTOL, Program
from drugjax.sampling.chart import Chart
from drugjax.sampling.target import Evaluate, Points

_LOOSER = (1e-4, 1e-5)
# The range of the log density's error. It moves a mean by about a tenth of the sampling error.
_MOST_ERROR = 0.01
_TRIALS, _SPREAD, _CHECKED_DRAWS = 16, 1.5, 200


def _error(loose: Program, evaluate: Evaluate, points: Points) -> float:
    """How much the log density's error varies. A constant one does not change the posterior."""
    rough, exact = (
        np.array([one.potential for one in evaluate(program, points)])
        for program in (loose, loose.replace(rtol=RTOL))
    )
    usable = np.isfinite(exact)
    if not usable.any() or (usable != np.isfinite(rough)).any():
        return np.inf
    return float(np.ptp(rough[usable] - exact[usable]))


def loosened(program: Program, charts: Sequence[Chart], evaluate: Evaluate) -> Program:
    offsets = _SPREAD * np.random.default_rng(0).standard_normal((_TRIALS, program.size))
    points = np.vstack([chart.points(program, offsets) for chart in charts])
    options = (program.replace(rtol=rtol) for rtol in _LOOSER)
    return next((one for one in options if _error(one, evaluate, points) < _MOST_ERROR), program)


def is_accurate(program: Program, evaluate: Evaluate, draws: Points) -> bool:
    """By even draws from all chains, and those at which each of the first unknowns is extreme."""
    if float(program.rtol) <= RTOL:
        return True
    even = np.linspace(0, len(draws) - 1, _CHECKED_DRAWS).astype(int)
    some = draws[:, : _CHECKED_DRAWS // 2]
    chosen = np.unique([*even, *some.argmin(0), *some.argmax(0)])
    return _error(program, evaluate, draws[chosen]) < _MOST_ERROR
