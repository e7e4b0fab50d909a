"""What a fit's data can and cannot determine, from the weak directions of Fisher information."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from drugjax._programs import stored_jit
from drugjax.calibration.program import Program
from drugjax.calibration.steps import whole_of
from drugjax.checks.bounds import bounded
from drugjax.checks.combinations import exact_combinations, power_product
from drugjax.checks.confounding import (
    TRIALS,
    Identifiability,
    event_parts,
    rates_at,
    require_few,
    trial_states,
)
from drugjax.checks.posterior import Posterior
from drugjax.checks.robustness import posterior_points, prior_of
from drugjax.checks.run import prior_scales
from drugjax.errors import InputError

_SIMULATIONS = 400


@stored_jit
def _structure_slopes(program: Program, trials: Any, states: Any, times: Any, path: Any) -> Any:
    """Of all that could be seen: the rates, the initial state, and the likelihoods given a path."""

    def outputs(unknowns: Any) -> Any:
        values, solved = program.given(unknowns), program.layout.solved
        parameters, initial = program.inputs(values)
        rates = rates_at(solved, states, parameters, times)
        events = solved.evaluate(event_parts(solved), states[:, 0], parameters, times[0])
        parts = [rates, solved.state(initial), *events, *program.log_likelihoods(values, path)]
        return jnp.concatenate([jnp.ravel(part) for part in parts])

    return jax.vmap(jax.jacfwd(outputs))(trials)


@stored_jit
def _row_slopes(program: Program, unknowns: Any) -> Any:
    """Of what these data do see: the arguments of each row's distribution."""

    def outputs(unknowns: Any) -> Any:
        values = program.given(unknowns)
        laws = [law for law, _ in program.likelihoods(values, program.solve(values)[0])]
        return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(laws)])

    return jax.jacfwd(outputs)(unknowns)


@stored_jit
def _fisher(program: Program, point: Any) -> Any:
    """Expected information on the unbounded scale, from the scores of simulated rows."""

    def log_likelihoods(point: Any) -> Any:
        values = program.constrain(point)[0]
        states, found = program.solve(values)[0], []
        for number, (law, _) in enumerate(program.likelihoods(values, states)):
            simulated = jax.lax.stop_gradient(law).sample(jax.random.key(number), (_SIMULATIONS,))
            scores = law.log_prob(simulated)
            if number < len(program.series) and (ends := program.series[number].bounds) is not None:
                # A value within a row's range would have been hidden too.
                hidden = (simulated >= ends[0]) & (simulated <= ends[1])
                scores = jnp.where(hidden, program.log_likelihoods(values, states)[number], scores)
            found.append(scores.ravel())
        return jnp.concatenate(found)

    def unknowns(point: Any) -> Any:
        return program.unknowns(program.constrain(point)[0])

    scores = jnp.nan_to_num(jax.jacfwd(log_likelihoods)(point))
    growth = jnp.diagonal(jax.jacfwd(unknowns)(point)) / unknowns(point)
    return scores.T @ scores / _SIMULATIONS, growth


def _in_words(names: tuple[str, ...], weights: np.ndarray, powers: np.ndarray) -> str:
    """A direction as the product of powers that changes along it, keeping the inputs that
    matter.
    """
    order = [
        i
        for i in np.argsort(-np.abs(weights))[:4]
        if abs(weights[i]) > 0.35 * np.abs(weights).max()
    ]
    return power_product([(names[i], float(f"{powers[i] / powers[order[0]]:.2g}")) for i in order])


def _exact(posterior: Posterior, names: tuple[str, ...]) -> tuple[list[str], list[str]]:
    """What no data could tell apart, and then what these data cannot."""
    program, trials = posterior._program, posterior._unknowns(TRIALS)
    layout, count = program.layout, 3 * len(names) + 20
    largest = posterior._inputs(1)[len(layout.model.parameter_cells) :].max()
    initial = np.full(layout.solved.size, largest)
    times = np.linspace(posterior.calibration.start, np.asarray(program.times)[-1], count)
    path = np.sort(trial_states(initial, len(program.times)), 1).T
    slopes = _structure_slopes(program, trials, trial_states(initial, count), times, path)
    capped = [name for name, limits in layout.limits if limits[1] == 1]
    shares = [name for name in names if whole_of(name) in capped]
    combinations, sentences = exact_combinations(names, shares, trials, np.asarray(slopes))
    slopes = np.array([_row_slopes(program, trial) for trial in trials])
    formulas, said = exact_combinations(names, shares, trials, slopes)
    # With few rows the rank is low for no deeper reason; the directions below count that.
    further = [text for text in said if text not in sentences and "combination(s)" not in text]
    return (
        combinations + [formula for formula in formulas if formula not in combinations],
        sentences + [f"With these data, {text[0].lower()}{text[1:]}" for text in further],
    )


def fit_identifiability(posterior: Posterior) -> Identifiability:
    program = posterior._program
    if pooled := [block.name for block in program.layout.blocks if block.is_pooled]:
        raise InputError(
            f"the prior of {pooled[0]} is a part of the model, which this test of the likelihood "
            "leaves out. The summary's narrowing shows what the data informed"
        )
    require_few(program.size, program.layout.solved.size, "unknowns")
    names = tuple(cell for block in program.layout.blocks for cell in block.cells)
    combinations, sentences = _exact(posterior, names)
    points, scales = posterior_points(posterior), prior_scales(prior_of(posterior))
    central = points[np.argmin((((points - np.median(points, 0)) / points.std(0)) ** 2).sum(1))]
    information, growth = jax.device_get(_fisher(program, central))
    strengths, axes = np.linalg.eigh(information * np.outer(scales, scales))
    seen = strengths > 1e-10 * strengths[-1]
    # An unknown that may have either sign has no powers, but its exponential has.
    signed = np.asarray(bounded(program, central[None]))[0] == central
    names = tuple(f"exp({name})" if own else name for name, own in zip(names, signed, strict=True))
    growth = np.where(signed, 1.0, growth)
    words = [_in_words(names, axis, axis / (scales * growth)) for axis in axes.T[seen]]
    directions = pd.DataFrame({"direction": words, "information": strengths[seen]})
    return Identifiability(combinations, sentences, directions, int((~seen).sum()))
