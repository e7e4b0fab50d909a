"""What a model's numbers stand for: which are people, and which parameters a policy could move."""

import re
from collections.abc import Sequence

import numpy as np

from drugjax.checks.trust import listed
from drugjax.errors import require_known
from drugjax.model.declarations import setting
from drugjax.model.equations import Equations
from drugjax.model.model import Model, equations_of, parameter_info
from drugjax.reports.blocks import shown
from drugjax.solve.varying import name_in

_DEATH = re.compile(r"(?<![a-z])(deaths?|dead|die[sd]?|dying|mortality|fatal(ity)?)(?![a-z])")
_ROUNDING = 0.02  # how far published shares may be from adding up to 1


def _units(model: Model) -> dict[str, str]:
    return dict(setting(type(model), "units") or {})


def people_in(model: Model) -> tuple[str, ...]:
    """The compartments of people. One that nobody moves to or from, as a drug supply, is not."""
    equations, units = equations_of(model), _units(model)
    moves = [*equations.flows, *(own for jump in equations.jumps for own in jump.transfers)]
    pairs = [{own.source, own.target} for own in moves if own.source != own.target]
    linked = {name for pair in pairs if None not in pair for name in pair}
    return tuple(
        name
        for name in equations.compartments
        if (units[name] == "people" if name in units else name in linked or not linked)
    )


def in_shares(model: Model) -> bool:
    """Whether the people add up to 1, with no `population` to say how many that is."""
    total = sum(np.sum(model.initial[name]) for name in people_in(model))
    return not model.population and bool(abs(total - 1) <= _ROUNDING)


def unit_of(model: Model, label: str) -> str:
    name = name_in(label)
    if name in people_in(model):
        return "share of the population" if in_shares(model) else "people"
    return _units(model).get(name, "amount" if name in model.compartments else "running total")


def scale_of(model: Model, label: str) -> float:
    """What turns a state into `unit_of`."""
    return (model.population or 1) if name_in(label) in people_in(model) else 1


def amounts(model: Model, state: dict[str, float], names: Sequence[str]) -> str:
    """Such as "5,031 people in U (1,245) and Q (3,786), and D at 1,487"."""
    people = [name for name in names if name in people_in(model)]

    def size(value: float) -> str:
        if in_shares(model):
            return f"{100 * value:.3g}%"
        return shown(float(value * (model.population or 1)))

    parts = []
    if people:
        each = [f"{n} ({size(state[n])})" if 1 < len(people) <= 6 else n for n in people]
        kind = "of the population" if in_shares(model) else "people"
        parts.append(f"{size(sum(state[name] for name in people))} {kind} in {listed(each)}")
    parts += [
        f"{name} at {shown(float(state[name]))} {_units(model).get(name, '')}".rstrip()
        for name in names
        if name not in people
    ]
    return ", and ".join(parts)


def _demography(equations: Equations, people: Sequence[str]) -> set[str]:
    """The names used only by flows in which people enter the population, leave it or die."""
    inside, outside = set[str](), set[str]()
    for flow in equations.flows:
        crosses = None in (flow.source, flow.target) and (flow.source or flow.target) in people
        dies = _DEATH.search(f"{flow.name} {flow.target}".lower())
        if (crosses or dies or flow.along) and not flow.new:
            outside |= flow.rate.names
        else:
            inside |= flow.rate.names
    return outside - inside


def levers_of(model: Model) -> tuple[str, ...]:
    """Those that the model lists as `levers`, or else all but rates of entry, exit and death."""
    known = parameter_info(type(model))
    if (declared := setting(type(model), "levers")) is not None:
        require_known("parameter", declared, [*known, *equations_of(model).series])
        return tuple(declared)
    fixed = _demography(equations_of(model), people_in(model))
    return tuple(name for name in known if name not in fixed)


def why_not_levers(model: Model) -> str:
    if setting(type(model), "levers") is not None:
        return "which the model does not list among its levers"
    return "but rates of entry, ageing, exit and death are not counted as levers"
