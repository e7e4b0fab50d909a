"""Two lean Diffrax solvers. Their stages are written out, so XLA fuses a step into one kernel."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from drugjax.model.equations import Equations
from drugjax.solve.linear import shifted_solver

_TSIT5 = diffrax.Tsit5.tableau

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


def _combine(base: Any, scale: Any, weights: Sequence[float], stages: Sequence[Any]) -> Any:
    """base + scale * sum(weights * stages), leaf by leaf."""

    def leaf(*values: Any) -> Any:
        terms = [jax.lax.mul(np.float64(w), v) for w, v in zip(weights, values, strict=True)]
        return jnp.broadcast_to(scale, terms[0].shape) * sum(terms[1:], terms[0])

    change = jax.tree.map(leaf, *stages)
    return change if base is None else jax.tree.map(jax.lax.add, base, change)


class _Stepper(diffrax.AbstractAdaptiveSolver):
    """The solver's state is the slope at the current point."""

    term_structure: ClassVar[Any] = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Any] = diffrax.LocalLinearInterpolation

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)


class Explicit(_Stepper):
    """Tsitouras's 5(4) pair."""

    def order(self, terms: Any) -> int:
        return 5

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        field = functools.partial(terms.vf, args=args)
        y1, error, slope = tsit5_step(field, t0, t1 - t0, y0, solver_state)
        return y1, error, {"y0": y0, "y1": y1}, slope, diffrax.RESULTS.successful


class Stiff(_Stepper):
    """A linearly implicit step of order 4, given as a function (t0, h, y0, args)."""

    advance: Callable[..., Any] = eqx.field(static=True)

    def order(self, terms: Any) -> int:
        return 4

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        y1, error = self.advance(t0, t1 - t0, y0, args)
        slope = terms.vf(t1, y1, args)
        return y1, error, {"y0": y0, "y1": y1}, slope, diffrax.RESULTS.successful


def tsit5_step(
    field: Callable[..., Any], t: Any, h: Any, y: Any, slope: Any
) -> tuple[Any, Any, Any]:
    """One explicit step, its error, and the slope at its end."""
    slopes = [slope]
    for weights, node in zip(_TSIT5.a_lower, _TSIT5.c, strict=True):
        point = _combine(y, h, list(weights), slopes)
        slopes.append(field(t + node * h, point))
    return point, _combine(None, h, list(_TSIT5.b_error), slopes), slopes[-1]


def rosenbrock_step(
    equations: Equations, t: Any, h: Any, y: Array, parameters: Any
) -> tuple[Array, Array]:
    """One RODAS step and its error. The stages are per unit of `h`, so `h` may be 0."""

    @jax.jit
    def field(time: Any, state: Array) -> Array:
        return equations.field(state, parameters, time)

    solve = jax.jit(shifted_solver(equations, _GAMMA * h, y, parameters, t))
    if equations.uses_time:
        slope, drift = jax.jvp(lambda time: field(time, y), (t,), (jnp.ones(()),))
    else:
        slope, drift = field(t, y), None
    stages: list[Array] = []
    point = y
    for stage, time_weight in enumerate(_TIME_WEIGHTS):
        if stage:
            point = _combine(y, h, _A[stage - 1], stages)
            slope = _combine(field(t + _NODES[stage - 1] * h, point), 1.0, _C[stage - 1], stages)
        if drift is not None and time_weight:
            slope = _combine(slope, h, [time_weight], [drift])
        stages.append(_GAMMA * solve(slope))
    return point + h * stages[-1], h * stages[-1]
