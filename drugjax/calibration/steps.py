"""A fit's priors and [set] values, in an order in which they can be computed."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from drugjax.calibration.calibration import Calibration
from drugjax.calibration.laws import WrittenLaw
from drugjax.calibration.priors import Prior, Walk, as_prior, law_of
from drugjax.errors import InputError, located, require_known, unknown_name
from drugjax.model import expression as ex
from drugjax.model.description import in_dependency_order
from drugjax.model.equations import Equations, check_name
from drugjax.model.expression import TIME, Expr
from drugjax.model.model import checked, limits_of
from drugjax.model.parser import parse


class Entry(NamedTuple):
    """One definition as it was written, or one that is `ready` to evaluate."""

    place: str  # where the user wrote it
    given: Prior | Expr
    ready: bool = False


def whole_of(name: str) -> str:
    """The parameter or compartment of a cell such as "beta[15-24]"."""
    return name.partition("[")[0].strip()


def mask_of(equations: Equations, label: str) -> np.ndarray:
    """Which cells of a parameter or compartment a label names."""
    name = whole_of(label)
    require_known("parameter or compartment", [name], equations.input_spans)
    mask = np.zeros(equations.shape_of(name), bool)
    whole_label = name + label[label.index("[") :]
    mask.flat[equations.strata.entries(whole_label, name, equations.axes_of(name))] = True
    return mask


def overlaid(equations: Equations, name: str, rest: Expr, cells: Mapping[str, Expr]) -> Expr:
    """`rest`, but for some cells that have values of their own."""
    taken = np.zeros(equations.shape_of(name), bool)
    for label, value in cells.items():
        mask = mask_of(equations, label)
        if (taken & mask).any():
            raise InputError(f"{label} names a cell that another entry for {name} names too")
        taken |= mask
        chosen = equations.axed.constant(mask.astype(float), equations.axes_of(name))
        rest = ex.build("where", chosen, value, rest)
    return rest


def _snapshot(calibration: Calibration, equations: Equations) -> dict[str, Prior | Expr]:
    snapshot = calibration.snapshot
    if snapshot is None:
        return {}
    if equations.strata:
        raise InputError("it is for a model without strata. Observe the first state by stratum")
    require_known("compartment", snapshot.state, equations.compartments)
    if missing := [name for name in equations.compartments if name not in snapshot.state]:
        raise InputError(f"it has no value for {', '.join(missing)}")
    unit = sum(snapshot.state.values()) if calibration.model.population else 1.0
    steps: dict[str, Prior | Expr] = {}
    for name in equations.compartments:
        if name != snapshot.remainder:
            value = snapshot.state[name] / unit
            spread = (ex.number(math.log(value or 1)), ex.number(snapshot.error))
            steps[name] = WrittenLaw("LogNormal", spread) if value else ex.ZERO
    if snapshot.remainder:
        total = ex.number(sum(snapshot.state.values()) / unit)
        steps[snapshot.remainder] = ex.build("-", total, ex.total(map(ex.symbol, list(steps))))
    return steps


def _expressions(given: Prior | Expr) -> list[Expr]:
    if isinstance(given, Expr):
        return [given]
    law = law_of(given)
    own = [*law.args, *dict(law.keywords).values()] if isinstance(law, WrittenLaw) else []
    return own + ([parse(given.persistence)] if isinstance(given, Walk) else [])


def _written(calibration: Calibration, equations: Equations) -> dict[str, Entry]:
    with located("snapshot"):
        found = {n: Entry("snapshot", own) for n, own in _snapshot(calibration, equations).items()}
    limits = limits_of(calibration.model)
    known = [*limits, *equations.definitions, *calibration.priors, *calibration.set]
    for section, entries in (("priors", calibration.priors), ("set", calibration.set)):
        for name, given in entries.items():
            with located(place := f"{section}.{name}"):
                if isinstance(name, str) and "[" in name:
                    mask_of(equations, name)
                else:
                    check_name(name)
                if name in (*found, *equations.definitions, *dict(equations.tallies)):
                    raise InputError(
                        "it is already given: by the snapshot, a prior, or the model's let, "
                        "inputs or tallies"
                    )
                step = as_prior(given) if section == "priors" else parse(given)
                if section == "priors" and TIME in step.names:
                    raise InputError("a prior cannot depend on time")
                if any(node.op == "flow" for node in ex.walk(_expressions(step))):
                    raise InputError("flow(...) is for likelihoods, tallies and outcomes")
                require_known("name", sorted(step.names - {TIME}), known)
                if isinstance(step, Expr) and not step.names:
                    allowed = limits.get(whole_of(name), (-math.inf, math.inf))
                    checked(name, equations.resolve(step).value, allowed)
                found[name] = Entry(place, step)
    return found


def _require_used(calibration: Calibration, entries: Mapping[str, Entry]) -> None:
    """A misspelt parameter would otherwise become a new quantity, and be fitted to nothing."""
    limits = limits_of(calibration.model)
    laws = [*map(law_of, calibration.priors.values()), *(o.likelihood for o in calibration.observe)]
    if any(getattr(law, "source", law) is None for law in laws):
        return  # a saved fit does not know what its Python functions used
    used = frozenset().union(*(one.names for one in (*laws, *(e.given for e in entries.values()))))
    for name in (*calibration.priors, *calibration.set):
        if whole_of(name) not in limits and name not in used:
            error = unknown_name("parameter", name, limits)
            raise InputError(f"nothing uses {name!r}, so it is taken for an {error}")


def entries_of(calibration: Calibration, equations: Equations) -> dict[str, Entry]:
    """Each after those that it uses. An entry that uses its own name means the model's value."""
    entries = _written(calibration, equations)
    _require_used(calibration, entries)
    used = frozenset().union(*(entry.given.names for entry in entries.values()))
    for name, value in equations.definitions.items():
        if name in used:
            entries[name] = Entry(f"let.{name}", value, ready=True)
    uses = {name: entry.given.names for name, entry in entries.items()}
    cells = [label for label in entries if "[" in label]
    for name in dict.fromkeys(map(whole_of, cells)):
        rest = f"{name}[others]" if name in entries else name
        if name in entries:
            entries[rest], uses[rest] = entries[name], uses[name]
        own = {label: ex.symbol(label) for label in cells if whole_of(label) == name}
        entries[name] = Entry(name, value := overlaid(equations, name, ex.symbol(rest), own), True)
        uses[name] = value.names - {name}
    return {name: entries[name] for name in in_dependency_order(uses)}
