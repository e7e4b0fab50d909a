"""The effective reproduction number through time, over a posterior."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from drugjax._programs import stored_jit
from drugjax.analysis.drug_free import why_no_r_t
from drugjax.analysis.effective import effective_number
from drugjax.calibration.program import Program
from drugjax.checks.ahead import from_time, run_ahead
from drugjax.checks.forecast import MAX_VALUES
from drugjax.checks.posterior import Posterior
from drugjax.checks.summary import bands
from drugjax.errors import InputError, require_count
from drugjax.solve.simulate import checked_times
from drugjax.solve.status import Status, void_unless


@stored_jit
def _paths(program: Program, unknowns: Array) -> tuple[Float[Array, "draw time"], Array]:
    equations = program.layout.uncounted

    def one(draw: Array) -> tuple[Array, Array]:
        values = program.given(draw)
        states, status = program.solve(values)
        parameters = program.inputs(values)[0]
        rows = (states[:, : equations.size], program.times)
        path = jax.lax.map(lambda row: effective_number(equations, parameters, *row), rows)
        return void_unless(status == Status.OK, path), status

    return jax.lax.map(one, unknowns)


def posterior_r_t(
    posterior: Posterior,
    times: Any,
    changes: Mapping[str, str | float] | None = None,
    at: float | None = None,
    draws: int = 1000,
) -> pd.DataFrame:
    """By time: the median, the 95% interval, P(R_t > 1), and the draws that have no R_t there."""
    times = checked_times(times, posterior.calibration.start)
    require_count("draws", draws, 1, max(1, MAX_VALUES // len(times)))
    if reason := why_no_r_t(posterior._program.layout.model):
        raise InputError(reason)
    program, unknowns = run_ahead(
        posterior, times, changes=from_time(changes or {}, at), draws=draws
    )
    paths, status = jax.device_get(_paths(program, unknowns))
    if program.method == "explicit" and (status == Status.STEP_LIMIT).any():
        paths, _ = jax.device_get(_paths(program.replace(method="auto"), unknowns))
    paths = paths[:, np.searchsorted(np.asarray(program.times), times)]
    lost = np.isnan(paths).sum(0)
    known = lost <= len(paths) / 2
    found = {**bands(paths), "p_above_1": (paths > 1).sum(0) / np.maximum(len(paths) - lost, 1)}
    shown = {name: np.where(known, column, np.nan) for name, column in found.items()}
    return pd.DataFrame({"time": times, **shown, "unusable": lost})
