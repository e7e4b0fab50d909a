"""What a model's class declares: its strata, compartments, parameters and inputs."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from drugjax.errors import InputError, located, require_known
from drugjax.model.equations import Equations, series_names
from drugjax.model.inputs import Input
from drugjax.model.strata import Axes, Strata, is_column, knot_axis

NON_NEGATIVE = (0.0, math.inf)
SHARE = (0.0, 1.0)


@dataclass(frozen=True)
class ParameterInfo:
    name: str
    attribute: str  # differs from the name where that is a Python keyword, as `lambda_`
    default: Any
    about: str
    range: tuple[float, float]
    axes: Axes = ()


class CompartmentInfo(NamedTuple):
    default: Any
    by: Axes  # those of the default
    axes: Axes


class InputInfo(NamedTuple):
    attribute: str
    default: Input


def parameter(
    value: Any,
    about: str = "",
    *,
    range: tuple[float, float] = NON_NEGATIVE,
    by: str | Sequence[str] = (),
) -> Any:
    """Declare a parameter with its default, its meaning and the values that it may take.

    With `by`, it has a value for each level of those strata: `value` is then one number for all,
    a nested list or a dict by label. A stratum that is named twice makes a matrix.
    """
    return parameter_field(value, {"about": about, "range": tuple(range), "by": by})


def parameter_field(value: Any, metadata: Mapping[str, Any]) -> Any:
    if type(value).__hash__ is None:  # a dataclass takes no list or array as a plain default
        return dataclasses.field(default_factory=lambda: value, metadata=metadata)
    return dataclasses.field(default=value, metadata=metadata)


def checked(name: str, value: Any, limits: tuple[float, float]) -> Any:
    """`value` as float64, once it is known to lie within `limits`. A tracer cannot be checked."""
    if isinstance(value, jax.core.Tracer):
        return jnp.asarray(value, float)
    if np.asarray(value).dtype.kind not in "iuf":
        raise InputError(f"{name} must be a number, not {repr(value)[:80]}")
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


@dataclass(frozen=True)
class Declarations:
    strata: Strata
    compartments: dict[str, CompartmentInfo]
    parameters: dict[str, ParameterInfo]
    inputs: dict[str, InputInfo]

    @cached_property
    def axes(self) -> dict[str, Axes]:
        """The axes of the compartments, the parameters, and the two parts of each input."""
        axes = {name: info.axes for name, info in self.compartments.items()}
        axes.update({name: info.axes for name, info in self.parameters.items()})
        for name, (_, series) in self.inputs.items():
            with located(f"inputs.{name}"):
                knots, by = knot_axis(len(series.times)), self.strata.declared(series.by)
                if any(map(is_column, by)):
                    raise InputError("an input cannot be a matrix; multiply a matrix by an input")
            axes.update(zip(series_names(name), [(knots,), (knots, *by)], strict=True))
        return axes

    def equations(self, users: tuple[str, ...], flows: Any, **more: Any) -> Equations:
        hidden = [own for name in self.inputs for own in series_names(name)]
        return Equations(
            tuple(self.compartments),
            (*self.parameters, *hidden),
            users,
            flows,
            strata=self.strata,
            by=tuple((name, axes) for name, axes in self.axes.items() if axes),
            interpolations=tuple((n, info.default.interpolate) for n, info in self.inputs.items()),
            **more,
        )

    def initial_default(self, name: str) -> Any:
        value, by, axes = self.compartments[name]
        if by == axes:
            return value
        with located(f"compartments.{name}"):
            own = self.strata.filled(value, by)
        return self.strata.compact(self.strata.expand(own, by), axes)


def compartment_info(strata: Strata, given: Any) -> CompartmentInfo:
    """From a value, or a table with the keys `value`, `by` and `only`."""
    if not (isinstance(given, Mapping) and "value" in given):
        return CompartmentInfo(given, strata.names, strata.names)
    require_known("key", given, ("value", "by", "only"))
    only = given.get("only")
    axes = strata.names if only is None else strata.ordered(strata.declared(only))
    by = axes if given.get("by") is None else strata.declared(given["by"])
    if stray := [axis for axis in (*by, *axes) if axis not in axes or is_column(axis)]:
        problem = "twice" if is_column(stray[0]) else "in by, but not in only"
        raise InputError(f"the stratum {stray[0].removesuffix(chr(39))} is named {problem}")
    return CompartmentInfo(given["value"], by, axes)


def setting(kind: Any, name: str) -> Any:
    """An optional attribute of a class. A parameter may have the same name, and then is not it."""
    return None if name in kind.__dataclass_fields__ else getattr(kind, name, None)


@functools.lru_cache(maxsize=256)
def declarations(kind: Any) -> Declarations:
    if written := vars(kind).get("_declarations"):
        return written
    given = setting(kind, "strata")
    strata = Strata.of(given if isinstance(given, Mapping) else {})
    base = next(own for own in reversed(kind.__mro__) if "compartments" in vars(own))
    compartments, parameters, inputs = {}, {}, {}
    for name, value in kind.compartments.items():
        with located(f"compartments.{name}"):
            compartments[name] = compartment_info(strata, value)
    for field in dataclasses.fields(kind):
        if field.name == "initial" or field.metadata.get("static"):
            continue
        if field.name in vars(base):
            raise InputError(
                f"{field.name!r} means something to every model, so it cannot be a parameter. "
                "Remove its annotation, or rename it"
            )
        factory = field.default_factory
        default = factory() if callable(factory) else field.default
        if isinstance(default, Input):
            inputs[field.name] = InputInfo(field.name, default)
            continue
        about, limits = field.metadata.get("about", ""), field.metadata.get("range", NON_NEGATIVE)
        name = field.metadata.get("name", field.name)
        with located(f"parameters.{name}"):
            axes = strata.declared(field.metadata.get("by"))
        parameters[name] = ParameterInfo(name, field.name, default, about, limits, axes)
    return Declarations(strata, compartments, parameters, inputs)
