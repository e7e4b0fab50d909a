"""The forecast of the rows that a fit held out."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from drugjax.calibration.observe import Observe
from drugjax.checks.ahead import run_ahead
from drugjax.checks.forecast import MAX_LOST, require_solved
from drugjax.checks.later_rows import by_level
from drugjax.checks.posterior import Posterior
from drugjax.checks.predict import predict
from drugjax.checks.summary import bands
from drugjax.errors import InputError, NumericalError
from drugjax.rounding import amount


def predict_rows(
    posterior: Posterior, series: Sequence[Observe], draws: int = 1000
) -> list[Float[np.ndarray, "draw row"]]:
    """Simulated observations for other rows than the fitted ones; NaN for an unusable draw."""
    program, unknowns = run_ahead(posterior, [], series=series, draws=draws)
    found = predict(program, unknowns, posterior.record.seed, "simulated")
    require_solved(found)
    return found.simulated[: len(series)]


def require_usable(one: Observe, draws: Float[np.ndarray, "draw row"]) -> None:
    lost = np.isnan(draws).sum(0)
    if lost.max() > MAX_LOST * len(draws):
        raise NumericalError(
            f"at time {np.asarray(one.times)[lost.argmax()]:g}, {lost.max()} of {len(draws)} draws "
            f"give the likelihood of {one.name} impossible arguments"
        )


def backtest(posterior: Posterior) -> pd.DataFrame:
    """The forecast of each held-out row, beside the data and the last fitted value carried
    forward. `observed` is NaN for a row that is known only by bounds.
    """
    fitted, held_out = posterior.calibration.split()
    if not held_out:
        raise InputError("no rows were held out; fit with until")
    if unsaved := [o.name for o in held_out if getattr(o.likelihood, "source", True) is None]:
        raise InputError(f"the likelihood of {unsaved[0]} was written in Python, and not saved")
    last = {}
    for one in fitted:
        for name, rows in by_level(one).items():
            if len(exact := rows[~one.censored[rows]]):
                last[one.name, name] = np.asarray(one.values)[exact[-1]]
    frames = []
    for one, draws in zip(held_out, predict_rows(posterior, held_out), strict=True):
        cells, carried = np.empty(draws.shape[1], object), np.empty(draws.shape[1])
        for name, rows in by_level(one).items():
            cells[rows], carried[rows] = name, last.get((one.name, name), np.nan)
        about = {"name": one.name, **({"cell": cells} if one.by else {}), "time": one.times}
        found = {"observed": one.values, **bands(draws), "carried_forward": carried}
        frames.append(pd.DataFrame({**about, **found, "unusable": np.isnan(draws).sum(0)}))
    return pd.concat(frames, ignore_index=True)


def backtest_findings(table: pd.DataFrame) -> list[str]:
    found = []
    for name, every in table.groupby("name", sort=False):
        rows = every.dropna(subset=["observed", "median", "carried_forward"])
        if len(rows):
            model, naive = (
                (rows[column] - rows["observed"]).abs().mean()
                for column in ("median", "carried_forward")
            )
            inside = rows["observed"].between(rows["lower"], rows["upper"]).sum()
            winner = "the model wins" if model < naive else "carrying forward wins"
            found.append(
                f"{name}: mean absolute error {amount(model)} for the model and "
                f"{amount(naive)} for the "
                f"last value carried forward, so {winner}; {inside} of {len(rows)} rows lie in "
                "the 95% band."
            )
        if unscored := len(every) - len(rows):
            found.append(
                f"{name}: {unscored} of the held-out rows lack an exact value, a forecast or an "
                "earlier value, and are not scored."
            )
    return found
