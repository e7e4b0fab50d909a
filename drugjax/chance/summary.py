"""What many runs come to, gathered chunk by chunk in bounded memory."""

import collections
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from drugjax.chance.job import Job
from drugjax.chance.reasons import cautions_on, notes_on
from drugjax.chance.walk import Walked
from drugjax.errors import InputError
from drugjax.model.equations import Equations
from drugjax.model.model import Model, equations_of
from drugjax.model.values import labelled

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

INTERVAL = (0.025, 0.975)
MAX_KEPT_VALUES = 200_000_000
_KEPT_VALUES, _LEAST_KEPT, _LEAST_FOR_A_BAND = 2**22, 1_000, 100
Series = dict[str, Float[np.ndarray, " time"]]


def columns_of(equations: Equations) -> tuple[str, ...]:
    """The total of each compartment and tally, then any cells."""
    return tuple(dict.fromkeys((*equations.compartments, *equations.cells)))


def in_columns(equations: Equations, cells: Float[np.ndarray, "... cell"]) -> np.ndarray:
    own = [span for name, span in equations.state_spans.items() if equations.axes_of(name)]
    if not own:
        return cells
    totals = [cells[..., span].sum(-1, keepdims=True) for span in equations.state_spans.values()]
    return np.concatenate([*totals, *(cells[..., span] for span in own)], -1)


@dataclass(frozen=True, eq=False)
class Runs:
    """Random runs of a model, in its own units. `runs["U"]` holds the kept ones, by run and time.

    `mean`, `sd` and `p_no_users` are over all `count` runs, and the 95% band from `lower` to
    `upper` is over those that are kept. Each is by compartment, tally and cell.
    """

    model: Model
    start: float
    times: Float[np.ndarray, " time"]
    count: int
    seed: int
    method: str
    population: float  # the people in one unit of the state
    mean: Series
    sd: Series
    lower: Series
    upper: Series
    p_no_users: Float[np.ndarray, " time"] | None  # None if the model lists no users
    values: Float[np.ndarray, "run time cell"]
    notes: list[str]
    cautions: list[str]  # each was also given as a warning

    def __getitem__(self, name: str) -> Float[np.ndarray, "run time"]:
        return self.values[..., equations_of(self.model).with_tallies().places(name)].sum(-1)

    def to_pandas(self) -> "pd.DataFrame":
        """The mean, sd and band of each name at each time."""
        import pandas as pd

        parts = {"mean": self.mean, "sd": self.sd, "lower": self.lower, "upper": self.upper}
        index = pd.MultiIndex.from_product([[*self.mean], self.times], names=["name", "time"])
        return pd.DataFrame({k: np.concatenate([*own.values()]) for k, own in parts.items()}, index)

    def to_xarray(self) -> "xr.Dataset":
        """The kept runs: one variable for each compartment and tally, by run, time and strata."""
        import xarray as xr

        equations = equations_of(self.model).with_tallies()
        require_free_names(equations)
        variables = {
            name: labelled(equations, name, self.values[..., span], "run", "time")
            for name, span in equations.state_spans.items()
        }
        return xr.Dataset(variables, {"run": np.arange(len(self.values)), "time": self.times})

    def __repr__(self) -> str:
        title = f"{self.count:,} runs ({self.method}) at {len(self.times):,} times"
        return "\n".join([title, *self.notes, *self.cautions])

    def _repr_html_(self) -> str:
        import html

        lines = "".join(f"<p>{html.escape(line)}</p>" for line in repr(self).splitlines())
        return lines + self.to_pandas().to_html(max_rows=20)


def require_free_names(equations: Equations) -> None:
    if taken := {"run", "time"} & {*equations.compartments, *equations.strata.names}:
        raise InputError(
            f"the runs need the name {min(taken)!r} for an axis; rename the model's own"
        )


def runs_to_keep(count: int, values_per_run: int, keep: int | None) -> int:
    most = MAX_KEPT_VALUES // values_per_run
    if keep is None:
        keep = max(_KEPT_VALUES // values_per_run, min(_LEAST_KEPT, most // 4), _LEAST_FOR_A_BAND)
    if min(keep, count) > most:
        raise InputError(
            f"runs by times by cells may be {MAX_KEPT_VALUES:,} at most in memory; ask for fewer "
            "times, or keep fewer runs"
        )
    return min(keep, count)


class Gatherer:
    """Takes chunks in order. Sums go block by block, to round alike for any chunks."""

    def __init__(self, job: Job, kept: int) -> None:
        self.job, self.equations = job, job.process.equations
        times = len(job.task.times)
        self.kept = np.empty((kept, times, self.equations.size))
        self.count, self.no_users = 0, np.zeros(times, int)
        # Sums are taken about the first run, or a small spread in large counts would be lost.
        self.origin = np.zeros((times, len(columns_of(self.equations))))
        self.sums, self.squares = np.zeros_like(self.origin), np.zeros_like(self.origin)
        self.blocked: collections.Counter[int] = collections.Counter()

    def add(self, found: Walked) -> None:
        states, lanes = found.states, self.job.plan.lanes
        room = self.kept[self.count : self.count + len(states)]
        np.divide(states[: len(room)], self.job.task.population, out=room)
        columns = in_columns(self.equations, states)
        if not self.count:
            self.origin = columns[0].copy()
        for first in range(0, len(states), lanes):
            apart = columns[first : first + lanes] - self.origin
            self.sums += apart.sum(0)
            self.squares += np.square(apart, out=apart).sum(0)
        users = sum(
            columns[..., self.equations.compartments.index(n)] for n in self.equations.users
        )
        self.no_users += np.sum(np.atleast_2d(users) == 0, 0)
        self.blocked.update(found.blocked[found.blocked >= 0].tolist())
        self.count += len(states)

    def result(self, model: Model) -> Runs:
        job, count, names = self.job, self.count, columns_of(self.equations)
        task = job.task

        def named(values: np.ndarray) -> Series:
            return dict(zip(names, values.T, strict=True))

        spread = np.maximum(self.squares - self.sums**2 / count, 0)
        sd = np.sqrt(spread / (count - 1)) if count > 1 else np.full_like(spread, np.nan)
        step, band = max(1, 2**19 // self.kept[:, 0].size), []
        for first in range(0, len(task.times), step):
            own = in_columns(self.equations, self.kept[:, first : first + step])
            # With this rule, each end is a value that some run has.
            band.append(np.quantile(own, INTERVAL, axis=0, method="inverted_cdf"))
        lower, upper = np.concatenate(band, 1)
        notes, cautions = notes_on(job), cautions_on(job, self.blocked, count)
        for name in self.equations.counters:
            if not np.isfinite(self.sums[:, names.index(name)]).all():
                cautions.append(f"The tally {name} is undefined in some runs, so it has no mean.")
        if len(self.kept) < count:
            notes.append(f"The band is of the first {len(self.kept):,} runs; all else is of all.")
        return Runs(
            model=model,
            start=task.start,
            times=task.times,
            count=count,
            seed=int(task.seed),
            method=job.plan.method,
            population=task.population,
            mean=named((self.origin + self.sums / count) / task.population),
            sd=named(sd / task.population),
            lower=named(lower),
            upper=named(upper),
            p_no_users=self.no_users / count if self.equations.users else None,
            values=self.kept,
            notes=notes,
            cautions=cautions,
        )
