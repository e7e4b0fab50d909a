"""Sensitivity over whole ranges: Sobol indices, PRCC and derivative-based measures."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy import stats

from drugjax.analysis.batch_r0 import batch_r0
from drugjax.analysis.equilibria import long_run_state, require_autonomous
from drugjax.analysis.sensitivity import output_expression, output_through_time
from drugjax.errors import InputError, NumericalError, require_count
from drugjax.model.equations import Equations
from drugjax.model.expression import Expr
from drugjax.model.model import Model, checked, limits_of
from drugjax.solve.batch import Batch, Kernel, evaluate, evaluate_with_retry, with_status
from drugjax.solve.simulate import checked_times
from drugjax.solve.status import REASONS, Status
from drugjax.sweeps.designs import checked_ranges
from drugjax.sweeps.kernels import endemic_kernel, trajectory_kernels

_RESAMPLES, _RTOL = 400, 1e-7


def default_ranges(model: Model, spread: float) -> dict[str, tuple[float, float]]:
    """Each non-zero parameter, give or take a share of itself, within its allowed range."""
    limits, spread = limits_of(model), checked("spread", spread, (1e-6, 1))
    ranges = {
        n: np.clip([v - spread * abs(v), v + spread * abs(v)], *limits[n])
        for n, v in model.parameters.items()
    }
    return {name: (float(low), float(high)) for name, (low, high) in ranges.items() if low < high}


def _succeeded(rows: np.ndarray) -> np.ndarray:
    if len(failed := np.flatnonzero(rows[-1])):
        reason = REASONS[Status(int(rows[-1, failed[0]]))]
        raise NumericalError(
            f"{len(failed):,} parameter sets gave no output, so narrow the ranges: {reason}"
        )
    return rows[:-1]


def _slopes(
    equations: Equations,
    output: Expr,
    endemic: bool,
    varied: tuple[int, ...],
    parameters: Any,
    initial: Any,
    at: Any,
) -> Array:
    def value(*inputs: Any) -> Any:
        parameters, initial = equations.split(inputs)
        if endemic:
            state, status = long_run_state(equations, parameters, initial)
            return equations.evaluate([output], tuple(state), parameters)[0], status
        series, status = output_through_time(
            equations, output, parameters, initial, jnp.zeros(()), at, _RTOL
        )
        return series[0], status

    slopes, status = jax.grad(value, varied, has_aux=True)(*parameters, *initial)
    return with_status(slopes, status)


def _outputs(
    batch: Batch, count: int, output: str | None, at: float | str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The output of every member, and the gradient of the first `count`."""
    equations, first = batch.equations, batch.take(slice(count))
    if at is None:
        if output not in (None, "r0", "R0"):
            raise InputError(f'the output {output!r} needs at: a time, or "endemic"')
        if max(batch.varied) >= len(equations.parameters):
            raise InputError("R0's global sensitivity is to parameters, not initial values")
        return _succeeded(batch_r0(batch))[0], _succeeded(batch_r0(first, "gradient"))[1:][
            list(batch.varied)
        ]
    expression, endemic = output_expression(equations, output), at == "endemic"
    times = checked_times([0.0 if endemic else at])
    if endemic:
        require_autonomous(equations)
        states = _succeeded(evaluate(endemic_kernel(equations), batch))
    else:
        states = _succeeded(
            evaluate_with_retry(
                *trajectory_kernels(equations, 1, False), batch, np.float64(0), times, _RTOL
            )
        )
    given = dict(zip(batch.varied, batch.values, strict=True))
    parameters = [given.get(i, batch.base[i]) for i in range(len(equations.parameters))]
    values = np.asarray(equations.stacked([expression], states, parameters, times[0])[0])
    kernel = Kernel(_slopes, len(batch.varied) + 1, (expression, endemic, batch.varied))
    return values, _succeeded(evaluate(kernel, first, times))


def _sobol(a: np.ndarray, b: np.ndarray, mixed: np.ndarray) -> np.ndarray:
    """First-order and total indices, by the estimators of Saltelli et al. (2010)."""
    both = np.concatenate([a, b])
    first = ((b - both.mean()) * (mixed - a)).mean(1)
    return np.stack([first, ((a - mixed) ** 2).mean(1) / 2]) / both.var()


def _prcc(inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Partial rank correlations, and their 95% limits by Fisher's transformation."""
    correlations = np.corrcoef(stats.rankdata(np.vstack([inputs, outputs]), axis=1))
    precision = np.linalg.inv(correlations + 1e-12 * np.eye(len(correlations)))
    partial = np.clip(
        -precision[-1, :-1] / np.sqrt(precision[-1, -1] * np.diag(precision)[:-1]),
        -1 + 1e-15,
        1 - 1e-15,
    )
    margin = stats.norm.ppf(0.975) / np.sqrt(len(outputs) - len(inputs) - 2)
    return np.tanh(np.arctanh(partial) + np.array([[0], [-margin], [margin]]))


def global_sensitivity(
    model: Model,
    vary: Mapping[str, tuple[float, float]] | None = None,
    *,
    output: str | None = None,
    at: float | str | None = None,
    count: int = 4096,
    spread: float = 0.25,
    seed: int = 0,
) -> pd.DataFrame:
    """How much each input, uniform on its range, moves R0; or moves `output` at time `at`.

    `at` may also be "endemic". Without `vary`, every parameter moves by `spread` either way.
    `dgsm` is the mean squared derivative, scaled to be an upper bound on the total index.
    """
    ranges = checked_ranges(model, vary or default_ranges(model, spread))
    size = len(ranges)
    require_count("count", count, max(64, 4 * size), 2**27 // (size * (size + 2)))
    require_count("seed", seed, 0, 2**32 - 1)
    count = 2 ** (count - 1).bit_length()  # Sobol points are balanced only in powers of two
    low, high = np.array(list(ranges.values())).T[:, :, None]
    a, b = (
        low + (high - low) * half
        for half in np.split(stats.qmc.Sobol(2 * size, rng=seed).random(count).T, 2)
    )
    mixed = [np.where(np.arange(size)[:, None] == i, b, a) for i in range(size)]
    values, slopes = _outputs(
        Batch.of(model, list(ranges), np.hstack([a, b, *mixed])), count, output, at
    )
    rows = values.reshape(size + 2, count)
    if not np.isfinite(rows).all() or rows[:2].std() <= 1e-12 * np.abs(rows).max():
        raise InputError(
            "the output does not vary over these ranges, or is not finite, so it has no indices"
        )
    rng = np.random.default_rng(seed)
    picks = (rows[:, rng.integers(count, size=count)] for _ in range(_RESAMPLES))
    lower, upper = np.quantile(
        [_sobol(pick[0], pick[1], pick[2:]) for pick in picks], [0.025, 0.975], axis=0
    )
    first, total = zip(_sobol(rows[0], rows[1], rows[2:]), lower, upper, strict=True)
    table = {"low": low[:, 0], "high": high[:, 0]}
    for name, columns in (("first", first), ("total", total), ("prcc", _prcc(a, rows[0]))):
        table.update(zip((name, f"{name}_lower", f"{name}_upper"), columns, strict=True))
    table["dgsm"] = ((slopes * (high - low)) ** 2).mean(1) / (np.pi**2 * rows[:2].var())
    return pd.DataFrame(table, list(ranges))
