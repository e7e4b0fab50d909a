"""A budget's levers as one vector, and the mean goal and cost with their gradients by it."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from drugjax._programs import stored_jit
from drugjax.errors import InputError, NumericalError, located
from drugjax.model import expression as ex
from drugjax.model.equations import Equations
from drugjax.model.expression import TIME, Expr
from drugjax.model.model import checked, limits_of
from drugjax.model.strata import Axes
from drugjax.policies import changes as changing
from drugjax.policies.ensemble import Ensemble, Roots, filled, in_one_draw, root
from drugjax.policies.plan import Plan
from drugjax.policies.problem import MAX_LEVERS, Allocate, Change
from drugjax.solve.batch import on_all_devices
from drugjax.solve.integrate import integrate
from drugjax.solve.march import Problem
from drugjax.solve.status import REASONS, Status
from drugjax.sweeps.kernels import MAX_STEPS

_CELLS_PER_CALL = 256
Point = Float[np.ndarray, " lever"]  # each lever's place between its bounds, from 0 to 1


@dataclass(frozen=True, eq=False)
class Levers:
    """`ensemble` has a fixed root for each lever, at today's value."""

    ensemble: Ensemble
    changes: list[tuple[Change, Expr]]
    shapes: dict[str, tuple[int, ...]]  # by the name of the root
    labels: list[str]
    low: Point
    high: Point
    today: Point

    @classmethod
    def of(cls, ensemble: Ensemble, asked: Allocate, start: float) -> Self:
        own, roots = ensemble.extended, ensemble.roots
        changes, shapes, rows = [], {}, []
        chosen: dict[str, Expr] = {}
        labels: list[str] = []
        current = changing.meanings_under(ensemble, (), (start, np.inf))
        for label, bounds in asked.levers.items():
            with located(f"allocate.levers.{label}"):
                name = changing.require_changeable(ensemble, label, "lever")
                change, by = Change(label, 0.0), own.strata.declared(bounds.by)
                if by and label != name:
                    raise InputError("a lever names its cells or has by, but not both")
                limits = limits_of(ensemble.model).get(name, (-np.inf, np.inf))
                checked(name, [bounds.low, bounds.high], limits)
                mask = changing.mask_of(ensemble, change)
            today = _mean(roots, filled(current[name], {TIME: ex.number(start)}), mask, by)
            roots = roots.adding(f"lever {label}", by, np.clip(today, bounds.low, bounds.high))
            value = root(f"lever {label}")
            chosen[name] = ex.build("where", mask, value, chosen.get(name, current[name]))
            changes.append((change, value))
            shapes[value.value] = today.shape
            labels += own.strata.labels(label, by)
            rows += [(bounds.low, bounds.high, cell) for cell in today.ravel()]
        if len(labels) > MAX_LEVERS:
            raise InputError(f"allocate: there may be {MAX_LEVERS} levers, not {len(labels):,}")
        with located("allocate.changes"):
            changes += [(one, changing.new_value(ensemble, one, chosen)) for one in asked.changes]
        low, high, now = np.array(rows).T
        ensemble = dataclasses.replace(ensemble, roots=roots)
        return cls(
            ensemble, changes, shapes, labels, low, high, np.clip((now - low) / (high - low), 0, 1)
        )

    def values(self, point: Point) -> Point:
        return np.clip(self.low + point * (self.high - self.low), self.low, self.high)

    def by_root(self, point: Point) -> dict[str, np.ndarray]:
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes.values()])
        pieces = zip(self.shapes.items(), np.split(self.values(point), ends[:-1]), strict=True)
        return {name: piece.reshape(shape) for (name, shape), piece in pieces}


def _mean(roots: Roots, value: Expr, mask: Expr, by: Axes) -> np.ndarray:
    """Over the draws and over the masked cells of each level of `by`."""
    others = tuple(a for a in (*roots.axes_of(value), *roots.axes_of(mask)) if a not in by)
    axes = (*by, *dict.fromkeys(others))
    values, weights = (roots.evaluate(one, axes).mean(0) for one in (value, mask))
    rest = tuple(range(len(by), len(axes)))
    return np.asarray(np.nan_to_num((values * weights).sum(rest) / weights.sum(rest)))


class Slopes(NamedTuple):
    """Means over the draws, of the goal and then the cost."""

    values: Float[np.ndarray, " 2"]
    gradients: Float[np.ndarray, "2 lever"]


@functools.partial(stored_jit, static_argnums=(0, 1, 2))
def _each_draw(
    equations: Equations,
    values: tuple[Expr, ...],
    named: tuple[tuple[str, Axes], ...],
    levers: Any,
    fixed: Any,
    draws: Any,
    span: Any,
    rtol: Any,
) -> Any:
    def totals(levers: Any, drawn: Any, state: Array) -> Any:
        given = fixed | drawn | levers
        parameters = tuple(
            in_one_draw(equations.strata, dict(named), value, equations.axes_of(name), given)
            for name, value in zip(equations.parameters, values, strict=True)
        )
        initial = equations.unflatten(jnp.pad(state, (0, equations.size - len(state))))
        problem = Problem(parameters, initial, span[0], span[1:])
        states, status = integrate(equations, "auto", problem, rtol, MAX_STEPS)
        found = jnp.stack([states[0, equations.state_spans[n]].sum() for n in equations.counters])
        return found, (found, status)

    return jax.lax.map(lambda draw: jax.jacrev(totals, has_aux=True)(levers, *draw), draws)


def slopes(
    levers: Levers,
    plan: Plan,
    roots: Roots,
    state: Float[np.ndarray, "draw cell"],
    rtol: float,
    point: Point,
) -> Slopes:
    """`plan` counts the goal and the cost alone. `state` is each draw's at the start."""
    used = frozenset().union(*(value.names for value in plan.values))
    named = tuple((name, roots.axes[name]) for name in sorted(used))
    fixed = {name: value for name, value in roots.fixed.items() if name in used}
    drawn = {name: value for name, value in roots.drawn.items() if name in used}
    size = max(1, _CELLS_PER_CALL // plan.equations.size) if roots.drawn else 1
    chosen = levers.by_root(point)

    def call(first: int, device: Any) -> Any:
        places = np.minimum(first + np.arange(size), roots.count - 1)
        draws = jax.device_put(({n: v[places] for n, v in drawn.items()}, state[places]), device)
        arguments = (chosen, fixed, draws, np.array(plan.span), rtol)
        return jax.device_get(_each_draw(plan.equations, plan.values, named, *arguments))

    pieces = on_all_devices(call, range(0, roots.count, size))
    by_lever, (found, status) = jax.tree.map(
        lambda *rows: np.concatenate(rows)[: roots.count], *pieces
    )
    gradients = np.hstack([by_lever[name].mean(0).reshape(2, -1) for name in levers.shapes])
    if status.any() or not np.isfinite(found).all():
        reason = REASONS[Status(int(status.max()) or Status.DIVERGED)]
        raise NumericalError(f"with {describe(levers, point)}, {reason}. Narrow the levers' bounds")
    worth = plan.worth(np.array(plan.span[1:]))
    return Slopes(found.mean(0) * worth[:, 0], gradients * worth * (levers.high - levers.low))


def describe(levers: Levers, point: Point) -> str:
    pairs = zip(levers.labels[:10], levers.values(point), strict=False)
    return ", ".join(f"{label} = {value:.4g}" for label, value in pairs)
