"""The parts of a report that need only a model. Each adds to the section that it is given."""

import re

import numpy as np
import pandas as pd

from drugjax.analysis.bifurcation import bifurcation
from drugjax.analysis.drug_free import why_no_r0, why_no_r_t
from drugjax.analysis.equilibria import equilibria
from drugjax.analysis.global_stability import global_stability
from drugjax.analysis.invasion import invasions, second_drugs
from drugjax.analysis.reproduction import r0
from drugjax.analysis.sensitivity import endemic_sensitivity, interactions, sensitivity
from drugjax.analysis.summary import Reproduction, reproduction
from drugjax.checks.confounding import model_identifiability
from drugjax.checks.trust import listed
from drugjax.errors import InputError, NumericalError
from drugjax.model.model import Model, equations_of, limits_of, start_of
from drugjax.reports.blocks import Picture, Section, Table, decimals, named, shown
from drugjax.reports.levers import lever_sentence, weak_levers
from drugjax.reports.meanings import amounts, levers_of
from drugjax.reports.model_plots import plot_r_t, plot_trajectories
from drugjax.reports.page import sentence
from drugjax.reports.r0_plots import plot_bifurcation, plot_indices
from drugjax.reports.strata_plots import plot_by_level
from drugjax.solve.simulate import simulate
from drugjax.solve.varying import name_in
from drugjax.sweeps.global_sensitivity import global_sensitivity

_MOST_ROWS, _LONGEST_HEADLINE = 12, 300
R_T = "r_t: the new users that one user would make if rates and state stayed as then."
_MOST_BRANCH_CELLS = 64
_MOST_USER_CELLS = 32  # for thousands of R0s in a few seconds


def _r0_by_level(section: Section, found: Reproduction) -> None:
    if found.by is not None:
        strata, by = " and ".join(found.by_strata), pd.Series(found.by)
        section.headlines.append(
            f"The levels of {strata} do not interact, and R0 is the largest of theirs. It is above "
            f"1 in {(by > 1).sum():,} of {len(by):,}, and runs from {by.min():.4g} ({by.idxmin()}) "
            f"to {by.max():.4g} ({by.idxmax()})."
        )
        section.blocks.append(Picture(f"R0 by {strata}.", plot_by_level(found.by, "R0", 1.0)))
    if found.share is not None:
        strata, share = " and ".join(found.share_strata), pd.Series(found.share)
        within = f", within each level of {' and '.join(found.by_strata)}" * bool(found.by_strata)
        if not within:
            section.headlines.append(
                f"While use is rare, the largest share of new users by {strata} is "
                f"{100 * share.max():.3g}%, in {share.idxmax()}."
            )
        section.blocks.append(
            Picture(
                f"New users by {strata} while use is rare{within}.",
                plot_by_level(found.share, "share of new users"),
            )
        )


def r0_headline(section: Section, model: Model) -> None:
    try:
        found, equations = reproduction(model), equations_of(model)
    except (InputError, NumericalError) as error:
        section.headlines.append(sentence(str(error)))
        return
    meaning = f"use {'can' if found.value > 1 else 'cannot'} spread from a few users"
    section.headlines.append(
        f"R0 is {found.value:.4g}, so {meaning}. The parameters are taken as given, so this "
        "figure has no interval."
    )
    totals = {n: found.state[n] for n in equations.compartments if n not in found.set_aside}
    state = ", ".join(f"{name} = {shown(value)}" for name, value in totals.items() if value)
    where = (
        f" {state}{', summed over strata' * bool(equations.strata)}"
        if state
        else ", which is empty"
    )
    section.blocks += [f"R0 is taken at the drug-free state{where}.", *found.notes]
    section.headlines += [note for note in found.notes if note.startswith("R0 leaves out")]
    _r0_by_level(section, found)
    section.headlines += [own.sentence for own in invasions(model)]


def trajectories(section: Section, model: Model, until: float) -> None:
    equations = equations_of(model)
    caption = f"Each compartment{' and tally' * bool(equations.tallies)}, from the initial state"
    caption += ": its total, and by each stratum." if equations.strata else "."
    section.blocks.append(Picture(caption, plot_trajectories(model, until)))
    if why_no_r0(equations) or equations.tallies:
        solved = simulate(model, [start_of(model), until])
        names = equations.users or equations.compartments
        first, last = ({name: float(solved[name][i]) for name in names} for i in (0, 1))
        change = (
            f"At time {start_of(model):g} the model has {amounts(model, first, names)}. At "
            f"time {until:g} it has {amounts(model, last, names)}."
        )
        totals = [f"{name} is {shown(float(solved[name][1]))}" for name, _ in equations.tallies]
        section.headlines.append(change + (f" By then {listed(totals)}." if totals else ""))


def effective(section: Section, model: Model, until: float) -> None:
    if equations_of(model).uses_time and not why_no_r_t(equations_of(model)):
        section.blocks.append(Picture(R_T, plot_r_t(model, until)))


def _idle_sentence(model: Model, indices: pd.Series) -> list[str]:
    idle = [str(n) for n, index in indices.items() if index == 0 and np.any(model.parameters[n])]
    if not idle:
        return []
    text = f"{listed(idle)} {'does' if len(idle) == 1 else 'do'} not move R0 at all"
    if second_drugs(equations_of(model)):
        text += (
            " at these values, since R0 is that of the drug which spreads best alone. The other "
            "drug's spread may still depend on them"
        ).replace("them", "it" if len(idle) == 1 else "them")
    return [f"{text}."]


def local_indices(section: Section, model: Model) -> None:
    indices = sensitivity(model)
    every = indices.to_pandas().round(12).sort_values(key=abs, ascending=False, kind="stable")
    whole = every.index.isin(model.parameters)
    table, cells = every[whole], every[~whole].dropna()
    section.headlines += [lever_sentence(model, table), *_idle_sentence(model, table)]
    together = " A parameter with strata moves in all its cells together." * (not whole.all())
    three = {"index": decimals(3)}
    section.blocks += [
        Picture(f"Normalised sensitivity indices of R0.{together}", plot_indices(table.to_dict())),
        Table(
            "Indices of R0.", named(table.to_frame("index"), "parameter"), _MOST_ROWS, formats=three
        ),
        *indices.notes,
    ]
    if len(cells):
        frame = named(cells.to_frame("index"), "cell")
        section.blocks.append(
            Table("Indices of R0 by single cells.", frame, _MOST_ROWS, formats=three)
        )


def pairs(section: Section, model: Model) -> None:
    table = interactions(model).loc[list(model.parameters), list(model.parameters)]
    rows = [
        (a, b, table.iloc[i, j])
        for i, a in enumerate(table)
        for j, b in enumerate(table)
        if i < j and abs(table.iloc[i, j]) > 1e-9
    ]
    if rows:
        frame = pd.DataFrame(rows, columns=["parameter", "with", "interaction"]).sort_values(
            "interaction", key=np.abs, ascending=False
        )
        caption = (
            "The largest interactions: 1% more of one parameter adds a hundredth of this to the "
            "other's index."
        )
        section.blocks.append(Table(caption, frame.head(6), formats={"interaction": decimals(3)}))


def over_ranges(section: Section, model: Model) -> None:
    equations = equations_of(model)
    if not why_no_r0(equations) and len(equations.user_positions) > _MOST_USER_CELLS:
        raise InputError(
            "they would take long for so many cells; use the global-sensitivity command"
        )
    r0(model)  # if there is none, its reason is plainer than that of thousands of sets
    count = max(256 if equations.strata else 2048, 4 * len(model.parameters))
    table = global_sensitivity(model, count=count).sort_values("total", ascending=False)
    columns = {
        "first": "first order",
        "total": "total",
        "total_lower": "total, 2.5%",
        "total_upper": "total, 97.5%",
        "prcc": "PRCC",
        "dgsm": "DGSM bound",
    }
    caption = (
        "Sobol indices of R0, with each parameter uniform within 25% of its value. That range is "
        "a convention, not an estimate."
    ) + " A star marks a factor on all of a parameter's cells." * any("*" in n for n in table.index)
    frame = named(table[list(columns)].rename(columns=columns), "parameter")
    section.blocks.append(
        Table(caption, frame, _MOST_ROWS, formats=dict.fromkeys(frame, decimals(2)))
    )


def long_run_indices(section: Section, model: Model) -> None:
    table = endemic_sensitivity(model).loc[list(model.parameters)].dropna(axis=1, how="all")
    table = table[[name for name in table if name in model.compartments]]
    if model.users and not set(model.users) & set(table):
        raise InputError("use dies out, so there is no endemic state")
    section.blocks.append(
        Table(
            "Indices of the long-run state: its % change for 1% more of each parameter.",
            named(table, "parameter"),
            formats=dict.fromkeys(table, decimals(3)),
        )
    )


def confounding(section: Section, model: Model) -> None:
    found = model_identifiability(model)
    is_long = False
    if not found.sentences:
        section.blocks += found.findings() if model.parameters else []
    for line in found.sentences:
        if line.startswith("Not tested"):
            section.blocks.append(line)
            continue
        if len(line) > _LONGEST_HEADLINE:
            is_long = True
            words = set(re.findall(r"\w+", re.sub(r"\[.*?\]", "", line)))
            names = listed([name for name in model.parameters if name in words] or ["values"])
            line = f"only combinations of {names} are determined."
        section.headlines.append(
            f"Even with every compartment observed exactly, {line[0].lower()}{line[1:]}"
        )
    if is_long and found.combinations:
        frame = pd.DataFrame({"combination": found.combinations})
        section.blocks.append(Table("What data could determine.", frame, _MOST_ROWS))


def steady_states(section: Section, model: Model) -> None:
    found = equilibria(model)
    if not found:
        raise InputError("the search found no equilibrium")
    table = found.to_pandas()
    shares = f" States are shares of {model.population:,.0f} people." if model.population else ""
    summed = ", summed over strata" * bool(equations_of(model).strata)
    section.blocks.append(Table(f"Equilibria{summed}. {found.note}{shares}", table))
    for one in found:
        if one.stable and not one.drug_free and model.users:
            section.headlines.append(
                "Use can persist: there is a stable endemic state with "
                f"{amounts(model, one.state, model.users)}."
            )


def _dials(model: Model) -> dict[str, float]:
    """The parameters that have one value, and the cells of the others."""
    equations, found = equations_of(model), dict[str, float]()
    for name, value in model.parameters.items():
        labels = equations.cells_of(name) if np.ptp(value) else [name]
        found.update(zip(labels, map(float, np.ravel(value)), strict=False))
    return found


def branches(section: Section, model: Model) -> None:
    equations, limits, dials = equations_of(model), limits_of(model), _dials(model)
    if not why_no_r0(equations) and equations.size > _MOST_BRANCH_CELLS:
        raise InputError("it would take long for so many cells; use the bifurcation command")
    every, levers = sensitivity(model), levers_of(model)
    indices = {label: every[label] for label in dials if np.isfinite(every[label])}
    if movable := {n: v for n, v in indices.items() if name_in(n) in levers and abs(v) > 0.1}:
        indices = movable
    elsewhere = {name for flow in equations.flows if not flow.new for name in flow.rate.names}
    # A parameter in proportion to R0 can take it across 1; one of initiation is the usual choice.
    strong = min(0.95, max(map(abs, indices.values()), default=0))
    if strong <= 1e-6:
        raise InputError("no parameter moves R0")
    name = max(
        indices,
        key=lambda n: (
            abs(indices[n]) >= strong,
            name_in(n) not in elsewhere and limits[name_in(n)][1] > 1,
            round(indices[n], 6),
        ),
    )
    own, index = dials[name], indices[name]
    if own < 0:
        raise InputError(f"{name} is negative; choose its range with the bifurcation command")
    crossing = own * float(r0(model)) ** np.clip(-1 / index, -5, 5)
    ends = [0.05 * min(own, crossing), 2.5 * max(own, crossing)]
    low, high = np.clip(ends, *limits[name_in(name)])
    result = bifurcation(model, name, low, high)
    section.blocks += [
        *result.findings(),
        Picture(
            f"Equilibria as {name} varies. The model has {name} = {own:.4g}.",
            plot_bifurcation(result),
        ),
    ]
    if backward := [line for line in result.findings() if "not enough" in line]:
        section.headlines += [*backward, *weak_levers(model, every, result.r0_to_end_use or 1.0)]


def stability_conditions(section: Section, model: Model) -> None:
    if float(r0(model)) >= 1:
        return
    found = global_stability(model)
    if found.conditions_hold:
        section.blocks.append(" ".join(found.findings()))
        return
    failures = {
        "without users, the population does not always return to it": found.h1_counterexample,
        "in some states users grow faster than their linearisation": found.h2_counterexample,
    }
    reasons = listed([reason for reason, state in failures.items() if state is not None])
    section.blocks.append(
        "Whether every start leads to the drug-free state is left open. A sufficient condition for "
        f"that fails: {reasons}."
    )
