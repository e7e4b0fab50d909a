"""A model in the terms that SBML has: no strata, no tables, and events that act in turn."""

import dataclasses
import graphlib
import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from drugjax.errors import InputError
from drugjax.model import expression as ex
from drugjax.model.equations import Equations, series_names
from drugjax.model.expression import TIME, Expr
from drugjax.model.flows import Flow
from drugjax.model.inputs import Input
from drugjax.model.model import Model, equations_of, inputs_of
from drugjax.model.operations import DETAILED
from drugjax.sbml.events import MAX_FIRINGS
from drugjax.sbml.moves import coincide, moments

MAX_INPUT_TIMES = 200


class Move(NamedTuple):
    """One event between two cells, at one time or at even intervals."""

    name: str
    source: str | None
    target: str | None
    amount: Expr
    at: Expr
    every: Expr | None
    until: Expr | None


class Scalars(NamedTuple):
    equations: Equations
    flows: tuple[tuple[str, Flow], ...]
    tallies: Mapping[str, Expr]
    moves: list[Move]


def _piecewise(equations: Equations, name: str, series: Input) -> Expr:
    """An input as a polynomial between each two times, chosen by halving."""
    times, values = np.asarray(series.times), np.asarray(series.values)
    if len(times) > MAX_INPUT_TIMES:
        raise InputError(
            f"the input {name} has {len(times):,} times, and SBML is written for "
            f"{MAX_INPUT_TIMES} at most; save the model as .toml"
        )
    by = equations.axes_of(series_names(name)[1])[1:]
    column = times.reshape(-1, *[1] * len(by))
    slopes = np.asarray(DETAILED["gentle slopes"](None, column, values))

    def piece(i: int) -> Expr:
        """Where `i` of the times have been reached."""
        terms = [values[max(i - 1, 0)]]
        if 0 < i < len(times) and series.interpolate != "step":
            width = times[i] - times[i - 1]
            mean, early, late = (values[i] - values[i - 1]) / width, slopes[i - 1], slopes[i]
            cubic = [
                early,
                (3 * mean - 2 * early - late) / width,
                (early + late - 2 * mean) / width**2,
            ]
            terms += cubic if series.interpolate == "smooth" else [mean]
        since, value = ex.build("-", ex.symbol(TIME), ex.number(times[i - 1])), ex.ZERO
        for term in reversed(terms):
            constant = equations.axed.constant(np.asarray(term), by)
            value = ex.build("+", constant, ex.build("*", since, value))
        return value

    def among(low: int, high: int) -> Expr:
        if low == high:
            return piece(low)
        middle = (low + high) // 2
        before = ex.build("<", ex.symbol(TIME), ex.number(times[middle]))
        return ex.build("where", before, among(low, middle), among(middle + 1, high))

    return among(0, len(times))


def scalars_of(model: Model) -> Scalars:
    equations = equations_of(model)
    inputs = [(name, _piecewise(equations, name, own)) for name, own in inputs_of(model).items()]
    hidden = {own for name in equations.series for own in series_names(name)}
    if inputs:
        equations = dataclasses.replace(
            equations,
            parameters=tuple(name for name in equations.parameters if name not in hidden),
            by=tuple(pair for pair in equations.by if pair[0] not in hidden),
            lets=(*inputs, *equations.lets),
            interpolations=(),
        )
    cells = equations.written_out()
    if cells is equations:
        flows, tallies = equations.written_flows, equations.tally_rates
        events = [
            Move(jump.name, flow.source, flow.target, flow.rate, at, jump.every, jump.until)
            for jump in equations.jumps
            for flow in jump.transfers
            for at in jump.at
        ]
        return Scalars(equations, flows, tallies, events)
    events = [
        Move(name, event.source, event.target, event.count, at, event.every, event.until)
        for name, event in cells.events
        for at in (event.at if isinstance(event.at, tuple) else [event.at])
    ]
    return Scalars(cells, cells.declared, dict(cells.tallies), events)


def in_turn(moves: list[Move], values: Mapping[str, float]) -> list[Move]:
    """In an order in which none reads a cell that another has just changed."""
    if len(moves) > MAX_FIRINGS:
        raise InputError(
            f"its events would be {len(moves):,} in SBML, and the limit is {MAX_FIRINGS}; save the "
            "model as .toml"
        )
    times = [
        moments(*(part and float(ex.evaluate([part], values)[0]) for part in move[-3:]))  # type: ignore[arg-type]
        for move in moves
    ]
    after: dict[int, list[int]] = {i: [] for i in range(len(moves))}
    for (i, writer), (j, reader) in itertools.permutations(enumerate(moves), 2):
        if {writer.source, writer.target} & reader.amount.names and coincide(times[i], times[j]):
            after[i].append(j)
    try:
        return [moves[i] for i in graphlib.TopologicalSorter(after).static_order()]
    except graphlib.CycleError as error:
        first, second = (moves[i].name for i in error.args[1][:2])
        raise InputError(
            f"the events {first} and {second} move people at one moment, each by the other's "
            "cells, which SBML cannot say; save the model as .toml"
        ) from None
