"""A paragraph on a fit's methods, to paste into a paper."""

import numpy as np

from drugjax.calibration.calibration import Calibration, Snapshot
from drugjax.calibration.laws import PythonLaw, WrittenLaw
from drugjax.calibration.observe import Observe
from drugjax.checks.posterior import Posterior
from drugjax.checks.trust import listed
from drugjax.checks.versions import in_words, versions
from drugjax.reports.blocks import Quotation, Section
from drugjax.reports.methods import counted, model_sentences, r0_sentence, solver_words

_APPROXIMATIONS = {
    "map": "a normal distribution at its mode, on the unbounded scale",
    "svi": "a normal distribution on the unbounded scale, by variational inference",
}


def _series(one: Observe) -> str:
    ends = dict.fromkeys(f"{time:g}" for time in np.asarray(one.times)[[0, -1]])
    by = f" by {' and '.join(one.by)}" * bool(one.by)
    return (
        f"{one.name} ~ {one.likelihood} ({counted(np.size(one.times), 'row')}{by}, "
        f"{' to '.join(ends)})"
    )


def _snapshot(calibration: Calibration, snapshot: Snapshot) -> str:
    unit = calibration.model.time_unit or "time unit"
    rest = f", with {snapshot.remainder} making up the total" * bool(snapshot.remainder)
    return (
        f"The state at time {calibration.start:g} was taken as observed with a log-normal error of "
        f"{snapshot.error:g}{rest}, and the growth rate of {listed(snapshot.steady)} over the next "
        f"{snapshot.horizon:g} {unit}s as normal with mean 0 and standard deviation "
        f"{snapshot.drift:g} per {unit}."
    )


def _likelihood(calibration: Calibration) -> list[str]:
    (fitted, held_out), snapshot = calibration.split(), calibration.snapshot
    found = [_snapshot(calibration, snapshot)] if snapshot else []
    if fitted:
        found.append(
            f"The likelihood, with rows independent, was {'; '.join(map(_series, fitted))}."
        )
    if any(name.startswith("total(") for one in fitted for name in one.likelihood.names):
        found.append("Here total(f) is the flow f integrated over a row's period.")
    if hidden := sum(int(one.censored.sum()) for one in fitted):
        found.append(
            f"For {counted(hidden, 'row')} known only by bounds, it was the probability of "
            "that range."
        )
    return found + [f"Rows after time {calibration.until:g} were held out." for _ in held_out[:1]]


def _priors(fit: Posterior) -> list[str]:
    calibration, found = fit.calibration, []
    if priors := calibration.priors:
        laws = (
            f"{name}{' ~' if isinstance(law, WrittenLaw | PythonLaw) else ':'} {law}"
            for name, law in priors.items()
        )
        found.append(f"The priors, in NumPyro's parameterisation, were {'; '.join(laws)}.")
        found.append("Values outside a parameter's range had no posterior probability.")
    if calibration.set:
        found.append(
            f"We set {'; '.join(f'{n} = {given_text(v)}' for n, v in calibration.set.items())}."
        )
    model, changed = calibration.model, fit._program.layout.changed
    fixed = [
        f"{name} (by level)" if np.ptp(value) else f"{name} = {np.ravel(value)[0]:.6g}"
        for name, value in {**model.parameters, **model.initial}.items()
        if name not in changed
    ]
    return found + ([f"The values held fixed were {listed(fixed)}."] if fixed else [])


def given_text(value: object) -> str:
    if isinstance(value, int | float):
        return f"{value:,.12g}"
    return value if isinstance(value, str) else "a value for each level"


def _sampler(fit: Posterior) -> list[str]:
    record, sizes = fit.record, fit.data["posterior"].sizes
    posterior = f"posterior of the {counted(fit._program.size, 'unknown')}"
    if record.method != "nuts":
        return [
            f"The {posterior} was approximated by {_APPROXIMATIONS[record.method]}, from which we "
            f"took {sizes['chain'] * sizes['draw']:,} draws (seed {record.seed})."
        ]
    table, accept = fit._summary, record.target_accept or fit.calibration.sampler.target_accept
    return [
        f"We sampled the {posterior} with the No-U-Turn sampler, in "
        f"{counted(sizes['chain'], 'chain')} "
        f"of {sizes['draw']:,} draws after {fit.calibration.sampler.warmup:,} of warm-up (target "
        f"acceptance {accept:g}, seed {record.seed}).",
        f"The largest rank-normalised R-hat was {table['r_hat'].max():.3f}, the smallest bulk "
        f"effective sample size was {table['ess_bulk'].min():,.0f}, and "
        f"{counted(fit.divergences, 'transition')} diverged.",
    ]


def of_fit(section: Section, fit: Posterior) -> None:
    calibration, record = fit.calibration, fit.record
    held = "" if calibration.r0_at is None else f" and the rates of time {calibration.r0_at:g}"
    sentences = [
        *model_sentences(calibration.model),
        f"The equations were solved from time {calibration.start:g} "
        f"{solver_words(record.rtol, may_be_stiff=record.solver != 'explicit')}.",
        *[f"Data: {calibration.sources.rstrip('.')}."] * bool(calibration.sources),
        *_likelihood(calibration),
        *_priors(fit),
        *_sampler(fit),
        *["The fit did not pass its checks of convergence."] * bool(fit.problems),
        "We report posterior medians with 95% equal-tailed credible intervals.",
        *([] if record.no_r0 else [r0_sentence(calibration.model, held)]),
        *[f"The software was {in_words(record.versions)}."] * bool(record.versions),
    ]
    section.blocks.append(Quotation(" ".join(sentences)))
    if record.versions != versions():
        section.blocks.append(f"This page was made with {in_words(versions())}.")
