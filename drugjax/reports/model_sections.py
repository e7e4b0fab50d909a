"""The parts of a report that need only a model. Each adds to the section that it is given."""

import numpy as np
import pandas as pd

from drugjax.analysis.bifurcation import bifurcation
from drugjax.analysis.equilibria import equilibria
from drugjax.analysis.global_stability import global_stability
from drugjax.analysis.reproduction import drug_free, r0
from drugjax.analysis.sensitivity import endemic_sensitivity, interactions, sensitivity
from drugjax.checks.findings import listed
from drugjax.checks.identifiability import model_identifiability
from drugjax.errors import InputError
from drugjax.model.model import Model, equations_of, limits_of, parameter_info
from drugjax.model.printer import to_text
from drugjax.reports.blocks import Formulas, Picture, Section, Table, named, shown
from drugjax.reports.diagram import plot_diagram
from drugjax.reports.model_plots import plot_trajectories
from drugjax.reports.r0_plots import plot_bifurcation, plot_indices
from drugjax.sweeps.global_sensitivity import global_sensitivity


def r0_headline(section: Section, model: Model) -> None:
    value = float(r0(model))
    meaning = (
        "use can spread from a few users" if value > 1 else "use cannot spread from a few users"
    )
    section.headlines.append(
        f"R0 is {value:.4g}, so {meaning}. The parameters are assumed, not fitted, so this figure "
        "has no interval."
    )
    section.blocks.append(
        "R0 is taken at the drug-free state "
        f"{', '.join(f'{k} = {shown(v)}' for k, v in drug_free(model).items() if v)}."
    )


def diagram(section: Section, model: Model) -> None:
    section.blocks.append(Picture("Compartments and the flows between them.", plot_diagram(model)))


def formulas(section: Section, model: Model) -> None:
    equations = equations_of(model)
    lines = [f"{name} = {to_text(value)}" for name, value in equations.lets]
    slopes = equations.balance([flow for _, flow in equations.written_flows])
    lines += [
        f"d{name}/dt = {to_text(slope)}"
        for name, slope in zip(equations.compartments, slopes, strict=True)
    ]
    section.blocks.append(
        Formulas([line.replace(" * ", "\u200a·\u200a").replace(" - ", " − ") for line in lines])
    )


def values(section: Section, model: Model) -> None:
    known = parameter_info(type(model))
    rows = [(name, float(value), known[name].about) for name, value in model.parameters.items()]
    unit = f" Rates are per {model.time_unit}." if model.time_unit else ""
    section.blocks.append(
        Table(f"Parameters.{unit}", pd.DataFrame(rows, columns=["parameter", "value", "meaning"]))
    )
    start = pd.DataFrame(
        [(n, float(model.initial[n]), model.labels.get(n, "")) for n in model.compartments],
        columns=["compartment", "value", "meaning"],
    )
    if model.population:
        start.insert(2, "people", start["value"] * model.population)
    section.blocks.append(Table("The initial state.", start))


def trajectories(section: Section, model: Model, until: float) -> None:
    section.blocks.append(
        Picture("Each compartment, from the initial state.", plot_trajectories(model, until))
    )


def lever_sentence(model: Model, indices: pd.Series) -> str:
    """Names the three largest indices, and any that tie with the third."""
    ranked = indices[indices.abs() > 1e-9].sort_values(
        key=lambda v: v.abs().round(9), ascending=False, kind="stable"
    )
    if ranked.empty:
        return "No parameter moves R0."
    top = ranked[ranked.abs() >= ranked.abs().iloc[:3].min() * (1 - 1e-6)].head(6)
    about = {
        name: f"{info.about}, " * bool(info.about)
        for name, info in parameter_info(type(model)).items()
    }
    levers = listed([f"{name} ({about[str(name)]}{index:+.2f})" for name, index in top.items()])
    return (
        f"The strongest levers on R0 are {levers}. Each figure is the % change in R0 for 1% more."
    )


def local_indices(section: Section, model: Model) -> None:
    indices = sensitivity(model)
    table = indices.to_pandas().round(12).sort_values(key=abs, ascending=False, kind="stable")
    section.headlines.append(lever_sentence(model, table))
    if idle := [
        name for name, index in table.items() if index == 0 and model.parameters[str(name)] != 0
    ]:
        section.headlines.append(
            f"{listed(list(map(str, idle)))} {'does' if len(idle) == 1 else 'do'} not move R0 at "
            "all."
        )
    section.blocks += [
        Picture("Normalised sensitivity indices of R0.", plot_indices(indices)),
        Table("Indices of R0.", named(table.to_frame("index"), "parameter")),
    ]


def pairs(section: Section, model: Model) -> None:
    table = interactions(model)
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
        section.blocks.append(
            Table(
                (
                    "The largest interactions: 1% more of one parameter adds a hundredth of this "
                    "to "
                    "the other's index."
                ),
                frame.head(6),
            )
        )


def over_ranges(section: Section, model: Model) -> None:
    table = global_sensitivity(model, count=2048).sort_values("total", ascending=False)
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
    )
    section.blocks.append(
        Table(caption, named(table[list(columns)].round(3).rename(columns=columns), "parameter"))
    )


def long_run_indices(section: Section, model: Model) -> None:
    table = endemic_sensitivity(model).loc[list(model.parameters)].dropna(axis=1, how="all")
    if model.users and not set(model.users) & set(table):
        raise InputError("use dies out, so there is no endemic state")
    section.blocks.append(
        Table(
            "Indices of the long-run state: its % change for 1% more of each parameter.",
            named(table.round(3), "parameter"),
        )
    )


def confounding(section: Section, model: Model) -> None:
    found = model_identifiability(model)
    section.blocks += ["Suppose that every compartment were observed exactly.", *found.findings()]
    section.headlines += [
        f"A limit for any data: {sentence[0].lower()}{sentence[1:]}" for sentence in found.sentences
    ]


def steady_states(section: Section, model: Model) -> None:
    found = equilibria(model)
    if not found:
        raise InputError("the search found no equilibrium")
    table = found.to_pandas()
    shares = f" States are shares of {model.population:,.0f} people." if model.population else ""
    section.blocks.append(Table(f"Equilibria. {found.note}{shares}", table))
    for one in found:
        if one.stable and not one.drug_free and model.users:
            users = sum(one.state[name] for name in model.users) * (model.population or 1)
            section.headlines.append(
                f"Use can persist: there is a stable endemic state with {shown(users)} people in "
                f"{listed(tuple(model.users))}."
            )


def branches(section: Section, model: Model) -> None:
    equations, indices, limits = equations_of(model), sensitivity(model), limits_of(model)
    elsewhere = {name for flow in equations.flows if not flow.new for name in flow.rate.names}
    # A parameter in proportion to R0 can take it across 1; one of initiation is the usual choice.
    strong = min(0.95, max(map(abs, indices.values()), default=0))
    if strong <= 1e-6:
        raise InputError("no parameter moves R0")
    name = max(
        indices,
        key=lambda n: (
            abs(indices[n]) >= strong,
            n not in elsewhere and limits[n][1] > 1,
            round(indices[n], 6),
        ),
    )
    own, index = model.parameters[name], indices[name]
    if own < 0:
        raise InputError(f"{name} is negative; choose its range with the bifurcation command")
    crossing = own * float(r0(model)) ** np.clip(-1 / index, -5, 5)
    low, high = np.clip([0.05 * min(own, crossing), 2 * max(own, crossing)], *limits[name])
    result = bifurcation(model, name, low, high)
    section.blocks += [
        *result.findings(),
        Picture(
            f"Equilibria as {name} varies. The model has {name} = {own:.4g}.",
            plot_bifurcation(result),
        ),
    ]
    section.headlines += [sentence for sentence in result.findings() if "not enough" in sentence]


def stability_conditions(section: Section, model: Model) -> None:
    section.blocks.append(" ".join(global_stability(model).findings()))
