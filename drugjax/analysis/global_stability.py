"""Numerical evidence on the two conditions of Castillo-Chavez, Feng and Huang (2002)."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.sparse.csgraph import connected_components

from drugjax.analysis.drug_free import drug_free_face
from drugjax.analysis.reproduction import drug_free, next_generation, r0
from drugjax.analysis.roots import conserved
from drugjax.analysis.steady import settle
from drugjax.errors import require_count
from drugjax.model.equations import Equations
from drugjax.model.model import Model, unpack
from drugjax.model.values import Values
from drugjax.solve.batch import Batch, Kernel, evaluate, with_status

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
                found.append(
                    f"Condition {name} fails: {meaning} "
                    f"{', '.join(f'{k} = {v:.4g}' for k, v in state.items())}."
                )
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


def _feasible(
    equations: Equations, state: np.ndarray, totals: np.ndarray, live: np.ndarray, count: int
) -> np.ndarray:
    """States in which each connected population is at most its drug-free size; exactly, if
    closed.
    """
    rng, names = np.random.default_rng(0), equations.compartments
    links = np.zeros((len(names), len(names)))
    for flow in equations.flows:
        if flow.source and flow.target:
            links[names.index(flow.source), names.index(flow.target)] = 1
    groups = connected_components(links, directed=False)[1]
    # Small shapes favour the edges and corners, where the conditions tend to fail.
    states = (
        rng.gamma(rng.choice([0.1, 0.3, 1], (1, count)), size=(len(names), count)) + 1e-9
    ) * live[:, None]
    for group in np.unique(groups[live]):
        member = groups == group
        closed = np.allclose(totals @ member, member, atol=1e-6)
        filled = 1.0 if closed else np.minimum(1, rng.uniform(0, 1.5, count))
        states[member] *= filled * state[member].sum() / states[member].sum(0)
    return states


def _settled(face: Equations, parameters: Any, initial: Any) -> Array:
    state, status = settle(face, parameters, jnp.stack(initial))
    return with_status([state], status)


def _shortfall(equations: Equations, parameters: Any, state: Any, samples: Any) -> Any:
    """G-hat, the linearised growth of users less the true one, as a share of their turnover."""
    new, transitions = next_generation(equations, parameters, state)
    users = np.array(equations.user_positions)
    gap = (new - transitions) @ samples[users] - equations.field(samples, parameters)[users]
    turnover = equations.stacked(equations.turnovers, samples, parameters)[users]
    return jnp.nan_to_num(gap / turnover).min(0)


def global_stability(model: Model, *, samples: int = 20_000) -> GlobalStability:
    """Check the usual sufficient conditions for use to die out from any state when R0 < 1."""
    require_count("samples", samples, 1, 1_000_000)
    value, state = float(r0(model)), np.array(list(drug_free(model).values()))
    equations, parameters, initial = unpack(model)
    names, others = equations.compartments, ~np.isin(equations.compartments, equations.users)
    totals = np.asarray(
        jax.jit(conserved, static_argnums=0)(equations, parameters, np.array(initial))
    )

    starts = ends = _feasible(equations, state, totals, others, _ATTRACTION_STARTS)
    if (face := drug_free_face(equations)).declared:
        base = np.array([*parameters, *state[others]])
        batch = Batch(face, base, tuple(range(len(parameters), len(base))), starts[others])
        ends = np.zeros_like(starts)
        ends[others] = evaluate(Kernel(_settled, int(others.sum()) + 1), batch)[:-1]
    strays = np.flatnonzero(~(np.abs(ends - state[:, None]).max(0) <= 1e-6 * state.max()))

    points = _feasible(equations, state, totals, np.ones(len(names), bool), samples)
    shortfall = np.asarray(
        jax.jit(_shortfall, static_argnums=0)(equations, parameters, state, points)
    )
    return GlobalStability(
        value,
        samples,
        Values.of(names, starts[:, strays[0]]) if len(strays) else None,
        Values.of(names, points[:, shortfall.argmin()]) if shortfall.min() < -1e-9 else None,
    )
