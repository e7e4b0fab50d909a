"""A calibration's names resolved: what is drawn, what is derived, and which equations to solve."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from drugjax.calibration.calibration import Calibration
from drugjax.calibration.formulas import formula
from drugjax.calibration.observe import Observe
from drugjax.calibration.priors import ByLevel, Prior, Walk, law_of
from drugjax.calibration.rows import Likelihood, counted_flows, likelihood_of
from drugjax.calibration.steps import Entry, entries_of, mask_of, overlaid, whole_of
from drugjax.calibration.timeline import Timeline
from drugjax.calibration.unknowns import Site, Unknown
from drugjax.errors import InputError, located, require_known
from drugjax.model import expression as ex
from drugjax.model.equations import Equations, series_names
from drugjax.model.expression import TIME, Expr
from drugjax.model.model import equations_of, limits_of
from drugjax.model.parser import parse
from drugjax.model.strata import Axes, is_column

MAX_PRIORS, MAX_UNKNOWNS = 500, 10_000
MAX_AHEAD = 20 * MAX_UNKNOWNS  # with the steps that walks take in a forecast


def at_start(name: str) -> str:
    """The name of a fixed quantity inside the equations, where `S` would mean S now."""
    return f"{name} at start"


@dataclass(frozen=True)
class Layout:
    model: Equations  # as the model has them
    uncounted: Equations  # with the parameters that vary in time written in
    solved: Equations  # and with counters for the tallies and the flow totals
    steps: tuple[tuple[str, Unknown | Expr], ...]  # in an order in which they can be computed
    varying: tuple[tuple[str, Expr], ...]  # in terms of time and at_start names
    by: tuple[tuple[str, Axes], ...]  # the axes on which each step and varying value differs
    limits: tuple[tuple[str, tuple[float, float]], ...]
    likelihoods: tuple[Likelihood, ...]
    measured: tuple[str, ...]  # unknowns whose "prior" is the snapshot's measurement error
    steady: tuple[str, ...]

    @cached_property
    def blocks(self) -> tuple[Unknown, ...]:
        return tuple(step for _, step in self.steps if isinstance(step, Unknown))

    @property
    def unknowns(self) -> tuple[str, ...]:
        return tuple(block.name for block in self.blocks)

    @property
    def with_priors(self) -> tuple[str, ...]:
        return tuple(name for name in self.unknowns if name not in self.measured)

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    @property
    def sites(self) -> tuple[Site, ...]:
        return tuple(block.site for block in self.blocks)

    @cached_property
    def axes(self) -> dict[str, Axes]:
        return {**self.model.named_axes, **dict(self.by)}

    @cached_property
    def uncertain(self) -> dict[str, str]:
        """The unknowns, then everything that is derived from them, each with its value's name."""
        found = {block.name: block.key for block in self.blocks}
        for name, step in self.steps:
            if isinstance(step, Expr) and not step.names.isdisjoint(found.values()):
                found[name] = name
        return found

    @property
    def changed(self) -> list[str]:
        """The parameters and compartments that do not keep the model's values."""
        return [name for name, _ in self.limits]

    def coords(self, name: str) -> dict[str, Sequence[Any]]:
        """The labels along each axis of an uncertain quantity."""
        block = next((block for block in self.blocks if block.name == name), None)
        found: dict[str, Sequence[Any]] = (
            {f"{name}_time": block.knots} if block and block.walk else {}
        )
        for axis in block.axes if block else self.axes[name]:
            dim = f"{axis[:-1]}_column" if is_column(axis) else axis
            found[dim] = self.model.strata.levels_of(axis)
        return found

    def resolve(self, written: Expr) -> Expr:
        """A parsed expression in the model's names, as one of the equations that are solved."""
        value = self.model.with_tallies().resolve(written)
        return ex.replace([value], _moving(self.model, dict(self.varying)))[0]


def _moving(model: Equations, varying: Mapping[str, Expr]) -> dict[Expr, Expr]:
    return {
        model.definitions[name] if name in model.series else ex.symbol(name): value
        for name, value in varying.items()
        if name in (*model.parameters, *model.series)
    }


class _Builder:
    """Resolves one entry after another."""

    def __init__(self, model: Equations, timeline: Timeline) -> None:
        self.model, self.timeline = model, timeline
        self.steps: dict[str, Unknown | Expr] = {}
        self.varying: dict[str, Expr] = {}
        self.own: dict[str, Axes] = {}  # a parameter by age may be given one value for all ages
        self.further: dict[str, Axes] = {}  # of the names that are not the model's inputs
        self.sources: dict[str, frozenset[str]] = {}  # the unknowns behind each name
        self.size = 0

    def resolve(self, written: Expr) -> Expr:
        return self.model.resolve(written, self.further)

    def axes(self, value: Expr) -> Axes:
        return self.model.axes(value, self.further)

    def require_fits(self, name: str, axes: Axes) -> None:
        whole = whole_of(name)
        is_table = name.endswith(series_names(""))  # a walk's own times or values
        if is_table or whole not in (*self.model.input_spans, *self.model.series):
            return
        own = self.model.axes(self.model.resolve(ex.symbol(whole)))
        if stray := [axis for axis in axes if axis not in own]:
            raise InputError(
                f"this is by {stray[0]}, but the model's {whole} is not. Give it that stratum in "
                f"the model, or write sum(..., {stray[0]})"
            )

    def note(self, name: str, axes: Axes, sources: frozenset[str]) -> None:
        self.require_fits(name, axes)
        self.own[name], self.sources[name] = axes, sources
        if name not in self.model.input_spans:
            self.further[name] = axes

    def behind(self, names: frozenset[str]) -> frozenset[str]:
        return frozenset().union(*(self.sources.get(name, ()) for name in names))

    def in_time(self, value: Expr) -> Expr:
        fixed = {name: ex.symbol(at_start(name)) for name in value.names - {TIME}}
        return ex.substitute([value], {**fixed, **self.varying})[0]

    def derive(self, name: str, value: Expr) -> None:
        if TIME not in value.names and value.names.isdisjoint(self.varying):
            self.steps[name] = value
        elif whole_of(name) in self.model.compartments:
            raise InputError(f"{name} is a single value, so it cannot depend on time")
        else:
            self.varying[name] = self.in_time(value)
        self.note(name, self.axes(value), self.behind(value.names))

    def _levels(self, name: str, prior: Prior) -> Axes:
        by = prior.by if isinstance(prior, ByLevel | Walk) else ()
        axes = self.model.strata.ordered(self.model.strata.declared(by))
        self.require_fits(name, axes)
        if axes and "[" in name and not name.endswith("[others]"):
            mask, whole = mask_of(self.model, name), self.model.axes_of(whole_of(name))
            if named := [a for a in axes if np.ptp(mask.astype(int), whole.index(a)).any()]:
                raise InputError(f"it names a level of {named[0]}, so it cannot be by {named[0]}")
        return axes

    def draw(self, name: str, prior: Prior, instants: Sequence[float]) -> None:
        axes, law = self._levels(name, prior), formula(law_of(prior), self.resolve)
        walk = prior if isinstance(prior, Walk) else None
        kept = self.resolve(parse(walk.persistence)) if walk else ex.ZERO
        if moving := sorted((law.names | kept.names) & self.varying.keys()):
            raise InputError(f"a prior cannot depend on time, as {moving[0]} does")
        for term in (*dict(law.terms).values(), kept):
            if stray := [axis for axis in self.axes(term) if axis not in axes]:
                raise InputError(f'its prior is by {stray[0]}, so it needs by = "{stray[0]}"')
        knots = self.timeline.knots(walk, instants, MAX_AHEAD) if walk else ()
        parents = tuple(sorted(self.behind(law.names | kept.names)))
        block = Unknown(name, law, self.model.strata, axes, self.size, parents, knots, kept)
        self.steps[block.key], self.size = block, self.size + block.size
        self.note(block.key, block.value_axes, frozenset([name]))
        if walk:
            times = series_names(name)[0]
            self.derive(times, self.model.axed.constant(np.array(knots), block.value_axes[:1]))
            table = (ex.symbol(TIME), ex.symbol(times), ex.symbol(block.key))
            self.derive(name, ex.table(*table, walk.interpolate))

    def change(self, changes: Mapping[str, Expr]) -> None:
        """Every change is in terms of the fitted values, not of another change."""
        changeable = [name for name in self.model.parameters if "." not in name]
        require_known("parameter", list(map(whole_of, changes)), [*changeable, *self.model.series])
        values = {}
        for label, change in changes.items():
            with located(f"the change to {label}"):
                self.require_fits(label, self.axes(value := self.resolve(change)))
                values[label] = self.in_time(value)
        found = {}
        for name in dict.fromkeys(map(whole_of, changes)):
            rest = values.get(name) or self.in_time(self.resolve(ex.symbol(name)))
            cells = {n: value for n, value in values.items() if n != name and whole_of(n) == name}
            found[name] = overlaid(self.model, name, rest, cells)
            self.own.setdefault(name, self.model.axes(self.model.resolve(ex.symbol(name))))
        self.varying.update(found)

    def written_in(self, equations: Equations) -> Equations:
        if not self.varying:
            return equations
        for jump in equations.jumps:
            timing = ex.total(filter(None, (*jump.at, jump.every, jump.until)))
            if moving := sorted(timing.names & self.varying.keys()):
                raise InputError(
                    f"{moving[0]} times the event {jump.name}, so it cannot vary in time"
                )
        moving_parts = _moving(self.model, self.varying)
        used = frozenset().union(*(value.names for value in moving_parts.values()))
        named = {
            **dict.fromkeys(self.model.input_spans, ()),
            **self.model.named_axes,
            **self.further,
        }
        added = {at_start(name): axes for name, axes in named.items() if at_start(name) in used}
        return equations.rewritten(moving_parts, dict(sorted(added.items())))


def _instants(
    name: str, entries: Mapping[str, Entry], model: Equations, series: Sequence[Observe]
) -> list[float]:
    """The last times at which a likelihood reads a walk itself, and not just what it did before."""
    following = {name}
    for own, value in [*((n, e.given) for n, e in entries.items()), *model.definitions.items()]:
        if not value.names.isdisjoint(following):
            following.add(own)
    reads = [o for o in series if following & o.likelihood.names or "flow(" in str(o.likelihood)]
    return [float(np.max(one.times)) for one in reads]


def lay_out(
    calibration: Calibration,
    series: Sequence[Observe],
    timeline: Timeline,
    changes: Mapping[str, Expr] | None = None,
) -> Layout:
    """`changes` gives parameters new values, as expressions of time and of their fitted values."""
    model, limits = equations_of(calibration.model), limits_of(calibration.model)
    entries, built = entries_of(calibration, model), _Builder(model, timeline)
    every_series = [*series, *calibration.split()[0]]
    for name, entry in entries.items():
        with located(entry.place):
            if isinstance(entry.given, Expr):
                built.derive(name, entry.given if entry.ready else built.resolve(entry.given))
            else:
                walks = isinstance(entry.given, Walk)
                built.draw(
                    name,
                    entry.given,
                    _instants(name, entries, model, every_series) if walks else (),
                )
    count = sum(isinstance(step, Unknown) for step in built.steps.values())
    if not 0 < count <= MAX_PRIORS:
        raise InputError(f"a fit needs from 1 to {MAX_PRIORS} priors, not {count}")
    if built.size > (most := MAX_AHEAD if timeline.ahead else MAX_UNKNOWNS):
        raise InputError(f"a fit may have {most:,} unknowns at most, not {built.size:,}")
    for name in model.series:
        if name in built.varying:  # [set] only read it
            del built.varying[name], built.further[name]
    built.change(changes or {})
    counted = model.with_tallies().with_counters(counted_flows(model, series), restart=True)
    further = {name: axes for name, axes in built.further.items() if name not in model.definitions}
    likelihoods = []
    for one in series:
        with located(f"the likelihood of {one.name}"):
            likelihoods.append(likelihood_of(one, counted, further, built.varying, timeline))
    return Layout(
        model=model,
        uncounted=built.written_in(model),
        solved=built.written_in(counted),
        steps=tuple(built.steps.items()),
        varying=tuple(built.varying.items()),
        by=tuple(built.own.items()),
        limits=tuple((name, limits[name]) for name in limits if name in built.own),
        likelihoods=tuple(likelihoods),
        measured=tuple(calibration.snapshot.state if calibration.snapshot else ()),
        steady=tuple(calibration.snapshot.steady if calibration.snapshot else ()),
    )
