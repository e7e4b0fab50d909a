"""What a sweep computes for one member, or for one block of them."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from drugjax.analysis.equilibria import long_run_state
from drugjax.model.equations import Equations
from drugjax.solve.batch import Kernel, with_status
from drugjax.solve.integrate import solve
from drugjax.solve.lanes import march_lanes
from drugjax.solve.march import Problem
from drugjax.solve.system import has_lanes

MAX_STEPS = 100_000
_LANES = 64


def _at_own_peaks(solver: Any, peak_times: Array) -> tuple[Array, Array]:
    """Each compartment's value when it peaks, from a second solve that stops at those times."""
    order = jnp.arange(len(peak_times)).reshape(-1, *[1] * (peak_times.ndim - 1))
    mine, other = peak_times[:, None], peak_times[None, :]
    # Sorted by counting, because XLA cannot fuse a loop that holds a sort.
    ranks = ((other < mine) | ((other == mine) & (order[None, :] < order[:, None]))).sum(1)
    slots = order[:, None] == ranks[None, :]
    states, status = solver(jnp.where(slots, other, 0.0).sum(1))
    return jnp.where(slots, states, 0.0).sum(0), status


def _trajectory(
    equations: Equations,
    in_lanes: bool,
    peaks: bool,
    parameters: Any,
    initial: Any,
    start: Any,
    times: Any,
    rtol: Any,
) -> Array:
    def run(times: Array, peaks: bool = False) -> Any:
        problem = Problem(parameters, initial, start, times)
        if in_lanes:
            states, tops, status = march_lanes(equations, problem, rtol, peaks)
            return states, status, tops and tops[1]
        result = solve(equations, "auto", problem, rtol, MAX_STEPS, peaks=peaks)
        return result.states, result.status, result.peak_times

    states, status, peak_times = run(times, peaks)
    if not peaks:
        return with_status([states], status)
    heights, again = _at_own_peaks(lambda stops: run(stops)[:2], peak_times)
    status = jnp.where(status == 0, again, status)
    return with_status(
        [states, *(jnp.where(status[None] == 0, row, jnp.nan) for row in (heights, peak_times))],
        status,
    )


def trajectory_kernels(
    equations: Equations, times: int, peaks: bool
) -> tuple[Kernel | None, Kernel]:
    """Rows: the states at each time, then each compartment's peak and its time if asked."""
    rows = (times + 2 * peaks) * len(equations.compartments) + 1
    quick = Kernel(_trajectory, rows, (True, peaks), _LANES) if has_lanes(equations) else None
    return quick, Kernel(_trajectory, rows, (False, peaks))


def _gradients(
    equations: Equations,
    varied: tuple[int, ...],
    parameters: Any,
    initial: Any,
    start: Any,
    times: Any,
    rtol: Any,
) -> Array:
    flags = [i in varied for i in range(len(equations.inputs) + 2)]
    result = solve(
        equations,
        "auto",
        Problem(parameters, initial, start, times[-1:]),
        rtol,
        MAX_STEPS,
        varied=flags,
    )
    assert result.sensitivities is not None
    columns = [result.sensitivities[0, :, sorted(varied).index(i)] for i in varied]
    return with_status([jnp.stack(columns, 1)], result.status)


def gradient_kernel(equations: Equations, varied: tuple[int, ...]) -> Kernel:
    return Kernel(_gradients, len(equations.compartments) * len(varied) + 1, (varied,))


def _endemic(equations: Equations, parameters: Any, initial: Any) -> Array:
    state, status = long_run_state(equations, parameters, initial)
    return with_status([state], status)


def endemic_kernel(equations: Equations) -> Kernel:
    return Kernel(_endemic, len(equations.compartments) + 1)
