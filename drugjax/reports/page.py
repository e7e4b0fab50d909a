"""One self-contained HTML page for a model or a fit."""

import functools
import importlib.resources
import warnings
from collections.abc import Callable
from typing import Any

import jinja2

from drugjax.checks.posterior import Posterior
from drugjax.checks.run import Progress
from drugjax.checks.versions import versions
from drugjax.errors import DrugjaxWarning, InputError, NumericalError
from drugjax.model.model import Model, equations_of, inputs_of, start_of, title_of
from drugjax.reports import fit_sections as of_fit
from drugjax.reports import model_sections as of_model
from drugjax.reports import structure_sections as structure
from drugjax.reports.blocks import Section

Part = tuple[str, Callable[[Section], None]]
_CONVENTION = (
    "R0 is the spectral radius of the next-generation matrix at the drug-free equilibrium. Only "
    "the "
    "flows marked new create users; relapse and progression count as transitions."
)


def _parts(subject: Any, **functions: Any) -> list[Part]:
    def part(function: Any, section: Section) -> None:
        function(section, subject)

    return [(name.replace("_", " "), functools.partial(part, f)) for name, f in functions.items()]


def _last_time(model: Model) -> float:
    ends = [float(series.times[-1]) for series in inputs_of(model).values()]
    return max((end for end in ends if end > start_of(model)), default=start_of(model) + 100)


def _assumed(section: Section, model: Model) -> None:
    strata = equations_of(model).strata
    alike = "cell are alike" if strata else "compartment are alike and mix evenly"
    section.blocks.append(f"Every value above is assumed, and people in a {alike}.")


def _model_plan(model: Model, until: float | None) -> dict[str, list[Part]]:
    until = _last_time(model) if until is None else until
    through_time = functools.partial(of_model.trajectories, until=until)
    return {
        "The model": _parts(
            model,
            The_diagram=structure.diagram,
            The_equations=structure.formulas,
            R0=of_model.r0_headline,
            The_values=structure.values,
            The_trajectories=through_time,
            The_effective_number=functools.partial(of_model.effective, until=until),
        ),
        "Fit and diagnostics": [("The fit", _no_fit)],
        "Sensitivities": _parts(
            model,
            Indices_of_R0=of_model.local_indices,
            Interactions=of_model.pairs,
            Global_indices=of_model.over_ranges,
            Indices_of_the_endemic_state=of_model.long_run_indices,
        ),
        "Equilibria and bifurcation": _parts(
            model,
            Equilibria=of_model.steady_states,
            The_bifurcation_diagram=of_model.branches,
            Global_stability=of_model.stability_conditions,
        ),
        "What data could not tell": _parts(model, Identifiability=of_model.confounding),
        "Assumptions": _parts(model, Assumptions=_assumed),
    }


def _no_fit(section: Section) -> None:
    raise InputError("this report is for a model that was not fitted to data")


def _fit_plan(fit: Posterior, progress: Progress, refit: bool) -> dict[str, list[Part]]:
    def at_centre(function: Any, section: Section, _: Any) -> None:
        if fit._program.layout.varying:
            raise InputError("the fitted rates change in time")
        function(section, fit.model())
        section.headlines.clear()  # one draw's numbers are no finding about the posterior

    def centre(section: Section, _: Any) -> None:
        when = " Rates that vary are shown at one time." if fit._program.layout.varying else ""
        section.blocks.append(
            "Values, equilibria and the bifurcation are those of one central draw from the "
            f"posterior.{when}"
        )
        structure.values(section, fit.model())

    def branches(section: Section, _: Any) -> None:
        at_centre(of_model.branches, section, None)
        section.headlines += [
            f"At a central draw, {b}"
            for b in section.blocks
            if isinstance(b, str) and "not enough" in b
        ]

    drifts = functools.partial(of_fit.drifts, progress=progress, refit=refit)
    return {
        "The model": _parts(
            fit.calibration.model,
            The_diagram=structure.diagram,
            The_equations=structure.formulas,
            The_values=centre,
        ),
        "Fit and diagnostics": _parts(
            fit,
            The_estimates=of_fit.estimates,
            Predictive_checks=of_fit.predictions,
            R0_at_other_drifts=drifts,
            R0_under_other_priors=of_fit.prior_shifts,
        ),
        "Sensitivities": _parts(fit, Indices_of_R0=of_fit.indices),
        "Equilibria and bifurcation": _parts(
            fit,
            Equilibria=functools.partial(at_centre, of_model.steady_states),
            The_bifurcation_diagram=branches,
        ),
        "What the data could not tell": _parts(fit, Identifiability=of_fit.unknowns),
        "Assumptions": _parts(fit, Assumptions=of_fit.assumptions),
    }


def _gist(reason: str) -> str:
    return reason.partition(", because")[0]


def _build(title: str, parts: list[Part], progress: Progress, said: set[str]) -> Section:
    """`said` holds the reasons and warnings that are on the page already."""
    section, reasons = Section(title), dict[str, list[str]]()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DrugjaxWarning)
        for name, add in parts:
            progress(title, 1 / len(parts))
            try:
                add(section)
            except (InputError, NumericalError) as error:
                reason = str(error).replace("`", "").rstrip(".")
                if name == "R0":
                    section.headlines.append(f"{reason[0].upper()}{reason[1:]}.")
                    said.add(_gist(reason))
                else:
                    reasons.setdefault(
                        _gist(reason) if _gist(reason) in said else reason, []
                    ).append(name)
    for reason, names in reasons.items():
        section.left_out.append(f"{'; '.join(names)}: left out, as {reason}.")
        said.add(_gist(reason))
    for own in caught:
        if (text := str(own.message)) not in said:
            said.add(text)
            section.blocks += [f"Note: {text}."] * issubclass(own.category, DrugjaxWarning)
            warnings.warn_explicit(own.message, own.category, own.filename, own.lineno)
    return section


def page_html(title: str, subtitle: str, findings: list[str], sections: list[Section]) -> str:
    source = importlib.resources.files("drugjax.reports").joinpath("page.html")
    template = jinja2.Environment(
        autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined
    ).from_string(source.read_text(encoding="utf-8"))
    return template.render(title=title, subtitle=subtitle, findings=findings, sections=sections)


def render(subject: Model | Posterior, until: float | None, refit: bool, progress: Progress) -> str:
    fit = subject if isinstance(subject, Posterior) else None
    model = subject.calibration.model if isinstance(subject, Posterior) else subject
    equations_of(model)
    plan = _fit_plan(fit, progress, refit) if fit else _model_plan(model, until)
    said: set[str] = set()
    sections = [_build(title, parts, progress, said) for title, parts in plan.items()]
    sections[-1].blocks += [_CONVENTION] * bool(model.users)
    sources = [f"Model: {model.citation}." if model.citation else "The model names no source."]
    if fit:
        sources += [f"Data: {fit.calibration.sources}"] * bool(fit.calibration.sources)
        sources.append(
            f"Fitted by {fit.record.method} with seed {fit.record.seed}, using "
            f"{_listed(fit.record.versions)}."
        )
    sections.append(
        Section(
            "Sources and versions", [*sources, f"This page was made with {_listed(versions())}."]
        )
    )
    return page_html(
        title=fit.calibration.name if fit else title_of(model),
        subtitle=f"A fit of the model {title_of(model)}" if fit else "A compartmental model",
        findings=[sentence for section in sections for sentence in section.headlines],
        sections=sections,
    )


def _listed(found: dict[str, str]) -> str:
    return ", ".join(f"{name} {version}" for name, version in found.items())
