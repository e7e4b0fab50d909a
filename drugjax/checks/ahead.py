"""A fit's draws, made ready to run past its data: with changes, and with walks that go on."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from drugjax._programs import stored_jit
from drugjax.calibration.observe import Observe
from drugjax.calibration.program import Named, Program, compile_program
from drugjax.calibration.steps import whole_of
from drugjax.calibration.unknowns import Unknown
from drugjax.checks.posterior import Posterior
from drugjax.errors import InputError, located
from drugjax.model import expression as ex
from drugjax.model.expression import TIME, Expr
from drugjax.model.parser import finite_number, parse


class Ahead(NamedTuple):
    """`program.layout.solved` has [set], the walks and the changes written in."""

    program: Program
    unknowns: Float[np.ndarray, "draw unknown"]

    def inputs(self) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """Each draw's parameters and initial state, with the draws on the first axis."""
        return _inputs(self.program, self.unknowns)

    def values(self) -> Named:
        """Every quantity that is fixed in time by name, with the draws on the first axis."""
        return _values(self.program, self.unknowns)


@stored_jit
def _inputs(program: Program, unknowns: Array) -> Any:
    return jax.vmap(lambda draw: program.inputs(program.given(draw)))(unknowns)


@stored_jit
def _values(program: Program, unknowns: Array) -> Named:
    return jax.vmap(lambda draw: program.compact(program.given(draw)))(unknowns)


def from_time(changes: Mapping[str, str | float], at: float | None) -> dict[str, Expr]:
    """Changes that hold from time `at`. Before it, each parameter keeps its fitted value."""
    if changes and at is None:
        raise InputError("a scenario needs at: the time from which its changes hold")
    found = {}
    for name, change in changes.items():
        with located(f"the change to {name}"):
            begun = ex.build(">=", ex.symbol(TIME), ex.number(finite_number("at", at)))
            whole = ex.symbol(whole_of(name))
            found[name] = ex.build("where", begun, parse(change), whole)
    return found


@functools.partial(stored_jit, static_argnums=1)
def _walk_on(program: Program, fitted: tuple[Unknown, ...], unknowns: Array, seed: Any) -> Array:
    known = {block.name: block for block in fitted}

    def one(draw: Array, key: Array) -> Array:
        def choose(block: Unknown, values: Named) -> Array:
            past = known[block.name].stored(draw)
            if block.shape == known[block.name].shape:
                return past
            # A key for each step, so that a longer forecast begins as a shorter one does.
            own, law = jax.random.fold_in(key, list(known).index(block.name)), block.prior(values)
            shocks = jax.vmap(
                lambda step: law.expand(block.shape[1:]).sample(jax.random.fold_in(own, step))
            )(np.arange(len(past) - 1, block.shape[0]))
            return block.value(jnp.concatenate([block.draws(past, values), shocks]), values)

        return program.unknowns(program.resolve(choose))

    return jax.vmap(one)(unknowns, jax.random.split(jax.random.key(seed), len(unknowns)))


def run_ahead(
    posterior: Posterior,
    times: Any,
    *,
    series: Sequence[Observe] = (),
    changes: Mapping[str, Expr] | None = None,
    draws: int | None = None,
    seed: int | None = None,
) -> Ahead:
    """The draws, evenly thinned, for a program that reaches `times` and predicts `series`.

    In a change, a name is its fitted value. One seed gives every scenario the same walks.
    """
    fitted = posterior._program
    program = compile_program(
        posterior.calibration,
        series,
        times=np.ravel(times).tolist(),
        changes=changes,
        method=fitted.method,
    )
    unknowns = posterior._unknowns(draws)
    if program.size > fitted.size:
        seed = posterior.record.seed if seed is None else seed
        unknowns = np.asarray(_walk_on(program, fitted.layout.blocks, unknowns, seed))
    return Ahead(program, unknowns)
