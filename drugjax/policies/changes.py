"""A scenario's changes applied: what each name means under it, and which events it has."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from drugjax.calibration.steps import whole_of
from drugjax.errors import InputError, located, require_known
from drugjax.model import expression as ex
from drugjax.model.equations import Equations
from drugjax.model.expression import TIME, Expr
from drugjax.model.flows import Event
from drugjax.model.parser import parse
from drugjax.model.strata import Axes
from drugjax.policies.ensemble import Ensemble, filled, root
from drugjax.policies.problem import Change

_NOW = ex.symbol(TIME)
_ENDS = {"from": "source", "to": "target"}


def require_changeable(ensemble: Ensemble, label: str, kind: str = "parameter") -> str:
    name, own = whole_of(label), ensemble.extended
    if name in own.compartments:
        raise InputError(f"{name} is a compartment; to move people at a moment, use an event")
    if name in dict(own.lets):
        raise InputError(f"{name} is computed in the model's let; change what it is computed from")
    require_known(kind, [name], [n for n in (*own.parameters, *own.series) if n.isidentifier()])
    return name


def cells_named(own: Equations, label: str, axes: Axes) -> Expr:
    """1 in the cells of a label such as entry[north], even if entry is one number for all."""
    strata, label = own.strata, whole_of(label) + label[label.index("[") :]
    try:
        places = strata.entries(label, whole_of(label), axes)
    except InputError:
        axes = strata.ordered({*axes, *strata.names})
        places = strata.entries(label, whole_of(label), axes)
    mask = np.zeros(strata.shape(axes))
    mask.flat[places] = 1
    alike = [not np.ptp(mask, axis=i).any() for i in range(len(axes))]
    kept = tuple(axis for axis, same in zip(axes, alike, strict=True) if not same)
    return own.axed.constant(mask[tuple(0 if same else slice(None) for same in alike)], kept)


def mask_of(ensemble: Ensemble, change: Change) -> Expr:
    own, name, mask = ensemble.extended, whole_of(change.name), ex.ONE
    if "[" in change.name:
        axes = own.axes(own.definitions[name]) if name in own.series else own.axes_of(name)
        mask = cells_named(own, change.name, axes)
    with located("only"):
        if change.only and not own.strata:
            raise InputError("the model has no strata")
        require_known("stratum", change.only, own.strata.levels)
        for stratum, levels in change.only.items():
            require_known(f"level of {stratum}", levels, own.strata.levels[stratum])
            chosen = np.isin(own.strata.levels[stratum], levels)
            mask = ex.build("*", mask, own.axed.constant(chosen, (stratum,)))
    return mask


def _progress(change: Change, span: tuple[float, float]) -> Expr:
    """How far the change has got, from 0 to 1."""
    begins = span[0] if change.begins is None else change.begins
    if not span[0] <= begins < span[1]:
        raise InputError(
            f"from = {begins:g} is not between the policy's start and until, {span[0]:g} and "
            f"{span[1]:g}"
        )
    begun = ex.ONE if begins == span[0] else ex.build(">=", _NOW, ex.number(begins))
    if not change.over:
        return begun
    share = ex.build("/", ex.build("-", _NOW, ex.number(begins)), ex.number(change.over))
    rising = ex.build("<", _NOW, ex.number(begins + change.over))
    return ex.build("*", begun, ex.build("where", rising, share, ex.ONE))


def _changed(old: Expr, new: Expr, progress: Expr, mask: Expr) -> Expr:
    if progress is not ex.ONE:
        new = ex.build("+", old, ex.build("*", progress, ex.build("-", new, old)))
    return ex.build("where", mask, new, old)


def meanings_under(
    ensemble: Ensemble,
    changes: Sequence[tuple[Change, Expr]],
    span: tuple[float, float],
) -> dict[str, Expr]:
    """Each parameter, input and other name in terms of the roots, the time and the state.

    A change to one of the other names flows into whatever is computed from it. A change to the
    model's own parameter does not: a fit's contact rate must not undo a campaign.
    """
    own = ensemble.equations

    def apply(name: str, value: Expr) -> Expr:
        for change, new in changes:
            if whole_of(change.name) == name:
                with located(change.name):
                    value = _changed(value, new, _progress(change, span), mask_of(ensemble, change))
        return value

    known = {name: root(name) for name in ensemble.unchanged}
    for name in (*(n for n in ensemble.others if n not in ensemble.formulas), *ensemble.formulas):
        if name in own.compartments:
            known[name] = ensemble.unchanged[name]
        elif name in ensemble.formulas:
            known[name] = filled(ensemble.formulas[name], known)
        if name in ensemble.others:
            known[name] = apply(name, known[name])
    known |= {name: filled(own.definitions[name], known) for name in own.series}
    known |= {name: apply(name, known[name]) for name in (*own.parameters, *own.series)}
    return {name: value for name, value in known.items() if name not in own.compartments}


def new_value(ensemble: Ensemble, change: Change, chosen: Mapping[str, Expr] | None = None) -> Expr:
    """A name is its unchanged value, unless it is `chosen`. A compartment is its size now."""
    with located(change.name):
        require_changeable(ensemble, change.name)
        compartments = ensemble.equations.compartments
        fixed = {n: value for n, value in ensemble.unchanged.items() if n not in compartments}
        return filled(ensemble.resolve(change.to), {**fixed, **(chosen or {})})


def computed_from(ensemble: Ensemble, name: str) -> list[str]:
    return [own for own, value in ensemble.formulas.items() if name in value.names and own != name]


def names_that_matter(ensemble: Ensemble, used: Collection[str]) -> set[str]:
    """Those whose change would reach one of `used`."""
    found, reached = set(used), set(used)
    for name, formula in reversed(list(ensemble.formulas.items())):
        if name in reached and name not in ensemble.equations.compartments:
            reached |= formula.names
            found |= formula.names & ensemble.others.keys()
    return found


def _require_within(event: Event, span: tuple[float, float]) -> None:
    times = ex.replace(event.at if isinstance(event.at, tuple) else [event.at], {})
    if all(time.op == "number" for time in times):
        earliest = -np.inf if event.every else span[0]
        if not any(earliest <= time.value <= span[1] for time in times):
            raise InputError(
                f"at = {times[0].value:g} is not between the policy's start and until, "
                f"{span[0]:g} and {span[1]:g}"
            )


def with_events(own: Equations, edits: Mapping[str, Any], span: tuple[float, float]) -> Equations:
    """An edit to one of the model's events keeps the keys that it does not give."""
    events = dict(own.events)
    for name, entry in edits.items():
        with located(f"events.{name}"):
            if entry is False:
                require_known("event", [name], events)
                del events[name]
                continue
            fields: dict[str, Any] = {_ENDS[k]: v for k, v in entry.items() if k in _ENDS}
            for key in entry.keys() - _ENDS.keys():
                several = isinstance(entry[key], list | tuple) and key == "at"
                values = tuple(map(parse, entry[key] if several else [entry[key]]))
                for value in values:
                    own.resolve(value)
                fields[key] = values if several else values[0]
            if name in events:
                amounts = {"share": None, "count": None} if {"share", "count"} & set(entry) else {}
                events[name] = dataclasses.replace(events[name], **amounts | fields)
            elif "at" in fields:
                events[name] = Event(**fields)
            else:
                raise InputError(
                    f"a new event needs at, its time. The model has: {', '.join(events) or 'none'}"
                )
            _require_within(events[name], span)
    return dataclasses.replace(own, events=tuple(events.items())) if edits else own
