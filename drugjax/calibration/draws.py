"""Draws from the prior, and what any draws imply: derived quantities and R0."""

import dataclasses
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from drugjax.analysis.batch_r0 import batch_r0
from drugjax.analysis.drug_free import why_no_r0
from drugjax.analysis.one_off import one_off
from drugjax.calibration.calibration import Calibration
from drugjax.calibration.layout import Layout
from drugjax.calibration.program import Named, Program
from drugjax.calibration.refusals import check_laws as check_laws
from drugjax.calibration.unknowns import Unknown
from drugjax.errors import InputError
from drugjax.model import expression as ex
from drugjax.model.equations import Equations
from drugjax.solve.batch import Batch
from drugjax.solve.splitmix import seeded_key

Points = Float[np.ndarray, "draw unknown"]
_SMALL = 500  # unknowns and inputs, with which a few thousand draws need no optimised code


def prior_count(program: Program) -> int:
    """How many draws of the prior are kept."""
    return 4000 if program.size <= 500 else 1000


def _is_small(program: Program, *rest: Any) -> bool:
    return program.size + len(program.defaults) <= _SMALL


@one_off(0, _is_small)
def prior_points(program: Program, seed: Any) -> Float[Array, "draw unknown"]:
    def one(key: Array) -> Array:
        keys = dict(
            zip(
                program.layout.unknowns,
                jax.random.split(key, len(program.layout.blocks)),
                strict=True,
            )
        )

        def choose(block: Unknown, values: Named) -> Array:
            draws = block.prior(values).expand(block.shape).sample(keys[block.name])
            return block.value(draws, values)

        return program.unconstrain(program.unknowns(program.resolve(choose)))

    return jax.vmap(one)(jax.random.split(seeded_key(seed), prior_count(program)))


@one_off(1, lambda _, program, *rest: _is_small(program))
def _quantities(with_inputs: bool, program: Program, points: Array, time: Any) -> Any:
    def one(point: Array) -> Any:
        values = program.constrain(point)[0]
        own = program.compact({key: values[key] for key in program.layout.uncertain.values()})
        inputs = program.model_inputs(values, time) if with_inputs else None
        return list(own.values()), inputs, program.in_range(values)

    return jax.vmap(one)(points)


@one_off(0, _is_small)
def _held(program: Program, unknowns: Array, time: Any) -> Array:
    return jax.vmap(lambda draw: program.model_inputs(program.given(draw), time))(unknowns)


def _in_parts(call: Callable[[np.ndarray], Any], points: Points, program: Program) -> Iterator[Any]:
    """One size of call, so that prior and posterior share a compilation."""
    size = max(1, min(prior_count(program), 2**24 // len(program.defaults)))
    for first in range(0, len(points), size):
        part = points[first : first + size]
        found = call(np.pad(part, ((0, size - len(part)), (0, 0)), mode="edge"))
        yield jax.tree.map(operator.itemgetter(slice(len(part))), jax.device_get(found))


def held_inputs(program: Program, time: float, unknowns: Points) -> Float[np.ndarray, "input draw"]:
    """The model's inputs at each draw, with those that vary held as at `time`."""
    parts = _in_parts(lambda part: _held(program, part, np.float64(time)), unknowns, program)
    return np.ascontiguousarray(np.concatenate(list(parts)).T)


def frozen_equations(layout: Layout, calibration: Calibration) -> Equations:
    """The model with time stopped at `r0_at`; raises if it then has no R0."""
    equations = layout.model
    if calibration.r0_at is not None and equations.uses_time:
        equations = equations.rewritten({ex.symbol(ex.TIME): ex.number(calibration.r0_at)})
        equations = dataclasses.replace(equations, events=())
    varies = any(name in equations.parameters for name, _ in layout.varying)
    if calibration.r0_at is None and (varies or equations.uses_time) and equations.users:
        raise InputError(
            "there is no R0, because the rates depend on time; set r0_at to hold them at one time"
        )
    if reason := why_no_r0(equations):
        raise InputError(reason)
    return equations


def stored_name(name: str) -> str:
    """A user's name, kept apart from those that a result needs for itself."""
    # netCDF takes a slash, as in a level "n/a", for the start of a group.
    return f"{name} (given)" if name in ("R0", "chain", "draw") else name.replace("/", "\u2215")


def named_draws(
    program: Program, calibration: Calibration, points: Points
) -> dict[str, Float[np.ndarray, "draw ..."]]:
    """R0, if the model has one, and each uncertain quantity. A draw out of range is all NaN."""
    try:
        equations = frozen_equations(program.layout, calibration)
    except InputError:
        equations = None
    time, parts = np.float64(calibration.r0_at or 0.0), []
    for named, inputs, valid in _in_parts(
        lambda part: _quantities(equations is not None, program, part, time), points, program
    ):
        draws = {}
        if equations is not None:
            draws["R0"] = np.full(len(valid), np.nan)
            if valid.any():
                batch = Batch.whole(equations, np.ascontiguousarray(inputs[valid].T))
                draws["R0"][valid] = batch_r0(batch)[0]
        for name, rows in zip(program.layout.uncertain, named, strict=True):
            draws[stored_name(name)] = np.where(valid, rows.T, np.nan).T
        parts.append(draws)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
