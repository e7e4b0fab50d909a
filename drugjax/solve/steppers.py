"""The two steps that every solve is made of, and the rule for the size of the next.

Their stages are written out, so XLA fuses a step into one kernel. The state may have a last axis
of lanes, each with a time and a step of its own.
"""

import functools
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from drugjax.solve.duals import Dual, added, scaled, weighted
from drugjax.solve.linear import Smooth, shifted_solver

_SAFETY, _MIN_FACTOR, _MAX_FACTOR = 0.9, 0.1, 8.0

# Tsitouras's 5(4) pair (2011). A test holds it equal to Diffrax's, which is slow to import.
TSIT5_WEIGHTS = (
    (0.161,),
    (-0.008480655492356989, 0.335480655492357),
    (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
    (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
    (
        5.86145544294642,
        -12.92096931784711,
        8.159367898576159,
        -0.071584973281401,
        -0.028269050394068383,
    ),
    (
        0.09646076681806523,
        0.01,
        0.4798896504144996,
        1.379008574103742,
        -3.290069515436081,
        2.324710524099774,
    ),
)
TSIT5_NODES = (0.161, 0.327, 0.9, 0.9800255409045097, 1.0, 1.0)
TSIT5_ERROR = (
    0.0017800110522257773,
    0.0008164344596567463,
    -0.007880878010261994,
    0.1447110071732629,
    -0.5823571654525552,
    0.45808210592918686,
    -0.015151515151515152,
)
_TABLEAU = np.array([(*own, *[0.0] * (7 - len(own))) for own in ((), *TSIT5_WEIGHTS)])
_TIMES = np.array((0.0, *TSIT5_NODES))

# RODAS, from Hairer and Wanner, Solving Ordinary Differential Equations II, section VI.4.
_GAMMA = 0.25
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_A = (
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _LAST,
    (*_LAST, 1.0),
)
_C = (
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ),
)
_NODES = (0.386, 0.21, 0.63, 1.0, 1.0)
_TIME_WEIGHTS = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)


class Parts(NamedTuple):
    """The state as a list of arrays, and the rates in that form."""

    split: Callable[[Dual], list[Dual]]
    join: Callable[[list[Dual]], Dual]
    field: Callable[[Any, Dual, list[Dual]], list[Dual]]


class Trial(NamedTuple):
    state: Dual
    error: Dual
    slopes: tuple[Dual, Dual]  # at the start and at the end
    # Two points at the end of an explicit step, as the gap between them and between their slopes.
    # Their ratio estimates the fastest rate.
    gaps: tuple[Array, Array] | None = None


Field = Callable[[Any, Dual, Dual], Dual]


def _point(starts: list[Dual], h: Dual, weights: Any, stacks: list[Dual]) -> list[Dual]:
    sums = jax.tree.map(lambda stack: jnp.tensordot(weights, stack, 1), stacks)
    return [added(own, scaled(h, more)) for own, more in zip(starts, sums, strict=True)]


def _stacked(rows: list[Dual], count: int) -> list[Dual]:
    return jax.tree.map(lambda row: jnp.broadcast_to(row, (count, *row.shape)), rows)


def _written(stacks: list[Dual], rows: list[Dual], place: Array) -> list[Dual]:
    write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=place, axis=0)
    return jax.tree.map(write, stacks, rows)


def _looped_stages(
    parts: Parts, known: Any, t: Dual, h: Dual, y: Dual, slope: Dual | None, count: int
) -> list[Dual]:
    """The stages' slopes, stacked. They share one copy of the rates, which compiles faster.

    The compartments stay apart: XLA joins arrays inside a fused loop one element at a time.
    """

    def stage(stacks: list[Dual], row: Any) -> tuple[list[Dual], None]:
        weights, node, place = row
        found = parts.field(known, added(t, h, node), _point(starts, h, weights, stacks))
        return _written(stacks, found, place), None

    starts, first = parts.split(y), int(slope is not None)
    stacks = _stacked(parts.split(slope) if slope else jax.tree.map(jnp.zeros_like, starts), count)
    table = (_TABLEAU[:, :count], _TIMES, np.arange(len(_TIMES)))
    return jax.lax.scan(stage, stacks, [column[first:count] for column in table])[0]


def tsit5_step(
    field: Field, known: Any, t: Dual, h: Dual, y: Dual, slope: Dual | None, parts: Parts | None
) -> Trial:
    """One explicit step. A large model gives `parts`, and its stages are then a loop."""
    if parts is None:
        slopes = [slope or field(known, t, y)]
        for weights, node in zip(TSIT5_WEIGHTS, TSIT5_NODES, strict=True):
            slopes.append(
                field(known, added(t, h, node), added(y, scaled(h, weighted(weights, slopes))))
            )
    else:
        stack = jax.vmap(parts.join)(_looped_stages(parts, known, t, h, y, slope, len(TSIT5_ERROR)))
        slopes = [jax.tree.map(itemgetter(i), stack) for i in range(len(TSIT5_ERROR))]
    near, end = (added(y, scaled(h, weighted(w, slopes[: len(w)]))) for w in TSIT5_WEIGHTS[-2:])
    gaps = (end.value - near.value, slopes[-1].value - slopes[-2].value)
    return Trial(end, scaled(h, weighted(TSIT5_ERROR, slopes)), (slopes[0], slopes[-1]), gaps)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def tsit5_state(parts: Parts, known: Any, t: Dual, h: Dual, y: Dual) -> Dual:
    """The state after a looped step, for reverse mode, which runs the same loop backward."""
    return _state_and_stages(parts, known, t, h, y)[0]


def _state_and_stages(parts: Parts, known: Any, t: Dual, h: Dual, y: Dual) -> tuple[Dual, Any]:
    stacks = _looped_stages(parts, known, t, h, y, None, len(TSIT5_WEIGHTS))
    return parts.join(_point(parts.split(y), h, _TABLEAU[-1, :-1], stacks)), (
        known,
        t,
        h,
        y,
        stacks,
    )


def _stages_backward(parts: Parts, saved: Any, weights: Dual) -> Any:
    # Autodiff would update every row of the stack at each stage, where a stage needs one sum.
    known, t, h, y, slopes = saved
    count, starts = len(TSIT5_WEIGHTS), parts.split(y)

    def stage(carry: Any, place: Any) -> Any:
        stacks, by_known, by_t, by_h = carry
        row, column, node = (jnp.asarray(own)[place] for own in (_TABLEAU, _TABLEAU.T, _TIMES))
        point = _point(starts, h, row[:count], slopes)
        slope, back = jax.vjp(parts.field, known, added(t, h, node), point)
        uses = jax.tree.map(lambda stack: jnp.tensordot(column, stack, 1), stacks)
        more, by_time, by_point = back([scaled(h, own) for own in uses])
        by_h += node * by_time.value + sum(jax.tree.leaves(jax.tree.map(jnp.vdot, uses, slope)))
        by_known = jax.tree.map(jnp.add, by_known, more)
        return (_written(stacks, by_point, place), by_known, by_t + by_time.value, by_h), None

    # The last row is the new state's, which the tableau treats as one more stage.
    stacks = _stacked(parts.split(weights), count + 1)
    carry = (stacks, jax.tree.map(jnp.zeros_like, known), jnp.zeros(()), jnp.zeros(()))
    (stacks, by_known, by_t, by_h), _ = jax.lax.scan(stage, carry, np.arange(count), reverse=True)
    return by_known, Dual(by_t), Dual(by_h), parts.join(jax.tree.map(lambda v: v.sum(0), stacks))


tsit5_state.defvjp(_state_and_stages, _stages_backward)


def rosenbrock_step(
    system: Smooth, t: Any, h: Any, y: Array, known: Any, sizes: Any = None
) -> tuple[Array, Array]:
    """One RODAS step and its error. The stages are per unit of `h`, so `h` may be 0."""

    @jax.jit
    def field(time: Any, state: Array) -> Array:
        return system.field(state, known, time)

    def combined(base: Array, scale: Any, weights: Sequence[float], stages: list[Array]) -> Array:
        return base + scale * weighted(weights, stages)

    solve = jax.jit(shifted_solver(system, _GAMMA * h, y, known, t, sizes))
    if system.uses_time:
        slope, drift = jax.jvp(lambda time: field(time, y), (t,), (jnp.ones(()),))
    else:
        slope, drift = field(t, y), None
    stages: list[Array] = []
    point = y
    for stage, time_weight in enumerate(_TIME_WEIGHTS):
        if stage:
            point = combined(y, h, _A[stage - 1], stages)
            slope = combined(field(t + _NODES[stage - 1] * h, point), 1.0, _C[stage - 1], stages)
        if drift is not None and time_weight:
            slope = combined(slope, h, [time_weight], [drift])
        stages.append(_GAMMA * solve(slope))
    return point + h * stages[-1], h * stages[-1]


def next_step(ratio: Array, order: float, taken: Array, planned: Array) -> Array:
    """The step to try after one whose error was `ratio` times the tolerance."""
    # XLA vectorises exp and log in single precision, which is plenty for a step size.
    growth = _SAFETY * jnp.exp(jnp.log(ratio.astype(jnp.float32)) * jnp.float32(-1 / order))
    growth = jnp.where(growth > _MIN_FACTOR, jnp.minimum(growth, _MAX_FACTOR), _MIN_FACTOR)
    step = taken * growth.astype(float)
    # A step cut short by the end of the interval says nothing against the planned one.
    return jnp.where((ratio <= 1) & (taken < 0.5 * planned), jnp.maximum(step, planned), step)
