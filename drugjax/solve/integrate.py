"""The solve that everything calls: it picks the solver and carries its own derivative rule."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int

from drugjax.model.equations import Equations
from drugjax.solve.linear import MAX_DENSE, MAX_WRITTEN_OUT
from drugjax.solve.linear_map import linear_map
from drugjax.solve.march import FLOOR, Marched, Problem, march, population_scale
from drugjax.solve.reverse import WHOLE_SOLVE, pull_back
from drugjax.solve.status import Status, void_unless
from drugjax.solve.system import system_of

# A problem in which stiffness holds back more explicit steps than this goes to the stiff solver.
EXPLICIT_STEPS = 600
# "impatient" is the first half of "auto", for callers that build the stiff solver only if needed.
Method = Literal["explicit", "stiff", "impatient", "auto"]
# Up to so many inputs, their sensitivities are solved for along with the state. A small state
# leaves room in each vector instruction for more of them.
_FORWARD_INPUTS, _FORWARD_INPUTS_IF_SMALL, _SMALL = 6, 40, 32


def has_stiff_solver(equations: Equations) -> bool:
    return equations.blocks.shape[1] <= MAX_DENSE


def _patience(equations: Equations) -> int | None:
    """A stiff step costs more as blocks grow, so it pays only later."""
    cost = max(1.0, equations.blocks.shape[1] / MAX_WRITTEN_OUT / 4) ** 2
    return int(EXPLICIT_STEPS * cost) if has_stiff_solver(equations) else None


def needs_stiff_solver(equations: Equations, status: Any) -> Any:
    return ((status == Status.STEP_LIMIT) | (status == Status.DIVERGED)) & has_stiff_solver(
        equations
    )


def _solve(
    equations: Equations,
    method: Method,
    problem: Problem,
    rtol: Any,
    max_steps: Any,
    **options: Any,
) -> tuple[Marched, Any]:
    """The solution, and whether it is the stiff solver's."""
    run: Callable[..., Marched] = functools.partial(march, equations, problem, rtol, **options)
    patience = _patience(equations) if method in ("impatient", "auto") else None
    result, stiff = run(max_steps, stiff=method == "stiff", patience=patience), method == "stiff"
    if method == "auto" and has_stiff_solver(equations):
        first, stiff = result, needs_stiff_solver(equations, result.status)
        # Under vmap both branches run, so members that are done get no steps to spend.
        budget = jnp.where(stiff, max_steps, 0)
        result = jax.lax.cond(stiff, lambda: run(budget, stiff=True), lambda: first)
    scale = population_scale(equations.state([jnp.asarray(v, float) for v in problem.initial]))
    solved = result.status == Status.OK
    return result._replace(
        states=void_unless(solved, without_noise(equations, result.states, scale)),
        sensitivities=void_unless(solved, result.sensitivities),
        lowest=without_noise(equations, result.lowest[None], scale)[0],
    ), stiff


def solve(
    equations: Equations,
    method: Method,
    problem: Problem,
    rtol: Any,
    max_steps: Any,
    **options: Any,
) -> Marched:
    """March explicitly; with "auto", start again with the stiff solver if that fails."""
    return _solve(equations, method, problem, rtol, max_steps, **options)[0]


def without_noise(equations: Equations, states: Float[Array, "time cell ..."], scale: Any) -> Array:
    """Zero in place of negative numbers of people that are within the solver's error of it."""
    noise = (states < 0) & (states > -FLOOR * scale[None, None])
    if equations.counters:
        people = ~system_of(equations).mask(equations.counters)
        noise &= people.reshape(1, -1, *[1] * (states.ndim - 2))
    return states - jax.lax.stop_gradient(jnp.where(noise, states, 0.0))


class _Way(NamedTuple):
    equations: Equations
    method: Method
    steer: bool


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _trajectory(way: _Way, problem: Problem, rtol: Any, max_steps: Any) -> Any:
    result = solve(way.equations, way.method, problem, rtol, max_steps)
    return result.states, result.status, result.lowest


def trajectory(
    equations: Equations,
    method: Method,
    problem: Problem,
    rtol: Any,
    max_steps: Any,
    steer: bool = True,
) -> tuple[Float[Array, "time cell"], Int[Array, ""], Float[Array, " cell"]]:
    """Like `integrate`, with each cell's lowest value at any time.

    Without `steer`, derivatives are those of the steps that the states need, and have no error
    control of their own. That is enough to guide a sampler, whose draws rest on the values.
    """
    return _trajectory(_Way(equations, method, steer), problem, rtol, max_steps)


def integrate(
    equations: Equations, method: Method, problem: Problem, rtol: Any, max_steps: Any
) -> tuple[Float[Array, "time cell"], Int[Array, ""]]:
    """The states at the problem's times, NaN on failure, and the status."""
    return trajectory(equations, method, problem, rtol, max_steps)[:2]


def _in_one_piece(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function. Reverse mode then passes it by, where it would slowly take its loops
    apart.
    """
    whole = jax.custom_jvp(lambda *args: function(*args))
    whole.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return whole


def _forward(
    way: _Way, varied: Sequence[bool], primals: Any, moving: list[Array]
) -> tuple[Marched, Array]:
    # The whole Jacobian is solved for, under error control. What remains is a product with the
    # tangent, which JAX can transpose.
    run = functools.partial(solve, way.equations, way.method, varied=varied, steer=way.steer)
    result = _in_one_piece(run)(*primals)
    if not moving:
        return result, jnp.zeros_like(result.states)
    tangent = jnp.concatenate([jnp.ravel(leaf) for leaf in moving])
    return result, (result.sensitivities * tangent[None, None, :]).sum(-1)


def _reverse(
    way: _Way, varied: Sequence[bool], primals: Any, moving: list[Array]
) -> tuple[Marched, Array]:
    equations, method, steer = way
    run = functools.partial(
        _solve, equations, method, varied=varied, record=WHOLE_SOLVE, steer=steer
    )
    result, stiff = _in_one_piece(run)(*primals)

    def push(given: Any, changes: list[Array]) -> Array:
        problem, *rest = given[0]
        leaves, structure = jax.tree.flatten(problem)

        def states(*replaced: Array) -> Array:
            own = iter(replaced)
            moved = [next(own) if moves else v for v, moves in zip(leaves, varied, strict=True)]
            return run(jax.tree.unflatten(structure, moved), *rest)[0].states

        chosen = [leaf for leaf, moves in zip(leaves, varied, strict=True) if moves]
        return jax.jvp(states, chosen, changes)[1]

    def pull(given: Any, weights: Array) -> list[Array]:
        (problem, rtol, max_steps), tape, status, was_stiff = given
        both = method == "auto" and has_stiff_solver(equations)
        parts = []
        for stiff in (False, True) if both else (method == "stiff",):

            def again(steps: Any, stiff: bool = stiff) -> Any:
                options = {"stiff": stiff, "varied": varied, "record": steps, "steer": steer}
                return march(equations, problem, rtol, max_steps, **options).tape

            own = tape._replace(steps=tape.steps * ((was_stiff == stiff) & (status == Status.OK)))
            parts.append(pull_back(equations, stiff, varied, problem, own, again, weights))
        return void_unless(status == Status.OK, [sum(own) for own in zip(*parts, strict=True)])

    given = (primals, result.tape, result.status, stiff)
    return result, linear_map(push, pull, given, moving, result.states)


def _trajectory_jvp(way: _Way, primals: Any, tangents: Any) -> Any:
    leaves = jax.tree.leaves(tangents[0])
    varied = [not isinstance(leaf, SymbolicZero) for leaf in leaves]
    moving = [leaf for leaf, moves in zip(leaves, varied, strict=True) if moves]
    most = _FORWARD_INPUTS_IF_SMALL if way.equations.size <= _SMALL else _FORWARD_INPUTS
    mode = _forward if sum(map(np.size, moving)) <= most else _reverse
    result, change = mode(way, varied, primals, moving)
    changes = (change, np.zeros((), jax.dtypes.float0), jnp.zeros_like(result.lowest))
    return (result.states, result.status, result.lowest), changes


_trajectory.defjvp(_trajectory_jvp, symbolic_zeros=True)
