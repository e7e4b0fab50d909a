"""The base class of every model: an Equinox module whose fields are its parameters."""

import dataclasses
import functools
import html
import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from drugjax.errors import InputError, require_known
from drugjax.model.equations import Equations, Flow, Scalars
from drugjax.model.expression import TIME
from drugjax.model.tracing import trace

Scalar = Any  # a number, or a JAX array or tracer of shape ()
NON_NEGATIVE = (0.0, math.inf)
SHARE = (0.0, 1.0)


@dataclass(frozen=True)
class ParameterInfo:
    name: str
    attribute: str  # differs from the name where that is a Python keyword, as `lambda_`
    default: Any
    about: str
    range: tuple[float, float]


def parameter(value: float, about: str = "", *, range: tuple[float, float] = NON_NEGATIVE) -> Any:
    """Declare a parameter with its default, its meaning and the values that it may take."""
    return dataclasses.field(default=value, metadata={"about": about, "range": tuple(range)})


class State(SimpleNamespace):
    """The compartments, as `x.S` or `x["S"]`."""

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("__"):
            require_known("compartment", [name], vars(self))
        raise AttributeError(name)


def checked(name: str, value: Any, limits: tuple[float, float]) -> Any:
    """`value` as float64, once it is known to lie within `limits`. A tracer cannot be checked."""
    if isinstance(value, jax.core.Tracer):
        return jnp.asarray(value, float)
    if np.asarray(value).dtype.kind not in "iuf":
        raise InputError(f"{name} must be a number, not {value!r}")
    values = np.asarray(value, np.float64)
    low, high = limits
    # NaN spreads to both extremes, so they speak for every value.
    for extreme in (values.min(), values.max()) if values.size else ():
        if not math.isfinite(extreme):
            raise InputError(f"{name} must be a finite number, not {extreme:g}")
        if not low <= extreme <= high:
            allowed = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
            raise InputError(f"{name} must be {allowed}, not {extreme:g}")
    return values[()]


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
    """

    name: ClassVar[str] = ""
    time_unit: ClassVar[str] = ""
    citation: ClassVar[str] = ""
    compartments: ClassVar[Mapping[str, float]] = {}
    labels: ClassVar[Mapping[str, str]] = {}
    users: ClassVar[tuple[str, ...]] = ()
    population: ClassVar[float | None] = None  # set where the states are shares of it
    presets: ClassVar[Mapping[str, Mapping[str, float]]] = {}

    initial: dict[str, Scalar]

    def __init__(self, /, **values: Any) -> None:
        known = parameter_info(type(self))
        spelt = {
            info.attribute: info.name for info in known.values() if info.attribute not in known
        }
        values = {spelt.get(name, name): value for name, value in values.items()}
        static = {f.name: f.default for f in _static_fields(type(self))}
        require_known("parameter or compartment", values, [*known, *self.compartments, *static])
        for name, default in static.items():
            setattr(self, name, values.get(name, default))
        for name, info in known.items():
            value = values.get(name, info.default)
            if value is dataclasses.MISSING:
                raise InputError(f"{name} has no default, so it needs a value")
            setattr(self, info.attribute, checked(name, value, info.range))
        self.initial = {
            name: checked(f"the initial value of {name}", values.get(name, default), NON_NEGATIVE)
            for name, default in self.compartments.items()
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
        """A copy with some parameters or initial values changed."""
        static = {f.name: getattr(self, f.name) for f in _static_fields(type(self))}
        return type(self)(**{**static, **self.parameters, **self.initial, **values})

    def preset(self, name: str) -> Self:
        """A copy with a named set of values, such as "printed"."""
        require_known("preset", [name], self.presets)
        return self.set(**self.presets[name])

    def __repr__(self) -> str:
        values = {**self.parameters, **self.initial}
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in values.items())})"

    def _repr_html_(self) -> str:
        about = {**self.labels, **{k: v.about for k, v in parameter_info(type(self)).items()}}
        rows = [(k, v, about.get(k, "")) for k, v in {**self.parameters, **self.initial}.items()]
        cells = ("".join(f"<td>{html.escape(str(cell))}</td>" for cell in row) for row in rows)
        body = "".join(f"<tr>{row}</tr>" for row in cells)
        return f"<table><caption>{html.escape(title_of(self))}</caption>{body}</table>"


def _static_fields(kind: type[Model]) -> list[dataclasses.Field[Any]]:
    return [field for field in dataclasses.fields(kind) if field.metadata.get("static")]


@functools.lru_cache(maxsize=256)
def parameter_info(kind: type[Model]) -> dict[str, ParameterInfo]:
    known = {}
    for field in dataclasses.fields(kind):
        if field.name == "initial" or field.metadata.get("static"):
            continue
        if field.name in vars(Model):
            raise InputError(
                f"{field.name!r} means something to every model, so it cannot be a parameter. "
                "Remove its annotation, or rename it"
            )
        name = field.metadata.get("name", field.name)
        about, limits = field.metadata.get("about", ""), field.metadata.get("range", NON_NEGATIVE)
        known[name] = ParameterInfo(name, field.name, field.default, about, limits)
    return known


def title_of(model: Model) -> str:
    return model.name or type(model).__name__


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
    return written or _traced_equations(type(model), static)


@functools.lru_cache(maxsize=256)
def _traced_equations(kind: type[Model], static: tuple[tuple[str, Any], ...]) -> Equations:
    compartments, known = tuple(kind.compartments), parameter_info(kind)
    ends: dict[str, Flow] = {}

    def amounts(t: Any, *values: Any) -> list[Any]:
        model = object.__new__(kind)
        attributes = [info.attribute for info in known.values()]
        for name, value in (*zip(attributes, values[len(compartments) :], strict=True), *static):
            object.__setattr__(model, name, value)
        flows = model.flows(State(**dict(zip(compartments, values, strict=False))), t)
        if not isinstance(flows, Mapping) or not all(isinstance(f, Flow) for f in flows.values()):
            raise InputError(f"{kind.__name__}.flows must return a dict of names to Flow")
        for name, flow in flows.items():
            if jnp.shape(flow.amount) != ():
                raise InputError(f"the rate of the flow {name!r} must be a single number")
            ends[name] = flow.with_amount(0.0)
        return [jnp.asarray(flow.amount, float) for flow in flows.values()]

    try:
        traced = trace(amounts, (TIME, *compartments, *known))
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise InputError(
            f"{kind.__name__}.flows must be JAX code: use jnp.where in place of `if`, and "
            "jax.numpy in place of math, numpy, min and max"
        ) from error
    declared = tuple((n, f.with_amount(a)) for (n, f), a in zip(ends.items(), traced, strict=True))
    users = (kind.users,) if isinstance(kind.users, str) else tuple(kind.users)
    equations = Equations(compartments, tuple(known), users, declared)
    equations.check()
    return equations


def unpack(model: Model) -> tuple[Equations, Scalars, Scalars]:
    """A model's equations, its parameters and its initial state, in the equations' order."""
    equations = equations_of(model)
    if not jax.config.read("jax_enable_x64"):
        raise InputError("drugjax needs float64, but jax_enable_x64 has been switched off")
    named = {**model.parameters, **{name: model.initial[name] for name in equations.compartments}}
    values: list[Any] = []
    for name, value in named.items():
        if not isinstance(value, np.float64):
            if np.ndim(value) != 0:
                raise InputError(f"{name} must be a single number; for many, use sweep or jax.vmap")
            value = jnp.asarray(value, float) if is_traced(value) else np.float64(value)
        values.append(value)
    count = len(equations.parameters)
    return equations, tuple(values[:count]), tuple(values[count:])


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))
