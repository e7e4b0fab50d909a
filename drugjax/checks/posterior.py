"""The draws of a fit, and the numbers that summarise them."""

import functools
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float

from drugjax.calibration.calibration import Calibration
from drugjax.calibration.draws import frozen_equations, held_inputs, stored_name
from drugjax.calibration.program import RTOL, Program, compile_program
from drugjax.checks import trust
from drugjax.checks.datasets import draws_dataset, observed_dataset
from drugjax.checks.summary import COLUMNS, cell_names, extremes, summarise
from drugjax.errors import InputError, require_count, require_known
from drugjax.model.model import Model
from drugjax.solve.batch import Batch

UNINFORMED = 0.2  # contraction below which a quantity counts as not informed by the data


@dataclass(frozen=True)
class Record:
    """How the draws were made."""

    method: str
    seed: int
    versions: dict[str, str]
    solver: str
    no_r0: str
    target_accept: float | None = None
    failed_solves: int = 0
    chain_groups: list[list[int]] = field(default_factory=list)
    modes: list[dict[str, Any]] = field(default_factory=list)
    settled: bool = True
    problems: list[str] = field(default_factory=list)  # reasons not to trust the draws
    notes: list[str] = field(default_factory=list)
    rtol: float = RTOL  # the solver's, while sampling


class Posterior:
    def __init__(self, calibration: Calibration, record: Record, data: xr.DataTree) -> None:
        self.calibration = calibration
        self.record = record
        self.data = data

    @classmethod
    def of(cls, calibration: Calibration, record: Record, **groups: dict[str, np.ndarray]) -> Self:
        """From groups of arrays shaped (chain, draw, ...), named as `named_draws` names them."""
        layout = compile_program(calibration).layout
        coords = {stored_name(name): layout.coords(name) for name in layout.uncertain}
        datasets = {
            name: draws_dataset(draws, {} if name == "sample_stats" else coords)
            for name, draws in groups.items()
            if draws
        }
        datasets["observed_data"] = observed_dataset(calibration)
        return cls(calibration, record, xr.DataTree.from_dict(datasets))

    @functools.cached_property
    def _program(self) -> Program:
        return compile_program(self.calibration, method=self.record.solver)  # type: ignore[arg-type]

    def draws(self, name: str, group: str = "posterior") -> np.ndarray:
        """The draws from all chains of a quantity, or of a cell such as "level[north]", from the
        "posterior" or the "prior". A quantity with strata or times keeps those axes.
        """
        if name == "R0" and self.record.no_r0:
            raise InputError(self.record.no_r0)
        variables = {str(key): value for key, value in self.data[group].data_vars.items()}
        if name in variables:
            return variables[name].values.reshape(-1, *variables[name].shape[2:])
        whole = variables.get(str(name).partition("[")[0])
        cells = [] if whole is None else cell_names(whole)
        require_known("quantity", [name], cells or list(variables))
        return self.draws(name.partition("[")[0], group).reshape(-1, len(cells))[
            :, cells.index(name)
        ]

    def _valid(self, group: str = "posterior") -> Bool[np.ndarray, " draw"]:
        draws = self.draws(stored_name(self._program.layout.unknowns[0]), group)
        return np.isfinite(draws).reshape(len(draws), -1).all(1)

    def _unknowns(
        self, count: int | None = None, group: str = "posterior"
    ) -> Float[np.ndarray, "draw unknown"]:
        """The draws that are within range, evenly thinned to `count`, as `Program.given` takes
        them.
        """
        kept = np.flatnonzero(self._valid(group))
        kept = kept[np.linspace(0, len(kept) - 1, min(count or len(kept), len(kept))).astype(int)]
        parts = []
        for block in self._program.layout.blocks:
            draws = self.draws(stored_name(block.name), group)[kept]
            parts.append((draws[:, 1:] if block.walk else draws).reshape(len(kept), block.size))
        return np.hstack(parts)

    def _inputs(self, count: int | None = None) -> Float[np.ndarray, "input draw"]:
        return self._inputs_of(self._unknowns(count))

    def _inputs_of(self, unknowns: np.ndarray) -> Float[np.ndarray, "input draw"]:
        time = self.calibration.start if self.calibration.r0_at is None else self.calibration.r0_at
        return held_inputs(self._program, time, unknowns)

    def _batch(self, count: int | None = None) -> Batch:
        """The model at each draw, with its rates held at `r0_at`."""
        return Batch.whole(
            frozen_equations(self._program.layout, self.calibration), self._inputs(count)
        )

    def _model_at(self, inputs: Float[np.ndarray, " input"]) -> Model:
        equations = self._program.layout.model
        parameters, initial = equations.split(inputs)
        values = zip(
            (*equations.parameters, *equations.compartments), (*parameters, *initial), strict=True
        )
        fitted = self._program.layout.changed
        return self.calibration.model.set(**{n: np.asarray(v) for n, v in values if n in fitted})

    def _as_sets(
        self, count: int | None, through_time: bool
    ) -> tuple[Model, dict[str, np.ndarray]]:
        """The model with what all draws share, and a column for each input that differs."""
        if count is not None:
            require_count("the number of draws", count, 1, 10**9)
        layout = self._program.layout
        if layout.varying and (through_time or self.calibration.r0_at is None):
            raise InputError(
                "this fit's parameters change in time, so its draws are not fixed sets; use its "
                "forecast"
            )
        inputs = self._inputs(count)
        rows = dict(zip(layout.model.inputs, inputs, strict=True))
        uncertain = {*layout.uncertain, *dict(layout.varying)}
        differing = {name: row for name, row in rows.items() if name in uncertain or np.ptp(row)}
        return self._model_at(inputs[:, 0]), differing or rows

    def model(self) -> Model:
        """The model at the most central draw, with rates that vary in time held at `r0_at`."""
        unknowns = self._unknowns()
        ranks = pd.DataFrame(unknowns).rank(pct=True).to_numpy() - 0.5
        distance = (ranks**2).mean(1)
        if not self.record.no_r0 and np.isfinite(r0 := self.draws("R0")).sum() == len(ranks):
            distance += 25 * (pd.Series(r0[np.isfinite(r0)]).rank(pct=True).to_numpy() - 0.5) ** 2
        return self._model_at(self._inputs_of(unknowns[[distance.argmin()]])[:, 0])

    @functools.cached_property
    def _summary(self) -> pd.DataFrame:
        posterior, prior = (self.data[group].to_dataset() for group in ("posterior", "prior"))
        return summarise(posterior, prior, mixed=self.record.method == "nuts")

    def summary(self, *, brief: bool = False) -> pd.DataFrame:
        """One row for each quantity or cell. `lower` and `upper` bound the 95% equal-tailed
        interval. With `brief`, a quantity of many cells shows only its lowest and highest.
        """
        return (extremes(self._summary) if brief else self._summary)[list(COLUMNS)].copy()

    @property
    def p_r0_above_1(self) -> float | None:
        if "R0" not in self._summary.index:
            return None
        draws = self.draws("R0")
        return float(np.mean(draws[np.isfinite(draws)] > 1))

    @property
    def divergences(self) -> int:
        return (
            int(self.data["sample_stats"]["diverging"].sum()) if self.record.method == "nuts" else 0
        )

    @property
    def uninformed(self) -> list[str]:
        """The quantities with a prior that the data hardly narrowed, and hardly moved."""
        table, found = self._summary, []
        walks = [block.name for block in self._program.layout.blocks if block.walk]
        for name in self._program.layout.with_priors:
            rows = table[table["quantity"] == stored_name(name)]
            left = rows.index[(rows["contraction"] < UNINFORMED) & rows["unmoved"]]
            if len(left) and len(left) == len(rows):
                found.append(name)
            elif name not in walks:
                found += list(left)
        return found

    @property
    def problems(self) -> list[str]:
        """Why the draws cannot be trusted; empty if they can."""
        return trust.problems(self)

    @property
    def converged(self) -> bool:
        return not self.problems
