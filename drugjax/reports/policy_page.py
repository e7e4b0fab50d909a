"""One page for a decision-maker: the answer, the tables and plots behind it, what was assumed."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from drugjax.calibration.priors import as_prior
from drugjax.checks.versions import in_words, versions
from drugjax.model.model import title_of
from drugjax.policies.comparison import Comparison
from drugjax.policies.findings import findings
from drugjax.reports import policy_plots as plots
from drugjax.reports import structure_sections as structure
from drugjax.reports.blocks import LOWER, UPPER, Picture, Section, Table, decimals, digits
from drugjax.reports.page import build, page_html
from drugjax.rounding import amount

_ROWS_SHOWN = 12
_MAX_ROWS = 300
# The items of CHEERS 2022 that only the author can supply.
_ASKED_OF_AUTHOR = ("population", "setting", "perspective", "currency", "price_year")
_HEADINGS = {
    "qalys": "QALYs",
    "extra_cost": "extra cost",
    "extra_qalys": "extra QALYs",
    "icer": "cost per QALY",
    "mc_error": "MC error",
    "icer_mc_error": "MC error per QALY",
    "acceptability": "chance best",
    "acceptability_mc_error": "its MC error",
    "lower": LOWER,
    "upper": UPPER,
    "value": "mean",
    "marginal": "one more unit buys",
}
_ANSWER_FIRST = [
    *("scenario", "icer", "status", "extra_cost", "extra_qalys", "cost", "qalys", "icer_mc_error")
]
_THRESHOLD = " The grey line is the threshold."
Frames = Mapping[str, pd.DataFrame]


def _table(found: Comparison, caption: str, frame: pd.DataFrame, by_chance: bool = False) -> Table:
    hidden = ["median"]
    if found.count == 1 and not by_chance:
        hidden += ["lower", "upper", *(name for name in frame if str(name).endswith("mc_error"))]
    shown = frame.drop(columns=hidden, errors="ignore")
    formats = {name: digits(4 if found.count == 1 else 3) for name in shown}
    formats |= {name: digits(2) for name in shown if str(name).endswith("mc_error")}
    formats |= dict.fromkeys(("acceptability", "acceptability_mc_error"), decimals(2))
    formats = {_HEADINGS.get(name, name): own for name, own in formats.items()}
    middle = "difference" if "difference" in shown else "mean"
    return Table(
        caption, shown.rename(columns=_HEADINGS), _MAX_ROWS, [(middle, LOWER, UPPER)], formats
    )


def _outcomes(found: Comparison, frames: Frames) -> Section:
    section, comparator = Section("What each scenario changes"), found.names[0]
    if "differences" in frames:
        caption = f"Each scenario less {comparator}, draw by draw."
        section.blocks.append(_table(found, caption, frames["differences"]))
        if frames["by_year"]["time"].nunique() > 1:
            caption = f"The difference from {comparator} in each period, with its 95% interval."
            section.blocks.append(Picture(caption, plots.plot_by_year(found)))
    section.blocks.append(_table(found, "Each scenario's totals.", frames["scenarios"]))
    for key, words in (("differences", "The differences"), ("scenarios", "The totals")):
        if (name := f"{key}_with_chance") in frames:
            caption = f"{words} with chance too: one random run of whole people for each draw."
            section.blocks.append(_table(found, caption, frames[name], by_chance=True))
    if "by_level" in frames and "differences" in frames:
        levels = frames["by_level"].query("scenario != @comparator")
        caption = f"By level: the total, and its difference from {comparator}."
        section.blocks.append(_table(found, caption, levels))
    return section


def _value_for_money(found: Comparison, frames: Frames) -> Section:
    section = Section("Value for money")
    if not found.has_economics or len(found.names) == 1:
        return section
    section.blocks += [
        _table(
            found,
            "Means. The efficient scenarios make up the frontier, and each is set against the one "
            "before it. A dominated "
            "one is beaten by another scenario; an extendedly dominated one, by a mix of two.",
            frames["cost_effectiveness"][_ANSWER_FIRST],
        ),
        Picture(
            f"The cost-effectiveness plane, against {found.names[0]}. Marks are means, and dots "
            "are draws. Lower and further right is better.",
            plots.plot_plane(found),
        ),
    ]
    if (threshold := found.problem.threshold) is None:
        section.blocks.append("Net benefit and the worth of measuring need a threshold.")
    else:
        caption = f"Net benefit at {amount(threshold)} a QALY, less that of {found.names[0]}."
        section.blocks.append(_table(found, caption, frames["net_benefit"]))
    if found.count > 1:
        caption = "Acceptability curves: how the best choice depends on what a QALY is worth."
        caption += _THRESHOLD * (threshold is not None)
        section.blocks.append(Picture(caption, plots.plot_acceptability(found)))
    return section


def _information(found: Comparison, frames: Frames) -> Section:
    section = Section("What is worth measuring")
    if "information" in frames and len(found.names) > 1:
        table = frames["information"]
        rest = f" The other {n:,} are worth less." if (n := len(table) - _ROWS_SHOWN) > 0 else ""
        section.blocks += [
            _table(
                found,
                "The most that it is worth paying to learn each unknown exactly before choosing "
                f"(EVPPI). These do not add up.{rest}",
                table.head(_ROWS_SHOWN),
            ),
            Picture(
                f"The worth of removing all uncertainty.{_THRESHOLD}", plots.plot_information(found)
            ),
        ]
    return section


def _budget(found: Comparison, frames: Frames) -> Section:
    section, best, asked = Section("The best use of the budget"), found.allocation, found.problem
    if best is None or asked.allocate is None:
        return section
    if found.count > 1:
        section.blocks.append(
            f"The levers were chosen on {best.searched:,} draws, and these results are from "
            f"{best.judged:,} others; {best.failed:,} failed."
        )
    goal = f"the change in {asked.allocate.outcome} from {found.names[0]}"
    section.blocks += [
        Table("The levers chosen, and their bounds.", frames["allocation"]),
        *_pairs(
            "What the levers change.",
            ("name", "change"),
            {c.name: c for c in asked.allocate.changes},
        ),
        Picture(
            f"What the best levers achieve as the budget grows: {goal}, with its 95% "
            "interval. The grey line is the budget.",
            plots.plot_budget(found),
        ),
        _table(found, f"At other budgets. The difference is {goal}.", frames["budgets"]),
    ]
    return section


def _pairs(caption: str, headings: tuple[str, str], entries: Mapping[str, object]) -> list[Table]:
    rows = [(name, str(entry)) for name, entry in entries.items()]
    return [Table(caption, pd.DataFrame(rows, columns=list(headings)))] if rows else []


def _assumptions(found: Comparison) -> Section:
    problem, model = found.problem, found.model
    about = dict.fromkeys(_ASKED_OF_AUTHOR, "not stated") | dict(problem.about)
    rates = [f"{name} at {100 * rate:g}% a year" for name, rate in problem.discount.items() if rate]
    frame = {
        "model": title_of(model) + (f" ({model.citation})" if model.citation else ""),
        "comparator": found.names[0],
        "time horizon": f"{problem.start:g} to {problem.until:g}",
        "discounting": ", ".join(rates) or "none",
        "uncertainty": found.source,
        **({"the fit assumes": found.fit_assumption} if found.fit_assumption else {}),
    }
    described = {
        key.replace("_", " ") if key in _ASKED_OF_AUTHOR else key: v for key, v in about.items()
    }
    values = {name: value for name, value in model.parameters.items() if name in found.fixed}
    return Section(
        "What was assumed",
        [
            *_pairs("The frame of the analysis.", ("item", "here"), frame),
            *_pairs("As its author describes it.", ("item", "description"), described),
            *_pairs(
                "On the right, a name is its unchanged value.",
                ("scenario", "changes"),
                problem.scenarios,
            ),
            *_pairs(
                "Each outcome is a rate, added up over the horizon.",
                ("outcome", "rate"),
                problem.outcomes,
            ),
            *_pairs(
                "Assumed uncertainty, which no data informed.",
                ("name", "prior"),
                {name: as_prior(prior) for name, prior in problem.priors.items()},
            ),
            *_pairs(
                "Assumed values.",
                ("name", "value"),
                {n: _written(v) for n, v in problem.set.items()},
            ),
            *_pairs(
                "The model's parameters that were held fixed.",
                ("name", "value"),
                {name: _value(value) for name, value in values.items()},
            ),
            *found.notes,
            "Intervals hold 95% of the draws. They cover the unknowns, and not the model's form. "
            "MC error is how far a mean may move with another set of draws.",
            f"Made with seed {found.seed}, using {in_words(versions())}.",
        ],
    )


def _written(given: Any) -> str:
    if not isinstance(given, Mapping):
        return str(given)
    return _value(np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(given["value"])]))


def _value(value: ArrayLike) -> str:
    low, high = float(np.min(value)), float(np.max(value))
    return amount(low, 6) if low == high else f"{amount(low, 6)} to {amount(high, 6)}, by level"


def render(found: Comparison, frames: Frames) -> str:
    builders = (_value_for_money, _outcomes, _information, _budget)
    parts = {
        "the diagram": structure.diagram,
        "the equations": structure.formulas,
        "the events": structure.events,
    }
    plan = {"The model": {n: functools.partial(add, model=found.model) for n, add in parts.items()}}
    sections = [Section("", headlines=findings(found)), *(own(found, frames) for own in builders)]
    sections += [_assumptions(found), *build(plan, lambda *_: None)]
    kind = "An economic evaluation" if found.has_economics else "A comparison"
    spread = " Numbers are means, with 95% intervals in brackets." * (found.count > 1)
    return page_html(
        title=found.problem.name or f"Scenarios for {title_of(found.model)}",
        subtitle=f"{kind}, from {found.problem.start:g} to {found.problem.until:g}.{spread}",
        sections=sections,
    )
