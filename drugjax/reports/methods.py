"""A paragraph on a model's methods, to paste into a paper."""

import numpy as np

from drugjax.analysis.drug_free import why_no_r0
from drugjax.checks.trust import listed
from drugjax.checks.versions import in_words, versions
from drugjax.model.model import Model, equations_of, title_of
from drugjax.reports.blocks import Quotation, Section


def solver_words(tolerance: float, may_be_stiff: bool) -> str:
    written = np.format_float_scientific(tolerance, trim="-", exp_digits=1)
    stiff = ", or by RODAS where stiff" * may_be_stiff
    return f"by Tsitouras's adaptive 5(4) method{stiff}, at a relative tolerance of {written}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def model_sentences(model: Model) -> list[str]:
    equations = equations_of(model)
    names = [f"{n} ({model.labels[n]})" if n in model.labels else n for n in equations.compartments]
    strata = [f"{name} ({counted(len(own), 'level')})" for name, own in equations.strata.items]
    found = [
        f"We used the deterministic compartmental model {title_of(model)}"
        + f" ({model.citation})" * bool(model.citation)
        + f", with the compartment{'s' * (len(names) > 1)} {listed(names)}"
        + (f", stratified by {listed(strata)}." if strata else ".")
    ]
    alike = "cell" if strata else "compartment"
    found.append(
        f"It has {counted(len(equations.declared), 'flow')}, and does not distinguish between the "
        f"members of a {alike}."
    )
    if series := equations.series:
        found.append(f"Its rates use the time series {listed(series)}.")
    if events := list(dict(equations.events)):
        found.append(f"The state jumps at the event{'s' * (len(events) > 1)} {listed(events)}.")
    return found


def r0_sentence(model: Model, when: str = "") -> str:
    new = [name for name, flow in equations_of(model).declared if flow.new]
    return (
        "R0 is the spectral radius of the next-generation matrix at the drug-free "
        f"equilibrium{when}"
        f", with {listed(model.users)} as users and {listed(new)} as the only "
        f"flow{'s that create' if len(new) > 1 else ' that creates'} new users."
    )


def of_model(section: Section, model: Model) -> None:
    sentences = [
        *model_sentences(model),
        "Every parameter and initial value was taken as given.",
        f"The equations were solved {solver_words(1e-8, may_be_stiff=True)}.",
    ]
    if not why_no_r0(equations_of(model)):
        sentences += [
            r0_sentence(model),
            "A sensitivity index is the derivative of log R0 by the log of a parameter, found by "
            "automatic differentiation.",
        ]
    section.blocks.append(
        Quotation(" ".join([*sentences, f"The software was {in_words(versions())}."]))
    )
