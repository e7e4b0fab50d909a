"""A calibration as a JAX function. The data are arguments, so new data reuse compiled code."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, Int
from numpyro.distributions.transforms import biject_to

from drugjax._programs import stored_jit
from drugjax.calibration.calibration import Calibration
from drugjax.calibration.layout import Layout, at_start, lay_out
from drugjax.calibration.observe import Observe
from drugjax.calibration.rows import (
    Arguments,
    Likelihood,
    Rows,
    law_at,
    period_totals,
    pick,
    rows_of,
    scores,
)
from drugjax.calibration.timeline import timeline_of
from drugjax.calibration.unknowns import Unknown, bounded, rough_normal
from drugjax.model import expression as ex
from drugjax.model.equations import Scalars
from drugjax.model.expression import TIME, Expr
from drugjax.model.model import unpack
from drugjax.solve.integrate import Method, trajectory
from drugjax.solve.march import Problem
from drugjax.solve.status import Status
from drugjax.solve.take import take

RTOL = 1e-6
_MAX_STEPS = {"explicit": 2_000, "auto": 20_000}
# Count likelihoods have no slope at a mean of exactly 0.
_TINY = 1e-100
_NEVER_NAN = ("name", "number", "+", "-", "neg", "*", "entry", "segment")

Point = Float[Array, " unknown"]  # the unknowns on an unbounded scale, as NUTS sees them
Named = dict[str, Any]  # each value is a number, or has one axis for each stratum
States = Float[Array, "time cell"]


def _flat(parts: Sequence[Any], blocks: Sequence[Unknown]) -> Float[Array, " unknown"]:
    pairs = zip(parts, blocks, strict=True)
    return jnp.concatenate([jnp.broadcast_to(part, block.shape).ravel() for part, block in pairs])


def _with_same_sign(value: Expr) -> Expr:
    """Without factors that are positive by their form, which need no check at each time."""
    if value.op == "*":
        return ex.build("*", *map(_with_same_sign, value.args))
    is_positive = value.op == "exp" and all(own.op in _NEVER_NAN for own in ex.walk(value.args))
    return ex.ONE if is_positive else value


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
    rtol: Float[Array, ""]

    def replace(self, **changes: Any) -> "Program":
        arrays = {
            k: v if k == "method" else jax.device_put(np.float64(v)) for k, v in changes.items()
        }
        return dataclasses.replace(self, **arrays)

    @property
    def size(self) -> int:
        return self.layout.size

    # From the unknowns to every fixed quantity

    def resolve(self, choose: Callable[[Unknown, Named], Any]) -> Named:
        """Every fixed quantity by name; `choose(block, those so far)` gives each unknown."""
        model, strata = self.layout.model, self.layout.model.strata
        parameters, initial = model.split(self.defaults)
        values = model.scope(initial, parameters)
        del values[TIME]
        for name, step in self.layout.steps:
            axes = self.layout.axes[name]
            if isinstance(step, Expr):
                value = strata.compact(jnp.asarray(ex.evaluate([step], values)[0], float), axes)
            else:
                value = choose(step, values)
            values[name] = strata.expand(value, axes)
        return values

    def compact(self, values: Named) -> Named:
        """Each value on its own axes, which are `layout.axes`."""
        strata, axes = self.layout.model.strata, self.layout.axes
        return {name: strata.compact(value, axes.get(name, ())) for name, value in values.items()}

    def unknowns(self, values: Named) -> Float[Array, " unknown"]:
        """The unknowns' values in one vector, as `given` takes them."""
        blocks = self.layout.blocks
        own = self.compact({block.key: values[block.key] for block in blocks})
        return _flat([own[b.key][1:] if b.walk else own[b.key] for b in blocks], blocks)

    def given(self, unknowns: Float[Array, " unknown"]) -> Named:
        return self.resolve(lambda block, _: block.stored(unknowns))

    def constrain(self, point: Point) -> tuple[Named, Float[Array, " unknown"]]:
        """The quantities at a point, and each prior's log density on the unbounded scale."""
        densities = []

        def choose(block: Unknown, values: Named) -> Any:
            draws, density = bounded(block.prior(values), block.part(point))
            densities.append(density)
            return block.value(draws, values)

        return self.resolve(choose), _flat(densities, self.layout.blocks)

    def unconstrain(self, unknowns: Float[Array, " unknown"]) -> Point:
        parts = []

        def choose(block: Unknown, values: Named) -> Any:
            value = block.stored(unknowns)
            parts.append(biject_to(block.prior(values).support).inv(block.draws(value, values)))
            return value

        self.resolve(choose)
        return _flat(parts, self.layout.blocks)

    def _powers(self) -> Float[Array, " unknown"]:
        blocks = self.layout.blocks
        modelled = [block.is_pooled or block.name in self.layout.measured for block in blocks]
        return jnp.where(
            np.repeat(modelled, [block.size for block in blocks]), 1.0, self.prior_power
        )

    def log_prior(self, point: Point) -> Float[Array, ""]:
        return jnp.sum(self.constrain(point)[1] * self._powers())

    def prior_shape(self, point: Point) -> tuple[Point, Point]:
        """Each coordinate's prior, given its parents, as a normal curve's location and scale."""
        curves = []

        def choose(block: Unknown, values: Named) -> Any:
            curves.append(rough_normal(law := block.prior(values)))
            return block.value(bounded(law, block.part(point))[0], values)

        self.resolve(choose)
        location, scale = (_flat(parts, self.layout.blocks) for parts in zip(*curves, strict=True))
        return location, scale / jnp.sqrt(self._powers())

    # Through time

    def varying_at(self, values: Named, time: Any, signs: Collection[str] = ()) -> Named:
        """Of those named in `signs`, only the sign is right."""
        varying = {n: _with_same_sign(own) if n in signs else own for n, own in self.layout.varying}
        scope = {at_start(name): value for name, value in values.items()} | {TIME: time}
        return dict(zip(varying, ex.evaluate(list(varying.values()), scope), strict=True))

    def in_range(self, values: Named) -> Bool[Array, ""]:
        scope = values
        if self.layout.varying:
            knots = np.unique([knot for block in self.layout.blocks for knot in block.knots])
            times = jnp.concatenate(
                [self.times, self.start[None], jnp.minimum(knots, self.times[-1])]
            )
            signs = [name for name, ends in self.layout.limits if ends == (0, np.inf)]
            at_time = functools.partial(self.varying_at, values, signs=signs)
            scope = values | jax.vmap(at_time)(times)
        checks = [
            jnp.all((scope[n] >= low) & (scope[n] <= high)) for n, (low, high) in self.layout.limits
        ]
        return functools.reduce(jnp.logical_and, checks, jnp.array(True))

    def inputs(self, values: Named) -> tuple[Scalars, Scalars]:
        """The parameters and initial state of the equations that are solved."""
        scope = values | {at_start(name): value for name, value in values.items()}
        solved = self.layout.solved

        def own(name: str) -> Array:
            return solved.strata.compact(scope.get(name, jnp.zeros(())), solved.axes_of(name))

        return tuple(map(own, solved.parameters)), tuple(map(own, solved.compartments))

    def model_inputs(self, values: Named, time: Any) -> Float[Array, " input"]:
        """The model's own inputs, with those that vary held as at one time."""
        model, held = self.layout.model, values | self.varying_at(values, time)

        def own(name: str) -> Array:
            return model.strata.compact(jnp.asarray(held[name], float), model.axes_of(name))

        return model.join(tuple(map(own, model.parameters)), tuple(map(own, model.compartments)))

    def trajectory(
        self, values: Named, steer: bool = True
    ) -> tuple[States, Int[Array, ""], Float[Array, " cell"]]:
        """The states, the solve's status, and each cell's lowest value at any time."""
        problem, valid = (
            Problem(*self.inputs(values), self.start, self.times),
            self.in_range(values),
        )
        steps = jnp.where(valid, _MAX_STEPS[self.method], 0)
        states, status, lowest = trajectory(
            self.layout.solved, self.method, problem, self.rtol, steps, steer
        )
        return states, jnp.where(valid, status, Status.INVALID_INPUT), lowest

    def solve(self, values: Named) -> tuple[States, Int[Array, ""]]:
        return self.trajectory(values)[:2]

    # From the states to the data

    def _arguments(
        self, likelihood: Likelihood, rows: Rows, values: Named, states: States
    ) -> Arguments:
        solved, formula = self.layout.solved, likelihood.formula
        strata, seen = solved.strata, {}
        for name in sorted(formula.names & set(solved.compartments)):
            path = states[:, solved.state_spans[name]].reshape(len(states), *solved.shape_of(name))
            totalled = name in solved.restarting
            own = period_totals(path, rows, likelihood.longest) if totalled else pick(path, rows.at)
            seen[name] = own + jnp.where(own == 0, _TINY, 0.0)
        changing = {TIME, *seen, *dict(self.layout.varying)}
        moving = [name for name, term in formula.terms if not term.names.isdisjoint(changing)]
        axes = dict(zip(dict(formula.terms), likelihood.axes, strict=True))

        def terms(scope: Named, names: Sequence[str]) -> Named:
            found = formula.evaluate(scope, names)
            return {n: strata.compact(jnp.asarray(v, float), axes[n]) for n, v in found.items()}

        def in_period(time: Array, own: Named) -> Named:
            own = {name: strata.expand(value, solved.axes_of(name)) for name, value in own.items()}
            return terms(values | self.varying_at(values, time) | own | {TIME: time}, moving)

        found = terms(values, [name for name in axes if name not in moving])
        found |= jax.vmap(in_period)(self.times[rows.at], seen)
        if rows.period is not None:
            for name, value in found.items():
                places = [rows.period] * (name in moving) + [rows.levels[a] for a in axes[name]]
                if places:
                    flat = jnp.ravel_multi_index(tuple(places), value.shape, mode="clip")
                    found[name] = take(value.ravel(), flat)
        return rows.columns | found

    def arguments(self, values: Named, states: States) -> list[Arguments]:
        """For each series, all that its likelihood is built from."""
        pairs = zip(self.layout.likelihoods, self.series, strict=True)
        return [self._arguments(likelihood, rows, values, states) for likelihood, rows in pairs]

    def steadiness(self, values: Named, states: States) -> list[dist.Distribution]:
        """For a snapshot, the distribution in which each growth rate is observed to be 0."""
        if not (steady := self.layout.steady):
            return []
        ends, names = states[self.horizon_at], self.layout.solved.compartments
        ratios = jnp.stack([ends[names.index(name)] / values[name] for name in steady])
        growth = jnp.log(ratios) / (self.times[self.horizon_at] - self.start)
        return [dist.Normal(growth, self.drift, validate_args=False)]

    def likelihoods(self, values: Named, states: States) -> list[tuple[dist.Distribution, Array]]:
        """The distribution and the observed values of each series, then of the snapshot."""
        parts = zip(
            self.layout.likelihoods, self.series, self.arguments(values, states), strict=True
        )
        found = [(law_at(own, given).expand(r.values.shape), r.values) for own, r, given in parts]
        return found + [
            (law, jnp.zeros(law.batch_shape)) for law in self.steadiness(values, states)
        ]

    def _scores(self, values: Named, states: States) -> list[list[Array]]:
        found = map(scores, self.layout.likelihoods, self.series, self.arguments(values, states))
        return [*found, *([law.log_prob(0.0)] for law in self.steadiness(values, states))]

    def log_likelihoods(self, values: Named, states: States) -> list[Float[Array, " row"]]:
        """Of each row of each series, then of the snapshot."""
        found = [jnp.concatenate(parts) for parts in self._scores(values, states)]
        for number, rows in enumerate(self.series):
            if rows.groups is not None:
                found[number] = found[number][jnp.argsort(jnp.concatenate(rows.groups))]
        return found

    def potential(self, point: Point) -> tuple[Float[Array, ""], Int[Array, ""]]:
        """Minus the log posterior density, infinite where the solve fails, and the solve's
        status.
        """
        values, priors = self.constrain(point)
        states, status, _ = self.trajectory(values, steer=False)
        density = jnp.sum(priors * self._powers())
        density += sum(part.sum() for parts in self._scores(values, states) for part in parts)
        return jnp.where((status == Status.OK) & jnp.isfinite(density), -density, jnp.inf), status


@stored_jit
def potential_and_gradient(program: Program, point: Point) -> Any:
    """((potential, status), gradient). Compiled functions that call this share one trace of it."""
    return jax.value_and_grad(program.potential, has_aux=True)(point)


def compile_program(
    calibration: Calibration,
    series: Sequence[Observe] | None = None,
    *,
    times: Sequence[float] = (),
    changes: Mapping[str, Expr] | None = None,
    method: Method = "explicit",
) -> Program:
    """The program for the fitted rows, or for other `series`, further `times` and a scenario."""
    timeline = timeline_of(calibration, series, times)
    series = calibration.split()[0] if series is None else series
    snapshot, start = calibration.snapshot, calibration.start
    layout = lay_out(calibration, series, timeline, changes)
    model, parameters, initial = unpack(calibration.model)
    numbers: Any = (
        model.join(parameters, initial),
        np.float64(start),
        timeline.times,
        tuple(rows_of(one, model.strata, timeline) for one in series),
        np.searchsorted(timeline.times, start + (snapshot.horizon if snapshot else 0)),
        np.float64(snapshot.drift if snapshot else 1),
        np.float64(1),
        np.float64(RTOL),
    )
    return Program(layout, method, *jax.device_put(numbers))
