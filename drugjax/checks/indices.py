"""R0's sensitivity indices over a posterior."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from drugjax.analysis.batch_r0 import batch_r0
from drugjax.analysis.indices import index_names
from drugjax.analysis.reproduction import why_none
from drugjax.checks.posterior import Posterior
from drugjax.checks.summary import bands
from drugjax.errors import NumericalError


def why_none_at_a_draw(posterior: Posterior) -> str | None:
    """Why the first draw has no R0, in the words that a model would get."""
    equations = posterior._batch(1).equations
    return why_none(equations, *equations.split(posterior._inputs(1)[:, 0]))


def _chance_of_largest(indices: Float[np.ndarray, "draw index"]) -> Float[np.ndarray, " index"]:
    sizes = np.nan_to_num(np.abs(indices), nan=-1)
    largest = sizes >= sizes.max(1, keepdims=True, initial=0) * (1 - 1e-9)
    return (largest / np.maximum(largest.sum(1, keepdims=True), 1)).mean(0)


def posterior_indices(posterior: Posterior) -> pd.DataFrame:
    """Each index's median and 95% interval, and the probability that it is the largest in size.

    Parameters that tie for the largest, as the factors of one product do, share that probability.
    Cells are ranked among cells. An index that does not exist is NaN.
    """
    batch = posterior._batch()
    rows, names = batch_r0(batch, "named_indices"), index_names(batch.equations)
    if (failed := rows[-1] != 0).mean() > 0.01:
        raise NumericalError(f"{failed.mean():.0%} of the draws have no R0, or no derivative of it")
    indices = rows[1:-1, ~failed].T + 0.0
    indices[:, np.isnan(indices).mean(0) > 0.01] = np.nan
    cells, shares = np.array(["[" in name for name in names]), np.zeros(len(names))
    for group in (cells, ~cells):
        shares[group] = _chance_of_largest(indices[:, group])
    return pd.DataFrame({**bands(indices), "p_largest": shares}, list(names))
