"""Compartments that only accumulate. They never settle, and nothing else depends on them."""

import functools
from collections.abc import Collection

import numpy as np
from jaxtyping import Int

from drugjax.model.equations import Equations


@functools.lru_cache(maxsize=256)
def sinks(equations: Equations) -> frozenset[str]:
    """The compartments that nobody leaves, and that act on none but each other."""
    drained = {flow.source for flow in equations.flows if flow.source != flow.target}
    found = frozenset(equations.compartments) - drained - set(equations.users)
    while True:
        outside = [f for f in equations.flows if not {f.source, f.target} <= {None, *found}]
        used = found & {name for flow in outside for name in flow.rate.names}
        if not used:
            return found
        found -= used


def fed_from_outside(equations: Equations) -> set[str]:
    """The compartments that an inflow reaches. The others can gain only the people there are."""
    reached: set[str | None] = {None}
    while further := {f.target for f in equations.flows if f.source in reached} - reached:
        reached |= further
    return {name for name in reached if name is not None}


@functools.lru_cache(maxsize=256)
def set_aside(equations: Equations) -> tuple[str, ...]:
    """The sinks that can grow for ever. One in a closed population comes to rest, and stays in."""
    endless = sinks(equations) & fed_from_outside(equations)
    if len(endless) == len(equations.compartments):
        return ()  # nothing would be left to settle
    return tuple(name for name in equations.compartments if name in endless)


@functools.lru_cache(maxsize=256)
def without_counters(equations: Equations) -> Equations:
    """What can settle. It does not know its users, so R0 needs the whole model."""
    aside = set_aside(equations)
    return equations.without(aside) if aside else equations


def places_of(equations: Equations, names: Collection[str]) -> Int[np.ndarray, " cell"]:
    """Where the cells of these compartments lie in the state, in the state's order."""
    places = [equations.places(name) for name in equations.compartments if name in names]
    return np.concatenate([np.zeros(0, int), *places])


def note_on(aside: Collection[str]) -> list[str]:
    if not aside:
        return []
    if len(aside) == 1:
        what = "only accumulates, so it has no steady value and was"
    else:
        what = "only accumulate, so they have no steady values and were"
    return [f"{', '.join(aside)} {what} set aside."]
