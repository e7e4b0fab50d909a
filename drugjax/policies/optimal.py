"""Controls that vary in time, chosen by L-BFGS with gradients taken through the solver."""

import functools
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from drugjax._programs import stored_jit
from drugjax.analysis.labelled import states_to_xarray, whole_and_cells
from drugjax.analysis.minimise import minimise
from drugjax.errors import InputError, NumericalError, located, require_count
from drugjax.model.equations import Equations
from drugjax.model.model import Model, equations_of
from drugjax.model.parser import finite_number
from drugjax.model.values import labelled
from drugjax.policies.schedules import Nodes, Scheduled, running_cost, scheduled
from drugjax.solve.integrate import Method, trajectory
from drugjax.solve.simulate import warn_if_negative
from drugjax.solve.varying import FACTOR, name_in, one_by_one, own_values
from drugjax.sweeps.designs import checked_ranges, warn_about_timing_over

if TYPE_CHECKING:
    import xarray as xr

_SEARCH_RTOL, _FINAL_RTOL, _MAX_ITERATIONS, _MAX_STEPS = 1e-7, 1e-10, 2_000, 100_000
_GAP = 1e-4  # the largest first-order gain left, as a share of the cost, that counts as converged
MAX_NODES = 200_000


@dataclass(frozen=True, eq=False)
class ControlProblem:
    """Minimise `cost`, integrated over `horizon`, by moving each of `controls` within its bounds.

    With strata, each cell of a control has its own schedule; "beta*" is one factor on all cells.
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
            running_cost(equations, self.cost)
        with located("controls"):
            cells = one_by_one(equations, list(self.controls))
            checked_ranges(self.model, self.controls)
            if (count := len(cells) * (self.intervals + 1)) > MAX_NODES:
                raise InputError(
                    f"schedules may have {MAX_NODES:,} values in all, not {count:,}; use fewer "
                    "intervals, or a factor"
                )
            scheduled(equations, self.cost, tuple(cells), self.intervals + 1)


@dataclass(frozen=True, eq=False)
class Control:
    """The best controls found: a local optimum, linear between `times`.

    `baseline_cost` has every control at its lower bound, and `unchanged_cost` at the model's value.
    `gap` bounds, to first order, the share of the cost that other controls could still save.
    With strata, `states` has each compartment's total and then its cells.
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
    _equations: Equations | None = field(default=None, repr=False)

    def to_pandas(self) -> pd.DataFrame:
        return pd.DataFrame({**self.controls, **self.states}, pd.Index(self.times, name="time"))

    def to_xarray(self) -> "xr.Dataset":
        """States and controls by time and stratum. A cell that was not controlled is NaN."""
        own = self._equations or Equations(tuple(self.states), tuple(self.controls), (), ())
        states = np.transpose([self.states[cell] for cell in own.cells])
        found, absent = states_to_xarray(own, states, "time"), np.full(len(self.times), np.nan)
        for label, nodes in self.controls.items():
            if label.endswith(FACTOR):
                found[label] = ("time", nodes)
            elif (name := name_in(label)) not in found:
                cells = [self.controls.get(cell, absent) for cell in own.cells_of(name)]
                found[name] = labelled(own, name, np.transpose(cells), "time")
        return found.assign_coords(time=self.times)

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


class _Outcome(NamedTuple):
    cost: Any
    states: Any
    lowest: Any


def _run(
    plan: Scheduled, method: Method, inputs: Array, times: Array, nodes: Nodes, rtol: Any
) -> _Outcome:
    """One parameter set, in one solve."""
    problem = plan.problem(inputs, times, nodes)
    states, _, lowest = trajectory(plan.equations, method, problem, rtol, _MAX_STEPS)
    return _Outcome(states[-1, -1], states[:, :-1], lowest[:-1])


_outcome = stored_jit(_run, static_argnums=(0, 1))


def _nodes(bounds: Any, angles: Any) -> Any:
    # Unlike a sigmoid, a sine reaches its bounds, and the cost has a smooth minimum there.
    return bounds[:1] + (bounds[1:] - bounds[:1]) * (1 + jnp.sin(angles)) / 2


@functools.partial(stored_jit, static_argnums=(0, 1))
def _search(
    plan: Scheduled,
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
            lambda nodes, one: _run(plan, method, one, times, nodes, _SEARCH_RTOL).cost
        )
        costs, slopes = jax.lax.map(functools.partial(cost_of, nodes), sets)
        slope = slopes.mean(0)
        gain = jnp.sum(slope * (nodes - jnp.where(slope > 0, bounds[:1], bounds[1:])))
        return (costs.mean() / unit, gain), pull_back(slope / unit)[0]

    best, steps = minimise(objective, angles, 1e-12, _MAX_ITERATIONS)
    return jnp.clip(_nodes(bounds, best.point), bounds[:1], bounds[1:]), steps, best.extra


def _with_totals(equations: Equations, states: Float[np.ndarray, "time cell"]) -> list[np.ndarray]:
    found: list[np.ndarray] = []
    for name, span in equations.state_spans.items():
        found += [states[:, span].sum(1)] * bool(equations.axes_of(name)) + list(states.T[span])
    return found


def optimal_control(
    problem: ControlProblem, sets: Float[np.ndarray, "set input"], start: float
) -> Control:
    """One schedule that minimises the mean cost over the parameter `sets`."""
    model = equations_of(problem.model)
    cells, whole = one_by_one(model, list(problem.controls)), model.with_tallies()
    times = start + np.linspace(0, problem.horizon, problem.intervals + 1)
    plan = scheduled(model, problem.cost, tuple(cells), len(times))
    bounds = np.array([problem.controls[label] for label in cells.values()], float).T
    shape = (len(times), len(cells))
    warn_about_timing_over(problem.model, {}, start, times[-1])

    def outcome(levels: Any, method: Method) -> _Outcome:
        runs = [
            _outcome(plan, method, one, times, np.broadcast_to(levels(one), shape), _FINAL_RTOL)
            for one in sets
        ]
        costs, states, lowest = zip(*jax.device_get(runs), strict=True)
        return _Outcome(float(np.mean(costs)), np.mean(states, 0), np.min(lowest, 0))

    def fixed_costs(method: Method) -> dict[float, float]:
        return {
            share: outcome(lambda _, s=share: bounds[0] + s * (bounds[1] - bounds[0]), method)[0]
            for share in (0.5, 0, 1)
        }

    # The stiff solver takes long to compile, so it comes in only where it is needed.
    method: Method = "impatient"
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
            _search(plan, method, sets, times, bounds, np.full(shape, angle), unit)
        )
        reached = outcome(lambda _, found=nodes: found, method)
        if best is None or reached.cost < best[0].cost - 1e-7 * unit:
            best = (reached, nodes, int(steps), float(gain) / max(abs(reached.cost), 1e-3 * unit))
    (cost, states, lowest), nodes, steps, gap = best
    warn_if_negative(whole, lowest < 0)
    labels = whole_and_cells(whole, whole.compartments)
    return Control(
        cost,
        fixed[0],
        outcome(functools.partial(own_values, plan.varied), method).cost,
        times,
        dict(zip(cells, nodes.T, strict=True)),
        dict(zip(labels, _with_totals(whole, states), strict=True)),
        bool(np.isfinite(cost) and gap <= _GAP),
        gap,
        steps,
        problem.model.time_unit,
        whole,
    )
