"""JAX code to expression graphs, so that a Python model can be analysed, printed and saved.

What has no written form becomes an opaque node, kept as small as it can be: the solver can still
find the switches around it.
"""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence, Set
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

from drugjax.errors import InputError
from drugjax.model import expression as ex
from drugjax.model.expression import TIME, Expr, build, number, symbol
from drugjax.model.primitives import written_call, written_primitive
from drugjax.model.strata import Axes, Strata, column_of, knot_axis


class Source(Protocol, Hashable):
    """A function to trace. It can be pickled, which a trace cannot."""

    @property
    def strata(self) -> Strata: ...

    @property
    def arguments(self) -> Mapping[str, Axes]: ...

    @property
    def fixed(self) -> Set[str]: ...  # the arguments that do not change during a solve

    def __call__(self, *values: Any) -> Sequence[Any]: ...


@dataclass(frozen=True)
class Opaque:
    """A part of a traced function that has no written form."""

    source: Source
    serial: int
    axes: Axes

    def __call__(self, *values: Any) -> Any:
        replay = trace(self.source).replays[self.serial]
        return (
            replay(*values) if self.source.strata or self.axes else jnp.vectorize(replay)(*values)
        )


@dataclass(eq=False)
class _Value:
    """One variable of a trace: a constant, an expression, or the result of a step."""

    aval: Any
    expr: Expr | None = None
    constant: Any = None
    step: Callable[..., Any] | None = None
    args: Sequence["_Value"] = ()
    sealed: Expr | None = None


@dataclass
class Trace:
    source: Source
    outputs: list[Expr | None] = field(default_factory=list)  # None has an impossible shape
    replays: list[Callable[..., Any]] = field(default_factory=list)
    marks: list[Callable[..., Expr]] = field(default_factory=list)

    def axes(self, shape: tuple[int, ...]) -> Axes | None:
        """The strata of a value of this shape, if it has one axis for each, or none."""
        strata = self.source.strata
        if not shape:
            return ()
        if not strata or not 0 <= len(shape) - len(strata) <= 1:
            return None
        own = dict(zip(strata.names, shape[-len(strata) :], strict=True))
        if any(size not in (1, strata.size([name])) for name, size in own.items()):
            return None
        axes = [name for name, size in own.items() if size > 1]
        if len(shape) == len(strata):
            return tuple(axes)
        matrices = {axis for by in self.source.arguments.values() for axis in by}
        rows = [n for n in strata.names if column_of(n) in matrices and own[n] == shape[0]]
        return (*axes, column_of(rows[0])) if len(rows) == 1 else None

    def expression(self, value: _Value) -> Expr | None:
        if value.expr or value.sealed:
            return value.expr or value.sealed
        if (axes := self.axes(value.aval.shape)) is None:
            return None
        leaves, replay = self._replay(value)
        if leaves:
            arguments = tuple(leaf.expr for leaf in leaves if leaf.expr)
            value.sealed = Expr("opaque", arguments, self._opaque(replay, axes))
        else:
            fixed = np.asarray(replay())
            value.sealed = ex.array(fixed, axes) if axes else number(fixed.item())
        return value.sealed

    def _opaque(self, replay: Callable[..., Any], axes: Axes) -> Opaque:
        self.replays.append(replay)
        return Opaque(self.source, len(self.replays) - 1, axes)

    def _replay(self, result: _Value) -> tuple[list[_Value], Callable[..., Any]]:
        """The expressions that a value comes from, and the function from them to it."""
        order: dict[_Value, None] = {}
        stack = [result]
        while stack:
            value = stack[-1]
            if not value.expr and (waiting := [arg for arg in value.args if arg not in order]):
                stack.extend(waiting)
            else:
                order[stack.pop()] = None
        leaves = [value for value in order if value.expr]

        def replay(*given: Any) -> Any:
            known = {v: _as(v.aval, own) for v, own in zip(leaves, given, strict=True)}
            for value in order:
                if value.step and value not in known:
                    known[value] = value.step(*(known[arg] for arg in value.args))
                known.setdefault(value, value.constant)
            return jnp.asarray(known[result], float)

        return leaves, replay

    def _series(self, value: _Value) -> Expr | None:
        """A list of numbers that time leaves alone, as the times or values of a table."""
        leaves, replay = self._replay(value)
        given = tuple(leaf.expr for leaf in leaves if leaf.expr)
        if len(value.aval.shape) != 1 or any(own.names - self.source.fixed for own in given):
            return None
        axes = (knot_axis(value.aval.shape[0]),)

        def expanded(*values: Any) -> Any:
            return self.source.strata.expand(replay(*values), axes)

        if not given:
            return ex.array(np.asarray(expanded()), axes)
        return Expr("opaque", given, self._opaque(expanded, axes))

    def _interpolated(self, equation: Any, args: list[_Value]) -> Expr | None:
        """`jnp.interp` as a table."""
        names = equation.params["jaxpr"].jaxpr.debug_info.arg_names or ()
        given = dict(zip(names, args, strict=False))
        if len(given) != len(args) or not {"x", "xp", "fp"} <= set(given) <= _INTERP_ARGUMENTS:
            return None
        at, times, values = self.expression(given["x"]), *map(self._series, args[1:3])
        ends = {key: self.expression(given[key]) for key in ("left", "right") if key in given}
        if not (at and times and values and all(ends.values())):
            return None
        found, passed = ex.table(at, times, values, "linear"), Expr("segment", (at, times))
        if left := ends.get("left"):
            found = build("where", passed, found, left)
        if right := ends.get("right"):
            last = Expr("entry", (times, number(given["xp"].aval.shape[0])))
            found = build("where", build(">", at, last), right, found)
        return found

    def _by_segment(self, args: list[_Value]) -> list[_Value]:
        """For a time that is compared with some dates, a stand-in that changes only at those."""
        at, dates = sorted(args, key=lambda arg: arg.aval.ndim)
        if not at.expr or at.aval.ndim or self.axes(dates.aval.shape) is not None:
            return args
        clock = at.expr.args[0] if at.expr.op == "%" else at.expr
        leaves, replay = self._replay(dates)
        if leaves or TIME not in clock.names or not ex.is_affine([clock], [TIME]):
            return args
        knots = np.unique(replay())
        knots = knots[np.isfinite(knots)]
        edges = np.concatenate(
            [knots[:1] - np.abs(knots[:1]) - 2, knots, knots[-1:] + np.abs(knots[-1:]) + 2]
        )
        if not len(knots):
            return args
        times, middles = (
            self._series(_Value(jax.typeof(own), constant=own))
            for own in (knots, (edges[:-1] + edges[1:]) / 2)
        )
        assert times and middles
        stand_in = _Value(at.aval, Expr("entry", (middles, Expr("segment", (at.expr, times)))))
        return [stand_in if arg is at else arg for arg in args]

    def _written(self, equation: Any, args: list[_Value]) -> Expr | None:
        name, params = equation.primitive.name, equation.params
        if len(equation.outvars) != 1 or self.axes(equation.outvars[0].aval.shape) is None:
            return None
        called = params["name"] if name in ("jit", "pjit") else ""
        if called == "_interp":
            return self._interpolated(equation, args)
        if called.startswith(_MARK):
            form: Any = self.marks[int(called.removeprefix(_MARK))]
        else:
            form = written_call(equation) if called else written_primitive(equation)
        if form is None or any(self.axes(a.aval.shape) is None and not a.expr for a in args):
            return None
        return form(*map(self.expression, args))

    def _convert(self, equation: Any, args: list[_Value], jaxpr: Any) -> list[_Value]:
        name, params = equation.primitive.name, equation.params
        called = params.get("name") if name in ("jit", "pjit") else name
        if called in ("lt", "le", "gt", "ge", "searchsorted") and len(args) == 2:
            args = self._by_segment(args)
        steps = [
            _Value(variable.aval, step=_step(equation, jaxpr, index), args=args)
            for index, variable in enumerate(equation.outvars)
        ]
        if written := self._written(equation, args):
            return [_Value(steps[0].aval, written)]
        if name in ("jit", "pjit"):
            return self.read(params["jaxpr"], args)
        if name == "cond" and len(params["branches"]) == 2:
            otherwise, then = (self.read(branch, args[1:]) for branch in params["branches"])
            for value, *parts in zip(steps, [args[0]] * len(steps), then, otherwise, strict=True):
                if all(found := [self.expression(part) for part in parts]):
                    value.expr = build("where", *found)  # type: ignore[arg-type]
        if name == "custom_jvp_call" and all(inputs := [self.expression(arg) for arg in args]):
            for value, body in zip(steps, self.read(params["call_jaxpr"], args), strict=True):
                if body.expr and (axes := self.axes(value.aval.shape)) is not None:
                    rule = self._opaque(functools.partial(_with_rule, value.step, args), axes)
                    value.expr = Expr("custom", (body.expr, *inputs), rule)  # type: ignore[arg-type]
        return steps

    def read(self, closed: Any, inputs: Sequence[_Value]) -> list[_Value]:
        jaxpr = closed.jaxpr
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, constant in zip(jaxpr.constvars, closed.consts, strict=True):
            known[variable] = _Value(variable.aval, constant=constant)

        def get(variable: Any) -> _Value:
            if isinstance(variable, Literal):
                return _Value(variable.aval, constant=variable.val)
            return known[variable]

        for equation in jaxpr.eqns:
            results = self._convert(equation, [get(v) for v in equation.invars], jaxpr)
            known.update(zip(equation.outvars, results, strict=True))
        return [get(variable) for variable in jaxpr.outvars]


def _as(aval: Any, value: Any) -> Any:
    value = jnp.asarray(value)
    whole = jnp.broadcast_to(value, aval.shape) if aval.shape else value.reshape(())
    return whole.astype(aval.dtype)


def _with_rule(step: Any, args: Sequence[_Value], *given: Any) -> Any:
    return step(*(_as(arg.aval, own) for arg, own in zip(args, given, strict=True)))


def _step(equation: Any, jaxpr: Any, index: int) -> Callable[..., Any]:
    """One result of one equation, as a function of the equation's arguments."""

    def step(*values: Any) -> Any:
        pairs = zip(equation.invars, values, strict=True)
        given = {variable: value for variable, value in pairs if not isinstance(variable, Literal)}
        alone = jaxpr.replace(
            constvars=[],
            invars=list(given),
            outvars=[equation.outvars[index]],
            eqns=[equation],
            debug_info=jaxpr.debug_info.with_unknown_names(),
        )
        return jaxpr_as_fun(ClosedJaxpr(alone, []))(*given.values())[0]

    return step


_INTERP_ARGUMENTS = {"x", "xp", "fp", "left", "right"}
_MARK = "drugjax mark "
_current: ContextVar[Trace | None] = ContextVar("trace", default=None)


def current_trace(caller: str) -> Trace:
    if (found := _current.get()) is None:
        raise InputError(
            f"{caller} works only inside the flows of a model, when drugjax reads them"
        )
    return found


def marked(function: Callable[..., Any], form: Callable[..., Expr], *values: Any) -> Any:
    """`function(*values)`, which the trace reads as `form` of their expressions."""
    marks = current_trace("this").marks
    marks.append(form)

    def named(*values: Any) -> Any:
        return function(*values)

    named.__name__ = named.__qualname__ = f"{_MARK}{len(marks) - 1}"
    return jax.jit(named)(*values)


@functools.lru_cache(maxsize=256)
def trace(source: Source) -> Trace:
    """The outputs of a function, in terms of the names of its arguments."""
    found = Trace(source)
    shapes = [source.strata.expanded_shape(a) if a else () for a in source.arguments.values()]
    token = _current.set(found)
    try:
        with jax.core.eval_context():
            examples = [jax.ShapeDtypeStruct(shape, float) for shape in shapes]
            closed = jax.make_jaxpr(lambda *values: source(*values))(*examples)
            named = zip(source.arguments, closed.in_avals, strict=True)
            results = found.read(closed, [_Value(aval, symbol(name)) for name, aval in named])
            found.outputs = [found.expression(result) for result in results]
    finally:
        _current.reset(token)
    return found
