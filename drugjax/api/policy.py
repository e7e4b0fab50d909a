"""Scenarios compared, for a model or over a fit's posterior."""

import dataclasses
import html
import json
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from drugjax.api.progress import progress_bars
from drugjax.errors import DrugjaxWarning, InputError, require_known
from drugjax.files.output import as_text_cell, require_writable, writing_together
from drugjax.files.policy_file import reading_policy
from drugjax.model.model import Model
from drugjax.policies.comparison import Comparison
from drugjax.policies.findings import findings
from drugjax.policies.problem import PolicyProblem
from drugjax.policies.study import DRAWS, study
from drugjax.reports import policy_tables
from drugjax.rounding import as_text
from drugjax.text import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from drugjax.api.fit import Fit

PAGE = "policy.html"
_FILES = (PAGE, "policy.json", *(f"{name}.csv" for name in policy_tables.NAMES))


def require_room(folder: PathLike, force: bool) -> None:
    if Path(folder).is_file():
        raise InputError(f"{folder} is a file, and a folder is needed")
    for name in _FILES:
        require_writable(Path(folder) / name, force)


class Policy(Comparison):
    """Scenarios run on the same draws. Its attributes have the names of the command's JSON keys."""

    def findings(self) -> list[str]:
        """The answer and whether to trust it, in plain sentences."""
        return findings(self)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table that applies, by the name of its CSV file."""
        return policy_tables.tables(self)

    def plot(self, kind: str = "plane") -> "Figure":
        """One of "plane", "acceptability", "information", "by_year" and "budget"."""
        from drugjax.reports.policy_plots import PLOTS

        require_known("plot", [kind], PLOTS)
        return PLOTS[kind](self)

    def save(self, folder: PathLike, *, force: bool = False) -> Path:
        """Write the page, the JSON and each table as CSV. Gives the page's path."""
        from drugjax.reports.policy_page import render

        require_room(folder, force)
        tables = self.tables()
        with writing_together(folder, _FILES, force) as drafts:
            (drafts / PAGE).write_text(render(self, tables), encoding="utf-8")
            (drafts / "policy.json").write_text(json.dumps(self.to_dict(), allow_nan=False))
            for name, table in tables.items():
                safe = table.apply(_as_text).rename(columns=as_text_cell)
                safe.to_csv(drafts / f"{name}.csv", index=False, encoding="utf-8")
        return Path(folder) / PAGE

    def __repr__(self) -> str:
        return "\n".join([*self.findings(), *self.notes])

    def _repr_html_(self) -> str:
        sentences = "".join(f"<p>{html.escape(one)}</p>" for one in repr(self).split("\n"))
        table = policy_tables.cost_effectiveness(self)
        shown = as_text(table).to_html(index=False)
        return sentences + (shown if len(table) else "")


def _as_text(column: "pd.Series[Any]") -> "pd.Series[Any]":
    return column if pd.api.types.is_numeric_dtype(column) else column.map(as_text_cell)


def policy(
    source: "PathLike | Model | Fit",
    *,
    draws: int = DRAWS,
    seed: int = 0,
    out: PathLike | None = None,
    force: bool = False,
    fit: "Fit | None" = None,
    scheduler: Any = None,
    progress: bool = True,
    **description: Any,
) -> Policy:
    """Compare scenarios, from a policy file, or for a model or a fit.

    Further keywords are a policy file's keys, such as `outcomes`, `scenarios` and `until`; they
    replace the file's own, as `fit` replaces its model or fit. Check `trusted`.
    """
    if out is not None:
        require_room(out, force)

    def run(subject: Any, keys: dict[str, Any]) -> Comparison:
        with progress_bars(progress) as advance:
            problem = PolicyProblem.of(keys | description)
            return study(subject, problem, draws, seed, scheduler, advance)

    if isinstance(source, str | Path):
        with reading_policy(source, fit) as (subject, keys):
            found = run(subject, keys)
    elif fit is not None:
        raise InputError("fit goes with a policy file; without one, give the fit first")
    else:
        found = run(source, {})
    result = Policy(**{f.name: getattr(found, f.name) for f in dataclasses.fields(found)})
    if result.problems:
        warnings.warn(
            f"do not trust this result: {'; '.join(result.problems)}", DrugjaxWarning, stacklevel=2
        )
    if out is not None:
        result.save(out, force=force)
    return result
