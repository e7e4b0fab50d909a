"""The solve that everything calls: it picks the solver and carries its own derivative rule."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int

from drugjax.model.equations import Equations
from drugjax.solve.jumps import warn_if_untracked
from drugjax.solve.march import FLOOR, Marched, Problem, march, population_scale
from drugjax.solve.status import Status, void_unless

# A problem that needs more explicit steps than this is treated as stiff.
EXPLICIT_STEPS = 600
Method = Literal["explicit", "auto"]


def solve(
    equations: Equations,
    method: Method,
    problem: Problem,
    rtol: Any,
    max_steps: Any,
    **options: Any,
) -> Marched:
    """March explicitly; with "auto", start again with the stiff solver if that fails."""
    budget = jnp.minimum(EXPLICIT_STEPS, max_steps) if method == "auto" else max_steps
    result = march(equations, problem, rtol, budget, stiff=False, **options)
    if method == "auto":
        retry = (result.status == Status.STEP_LIMIT) | (result.status == Status.DIVERGED)
        # Under vmap both branches run, so members that are done get no steps to spend.
        budget = jnp.where(retry, max_steps, -len(problem.times))
        first = result
        result = jax.lax.cond(
            retry,
            lambda: march(equations, problem, rtol, budget, stiff=True, **options),
            lambda: first,
        )
    scale = population_scale(jnp.stack(problem.initial))
    states = without_noise(result.states, scale)
    return result._replace(
        states=void_unless(result.status == Status.OK, states),
        sensitivities=void_unless(result.status == Status.OK, result.sensitivities),
    )


def without_noise(states: Array, scale: Any) -> Array:
    """Zero in place of negative values that are within the solver's error of it."""
    return jnp.where((states < 0) & (states > -FLOOR * scale), 0.0, states)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def integrate(
    equations: Equations, method: Method, problem: Problem, rtol: Any, max_steps: Any
) -> tuple[Float[Array, "time compartment"], Int[Array, ""]]:
    """The states at the problem's times, NaN on failure, and the status."""
    result = solve(equations, method, problem, rtol, max_steps)
    return result.states, result.status


def _in_one_piece(function: Callable[..., Marched]) -> Callable[..., Marched]:
    """The same function. Reverse mode then passes it by, where it would slowly take its loops
    apart.
    """
    whole = jax.custom_jvp(lambda *args: function(*args))
    whole.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return whole


def _integrate_jvp(equations: Equations, method: Method, primals: Any, tangents: Any) -> Any:
    # The whole Jacobian is solved for, under error control. What remains is a product with the
    # tangent, which JAX can transpose: so reverse mode works with no checkpoints or step limit.
    warn_if_untracked(equations)
    leaves = jax.tree.leaves(tangents[0])
    varied = [not isinstance(leaf, SymbolicZero) for leaf in leaves]
    result = _in_one_piece(functools.partial(solve, equations, method, varied=varied))(*primals)
    change = jnp.zeros_like(result.states)
    if result.sensitivities is not None:
        moving = [jnp.ravel(leaf) for leaf, moves in zip(leaves, varied, strict=True) if moves]
        change = (result.sensitivities * jnp.concatenate(moving)[None, None, :]).sum(-1)
    return (result.states, result.status), (change, np.zeros((), jax.dtypes.float0))


integrate.defjvp(_integrate_jvp, symbolic_zeros=True)
