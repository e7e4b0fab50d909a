"""What a model's page holds, in order."""

import functools
import warnings
from collections.abc import Callable

from drugjax.api.chance import extinction, simulate_runs
from drugjax.errors import DrugjaxWarning
from drugjax.model.model import Model, inputs_of, start_of, title_of
from drugjax.reports import chance_sections, methods
from drugjax.reports import model_sections as results
from drugjax.reports import structure_sections as structure
from drugjax.reports.blocks import Section
from drugjax.reports.page import Plan, build, page_html


def _last_time(model: Model) -> float:
    ends = [float(series.times[-1]) for series in inputs_of(model).values()]
    return max((end for end in ends if end > start_of(model)), default=start_of(model) + 100)


def _dying_out(section: Section, model: Model) -> None:
    chance_sections.require_people(model)
    chance_sections.dying_out(section, extinction(model))


def _random_runs(section: Section, model: Model, until: float) -> None:
    times = chance_sections.times_for_runs(model, until)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DrugjaxWarning)  # the section gives the runs' cautions
        runs = simulate_runs(model, times, chance_sections.RUNS, max_jumps=chance_sections.JUMPS)
    chance_sections.random_runs(section, runs)


def model_page(model: Model, until: float | None, progress: Callable[[str, float], None]) -> str:
    end = _last_time(model) if until is None else until
    part = functools.partial(functools.partial, model=model)
    plan: Plan = {
        "The model": {
            "the diagram": part(structure.diagram),
            "the equations": part(structure.formulas),
            "the values": part(structure.values),
        },
        "Strata": {"the strata": part(structure.strata)},
        "Inputs and events": {
            "the inputs": part(structure.inputs, until=end),
            "the events": part(structure.events),
        },
        "R0": {"R0": part(results.r0_headline)},
        "Through time": {
            "the trajectories": part(results.trajectories, until=end),
            "the effective reproduction number": part(results.effective, until=end),
        },
        "Sensitivities": {
            "indices of R0": part(results.local_indices),
            "interactions": part(results.pairs),
            "global indices": part(results.over_ranges),
            "indices of the long-run state": part(results.long_run_indices),
        },
        "Equilibria and bifurcation": {
            "equilibria": part(results.steady_states),
            "the bifurcation diagram": part(results.branches),
            "global stability": part(results.stability_conditions),
        },
        "Chance": {
            "extinction": part(_dying_out),
            "random runs": part(_random_runs, until=end),
        },
        "What data could not tell": {"identifiability": part(results.confounding)},
        "Methods": {"the methods": part(methods.of_model)},
    }
    return page_html(title_of(model), "A compartmental model", build(plan, progress))
