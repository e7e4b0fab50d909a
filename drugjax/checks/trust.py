"""Reasons not to trust a fit's draws."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from drugjax.checks.posterior import Posterior

MAX_R_HAT, MIN_ESS = 1.01, 400
# Among thousands of cells, some R-hat of perfect chains passes 1.01 by chance.
MANY_CELLS, MAX_R_HAT_OF_MANY = 100, 1.02


def listed(names: Sequence[str]) -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def some(names: Sequence[str], most: int = 12) -> str:
    """A list of names that stays short."""
    if len(names) <= most:
        return ", ".join(names)
    return f"{', '.join(names[: most // 2])} and {len(names) - most // 2:,} more"


def _modes(posterior: "Posterior") -> list[str]:
    record = posterior.record
    if len(record.chain_groups) < 2:
        return []
    density = np.asarray(posterior.data["sample_stats"]["lp"])
    groups = (f"chains {g} at log density {density[g].mean():.1f}" for g in record.chain_groups)
    return [f"the chains landed in {len(record.chain_groups)} different modes: {'; '.join(groups)}"]


def _mixing(posterior: "Posterior") -> list[str]:
    table, found = posterior._summary, []
    is_cell = table.index != table["quantity"]
    among_many = is_cell & (is_cell.sum() > MANY_CELLS)
    for limit, rows in ((MAX_R_HAT, table[~among_many]), (MAX_R_HAT_OF_MANY, table[among_many])):
        if len(high := rows.index[rows["r_hat"] >= limit]):
            found.append(f"R-hat is {limit} or more for {some(high)}; take more draws")
    if len(low := table.index[table["ess_bulk"] < MIN_ESS]):
        found.append(
            f"the effective sample size is below {MIN_ESS} for {some(low)}; take more draws"
        )
    if posterior.record.method == "nuts" and table["r_hat"].isna().all():
        found.append("the chains did not move")
    return found


def problems(posterior: "Posterior") -> list[str]:
    found = list(posterior.record.problems)
    if posterior._summary.empty:
        return [*found, "no draw has finite values within their ranges"]
    if not posterior.record.settled:
        found.append("the optimiser did not settle at a summit; use the method nuts")
    found += _modes(posterior) + _mixing(posterior)
    if posterior.divergences:
        found.append(
            f"{posterior.divergences} transitions diverged; raise target_accept, keep each prior "
            "within its range, or choose a likelihood with no hard edge near the data"
        )
    return found
