"""The state that a model settles to, without the compartments that only accumulate."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Int

from drugjax._programs import stored_jit
from drugjax.analysis.blocks import Vector
from drugjax.analysis.counters import places_of, without_counters
from drugjax.analysis.drug_free import why_time_matters
from drugjax.analysis.steady import Anchor, refine, settle, untraced
from drugjax.errors import InputError
from drugjax.model.equations import Equations
from drugjax.solve.status import Status, void_unless


def require_autonomous(equations: Equations) -> None:
    if equations.uses_time:
        raise InputError(f"there are no equilibria, because {why_time_matters(equations)}")


def core_state(equations: Equations, initial: Any) -> Vector:
    """The initial state of `without_counters(equations)`."""
    core, given = (
        without_counters(equations),
        dict(zip(equations.compartments, initial, strict=True)),
    )
    return core.state([given[name] for name in core.compartments])


def long_run_anchor(equations: Equations, parameters: Any, initial: Any) -> Anchor:
    return settle(without_counters(equations), parameters, core_state(equations, initial))


_long_run_anchor = stored_jit(long_run_anchor, static_argnums=0)


def find_long_run(equations: Equations, parameters: Any, initial: Any) -> Anchor:
    """Compiled apart from what follows, so that every analysis shares the one solver."""
    return _long_run_anchor(equations, *untraced(parameters, initial))


def settled_at(equations: Equations, parameters: Any, initial: Any, anchor: Anchor) -> Vector:
    start = core_state(equations, initial)
    state = refine(without_counters(equations), parameters, anchor.state, start)
    return void_unless(anchor.status == Status.OK, state)


def long_run_state(
    equations: Equations, parameters: Any, initial: Any
) -> tuple[Vector, Int[Array, ""]]:
    """For use inside compiled code: the whole state, NaN where set aside, and the status."""
    anchor = long_run_anchor(equations, parameters, initial)
    state = settled_at(equations, parameters, initial, anchor)
    kept = places_of(equations, without_counters(equations).compartments)
    return jnp.full(equations.size, jnp.nan).at[kept].set(state), anchor.status
