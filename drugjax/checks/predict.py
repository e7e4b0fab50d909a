"""What draws predict: simulated observations, pointwise log likelihoods and states."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

from drugjax.calibration.program import SNAPSHOT, Program
from drugjax.checks.diagnostics import psis_loo
from drugjax.checks.posterior import INTERVAL, Posterior, draws_dataset
from drugjax.errors import InputError
from drugjax.solve.batch import on_all_devices
from drugjax.solve.status import Status, void_unless

_DRAWS_PER_CALL = 250
MAX_PARETO_K = 0.7


class Predicted(NamedTuple):
    """Draws on the first axis; NaN where the solve failed. The lists have one array per series."""

    states: Any
    simulated: list[Any]
    log_likelihood: list[Any]


@functools.partial(jax.jit, static_argnums=1)
def _predict(program: Program, simulate: bool, unknowns: Any, keys: Any) -> Predicted:
    def one(given: Any) -> Predicted:
        values = program.given(given[0])
        states, status = program.solve(values)
        ok = status == Status.OK
        # Some samplers never return when given NaN.
        laws = program.likelihoods(values, jnp.where(ok, states, 1.0))
        keys = jax.random.split(jax.random.wrap_key_data(given[1]), len(laws))
        simulated = [
            law.sample(key).astype(float)
            for (law, _), key in zip(laws, keys, strict=True)
            if simulate
        ]
        return void_unless(
            ok, Predicted(states, simulated, [law.log_prob(observed) for law, observed in laws])
        )

    return jax.lax.map(one, (unknowns, keys))


def predict(program: Program, unknowns: np.ndarray, seed: int, simulate: bool = True) -> Predicted:
    count = len(unknowns)
    padded = np.pad(unknowns, ((0, -count % _DRAWS_PER_CALL), (0, 0)), mode="edge")
    keys = np.random.SeedSequence([seed, 2**20]).generate_state(2 * len(padded)).reshape(-1, 2)

    def run(own: Program, rows: np.ndarray) -> Predicted:
        def call(part: np.ndarray, device: Any) -> Predicted:
            return jax.device_get(
                _predict(jax.device_put(own, device), simulate, padded[part], keys[part])
            )

        parts = on_all_devices(call, np.split(rows, len(rows) // _DRAWS_PER_CALL))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)

    found = run(program, np.arange(len(padded)))
    if program.method == "explicit" and np.isnan(found.states).any():
        found = run(program.replace(method="auto"), np.arange(len(padded)))
    return found


def series_names(posterior: Posterior) -> list[str]:
    calibration = posterior.calibration
    return [one.name for one in calibration.split()[0]] + [SNAPSHOT] * (
        calibration.snapshot is not None
    )


def with_predictions(posterior: Posterior) -> Posterior:
    """The posterior with ArviZ's groups for predictive checks and for cross-validation."""
    if "log_likelihood" in posterior.data.children:
        return posterior
    groups = {name: child.to_dataset() for name, child in posterior.data.children.items()}
    names = series_names(posterior)
    for source in ("prior", "posterior"):
        shape = tuple(posterior.data[source].sizes[dim] for dim in ("chain", "draw"))
        valid = posterior._valid(source)
        found = predict(
            posterior._program, posterior._unknowns(group=source), posterior.record.seed
        )
        wanted = {f"{source}_predictive": found.simulated}
        if source == "posterior":
            wanted["log_likelihood"] = found.log_likelihood
        for group, series in wanted.items():
            arrays = {
                name: np.full((len(valid), rows.shape[1]), np.nan)
                for name, rows in zip(names, series, strict=True)
            }
            for array, rows in zip(arrays.values(), series, strict=True):
                array[valid] = rows
            groups[group] = draws_dataset(
                {name: array.reshape(*shape, -1) for name, array in arrays.items()}
            )
    return Posterior(posterior.calibration, posterior.record, xr.DataTree.from_dict(groups))


def bands(draws: np.ndarray) -> dict[str, np.ndarray]:
    """The median and the 95% interval over the first axis."""
    return dict(
        zip(
            ("median", "lower", "upper"),
            np.nanquantile(draws, (0.5, *INTERVAL), axis=0),
            strict=True,
        )
    )


def _pointwise_loo(posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
    if posterior.record.method != "nuts":
        raise InputError("comparing models needs fits by the method nuts")
    rows = np.hstack(
        predict(posterior._program, posterior._unknowns(), 0, simulate=False).log_likelihood
    )
    return psis_loo(rows.reshape(posterior.data["posterior"].sizes["chain"], -1, rows.shape[1]))


def compare(fits: Sequence[Posterior]) -> pd.DataFrame:
    """Fits to the same observations, best first, by PSIS leave-one-out cross-validation.

    `difference` is the loss in `elpd` against the best. `unreliable_rows` counts Pareto k above
    0.7.
    """
    if not fits:
        raise InputError("there are no fits to compare")
    data = [[(np.asarray(o.times), o.values) for o in fit.calibration.split()[0]] for fit in fits]
    flat = [
        np.concatenate([part for pair in series for part in pair] or [np.empty(0)])
        for series in data
    ]
    if any(fit.calibration.snapshot for fit in fits):
        raise InputError(
            "a snapshot's drift is an assumption, not data, so such fits cannot be compared"
        )
    if any(not np.array_equal(own, flat[0]) for own in flat):
        raise InputError("fits can be compared only on the same observations, in the same order")
    names = [fit.calibration.name for fit in fits]
    names = [
        name if names.count(name) == 1 else f"{name} ({i + 1})" for i, name in enumerate(names)
    ]
    scores, shapes = map(np.array, zip(*map(_pointwise_loo, fits), strict=True))
    gaps = scores[scores.sum(1).argmax()] - scores
    table = {
        "elpd": scores.sum(1),
        "se": np.sqrt(scores.shape[1]) * scores.std(1),
        "difference": gaps.sum(1),
        "difference_se": np.sqrt(scores.shape[1]) * gaps.std(1),
        "unreliable_rows": (shapes > MAX_PARETO_K).sum(1),
        "converged": [fit.converged for fit in fits],
    }
    return pd.DataFrame(table, names).sort_values("difference")
