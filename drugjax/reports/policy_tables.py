"""A policy's tables, by the names of their CSV files."""

import numpy as np
import pandas as pd

from drugjax.policies.comparison import Comparison, Summaries
from drugjax.policies.problem import COST, QALYS

NAMES = (
    *("scenarios", "differences", "cost_effectiveness", "net_benefit", "acceptability"),
    *("information", "by_year", "by_level", "allocation", "budgets", "draws"),
    *("scenarios_with_chance", "differences_with_chance"),
)
_STATUS = {"strong": "dominated", "extended": "extendedly dominated"}


def _long(summaries: Summaries) -> pd.DataFrame:
    return pd.DataFrame(
        {"scenario": name, "outcome": outcome, **one}
        for name, outcomes in summaries.items()
        for outcome, one in outcomes.items()
    )


def cost_effectiveness(found: Comparison) -> pd.DataFrame:
    """The frontier by rising cost, each against the one before, then the dominated."""
    if not found.has_economics:
        return pd.DataFrame()
    means = {n: (one[COST]["mean"], one[QALYS]["mean"]) for n, one in found.scenarios.items()}
    rows = []
    for step in found.frontier:
        own, tied = means[step["scenario"]], step["tied_with"]
        before = means.get(step["against"], (np.nan, np.nan))
        status = "efficient" + (f", tied with {tied}" if tied else "")
        extra = np.subtract(own, before)
        rows.append((step["scenario"], *own, *extra, step["icer"], step["mc_error"], status))
    for name in sorted(found.dominated, key=lambda name: means[name]):
        rows.append((name, *means[name], *[np.nan] * 4, _STATUS[found.dominated[name]]))
    numbers = ["cost", "qalys", "extra_cost", "extra_qalys", "icer", "icer_mc_error"]
    table = pd.DataFrame(rows, columns=["scenario", *numbers, "status"])
    return table.astype(dict.fromkeys(numbers, float))


def _net_benefit(found: Comparison) -> pd.DataFrame:
    errors = found.mc_errors["acceptability"] if found.net_benefit else {}
    return pd.DataFrame(
        {
            "scenario": name,
            **one,
            "acceptability": found.acceptability[name],
            "acceptability_mc_error": errors[name],
        }
        for name, one in found.net_benefit.items()
    )


def _information(found: Comparison) -> pd.DataFrame:
    if found.evpi is None or found.count == 1:
        return pd.DataFrame()
    errors = found.mc_errors
    rows = [("everything (EVPI)", found.evpi, errors["evpi"])]
    rows += [(name, worth, errors["evppi"][name]) for name, worth in found.evppi.items()]
    return pd.DataFrame(rows, columns=["unknown", "worth", "mc_error"])


def _draws(found: Comparison) -> pd.DataFrame:
    columns = {
        f"{outcome}: {name}": values
        for outcome in found.problem.outcomes
        for name, values in found.draws(outcome).items()
    }
    return pd.DataFrame({**found.runs.unknowns, **columns})


def tables(found: Comparison) -> dict[str, pd.DataFrame]:
    """Those that apply."""
    best = found.allocation
    frames = {
        "scenarios": _long(found.scenarios),
        "differences": _long(found.differences),
        "cost_effectiveness": cost_effectiveness(found),
        "net_benefit": _net_benefit(found),
        "acceptability": found.curves,
        "information": _information(found),
        "by_year": found.by_year,
        "by_level": found.by_level,
        "draws": _draws(found),
    }
    for key in ("scenarios", "differences") if found.with_chance else ():
        frames[f"{key}_with_chance"] = _long((found.with_chance or {})[key])
    if best is not None:
        frames["allocation"] = pd.DataFrame(
            [(name, value, *best.bounds[name]) for name, value in best.values.items()],
            columns=["lever", "value", "lowest", "highest"],
        )
        frames["budgets"] = pd.concat([best.curve, best.curve_levers], axis=1)
    return {name: frame for name, frame in frames.items() if len(frame)}
