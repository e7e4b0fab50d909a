"""Why a member of a batch gave no number, in the words that the single commands use."""

import numpy as np

from drugjax.analysis.reproduction import why_none
from drugjax.errors import NumericalError
from drugjax.solve.batch import Batch
from drugjax.solve.status import REASONS, Status


def why_failed(batch: Batch, member: int, status: int) -> str:
    reason = REASONS[Status(status)]
    if not reason.startswith("there is no R0"):
        return reason
    inputs = batch.take([member]).inputs()[:, 0]
    return why_none(batch.equations, *batch.equations.split(inputs)) or reason


def succeeded(batch: Batch, rows: np.ndarray) -> np.ndarray:
    """A kernel's rows without the status, if no member failed."""
    if len(failed := np.flatnonzero(rows[-1])):
        reason = why_failed(batch, failed[0], int(rows[-1, failed[0]]))
        raise NumericalError(
            f"{len(failed):,} parameter sets gave no output, so narrow the ranges: {reason}"
        )
    return rows[:-1]
