"""`sum`, `mix` and single levels, for the flows of a Python class."""

import functools
from typing import Any

import jax.numpy as jnp

from drugjax.errors import InputError, require_known
from drugjax.model.expression import Expr
from drugjax.model.operations import DETAILED
from drugjax.model.strata import Axes, Selection, column_of, is_column
from drugjax.model.tracing import current_trace, marked


def _axes(caller: str, value: Any) -> Axes:
    trace = current_trace(caller)
    axes = trace.axes(jnp.shape(value))
    if axes is None:
        raise InputError(
            f"{caller} needs a value with one axis for each of the strata "
            f"{trace.source.strata.names}, not one of shape {jnp.shape(value)}"
        )
    return axes


def sum(value: Any, *strata: str) -> Any:
    """Inside `flows`: the sum over the named strata, or over all that the value has."""
    axes, known = _axes("dj.sum", value), current_trace("dj.sum").source.strata
    require_known("stratum", strata, known.levels)
    for name in strata:
        if name not in axes and known.size([name]) > 1:
            raise InputError(f"dj.sum over {name} needs a value that is by {name}")
    over = tuple(name for name in strata if name in axes)
    if not (over if strata else axes):
        return value
    detail = (len(known), tuple(map(known.axis, over or axes)))
    compute = functools.partial(DETAILED["reduce"], detail)
    return marked(compute, lambda x: Expr("sum", (x,), over), value)


def mix(matrix: Any, value: Any) -> Any:
    """Inside `flows`: for each level i, the sum over the levels j of matrix[i, j] * value[j]."""
    columns = [axis for axis in _axes("dj.mix", matrix) if is_column(axis)]
    if not columns or any(map(is_column, _axes("dj.mix", value))):
        raise InputError('dj.mix takes a matrix, by=("age", "age"), then a value by that stratum')
    known, row = current_trace("dj.mix").source.strata, columns[0].removesuffix("'")
    compute = functools.partial(DETAILED["contract"], (known.axis(row), known.axis(column_of(row))))
    return marked(compute, lambda *args: Expr("mix", args), matrix, value)


def at_level(value: Any, selection: Selection) -> Any:
    known = current_trace("a level").source.strata
    levels = tuple((known.axis(name), place) for name, place in known.chosen(selection).items())
    compute = functools.partial(DETAILED["pick"], (len(known), levels))
    return marked(compute, lambda x: Expr("level", (x,), selection), value)
