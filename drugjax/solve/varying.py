"""What a varied value does to a model: it sets one cell, or sets or scales several."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from drugjax.errors import InputError, require_known
from drugjax.model.cells import Scalars
from drugjax.model.equations import Equations, series_names

FACTOR = "*"


class Group(NamedTuple):
    """Places in `equations.inputs` that all take one value, or are all multiplied by it."""

    places: tuple[int, ...]
    scaled: bool = False


Target = int | Group


def group_of(target: Target) -> Group:
    return target if isinstance(target, Group) else Group((int(target),))


def name_in(label: str) -> str:
    """The name, beta, in "beta", "beta[15-24]" and "beta*"."""
    return label.partition("[")[0].removesuffix(FACTOR).strip()


def target_of(equations: Equations, label: str) -> Target:
    """A label such as "beta[15-24]" sets those cells, and "beta" all. A final * makes a factor."""
    name, plain = name_in(label), label.removesuffix(FACTOR).strip()
    if name in equations.series:
        plain = series_names(name)[1] + plain.removeprefix(name)
    elif name not in equations.input_spans:
        hidden = {own for series in equations.series for own in series_names(series)}
        known = [own for own in (*equations.input_spans, *equations.series) if own not in hidden]
        require_known("parameter or compartment", [name], known)
    places, scaled = tuple(map(int, equations.input_places(plain))), label.endswith(FACTOR)
    return Group(places, scaled) if scaled or len(places) > 1 else places[0]


def targets_of(equations: Equations, labels: Sequence[str]) -> tuple[Target, ...]:
    single = {label: place for place, label in enumerate(equations.inputs)}
    targets = tuple(single[n] if n in single else target_of(equations, n) for n in labels)
    owners: dict[int, str] = {}
    for label, target in zip(labels, targets, strict=True):
        for place in group_of(target).places:
            if owners.setdefault(place, label) != label:
                raise InputError(
                    f"{owners[place]} and {label} both change {equations.inputs[place]}"
                )
    return targets


def one_by_one(equations: Equations, labels: Sequence[str]) -> dict[str, str]:
    """Each cell that these parameters' labels cover, with its label. A factor stays whole."""
    declared = [name for name in equations.parameters if "." not in name]
    require_known("parameter", list(map(name_in, labels)), declared)
    found = {}
    for label, group in zip(labels, map(group_of, targets_of(equations, labels)), strict=True):
        cells = [label] if group.scaled else [equations.inputs[place] for place in group.places]
        found.update(dict.fromkeys(cells, label))
    return found


def sources_of(varied: Sequence[Target], count: int) -> tuple[Int[np.ndarray, " input"], Any]:
    """For each input, the varied value that changes it, or -1; and whether that is a factor."""
    rows, scaled = np.full(count, -1), np.zeros(count, bool)
    for row, group in enumerate(map(group_of, varied)):
        rows[list(group.places)], scaled[list(group.places)] = row, group.scaled
    return rows, scaled


def own_values(varied: Sequence[Target], base: np.ndarray) -> Float[np.ndarray, " varied"]:
    """The values that change nothing. NaN for one that would set unequal cells alike."""
    own = [np.ones(1) if g.scaled else base[list(g.places)] for g in map(group_of, varied)]
    return np.array([np.nan if np.ptp(cells) else cells[0] for cells in own])


def flat_inputs(
    varied: Sequence[Target], base: Float[np.ndarray, " input"], values: Any
) -> Float[np.ndarray, "input member"]:
    inputs = np.repeat(base[:, None], len(values[0]), 1)
    for group, row in zip(map(group_of, varied), values, strict=True):
        places = list(group.places)
        inputs[places] = inputs[places] * row if group.scaled else row
    return inputs


def slopes_by(
    varied: Sequence[Target], base: np.ndarray, by_input: Float[np.ndarray, "input member"]
) -> Float[np.ndarray, "varied member"]:
    """Derivatives by the inputs, as derivatives by the varied values."""
    return np.array(
        [
            (base[list(g.places)] if g.scaled else np.ones(len(g.places)))
            @ by_input[list(g.places)]
            for g in map(group_of, varied)
        ]
    )


def assembled(
    equations: Equations,
    varied: Sequence[Target],
    base: Float[Array, " input"],
    values: Float[Array, "varied ..."],
) -> tuple[Scalars, Scalars]:
    """The parameters and the initial state, with the further axes of `values` at the end.

    Each name costs a few array operations, however many cells it has. One that no value changes
    does not depend on `values`, so vmap and autodiff pass it by.
    """
    rows, scaled = sources_of(varied, len(base))
    further, arrays = values.shape[1:], []
    for name, span in equations.input_spans.items():
        own, shape = rows[span], equations.shape_of(name)
        if not shape:
            value = base[span.start] if own[0] < 0 else values[own[0]]
            value = value * base[span.start] if scaled[span.start] else value
            arrays.append(jnp.broadcast_to(value, further))
            continue
        column = (-1, *[1] * len(further))
        value = fixed = jnp.reshape(base[span], column)
        if (own >= 0).any():
            value = jnp.asarray(values)[np.maximum(own, 0)]
            if scaled[span].any():
                value *= jnp.where(scaled[span].reshape(column), fixed, 1.0)
            value = jnp.where((own >= 0).reshape(column), value, fixed)
        arrays.append(jnp.broadcast_to(value, (len(own), *further)).reshape(*shape, *further))
    count = len(equations.parameters)
    return tuple(arrays[:count]), tuple(arrays[count:])
