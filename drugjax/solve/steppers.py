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


class Trial(NamedTuple):
    state: Dual
    error: Dual
    slope: Dual  # at the end
    # Two points at the end of an explicit step, as the gap between them and between their slopes.
    # Their ratio estimates the fastest rate.
    gaps: tuple[Array, Array] | None = None


def tsit5_step(
    field: Callable[[Dual, Dual], Dual],
    t: Dual,
    h: Dual,
    y: Dual,
    slope: Dual,
    looped: bool = False,
) -> Trial:
    """With `looped` the stages share one copy of the rates, which a large model compiles faster."""

    def stage(weights: Any, node: Any, slopes: Sequence[Dual]) -> tuple[Dual, Dual]:
        point = added(y, scaled(h, weighted(weights, slopes)))
        return point, field(added(t, h, node), point)

    def rows(stack: Dual) -> list[Dual]:
        return [jax.tree.map(itemgetter(i), stack) for i in range(len(TSIT5_ERROR))]

    def next_stage(stack: Dual, row: tuple[Array, Array, Array]) -> tuple[Dual, None]:
        found = stage(row[0], row[1], rows(stack)[:-1])[1]
        write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=row[2], axis=0)
        return jax.tree.map(write, stack, found), None

    if looped:
        count = len(TSIT5_NODES)
        square = np.array([own + (0.0,) * (count - len(own)) for own in TSIT5_WEIGHTS])
        stack = jax.tree.map(lambda v: jnp.broadcast_to(v, (count + 1, *v.shape)), slope)
        table = (square, np.array(TSIT5_NODES), np.arange(1, count + 1))
        slopes = rows(jax.lax.scan(next_stage, stack, table)[0])
        points = [added(y, scaled(h, weighted(w, slopes[: len(w)]))) for w in TSIT5_WEIGHTS[-2:]]
    else:
        slopes, points = [slope], []
        for weights, node in zip(TSIT5_WEIGHTS, TSIT5_NODES, strict=True):
            point, found = stage(weights, node, slopes)
            points, slopes = [*points, point], [*slopes, found]
    gaps = (points[-1].value - points[-2].value, slopes[-1].value - slopes[-2].value)
    return Trial(points[-1], scaled(h, weighted(TSIT5_ERROR, slopes)), slopes[-1], gaps)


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
