"""Controls that vary in time, chosen by L-BFGS with gradients taken through the solver."""

import functools
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from drugjax.analysis.minimise import minimise
from drugjax.analysis.sensitivity import output_expression
from drugjax.errors import InputError, NumericalError, located, require_count, require_known
from drugjax.model import expression as ex
from drugjax.model.equations import Equations
from drugjax.model.model import Model, equations_of
from drugjax.model.parser import finite_number
from drugjax.solve.integrate import EXPLICIT_STEPS, Method, integrate
from drugjax.solve.march import Problem
from drugjax.sweeps.designs import checked_ranges

_SEARCH_RTOL, _FINAL_RTOL, _MAX_ITERATIONS = 1e-7, 1e-10, 2_000
_MAX_STEPS = {"explicit": EXPLICIT_STEPS, "auto": 100_000}
_GAP = 1e-4  # the largest first-order gain left, as a share of the cost, that counts as converged
Nodes = Float[Array, "time control"]


@dataclass(frozen=True, eq=False)
class ControlProblem:
    """Minimise `cost`, integrated over `horizon`, by moving each of `controls` within its
    bounds.
    """

    model: Model
    _: KW_ONLY
    horizon: float
    cost: str
    controls: Mapping[str, tuple[float, float]]
    intervals: int = 100

    def __post_init__(self) -> None:
        equations = equations_of(self.model)
        if not finite_number("horizon", self.horizon) > 0:
            raise InputError(f"horizon must be above 0, not {self.horizon}")
        require_count("intervals", self.intervals, 1, 10_000)
        with located("cost"):
            output_expression(equations, self.cost)
        with located("controls"):
            require_known("parameter", self.controls, equations.parameters)
            checked_ranges(self.model, self.controls)


@dataclass(frozen=True, eq=False)
class Control:
    """The best controls found: a local optimum, linear between `times`.

    `baseline_cost` has every control at its lower bound, and `unchanged_cost` at the model's value.
    `gap` bounds, to first order, the share of the cost that other controls could still save.
    """

    cost: float
    baseline_cost: float
    unchanged_cost: float
    times: np.ndarray
    controls: dict[str, np.ndarray]
    states: dict[str, np.ndarray]  # over a posterior, the mean
    converged: bool
    gap: float
    iterations: int
    time_unit: str

    def to_pandas(self) -> pd.DataFrame:
        return pd.DataFrame({**self.controls, **self.states}, pd.Index(self.times, name="time"))

    def findings(self) -> list[str]:
        outcome = "converged" if self.converged else "did not converge"
        return [
            f"The least cost found is {self.cost:.6g}. Doing nothing (every control at its lower "
            "bound) costs "
            f"{self.baseline_cost:.6g}, and keeping the model's own values costs "
            f"{self.unchanged_cost:.6g}.",
            (
                f"The search {outcome} after {self.iterations} steps; at most {self.gap:.1e} of "
                "the "
                "cost is left to gain nearby."
            ),
        ]

    def __repr__(self) -> str:
        return "\n".join(self.findings())


def _controlled(equations: Equations, cost: str, names: tuple[str, ...]) -> Equations:
    """The model with each control as a state that has a constant slope, and the cost as the
    last.
    """
    levels = {ex.symbol(name): ex.symbol(f"{name} now") for name in names}
    running = ex.replace([output_expression(equations, cost)], levels)[0]
    counters = {f"{name} now": ex.symbol(f"{name} slope") for name in names} | {"the cost": running}
    return equations.rewritten(levels, [f"{name} slope" for name in names]).with_counters(counters)


def _run(
    equations: Equations, method: Method, inputs: Array, times: Array, nodes: Nodes, rtol: Any
) -> tuple[Array, Array]:
    """The cost and the states for one parameter set. Each interval is one error-controlled
    solve.
    """
    count = len(equations.parameters) - nodes.shape[1]

    def interval(state: Array, part: Any) -> Any:
        begin, end, first, last = part
        parameters = (*inputs[:count], *((last - first) / (end - begin)))
        problem = Problem(
            parameters, (*state, *first, jnp.zeros(())), begin, end[None], times[-1] - times[0]
        )
        reached = integrate(equations, method, problem, rtol, _MAX_STEPS[method])[0][0]
        return reached[: len(state)], reached

    reached = jax.lax.scan(
        interval, inputs[count:], (times[:-1], times[1:], nodes[:-1], nodes[1:])
    )[1]
    return reached[:, -1].sum(), jnp.vstack([inputs[count:], reached[:, : len(inputs) - count]])


_outcome = jax.jit(_run, static_argnums=(0, 1))


def _nodes(bounds: Any, angles: Any) -> Any:
    # Unlike a sigmoid, a sine reaches its bounds, and the cost has a smooth minimum there.
    return bounds[:1] + (bounds[1:] - bounds[:1]) * (1 + jnp.sin(angles)) / 2


@functools.partial(jax.jit, static_argnums=(0, 1))
def _search(
    equations: Equations,
    method: Method,
    sets: Array,
    times: Array,
    bounds: Array,
    angles: Nodes,
    unit: Any,
) -> Any:
    """The best nodes, the evaluations used, and what a first-order move could still gain."""

    def objective(angles: Nodes) -> Any:
        nodes, pull_back = jax.vjp(functools.partial(_nodes, bounds), angles)
        cost_of = jax.value_and_grad(
            lambda nodes, one: _run(equations, method, one, times, nodes, _SEARCH_RTOL)[0]
        )
        costs, slopes = jax.lax.map(functools.partial(cost_of, nodes), sets)
        slope = slopes.mean(0)
        gain = jnp.sum(slope * (nodes - jnp.where(slope > 0, bounds[:1], bounds[1:])))
        return (costs.mean() / unit, gain), pull_back(slope / unit)[0]

    best, steps = minimise(objective, angles, 1e-12, _MAX_ITERATIONS)
    return jnp.clip(_nodes(bounds, best.point), bounds[:1], bounds[1:]), steps, best.extra


def optimal_control(
    problem: ControlProblem, sets: Float[np.ndarray, "set input"], start: float
) -> Control:
    """One schedule that minimises the mean cost over the parameter `sets`."""
    model, names = equations_of(problem.model), tuple(problem.controls)
    equations = _controlled(model, problem.cost, names)
    times = start + np.linspace(0, problem.horizon, problem.intervals + 1)
    bounds = np.array([problem.controls[name] for name in names], float).T
    shape = (len(times), len(names))

    def outcome(levels: Any, method: Method) -> tuple[float, np.ndarray]:
        runs = [
            _outcome(
                equations, method, one, times, np.broadcast_to(levels(one), shape), _FINAL_RTOL
            )
            for one in sets
        ]
        costs, states = zip(*jax.device_get(runs), strict=True)
        return float(np.mean(costs)), np.mean(states, 0)

    def fixed_costs(method: Method) -> dict[float, float]:
        return {
            share: outcome(lambda _, s=share: bounds[0] + s * (bounds[1] - bounds[0]), method)[0]
            for share in (0.5, 0, 1)
        }

    # The stiff solver takes long to compile, so it comes in only where it is needed.
    method: Method = "explicit"
    if not np.isfinite(list((fixed := fixed_costs(method)).values())).all():
        fixed = fixed_costs(method := "auto")
    if not np.isfinite(fixed[0.5]):
        raise NumericalError(
            "with the controls halfway between their bounds, the solve fails or the cost is not "
            "finite"
        )
    unit = abs(fixed[0.5]) or 1.0
    best: Any = None
    # The cost need not be convex, so the search starts from weak, middling and strong controls.
    for angle in (0.0, -1.2, 1.2):
        nodes, steps, gain = jax.device_get(
            _search(equations, method, sets, times, bounds, np.full(shape, angle), unit)
        )
        cost, states = outcome(lambda _, found=nodes: found, method)
        if best is None or cost < best[0] - 1e-7 * unit:
            best = (cost, states, nodes, int(steps), float(gain) / max(abs(cost), 1e-3 * unit))
    cost, states, nodes, steps, gap = best
    return Control(
        cost,
        fixed[0],
        outcome(lambda inputs: inputs[[model.parameters.index(name) for name in names]], method)[0],
        times,
        dict(zip(names, nodes.T, strict=True)),
        dict(zip(model.compartments, states.T, strict=True)),
        bool(np.isfinite(cost) and gap <= _GAP),
        gap,
        steps,
        problem.model.time_unit,
    )
