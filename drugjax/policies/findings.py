"""A comparison in sentences that a decision-maker can quote."""

import math
from collections.abc import Mapping

from drugjax.checks.trust import listed
from drugjax.policies.comparison import Comparison
from drugjax.policies.estimates import summary
from drugjax.policies.information import MIN_DRAWS
from drugjax.policies.problem import COST, QALYS
from drugjax.rounding import amount, with_interval

_SCENARIOS_IN_WORDS = 6
_LEVERS_IN_WORDS = 8
Summary = Mapping[str, float]


def _money(found: Comparison, value: float | str) -> str:
    figure = value if isinstance(value, str) else amount(value)
    return f"{figure} {found.problem.about.get('currency', '')}".strip()


def _chance(probability: float) -> str:
    if 0.005 <= probability <= 0.995:
        return f"{probability:.0%}"
    return "over 99%" if probability > 0.5 else "under 1%"


def _change(found: Comparison, outcome: str, difference: Summary) -> str:
    word = "QALYs" if outcome == QALYS else outcome
    if not any(difference[key] for key in ("mean", "lower", "upper")):
        return f"leaves {word} the same"
    sign = math.copysign(1, difference["mean"])
    low, high = sorted(sign * difference[end] for end in ("lower", "upper"))
    size, interval = amount(abs(difference["mean"])), ""
    if amount(low, 6) != amount(high, 6):
        size, *ends = with_interval(abs(difference["mean"]), low, high)
        interval = f" ({' to '.join(ends)})"
    if outcome == COST:
        verb = "costs an extra" if sign > 0 else "saves"
        return f"{verb} {_money(found, size)}{interval}"
    if outcome == QALYS:
        return f"{'gains' if sign > 0 else 'loses'} {size} QALYs{interval}"
    return f"{'raises' if sign > 0 else 'lowers'} {word} by {size}{interval}"


def _changes(found: Comparison, differences: Mapping[str, Summary]) -> str:
    order = sorted(differences, key=lambda name: (name == COST, name == QALYS))
    return listed([_change(found, name, differences[name]) for name in order])


def _against_comparator(found: Comparison, name: str) -> str:
    differences = found.differences[name]
    sentence = f'Against "{found.names[0]}", "{name}" {_changes(found, differences)}'
    if found.has_economics:
        cost, qalys = differences[COST]["mean"], differences[QALYS]["mean"]
        if cost * qalys > 0:
            each = "per QALY gained" if qalys > 0 else "saved per QALY lost"
            sentence += f": {_money(found, cost / qalys)} {each}"
        elif cost * qalys < 0:
            sentence += ": cheaper and better" if qalys > 0 else ": dearer and worse"
    return f"{sentence}."


def _choice(found: Comparison) -> list[str]:
    if found.problem.threshold is None or len(found.names) == 1:
        return []
    benefit = found.net_benefit
    best = max(benefit, key=lambda name: benefit[name]["mean"])
    other = max((n for n in benefit if n != best), key=lambda name: benefit[name]["mean"])
    draws = found.benefit_draws()
    lead = summary((draws[best] - draws[other]).to_numpy())
    price = f"If a QALY is worth {_money(found, found.problem.threshold)}"
    if not lead["mean"]:
        return [f'{price}, "{best}" and "{other}" are equally good choices.']
    size, low, high = with_interval(*(float(lead[key]) for key in ("mean", "lower", "upper")))
    sentence = (
        f'{price}, the best choice is "{best}": its net benefit is above that of "{other}" by '
        f"{_money(found, size if found.count > 1 else float(lead['mean']))}"
    )
    if found.count == 1:
        return [f"{sentence}."]
    sentence += (
        f" (95% interval {low} to {high}), and "
        f"the chance that it is the best is {_chance(found.acceptability[best])}."
    )
    if lead["mean"] < 2 * lead["mc_error"]:
        sentence += " That lead is within the Monte Carlo error: take more draws."
    return [sentence]


def _dominance(found: Comparison) -> list[str]:
    reasons = {
        "strong": "Ruled out, as another scenario gives as much health for no more money: {}.",
        "extended": "Ruled out, as a mix of two others gives more health for the money: {}.",
    }
    groups = {
        kind: [f'"{n}"' for n, own in found.dominated.items() if own == kind] for kind in reasons
    }
    steps = [
        f'to "{step["scenario"]}" at {_money(found, step["icer"])} per QALY'
        for step in found.frontier
        if step["against"] is not None
    ]
    cheapest = found.frontier[0]["scenario"] if steps else ""
    ladder = [f'From the cheapest, "{cheapest}", the efficient way up is {", then ".join(steps)}.']
    ruled_out = [reasons[kind].format(listed(names)) for kind, names in groups.items() if names]
    return ladder * bool(steps) + ruled_out if len(found.names) > 2 else []


def _information(found: Comparison) -> list[str]:
    if found.evpi is None or found.count == 1 or len(found.names) == 1:
        return []
    if not found.evpi:
        return ["No draw changes the choice, so measuring more would not change it."]
    sentence = f"Removing all uncertainty before choosing is worth {_money(found, found.evpi)}"
    if found.count < MIN_DRAWS:
        return [f"{sentence}. To say what is worth measuring takes {MIN_DRAWS} draws or more."]
    name, worth = next(iter(found.evppi.items()), ("", 0.0))
    if not worth:
        return [f"{sentence}; no one unknown would change the choice alone."]
    return [f"{sentence}; the one unknown most worth measuring is {name} ({_money(found, worth)})."]


def _allocation(found: Comparison) -> list[str]:
    asked, best = found.problem.allocate, found.allocation
    if asked is None or best is None:
        return []
    levers = [f"{name} = {value:.3g}" for name, value in best.values.items()]
    chosen = listed(levers) if len(levers) <= _LEVERS_IN_WORDS else "the levers in the table"
    sentences = [
        f"The best use found for a budget of {_money(found, asked.budget)} is {chosen}. Against "
        f'"{found.names[0]}", that {_changes(found, best.differences)}.'
    ]
    if best.marginal:
        verb = "raises" if best.marginal > 0 else "lowers"
        price = _money(found, 1 / abs(best.marginal))
        sentences.append(f"At the margin, a further {price} {verb} {asked.outcome} by 1.")
    else:
        sentences.append("Within the levers' bounds, a larger budget would buy nothing more.")
    if best.outcomes[COST] > asked.budget + max(1e-4 * abs(asked.budget), 2 * best.mc_errors[COST]):
        sentences.append(
            f"On the draws that the search did not see, the mean cost is over the budget by "
            f"{_money(found, best.outcomes[COST] - asked.budget)}; its Monte Carlo error is "
            f"{amount(best.mc_errors[COST])}."
        )
    return sentences


def findings(found: Comparison) -> list[str]:
    """Warnings first, then the answer. Numbers are means, with 95% intervals in brackets."""
    sentences = [f"Do not trust this result: {problem}." for problem in found.problems]
    sentences += _choice(found)
    others = found.names[1:]
    if found.net_benefit:
        others.sort(key=lambda name: -found.net_benefit[name]["mean"])
    sentences += [_against_comparator(found, name) for name in others[:_SCENARIOS_IN_WORDS]]
    if not others:
        totals = found.scenarios[found.names[0]]
        means = [f"{name} {amount(one['mean'])}" for name, one in totals.items()]
        sentences.append(f'Under "{found.names[0]}", the means are {listed(means)}.')
    if found.with_chance:
        for name in others[:_SCENARIOS_IN_WORDS]:
            changes = _changes(found, found.with_chance["differences"][name])
            sentences.append(f'With the chance in who moves when, "{name}" {changes}.')
        sentences += found.with_chance["notes"]
    sentences += _dominance(found) + _information(found) + _allocation(found)
    for reason, count in found.runs.failures.items():
        sentences.append(f"{count:,} draws were left out of every scenario, because {reason}.")
    return sentences
