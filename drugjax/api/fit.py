"""Fitting, and everything that can be asked of a fit."""

import dataclasses
import html
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from drugjax.api.progress import progress_bars
from drugjax.calibration.as_numpyro import as_numpyro
from drugjax.calibration.calibration import Calibration
from drugjax.calibration.timeline import timeline_of
from drugjax.checks import forecast, held_out, predict, robustness
from drugjax.checks.backtest import Backtest, backtest_at
from drugjax.checks.confounding import Identifiability, model_identifiability
from drugjax.checks.findings import findings
from drugjax.checks.identifiability import fit_identifiability
from drugjax.checks.indices import posterior_indices
from drugjax.checks.posterior import Posterior
from drugjax.checks.run import run
from drugjax.errors import DrugjaxWarning, InputError
from drugjax.files.fit_checkpoint import FitCheckpoint
from drugjax.files.fit_file import load_calibration
from drugjax.files.fit_result import read_posterior, result_path, write_posterior
from drugjax.model.model import Model
from drugjax.rounding import as_text
from drugjax.solve.simulate import warn_about_timing
from drugjax.text import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _warn(subject: str, problems: Sequence[str]) -> None:
    if problems:
        message = f"do not trust this {subject}: {'; '.join(problems)}"
        warnings.warn(message, DrugjaxWarning, stacklevel=3)


class Fit(Posterior):
    """A posterior with its prior, data and description. `data` is an xarray DataTree in ArviZ's
    layout.
    """

    @classmethod
    def _from(cls, posterior: Posterior) -> "Fit":
        return cls(posterior.calibration, posterior.record, posterior.data)

    def findings(self) -> list[str]:
        """The result, what it assumes and whether to trust it, in plain sentences."""
        return findings(self)

    def save(self, path: PathLike, *, force: bool = False) -> Path:
        """Write a netCDF file: `path` if it ends in .nc, or else fit.nc in that folder."""
        write_posterior(self, result_path(path), force)
        return result_path(path)

    def plot(self, name: str | None = None) -> "Figure":
        """The prior and the posterior of R0, or of another quantity or cell. A quantity by
        stratum is shown in rank, and a walk through time.
        """
        from drugjax.reports.fit_plots import plot_quantity

        return plot_quantity(self, name)

    def plot_levels(self, names: Sequence[str] | None = None) -> "Figure":
        """Each level's data with its predictive band. `names` picks some, as "deaths[north]"."""
        from drugjax.reports.level_plots import plot_levels

        return plot_levels(self, names)

    def plot_ranked(self) -> "Figure":
        """The estimates of each prior by stratum, from the lowest level to the highest."""
        from drugjax.reports.level_plots import plot_ranked

        return plot_ranked(self)

    def plot_walks(self) -> "Figure":
        """Each random walk through time."""
        from drugjax.reports.level_plots import plot_walks

        return plot_walks(self)

    def with_predictions(self) -> "Fit":
        """The fit with ArviZ's prior_predictive, posterior_predictive and log_likelihood groups."""
        return Fit._from(predict.with_predictions(self))

    def plot_predictive(self) -> "Figure":
        """The data against what the priors predict, and against what the posterior does."""
        from drugjax.reports.fit_plots import plot_predictive

        return plot_predictive(self.with_predictions())

    def forecast(
        self,
        times: Any,
        *,
        changes: Mapping[str, str | float] | None = None,
        at: float | None = None,
        draws: int = 1000,
        chance: bool = False,
    ) -> forecast.Forecast:
        """Run the draws forward. `changes`, such as `{"omega": "2 * omega"}`, hold from time
        `at`. Walks go on walking. If many draws cannot be used, it warns: see its `problems`.
        With `chance`, each draw is a random run of whole people, for small populations.
        """
        found = forecast.forecast(self, times, changes=changes, at=at, draws=draws, chance=chance)
        _warn("forecast", found.problems)
        return found

    def r_t(
        self,
        times: Any,
        *,
        changes: Mapping[str, str | float] | None = None,
        at: float | None = None,
        draws: int = 1000,
    ) -> pd.DataFrame:
        """The effective reproduction number at each time, with its 95% interval."""
        from drugjax.checks.effective import posterior_r_t

        return posterior_r_t(self, times, changes, at, draws)

    def backtest(self) -> pd.DataFrame:
        """The rows after `until`: data, forecast, and the last fitted value carried forward."""
        return held_out.backtest(self)

    def sensitivity(self) -> pd.DataFrame:
        """R0's indices with 95% intervals, and the probability that each is the largest in size."""
        return posterior_indices(self)

    def profile(self, names: Sequence[str] | None = None, *, points: int = 13) -> pd.DataFrame:
        """Profile log likelihoods. Values above -1.92 form a 95% interval."""
        return robustness.profile(self, names, points=points)

    def r0_by_prior(self) -> pd.DataFrame:
        """The % change in R0 if one prior moved up by its standard deviation, to first order."""
        return robustness.r0_by_prior(self)

    def r0_by_prior_width(
        self, widths: Sequence[float] = (0.5, 2), *, progress: bool = True
    ) -> pd.DataFrame:
        """R0 from new fits with all priors narrower or wider by these factors."""
        with progress_bars(progress) as advance:
            return robustness.r0_by_prior_width(self, widths, advance)

    def r0_by_drift(
        self, drifts: Sequence[float] | None = None, *, progress: bool = True
    ) -> pd.DataFrame:
        """R0 from new fits with other drifts; by default 0.4 and 4 times the snapshot's."""
        with progress_bars(progress) as advance:
            return robustness.r0_by_drift(self, drifts, advance)

    def __repr__(self) -> str:
        return "\n".join(self.findings())

    def _repr_html_(self) -> str:
        sentences = "".join(f"<p>{html.escape(sentence)}</p>" for sentence in self.findings())
        return sentences + as_text(self.summary(brief=True)).to_html()


def _calibration(
    source: Any, settings: Mapping[str, Any], description: Mapping[str, Any]
) -> Calibration:
    if isinstance(source, Model):
        calibration = Calibration(source)
    elif isinstance(source, Calibration | str | Path):
        calibration = source if isinstance(source, Calibration) else load_calibration(source)
    else:
        raise InputError(
            f"expected the name of a fit, a path, a Calibration or a model, not {source!r}"
        )
    calibration = calibration.replace(**description)
    given = {name: value for name, value in settings.items() if value is not None}
    return calibration.replace(sampler=dataclasses.replace(calibration.sampler, **given))


def fit(
    source: PathLike | Calibration | Model,
    *,
    method: str = "nuts",
    seed: int = 0,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    target_accept: float | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    **description: Any,
) -> Fit:
    """Fit a shipped fit by name, a fit file, a Calibration, or a model.

    Further keywords are those of Calibration, such as `priors`, `observe` and `until`; they replace
    the source's own. The methods "map" and "svi" are quick and approximate. Check `converged`.
    In the folder `checkpoint` a long fit keeps its progress, so that the same call resumes.
    """
    settings = {"chains": chains, "draws": draws, "warmup": warmup, "target_accept": target_accept}
    calibration = _calibration(source, settings, description)
    kept = FitCheckpoint(checkpoint, calibration, seed) if checkpoint and method == "nuts" else None
    last = timeline_of(calibration, None, ()).last
    warn_about_timing(calibration.model, calibration.start, last)
    with progress_bars(progress) as advance:
        result = Fit._from(run(calibration, method, seed, advance, kept))
    if kept:
        kept.remove()
    _warn("fit", result.problems)
    return result


def backtest(
    source: PathLike | Calibration,
    origins: Sequence[float],
    *,
    horizon: int = 1,
    method: str = "nuts",
    seed: int = 0,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    scheduler: Any = None,
    progress: bool = True,
) -> Backtest:
    """Fit to the rows up to each origin, and score the forecasts of the next `horizon` times of
    each series, beside naive ones.

    The origins run in parallel: here, or on `scheduler`, a Dask address or Client.
    """
    calibration = _calibration(source, {"chains": chains, "draws": draws, "warmup": warmup}, {})
    with progress_bars(progress) as advance:
        found = backtest_at(calibration, origins, horizon, method, seed, scheduler, advance)
    _warn("backtest", found.problems)
    return found


def numpyro_model(
    source: PathLike | Calibration, *, stiff: bool = True
) -> Callable[..., dict[str, Any]]:
    """A fit's posterior as a plain NumPyro model, for its MCMC, SVI and Predictive.

    Each prior is a site of its name, but a walk's is "NAME_steps"; the walk itself, and whatever
    is derived, is a deterministic site. Each series is an observed site, or with `predict=True` a
    simulated one. The model returns each compartment's path, and the times as "t".

    `stiff=False` leaves out the stiff solver. That compiles sooner, but rejects any values that
    need it.
    """
    return as_numpyro(_calibration(source, {}, {}), stiff)


def load_fit(path: PathLike, *, model: Model | None = None) -> Fit:
    """Open a saved fit. `model` is needed only for a Python model that has no written form."""
    return Fit._from(read_posterior(path, model))


def identifiability(subject: Model | Fit) -> Identifiability:
    """Which parameters cannot be told apart: by any data, for a model; by its data too, for a
    fit.
    """
    return (
        fit_identifiability(subject)
        if isinstance(subject, Posterior)
        else model_identifiability(subject)
    )
