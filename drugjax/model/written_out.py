"""A stratified model as scalars, one for each cell, for formats that have no arrays."""

import functools
from typing import Any

import numpy as np

from drugjax.errors import InputError
from drugjax.model import expression as ex
from drugjax.model.equations import Equations
from drugjax.model.expression import Expr
from drugjax.model.flows import Event, Flow, Transfer
from drugjax.model.operations import ACROSS_LEVELS, DETAILED, ELEMENTWISE
from drugjax.model.strata import Axes

MAX_CHANNELS = 20_000


class _Term:
    """An expression that NumPy can add and multiply."""

    def __init__(self, value: Expr) -> None:
        self.value = value

    def __add__(self, other: "_Term") -> "_Term":
        return _built("+", self, other)

    def __mul__(self, other: "_Term") -> "_Term":
        return _built("*", self, other)


def _built(op: str, *terms: _Term) -> _Term:
    return _Term(ex.build(op, *(term.value for term in terms)))


def _each(function: Any, *arrays: Any) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def _by_cell(equations: Equations, root: Expr, axes: Axes) -> list[Expr]:
    strata = equations.strata

    def visit(node: Expr, args: list[np.ndarray]) -> np.ndarray:
        if node.op == "name":
            labels = np.array(equations.cells_of(node.value), object)
            terms = _each(lambda label: _Term(ex.symbol(label)), labels)
            own = equations.axes_of(node.value)
            return strata.expand(terms.reshape(strata.shape(own)), own)
        if node.op in ("number", "array"):
            values = node.value if node.op == "number" else node.value.array
            return _each(lambda value: _Term(ex.number(value)), values)
        if node.op in ELEMENTWISE:
            return _each(functools.partial(_built, node.op), *args)
        if node.op in ACROSS_LEVELS:
            return np.asarray(DETAILED[node.op](node.value, *args), object)
        if node.op == "custom":
            return args[0]
        raise InputError("this model's rates use a table or JAX code that cannot be written out")

    return [term.value for term in strata.compact(ex.fold([root], visit)[0], axes).ravel()]


def _channels(equations: Equations, flow: Transfer) -> list[tuple[int, str, Flow]]:
    """Each channel that moves anyone: its place, its label and its flow."""
    names = [*equations.cells, None]
    labels = equations.strata.labels(flow.name, flow.axes)
    rows = zip(
        labels, *equations.channels(flow), _by_cell(equations, flow.rate, flow.axes), strict=True
    )
    return [
        (place, label, Flow(names[source], names[target], rate, new=flow.new))
        for place, (label, source, target, rate) in enumerate(rows)
        if source != target
    ]


def written_out(equations: Equations) -> Equations:
    if not equations.strata:
        return equations
    count = sum(equations.strata.size(flow.axes) for flow in equations.flows)
    if count > MAX_CHANNELS:
        raise InputError(
            f"written out it would have {count:,} flows; the limit is {MAX_CHANNELS:,}"
        )
    if equations.series:
        raise InputError(f"the input {equations.series[0]} cannot be written out cell by cell")
    events = []
    for jump in equations.jumps:
        for flow in jump.transfers:
            times = [
                v and _by_cell(equations, v, flow.axes) for v in (jump.every, jump.until, *jump.at)
            ]
            for place, label, own in _channels(equations, flow):
                every, until, *at = (cells and cells[place] for cells in times)
                first = at[0] if len(at) == 1 else tuple(at)
                event = Event(
                    own.source, own.target, at=first, every=every, until=until, count=own.rate
                )
                events.append((label, event))
    tallies = [
        pair
        for name, rate in equations.tally_rates.items()
        for pair in zip(
            equations.strata.labels(name, equations.axes(rate)),
            _by_cell(equations, rate, equations.axes(rate)),
            strict=True,
        )
    ]
    flows = [
        (label, own) for flow in equations.flows for _, label, own in _channels(equations, flow)
    ]
    return Equations(
        equations.cells,
        equations.parameter_cells,
        tuple(equations.cells[place] for place in equations.user_positions),
        tuple(flows),
        events=tuple(events),
        tallies=tuple(tallies),
        max_step=equations.max_step,
    )
