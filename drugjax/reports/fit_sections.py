"""The parts of a report that need a fit. Each adds to the section that it is given."""

from typing import Any

import pandas as pd

from drugjax.checks import findings, robustness
from drugjax.checks.forecast import forecast
from drugjax.checks.held_out import backtest, backtest_findings
from drugjax.checks.identifiability import fit_identifiability
from drugjax.checks.indices import posterior_indices
from drugjax.checks.posterior import Posterior
from drugjax.checks.predict import with_predictions
from drugjax.errors import InputError
from drugjax.reports.blocks import Picture, Section, Table, named
from drugjax.reports.fit_plots import plot_forecast, plot_predictive, plot_quantity
from drugjax.reports.level_plots import plot_levels, plot_ranked, plot_walks
from drugjax.reports.model_sections import lever_sentence
from drugjax.reports.r0_plots import plot_indices

_HEADINGS = {
    "lower": "2.5%",
    "upper": "97.5%",
    "p_above_1": "P(R0 > 1)",
    "p_largest": "P(largest)",
    "ess_bulk": "bulk ESS",
    "r_hat": "R-hat",
    "prior_median": "prior median",
}


def _table(caption: str, frame: pd.DataFrame, heading: str) -> Table:
    return Table(caption, named(frame.rename(columns=_HEADINGS), heading))


def estimates(section: Section, fit: Posterior) -> None:
    section.headlines += [f"Do not trust this fit: {problem}." for problem in fit.problems]
    section.headlines.append(" ".join(findings.r0_sentences(fit)))
    columns = ["median", "lower", "upper", "prior_median", "contraction", "ess_bulk", "r_hat"]
    table = (
        fit.summary(brief=True)[columns]
        .round({"contraction": 2, "ess_bulk": 0, "r_hat": 3})
        .dropna(axis=1, how="all")
    )
    section.blocks += [
        Picture("What the data did to the prior.", plot_quantity(fit)),
        " ".join([findings.diagnostics_sentence(fit), *findings.cautions(fit)]),
        _table(
            "The posterior. Contraction is the share of the prior variance that the data removed."
            + " Of many cells, the lowest and highest are shown."
            * (len(table) < len(fit.summary())),
            table,
            "quantity",
        ),
    ]
    blocks = fit._program.layout.blocks
    if any(block.axes and not block.walk for block in blocks):
        section.blocks.append(Picture("The estimates for each level, in rank.", plot_ranked(fit)))
    if any(block.walk for block in blocks):
        section.blocks.append(Picture("The random walks.", plot_walks(fit)))
    if fit.record.method != "nuts":
        section.headlines.append(findings.diagnostics_sentence(fit))


def predictions(section: Section, fit: Posterior) -> None:
    section.blocks.append(
        Picture(
            "The data against what the priors and the posterior predict.",
            plot_predictive(with_predictions(fit)),
        )
    )
    fitted, held_out = fit.calibration.split()
    if any(one.by for one in fitted):
        section.blocks.append(Picture("Each level's data and its fit.", plot_levels(fit)))
    if held_out:
        times = sorted({time for one in fit.calibration.observe for time in one.times})  # type: ignore[union-attr]
        ahead = forecast(fit, times)
        section.headlines += [
            f"Do not trust the forecast: {problem}." for problem in ahead.problems
        ]
        section.blocks += [
            *backtest_findings(backtest(fit)),
            Picture("The forecast of the held-out rows.", plot_forecast(ahead)),
        ]


def drifts(section: Section, fit: Posterior, progress: Any, refit: bool) -> None:
    if fit.calibration.snapshot and not refit:
        raise InputError("it needs new fits, which were not asked for")
    table = robustness.r0_by_drift(fit, None, progress)
    first, last = table.index[[0, -1]]
    section.headlines.append(
        f"R0 rests on the assumed drift: its median is {table['median'][first]:.3g} at "
        f"{100 * first:g}% and "
        f"{table['median'][last]:.3g} at {100 * last:g}% a "
        f"{fit.calibration.model.time_unit or 'time unit'}."
        + ("" if table["converged"].all() else " Not all of those fits converged.")
    )
    section.blocks.append(_table("R0 from new fits with other drifts.", table, "drift"))


def prior_shifts(section: Section, fit: Posterior) -> None:
    table = (
        robustness.r0_by_prior(fit)
        .round(1)
        .rename(columns={"r0_change_percent": "change in R0 (%)", "se": "standard error"})
    )
    section.blocks.append(
        _table(
            "How R0 would move if one prior moved up by its own standard deviation (first order).",
            table,
            "prior",
        )
    )


def indices(section: Section, fit: Posterior) -> None:
    every = posterior_indices(fit).sort_values("median", key=abs, ascending=False)
    whole = every[~every.index.str.endswith("]")]
    table = whole.dropna()
    if missing := list(whole.index.difference(table.index)):
        section.blocks.append(f"There is no index of R0 by {findings.listed(missing)}.")
    likeliest = table.index[table["p_largest"] >= table["p_largest"].max() - 1e-9]
    chance = table["p_largest"][likeliest].sum()
    verb = "is the strongest" if len(likeliest) == 1 else "tie as the strongest"
    section.headlines.append(
        f"{lever_sentence(fit.calibration.model, table['median'])} "
        f"{findings.listed(list(likeliest))} {verb} with probability {chance:.2f}."
    )
    section.blocks += [
        Picture("Indices of R0 over the posterior.", plot_indices(table)),
        _table(
            "Indices of R0, and the probability that each is the largest in size. Ties share it.",
            table.round(3),
            "parameter",
        ),
    ]


def unknowns(section: Section, fit: Posterior) -> None:
    if fit.uninformed:
        section.headlines.append(findings.uninformed_sentence(fit))
    found = fit_identifiability(fit)
    section.headlines += found.sentences
    section.blocks.append(" ".join(found.findings()))
    if found.directions is not None:
        caption = (
            "Directions of the Fisher information, as multiples of the prior's. Below 1, the "
            "prior says more than the data."
        )
        section.blocks.append(Table(caption, found.directions.round(3)))


def assumptions(section: Section, fit: Posterior) -> None:
    calibration = fit.calibration
    section.blocks.append(findings.assumption(calibration))
    section.blocks += [f"{one.summary()}." for one in calibration.observe]
    rows = [(name, "prior", str(law)) for name, law in calibration.priors.items()]
    rows += [(name, "set", str(value)) for name, value in calibration.set.items()]
    section.blocks.append(
        Table(
            "Priors and set values. Other parameters keep the model's defaults.",
            pd.DataFrame(rows, columns=["name", "kind", "value"]),
        )
    )
