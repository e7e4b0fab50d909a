"""What data can and cannot determine, from the null and weak directions of Fisher information."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from drugjax._programs import stored_jit
from drugjax.calibration.program import Program
from drugjax.calibration.steps import whole_of
from drugjax.checks.combinations import exact_combinations, power_product
from drugjax.checks.findings import listed
from drugjax.checks.posterior import Posterior
from drugjax.checks.robustness import posterior_points, prior_of
from drugjax.checks.run import prior_scales
from drugjax.errors import InputError
from drugjax.model.equations import Equations
from drugjax.model.expression import Expr
from drugjax.model.model import Model, limits_of, start_of, unpack

_TRIALS, _SIMULATIONS = 4, 400
MAX_TESTED = 200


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
        found = list(self.sentences)
        if not found and self.directions is None:
            found.append(
                "No parameters are confounded exactly if every compartment is watched, from any "
                "start. Real data may tell less: test a fit."
            )
        elif not found and not self.unseen:
            found.append("No parameters are confounded exactly by these data, near the estimates.")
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


def _fields(equations: Equations, states: Any, parameters: Any, times: Any) -> Any:
    return jax.vmap(equations.field, (1, None, 0))(states, parameters, times).ravel()


@functools.partial(stored_jit, static_argnums=0)
def _field_slopes(equations: Equations, inputs: Any, trials: Any, states: Any, times: Any) -> Any:
    def fields(trial: Any) -> Any:
        parameters = equations.split(jnp.concatenate([trial, inputs[len(trial) :]]))[0]
        return _fields(equations, states, parameters, times)

    return jax.vmap(jax.jacfwd(fields))(trials)


def _require_few(count: int, cells: int, kind: str) -> None:
    if count > MAX_TESTED or count**2 * cells > MAX_TESTED**3:
        raise InputError(
            f"the test takes up to {MAX_TESTED} {kind} and about as many cells, not {count:,} and "
            f"{cells:,}"
        )


def model_identifiability(model: Model) -> Identifiability:
    """What would stay unknown even if every compartment were watched, exactly, from any start."""
    equations, parameters, initial = unpack(model)
    limits, rng = limits_of(model), np.random.default_rng(1)
    # An input's series comes after the parameters, and counts as known.
    cells = {c: n for n in equations.parameters if n in limits for c in equations.cells_of(n)}
    if not cells:
        return Identifiability([], [])
    _require_few(len(cells), equations.size, "parameters")
    inputs = np.asarray(equations.join(parameters, initial))
    values = inputs[: len(cells)]
    trials = np.where(values, values, 0.1) * rng.uniform(0.55, 0.95, (_TRIALS, len(cells)))
    count = 3 * len(cells) + 20
    times = start_of(model) + np.geomspace(1e-2, 1e4, count)
    states = _trial_states(equations.state(initial), count)
    slopes = np.asarray(_field_slopes(equations, inputs, trials, states, times))
    shares = [cell for cell, name in cells.items() if limits[name][1] == 1]
    timed = frozenset().union(*(part.names for part in _event_parts(equations)))
    # Events act between the rates, so what they use is taken to show in their jumps.
    seen = np.eye(len(cells))[[name in timed for name in cells.values()]]
    slopes = np.concatenate([slopes, np.broadcast_to(seen, (_TRIALS, *seen.shape))], 1)
    found = Identifiability(*exact_combinations(list(cells), shares, trials, slopes))
    if untested := [name for name in dict.fromkeys(cells.values()) if name in timed]:
        found.sentences.append(f"Not tested, since events use them: {listed(untested)}.")
    return found


def _event_parts(equations: Equations) -> list[Expr]:
    parts = [
        part for jump in equations.jumps for part in (*jump.at, jump.every, jump.until) if part
    ]
    return parts + [transfer.rate for jump in equations.jumps for transfer in jump.transfers]


@stored_jit
def _structure_slopes(program: Program, trials: Any, states: Any, times: Any, path: Any) -> Any:
    """Of all that could be seen: the rates, the initial state, and the likelihoods given a path."""

    def outputs(unknowns: Any) -> Any:
        values, solved = program.given(unknowns), program.layout.solved
        parameters, initial = program.inputs(values)
        rates = _fields(solved, states, parameters, times)
        events = solved.evaluate(_event_parts(solved), states[:, 0], parameters, times[0])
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
    program, trials = posterior._program, posterior._unknowns(_TRIALS)
    layout, count = program.layout, 3 * len(names) + 20
    largest = posterior._inputs(1)[len(layout.model.parameter_cells) :].max()
    initial = np.full(layout.solved.size, largest)
    times = np.linspace(posterior.calibration.start, np.asarray(program.times)[-1], count)
    path = np.sort(_trial_states(initial, len(program.times)), 1).T
    slopes = _structure_slopes(program, trials, _trial_states(initial, count), times, path)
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
            "leaves out. The summary's contraction shows what the data informed"
        )
    _require_few(program.size, program.layout.solved.size, "unknowns")
    names = tuple(cell for block in program.layout.blocks for cell in block.cells)
    combinations, sentences = _exact(posterior, names)
    points, scales = posterior_points(posterior), prior_scales(prior_of(posterior))
    central = points[np.argmin((((points - np.median(points, 0)) / points.std(0)) ** 2).sum(1))]
    information, growth = jax.device_get(_fisher(program, central))
    strengths, axes = np.linalg.eigh(information * np.outer(scales, scales))
    seen = strengths > 1e-10 * strengths[-1]
    words = [_in_words(names, axis, axis / (scales * growth)) for axis in axes.T[seen]]
    directions = pd.DataFrame({"direction": words, "information": strengths[seen]})
    return Identifiability(combinations, sentences, directions, int((~seen).sum()))
