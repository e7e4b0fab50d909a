"""The draws of a fit, and the numbers that summarise them."""

import functools
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from drugjax.calibration.calibration import Calibration
from drugjax.calibration.draws import frozen_equations, quantities, stored_name
from drugjax.calibration.program import SNAPSHOT, Program, compile_program
from drugjax.checks.diagnostics import mixing
from drugjax.errors import InputError, require_count, require_known
from drugjax.model.model import Model
from drugjax.solve.batch import Batch

INTERVAL = (0.025, 0.975)
MAX_R_HAT, MIN_ESS = 1.01, 400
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


def series_key(name: str) -> str:
    """A series' name as netCDF allows it."""
    return "".join(c if c.isalnum() or c in "_-" else "_" for c in name).lstrip("-") or "observed"


def draws_dataset(draws: dict[str, np.ndarray]) -> xr.Dataset:
    """Arrays shaped (chain, draw), or (chain, draw, row) for a series."""
    variables = {
        series_key(name) if row.ndim > 2 else name: (
            ("chain", "draw", f"{series_key(name)}_row")[: row.ndim],
            row,
        )
        for name, row in draws.items()
    }
    chains, count = next(iter(draws.values())).shape[:2]
    return xr.Dataset(variables, {"chain": np.arange(chains), "draw": np.arange(count)})


def _observed(calibration: Calibration) -> xr.Dataset:
    data = xr.Dataset()
    for one in calibration.split()[0]:
        key = series_key(one.name)
        data[key] = xr.DataArray(
            one.values, {f"{key}_time": (f"{key}_row", one.times)}, f"{key}_row"
        )
    if snapshot := calibration.snapshot:
        data["snapshot"] = xr.DataArray(
            list(snapshot.state.values()), {"compartment": list(snapshot.state)}
        )
        data[SNAPSHOT] = (f"{SNAPSHOT}_row", np.zeros(len(snapshot.steady)))
    return data


def _contraction(prior: np.ndarray, posterior: np.ndarray) -> float:
    if prior.min() > 0 and posterior.min() > 0:
        prior, posterior = np.log(prior), np.log(posterior)
    return (
        float(1 - posterior.var() / prior.var())
        if prior.std() > 1e-12 * np.abs(prior).max()
        else np.nan
    )


class Posterior:
    def __init__(self, calibration: Calibration, record: Record, data: xr.DataTree) -> None:
        self.calibration = calibration
        self.record = record
        self.data = data

    @classmethod
    def of(cls, calibration: Calibration, record: Record, **groups: dict[str, np.ndarray]) -> Self:
        datasets = {name: draws_dataset(draws) for name, draws in groups.items() if draws}
        return cls(
            calibration,
            record,
            xr.DataTree.from_dict({**datasets, "observed_data": _observed(calibration)}),
        )

    @functools.cached_property
    def _program(self) -> Program:
        return compile_program(self.calibration, method=self.record.solver)  # type: ignore[arg-type]

    def draws(self, name: str, group: str = "posterior") -> np.ndarray:
        """One quantity's draws from all chains, from the "posterior" or the "prior"."""
        if name == "R0" and self.record.no_r0:
            raise InputError(self.record.no_r0)
        require_known("quantity", [name], list(map(str, self.data[group].data_vars)))
        return np.asarray(self.data[group][name]).ravel()

    def _valid(self, group: str = "posterior") -> np.ndarray:
        return np.isfinite(self.draws(stored_name(self._program.layout.unknowns[0]), group))

    def _unknowns(self, count: int | None = None, group: str = "posterior") -> np.ndarray:
        """(draw, unknown) for the draws that are within range, evenly thinned to `count`."""
        names = self._program.layout.unknowns
        rows = np.stack([self.draws(stored_name(name), group) for name in names], 1)
        rows = rows[self._valid(group)]
        return rows[np.linspace(0, len(rows) - 1, min(count or len(rows), len(rows))).astype(int)]

    def _inputs(self, count: int | None = None) -> np.ndarray:
        time = self.calibration.start if self.calibration.r0_at is None else self.calibration.r0_at
        return quantities(self._program, time, self._unknowns(count), unbounded=False)[1]

    def _batch(self, count: int | None = None) -> Batch:
        """The model at each draw, with its rates held at `r0_at`."""
        return Batch.whole(
            frozen_equations(self._program.layout, self.calibration), self._inputs(count)
        )

    def _as_sets(
        self, count: int | None, through_time: bool
    ) -> tuple[Model, dict[str, np.ndarray]]:
        """The model with what all draws share, and a column for each input that differs."""
        if count is not None:
            require_count("the number of draws", count, 1, 10**9)
        if self._program.layout.varying and (through_time or self.calibration.r0_at is None):
            raise InputError(
                "this fit's parameters change in time, so its draws are not fixed sets; use its "
                "forecast"
            )
        rows = dict(zip(self._program.layout.model.inputs, self._inputs(count), strict=True))
        uncertain = {*self._program.layout.uncertain, *dict(self._program.layout.varying)}
        model = self.calibration.model.set(**{name: row[0] for name, row in rows.items()})
        return model, {name: row for name, row in rows.items() if name in uncertain} or rows

    def model(self) -> Model:
        """The model at the most central draw, with rates that vary in time held at `r0_at`."""
        ranks = pd.DataFrame(self._unknowns()).rank(pct=True).to_numpy() - 0.5
        distance = (ranks**2).mean(1)
        if not self.record.no_r0 and np.isfinite(r0 := self.draws("R0")).sum() == len(ranks):
            distance += 25 * (pd.Series(r0[np.isfinite(r0)]).rank(pct=True).to_numpy() - 0.5) ** 2
        names = self._program.layout.model.inputs
        return self.calibration.model.set(
            **dict(zip(names, self._inputs()[:, distance.argmin()], strict=True))
        )

    @functools.cached_property
    def _summary(self) -> pd.DataFrame:
        rows = {}
        for name, variable in self.data["posterior"].data_vars.items():
            draws, prior = (
                v[np.isfinite(v)] for v in (self.draws(str(name)), self.draws(str(name), "prior"))
            )
            if not len(draws) or not len(prior):
                continue
            ess, r_hat = (
                mixing(np.asarray(variable)) if self.record.method == "nuts" else (np.nan, np.nan)
            )
            rows[name] = {
                "mean": draws.mean(),
                "sd": draws.std(ddof=1),
                **dict(
                    zip(
                        ("median", "lower", "upper"),
                        np.quantile(draws, (0.5, *INTERVAL)),
                        strict=True,
                    )
                ),
                "ess_bulk": ess,
                "r_hat": r_hat,
                **dict(
                    zip(
                        ("prior_median", "prior_lower", "prior_upper"),
                        np.quantile(prior, (0.5, *INTERVAL)),
                        strict=True,
                    )
                ),
                "contraction": _contraction(prior, draws),
            }
        return pd.DataFrame.from_dict(rows, orient="index")

    def summary(self) -> pd.DataFrame:
        """One row for each quantity. `lower` and `upper` bound the 95% equal-tailed interval."""
        return self._summary.copy()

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
        found = []
        for name in self.calibration.priors:
            row = self._summary.loc[stored_name(name)]
            low, high = np.nanquantile(self.draws(stored_name(name), "prior"), (0.25, 0.75))
            if row["contraction"] < UNINFORMED and low < row["median"] < high:
                found.append(name)
        return found

    @property
    def problems(self) -> list[str]:
        """Why the draws cannot be trusted; empty if they can."""
        record, table, found = self.record, self._summary, list(self.record.problems)
        if not record.settled:
            found.append("the optimiser did not settle at a summit; use the method nuts")
        if len(record.chain_groups) > 1:
            density = np.asarray(self.data["sample_stats"]["lp"])
            groups = (
                f"chains {group} at log density {density[group].mean():.1f}"
                for group in record.chain_groups
            )
            found.append(
                f"the chains landed in {len(record.chain_groups)} different modes: "
                f"{'; '.join(groups)}"
            )
        if len(high := table.index[table["r_hat"] >= MAX_R_HAT]):
            found.append(f"R-hat is {MAX_R_HAT} or more for {', '.join(high)}; take more draws")
        if len(low := table.index[table["ess_bulk"] < MIN_ESS]):
            found.append(
                f"the effective sample size is below {MIN_ESS} for {', '.join(low)}; take more "
                "draws"
            )
        if record.method == "nuts" and table["r_hat"].isna().all():
            found.append("the chains did not move")
        if self.divergences:
            found.append(
                f"{self.divergences} transitions diverged; raise target_accept, or keep each "
                "prior within its range"
            )
        return found

    @property
    def converged(self) -> bool:
        return not self.problems
