"""SBML's events that change species, as a model's events.

A model's events that fall at one moment all read the state before it. SBML's act in turn.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from drugjax.errors import InputError, located
from drugjax.model import expression as ex
from drugjax.model.expression import Expr
from drugjax.sbml.events import Firing, Timetable

_REPEATS_COMPARED = 2000


class Shift(NamedTuple):
    species: str
    gains: bool
    amount: Expr


def moments(at: float, every: float | None = None, until: float | None = None) -> np.ndarray:
    times = at + (every or 0) * np.arange(_REPEATS_COMPARED if every else 1)
    return times if until is None else times[times <= until + 1e-9]


def coincide(one: np.ndarray, other: np.ndarray) -> bool:
    return bool(np.isin(np.round(one, 9), np.round(other, 9)).any())


def _shift(species: str, value: Expr) -> Shift:
    own = ex.symbol(species)
    if value is ex.ZERO:
        return Shift(species, False, own)
    if value.op in ("+", "-", "*") and own in value.args[: 1 if value.op == "-" else 2]:
        other = value.args[value.args[0] is own]
        if value.op != "*":
            return Shift(species, value.op == "+", other)
        lost = other.args[1] if other.op == "-" and other.args[0] is ex.ONE else None
        return Shift(species, False, ex.build("*", lost or ex.build("-", ex.ONE, other), own))
    raise InputError(
        f"setting {species} is not supported: an event may only add to a species, take from it "
        "or scale it"
    )


def _require_order_free(timetable: Timetable, firings: list[Firing]) -> None:
    def times(firing: Firing) -> np.ndarray:
        parts = (firing.moment, firing.every, firing.until)
        return moments(*(part and timetable.number(part) for part in parts))  # type: ignore[arg-type]

    def reads(firing: Firing) -> frozenset[str]:
        own = firing.assignments.items()
        counts = (_shift(name, value).amount for name, value in own if name in timetable.states)
        return frozenset().union(*(count.names for count in counts))

    known = [(one, reads(one), times(one)) for one in firings if timetable.number(one.happens)]
    for one, read, _ in known:
        if own := sorted((read & one.assignments.keys()) - timetable.states):
            raise InputError(f"the event {one.event!r} both sets {own[0]} and moves people by it")
    for (first, _, when), (second, read, also) in itertools.permutations(known, 2):
        written = first.assignments.keys()
        ranked = None not in (first.priority, second.priority) and not second.reads_early
        later = ranked and (first.priority or 0) < (second.priority or 0)
        overwritten = written & second.assignments.keys() & timetable.states
        clash = (read & written and not (later and read & written <= timetable.states)) or (
            overwritten and second.reads_early
        )
        if clash and coincide(when, also):
            raise InputError(
                f"the events {first.event!r} and {second.event!r} act on "
                f"{min(read & written or overwritten)} at the same time, and their order matters"
            )


def read_moves(timetable: Timetable, fresh: Callable[[str], str]) -> dict[str, dict[str, Any]]:
    """Entries of [events], with identifiers for ends and expressions for the rest."""
    events: dict[str, dict[str, Any]] = {}
    for firing in timetable.firings:
        with located(f"the event {firing.event!r}"):
            own = firing.assignments.items()
            shifts = [_shift(name, value) for name, value in own if name in timetable.states]
            if shifts and firing.read_at is not firing.moment:
                raise InputError(
                    "setting a species, after a delay, from old values is not supported"
                )
        gains = [shift for shift in shifts if shift.gains]
        ends: list[tuple[str | None, str | None, Expr]] = []
        for loss in (shift for shift in shifts if not shift.gains):
            gain = next((shift for shift in gains if shift.amount is loss.amount), None)
            gains = [shift for shift in gains if shift is not gain]
            ends.append((loss.species, gain and gain.species, loss.amount))
        for source, target, count in ends + [(None, one.species, one.amount) for one in gains]:
            plain = firing.event.isidentifier() and firing.event not in events
            events[firing.event if plain else fresh(f"event_{len(events) + 1}")] = {
                "from": source,
                "to": target,
                "at": firing.moment,
                "every": firing.every,
                "until": firing.until,
                "count": ex.build("*", firing.happens, count),
            }
    if events:
        _require_order_free(timetable, timetable.firings)
    return events
