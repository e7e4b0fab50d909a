"""Steady states in pure JAX: found by integrating, then refined and differentiated implicitly."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from drugjax.analysis.blocks import Blocks, Vector, block_slopes, flattened, require_at_most, times
from drugjax.model.equations import Equations
from drugjax.model.model import is_traced
from drugjax.solve.linear import MAX_DENSE
from drugjax.solve.march import Problem, march, population_scale
from drugjax.solve.status import Status, differentiable_if, first_failure

_ROUNDS, _LONGER, _STEPS, _RTOL = 26, 6.0, 50_000, 1e-7
_CALM_ROUNDS = 2
_STEADY = 1e-10  # net change as a share of turnover
_NEGLIGIBLE = 1e-13  # as a share of the population
_SINGULAR = 1e-13  # a rate this far below the fastest counts as zero
_SMALL_BLOCK = 100  # up to here, a singular value decomposition costs nothing
_SWEEPS = 6


class Anchor(NamedTuple):
    """A steady state as plain numbers, which carry no derivative."""

    state: Vector
    status: Int[Array, ""]


class _Settling(NamedTuple):
    state: Vector
    occupied: Bool[Array, " cell"]  # at any time so far
    span: Float[Array, ""]  # of the next round
    rounds: Any
    calm_rounds: Any  # the latest that ended steady, in a row
    steps: Int[Array, ""]
    status: Int[Array, ""]

    @property
    def goes_on(self) -> Bool[Array, ""]:
        unsettled = (self.rounds < _ROUNDS) & (self.calm_rounds < _CALM_ROUNDS)
        return unsettled & (self.status == Status.OK)


class _Split(NamedTuple):
    projector: Blocks  # onto the directions that neither grow nor decay
    inverse: Blocks  # of the Jacobian on the other directions: its group inverse


class _Sweep(NamedTuple):
    state: Vector
    path: Vector  # z, with state - initial = J z


def untraced(*values: Any) -> Any:
    """The values without their derivatives: under `jax.grad` alone, as plain numbers."""
    return jax.lax.stop_gradient(values) if is_traced(values) else values


def jacobian_blocks(equations: Equations, state: Vector, parameters: Any) -> Blocks:
    places = equations.blocks
    return block_slopes(lambda y: equations.field(y, parameters), state, places, places)


def _next_round(equations: Equations, parameters: Any, scale: Any, last: _Settling) -> _Settling:
    # A group that was ever there keeps a trace, so that it comes back if it can.
    trace = _NEGLIGIBLE * jnp.maximum(scale, last.state.max())
    seeded = jnp.where(last.occupied & (jnp.abs(last.state) < trace), trace, last.state)
    problem = Problem(parameters, equations.unflatten(seeded), jnp.zeros(()), last.span[None])
    result = march(equations, problem, _RTOL, _STEPS - last.steps, stiff=True, deep=False)
    state = result.states[0]
    gone = jnp.abs(state) < 0.5 * trace
    allowed = _STEADY * (equations.turnover(state, parameters) + jnp.abs(state) / last.span)
    steady = gone | (jnp.abs(equations.field(state, parameters)) <= allowed)
    return _Settling(
        state=jnp.where(gone & last.occupied, 0.0, state),
        occupied=last.occupied | (state > 0),
        span=last.span * _LONGER,
        rounds=last.rounds + 1,
        calm_rounds=jnp.where(steady.all(), last.calm_rounds + 1, 0),
        steps=last.steps + result.steps,
        status=result.status,
    )


def settle(equations: Equations, parameters: Any, initial: Vector, skip: Any = False) -> Anchor:
    """Integrate over ever longer spans until nothing changes."""
    job = "finding a steady state by integration"
    require_at_most(MAX_DENSE, equations.blocks.shape[1], job, "interacting cells")
    parameters, initial = jax.lax.stop_gradient((parameters, initial))
    turnover = equations.turnover(initial, parameters).max()
    scale = population_scale(initial)
    first = _Settling(
        state=initial,
        occupied=initial > 0,
        span=jnp.where(turnover > 0, scale / turnover, 1.0),
        rounds=0,
        calm_rounds=jnp.where(skip | (turnover == 0), _CALM_ROUNDS, 0),
        steps=jnp.int32(0),
        status=jnp.int32(Status.OK),
    )
    advance = functools.partial(_next_round, equations, parameters, scale)
    last = jax.lax.while_loop(lambda settling: settling.goes_on, advance, first)
    settled = (last.calm_rounds >= _CALM_ROUNDS) & (last.status == Status.OK)
    return Anchor(last.state, first_failure((settled, Status.NOT_SETTLED)))


def _split_one(jacobian: Float[Array, "n n"]) -> _Split:
    left, singular, right = jnp.linalg.svd(jacobian)
    neutral = singular <= _SINGULAR * singular[0]
    both = neutral[:, None] & neutral[None, :]
    overlap = jnp.where(both, left.T @ right.T, jnp.eye(len(jacobian)))
    projector = right.T @ jnp.where(both, jnp.linalg.inv(overlap), 0.0) @ left.T
    rate = jnp.where(singular[0] > 0, singular[0], 1.0)
    return _Split(projector, jnp.linalg.inv(jacobian - rate * projector) + projector / rate)


def _split(jacobian: Blocks) -> _Split:
    if jacobian.shape[-1] <= _SMALL_BLOCK:
        return jax.vmap(_split_one)(jacobian)
    inverse = jnp.linalg.inv(jacobian)
    condition = jnp.abs(inverse).sum(1).max(1) * jnp.abs(jacobian).sum(1).max(1)
    return jax.lax.cond(
        jnp.all(condition < 1e10),
        lambda: _Split(jnp.zeros_like(inverse), inverse),
        lambda: jax.vmap(_split_one)(jacobian),
    )


def refine(equations: Equations, parameters: Any, anchor: Vector, initial: Vector) -> Vector:
    """The steady state at `anchor`, as a function with derivatives: NaN if it is not isolated.

    Where totals are conserved the Jacobian J is singular, and the state is pinned by being
    reachable: state - initial = J z for some z. Each sweep below is a Newton step with a frozen
    inverse, and makes one more order of derivative exact.
    """
    anchor, fixed = jax.lax.stop_gradient((anchor, parameters))
    split, places = _split(jacobian_blocks(equations, anchor, fixed)), equations.blocks

    def solved(vector: Vector) -> Vector:
        return flattened(times(split.inverse, vector[places]), places)

    def neutral_part(vector: Vector) -> Vector:
        # Projected twice, or the rounding of large compartments would swamp the small.
        return flattened(times(split.projector, times(split.projector, vector[places])), places)

    def sweep(last: _Sweep, _: None) -> tuple[_Sweep, None]:
        slope, pushed = jax.jvp(
            lambda y: equations.field(y, parameters), (last.state,), (last.path,)
        )
        gap = last.state - initial - pushed
        step = solved(slope) + neutral_part(gap)
        return _Sweep(last.state - step, last.path + solved(gap - step)), None

    first = _Sweep(anchor, solved(jax.lax.stop_gradient(anchor - initial)))
    state = jax.lax.scan(sweep, first, length=_SWEEPS)[0].state
    close = jnp.all(jnp.abs(state - anchor) <= 1e-6 * population_scale(anchor))
    # Rounding must not put people into a compartment that is empty.
    tidy = jnp.where((anchor == 0) & (jnp.abs(state) < 1e-14 * anchor.max()), 0.0, state)
    state = state + jax.lax.stop_gradient(tidy - state)
    return differentiable_if(close, jnp.where(close, state, anchor + 0 * jnp.nan_to_num(state)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def pinned(equations: Equations, parameters: Any, anchor: Vector, initial: Vector) -> Vector:
    """`refine` for an anchor that is exact already: it is compiled only for a derivative."""
    return anchor


@pinned.defjvp
def _pinned_jvp(equations: Equations, primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    return jax.jvp(functools.partial(refine, equations), primals, tangents)
