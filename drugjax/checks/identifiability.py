"""What data can and cannot determine, from the null and weak directions of Fisher information."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from drugjax.calibration.program import Program
from drugjax.checks.combinations import exact_combinations, power_product
from drugjax.checks.posterior import Posterior
from drugjax.checks.robustness import posterior_points, prior_of
from drugjax.checks.run import prior_scales
from drugjax.model.equations import Equations
from drugjax.model.model import Model, limits_of, unpack

_TRIALS, _SIMULATIONS = 4, 400


@dataclass(frozen=True)
class Identifiability:
    """`combinations` are determined, while no amount of data can tell their inputs apart.

    For a fit, `directions` has the Fisher information's directions, weakest first, each with its
    information as a multiple of the prior's. Below 1, the prior says more than the data.
    """

    combinations: list[str]
    sentences: list[str]
    directions: pd.DataFrame | None = None
    unseen: int = 0  # further directions with no information, whose basis would be arbitrary

    def findings(self) -> list[str]:
        found = list(self.sentences) or ["No parameters are confounded exactly."]
        if self.directions is not None:
            weak = self.directions[self.directions["information"] < 1]
            total = len(self.directions) + self.unseen
            found.append(
                f"The data say less than the priors along {len(weak) + self.unseen} of {total} "
                "directions."
            )
            if self.unseen:
                found[-1] += f" Along {self.unseen} they say nothing at all."
            if len(weak):
                found[-1] += f" Weakly determined: {'; '.join(weak['direction'][:3])}."
            if len(weak) < len(self.directions):
                found[-1] += f" The best determined is {self.directions['direction'].iloc[-1]}."
        return found

    def __repr__(self) -> str:
        return "\n".join(self.findings())


def _trial_states(initial: Any, count: int) -> np.ndarray:
    """States of many sizes, so that every flow is the largest in some."""
    rng = np.random.default_rng(0)
    sizes = (np.max(initial) or 1) * 10 ** rng.uniform(-6, 0, (1, count))
    return sizes * rng.uniform(0.05, 1, (len(initial), count))


@functools.partial(jax.jit, static_argnums=0)
def _field_slopes(equations: Equations, trials: Any, states: Any, times: Any) -> Any:
    return jax.vmap(
        jax.jacfwd(lambda parameters: equations.field(states, parameters, times).ravel())
    )(trials)


def model_identifiability(model: Model) -> Identifiability:
    """What would stay unknown even if every compartment were watched, exactly, from any start."""
    equations, parameters, initial = unpack(model)
    names, limits, rng = equations.parameters, limits_of(model), np.random.default_rng(1)
    if not names:
        return Identifiability([], [])
    trials = np.array([p or 0.1 for p in parameters]) * rng.uniform(
        0.55, 0.95, (_TRIALS, len(names))
    )
    count = 3 * len(names) + 20
    times = np.geomspace(1e-2, 1e4, count)
    slopes = np.asarray(_field_slopes(equations, trials, _trial_states(initial, count), times))
    return Identifiability(
        *exact_combinations(names, [n for n in names if limits[n][1] == 1], trials, slopes)
    )


@jax.jit
def _structure_slopes(program: Program, trials: Any, states: Any, times: Any, path: Any) -> Any:
    def outputs(unknowns: Any) -> Any:
        values = program.given(unknowns)
        parameters, initial = program.inputs(values)
        densities = [law.log_prob(observed) for law, observed in program.likelihoods(values, path)]
        return jnp.concatenate(
            [
                program.layout.solved.field(states, parameters, times).ravel(),
                jnp.stack(initial),
                *densities,
            ]
        )

    return jax.vmap(jax.jacfwd(outputs))(trials)


@jax.jit
def _fisher(program: Program, point: Any) -> Any:
    """Expected information on the unbounded scale, from the scores of simulated rows."""

    def laws(point: Any) -> Any:
        values = program.constrain(point)[0]
        return [law for law, _ in program.likelihoods(values, program.solve(values)[0])]

    def log_likelihoods(point: Any) -> Any:
        rows = []
        for number, law in enumerate(laws(point)):
            fixed = jax.lax.stop_gradient(law)
            rows.append(law.log_prob(fixed.sample(jax.random.key(number), (_SIMULATIONS,))).ravel())
        return jnp.concatenate(rows)

    def unknowns(point: Any) -> Any:
        values = program.constrain(point)[0]
        return jnp.stack([values[name] for name in program.layout.unknowns])

    scores = jnp.nan_to_num(jax.jacfwd(log_likelihoods)(point))
    return scores.T @ scores / _SIMULATIONS, jnp.diagonal(jax.jacfwd(unknowns)(point)) / unknowns(
        point
    )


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


def fit_identifiability(posterior: Posterior) -> Identifiability:
    program = posterior._program
    names, solved = program.layout.unknowns, program.layout.solved
    trials = posterior._unknowns(_TRIALS)
    initial = (
        np.ones(len(solved.compartments))
        * posterior._inputs(1)[len(program.layout.model.parameters) :].max()
    )
    count = 3 * len(names) + 20
    times = np.linspace(posterior.calibration.start, np.asarray(program.times)[-1], count)
    path = np.sort(_trial_states(initial, len(program.times)), 1).T
    slopes = np.asarray(
        _structure_slopes(program, trials, _trial_states(initial, count), times, path)
    )
    shares = [name for name, limits in program.layout.limits if limits[1] == 1]
    combinations, sentences = exact_combinations(names, shares, trials, slopes)

    points, scales = posterior_points(posterior), prior_scales(prior_of(posterior))
    central = points[np.argmin((((points - np.median(points, 0)) / points.std(0)) ** 2).sum(1))]
    information, growth = jax.device_get(_fisher(program, central))
    strengths, axes = np.linalg.eigh(information * np.outer(scales, scales))
    seen = strengths > 1e-10 * strengths[-1]
    words = [_in_words(names, axis, axis / (scales * growth)) for axis in axes.T[seen]]
    directions = pd.DataFrame({"direction": words, "information": strengths[seen]})
    return Identifiability(combinations, sentences, directions, int((~seen).sum()))
