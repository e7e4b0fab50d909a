"""A function of one member, across a block of them: as one vectorised loop, where that works."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax

from drugjax._runtime import vectorises_wide_loops
from drugjax.model import expression as ex
from drugjax.model.operations import ELEMENTWISE
from drugjax.solve.one_loop import apart, in_one_loop

# LLVM checks each pair of a loop's rows for overlap. More than these take too long to compile.
_MOST_ROWS, _MOST_OPERATIONS = 52, 300
_PLAIN = {*ELEMENTWISE, "name", "number"}


def fits_one_loop(roots: Sequence[ex.Expr], rows: int) -> bool:
    """For a function of these expressions and about so many numbers."""
    nodes = ex.walk(roots)
    return (
        rows <= _MOST_ROWS
        and len(nodes) <= _MOST_OPERATIONS
        and all(node.op in _PLAIN for node in nodes)
        and jax.default_backend() == "cpu"
        and vectorises_wide_loops()
    )


def across(function: Callable[..., Any], is_one_loop: bool) -> Callable[..., Any]:
    """`jax.vmap(function)`, from trees of rows of floats to another."""
    if not is_one_loop:
        return jax.vmap(function)
    return functools.partial(apart, functools.partial(in_one_loop, function))
