"""What solving a policy gives, before any statistics."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float


class Part(NamedTuple):
    """An outcome in the period that begins at `label`, or in that level of `stratum`."""

    outcome: str
    stratum: str | None
    label: float | str


@dataclass(frozen=True, eq=False)
class Runs:
    """The draws that every scenario could run. `part_draws` may be thinned, to bound memory."""

    totals: Float[np.ndarray, "draw scenario outcome"]
    parts: tuple[Part, ...]
    part_means: Float[np.ndarray, "scenario part"]
    part_draws: Float[np.ndarray, "kept scenario part"]
    unknowns: dict[str, Float[np.ndarray, " draw"]]
    used: Bool[np.ndarray, " drawn"]
    failures: dict[str, int]  # how many draws were left out, by reason
    rtol: float

    @property
    def failed(self) -> int:
        return sum(self.failures.values())


class RandomRuns(NamedTuple):
    totals: Float[np.ndarray, "run scenario outcome"]
    failed: int
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Allocation:
    """The best levers within a budget. Every outcome is over draws that the search did not see.

    `marginal` is the change in the goal for one more unit of budget. `curve` has a row for each of
    several budgets, and `curve_levers` the levers chosen there.
    """

    values: dict[str, float]
    bounds: dict[str, tuple[float, float]]
    outcomes: dict[str, float]
    differences: dict[str, dict[str, float]]  # less the comparator, draw by draw
    mc_errors: dict[str, float]
    marginal: float
    curve: pd.DataFrame
    curve_levers: pd.DataFrame
    searched: int
    judged: int
    failed: int
    converged: bool
