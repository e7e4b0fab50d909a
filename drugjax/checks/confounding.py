"""Parameters that no data could tell apart, from the null directions of the rates' slopes."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from drugjax._programs import stored_jit
from drugjax.checks.combinations import exact_combinations
from drugjax.checks.trust import listed
from drugjax.errors import InputError
from drugjax.model.equations import Equations
from drugjax.model.expression import Expr
from drugjax.model.model import Model, limits_of, start_of, unpack

TRIALS = 4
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


def trial_states(initial: Any, count: int) -> np.ndarray:
    """States of many sizes, so that every flow is the largest in some."""
    rng = np.random.default_rng(0)
    sizes = (np.max(initial) or 1) * 10 ** rng.uniform(-6, 0, (1, count))
    return sizes * rng.uniform(0.05, 1, (len(initial), count))


def rates_at(equations: Equations, states: Any, parameters: Any, times: Any) -> Any:
    return jax.vmap(equations.field, (1, None, 0))(states, parameters, times).ravel()


@functools.partial(stored_jit, static_argnums=0)
def _field_slopes(equations: Equations, inputs: Any, trials: Any, states: Any, times: Any) -> Any:
    def fields(trial: Any) -> Any:
        parameters = equations.split(jnp.concatenate([trial, inputs[len(trial) :]]))[0]
        return rates_at(equations, states, parameters, times)

    return jax.vmap(jax.jacfwd(fields))(trials)


def require_few(count: int, cells: int, kind: str) -> None:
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
    require_few(len(cells), equations.size, "parameters")
    inputs = np.asarray(equations.join(parameters, initial))
    values = inputs[: len(cells)]
    trials = np.where(values, values, 0.1) * rng.uniform(0.55, 0.95, (TRIALS, len(cells)))
    count = 3 * len(cells) + 20
    times = start_of(model) + np.geomspace(1e-2, 1e4, count)
    states = trial_states(equations.state(initial), count)
    slopes = np.asarray(_field_slopes(equations, inputs, trials, states, times))
    shares = [cell for cell, name in cells.items() if limits[name][1] == 1]
    timed = frozenset().union(*(part.names for part in event_parts(equations)))
    # Events act between the rates, so what they use is taken to show in their jumps.
    seen = np.eye(len(cells))[[name in timed for name in cells.values()]]
    slopes = np.concatenate([slopes, np.broadcast_to(seen, (TRIALS, *seen.shape))], 1)
    found = Identifiability(*exact_combinations(list(cells), shares, trials, slopes))
    if untested := [name for name in dict.fromkeys(cells.values()) if name in timed]:
        found.sentences.append(f"Not tested, since events use them: {listed(untested)}.")
    return found


def event_parts(equations: Equations) -> list[Expr]:
    parts = [
        part for jump in equations.jumps for part in (*jump.at, jump.every, jump.until) if part
    ]
    return parts + [transfer.rate for jump in equations.jumps for transfer in jump.transfers]
