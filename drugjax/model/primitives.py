"""The written forms of JAX's operations."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from drugjax.model.expression import ONE, ZERO, Expr, build, number

Form = Callable[..., Expr]


def _ceil(x: Expr) -> Expr:
    return build("neg", build("floor", build("neg", x)))


def _truncated(x: Expr) -> Expr:
    return build("where", build("<", x, ZERO), _ceil(x), build("floor", x))


def _as(**operations: str) -> dict[str, Form]:
    return {name: functools.partial(build, op) for name, op in operations.items()}


_SAME = ("neg", "min", "max", "exp", "log", "sqrt", "abs", "sin", "cos", "tanh", "floor")
_ANY: dict[str, Form] = {
    **_as(add="+", sub="-", mul="*", lt="<", le="<=", gt=">", ge=">=", eq="==", ne="!="),
    **_as(**{op: op for op in _SAME}),
    "ceil": _ceil,
    "sign": lambda x: build("-", build(">", x, ZERO), build("<", x, ZERO)),
    "rem": lambda x, y: build("-", x, build("*", y, _truncated(build("/", x, y)))),
    "square": lambda x: build("^", x, number(2)),
    "log1p": lambda x: build("log", build("+", ONE, x)),
    "expm1": lambda x: build("-", build("exp", x), ONE),
    # The tanh form cannot overflow.
    "logistic": lambda x: build(
        "/", build("+", ONE, build("tanh", build("/", x, number(2)))), number(2)
    ),
}
_BY_KIND: dict[str, dict[str, Form]] = {
    "f": _as(div="/", pow="^"),
    "b": {**_as(**{"and": "*", "or": "max"}), "not": lambda x: build("-", ONE, x)},
}


def written_primitive(equation: Any) -> Form | None:
    name, params = equation.primitive.name, equation.params
    if not equation.invars:
        return None
    given, result = equation.invars[0].aval, equation.outvars[0].aval
    kind = getattr(given.dtype, "kind", "")
    if name == "integer_pow":
        return lambda x: build("^", x, number(params["y"]))
    if name == "select_n" and len(equation.invars) == 3:
        return lambda test, otherwise, then: build("where", test, then, otherwise)
    if name == "convert_element_type":
        if result.dtype == np.float64 or kind == "b" or kind == result.dtype.kind == "i":
            return lambda x: x
        return _truncated if result.dtype.kind == "i" else None
    if name == "broadcast_in_dim":
        # Axes that keep their places, counted from the right, are broadcast when evaluated.
        kept = tuple(range(result.ndim - given.ndim, result.ndim))
        return (lambda x: x) if tuple(params["broadcast_dimensions"]) == kept else None
    return _ANY.get(name) or _BY_KIND.get(kind, {}).get(name)


def written_call(equation: Any) -> Form | None:
    """For the functions of jax.numpy whose bodies would hide a plain meaning."""
    source = equation.params["jaxpr"].jaxpr.debug_info.func_src_info or ""
    if "jax/_src/numpy" not in source.replace("\\", "/") or len(equation.invars) != 2:
        return None
    forms: dict[str, Form] = {
        **_as(remainder="%"),
        "floor_divide": lambda x, y: build("floor", build("/", x, y)),
    }
    return forms.get(equation.params["name"])
