"""What a model's numbers stand for: which are people, and which parameters a policy could move."""

import itertools
import re
from collections.abc import Collection, Sequence

import numpy as np

from drugjax.checks.trust import listed
from drugjax.errors import require_known
from drugjax.model.declarations import setting
from drugjax.model.equations import Equations
from drugjax.model.model import Model, equations_of, parameter_info
from drugjax.reports.blocks import shown
from drugjax.rounding import amount
from drugjax.solve.varying import name_in

_BIRTH = re.compile(r"(?<![a-z])(births?|born|newborns?)(?![a-z])")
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


def _apart(model: Model) -> tuple[str, ...] | None:
    """The strata in each of whose levels the people add up to 1; None if they are not shares."""
    equations, people = equations_of(model), people_in(model)
    if model.population or not people:
        return None
    common = [n for n in equations.strata.names if all(n in equations.axes_of(p) for p in people)]
    for count in range(len(common) + 1):
        for kept in itertools.combinations(common, count):
            total = sum(
                np.sum(
                    model.initial[name],
                    tuple(i for i, axis in enumerate(equations.axes_of(name)) if axis not in kept),
                )
                for name in people
            )
            if np.all(np.abs(total - 1) <= _ROUNDING):
                return kept
    return None


def in_shares(model: Model) -> bool:
    """Whether the people add up to 1, with no `population` to say how many that is."""
    return _apart(model) is not None


def _averaged(model: Model, label: str, kept: Collection[str]) -> tuple[tuple[str, ...], int]:
    """The strata over which a label would add up shares of different populations, and how many."""
    equations, apart = equations_of(model), _apart(model)
    if not apart or name_in(label) not in people_in(model):
        return (), 1
    name, axes = name_in(label), equations.axes_of(name_in(label))
    cells = np.ravel(equations.places(label)) - equations.state_spans[name].start
    levels = dict(zip(axes, np.unravel_index(cells, equations.shape_of(name)), strict=True))
    over = tuple(axis for axis in apart if axis not in kept and np.ptp(levels[axis]))
    return over, equations.strata.size(over)


def unit_of(model: Model, label: str, kept: Collection[str] = ()) -> str:
    """Of the label's total, or of its totals by the strata that are `kept`."""
    name = name_in(label)
    if name not in people_in(model):
        return _units(model).get(name, "amount" if name in model.compartments else "running total")
    if over := _averaged(model, label, kept)[0]:
        return f"share, mean over {' and '.join(over)}"
    return "share of the population" if in_shares(model) else "people"


def scale_of(model: Model, label: str, kept: Collection[str] = ()) -> float:
    """What turns a state into `unit_of`."""
    if name_in(label) not in people_in(model):
        return 1
    return (model.population or 1) / _averaged(model, label, kept)[1]


def amounts(model: Model, state: dict[str, float], names: Sequence[str]) -> str:
    """Such as "5,031 people in U (1,245) and Q (3,786), and D at 1,487"."""
    people = [name for name in names if name in people_in(model)]

    def size(value: float) -> str:
        value *= scale_of(model, people[0])
        return f"{amount(100 * value)}%" if in_shares(model) else shown(float(value))

    parts = []
    if people:
        each = [f"{n} ({size(state[n])})" if 1 < len(people) <= 6 else n for n in people]
        kind = "of the population" if in_shares(model) else "people"
        parts.append(f"{size(sum(state[name] for name in people))} {kind} in {listed(each)}")
        if over := _averaged(model, people[0], ())[0]:
            parts[0] += f", as a mean over the levels of {' and '.join(over)}"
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
        if _BIRTH.search(flow.name.lower()) or ((crosses or dies or flow.along) and not flow.new):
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
