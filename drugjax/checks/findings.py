"""A posterior in plain sentences."""

import numpy as np
import pandas as pd

from drugjax.calibration.calibration import Calibration
from drugjax.checks.bounds import pressed_bounds
from drugjax.checks.indices import why_none_at_a_draw
from drugjax.checks.posterior import Posterior
from drugjax.checks.trust import listed, some
from drugjax.rounding import amount, estimate
from drugjax.sampling.nuts import MAX_TREE_STEPS

_HALF_THE_VARIANCE = 2**0.5
_APPROXIMATIONS = {
    "map": "Approximate: the intervals come from a normal curve at the posterior's mode.",
    "svi": "Approximate: variational inference, whose intervals are often too narrow.",
}


def probability(share: float) -> str:
    """As in "= 0.62". Draws cannot show that something is certain."""
    return f"= {share:.2f}" if 0.005 < share < 0.995 else "> 0.99" if share > 0.5 else "< 0.01"


def assumption(calibration: Calibration) -> str:
    unit = calibration.model.time_unit or "unit of time"
    sentences = []
    if snapshot := calibration.snapshot:
        sentences.append(
            f"The fit assumes that {listed(tuple(snapshot.steady))} change by no more than about "
            f"{100 * snapshot.drift:g}% a {unit} over {snapshot.horizon:g} {unit}s, "
            "and the result depends on that and on the priors."
        )
    if fitted := calibration.split()[0]:
        laws = listed([f"{one.name} follows {one.likelihood}" for one in fitted])
        sentences.append(f"The fit assumes the model, the priors, and that {laws}.")
    return " ".join([*sentences, calibration.assumption]).strip()


def r0_sentences(posterior: Posterior) -> list[str]:
    if posterior.record.no_r0:
        return [f"T{posterior.record.no_r0[1:]}."]
    if posterior.p_r0_above_1 is None:
        reason = why_none_at_a_draw(posterior) if posterior._valid().any() else None
        return ["There is no R0 at any draw." + f" At the first, {reason}." * bool(reason)]
    calibration, row = posterior.calibration, posterior._summary.loc["R0"]
    when = "" if calibration.r0_at is None else f", with rates held as at {calibration.r0_at:g},"
    after = estimate(row["median"], row["lower"], row["upper"], "95% interval")
    before = estimate(row["prior_median"], row["prior_lower"], row["prior_upper"])
    sentences = [
        f"R0{when} is {after}, and P(R0 > 1) {probability(posterior.p_r0_above_1)}.",
        f"The priors alone give {before}.",
    ]
    if calibration.published_r0 is not None:
        sentences[-1] += f" The paper gives {calibration.published_r0:g}."
    if apart := posterior._program.layout.model.independent:
        sentences[0] += (
            f" It is the largest among the levels of {listed(apart)}, which do not interact."
        )
    return [*sentences, *_learnt(row)]


def _learnt(row: pd.Series) -> list[str]:
    if not np.isfinite(times := row["narrowing"]):
        return []
    change = f"{amount(times, 2)} times narrower" if times >= 1.05 else "no narrower"
    change = f"made its interval {change}{', on a log scale' * bool(row['logarithmic'])}"
    if times >= _HALF_THE_VARIANCE:
        return [f"The data {change}."]
    if row["prior_lower"] < row["median"] < row["prior_upper"]:
        return [f"R0 is mostly its prior: the data {change}."]
    return [f"The data moved R0 out of its prior's interval, and {change}."]


def cautions(posterior: Posterior) -> list[str]:
    record, found = posterior.record, list(posterior.record.notes)
    for group in ("prior", "posterior"):
        invalid = ~posterior._valid(group)
        if invalid.any():
            found.append(
                f"{invalid.mean():.1%} of the {group} draws put a value outside its range, and "
                "are left out."
            )
        if (
            not record.no_r0
            and (missing := np.isnan(posterior.draws("R0", group)) & ~invalid).any()
        ):
            found.append(
                f"{missing.mean():.1%} of the {group} draws have no R0, and are left out of its "
                "summary."
            )
    if len(record.modes) > 1 and "share" not in record.modes[0]:
        gaps = listed(
            [f"{record.modes[0]['log_density'] - m['log_density']:.1f}" for m in record.modes[1:]]
        )
        found.append(
            f"The starts reached {len(record.modes)} modes. This is the highest; the log density "
            f"of the rest is lower by {gaps}."
        )
    if (
        record.method == "nuts"
        and (
            deep := np.mean(np.asarray(posterior.data["sample_stats"]["n_steps"]) >= MAX_TREE_STEPS)
        )
        > 0.05
    ):
        found.append(
            f"{deep:.0%} of the transitions reached the longest path that NUTS allows, so "
            "sampling was slow."
        )
    return found


def diagnostics_sentence(posterior: Posterior) -> str:
    if posterior.record.method != "nuts":
        return _APPROXIMATIONS[posterior.record.method]
    table = posterior.summary()
    late = int(posterior.data["sample_stats"]["failed_solves"].sum())
    return (
        f"Largest R-hat {table['r_hat'].max():.3f}, smallest bulk ESS "
        f"{table['ess_bulk'].min():,.0f}, "
        f"divergences {posterior.divergences}. Proposals rejected for a failed solve: "
        f"{posterior.record.failed_solves} in all, {late} after warm-up."
    )


def uninformed_sentence(posterior: Posterior) -> str:
    names = posterior.uninformed
    return f"The data did not inform {listed(names) if len(names) <= 20 else some(names)}."


def findings(posterior: Posterior) -> list[str]:
    sentences = [f"Do not trust this fit: {problem}." for problem in posterior.problems]
    sentences += r0_sentences(posterior)
    if posterior.uninformed:
        sentences.append(uninformed_sentence(posterior))
    return [
        *sentences,
        *pressed_bounds(posterior),
        assumption(posterior.calibration),
        *cautions(posterior),
        diagnostics_sentence(posterior),
    ]
