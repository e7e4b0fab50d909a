"""The base class of every model: an Equinox module whose fields are its parameters."""

import dataclasses
import html
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from drugjax.errors import InputError, located, require_known
from drugjax.model.declarations import NON_NEGATIVE as NON_NEGATIVE
from drugjax.model.declarations import SHARE as SHARE
from drugjax.model.declarations import Declarations, ParameterInfo, declarations, setting
from drugjax.model.declarations import checked as checked
from drugjax.model.declarations import parameter as parameter
from drugjax.model.equations import Equations, Flow, Scalars, series_names
from drugjax.model.from_class import State as State
from drugjax.model.from_class import traced_equations
from drugjax.model.inputs import Input
from drugjax.model.parser import finite_number
from drugjax.model.validation import check_sizes

Scalar = Any  # a number, or a JAX array or tracer: of shape (), or with an axis for each stratum


class _ModelMeta(type(eqx.Module)):  # type: ignore[misc]
    def __new__(mcs, name: str, bases: tuple[type, ...], namespace: dict[str, Any], **kw: Any):  # type: ignore[no-untyped-def]
        # Equinox would write each subclass an __init__ that checks neither names nor ranges.
        if bases != (eqx.Module,) and "__init__" not in namespace:

            def __init__(self: Any, /, **values: Any) -> None:
                Model.__init__(self, **values)

            namespace["__init__"] = __init__
        annotations = namespace.get("__annotations__", {})
        for key, value in namespace.items():
            is_field = isinstance(value, dataclasses.Field)
            if is_field and key not in annotations and "__annotations__" in namespace:
                raise InputError(f"{name}.{key} needs an annotation, as in `{key}: float = ...`")
        return super().__new__(mcs, name, bases, namespace, **kw)


class Model(eqx.Module, metaclass=_ModelMeta):
    """A compartmental model. A subclass gives `compartments`, its parameters and `flows`.

    Keyword arguments set parameters and initial values: `SAHTR(beta=2e-4, A=500)`.
    A subclass may also give `strata`, `events`, `tallies`, `initial_time` and `max_step`.
    """

    name: ClassVar[str] = ""
    time_unit: ClassVar[str] = ""
    citation: ClassVar[str] = ""
    compartments: ClassVar[Mapping[str, Any]] = {}
    labels: ClassVar[Mapping[str, str]] = {}
    users: ClassVar[tuple[str, ...]] = ()
    population: ClassVar[float | None] = None  # set where the states are shares of it
    presets: ClassVar[Mapping[str, Mapping[str, float]]] = {}

    initial: dict[str, Scalar]

    def __init__(self, /, **values: Any) -> None:
        declared = declarations(type(self))
        known = declared.parameters
        if declared.strata:
            check_sizes(declared.equations((), ()))
        spelt = {
            info.attribute: info.name for info in known.values() if info.attribute not in known
        }
        values = {spelt.get(name, name): value for name, value in values.items()}
        static = {f.name: f.default for f in _static_fields(type(self))}
        names = [*known, *declared.compartments, *declared.inputs, *static]
        require_known("parameter or compartment", [key.partition("[")[0] for key in values], names)
        for name, default in static.items():
            setattr(self, name, values.get(name, default))
        for name, info in known.items():
            if values.get(name, info.default) is dataclasses.MISSING:
                raise InputError(f"{name} has no default, so it needs a value")
            value = _value(declared, "parameters", name, values, info.default)
            setattr(self, info.attribute, checked(name, value, info.range))
        for name, (attribute, series) in declared.inputs.items():
            setattr(self, attribute, _series(declared, name, values, series))
        self.initial = {
            name: checked(
                f"the initial value of {name}",
                _value(declared, "compartments", name, values, declared.initial_default(name)),
                NON_NEGATIVE,
            )
            for name in declared.compartments
        }

    def flows(self, x: State, t: Scalar) -> dict[str, Flow]:
        """The model's flows by name, in state `x` at time `t`."""
        raise InputError(f"{type(self).__name__} needs a method flows(self, x, t)")

    @property
    def parameters(self) -> dict[str, Scalar]:
        """The parameters' values by name."""
        known = parameter_info(type(self))
        return {name: getattr(self, info.attribute) for name, info in known.items()}

    def set(self, /, **values: Any) -> Self:
        """A copy with some parameters, inputs or initial values changed.

        With strata, one number sets every cell, and `**{"beta[15-24]": 0.4}` sets some.
        """
        static = {f.name: getattr(self, f.name) for f in _static_fields(type(self))}
        own = inputs_of(self)
        for name in own.keys() & values.keys():
            if not isinstance(values[name], Input):
                with located(f"inputs.{name}"):
                    values[name] = _with_values(own[name], values[name])
        return type(self)(**{**static, **self.parameters, **own, **self.initial, **values})

    def preset(self, name: str) -> Self:
        """A copy with a named set of values, such as "printed"."""
        require_known("preset", [name], self.presets)
        return self.set(**self.presets[name])

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in _shown(self).items())})"

    def _repr_html_(self) -> str:
        about = {**self.labels, **{k: v.about for k, v in parameter_info(type(self)).items()}}
        rows = [(k, v, about.get(k, "")) for k, v in _shown(self).items()]
        cells = ("".join(f"<td>{html.escape(str(cell))}</td>" for cell in row) for row in rows)
        body = "".join(f"<tr>{row}</tr>" for row in cells)
        return f"<table><caption>{html.escape(title_of(self))}</caption>{body}</table>"


def _shown(model: Model) -> dict[str, Any]:
    axes = declarations(type(model)).axes
    return {
        name: f"<by {' and '.join(axes[name]).replace(chr(39), '')}>" if axes[name] else value
        for name, value in {**model.parameters, **model.initial}.items()
    }


def _value(
    declared: Declarations, section: str, name: str, given: Mapping[str, Any], default: Any
) -> Any:
    """A name's value on its axes, with any cells that are given by label."""
    value, axes = given.get(name, default), declared.axes[name]
    with located(f"{section}.{name}"):
        value = declared.strata.filled(value, axes) if axes else value
    for label, own in given.items():
        if label.startswith(f"{name}["):
            if np.ndim(own):
                raise InputError(f"{label} must be a single number")
            chosen = np.zeros(declared.strata.shape(axes), bool)
            chosen.flat[declared.strata.entries(label, name, axes)] = True
            own = checked(label, own, (-np.inf, np.inf))
            value = (jnp if is_traced(value, own) else np).where(chosen, own, value)
    return value


def _with_values(series: Input, values: Any) -> Input:
    if not isinstance(values, list | tuple) and np.ndim(values) == 0:
        values = values * np.ones(np.shape(series.values))
    return Input(series.times, values, interpolate=series.interpolate, by=series.by)


def _series(declared: Declarations, name: str, given: Mapping[str, Any], default: Input) -> Input:
    with located(f"inputs.{name}"):
        if any(label.startswith(f"{name}[") for label in given):
            raise InputError("an input is set as a whole")
        series = given.get(name, default)
        series = series if isinstance(series, Input) else _with_values(default, series)
        shape = declared.strata.shape(declared.axes[series_names(name)[1]])
        if series.by != default.by or np.shape(series.values)[1:] != shape[1:]:
            sizes = " by ".join(
                f"{size} ({n})" for size, n in zip(shape[1:], default.by, strict=True)
            )
            raise InputError(f"each time needs {sizes or 'one'} value{'s' * bool(sizes)}")
    return series


def _static_fields(kind: type[Model]) -> list[dataclasses.Field[Any]]:
    return [field for field in dataclasses.fields(kind) if field.metadata.get("static")]


def parameter_info(kind: type[Model]) -> dict[str, ParameterInfo]:
    return declarations(kind).parameters


def inputs_of(model: Model) -> dict[str, Input]:
    known = declarations(type(model)).inputs
    return {name: getattr(model, info.attribute) for name, info in known.items()}


def title_of(model: Model) -> str:
    return model.name or type(model).__name__


def start_of(model: Model) -> float:
    """The time at which the initial state holds."""
    given = getattr(type(model), "_start", setting(type(model), "initial_time"))
    return 0.0 if given is None else finite_number("initial_time", given)


def limits_of(model: Model) -> dict[str, tuple[float, float]]:
    """The allowed range of every parameter and initial value."""
    ranges = {name: info.range for name, info in parameter_info(type(model)).items()}
    return {**ranges, **dict.fromkeys(model.compartments, NON_NEGATIVE)}


def equations_of(model: Model) -> Equations:
    if not isinstance(model, Model):
        hint = f"; call it: {model.__name__}()" if isinstance(model, type) else ""
        raise InputError(f"expected a model, such as SAHTR() or load_model(path){hint}")
    written = vars(type(model)).get("_written_equations")
    static = tuple((f.name, getattr(model, f.name)) for f in _static_fields(type(model)))
    equations = written or traced_equations(type(model), static)
    if not equations.interpolations:
        return equations
    return equations.with_series(
        tuple(
            (name, np.shape(own.times)[-1], own.interpolate)
            for name, own in inputs_of(model).items()
        )
    )


def unpack(model: Model) -> tuple[Equations, Scalars, Scalars]:
    """A model's equations, its parameters and its initial state, in the equations' order."""
    equations = equations_of(model)
    if not jax.config.read("jax_enable_x64"):
        raise InputError("drugjax needs float64, but jax_enable_x64 has been switched off")
    named = model.parameters
    for name, series in inputs_of(model).items():
        named.update(zip(series_names(name), (series.times, series.values), strict=True))
    named.update({name: model.initial[name] for name in equations.compartments})
    values: list[Any] = []
    for name, value in named.items():
        if name in equations.named_axes or not isinstance(value, np.float64):
            if np.shape(value) != (shape := equations.shape_of(name)):
                wanted = f"have the shape {shape}" if shape else "be a single number"
                raise InputError(f"{name} must {wanted}; for many, use sweep or jax.vmap")
            value = jnp.asarray(value, float) if is_traced(value) else np.asarray(value, float)[()]
        values.append(value)
    count = len(equations.parameters)
    return equations, tuple(values[:count]), tuple(values[count:])


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))
