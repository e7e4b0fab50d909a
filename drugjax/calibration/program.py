"""A calibration as a JAX function. The data are arguments, so new data reuse compiled code."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, Int
from numpyro.distributions.transforms import biject_to

from drugjax.calibration.calibration import Calibration
from drugjax.calibration.layout import Layout, at_start, lay_out
from drugjax.calibration.observe import Observe
from drugjax.errors import InputError
from drugjax.model import expression as ex
from drugjax.model.expression import TIME, Expr
from drugjax.model.model import unpack
from drugjax.solve.integrate import Method, integrate
from drugjax.solve.march import Problem
from drugjax.solve.status import Status

RTOL = 1e-6
_MAX_STEPS = {"explicit": 2_000, "auto": 20_000}
# Count likelihoods are undefined at a mean of exactly 0.
_TINY = 1e-100
SNAPSHOT = "snapshot_drift"

Point = Float[Array, " unknown"]  # the unknowns on an unbounded scale, as NUTS sees them
Named = dict[str, Any]


class Rows(NamedTuple):
    """One series. `at`, `begin` and `end` are places in the program's list of times."""

    values: Float[Array, " row"]
    columns: dict[str, Float[Array, " row"]]
    at: Int[Array, " row"]
    begin: Int[Array, " row"]
    end: Int[Array, " row"]


def _pick(values: Float[Array, " time"], places: Int[Array, " row"]) -> Float[Array, " row"]:
    """`values[places]`. The gradient of indexing is a scatter, which stops XLA fusing NUTS's
    loops.
    """
    if values.size * places.size > 10_000:
        return values[places]
    return jnp.where(places[:, None] == jnp.arange(len(values))[None, :], values[None, :], 0.0).sum(
        1
    )


class Program(eqx.Module):
    layout: Layout = eqx.field(static=True)
    method: Method = eqx.field(static=True)
    defaults: Float[Array, " input"]
    start: Float[Array, ""]
    times: Float[Array, " time"]
    series: tuple[Rows, ...]
    horizon_at: Int[Array, ""]
    drift: Float[Array, ""]
    prior_power: Float[Array, ""]  # 1/4 makes every prior twice as wide on the unbounded scale

    def replace(self, **changes: Any) -> "Program":
        arrays = {
            k: v if k == "method" else jax.device_put(np.float64(v)) for k, v in changes.items()
        }
        return dataclasses.replace(self, **arrays)

    @property
    def size(self) -> int:
        return len(self.layout.unknowns)

    def log_prior(self, point: Point) -> Float[Array, ""]:
        measured = np.isin(self.layout.unknowns, self.layout.measured)
        return jnp.sum(self.constrain(point)[1] * jnp.where(measured, 1.0, self.prior_power))

    def resolve(self, choose: Callable[[int, str, Callable[[], dist.Distribution]], Any]) -> Named:
        """Every fixed quantity by name; `choose(position, name, prior)` gives each unknown."""
        model = self.layout.model
        values: Named = dict(zip(model.inputs, self.defaults, strict=True))
        for name, step in self.layout.steps:
            if isinstance(step, Expr):
                values[name] = jnp.asarray(ex.evaluate([step], values)[0], float)
            else:
                prior = functools.partial(step.build, values)
                values[name] = choose(self.layout.unknowns.index(name), name, prior)
        return values

    def given(self, unknowns: Point) -> Named:
        return self.resolve(lambda position, name, prior: unknowns[position])

    def constrain(self, point: Point) -> tuple[Named, Float[Array, " unknown"]]:
        """The quantities at a point, and each prior's log density on the unbounded scale."""
        densities = []

        def choose(position: int, name: str, prior: Callable[[], dist.Distribution]) -> Any:
            law = prior()
            transform = biject_to(law.support)
            value = transform(point[position])
            densities.append(
                law.log_prob(value) + transform.log_abs_det_jacobian(point[position], value)
            )
            return value

        return self.resolve(choose), jnp.stack(densities)

    def unconstrain(self, unknowns: Point) -> Point:
        point = []

        def choose(position: int, name: str, prior: Callable[[], dist.Distribution]) -> Any:
            point.append(biject_to(prior().support).inv(unknowns[position]))
            return unknowns[position]

        self.resolve(choose)
        return jnp.stack(point)

    def varying_at(self, values: Named, times: Any) -> Named:
        varying = dict(self.layout.varying)
        scope = {at_start(name): value for name, value in values.items()} | {TIME: times}
        return dict(zip(varying, ex.evaluate(list(varying.values()), scope), strict=True))

    def in_range(self, values: Named) -> Bool[Array, ""]:
        scope = values | self.varying_at(values, jnp.append(self.times, self.start))
        checks = [
            jnp.all((scope[n] >= low) & (scope[n] <= high)) for n, (low, high) in self.layout.limits
        ]
        return functools.reduce(jnp.logical_and, checks, jnp.array(True))

    def inputs(self, values: Named) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """The parameters and initial state of the equations that are solved."""
        scope = values | {at_start(name): value for name, value in values.items()}
        solved = self.layout.solved
        initial = tuple(scope.get(name, jnp.zeros(())) for name in solved.compartments)
        return tuple(scope[name] for name in solved.parameters), initial

    def solve(self, values: Named) -> tuple[Float[Array, "time compartment"], Int[Array, ""]]:
        problem = Problem(*self.inputs(values), self.start, self.times)
        valid = self.in_range(values)
        max_steps = jnp.where(valid, _MAX_STEPS[self.method], 0)
        states, status = integrate(self.layout.solved, self.method, problem, RTOL, max_steps)
        return states, jnp.where(valid, status, Status.INVALID_INPUT)

    def likelihoods(self, values: Named, states: Array) -> list[tuple[dist.Distribution, Array]]:
        """The distribution and the observed values of each series, then of the snapshot."""
        model, found = self.layout.model, []
        names = self.layout.solved.compartments
        for law, rows in zip(self.layout.likelihoods, self.series, strict=True):
            times = self.times[rows.at]
            scope = rows.columns | values | self.varying_at(values, times) | {TIME: times}
            for i, name in enumerate(names):
                if name in model.compartments:
                    scope[name] = _pick(states[:, i], rows.at) + _TINY
                else:
                    scope[name] = jnp.maximum(
                        _pick(states[:, i], rows.end) - _pick(states[:, i], rows.begin), _TINY
                    )
            lets = {name: value for name, value in model.definitions.items() if name in law.names}
            scope.update(zip(lets, ex.evaluate(list(lets.values()), scope), strict=True))
            found.append((law.build(scope).expand(rows.values.shape), rows.values))
        if steady := self.layout.steady:
            ends = states[self.horizon_at]
            ratios = jnp.stack([ends[names.index(name)] / values[name] for name in steady])
            growth = jnp.log(ratios) / (self.times[self.horizon_at] - self.start)
            found.append(
                (dist.Normal(growth, self.drift, validate_args=False), jnp.zeros(len(steady)))
            )
        return found

    def potential(self, point: Point) -> tuple[Float[Array, ""], Int[Array, ""]]:
        """Minus the log posterior density, infinite where the solve fails, and the solve's
        status.
        """
        values, priors = self.constrain(point)
        states, status = self.solve(values)
        measured = np.isin(self.layout.unknowns, self.layout.measured)
        density = jnp.sum(priors * jnp.where(measured, 1.0, self.prior_power))
        for law, observed in self.likelihoods(values, states):
            density += law.log_prob(observed).sum()
        return jnp.where((status == Status.OK) & jnp.isfinite(density), -density, jnp.inf), status


@jax.jit
def potential_and_gradient(program: Program, point: Point) -> Any:
    """((potential, status), gradient). Compiled functions that call this share one trace of it."""
    return jax.value_and_grad(program.potential, has_aux=True)(point)


def _periods(one: Observe, start: float) -> tuple[np.ndarray, np.ndarray]:
    times = np.asarray(one.times)
    if times[0] < start:
        raise InputError(
            f"{one.name} has a row at {times[0]:g}, before start = {start:g}. "
            "Move start, or leave early rows out with from"
        )
    if one.period is None:
        return times, times
    begin = times - one.period * (one.time_is == "end")
    if (early := begin < start - 1e-9 * one.period).any():
        raise InputError(
            f"the period of {one.name}'s row at {times[early][0]:g} begins before start = "
            f"{start:g}. "
            'Move start back, or set time_is = "start" if a row\'s time opens its period'
        )
    return np.maximum(begin, start), times + one.period * (one.time_is == "start")


def compile_program(
    calibration: Calibration,
    series: Sequence[Observe] | None = None,
    *,
    times: Sequence[float] = (),
    changes: Mapping[str, Expr] | None = None,
    method: Method = "explicit",
) -> Program:
    """The program for the fitted rows, or for other `series`, further `times` and a scenario."""
    series = calibration.split()[0] if series is None else series
    snapshot, start = calibration.snapshot, calibration.start
    layout = lay_out(calibration, series, changes)
    if not series and snapshot is None and not len(times):
        raise InputError("there is nothing to fit: give observe or snapshot")
    spans = [(np.asarray(one.times), *_periods(one, start)) for one in series]
    horizon = [start + snapshot.horizon] if snapshot else []
    grid = np.unique(np.concatenate([times, horizon, *(part for span in spans for part in span)]))
    _, parameters, initial = unpack(calibration.model)
    rows = tuple(
        Rows(one.values, dict(one.columns), *(np.searchsorted(grid, part) for part in span))  # type: ignore[arg-type]
        for one, span in zip(series, spans, strict=True)
    )
    numbers: Any = (
        np.array([*parameters, *initial]),
        np.float64(start),
        grid,
        rows,
        np.searchsorted(grid, horizon[0] if horizon else start),
        np.float64(snapshot.drift if snapshot else 1),
        np.float64(1),
    )
    return Program(layout, method, *jax.device_put(numbers))
