"""Numerical evidence on the two conditions of Castillo-Chavez, Feng and Huang (2002)."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from drugjax._programs import stored_jit
from drugjax.analysis.blocks import require_at_most
from drugjax.analysis.counters import places_of, set_aside, without_counters
from drugjax.analysis.drug_free import drug_free_face, find_anchor
from drugjax.analysis.generations import generations, is_user, next_generation
from drugjax.analysis.labelled import compartments_in, state_values
from drugjax.analysis.long_run import core_state
from drugjax.analysis.reproduction import Question, answer, ask
from drugjax.analysis.search import MAX_BLOCK, MAX_VALUES, conserved_totals
from drugjax.errors import require_count
from drugjax.model.equations import Equations
from drugjax.model.model import Model
from drugjax.model.values import Values
from drugjax.solve.status import Status

_ATTRACTION_STARTS = 128


@dataclass(frozen=True)
class GlobalStability:
    """Each counterexample is a state of the feasible region, or None if none was found.

    H1: without users, every state tends to the drug-free one. H2: users nowhere grow faster than
    their linearisation there. With R0 < 1 the two are sufficient, not necessary, for use to die
    out.
    """

    r0: float
    samples: int
    h1_counterexample: Values | None
    h2_counterexample: Values | None
    set_aside: tuple[str, ...] = ()

    @property
    def conditions_hold(self) -> bool:
        return self.h1_counterexample is None and self.h2_counterexample is None

    def findings(self) -> list[str]:
        found = []
        for name, state, meaning in (
            (
                "H1",
                self.h1_counterexample,
                "without users the population does not return to the drug-free state from",
            ),
            ("H2", self.h2_counterexample, "users outgrow their linearisation at"),
        ):
            if state is not None:
                names = compartments_in(state)
                totals = ", ".join(f"{own} = {state[own]:.4g}" for own in names)
                summed = " (summed over strata)" if len(names) < len(state) else ""
                found.append(f"Condition {name} fails: {meaning} {totals}{summed}.")
        if self.conditions_hold:
            found.append(
                f"Both conditions for global stability held at {self.samples:,} sampled states: "
                "numerical evidence, not a proof."
            )
        else:
            found.append(
                "The conditions are sufficient, not necessary, so they leave global stability open."
            )
        if self.r0 >= 1:
            found.append(
                f"R0 is {self.r0:.4g}, so at these values the drug-free state is not stable."
            )
        return found

    def __repr__(self) -> str:
        return "\n".join(self.findings())


def _populations(core: Equations) -> np.ndarray:
    """For each cell, the number of the group of cells between which people move."""
    ends = np.concatenate([np.stack(core.channels(flow)) for flow in core.flows], 1)
    sources, targets = ends[:, (ends >= 0).all(0)]
    links = coo_array((np.ones(len(sources)), (sources, targets)), (core.size,) * 2)
    return connected_components(links, directed=False)[1]


def _feasible(
    core: Equations, state: np.ndarray, totals: np.ndarray, live: np.ndarray, count: int
) -> np.ndarray:
    """States in which each population is at most its drug-free size; exactly that, if closed."""
    rng, groups = np.random.default_rng(0), _populations(core)
    # Small shapes favour the edges and corners, where the conditions tend to fail.
    shapes = rng.choice([0.1, 0.3, 1], (1, count))
    states = (rng.gamma(shapes, size=(core.size, count)) + 1e-9) * live[:, None]
    for group in np.unique(groups[live]):
        member = groups == group
        by_block = member[core.blocks]
        closed = np.allclose(totals @ by_block[..., None], by_block[..., None], atol=1e-6)
        filled = 1.0 if closed else np.minimum(1, rng.uniform(0, 1.5, count))
        states[member] *= filled * state[member].sum() / states[member].sum(0)
    return states


def _returns(question: Question, state: np.ndarray, start: np.ndarray, kept: np.ndarray) -> bool:
    """Whether a state without users goes to the drug-free one, in the cells that are kept."""
    equations = question.equations
    anchor = find_anchor(equations, question.parameters, equations.unflatten(start))
    end = np.zeros_like(state)
    end[places_of(equations, drug_free_face(equations).compartments)] = anchor.state
    close = np.abs(end - state)[kept].max() <= 1e-6 * state[kept].max()
    return bool(close and int(anchor.status) == Status.OK)


@functools.partial(stored_jit, static_argnums=0)
def _shortfall(equations: Equations, parameters: Any, state: Any, samples: Any) -> Any:
    """G-hat, the linearised growth of users less the true one, as a share of their turnover."""
    new, transitions = next_generation(equations, parameters, state)
    users = generations(equations).blocks

    def of_one(sample: Any) -> Any:
        linear = ((new - transitions) @ sample[users][..., None])[..., 0]
        gap = linear - equations.field(sample, parameters)[users]
        return jnp.nan_to_num(gap / equations.turnover(sample, parameters)[users]).min()

    return jax.lax.map(of_one, samples)


def global_stability(model: Model, *, samples: int = 20_000) -> GlobalStability:
    """Check the usual sufficient conditions for use to die out from any state when R0 < 1."""
    require_count("samples", samples, 1, 1_000_000)
    question = ask(model)
    equations, parameters, initial = question.inputs
    core, aside, job = without_counters(equations), set_aside(equations), "global stability"
    require_at_most(MAX_BLOCK, core.blocks.shape[1], job, "interacting cells")
    require_at_most(MAX_VALUES, core.size * samples, job, "samples times cells")
    growth, free = answer(question)
    state, kept = np.asarray(free.state), places_of(equations, core.compartments)
    totals = np.asarray(conserved_totals(core, parameters, core_state(equations, initial)))

    def sampled(live: np.ndarray, count: int) -> np.ndarray:
        states = np.zeros((count, equations.size))
        states[:, kept] = _feasible(core, state[kept], totals, live[kept], count).T
        return states

    starts = sampled(is_user(equations) == 0, _ATTRACTION_STARTS)
    stray = next((start for start in starts if not _returns(question, state, start, kept)), None)
    points = sampled(np.ones(equations.size, bool), samples)
    shortfall = np.asarray(_shortfall(equations, parameters, state, points))
    worst = state_values(equations, points[shortfall.argmin()], aside)
    return GlobalStability(
        float(growth.value),
        samples,
        None if stray is None else state_values(equations, stray, aside),
        worst if shortfall.min() < -1e-9 else None,
        aside,
    )
