"""A fit's posterior as the draws of a policy."""

import dataclasses

import numpy as np

from drugjax.calibration.layout import Layout
from drugjax.checks.ahead import run_ahead
from drugjax.checks.posterior import Posterior
from drugjax.errors import InputError
from drugjax.model import expression as ex
from drugjax.model.expression import Expr
from drugjax.model.parser import parse
from drugjax.policies.assumed import walk_labels
from drugjax.policies.ensemble import Ensemble, filled, root
from drugjax.policies.problem import PolicyProblem


def _formulas(layout: Layout, written: dict[str, Expr]) -> dict[str, Expr]:
    """In plain names again, so that a change to one flows into those that were written with it."""
    formulas = {name: step for name, step in layout.steps if isinstance(step, Expr)}
    varying = dict(layout.varying)
    fixed = {*layout.model.input_spans, *layout.axes} - varying.keys()
    plain = {root(name).value: ex.symbol(name) for name in fixed}
    for name, value in varying.items():
        used = written[name].names - {name} if name in written else frozenset()
        inlined = {varying[other]: ex.symbol(other) for other in used if other in varying}
        formulas[name] = filled(ex.replace([value], inlined)[0], plain)
    return formulas


def ensemble_of_fit(
    fit: Posterior, problem: PolicyProblem, draws: int, seed: int
) -> tuple[Ensemble, str]:
    """And a sentence that says where the draws come from."""
    if not isinstance(fit, Posterior):
        raise InputError(f"expected a policy file, a model or a fit, not {repr(fit)[:80]}")
    calibration = fit.calibration
    if problem.start is None:
        raise InputError("with a fit, give start: when the scenarios begin")
    if problem.initial_time is not None:
        raise InputError("initial_time is for a model; a fit runs from its own start")
    ahead = run_ahead(fit, [max(problem.until, calibration.start)], draws=draws, seed=seed)
    layout, available = ahead.program.layout, len(ahead.unknowns)
    # Repeats lie side by side, where the Monte Carlo errors and a split in two allow for them.
    repeats = draws // available if problem.priors else 1
    unknowns = np.repeat(ahead.unknowns, repeats, 0)
    plain = Ensemble.of(calibration.model, calibration.start)
    roots, labels = dataclasses.replace(plain.roots, count=len(unknowns)), {}
    for block in layout.blocks:
        values = unknowns[:, block.place].reshape(len(unknowns), *block.shape)
        labels[block.key] = roots.strata.labels(block.name, block.axes)
        if block.walk:
            values = np.concatenate([np.zeros_like(values[:, :1]), values], 1)
            labels[block.key] = walk_labels(roots.strata, block.name, block.knots, block.axes)
        roots = roots.adding(block.key, block.value_axes, values, drawn=True)
    formulas = _formulas(layout, {name: parse(text) for name, text in calibration.set.items()})
    given, own = (*labels, *formulas), plain.equations
    ensemble = dataclasses.replace(
        plain,
        roots=roots,
        formulas=formulas,
        others={n: layout.axes[n] for n in given if n not in (*own.input_spans, *own.definitions)},
        unknowns=labels,
        fitted=frozenset(name.partition("[")[0] for name in given),
    )
    source = f"Every scenario ran on the same {available:,} draws of the fit {calibration.name}"
    if problem.priors:
        source += f", each with {repeats:,} draw{'s' * (repeats > 1)} from the priors"
    return ensemble, source + ("; it has no more." if len(unknowns) < draws else ".")
