"""R0 as the spectral radius of F V^-1 (van den Driessche and Watmough, 2002)."""

import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from drugjax.analysis.blocks import Vector
from drugjax.analysis.drug_free import (
    DrugFree,
    compiled_drug_free_at,
    drug_free_at,
    find_anchor,
    flow_names,
    require_r0,
    still_accumulating,
    thorough_anchor,
    ways_back,
    why_no_r0,
)
from drugjax.analysis.generations import (
    Offspring,
    generations,
    in_blocks,
    slopes_are_bounded,
    written_out,
)
from drugjax.analysis.labelled import state_values
from drugjax.analysis.one_off import one_off
from drugjax.analysis.perron import TIE, largest, spectral_radius
from drugjax.analysis.reasons import explain
from drugjax.analysis.relabel import with_invaders
from drugjax.analysis.steady import Anchor
from drugjax.errors import DrugjaxWarning, InputError
from drugjax.model.equations import Equations
from drugjax.model.model import Model, checked, inputs_of, is_traced, unpack
from drugjax.model.values import Values
from drugjax.solve.status import Status, first_failure, raise_for, void_unless

_FEW_USERS = 5  # up to here, one R0 compiles sooner written out than in blocks


class Growth(NamedTuple):
    """The radius of a next-generation matrix, NaN where it is not a reproduction number."""

    value: Float[Array, ""]
    dissent: Float[Array, ""]  # as in `perron.Radius`
    by_block: Float[Array, " block"]
    shares: Float[Array, "block entry"]  # of each block's new users
    status: Int[Array, ""]


class Question(NamedTuple):
    """A model as R0 sees it: with its rates held, and only the invaders as users, if asked."""

    equations: Equations
    parameters: tuple[Any, ...]
    initial: tuple[Any, ...]
    context: str = ""  # goes before a reason that there is no answer

    @property
    def inputs(self) -> tuple[Equations, Any, Any]:
        return self.equations, self.parameters, self.initial

    def require(self, status: Any, anchor: Anchor) -> None:
        """Raise for a failure. Under jit or vmap none can be seen, and the values are NaN."""
        if is_traced(status) or int(status) == Status.OK:
            return
        if Status(int(status)) == Status.NOT_SETTLED:
            raise_for(status)
        inputs = jax.lax.stop_gradient((self.parameters, self.initial))
        raise InputError(self.context + explain(self.equations, *inputs, anchor, int(status)))


held = functools.lru_cache(maxsize=64)(Equations.held)


def _warn_if_level(model: Model, time: float) -> None:
    for name, series in inputs_of(model).items():
        if not is_traced(series.times) and not np.min(series.times) <= time <= np.max(series.times):
            warnings.warn(
                f"the input {name} has no values as far as {time:g}, so it is held level",
                DrugjaxWarning,
                stacklevel=4,
            )


def ask(model: Model, at: Any = None, invading: Sequence[str] | str | None = None) -> Question:
    equations, parameters, initial = unpack(model)
    context = ""
    if at is not None:
        time = checked("at", at, (-math.inf, math.inf))
        if jnp.ndim(time):
            raise InputError("at must be one time; for many, use jax.vmap")
        if not is_traced(time):
            _warn_if_level(model, float(time))
        if equations.uses_time:
            equations, parameters = held(equations), (*parameters, time)
    if invading is not None:
        equations, initial = with_invaders(equations, initial, invading)
        context = f"with only {', '.join(equations.users)} counted as users, "
    require_r0(equations)
    generations(equations)  # refuses a model that is too large before anything is compiled
    return Question(equations, parameters, initial, context)


def growth_of(offspring: Offspring, before: Any = Status.OK) -> Growth:
    """`before` is the status of the state at which the matrix was taken."""
    matrix = offspring.matrix
    status = first_failure(
        (before == Status.OK, before),
        (offspring.signs_hold, Status.NEGATIVE_FLOW),
        (offspring.users_leave, Status.USERS_PERSIST),
    )
    if matrix.shape[1] > 1:
        matrix = jnp.where(status == Status.OK, matrix, 0.0)  # or the iteration would not end
    radii, shares = jax.vmap(spectral_radius)(matrix)
    value, dissent = radii.value[0], radii.dissent[0]
    if len(matrix) > 1:
        top = largest(radii.value)
        leading = radii.value >= top.value * (1 - TIE)
        value, dissent = top.value, top.dissent + jnp.where(leading, radii.dissent, 0.0).sum()
    status = first_failure((status == Status.OK, status), (jnp.isfinite(value), Status.NOT_SETTLED))
    found = Growth(value, dissent, radii.value, shares, status)
    return void_unless(status == Status.OK, found)._replace(status=status)


def can_write_out_users(equations: Equations, most: int) -> bool:
    parts = generations(equations)
    return not (equations.strata or parts.kinked or parts.steep) and len(equations.users) <= most


def r0_at(
    equations: Equations, parameters: Any, initial: Any, anchor: Anchor
) -> tuple[Growth, DrugFree]:
    free = state, status = drug_free_at(equations, parameters, initial, anchor)
    if can_write_out_users(equations, _FEW_USERS):
        return growth_of(written_out(equations, parameters, tuple(state)), status), free
    bounded = slopes_are_bounded(equations, parameters, state)
    status = first_failure((status == Status.OK, status), (bounded, Status.NEGATIVE_FLOW))
    return growth_of(in_blocks(equations, parameters, state), status), free


def r0_with_state(
    equations: Equations, parameters: Any, initial: Any
) -> tuple[Float[Array, ""], tuple[Vector, Int[Array, ""]]]:
    """For use inside compiled code: R0, NaN if there is none, the drug-free state and status."""
    anchor = thorough_anchor(equations, parameters, initial)
    growth, free = r0_at(equations, parameters, initial, anchor)
    return growth.value, (free.state, growth.status)


compiled_r0_at = one_off()(r0_at)


def answer(question: Question) -> tuple[Growth, DrugFree]:
    anchor = find_anchor(*question.inputs)
    growth, free = compiled_r0_at(*question.inputs, anchor)
    question.require(growth.status, anchor)
    if question.context and not is_traced(free):
        for name, flows in ways_back(question.equations, free.state, question.parameters).items():
            raise InputError(
                f"{name} must be among the invaders too: it is empty without them, and makes more "
                f"of them through {flow_names(flows)}"
            )
    return growth, free


def why_none(equations: Equations, parameters: Any, initial: Any) -> str | None:
    """Why there is no R0 at these values, naming the flows that are the cause; None if there is."""
    if reason := why_no_r0(equations):
        return reason
    try:
        answer(Question(equations, tuple(parameters), tuple(initial)))
    except InputError as error:
        return str(error)
    return None


def r0(
    model: Model, *, at: float | None = None, invading: Sequence[str] | None = None
) -> Float[Array, ""]:
    """The basic reproduction number. If there is none this raises; under jit or vmap it is NaN.

    `at` holds the rates as at that time. With `invading`, it is the invasion number of those
    compartments at the stable state without them.
    """
    return answer(ask(model, at, invading))[0].value


def drug_free(
    model: Model, *, at: float | None = None, invading: Sequence[str] | None = None
) -> Values:
    """The equilibrium at which R0 is taken, less any compartment that goes on accumulating."""
    question = ask(model, at, invading)
    anchor = find_anchor(*question.inputs)
    state, status = compiled_drug_free_at(*question.inputs, anchor)
    question.require(status, anchor)
    state = void_unless(status == Status.OK, state) if is_traced(status) else state
    return state_values(question.equations, state, still_accumulating(question.equations))
