"""An explicit step as one vectorised loop, for a small model whose levels do not interact."""

import functools
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from drugjax._runtime import vectorises_wide_loops
from drugjax.model import expression as ex
from drugjax.model.collect import hoisted
from drugjax.model.expression import TIME, Expr
from drugjax.model.operations import ELEMENTWISE
from drugjax.solve.duals import Dual, added, lifted, scaled, weighted
from drugjax.solve.one_loop import apart, in_one_loop
from drugjax.solve.steppers import TSIT5_ERROR, TSIT5_NODES, TSIT5_WEIGHTS, Trial
from drugjax.solve.system import System

_CELL_BY_CELL = {*ELEMENTWISE, "name", "number", "root"}
# LLVM checks the loop's rows against each other for overlap, and gives up if there are too many.
_MOST_OPERATIONS, _MOST_COMPARTMENTS, _MOST_FACTORS, _FEWEST_LEVELS = 200, 7, 32, 16
_TIMES, _TIME_OF_STAGE = np.unique((0.0, *TSIT5_NODES), return_inverse=True)

Named = dict[str, Dual]
State = list[Dual]  # by compartment


class _Rates(NamedTuple):
    """The derivatives, in terms of the state and of factors that are computed outside the loop."""

    derivatives: list[Expr]
    steady: dict[str, Expr]
    timed: dict[str, Expr]


class _Factors(NamedTuple):
    steady: Named
    timed: list[Named]  # at each of `_TIMES`


@functools.lru_cache(maxsize=256)
def _rates_of(system: System) -> _Rates:
    derivatives, factors = hoisted(system.derivatives, system.compartments, "factor")
    timed = {name: root for name, root in factors.items() if TIME in root.names}
    return _Rates(derivatives, {n: root for n, root in factors.items() if n not in timed}, timed)


def can_fuse(system: System, y: Dual) -> bool:
    count = len(system.compartments)
    if y.value.size < _FEWEST_LEVELS * count or any(np.ndim(own) > 1 for own in y):
        return False
    rates = _rates_of(system)
    nodes = ex.walk(rates.derivatives)
    return (
        count <= _MOST_COMPARTMENTS
        and len(nodes) <= _MOST_OPERATIONS
        and len(rates.steady) + len(_TIMES) * len(rates.timed) <= _MOST_FACTORS
        and all(node.op in _CELL_BY_CELL for node in nodes)
        and len(set(map(system.equations.axes_of, system.compartments))) == 1
        and jax.default_backend() == "cpu"
        and vectorises_wide_loops()
    )


def _stages(
    system: System, factors: _Factors, h: Dual, y: State, slope: State | None = None
) -> tuple[list[State], list[State]]:
    """For one level: the points at which a step takes slopes, and those slopes."""

    def rates(known: Any, y: Any) -> list[Array]:
        known = {**known, **dict(zip(system.compartments, y, strict=True))}
        found = ex.evaluate(_rates_of(system).derivatives, known)
        return [jnp.asarray(own, float) for own in found]

    field = jax.jit(functools.partial(lifted, rates), inline=True)
    first, *later = (factors.steady | factors.timed[place] for place in _TIME_OF_STAGE)
    points, slopes = [y], [slope or field(first, y)]
    for weights, known in zip(TSIT5_WEIGHTS, later, strict=True):
        pairs = zip(y, weighted(weights, slopes), strict=True)
        points.append([added(own, scaled(h, rise)) for own, rise in pairs])
        slopes.append(field(known, points[-1]))
    return points, slopes


class _Rows:
    """Between the solver's arrays and rows, which have an entry for each level."""

    def __init__(self, system: System) -> None:
        self.system, own = system, system.equations
        self.axes = own.axes_of(system.compartments[0])
        self.levels = own.shape_of(system.compartments[0])

    def row(self, own: Dual) -> Dual:
        return jax.tree.map(lambda value: jnp.broadcast_to(value, self.levels).ravel(), own)

    def _computed(self, roots: dict[str, Expr], held: Any, t: Any = 0.0) -> dict[str, Array]:
        found = ex.evaluate(list(roots.values()), {**held, TIME: t})
        compact = functools.partial(self.system.equations.strata.compact, axes=self.axes)
        return {n: compact(jnp.asarray(v, float)) for n, v in zip(roots, found, strict=True)}

    def factors(self, held: Named, t: Dual, h: Dual) -> _Factors:
        def by_time(held: Any, t: Any, h: Any) -> Any:
            return jax.vmap(functools.partial(self._computed, rates.timed, held))(t + h * _TIMES)

        def steady(name: str, root: Expr) -> Dual:  # one by one, so that constants stay constant
            used = {own: held[own] for own in root.names}
            return lifted(functools.partial(self._computed, {name: root}), used)[name]

        rates = _rates_of(self.system)
        timed = lifted(by_time, held, t, h) if rates.timed else {}
        each = (jax.tree.map(itemgetter(place), timed) for place in range(len(_TIMES)))
        return _Factors(
            {name: self.row(steady(name, root)) for name, root in rates.steady.items()},
            [{name: self.row(value) for name, value in own.items()} for own in each],
        )

    def of_state(self, y: Dual) -> State:
        return list(map(self.row, lifted(self.system.equations.unflatten, y)))


def _joined(state: State) -> Dual:
    return jax.tree.map(lambda *rows: jnp.concatenate(rows), *state)


def fused_step(system: System, held: Named, t: Dual, h: Dual, y: Dual, slope: Dual | None) -> Trial:
    def one(factors: _Factors, h: Dual, y: State, slope: State | None) -> list[State | None]:
        points, slopes = _stages(system, factors, h, y, slope)
        gaps = [
            [Dual(last.value - near.value) for near, last in zip(*own[-2:], strict=True)]
            for own in (points, slopes)
        ]
        error = [scaled(h, own) for own in weighted(TSIT5_ERROR, slopes)]
        # Where there are switches, no slope is carried to the next step, so values are enough.
        first, last = ([Dual(own.value) for own in slopes[end]] for end in (0, -1))
        return [points[-1], error, *((None, slopes[-1]) if slope else (first, last)), *gaps]

    def each(*given: Any) -> list[Dual | None]:
        return [own and _joined(own) for own in in_one_loop(one, *given)]

    rows = _Rows(system)
    given = (rows.factors(held, t, h), rows.row(h), rows.of_state(y))
    end, error, first, last, gap, change = apart(each, *given, slope and rows.of_state(slope))
    return Trial(end, error, (slope or first, last), (gap.value, change.value))


def _end(system: System, given: Any) -> State:
    return _stages(system, *given)[0][-1]


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _ends(system: System, given: Any) -> State:
    return _ends_forward(system, given)[0]


def _ends_forward(system: System, given: Any) -> tuple[State, Any]:
    # Not by `_ends`, through which a Hessian's forward mode cannot pass.
    return in_one_loop(functools.partial(_end, system), given), given


def _ends_backward(system: System, given: Any, weights: State) -> Any:
    def back(given: Any, weights: State) -> Any:
        return jax.vjp(functools.partial(_end, system), given)[1](weights)

    return apart(functools.partial(in_one_loop, back), given, weights)


_ends.defvjp(_ends_forward, _ends_backward)


def fused_state(system: System, held: Named, t: Dual, h: Dual, y: Dual) -> Dual:
    """The state after a step, for reverse mode."""
    rows = _Rows(system)
    return _joined(_ends(system, (rows.factors(held, t, h), rows.row(h), rows.of_state(y))))
