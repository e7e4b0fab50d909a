"""The equations of a Python class, found by tracing its methods."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp

from drugjax.errors import InputError, require_known
from drugjax.model import expression as ex
from drugjax.model.declarations import Declarations, declarations, setting
from drugjax.model.equations import Equations, series_at, series_names
from drugjax.model.expression import TIME, Expr
from drugjax.model.flows import Event, Flow
from drugjax.model.levels import at_level
from drugjax.model.parser import parse, parse_end
from drugjax.model.strata import Axes, Strata
from drugjax.model.tracing import marked, trace
from drugjax.model.validation import check, check_sizes


class State(SimpleNamespace):
    """The compartments, as `x.S` or `x["S"]`. One level is `x["S['15-24']"]`."""

    def __getitem__(self, name: str) -> Any:
        compartment, selection = parse_end(name)
        value = getattr(self, compartment)
        return at_level(value, selection) if selection else value

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("__"):
            require_known("compartment", [name], vars(self))
        raise AttributeError(name)


def _traced_input(name: str, how: str, times: Any, values: Any) -> Callable[[Any], Any]:
    names = (TIME, *series_names(name))
    lookup = series_at(ex.symbol(TIME), name, how)

    def compute(*given: Any) -> Any:
        return ex.evaluate([lookup], dict(zip(names, given, strict=True)))[0]

    def form(at: Expr, *_: Expr) -> Expr:
        return ex.symbol(name) if at is ex.symbol(TIME) else series_at(at, name, how)

    return lambda at: marked(compute, form, jnp.asarray(at, float), times, values)


@dataclass(frozen=True)
class _Methods:
    """A class's flows, events and tallies as one function of all its names."""

    kind: Any
    static: tuple[tuple[str, Any], ...]

    @property
    def declared(self) -> Declarations:
        return declarations(self.kind)

    @property
    def strata(self) -> Strata:
        return self.declared.strata

    @property
    def arguments(self) -> dict[str, Axes]:
        return {TIME: (), **self.declared.axes}

    @property
    def fixed(self) -> set[str]:
        return self.declared.axes.keys() - self.declared.compartments.keys()

    @cached_property
    def parts(self) -> dict[str, Mapping[str, Any]]:
        """What each method returned, filled in by the trace with 0 in place of each number."""
        return {}

    def __reduce__(self) -> tuple[Any, ...]:
        return _Methods, (self.kind, self.static)

    def _part(self, model: Any, name: str, kind: type, *given: Any) -> Mapping[str, Any]:
        own = setting(self.kind, name)
        if inspect.isfunction(own) and (name == "flows" or own.__code__.co_argcount == 3):
            own = getattr(model, name)(*given)
        elif name == "flows":
            own = model.flows(*given)
        elif not isinstance(own, Mapping):
            return {}
        if not isinstance(own, Mapping) or not all(isinstance(v, kind) for v in own.values()):
            what = "rates" if kind is object else kind.__name__
            raise InputError(f"{self.kind.__name__}.{name} must return a dict of names to {what}")
        return own

    def __call__(self, *given: Any) -> list[Any]:
        values, model = dict(zip(self.arguments, given, strict=True)), object.__new__(self.kind)
        fields = {info.attribute: values[n] for n, info in self.declared.parameters.items()}
        for name, (attribute, series) in self.declared.inputs.items():
            arrays = (values[own] for own in series_names(name))
            fields[attribute] = _traced_input(name, series.interpolate, *arrays)
        for name, value in (*fields.items(), *self.static):
            object.__setattr__(model, name, value)
        now = State(**{name: values[name] for name in self.declared.compartments}), values[TIME]
        flows = self._part(model, "flows", Flow, *now)
        events = self._part(model, "events", Event, *now)
        tallies = self._part(model, "tallies", object, *now)
        self.parts.update(
            flows={name: flow.with_amount(0.0) for name, flow in flows.items()},
            events={n: e.with_values([0.0] * len(e.values)) for n, e in events.items()},
            tallies={n: rate if isinstance(rate, str) else 0.0 for n, rate in tallies.items()},
        )
        numbers = [flow.amount for flow in flows.values()]
        numbers += [value for event in events.values() for value in event.values]
        numbers += [rate for rate in tallies.values() if not isinstance(rate, str)]
        return [jnp.asarray(value, float) for value in numbers]


@functools.lru_cache(maxsize=256)
def traced_equations(kind: Any, static: tuple[tuple[str, Any], ...]) -> Equations:
    declared = declarations(kind)
    users = (kind.users,) if isinstance(kind.users, str) else tuple(kind.users)
    check_sizes(declared.equations(users, ()))
    try:
        found = trace(_Methods(kind, static))
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise InputError(
            f"{kind.__name__}.flows must be JAX code: use jnp.where in place of `if`, and "
            "jax.numpy in place of math, numpy, min and max"
        ) from error
    outputs, parts = iter(found.outputs), found.source.parts  # type: ignore[attr-defined]

    def take(what: str, name: str) -> Expr:
        if (output := next(outputs)) is None:
            shape = f", or have one axis for each of {declared.strata.names}" * bool(
                declared.strata
            )
            raise InputError(f"{what} {name!r} must be a single number{shape}")
        return output

    flows = [(n, f.with_amount(take("the rate of the flow", n))) for n, f in parts["flows"].items()]
    events = [
        (name, event.with_values([take("each value of the event", name) for _ in event.values]))
        for name, event in parts["events"].items()
    ]
    tallies = [
        (name, parse(rate) if isinstance(rate, str) else take("the tally", name))
        for name, rate in parts["tallies"].items()
    ]
    equations = declared.equations(
        users,
        tuple(flows),
        events=tuple(events),
        tallies=tuple(tallies),
        max_step=setting(kind, "max_step"),
    )
    check(equations)
    return equations
