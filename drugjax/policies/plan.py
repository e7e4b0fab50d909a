"""A scenario as equations to solve. Those that differ only in values share their compiled code."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from drugjax.calibration.steps import whole_of
from drugjax.errors import InputError, located
from drugjax.model import expression as ex
from drugjax.model.equations import Equations, series_names
from drugjax.model.expression import TIME, Expr
from drugjax.model.model import limits_of
from drugjax.model.strata import Axes, is_column
from drugjax.policies import changes as changing
from drugjax.policies.ensemble import Ensemble, Values, filled, root
from drugjax.policies.problem import Change, PolicyProblem

Span = tuple[float, float]


class Limit(NamedTuple):
    name: str
    value: Expr
    low: float
    high: float


@dataclass(frozen=True)
class Plan:
    """`values` gives each parameter of `equations` in terms of the roots. Outcomes are counters."""

    name: str
    equations: Equations
    values: tuple[Expr, ...]
    limits: tuple[Limit, ...]
    span: Span
    interests: tuple[float, ...] = ()
    own: Values = dataclasses.field(default_factory=dict)  # in place of some fixed roots

    def worth(self, times: np.ndarray) -> Float[np.ndarray, "counter time"]:
        """At the start, of what each counter holds at each time."""
        return np.exp(-np.outer(self.interests, times - self.span[0]))


class Outcome(NamedTuple):
    """Its counter earns interest, and is discounted when it is read: far quicker than an exp."""

    rate: Expr
    interest: float  # compounded continuously, on the model's clock


def outcomes_of(ensemble: Ensemble, problem: PolicyProblem, year: float) -> dict[str, Outcome]:
    outcomes = {}
    for name, text in problem.outcomes.items():
        with located(f"outcomes.{name}"):
            rate = ensemble.resolve(text)
            if matrices := list(filter(is_column, ensemble.extended.axes(rate))):
                raise InputError(f"it is a matrix by {matrices[0][:-1]}; write sum(...) around it")
        outcomes[name] = Outcome(rate, math.log1p(problem.discount[name]) / year)
    return outcomes


def _counted(equations: Equations, outcomes: Mapping[str, Outcome]) -> Equations:
    rates = {}
    for name, (rate, interest) in outcomes.items():
        counter = f"total {name}"
        rates[counter] = ex.build("+", rate, ex.build("*", ex.number(interest), ex.symbol(counter)))
    return equations.with_counters(rates)


def _expressions(equations: Equations) -> list[Expr]:
    found = list(equations.rates)
    for jump in equations.jumps:
        found += [*jump.at, *filter(None, (jump.every, jump.until))]
        found += [transfer.rate for transfer in jump.transfers]
    return found


def _names_in(equations: Equations) -> frozenset[str]:
    return frozenset().union(*(value.names for value in _expressions(equations)))


def _require_effect(
    ensemble: Ensemble, equations: Equations, names: Sequence[str], also_used: frozenset[str]
) -> None:
    matter = changing.names_that_matter(ensemble, _names_in(equations)) | also_used
    for name in names:
        if name in matter or series_names(name)[1] in matter:
            continue
        if users := changing.computed_from(ensemble, name):
            raise InputError(
                f"changing {name} would have no effect: only {users[0]} is computed from it, "
                "before the policy starts"
            )
        raise InputError(
            f"changing {name} would have no effect, as no flow, event or outcome uses it. On the "
            "right of a change, a name is its unchanged value"
        )


def _require_same_strata(before: Equations, after: Equations) -> None:
    def transfers(equations: Equations) -> list[tuple[str, Expr, Axes]]:
        moved = (*equations.flows, *(own for jump in equations.jumps for own in jump.transfers))
        return [(flow.name, flow.rate, flow.axes) for flow in moved]

    for (name, _, axes), (_, rate, _) in zip(transfers(before), transfers(after), strict=True):
        if stray := set(after.axes(rate)) - set(axes):
            raise InputError(
                f"a change differs by {min(stray)}, but {name.removeprefix('total ')}, which it "
                f"alters, is not by {min(stray)}"
            )
    for jump in after.jumps:
        for value in (*jump.at, *filter(None, (jump.every, jump.until))):
            if not value.names.isdisjoint({TIME, *after.compartments}):
                raise InputError(f"the time of the event {jump.name} cannot itself change in time")
            if any(set(after.axes(value)) - set(flow.axes) for flow in jump.transfers):
                raise InputError(f"the event {jump.name} does not have the strata of its time")


def _written_in(
    ensemble: Ensemble, equations: Equations, meanings: Mapping[str, Expr]
) -> tuple[Equations, tuple[Expr, ...]]:
    """The equations with what varies written in, and the value of each parameter that is left."""
    moving, roots = {TIME, *equations.compartments}, ensemble.roots
    values: dict[str, Expr] = {}
    parts: dict[Expr, str] = {}

    def lifted(value: Expr) -> Expr:
        """With each of its largest constant parts as a parameter."""

        def constant(part: Expr) -> Expr:
            if not part.names:
                return part
            return ex.symbol(parts.setdefault(part, f"policy value {len(parts)}"))

        def visit(node: Expr, args: list[Expr]) -> Expr:
            if node.names.isdisjoint(moving):
                return node
            pairs = zip(node.args, args, strict=True)
            return ex.rebuilt(
                node, [constant(a) if a.names.isdisjoint(moving) else b for a, b in pairs]
            )

        if value.names.isdisjoint(moving):
            return ex.symbol(parts.setdefault(value, f"policy value {len(parts)}"))
        return ex.fold([value], visit)[0]

    replacements, used = {}, _names_in(equations)
    for name, value in meanings.items():
        if name in equations.series:
            if value is not filled(equations.definitions[name], meanings):
                replacements[ex.symbol(name)] = lifted(value)
        elif name in used:
            fits = set(roots.axes_of(value)) <= set(equations.axes_of(name))
            if value.names.isdisjoint(moving) and fits:
                values[name] = value
            else:
                replacements[ex.symbol(name)] = lifted(value)
    values |= {name: part for part, name in parts.items()}
    solved = equations.rewritten(replacements, {n: roots.axes_of(p) for p, n in parts.items()})
    _require_same_strata(equations, solved)
    kept = tuple(name for name in solved.parameters if name in _names_in(solved))
    by = tuple((n, axes) for n, axes in solved.by if n in kept or n in solved.compartments)
    solved = dataclasses.replace(
        solved, parameters=kept, by=by, lets=(), tallies=(), interpolations=()
    )
    return solved, tuple(values[name] for name in kept)


def _limits(ensemble: Ensemble, meanings: Mapping[str, Expr]) -> tuple[Limit, ...]:
    """For what is drawn or computed. The state is not known in advance, so nor is what uses it."""
    ranges, found = limits_of(ensemble.model), []
    for name, value in meanings.items():
        given = value.op == "name" and not ensemble.roots.varies(value)
        low, high = ranges.get(name, (-np.inf, np.inf))
        if name in ensemble.equations.series:
            series = ensemble.roots.fixed[root(series_names(name)[1]).value]
            low = 0.0 if series.min() >= 0 else low
        if not (given and value is root(name)) and not uses_state(ensemble, value):
            found.append(Limit(name, value, low, high))
    return tuple(found)


def uses_state(ensemble: Ensemble, value: Expr) -> bool:
    return not value.names.isdisjoint(ensemble.equations.compartments)


def plan_past(ensemble: Ensemble, start: float) -> Plan:
    """From the initial state up to the policy's start, which every scenario shares."""
    meanings = changing.meanings_under(ensemble, (), (ensemble.origin, start))
    equations, values = _written_in(ensemble, ensemble.extended, meanings)
    limits = _limits(ensemble, ensemble.unchanged | meanings)
    return Plan("", equations, values, limits, (ensemble.origin, start))


def plan_scenario(
    ensemble: Ensemble,
    name: str,
    changes: Sequence[tuple[Change, Expr]],
    events: Mapping[str, object],
    outcomes: Mapping[str, Outcome],
    span: Span,
    also_used: frozenset[str] = frozenset(),
) -> Plan:
    counted = _counted(changing.with_events(ensemble.extended, events, span), outcomes)
    names = [whole_of(change.name) for change, _ in changes]
    _require_effect(ensemble, counted, names, also_used)
    meanings = changing.meanings_under(ensemble, changes, span)
    equations, values = _written_in(ensemble, counted, meanings)
    interests = tuple(outcome.interest for outcome in outcomes.values())
    return Plan(name, equations, values, _limits(ensemble, meanings), span, interests)
