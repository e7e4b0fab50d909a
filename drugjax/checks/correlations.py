"""The unknowns that a posterior ties together most."""

import numpy as np
import pandas as pd

from drugjax.checks.posterior import Posterior

_DRAWS = 2000
_MOST_CELLS = 2000
_BY_CHANCE = 5  # standard errors, as the largest of very many pairs is picked


def strongest_correlations(posterior: Posterior) -> pd.DataFrame:
    """Rank correlations that stand out from noise, largest first. Of two unknowns by level, only
    their strongest pair of cells is listed. Walks are left out: their neighbours always correlate.
    """
    blocks = [block for block in posterior._program.layout.blocks if not block.walk]
    blocks = [block for block in blocks if block.size <= _MOST_CELLS]
    draws, rows = posterior._unknowns(_DRAWS), []
    ranks = pd.DataFrame(draws).rank().to_numpy() - (len(draws) + 1) / 2
    ranks /= np.maximum(np.linalg.norm(ranks, axis=0), 1e-300)
    for number, first in enumerate(blocks):
        for second in blocks[number:]:
            matrix = ranks[:, first.place].T @ ranks[:, second.place]
            matrix = np.triu(matrix, 1) if first is second else matrix
            i, j = np.unravel_index(np.abs(matrix).argmax(), matrix.shape)
            if abs(matrix[i, j]) > _BY_CHANCE / np.sqrt(len(draws)):
                rows.append((first.cells[i], second.cells[j], matrix[i, j]))
    rows.sort(key=lambda row: -abs(row[2]))
    return pd.DataFrame(rows, columns=["unknown", "with", "correlation"])
