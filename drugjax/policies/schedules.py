"""A model whose controls are tables in time, with its cost as one more compartment."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from drugjax.errors import InputError
from drugjax.model import expression as ex
from drugjax.model.equations import Equations
from drugjax.model.expression import TIME, Expr
from drugjax.model.parser import parse
from drugjax.model.strata import is_column, knot_axis
from drugjax.solve.march import Problem
from drugjax.solve.varying import Target, assembled, name_in, targets_of

Nodes = Float[Array, "time control"]
_TIMES = "control times"


def _require_alike_terms(equations: Equations, cost: Expr) -> None:
    """In "U + u^2", summing over U's strata would count u^2 once for each cell."""
    pending = [cost]
    while pending:
        node = pending.pop()
        axes = [equations.axes(part) for part in node.args]
        if node.op in ("+", "-") and (uneven := set(axes[0]) ^ set(axes[1])):
            raise InputError(
                f"it adds a term by {min(uneven)} to one that is not, which would be counted once "
                "for each level. Say which is meant with sum, as in sum(U) + u^2"
            )
        if node.op in ("+", "-", "neg"):
            pending += node.args
        elif node.op in ("*", "/") and not axes[1]:
            pending.append(node.args[0])
        elif node.op == "*" and not axes[0]:
            pending.append(node.args[1])


def running_cost(equations: Equations, text: str) -> Expr:
    whole = equations.with_tallies()
    cost = whole.resolve(parse(text))
    if whole.axes(cost):
        _require_alike_terms(whole, cost)
    return whole.summed(cost)


class Scheduled(NamedTuple):
    model: Equations
    equations: Equations
    names: tuple[str, ...]  # the parameters that follow a table
    varied: tuple[Target, ...]

    def problem(self, inputs: Float[Array, " input"], times: Array, nodes: Nodes) -> Problem:
        parameters, initial = self.model.split(inputs)
        in_time = assembled(self.model, self.varied, inputs, nodes.T)[0]
        tables = [jnp.moveaxis(in_time[self.model.parameters.index(n)], -1, 0) for n in self.names]
        return Problem(
            (*parameters, times, *tables), self.equations.padded(initial), times[0], times
        )


@functools.lru_cache(maxsize=32)
def scheduled(model: Equations, cost: str, labels: tuple[str, ...], count: int) -> Scheduled:
    """With `count` nodes for each label, which is one cell or a factor."""
    names, knots = tuple(dict.fromkeys(map(name_in, labels))), knot_axis(count)
    for name in names:
        if any(map(is_column, model.axes_of(name))):
            raise InputError(f"{name} is a matrix; control a parameter that multiplies it")
        for jump in model.jumps:
            if any(own and name in own.names for own in (*jump.at, jump.every, jump.until)):
                raise InputError(
                    f"{name} dates the event {jump.name}, so it cannot vary in time; sweep it"
                )
    tables = {
        ex.symbol(name): ex.table(
            ex.symbol(TIME), ex.symbol(_TIMES), ex.symbol(f"{name} nodes"), "linear"
        )
        for name in names
    }
    added = {_TIMES: (knots,), **{f"{n} nodes": (knots, *model.axes_of(n)) for n in names}}
    costed = model.with_tallies().with_counters({"the cost": running_cost(model, cost)})
    return Scheduled(model, costed.rewritten(tables, added), names, targets_of(model, labels))
