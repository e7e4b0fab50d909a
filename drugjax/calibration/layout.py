"""A calibration's names resolved: what is drawn, what is derived, and which equations to solve."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from drugjax.calibration.calibration import Calibration
from drugjax.calibration.laws import Law, WrittenLaw, as_law
from drugjax.calibration.observe import Observe
from drugjax.errors import InputError, located, require_known, unknown_name
from drugjax.model import expression as ex
from drugjax.model.description import in_dependency_order
from drugjax.model.equations import Equations, check_name
from drugjax.model.expression import TIME, Expr
from drugjax.model.model import checked, equations_of, limits_of
from drugjax.model.parser import parse

MAX_UNKNOWNS = 500


def at_start(name: str) -> str:
    """The name of a fixed quantity inside the equations, where `S` would mean S now."""
    return f"{name} at start"


@dataclass(frozen=True)
class Layout:
    model: Equations  # as the model has them
    solved: Equations  # with parameters that vary in time written in, and flow totals added
    steps: tuple[tuple[str, Law | Expr], ...]  # in an order in which they can be computed
    varying: tuple[tuple[str, Expr], ...]  # in terms of time and at_start names
    limits: tuple[tuple[str, tuple[float, float]], ...]
    likelihoods: tuple[Law, ...]
    measured: tuple[str, ...]  # unknowns whose "prior" is the snapshot's measurement error
    steady: tuple[str, ...]

    @property
    def unknowns(self) -> tuple[str, ...]:
        return tuple(name for name, step in self.steps if not isinstance(step, Expr))

    @property
    def uncertain(self) -> tuple[str, ...]:
        """The unknowns, then everything that is derived from them."""
        names = list(self.unknowns)
        for name, step in self.steps:
            if name not in names and not step.names.isdisjoint(names):
                names.append(name)
        return tuple(names)


def _snapshot_steps(calibration: Calibration, equations: Equations) -> dict[str, Law | Expr]:
    snapshot = calibration.snapshot
    if snapshot is None:
        return {}
    require_known("compartment", snapshot.state, equations.compartments)
    if missing := [name for name in equations.compartments if name not in snapshot.state]:
        raise InputError(f"it has no value for {', '.join(missing)}")
    unit = sum(snapshot.state.values()) if calibration.model.population else 1.0
    steps: dict[str, Law | Expr] = {}
    for name in equations.compartments:
        if name != snapshot.remainder:
            value = snapshot.state[name] / unit
            spread = (ex.number(math.log(value or 1)), ex.number(snapshot.error))
            steps[name] = WrittenLaw("LogNormal", spread) if value else ex.ZERO
    if snapshot.remainder:
        total = ex.number(sum(snapshot.state.values()) / unit)
        steps[snapshot.remainder] = ex.build("-", total, ex.total(map(ex.symbol, list(steps))))
    return steps


def _steps(calibration: Calibration, equations: Equations) -> dict[str, Law | Expr]:
    with located("snapshot"):
        steps = _snapshot_steps(calibration, equations)
    limits = limits_of(calibration.model)
    known = [*limits, *equations.definitions, *calibration.priors, *calibration.set]
    for section, entries in (("priors", calibration.priors), ("set", calibration.set)):
        for name, given in entries.items():
            with located(f"{section}.{name}"):
                check_name(name)
                if name in steps or name in equations.definitions:
                    raise InputError(
                        "it is already given, by the snapshot, a prior or the model's let"
                    )
                step = steps[name] = as_law(given) if section == "priors" else parse(given)
                if section == "priors" and TIME in step.names:
                    raise InputError("a prior cannot depend on time")
                require_known("name", sorted(step.names - {TIME}), known)
                if isinstance(step, Expr) and not step.names:
                    value = ex.replace([step], {})[0].value
                    checked(name, value, limits.get(name, (-math.inf, math.inf)))
    used = frozenset().union(*(step.names for step in steps.values()))
    steps.update({name: value for name, value in equations.definitions.items() if name in used})
    return {
        name: steps[name] for name in in_dependency_order({n: s.names for n, s in steps.items()})
    }


def _split_off_varying(steps: dict[str, Law | Expr], equations: Equations) -> dict[str, Expr]:
    varying: dict[str, Expr] = {}
    for name, step in list(steps.items()):
        if TIME in step.names or not step.names.isdisjoint(varying):
            if name in equations.compartments or not isinstance(step, Expr):
                raise InputError(f"{name} is a single value, so it cannot depend on time")
            fixed = {used: ex.symbol(at_start(used)) for used in step.names - {TIME}}
            varying[name] = ex.substitute([step], {**fixed, **varying})[0]
            del steps[name]
    return varying


def _flow_totals(
    series: Sequence[Observe], equations: Equations, known: Sequence[str]
) -> list[str]:
    totals: dict[str, None] = {}
    for one in series:
        with located(f"the likelihood of {one.name}"):
            if clash := sorted(one.likelihood.names & set(one.columns) & set(known)):
                raise InputError(
                    f"{clash[0]!r} is both a column and a name of the model; rename the column"
                )
            for name in sorted(one.likelihood.names):
                if name.startswith("total("):
                    require_known("flow", [name[6:-1]], dict(equations.declared))
                    totals[name] = None
                else:
                    require_known("name", [name], [*known, *one.columns, TIME])
    return list(totals)


def lay_out(
    calibration: Calibration, series: Sequence[Observe], changes: Mapping[str, Expr] | None = None
) -> Layout:
    """`changes` gives parameters new values, as expressions of time and of their fitted values."""
    equations = equations_of(calibration.model)
    limits = limits_of(calibration.model)
    steps = _steps(calibration, equations)
    used = frozenset().union(
        *(step.names for step in steps.values()),
        *(one.likelihood.names for one in calibration.observe),
    )
    # A misspelt parameter would otherwise become a new quantity, and be fitted to nothing.
    unsaved = any(
        getattr(law, "source", law) is None
        for law in (*steps.values(), *(o.likelihood for o in calibration.observe))
    )
    for name in calibration.priors.keys() | calibration.set.keys():
        if name not in limits and name not in used and not unsaved:
            error = unknown_name("parameter", name, limits)
            raise InputError(f"nothing uses {name!r}, so it is taken for an {error}")
    known = [*limits, *equations.definitions, *steps]
    varying = _split_off_varying(steps, equations)
    fitted = {
        name: varying.get(name, ex.symbol(at_start(name))) for name in [*limits, *steps, *varying]
    }
    for name, change in (changes or {}).items():
        require_known("name", sorted(change.names - {TIME}), fitted)
        varying[name] = ex.substitute([change], fitted)[0]
    solved = equations
    if varying:
        inputs = sorted(frozenset().union(*(value.names for value in varying.values())) - {TIME})
        moving = {ex.symbol(n): value for n, value in varying.items() if n in equations.parameters}
        solved = equations.rewritten(moving, inputs)
    totals = _flow_totals(series, equations, known)
    layout = Layout(
        model=equations,
        solved=solved.with_counters({name: solved.flow_rate(name[6:-1]) for name in totals}),
        steps=tuple(steps.items()),
        varying=tuple(varying.items()),
        limits=tuple((name, limits[name]) for name in limits if name in steps or name in varying),
        likelihoods=tuple(one.likelihood for one in series),
        measured=tuple(calibration.snapshot.state if calibration.snapshot else ()),
        steady=tuple(calibration.snapshot.steady if calibration.snapshot else ()),
    )
    if not 0 < len(layout.unknowns) <= MAX_UNKNOWNS:
        raise InputError(f"a fit needs from 1 to {MAX_UNKNOWNS} priors, not {len(layout.unknowns)}")
    return layout
