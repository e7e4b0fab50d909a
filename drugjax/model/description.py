"""Models to and from plain data, laid out like a model file."""

import dataclasses
import graphlib
import keyword
import math
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

from drugjax.errors import InputError, located, require_known
from drugjax.model import expression as ex
from drugjax.model.equations import Equations, Flow
from drugjax.model.expression import TIME, Expr
from drugjax.model.model import (
    NON_NEGATIVE,
    Model,
    State,
    equations_of,
    parameter_info,
    title_of,
)
from drugjax.model.parser import parse
from drugjax.model.printer import to_text


def in_dependency_order(definitions: Mapping[str, frozenset[str]]) -> list[str]:
    """The names, each after those that it uses."""
    uses = {name: sorted(used & definitions.keys()) for name, used in definitions.items()}
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        raise InputError(f"these are defined in a circle: {' -> '.join(error.args[1])}") from None


def _equations(description: Mapping[str, Any]) -> Equations:
    lets: dict[str, Expr] = {}
    for name, text in description.get("let", {}).items():
        with located(f"let.{name}"):
            lets[name] = parse(text)
    declared = {}
    for name, entry in description["flows"].items():
        with located(f"flows.{name}"):
            amounts = {k: parse(entry[k]) for k in ("rate", "per_capita") if k in entry}
            source, target, new = entry.get("from"), entry.get("to"), entry.get("new", False)
            declared[name] = Flow(source, target, new=new, **amounts)
    compartments, parameters = description["compartments"], description.get("parameters", {})
    nodes = ex.walk([*lets.values(), *(flow.amount for flow in declared.values())])
    # Only a periodic model gets the constant: elsewhere an undefined pi is a forgotten rate.
    periodic = any(node.op in ("sin", "cos") for node in nodes)
    if periodic and ex.symbol("pi") in nodes and "pi" not in {*compartments, *parameters}:
        lets.setdefault("pi", ex.number(math.pi))
    for name, value in lets.items():
        with located(f"let.{name}"):
            require_known("name", sorted(value.names - {TIME}), [*compartments, *parameters, *lets])
    order = in_dependency_order({name: value.names for name, value in lets.items()})
    equations = Equations(
        tuple(compartments),
        tuple(parameters),
        tuple(description.get("users", ())),
        tuple(declared.items()),
        tuple((name, lets[name]) for name in order),
    )
    equations.check()
    return equations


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


def _flows(self: Model, x: State, t: Any) -> dict[str, Flow]:
    equations: Equations = self._written_equations  # type: ignore[attr-defined]
    amounts = ex.substitute([flow.amount for _, flow in equations.declared], equations.definitions)
    values = ex.evaluate(amounts, {**self.parameters, **vars(x), TIME: t})
    return {n: f.with_amount(v) for (n, f), v in zip(equations.declared, values, strict=True)}


def _reduce(self: Model) -> tuple[Any, ...]:
    return build_model, (describe(self),)


def build_model(description: Mapping[str, Any]) -> Model:
    """A model of a new class, from data laid out like a model file."""
    equations = _equations(description)
    require_known("compartment", description.get("labels", {}), equations.compartments)
    fields: dict[str, Any] = {}
    parameters = description.get("parameters", {})
    for position, (name, given) in enumerate(parameters.items()):
        entry = given if isinstance(given, Mapping) else {"value": given}
        low, high = entry.get("range", NON_NEGATIVE)
        if not low <= high:
            raise InputError(f"parameters.{name}: the range must run from low to high")
        metadata = {"name": name, "about": entry.get("about", ""), "range": (low, high)}
        attribute = _attribute(name, position, {**parameters, **fields})
        fields[attribute] = dataclasses.field(default=entry["value"], metadata=metadata)
    title = description.get("name", "model")
    namespace = {
        **fields,
        "__annotations__": dict.fromkeys(fields, Any),
        "__module__": __name__,
        "__reduce__": _reduce,
        "_written_equations": equations,
        "flows": _flows,
        "name": title,
        "users": equations.users,
        "compartments": dict(description["compartments"]),
        **{key: description[key] for key in _OPTIONAL if key in description},
    }
    class_name = "".join(word.capitalize() for word in re.findall("[A-Za-z]+", title)) + "Model"
    model: Model = type(Model)(class_name, (Model,), namespace)()  # type: ignore[misc]
    return model


_OPTIONAL = ("time_unit", "citation", "population", "labels")


def describe(model: Model) -> dict[str, Any]:
    """Plain data from which `build_model` makes an equal model."""
    equations = equations_of(model)
    flows = {}
    for name, flow in equations.declared:
        key = "per_capita" if flow.rate is None else "rate"
        entry = {"from": flow.source, "to": flow.target, key: to_text(flow.amount), "new": flow.new}
        flows[name] = {key: value for key, value in entry.items() if value}
    values = model.parameters
    return {
        "name": title_of(model),
        **{key: getattr(model, key) for key in _OPTIONAL if getattr(model, key)},
        "users": list(equations.users),
        "compartments": {name: float(model.initial[name]) for name in equations.compartments},
        "parameters": {
            name: {"value": float(values[name]), "range": list(info.range), "about": info.about}
            for name, info in parameter_info(type(model)).items()
        },
        "let": {name: to_text(value) for name, value in equations.lets},
        "flows": flows,
    }
