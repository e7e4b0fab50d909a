"""Second drugs: groups of users that can be absent while other users are there."""

import functools
from typing import NamedTuple

import numpy as np

from drugjax.analysis.counters import places_of
from drugjax.analysis.reproduction import answer, ask
from drugjax.errors import InputError
from drugjax.model import expression as ex
from drugjax.model.equations import Equations
from drugjax.model.model import Model, equations_of

_MOST_GROUPS = 6  # with more, they are strata written out rather than drugs


class InvasionNumber(NamedTuple):
    invading: tuple[str, ...]
    resident: tuple[str, ...]
    number: float

    @property
    def sentence(self) -> str:
        return (
            f"Where use in {', '.join(self.resident)} has settled, a few in "
            f"{', '.join(self.invading)} {'can' if self.number > 1 else 'cannot'} spread: their "
            f"invasion number is {self.number:.4g}. R0 does not show this."
        )


def _never_reached(equations: Equations, first: str) -> tuple[str, ...]:
    """The users that stay empty when use starts in one compartment."""
    empty = set(equations.users) - {first}
    while True:
        inflows = [flow for flow in equations.flows if flow.target in empty]
        rates = ex.substitute([flow.rate for flow in inflows], dict.fromkeys(empty, ex.ZERO))
        reached = {f.target for f, rate in zip(inflows, rates, strict=True) if rate is not ex.ZERO}
        if not reached:
            return tuple(name for name in equations.users if name in empty)
        empty -= reached


@functools.lru_cache(maxsize=256)
def second_drugs(equations: Equations) -> tuple[tuple[str, ...], ...]:
    """Read off the form of the rates, whatever their values."""
    entered = dict.fromkeys(str(flow.target) for flow in equations.flows if flow.new)
    if len(entered) > _MOST_GROUPS:
        return ()
    groups = dict.fromkeys(_never_reached(equations, first) for first in entered)
    return tuple(group for group in groups if not entered.keys().isdisjoint(group))


def invasions(model: Model) -> list[InvasionNumber]:
    """The invasion number of each second drug whose rivals settle to an endemic state."""
    equations, found = equations_of(model), []
    for group in second_drugs(equations):
        try:
            growth, free = answer(ask(model, invading=group))
        except InputError:
            continue  # without this group there is no steady state to invade
        resident = tuple(name for name in equations.users if name not in group)
        if np.asarray(free.state)[places_of(equations, resident)].any():
            found.append(InvasionNumber(group, resident, float(growth.value)))
    return found
