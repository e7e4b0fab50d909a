"""Sensitivity over whole ranges: Sobol indices, PRCC and derivative-based measures."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy import stats

from drugjax.analysis.batch_r0 import batch_r0
from drugjax.analysis.counters import note_on, set_aside
from drugjax.analysis.equilibria import long_run_state, require_autonomous
from drugjax.analysis.sensitivity import output_expression
from drugjax.errors import InputError, require_count
from drugjax.model.equations import Equations
from drugjax.model.expression import Expr
from drugjax.model.model import Model, checked, equations_of, start_of
from drugjax.solve.batch import Batch, Kernel, evaluate, evaluate_with_retry, with_status
from drugjax.solve.integrate import Method, integrate
from drugjax.solve.march import Problem
from drugjax.solve.simulate import checked_times
from drugjax.solve.varying import FACTOR, Target, assembled, group_of, own_values, slopes_by
from drugjax.sweeps.designs import checked_ranges, limits_for, warn_about_timing_over
from drugjax.sweeps.failures import succeeded
from drugjax.sweeps.kernels import MAX_STEPS, lanes_kernel, solved, solver_kernel

_RESAMPLES, _RTOL = 400, 1e-7


def default_ranges(model: Model, spread: float) -> dict[str, tuple[float, float]]:
    """Each non-zero parameter, give or take a share of itself, within its allowed range.

    One with strata moves as a whole, by a factor.
    """
    spread, equations = checked("spread", spread, (1e-6, 1)), equations_of(model)
    labels = [
        name + FACTOR * bool(equations.axes_of(name))
        for name, value in model.parameters.items()
        if np.any(value)
    ]
    own, ranges = Batch.of(model, labels, []), {}
    for label, target, v in zip(labels, own.varied, own_values(own.varied, own.base), strict=True):
        ends = [v - spread * abs(v), v + spread * abs(v)]
        ranges[label] = np.clip(ends, *limits_for(model, label, target, own.base))
    return {name: (float(low), float(high)) for name, (low, high) in ranges.items() if low < high}


def _timed_value(
    equations: Equations,
    method: Method | None,
    output: Expr,
    parameters: Any,
    initial: Any,
    start: Any,
    times: Any,
) -> Array:
    result = solved(equations, method, Problem(parameters, initial, start, times), _RTOL)
    value = equations.with_tallies().stacked([output], result.states[0], parameters, times[0])
    return with_status([value], result.status)


def _timed_slopes(
    equations: Equations,
    method: Method,
    output: Expr,
    varied: tuple[Target, ...],
    base: Array,
    values: Array,
    start: Any,
    times: Any,
) -> Array:
    whole = equations.with_tallies()

    def value(values: Array) -> Any:
        parameters, initial = assembled(equations, varied, base, values)
        problem = Problem(parameters, whole.padded(initial), start, times)
        states, status = integrate(whole, method, problem, _RTOL, MAX_STEPS)
        return whole.evaluate([output], states[0], parameters, times[0])[0], status

    slopes, status = jax.grad(value, has_aux=True)(values)
    return with_status([slopes], status)


def _settled(
    equations: Equations,
    output: Expr,
    slopes: bool,
    varied: tuple[Target, ...],
    base: Array,
    values: Array,
) -> Array:
    def value(values: Array) -> Any:
        parameters, initial = assembled(equations, varied, base, values)
        state, status = long_run_state(equations, parameters, initial)
        return equations.evaluate([output], state, parameters)[0], status

    found, status = (jax.grad(value, has_aux=True) if slopes else value)(values)
    return with_status([found], status)


def _outputs(
    batch: Batch, count: int, output: str | None, at: float | str | None, start: float
) -> tuple[np.ndarray, np.ndarray]:
    """The output of every member, and the gradient of the first `count`."""
    equations, first, rows = batch.equations, batch.take(slice(count)), len(batch.varied) + 1
    if at is None:
        if output not in (None, "r0", "R0"):
            raise InputError(f'the output {output!r} needs at: a time, or "endemic"')
        if max(max(group_of(own).places) for own in batch.varied) >= len(equations.parameter_cells):
            raise InputError("R0's global sensitivity is to parameters, not initial values")
        values = succeeded(batch, batch_r0(batch))[0]
        by_cell = succeeded(first, batch_r0(first, "gradient"))[1:]
        return values, slopes_by(batch.varied, batch.base, by_cell)
    # The default output is of people, so it leaves out the tallies.
    expression = output_expression(equations.with_tallies() if output else equations, output)
    if at == "endemic":
        require_autonomous(equations)
        endless = {*set_aside(equations), *dict(equations.tallies)}
        if named := sorted(expression.names & endless):
            raise InputError(f"{note_on(named)[0].partition(' and w')[0]}; give at a time")
        found = evaluate(Kernel(_settled, 2, (expression, False), takes_values=True), batch)
        kernel, timing = Kernel(_settled, rows, (expression, True), takes_values=True), []
    else:
        timing = [np.float64(start), checked_times([at], start)]
        found = evaluate_with_retry(
            lanes_kernel(equations, _timed_value, 2, expression),
            solver_kernel(_timed_value, 2, expression),
            batch,
            *timing,
        )
        kernel = solver_kernel(_timed_slopes, rows, expression, takes_values=True)
    return succeeded(batch, found)[0], succeeded(first, evaluate(kernel, first, *timing))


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
    With strata, `output` is summed over them, and `vary` takes "beta[15-24]" or the factor "beta*".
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
    batch, start = Batch.of(model, list(ranges), np.hstack([a, b, *mixed])), start_of(model)
    values, slopes = _outputs(batch, count, output, at, start)
    if at is not None and at != "endemic":
        warn_about_timing_over(model, ranges, start, float(at))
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
