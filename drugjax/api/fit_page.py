"""What a fit's page holds, in order."""

import functools
from collections.abc import Callable

from drugjax.api.chance import posterior_extinction
from drugjax.api.fit import Fit
from drugjax.calibration.calibration import Calibration
from drugjax.checks.run import Progress
from drugjax.errors import InputError
from drugjax.model.model import Model, title_of
from drugjax.reports import chance_sections, fit_methods, fit_sections, forecast_sections
from drugjax.reports import model_sections as results
from drugjax.reports import structure_sections as structure
from drugjax.reports.blocks import Section
from drugjax.reports.page import Part, Plan, build, page_html


def fit_page(fit: Fit, until: float | None, refit: bool, progress: Progress) -> str:
    calibration, centre = fit.calibration, functools.cache(fit.model)
    times = forecast_sections.course_times(fit, until)
    part = functools.partial(functools.partial, fit=fit)
    written = functools.partial(functools.partial, model=calibration.model)
    fitted = {*fit._program.layout.changed, *calibration.set, *calibration.priors}

    def at_centre(add: Callable[[Section, Model], None]) -> Part:
        def run(section: Section) -> None:
            if fit._program.layout.varying:
                raise InputError("the fitted rates change in time")
            add(own := Section(""), centre())
            section.blocks += ["These are of one central draw from the posterior.", *own.blocks]
            # One draw's numbers are no finding about the posterior, but its warning is.
            for line in filter(lambda line: "not enough" in line, own.headlines):
                section.blocks.remove(line)
                section.headlines.append(f"At a central draw from the posterior: {line}")

        return run

    def dying_out(section: Section) -> None:
        if fit.record.no_r0:
            raise InputError(fit.record.no_r0)
        chance_sections.require_people(centre())
        chance_sections.posterior_dying_out(section, posterior_extinction(fit))

    plan: Plan = {
        "The model": {
            "the diagram": written(structure.diagram),
            "the equations": written(structure.formulas),
        },
        "Data, priors and assumptions": {"the assumptions": part(fit_sections.assumptions)},
        "Strata": {"the strata": written(structure.strata, without=fitted)},
        "Inputs and events": {
            "the inputs": written(structure.inputs, until=times[-1], without=fitted),
            "the events": written(structure.events),
        },
        "Estimates": {
            "the estimates": part(fit_sections.estimates),
            "correlations": part(fit_sections.correlations),
        },
        "The fit and a forecast": {
            "the forecast": lambda own: forecast_sections.course(own, fit, centre(), times),
            "the effective reproduction number": part(forecast_sections.effective, times=times),
        },
        "Checks": {
            "diagnostics": part(fit_sections.diagnostics),
            "predictive checks": part(fit_sections.predictions),
            "R0 at other drifts": part(fit_sections.drifts, progress=progress, refit=refit),
            "R0 under other priors": part(fit_sections.prior_shifts),
        },
        "Sensitivities": {"indices of R0": part(fit_sections.indices)},
        "Equilibria and bifurcation": {
            "equilibria": at_centre(results.steady_states),
            "the bifurcation diagram": at_centre(results.branches),
        },
        "Chance": {"extinction": dying_out},
        "What the data could not tell": {"identifiability": part(fit_sections.unknowns)},
        "Methods": {"the methods": part(fit_methods.of_fit)},
    }
    title = about = f"A fit of the model {title_of(calibration.model)}"
    subtitle = "Estimates are medians, with 95% intervals in brackets."
    if calibration.name != Calibration.name:
        title, subtitle = calibration.name, f"{about}. {subtitle}"
    return page_html(title, subtitle, build(plan, progress))
