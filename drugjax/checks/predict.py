"""What draws predict: simulated observations, pointwise log likelihoods and states."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import xarray as xr
from jaxtyping import Float

from drugjax._programs import stored_jit
from drugjax.calibration.observe import Observe
from drugjax.calibration.program import Program
from drugjax.calibration.support import has_valid_arguments
from drugjax.checks.datasets import rows_dataset
from drugjax.checks.diagnostics import psis_loo
from drugjax.checks.posterior import Posterior
from drugjax.errors import InputError, NumericalError
from drugjax.solve.batch import on_all_devices
from drugjax.solve.status import Status, void_unless

_DRAWS_PER_CALL = 250
MAX_PARETO_K = 0.7


class Predicted(NamedTuple):
    """Draws on the first axis; NaN where the solve failed or a likelihood's arguments are
    impossible. The lists have one array for each series, or none if they were not wanted.
    """

    solved: Any
    lowest: Any  # of each cell, at any time
    states: Any
    simulated: list[Any]
    expected: list[Any]
    log_likelihood: list[Any]


def _mean(law: dist.Distribution) -> Any:
    try:
        return jnp.broadcast_to(law.mean, law.batch_shape).astype(float)
    except NotImplementedError:
        return jnp.full(law.batch_shape, jnp.nan)


@functools.partial(stored_jit, static_argnums=1)
def _predict(
    program: Program, wanted: frozenset[str], unknowns: Any, keys: Any, paths: Any
) -> Predicted:
    def one(given: Any) -> Predicted:
        draw, seed, states = given
        values = program.given(draw)
        if states is None:
            states, status, lowest = program.trajectory(values)
            ok = status == Status.OK
        else:
            lowest, ok = states.min(0), jnp.isfinite(states).all() & program.in_range(values)
        # Some samplers never return when given NaN.
        safe = jnp.where(ok, states, 1.0)
        simulated, expected, scores = [], [], []
        if "simulated" in wanted:
            laws = [law for law, _ in program.likelihoods(values, safe)]
            keys = jax.random.split(jax.random.wrap_key_data(seed), len(laws))
            for law, key in zip(laws, keys, strict=True):
                valid = has_valid_arguments(law)
                simulated.append(void_unless(valid, law.sample(key).astype(float)))
                expected += [void_unless(valid, _mean(law))] if "expected" in wanted else []
        if "log_likelihood" in wanted:
            scores = program.log_likelihoods(values, safe)
        kept = (lowest, states) if "states" in wanted else (None, None)
        return Predicted(ok, *void_unless(ok, (*kept, simulated, expected, scores)))

    return jax.lax.map(one, (unknowns, keys, paths))


def predict(
    program: Program,
    unknowns: Float[np.ndarray, "draw unknown"],
    seed: int,
    *wanted: str,
    paths: Float[np.ndarray, "draw time cell"] | None = None,
) -> Predicted:
    """`wanted` names the fields of the result to fill. `paths` takes the place of the solve."""
    count = len(unknowns)
    places = np.arange(count + -count % _DRAWS_PER_CALL)
    keys = np.random.SeedSequence([seed, 2**20]).generate_state(2 * len(places)).reshape(-1, 2)

    def run(own: Program) -> Predicted:
        def call(part: np.ndarray, device: Any) -> Predicted:
            rows = np.minimum(part, count - 1)
            given = (unknowns[rows], keys[part], None if paths is None else paths[rows])
            return jax.device_get(_predict(jax.device_put(own, device), frozenset(wanted), *given))

        parts = on_all_devices(call, list(places.reshape(-1, _DRAWS_PER_CALL)))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)

    found = run(program)
    if program.method == "explicit" and paths is None and not found.solved.all():
        found = run(program.replace(method="auto"))
    return found


def with_predictions(posterior: Posterior) -> Posterior:
    """The posterior with ArviZ's groups for predictive checks and for cross-validation."""
    if "log_likelihood" in posterior.data.children:
        return posterior
    groups = {name: child.to_dataset() for name, child in posterior.data.children.items()}
    for source in ("prior", "posterior"):
        shape = tuple(posterior.data[source].sizes[dim] for dim in ("chain", "draw"))
        valid, unknowns = posterior._valid(source), posterior._unknowns(group=source)
        seed = posterior.record.seed
        found = predict(posterior._program, unknowns, seed, "simulated", "log_likelihood")
        wanted = {f"{source}_predictive": found.simulated}
        if source == "posterior":
            wanted["log_likelihood"] = found.log_likelihood
        for group, series in wanted.items():
            arrays = [np.full((len(valid), rows.shape[1]), np.nan) for rows in series]
            for array, rows in zip(arrays, series, strict=True):
                array[valid] = rows
            groups[group] = rows_dataset(
                posterior.calibration, [array.reshape(*shape, -1) for array in arrays]
            )
    return Posterior(posterior.calibration, posterior.record, xr.DataTree.from_dict(groups))


def _pointwise_loo(posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
    if posterior.record.method != "nuts":
        raise InputError("comparing models needs fits by the method nuts")
    found = predict(posterior._program, posterior._unknowns(), 0, "log_likelihood")
    rows, sizes = np.hstack(found.log_likelihood), posterior.data["posterior"].sizes
    if lost := sizes["chain"] * sizes["draw"] - np.isfinite(rows).all(1).sum():
        raise NumericalError(
            f"{lost} draws of {posterior.calibration.name} give the data no finite likelihood"
        )
    return psis_loo(rows.reshape(sizes["chain"], -1, rows.shape[1]))


def _same_rows(first: Sequence[Observe], second: Sequence[Observe]) -> bool:
    def numbers(series: Sequence[Observe]) -> np.ndarray:
        parts = [np.ravel(p) for one in series for p in (one.times, one.values, one.bounds or ())]
        return np.concatenate(parts)

    return np.array_equal(numbers(first), numbers(second), equal_nan=True)


def compare(fits: Sequence[Posterior]) -> pd.DataFrame:
    """Fits to the same observations, best first, by PSIS leave-one-out cross-validation.

    `difference` is the loss in `elpd` against the best. `unreliable_rows` counts Pareto k above
    0.7.
    """
    if not fits:
        raise InputError("there are no fits to compare")
    if odd := [own for own in fits if not isinstance(own, Posterior)]:
        raise InputError(f"compare takes a list of fits, not {odd[0]!r}; see load_fit")
    if any(fit.calibration.snapshot for fit in fits):
        raise InputError(
            "a snapshot's drift is an assumption, not data, so such fits cannot be compared"
        )
    data = [fit.calibration.split()[0] for fit in fits]
    if not all(_same_rows(own, data[0]) for own in data):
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
