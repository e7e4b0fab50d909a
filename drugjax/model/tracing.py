"""JAX code to expression graphs, so that a Python model can be analysed, printed and saved."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from drugjax.model.expression import ONE, Expr, build, number, symbol

_SAME = {
    "add": "+",
    "sub": "-",
    "mul": "*",
    "div": "/",
    "pow": "^",
    "and": "*",
    "or": "max",
    "lt": "<",
    "le": "<=",
    "gt": ">",
    "ge": ">=",
    "eq": "==",
    "ne": "!=",
    **{op: op for op in ("neg", "min", "max", "exp", "log", "sqrt", "abs", "sin", "cos", "tanh")},
}
_REWRITTEN: dict[str, Callable[..., Expr]] = {
    "not": lambda x: build("-", ONE, x),
    "square": lambda x: build("^", x, number(2)),
    "log1p": lambda x: build("log", build("+", ONE, x)),
    "expm1": lambda x: build("-", build("exp", x), ONE),
    # The tanh form cannot overflow.
    "logistic": lambda x: build(
        "/", build("+", ONE, build("tanh", build("/", x, number(2)))), number(2)
    ),
}


@dataclass(frozen=True)
class OpaqueRate:
    """One output of a JAX function that has no written form, as a function of what it reads."""

    function: Callable[..., Sequence[Any]]
    output: int
    arity: int
    inputs: tuple[int, ...]

    def __call__(self, *values: Any) -> Any:
        given = dict(zip(self.inputs, values, strict=True))

        def scalar(*args: Any) -> Any:
            return self.function(*args)[self.output]

        return jax.numpy.vectorize(scalar)(*(given.get(i, 1.0) for i in range(self.arity)))


def _unwritten(args: Sequence[Expr]) -> Expr:
    return Expr("unwritten", tuple(args))


def _constant(value: Any) -> Expr:
    return number(value) if np.ndim(value) == 0 else _unwritten(())


def _convert(equation: Any, args: list[Expr]) -> list[Expr]:
    name, params = equation.primitive.name, equation.params
    if name in ("jit", "pjit", "custom_jvp_call"):
        return _read(params.get("jaxpr") or params["call_jaxpr"], args)
    if name == "cond" and len(params["branches"]) == 2:
        otherwise, then = (_read(branch, args[1:]) for branch in params["branches"])
        return [_where(args[0], *pair) for pair in zip(then, otherwise, strict=True)]
    scalar = all(v.aval.shape == () for v in (*equation.invars, *equation.outvars))
    if scalar and not any(arg.op == "unwritten" for arg in args):
        if name in _SAME:
            return [build(_SAME[name], *args)]
        if name in _REWRITTEN:
            return [_REWRITTEN[name](*args)]
        if name == "integer_pow":
            return [build("^", args[0], number(params["y"]))]
        if name == "select_n" and len(args) == 3:
            return [_where(args[0], args[2], args[1])]
        if name == "convert_element_type" and (
            params["new_dtype"] == np.float64 or equation.invars[0].aval.dtype == bool
        ):
            return args
    return [_unwritten(args)] * len(equation.outvars)


def _where(*args: Expr) -> Expr:
    return _unwritten(args) if any(a.op == "unwritten" for a in args) else build("where", *args)


def _read(closed: Any, inputs: Sequence[Expr]) -> list[Expr]:
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known.update(zip(jaxpr.constvars, map(_constant, closed.consts), strict=True))

    def get(variable: Any) -> Expr:
        return _constant(variable.val) if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        results = _convert(equation, [get(v) for v in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [get(v) for v in jaxpr.outvars]


def trace(function: Callable[..., Sequence[Any]], names: Sequence[str]) -> list[Expr]:
    """The outputs of a function of scalars, in terms of `names`."""
    with jax.core.eval_context():
        closed = jax.make_jaxpr(function)(*[np.float64(1)] * len(names))
    outputs = _read(closed, [symbol(name) for name in names])
    for index, output in enumerate(outputs):
        if output.op == "unwritten":
            read = tuple(i for i, name in enumerate(names) if name in output.names)
            rate = OpaqueRate(function, index, len(names), read)
            outputs[index] = Expr("opaque", tuple(symbol(names[i]) for i in read), rate)
    return outputs
