"""R0's sensitivity indices over a posterior."""

import numpy as np
import pandas as pd

from drugjax.analysis.batch_r0 import batch_r0
from drugjax.checks.posterior import Posterior
from drugjax.checks.summary import bands
from drugjax.errors import NumericalError


def posterior_indices(posterior: Posterior) -> pd.DataFrame:
    """Each index's median and 95% interval, and the probability that it is the largest in size.

    Parameters that tie for the largest, as the factors of one product do, share that probability.
    """
    batch = posterior._batch()
    rows = batch_r0(batch, "indices")
    if (failed := rows[-1] != 0).mean() > 0.01:
        raise NumericalError(f"{failed.mean():.0%} of the draws have no R0, or no derivative of it")
    indices = rows[1:-1, ~failed].T + 0.0
    largest = np.abs(indices) >= np.abs(indices).max(1, keepdims=True) * (1 - 1e-9)
    shares = (largest / largest.sum(1, keepdims=True)).mean(0)
    return pd.DataFrame({**bands(indices), "p_largest": shares}, list(batch.equations.parameters))
