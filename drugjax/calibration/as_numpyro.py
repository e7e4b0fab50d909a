"""A calibration as a plain NumPyro model."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import jax
import jax.numpy as jnp
import numpyro

from drugjax.calibration.calibration import SNAPSHOT, Calibration, series_keys
from drugjax.calibration.program import Named, Program, compile_program
from drugjax.calibration.refusals import check_laws
from drugjax.calibration.rows import law_at, scores
from drugjax.calibration.support import has_valid_arguments
from drugjax.calibration.unknowns import Unknown
from drugjax.solve.status import Status, void_unless


def _unknowns(program: Program) -> tuple[Named, Any]:
    """Every fixed quantity, and whether each prior's arguments are possible."""
    possible = []

    def choose(block: Unknown, values: Named) -> Any:
        law = block.prior(values)
        possible.append(has_valid_arguments(law).all())
        with ExitStack() as plates:
            for place, (axis, size) in enumerate(zip(block.site.axes, block.shape, strict=True)):
                dim = place - len(block.shape)
                plates.enter_context(numpyro.plate(f"{block.name}: {axis}", size, dim=dim))
            draws = numpyro.sample(block.name + "_steps" * block.walk, law)
        return block.value(jnp.asarray(draws), values)

    values = program.resolve(choose)
    layout = program.layout
    sampled = [block.name for block in layout.blocks if not block.walk]
    own = program.compact({key: values[key] for key in layout.uncertain.values()})
    for name, key in layout.uncertain.items():
        if name not in sampled:
            numpyro.deterministic(name, own[key])
    return values, jnp.array(possible).all()


# NumPyro runs a model several times outside jit, and each would compile the solver anew.
_solve = jax.jit(Program.solve)


def as_numpyro(calibration: Calibration, stiff: bool) -> Callable[..., dict[str, Any]]:
    program = compile_program(calibration, method="auto" if stiff else "explicit")
    layout, fitted, keys = program.layout, calibration.split()[0], series_keys(calibration)
    check_laws(program, [one.name for one in fitted])
    names = [keys[one.name] for one in fitted]
    names = [f"{name}_observed" if name in layout.uncertain else name for name in names]

    def model(predict: bool = False) -> dict[str, Any]:
        values, possible = _unknowns(program)
        states, status = _solve(program, values)
        solved = status == Status.OK
        safe = jnp.where(solved, states, 1.0)
        parts = zip(
            names, layout.likelihoods, program.series, program.arguments(values, safe), strict=True
        )
        for name, likelihood, rows, given in parts:
            if predict:
                law = law_at(likelihood, given).expand(rows.values.shape)
                drawn = numpyro.sample(f"{name}: if solved", law).astype(float)
                numpyro.deterministic(name, void_unless(solved & has_valid_arguments(law), drawn))
                continue
            exact = None if rows.groups is None else rows.groups[0]
            observed = rows.values if exact is None else rows.values[exact]
            if len(observed):
                with numpyro.plate(f"{name}: row", len(observed)):
                    numpyro.sample(name, law_at(likelihood, given, exact), obs=observed)
            first, *ranges = scores(likelihood, rows, given)
            possible &= jnp.isfinite(first).all()
            if ranges:
                numpyro.factor(f"{name}_bounds", jnp.concatenate(ranges))
        for law in program.steadiness(values, safe):
            numpyro.sample(
                SNAPSHOT, law.to_event(1), obs=None if predict else jnp.zeros(law.batch_shape)
            )
        # NumPyro's densities know neither ranges nor, unless they validate, their own supports.
        numpyro.factor("is possible", jnp.where(solved & possible, 0.0, -jnp.inf))
        spans = layout.solved.state_spans
        shown = layout.model.with_tallies().compartments
        paths = {n: states[:, spans[n]].reshape(-1, *layout.solved.shape_of(n)) for n in shown}
        return {**paths, "t": program.times}

    return model
