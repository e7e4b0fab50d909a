"""Models to and from plain data, laid out like a model file."""

import graphlib
import hashlib
import json
import keyword
import math
import re
import unicodedata
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from drugjax.errors import DrugjaxWarning, InputError, located, require_known
from drugjax.model import expression as ex
from drugjax.model.declarations import (
    NON_NEGATIVE,
    Declarations,
    InputInfo,
    ParameterInfo,
    compartment_info,
    parameter_field,
    setting,
)
from drugjax.model.equations import Equations
from drugjax.model.expression import TIME, Expr
from drugjax.model.flows import Event, Flow
from drugjax.model.inputs import Input
from drugjax.model.model import (
    Model,
    State,
    equations_of,
    inputs_of,
    parameter_info,
    start_of,
    title_of,
)
from drugjax.model.parser import finite_number, parse
from drugjax.model.printer import to_text
from drugjax.model.strata import Axes, Strata
from drugjax.model.validation import check, check_sizes

_OPTIONAL = ("time_unit", "citation", "population", "labels")
_FOR_REPORTS = ("units", "levers")
_NEW_SECTIONS = ("strata", "inputs", "events", "tallies", "start", "max_step", "units", "levers")
_NEW_OPERATIONS = ("floor", "%", "sum", "mix", "level", "flow")
# One class for each description, so that two loads of a file are the same type of pytree.
_classes: dict[bytes, type[Model]] = {}


def in_dependency_order(definitions: Mapping[str, frozenset[str]]) -> list[str]:
    """The names, each after those that it uses."""
    uses = {name: sorted(used & definitions.keys()) for name, used in definitions.items()}
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        raise InputError(f"these are defined in a circle: {' -> '.join(error.args[1])}") from None


def _attribute(name: str, position: int, taken: Mapping[str, Any]) -> str:
    if not name.isidentifier() or unicodedata.normalize("NFKC", name) != name or name[0] == "_":
        attribute = f"parameter_{position}"
    elif keyword.iskeyword(name) or name == "initial" or hasattr(Model, name):
        attribute = f"{name}_"
    else:
        return name
    while attribute in taken:
        attribute += "_"
    return attribute


def _declarations(description: Mapping[str, Any]) -> Declarations:
    declared = Declarations(Strata.of(description.get("strata", {})), {}, {}, {})
    for name, given in description["compartments"].items():
        with located(f"compartments.{name}"):
            declared.compartments[name] = compartment_info(declared.strata, given)
    parameters, inputs = description.get("parameters", {}), description.get("inputs", {})
    taken = {**parameters, **inputs}
    for position, (name, given) in enumerate((*parameters.items(), *inputs.items())):
        entry = given if isinstance(given, Mapping) else {"value": given}
        attribute = _attribute(name, position, taken)
        taken[attribute] = None
        if position >= len(parameters):
            with located(f"inputs.{name}"):
                declared.inputs[name] = InputInfo(attribute, Input(**entry))
            continue
        with located(f"parameters.{name}"):
            low, high = entry.get("range", NON_NEGATIVE)
            if not low <= high:
                raise InputError("the range must run from low to high")
            axes = declared.strata.declared(entry.get("by"))
            if not axes and isinstance(entry["value"], list | Mapping):
                raise InputError(
                    "it has several values, so it needs by, the strata that they are for"
                )
        about = entry.get("about", "")
        declared.parameters[name] = ParameterInfo(
            name, attribute, entry["value"], about, (low, high), axes
        )
    return declared


def _ends(entry: Mapping[str, Any]) -> dict[str, Any]:
    keys = {"source": "from", "target": "to", "along": "along", "across": "across"}
    return {field: entry.get(key) for field, key in keys.items()}


def _parsed(entry: Mapping[str, Any], *keys: str) -> dict[str, Any]:
    given = {key: entry[key] for key in keys if entry.get(key) is not None}
    return {k: tuple(map(parse, v)) if isinstance(v, list) else parse(v) for k, v in given.items()}


def _equations(description: Mapping[str, Any], declared: Declarations) -> Equations:
    def section(key: str, read: Any) -> dict[str, Any]:
        found = {}
        for name, entry in description.get(key, {}).items():
            with located(f"{key}.{name}"):
                found[name] = read(entry)
        return found

    def event(entry: Mapping[str, Any]) -> Event:
        if entry.get("at") is None:
            raise InputError("an event needs at, its time")
        return Event(**_ends(entry), **_parsed(entry, "at", "every", "until", "share", "count"))

    def flow(entry: Mapping[str, Any]) -> Flow:
        amount = _parsed(entry, "rate", "per_capita")
        return Flow(**_ends(entry), new=entry.get("new", False), **amount)

    lets, tallies = section("let", parse), section("tallies", parse)
    flows, events = section("flows", flow), section("events", event)
    written = [*lets.values(), *tallies.values(), *(own.amount for own in flows.values())]
    nodes = ex.walk([*written, *(value for own in events.values() for value in own.values)])
    # Only a periodic model gets the constant: elsewhere an undefined pi is a forgotten rate.
    periodic = any(node.op in ("sin", "cos") for node in nodes)
    if periodic and ex.symbol("pi") in nodes and "pi" not in {*declared.axes, *declared.inputs}:
        lets.setdefault("pi", ex.number(math.pi))
    order = in_dependency_order({name: value.names for name, value in lets.items()})
    equations = declared.equations(
        tuple(description.get("users", ())),
        tuple(flows.items()),
        lets=tuple((name, lets[name]) for name in order),
        events=tuple(events.items()),
        tallies=tuple(tallies.items()),
        max_step=description.get("max_step"),
    )
    check(equations)
    return equations


def _flows(self: Model, x: State, t: Any) -> dict[str, Flow]:
    equations: Equations = self._written_equations  # type: ignore[attr-defined]
    if equations.strata or equations.series or equations.events:
        raise InputError(
            "a file with strata, inputs or events is extended with base, not in Python"
        )
    amounts = [equations.resolve(flow.amount) for _, flow in equations.declared]
    values = ex.evaluate(amounts, {**self.parameters, **vars(x), TIME: t})
    return {n: f.with_amount(v) for (n, f), v in zip(equations.declared, values, strict=True)}


def _reduce(self: Model) -> tuple[Any, ...]:
    values = {**self.parameters, **inputs_of(self), **self.initial}
    return _rebuilt, (self._description, values)  # type: ignore[attr-defined]


def _rebuilt(text: str, values: Mapping[str, Any]) -> Model:
    return type(build_model(json.loads(text)))(**values)


def _class_of(description: Mapping[str, Any], text: str) -> type[Model]:
    declared = _declarations(description)
    check_sizes(declared.equations((), ()))
    equations = _equations(description, declared)
    named = (*equations.compartments, *dict(equations.tallies))
    require_known("compartment", description.get("labels", {}), named)
    fields = {
        info.attribute: parameter_field(info.default, {}) for info in declared.inputs.values()
    }
    for name, info in declared.parameters.items():
        metadata = {"name": name, "about": info.about, "range": info.range}
        fields[info.attribute] = parameter_field(info.default, metadata)
    require_known("compartment", description.get("units", {}), named)
    require_known(
        "parameter", description.get("levers", ()), [*declared.parameters, *declared.inputs]
    )
    for key in _FOR_REPORTS:
        if key in description and key in fields:
            raise InputError(f"the key {key} cannot be used beside a parameter of that name")
    title = description.get("name", "model")
    namespace = {
        **({"strata": declared.strata.levels} if declared.strata else {}),
        **fields,
        "__annotations__": dict.fromkeys(fields, Any),
        "__module__": __name__,
        "__reduce__": _reduce,
        "_description": text,
        "_declarations": declared,
        "_written_equations": equations,
        "_start": finite_number("start", description.get("start", 0.0)),
        "flows": _flows,
        "name": title,
        "users": equations.users,
        "compartments": dict(description["compartments"]),
        **{key: description[key] for key in (*_OPTIONAL, *_FOR_REPORTS) if key in description},
    }
    class_name = "".join(word.capitalize() for word in re.findall("[A-Za-z]+", title)) + "Model"
    return type(Model)(class_name, (Model,), namespace)  # type: ignore[misc]


def _listed(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    if not hasattr(value, "tolist") and not isinstance(value, range):
        raise InputError(f"a model holds numbers and text, not {repr(value)[:80]}")
    return list(value) if isinstance(value, range) else value.tolist()


def build_model(description: Mapping[str, Any]) -> Model:
    """A model from data laid out like a model file, with its tables already read."""
    text = json.dumps(description, default=_listed)
    key = hashlib.sha256(text.encode()).digest()
    if key not in _classes:
        _classes[key] = _class_of(json.loads(text), text)
    return _classes[key]()


def _strata_names(axes: Axes) -> list[str]:
    return [axis.removesuffix("'") for axis in axes]


def _described(part: Flow | Event, **values: Any) -> dict[str, Any]:
    def text(value: Expr | tuple[Expr, ...]) -> Any:
        return list(map(to_text, value)) if isinstance(value, tuple) else to_text(value)

    written = {key: text(value) for key, value in values.items() if value is not None}
    entry = {"from": part.source, "to": part.target, **written}
    entry.update(new=getattr(part, "new", False), along=part.along, across=part.across)
    return {key: value for key, value in entry.items() if value}


def describe(model: Model) -> dict[str, Any]:
    """Plain data from which `build_model` makes an equal model."""
    equations = equations_of(model)

    def numbers(value: Any) -> Any:
        return np.asarray(value, float).tolist()

    def compartment(name: str) -> Any:
        value, axes = numbers(model.initial[name]), equations.axes_of(name)
        return value if axes == equations.strata.names else {"only": list(axes), "value": value}

    def by(name: str) -> dict[str, Any]:
        return {"by": _strata_names(axes)} if (axes := equations.axes_of(name)) else {}

    values = model.parameters
    units, levers = (setting(type(model), key) for key in _FOR_REPORTS)
    further = {
        "start": start_of(model),
        "max_step": equations.max_step,
        "strata": {name: list(levels) for name, levels in equations.strata.items},
        "inputs": {
            name: {"times": numbers(own.times), "values": numbers(own.values)}
            | {"interpolate": own.interpolate}
            | ({"by": list(own.by)} if own.by else {})
            for name, own in inputs_of(model).items()
        },
        "events": {
            name: _described(e, at=e.at, every=e.every, until=e.until, share=e.share, count=e.count)
            for name, e in equations.events
        },
        "tallies": {name: to_text(rate) for name, rate in equations.tallies},
    }
    return {
        "name": title_of(model),
        **{key: getattr(model, key) for key in _OPTIONAL if getattr(model, key)},
        "users": list(equations.users),
        **({"levers": list(levers)} if isinstance(levers, list | tuple) and levers else {}),
        **({"units": dict(units)} if isinstance(units, Mapping) and units else {}),
        **{key: further[key] for key in ("start", "max_step", "strata") if further[key]},
        "compartments": {name: compartment(name) for name in equations.compartments},
        "parameters": {
            name: by(name)
            | {"value": numbers(values[name]), "range": list(info.range), "about": info.about}
            for name, info in parameter_info(type(model)).items()
        },
        "let": {name: to_text(value) for name, value in equations.lets},
        "flows": {
            name: _described(flow, rate=flow.rate, per_capita=flow.per_capita)
            for name, flow in equations.declared
        },
        **{key: further[key] for key in ("inputs", "events", "tallies") if further[key]},
    }


def warn_if_rules_are_lost(model: Model) -> None:
    """Before saving: a file keeps the value of a `jax.custom_jvp` function, but not its rule."""
    if any(node.op == "custom" for node in ex.walk(equations_of(model).rates)):
        warnings.warn(
            "a rate uses a function with a derivative rule of its own (jax.custom_jvp). The file "
            "keeps its values; derivatives of the saved model come from the formula",
            DrugjaxWarning,
            stacklevel=3,
        )


def needs_format_2(description: Mapping[str, Any]) -> bool:
    """Whether it uses anything that the first format lacks."""
    if any(description.get(key) for key in _NEW_SECTIONS):
        return True
    texts = [*description.get("let", {}).values()]
    texts += [f[k] for f in description["flows"].values() for k in ("rate", "per_capita") if k in f]
    return any(node.op in _NEW_OPERATIONS for node in ex.walk(map(parse, texts)))
