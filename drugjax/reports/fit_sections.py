"""The parts of a report that need a fit. Each adds to the section that it is given."""

import pandas as pd

from drugjax.calibration.draws import stored_name
from drugjax.checks import findings, robustness
from drugjax.checks.bounds import pressed_bounds
from drugjax.checks.correlations import strongest_correlations
from drugjax.checks.identifiability import fit_identifiability
from drugjax.checks.indices import posterior_indices
from drugjax.checks.posterior import Posterior
from drugjax.checks.predict import with_predictions
from drugjax.checks.run import Progress
from drugjax.checks.summary import extremes
from drugjax.checks.trust import listed
from drugjax.errors import InputError
from drugjax.model.model import parameter_info
from drugjax.reports.blocks import (
    LOWER,
    MEDIAN,
    UPPER,
    Picture,
    Section,
    Table,
    decimals,
    digits,
    named,
    shown,
    without_blanks,
)
from drugjax.reports.fit_methods import given_text
from drugjax.reports.fit_plots import plot_predictive
from drugjax.reports.level_plots import plot_ranked, plot_walks
from drugjax.reports.levers import lever_sentence
from drugjax.reports.prior_plots import plot_pairs, plot_prior_posterior, plot_priors
from drugjax.reports.r0_plots import plot_indices
from drugjax.reports.structure_sections import span
from drugjax.rounding import amount, estimate

_PRIOR = (f"prior {LOWER}", f"prior {UPPER}")
_HEADINGS = {
    "lower": LOWER,
    "upper": UPPER,
    "p_above_1": "P(R0 > 1)",
    "p_largest": "P(largest)",
    "ess_bulk": "bulk ESS",
    "r_hat": "R-hat",
    "prior_lower": _PRIOR[0],
    "prior_upper": _PRIOR[1],
    "r0_change_percent": "change in R0 (%)",
    "se": "standard error",
}
_FORMATS = {
    **dict.fromkeys(("P(R0 > 1)", "P(largest)", "correlation"), decimals(2)),
    **dict.fromkeys(("narrowing", "information"), digits(2)),
    **dict.fromkeys(("change in R0 (%)", "standard error"), decimals(1)),
    "bulk ESS": decimals(0),
    "R-hat": decimals(3),
}
_MOST_ROWS, _PAIRS_LISTED, _PAIRS_DRAWN, _MOST_IN_WORDS = 12, 8, 3, 6


def _table(caption: str, frame: pd.DataFrame, heading: str, most: int | None = None) -> Table:
    return Table(
        caption, named(frame.rename(columns=_HEADINGS), heading), most, [MEDIAN, _PRIOR], _FORMATS
    )


def _prior_pictures(fit: Posterior) -> list[Picture]:
    blocks, found = fit._program.layout.blocks, []
    if "R0" in fit._summary.index:
        found.append(
            Picture("What the data did to the prior of R0.", plot_prior_posterior(fit, "R0"))
        )
    single = [stored_name(block.name) for block in blocks if not block.shape]
    if single := [name for name in single if name in fit._summary.index]:
        caption = "Each unknown's prior and posterior. Each curve is scaled to the same height."
        found.append(Picture(caption, plot_priors(fit, single)))
    if any(block.axes and not block.walk for block in blocks):
        found.append(Picture("The unknowns by level, in rank. Dots are medians.", plot_ranked(fit)))
    if walks := [block for block in blocks if block.walk]:
        many = any(len(block.cells) > 4 for block in walks)
        caption = "The random walks." + many * (
            " Of many levels, each has its median, and the two that end furthest apart their bands."
        )
        found.append(Picture(caption, plot_walks(fit)))
    return found


def _in_words(fit: Posterior) -> list[str]:
    """The answer of a fit that has no R0: its best known single numbers, and its levels' range."""
    table, layout = fit._summary, fit._program.layout

    def described(row: pd.Series) -> str:
        return estimate(row["median"], row["lower"], row["upper"])

    single = table[table.index.isin(layout.with_priors)]
    best = single[single.index.isin(single["narrowing"].nlargest(_MOST_IN_WORDS).index)]
    parts = [f"{name} is {described(row)}" for name, row in best.iterrows()]
    found = [f"In the posterior, {listed(parts)}."] if parts else []
    for block in (own for own in layout.blocks if own.size > 1 and not own.walk):
        rows = table[table["quantity"] == stored_name(block.name)].sort_values("median")
        if len(rows):
            found.append(
                f"{block.name} runs from {described(rows.iloc[0])} for {rows.index[0]} to "
                f"{described(rows.iloc[-1])} for {rows.index[-1]}."
            )
    return found


def estimates(section: Section, fit: Posterior) -> None:
    section.headlines += [f"Do not trust this fit: {problem}." for problem in fit.problems]
    if fit.record.method != "nuts":
        section.headlines.append(findings.diagnostics_sentence(fit))
    on_r0 = " ".join(findings.r0_sentences(fit))
    section.headlines += [*([] if "R0" in fit._summary.index else _in_words(fit)), on_r0]
    section.headlines += pressed_bounds(fit)
    every = fit._summary
    brief = extremes(every)
    # The page shows the first rows, and the CSV has the other cells after them.
    table = pd.concat([brief, every.drop(brief.index)])
    columns = [
        "median",
        "lower",
        "upper",
        "prior_lower",
        "prior_upper",
        "narrowing",
        "ess_bulk",
        "r_hat",
    ]
    caption = (
        "The posterior. Narrowing is the width of the prior's 95% interval over the posterior's, "
        "on the scale on which each is plotted: 1 if the data did not narrow it."
    ) + " Of many cells, the lowest and highest two come first." * (len(brief) < len(every))
    shown_columns = table[columns].dropna(axis=1, how="all")
    section.blocks += [
        *_prior_pictures(fit),
        _table(caption, shown_columns, "quantity", len(brief)),
    ]


def correlations(section: Section, fit: Posterior) -> None:
    blocks, pairs = fit._program.layout.blocks, strongest_correlations(fit)
    but = ", apart from the random walks" * any(block.walk for block in blocks)
    if len(pairs):
        caption = "Draws of the most correlated unknowns, under their rank correlation."
        section.blocks += [
            Picture(caption, plot_pairs(fit, pairs.head(_PAIRS_DRAWN))),
            Table(f"The strongest rank correlations{but}.", pairs, _PAIRS_LISTED, formats=_FORMATS),
        ]
    elif sum(block.size for block in blocks if not block.walk) > 1:
        section.blocks.append(f"No two unknowns are clearly correlated{but}.")


def diagnostics(section: Section, fit: Posterior) -> None:
    passed = "The chains passed their checks. " * (fit.converged and fit.record.method == "nuts")
    section.blocks += [
        passed + findings.diagnostics_sentence(fit),
        " ".join(findings.cautions(fit)),
    ]


def predictions(section: Section, fit: Posterior) -> None:
    caption = "The data against what the priors predict, and what the posterior does."
    section.blocks.append(Picture(caption, plot_predictive(with_predictions(fit))))


def drifts(section: Section, fit: Posterior, progress: Progress, refit: bool) -> None:
    if not fit.calibration.snapshot:
        return
    if fit.record.no_r0 or not refit:
        raise InputError(fit.record.no_r0 or "it needs new fits, which were not asked for")
    table = robustness.r0_by_drift(fit, None, progress)
    (first, last), medians = table.index[[0, -1]], table["median"]
    section.headlines.append(
        f"With the assumed drift at {100 * first:g}% a "
        f"{fit.calibration.model.time_unit or 'time unit'}"
        f", the median of R0 is {amount(medians[first], 2)}; at {100 * last:g}% it is "
        f"{amount(medians[last], 2)}."
        + " Not all of those fits converged."
        * (not table["converged"].all())
    )
    section.blocks.append(_table("R0 from new fits with other drifts.", table, "drift"))


def prior_shifts(section: Section, fit: Posterior) -> None:
    if len(table := robustness.r0_by_prior(fit)):
        caption = (
            "How R0 would move if one prior moved up by its own standard deviation (first order)."
        )
        section.blocks.append(_table(caption, table, "prior", _MOST_ROWS))


def indices(section: Section, fit: Posterior) -> None:
    every = posterior_indices(fit).sort_values("median", key=abs, ascending=False)
    whole = every[~every.index.str.endswith("]")]
    table = whole.dropna()
    if missing := list(whole.index.difference(table.index)):
        section.blocks.append(f"There is no index of R0 by {listed(missing)}.")
    likeliest = table.index[table["p_largest"] >= table["p_largest"].max() - 1e-9]
    chance = table["p_largest"][likeliest].sum()
    verb = "moves R0 most" if len(likeliest) == 1 else "tie for moving R0 most"
    section.headlines.append(
        f"{lever_sentence(fit.calibration.model, table['median'])} "
        f"{listed(list(likeliest))} {verb}, with probability "
        f"{findings.probability(chance).removeprefix('= ')}."
    )
    section.blocks += [
        Picture(
            "Indices of R0 over the posterior, each with the other parameters held.",
            plot_indices(table),
        ),
        _table(
            "Indices of R0, and the probability that each is the largest in size. Ties share it.",
            table.round(9),
            "parameter",
            _MOST_ROWS,
        ),
    ]


def unknowns(section: Section, fit: Posterior) -> None:
    if fit.uninformed:
        section.headlines.append(findings.uninformed_sentence(fit))
    found = fit_identifiability(fit)
    section.headlines += found.sentences
    section.blocks += found.findings()
    if found.directions is not None:
        caption = (
            "Directions of the Fisher information, weakest first, as multiples of the "
            "prior's. Below 1, the "
            "prior says more than the data."
        )
        section.blocks.append(Table(caption, found.directions, _PAIRS_LISTED, formats=_FORMATS))


def _specification(fit: Posterior) -> Table:
    calibration, model = fit.calibration, fit.calibration.model
    about = {**model.labels, **{n: own.about for n, own in parameter_info(type(model)).items()}}
    rows = [(name, "prior", str(law)) for name, law in calibration.priors.items()]
    rows += [(name, "set", given_text(value)) for name, value in calibration.set.items()]
    given, state = (
        {row[0] for row in rows},
        calibration.snapshot.state if calibration.snapshot else {},
    )
    rows += [(name, "snapshot", shown(value)) for name, value in state.items() if name not in given]
    given.update(state)
    for name, value in {**model.parameters, **model.initial}.items():
        if name not in given:
            kind = "other cells" if name in fit._program.layout.changed else "fixed"
            rows.append((name, kind, shown(span(value))))
    frame = pd.DataFrame(rows, columns=["name", "kind", "value"])
    frame["meaning"] = [about.get(name, "") for name in frame["name"]]
    caption = (
        f"Priors and given values. A compartment's name is its value at time {calibration.start:g}."
    )
    return Table(caption, without_blanks(frame))


def assumptions(section: Section, fit: Posterior) -> None:
    calibration = fit.calibration
    section.blocks += [f"Data: {calibration.sources}"] * bool(calibration.sources)
    rows = [
        (one.name, one.summary().removeprefix(f"{one.name}: "), str(one.likelihood))
        for one in calibration.observe
    ]
    series = Table("The series.", pd.DataFrame(rows, columns=["series", "as read", "likelihood"]))
    section.blocks += [series] * bool(rows)
    section.blocks += [findings.assumption(calibration.replace(observe=())), _specification(fit)]
