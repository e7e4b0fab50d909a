"""Draws from the prior, and what any draws imply: derived quantities and R0."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from drugjax.analysis.batch_r0 import batch_r0
from drugjax.analysis.drug_free import why_no_r0
from drugjax.calibration.calibration import Calibration
from drugjax.calibration.layout import Layout
from drugjax.calibration.program import Program
from drugjax.errors import InputError, located
from drugjax.model import expression as ex
from drugjax.model.equations import Equations
from drugjax.solve.batch import Batch

PRIOR_DRAWS = 4000
Points = Float[np.ndarray, "draw unknown"]


def _single_number(name: str, prior: Callable[[], dist.Distribution]) -> dist.Distribution:
    with located(f"priors.{name}"):
        try:
            law = prior()
        except (TypeError, ValueError, IndexError, AttributeError, AssertionError) as error:
            raise InputError(str(error)) from None
        if law.shape() != () or law.is_discrete:
            raise InputError("a prior must be continuous, and for a single number")
    return law


@jax.jit
def prior_points(program: Program, seed: Any) -> Float[Array, "draw unknown"]:
    def one(key: Array) -> Array:
        keys = jax.random.split(key, len(program.layout.unknowns))
        values = program.resolve(lambda i, name, prior: prior().sample(keys[i]))
        return program.unconstrain(jnp.stack([values[name] for name in program.layout.unknowns]))

    return jax.vmap(one)(jax.random.split(jax.random.key(seed), PRIOR_DRAWS))


def check_laws(program: Program, names: list[str]) -> None:
    """Refuse priors that NUTS cannot sample, and values that a likelihood cannot give, such as
    2.5 for a count.
    """
    laws: list[Any] = []

    def build() -> None:
        states = jnp.ones((len(program.times), len(program.layout.solved.compartments)))
        values = program.resolve(
            lambda i, name, prior: jnp.ones(_single_number(name, prior).shape())
        )
        laws.extend(law for law, _ in program.likelihoods(values, states))

    try:
        jax.eval_shape(build)
    except InputError:
        raise
    except (TypeError, ValueError, IndexError, AttributeError, AssertionError) as error:
        raise InputError(f"a likelihood cannot be built: {error}") from None
    for name, law, rows in zip(names, laws, program.series, strict=False):
        values, support = np.asarray(rows.values), law.support
        if law.event_shape:
            raise InputError(f"the likelihood of {name} must be for a single number")
        wrong, why = np.zeros(len(values), bool), ""
        if law.is_discrete:
            wrong, why = (values != np.round(values)) | (values < 0), "it is for counts"
        elif support is dist.constraints.positive or support is dist.constraints.unit_interval:
            wrong, why = ~np.asarray(support(values)), f"its support is {support}"
        if wrong.any():
            time = np.asarray(program.times)[np.asarray(rows.at)][wrong][0]
            raise InputError(
                f"{name} is {values[wrong][0]:g} at time {time:g}, which its likelihood cannot "
                f"give: {why}"
            )


def _named_rows(program: Program, values: dict[str, Any], time: Any) -> Any:
    model = program.layout.model
    frozen = values | program.varying_at(values, time)
    inputs = jnp.stack([frozen[name] for name in model.inputs])
    return (
        jnp.stack([values[n] for n in program.layout.uncertain]),
        inputs,
        program.in_range(values),
    )


@functools.partial(jax.jit, static_argnums=1)
def _quantities(program: Program, unbounded: bool, points: Array, time: Any) -> Any:
    def one(point: Array) -> Any:
        return _named_rows(
            program, program.constrain(point)[0] if unbounded else program.given(point), time
        )

    return jax.vmap(one, out_axes=-1)(points)


def frozen_equations(layout: Layout, calibration: Calibration) -> Equations:
    """The model with time stopped at `r0_at`; raises if it then has no R0."""
    equations = layout.model
    if calibration.r0_at is not None and equations.uses_time:
        equations = equations.rewritten({ex.symbol(ex.TIME): ex.number(calibration.r0_at)})
    varies = any(name in equations.parameters for name, _ in layout.varying)
    if calibration.r0_at is None and (varies or equations.uses_time) and equations.users:
        raise InputError(
            "there is no R0, because the rates depend on time; set r0_at to hold them at one time"
        )
    if reason := why_no_r0(equations):
        raise InputError(reason)
    return equations


def quantities(
    program: Program, time: float, points: Points, *, unbounded: bool = True
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows of the uncertain quantities, rows of the model's inputs at `time`, and which are
    valid.
    """
    # One size of call, so that prior and posterior share a compilation.
    padded = np.pad(points, ((0, -len(points) % PRIOR_DRAWS), (0, 0)), mode="edge")
    parts = [
        _quantities(program, unbounded, part, np.float64(time))
        for part in np.split(padded, len(padded) // PRIOR_DRAWS)
    ]
    named, inputs, valid = (
        np.concatenate(rows, -1)[..., : len(points)] for rows in zip(*parts, strict=True)
    )
    return named, inputs, valid


def stored_name(name: str) -> str:
    """A user's name, kept apart from those that a result needs for itself."""
    return f"{name} (given)" if name in ("R0", "chain", "draw") else name


def named_draws(
    program: Program, calibration: Calibration, points: Points
) -> dict[str, np.ndarray]:
    """R0, if the model has one, and each uncertain quantity. A draw out of range is all NaN."""
    named, inputs, valid = quantities(program, calibration.r0_at or 0.0, points)
    draws = {}
    try:
        equations = frozen_equations(program.layout, calibration)
    except InputError:
        pass
    else:
        draws["R0"] = np.full(len(points), np.nan)
        if valid.any():
            draws["R0"][valid] = batch_r0(Batch.whole(equations, inputs[:, valid]))[0]
    for name, row in zip(program.layout.uncertain, named, strict=True):
        draws[stored_name(name)] = np.where(valid, row, np.nan)
    return draws
