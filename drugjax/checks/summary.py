"""The table of a fit's estimates, with a row for each cell."""

import itertools
import warnings
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from drugjax.checks.diagnostics import mixing

INTERVAL = (0.025, 0.975)
COLUMNS = (
    *("mean", "sd", "median", "lower", "upper", "ess_bulk", "r_hat"),
    *("prior_median", "prior_lower", "prior_upper", "contraction", "narrowing"),
)
_CELLS_AT_ONCE = 500


def bands(draws: np.ndarray) -> dict[str, np.ndarray]:
    """The median and the 95% interval over the first axis, of the draws that are not NaN."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # about places with no draw at all
        quantile = np.nanquantile if np.isnan(draws).any() else np.quantile
        found = quantile(draws, (0.5, *INTERVAL), axis=0)
    return dict(zip(("median", "lower", "upper"), found, strict=True))


def cell_name(name: Hashable, labels: tuple[str | float, ...]) -> str:
    texts = [label if isinstance(label, str) else f"{label:.10g}" for label in labels]
    return f"{name}[{', '.join(texts)}]" if texts else str(name)


def cell_names(variable: xr.DataArray) -> list[str]:
    """The name of each cell of a variable whose first dimensions are chain and draw."""
    labels = (variable[dim].values.tolist() for dim in variable.dims[2:])
    return [cell_name(variable.name, cell) for cell in itertools.product(*labels)]


def _contraction(prior: np.ndarray, draws: np.ndarray) -> np.ndarray:
    positive = (np.nanmin(prior, 0) > 0) & (np.nanmin(draws, 0) > 0)
    prior, draws = (np.where(positive, np.log(values), values) for values in (prior, draws))
    varies = np.nanstd(prior, 0) > 1e-12 * np.nanmax(np.abs(prior), 0)
    return np.where(varies, 1 - np.nanvar(draws, 0) / np.nanvar(prior, 0), np.nan)


def _suits_log_scale(before: dict[str, np.ndarray]) -> np.ndarray:
    """Whether a prior is about symmetric only on a log scale, or very lopsided without one."""
    low, middle, high = (before[key] for key in ("lower", "median", "upper"))
    plain, logged = (high - middle) / (middle - low), np.log(high / middle) / np.log(middle / low)
    skew = np.abs(np.log(logged))
    return np.asarray(
        (low > 0) & ((plain > 10) | (skew < np.minimum(np.log(plain), 0.5))) & (plain > 1.2)
    )


def _width(found: dict[str, np.ndarray], log: np.ndarray) -> np.ndarray:
    return np.where(log, np.log(found["upper"] / found["lower"]), found["upper"] - found["lower"])


def _figures(
    chains: Float[np.ndarray, "chain draw cell"], prior: Float[np.ndarray, "draw cell"], mixed: bool
) -> pd.DataFrame:
    draws = chains.reshape(-1, chains.shape[-1])
    draws, prior = (np.where(np.isfinite(values), values, np.nan) for values in (draws, prior))
    ess, r_hat = mixing(chains) if mixed else (np.nan, np.nan)
    found, before = bands(draws), bands(prior)
    log, contraction = (
        _suits_log_scale(before) & (np.nanmin(draws, 0) > 0),
        _contraction(prior, draws),
    )
    narrowing = _width(before, log) / _width(found, log)
    low, high = np.nanquantile(prior, (0.25, 0.75), axis=0)
    return pd.DataFrame(
        {
            "mean": np.nanmean(draws, 0),
            "sd": np.nanstd(draws, 0, ddof=1),
            **found,
            "ess_bulk": ess,
            "r_hat": r_hat,
            **{f"prior_{key}": values for key, values in before.items()},
            "contraction": contraction,
            "narrowing": np.where(np.isfinite(narrowing + contraction), narrowing, np.nan),
            "logarithmic": log,
            "unmoved": (low < found["median"]) & (found["median"] < high),
            "constant": np.nanmin(draws, 0) == np.nanmax(draws, 0),
        }
    )


def summarise(posterior: xr.Dataset, prior: xr.Dataset, mixed: bool) -> pd.DataFrame:
    """COLUMNS; the `quantity` of which the row is a cell; whether the median is `unmoved` from
    the middle half of the prior; and whether its plot and its narrowing are `logarithmic`. `mixed`
    says that the draws come from Markov chains.
    """
    frames = []
    for name, variable in posterior.data_vars.items():
        chains = variable.values.reshape(*variable.shape[:2], -1)
        before = prior[name].values.reshape(-1, chains.shape[-1])
        parts = [slice(i, i + _CELLS_AT_ONCE) for i in range(0, chains.shape[-1], _CELLS_AT_ONCE)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # about NaN, which is expected
            frame = pd.concat([_figures(chains[..., p], before[:, p], mixed) for p in parts])
        frame = frame.set_axis(cell_names(variable)).assign(quantity=name)
        # A walk's first knot, say, is no estimate.
        fixed = frame["constant"] & frame["contraction"].isna() & (variable.ndim > 2)
        frames.append(frame[frame["mean"].notna() & ~fixed])
    table = pd.concat(frames)
    return table[~table.index.duplicated()]


def extremes(table: pd.DataFrame, most: int = 8) -> pd.DataFrame:
    """The rows for people to read: of a quantity with many cells, the lowest and highest two."""
    shown = []
    for _, rows in table.groupby("quantity", sort=False):
        shown.append(rows if len(rows) <= most else rows.sort_values("median").iloc[[0, 1, -2, -1]])
    return pd.concat(shown) if shown else table
