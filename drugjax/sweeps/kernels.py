"""What a sweep computes for one member, or for one block of them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from drugjax.analysis.equilibria import long_run_state
from drugjax.model.equations import Equations
from drugjax.solve.batch import Kernel, with_status
from drugjax.solve.integrate import Method, solve, trajectory
from drugjax.solve.lanes import solve_lanes
from drugjax.solve.march import Marched, Problem
from drugjax.solve.system import has_lanes, system_of
from drugjax.solve.taylor_lanes import suits_taylor
from drugjax.solve.varying import Target, assembled

MAX_STEPS = 100_000
LANES = 64


def solver_kernel(
    function: Callable[..., Array], rows: int, *options: Any, takes_values: bool = False
) -> Kernel:
    """For a function whose first option is the method: explicit, then stiff if that gives up."""
    stiff = Kernel(function, rows, ("stiff", *options), takes_values=takes_values)
    return Kernel(function, rows, ("impatient", *options), stiff=stiff, takes_values=takes_values)


def lanes_kernel(
    equations: Equations,
    function: Callable[..., Array],
    rows: int,
    *options: Any,
    peaks: bool = False,
) -> Kernel | None:
    """For the same function, with no method, if the members can be solved side by side."""
    whole = equations.with_tallies()
    if not has_lanes(whole):
        return None
    by_taylor = not peaks and suits_taylor(whole)
    return Kernel(function, rows, (None, *options), LANES, is_one_loop=by_taylor)


def solved(
    equations: Equations, method: Method | None, problem: Problem, rtol: Any, peaks: bool = False
) -> Marched:
    """With tallies after the compartments. Without a method, the members are in lanes."""
    equations = equations.with_tallies()
    problem = problem._replace(initial=equations.padded(problem.initial))
    if method is None:
        return solve_lanes(equations, problem, rtol, peaks)
    return solve(equations, method, problem, rtol, MAX_STEPS, peaks=peaks)


def _negative_cell(equations: Equations, lowest: Float[Array, "cell ..."]) -> Array:
    """The number, from 1, of a compartment's cell that was ever below zero, or else 0."""
    numbers = np.arange(1.0, equations.size + 1) * ~system_of(equations).mask(equations.counters)
    own = lowest[: equations.size]
    return jnp.where(own < 0, numbers.reshape(-1, *[1] * (own.ndim - 1)), 0.0).max(0)


def _at_own_peaks(solver: Any, peak_times: Array) -> tuple[Array, Array]:
    """Each cell's value when it peaks, from a second solve that stops at those times."""
    order = jnp.arange(len(peak_times)).reshape(-1, *[1] * (peak_times.ndim - 1))
    mine, other = peak_times[:, None], peak_times[None, :]
    # Sorted by counting, because XLA cannot fuse a loop that holds a sort.
    ranks = ((other < mine) | ((other == mine) & (order[None, :] < order[:, None]))).sum(1)
    slots = order[:, None] == ranks[None, :]
    again = solver(jnp.where(slots, other, 0.0).sum(1))
    return jnp.where(slots, again.states, 0.0).sum(0), again.status


def _trajectory(
    equations: Equations,
    method: Method | None,
    peaks: bool,
    parameters: Any,
    initial: Any,
    start: Any,
    times: Any,
    rtol: Any,
) -> Array:
    def run(times: Array) -> Marched:
        return solved(equations, method, Problem(parameters, initial, start, times), rtol, peaks)

    result = run(times)
    rows, status = [result.states], result.status
    if result.peak_times is not None:
        heights, again = _at_own_peaks(run, result.peak_times)
        status = jnp.where(status == 0, again, status)
        rows += [jnp.where(status[None] == 0, row, jnp.nan) for row in (heights, result.peak_times)]
    return with_status([*rows, _negative_cell(equations, result.lowest)], status)


def trajectory_kernels(
    equations: Equations, times: int, peaks: bool
) -> tuple[Kernel | None, Kernel]:
    """Rows: the states at each time; each cell's peak and its time if asked; a negative cell."""
    rows = (times + 2 * peaks) * equations.with_tallies().size + 2
    quick = lanes_kernel(equations, _trajectory, rows, peaks, peaks=peaks)
    return quick, solver_kernel(_trajectory, rows, peaks)


def _gradients(
    equations: Equations,
    method: Method,
    varied: tuple[Target, ...],
    base: Array,
    values: Array,
    start: Any,
    times: Any,
    rtol: Any,
) -> Array:
    whole = equations.with_tallies()

    def final(values: Array) -> Any:
        parameters, initial = assembled(equations, varied, base, values)
        problem = Problem(parameters, whole.padded(initial), start, times[-1:])
        states, *rest = trajectory(whole, method, problem, rtol, MAX_STEPS)
        return states[0], rest

    slopes, (status, lowest) = jax.jacfwd(final, has_aux=True)(values)
    slopes = jnp.where(status == 0, slopes, jnp.nan)
    return with_status([slopes, _negative_cell(equations, lowest)], status)


def gradient_kernel(equations: Equations, count: int) -> Kernel:
    """Rows: each final cell's derivative by each of `count` varied values; a negative cell."""
    return solver_kernel(_gradients, equations.with_tallies().size * count + 2, takes_values=True)


def _endemic(equations: Equations, parameters: Any, initial: Any) -> Array:
    state, status = long_run_state(equations, parameters, initial)
    tallies = jnp.full(equations.with_tallies().size - equations.size, jnp.nan)
    return with_status([state, tallies], status)


def endemic_kernel(equations: Equations) -> Kernel:
    """Rows: the cells, with NaN for tallies and for compartments that only accumulate."""
    return Kernel(_endemic, equations.with_tallies().size + 1)
