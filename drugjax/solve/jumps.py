"""Rates that jump at a time. The solve stops there, so values and gradients stay right."""

import functools
import warnings
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from drugjax.errors import DrugjaxWarning
from drugjax.model import expression as ex
from drugjax.model.equations import Equations
from drugjax.model.expression import COMPARISONS, TIME, Expr


@dataclass(frozen=True)
class Jumps:
    """A model's comparisons that are linear in time, and the model with each as a parameter."""

    switches: tuple[Expr, ...]
    smooth: Equations
    untracked: bool  # the rates can also jump at times that are not known in advance

    def timetable(self, parameters: Any) -> tuple[Any, Any, Any]:
        """Each switch's time, and its value before and after."""
        values = dict(zip(self.smooth.parameters, parameters, strict=False))
        rows = []
        for switch in self.switches:
            gap = ex.build("-", *switch.args)
            offset = ex.evaluate([gap], {**values, TIME: jnp.zeros(())})[0]
            slope = ex.evaluate([_slope(gap)], values)[0]
            moves = jnp.asarray(slope != 0)
            test = Expr(switch.op, (ex.symbol("gap"), ex.ZERO))
            before, after = (
                ex.evaluate([test], {"gap": jnp.where(moves, side * slope, offset)})[0]
                for side in (-1, 1)
            )
            rows.append((-offset / jnp.where(moves, slope, 1.0), before, after))
        when, before, after = (jnp.stack(column) for column in zip(*rows, strict=True))
        return when, before, after


def _slope(affine: Expr) -> Expr:
    """The coefficient of time, taken from the form so that large offsets cannot round it."""

    def visit(node: Expr, slopes: list[Expr]) -> Expr:
        if TIME not in node.names or node.op == "name":
            return ex.ONE if TIME in node.names else ex.ZERO
        if node.op in ("+", "-", "neg"):
            return ex.build(node.op, *slopes)
        if node.op == "where":
            return ex.build("where", node.args[0], *slopes[1:])
        pairs = zip(node.args, slopes, strict=True)
        return ex.build(node.op, *(slope if TIME in arg.names else arg for arg, slope in pairs))

    return ex.fold([affine], visit)[0]


@functools.lru_cache(maxsize=256)
def find_jumps(equations: Equations) -> Jumps:
    switches, untracked = [], False
    for node in ex.walk(equations.rates):
        uses_state = not node.names.isdisjoint(equations.compartments)
        if node.op == "opaque":
            untracked |= TIME in node.names
        elif node.op in COMPARISONS and (uses_state or TIME in node.names):
            if not uses_state and ex.is_affine(node.args, [TIME]):
                switches.append(node)
            elif not _guards_against_zero(node, equations):
                untracked = True
    names = [f"switch {i}" for i in range(len(switches))]
    changes = {switch: ex.symbol(name) for switch, name in zip(switches, names, strict=True)}
    smooth = equations.rewritten(changes, names) if switches else equations
    return Jumps(tuple(switches), smooth, untracked)


def warn_if_untracked(equations: Equations) -> None:
    if find_jumps(equations).untracked:
        warnings.warn(
            "a rate switches on the state, or at times that are not known in advance. If it jumps "
            "there, gradients miss the shift of that moment. Use min, max or tanh instead",
            DrugjaxWarning,
            stacklevel=3,
        )


def _guards_against_zero(comparison: Expr, equations: Equations) -> bool:
    """True for a test such as `S + I > 0`, which a solution does not cross."""
    sums = all(node.op in ("+", "name") for node in ex.walk(comparison.args) if node is not ex.ZERO)
    return ex.ZERO in comparison.args and sums and comparison.names <= set(equations.compartments)


def merge(
    times: Float[Array, " time"], jumps: Float[Array, " jump"], start: Float[Array, ""]
) -> tuple[Float[Array, " knot"], Int[Array, " time"], Int[Array, " jump"]]:
    """Times and jumps in one increasing list, and where each went.

    Ranks come from counting, because XLA cannot fuse a loop that holds a sort or a scatter.
    """
    jumps = jnp.where(jumps < start, start, jumps)
    order = jnp.arange(len(jumps))
    earlier = (jumps[None, :] < jumps[:, None]) | (
        (jumps[None, :] == jumps[:, None]) & (order[None, :] < order[:, None])
    )
    jump_slots = earlier.sum(1) + (times[None, :] < jumps[:, None]).sum(1)
    time_slots = jnp.arange(len(times)) + (jumps[None, :] <= times[:, None]).sum(1)
    jumps = jnp.where(jumps > times[-1], times[-1], jumps)
    slots = jnp.arange(len(times) + len(jumps))[:, None]
    here = slots == jump_slots[None, :]
    source = jnp.minimum(slots[:, 0] - (jump_slots[None, :] < slots).sum(1), len(times) - 1)
    knots = jnp.where(here.any(1), jnp.where(here, jumps[None, :], 0.0).sum(1), times[source])
    return knots, time_slots, jump_slots
