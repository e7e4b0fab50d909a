"""The names of a model, and where the cells of each lie in flat vectors."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from drugjax.errors import require_known
from drugjax.model.flows import Transfer
from drugjax.model.strata import Axes, Strata, column_of

# One array for each name, so that autodiff skips those that are held fixed.
Scalars = tuple[Float[Array, "..."], ...]


class Cells:
    """The state is the cells of each compartment in turn. Inputs put the parameters' first."""

    compartments: tuple[str, ...]
    parameters: tuple[str, ...]
    users: tuple[str, ...]
    strata: Strata
    by: tuple[tuple[str, Axes], ...]

    @cached_property
    def named_axes(self) -> dict[str, Axes]:
        return dict(self.by)

    def axes_of(self, name: str) -> Axes:
        return self.named_axes.get(name, ())

    def shape_of(self, name: str) -> tuple[int, ...]:
        return self.strata.shape(self.axes_of(name))

    def cells_of(self, name: str) -> tuple[str, ...]:
        return self.strata.labels(name, self.axes_of(name))

    @cached_property
    def cells(self) -> tuple[str, ...]:
        return tuple(cell for name in self.compartments for cell in self.cells_of(name))

    @cached_property
    def parameter_cells(self) -> tuple[str, ...]:
        return tuple(cell for name in self.parameters for cell in self.cells_of(name))

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        return (*self.parameter_cells, *self.cells)

    def _spans(self, names: Iterable[str]) -> dict[str, slice]:
        spans, offset = {}, 0
        for name in names:
            spans[name] = slice(offset, offset := offset + math.prod(self.shape_of(name)))
        return spans

    @cached_property
    def state_spans(self) -> dict[str, slice]:
        return self._spans(self.compartments)

    @cached_property
    def input_spans(self) -> dict[str, slice]:
        return self._spans((*self.parameters, *self.compartments))

    @cached_property
    def size(self) -> int:
        """The number of cells in the state."""
        return max((span.stop for span in self.state_spans.values()), default=0)

    def _places(self, kind: str, label: str, spans: dict[str, slice]) -> Int[np.ndarray, " cell"]:
        name = label if label in spans else label.partition("[")[0]
        require_known(kind, [name], spans)
        return spans[name].start + self.strata.entries(label, name, self.axes_of(name))

    def places(self, label: str) -> Int[np.ndarray, " cell"]:
        """Where "U", "U[male]" or "U[15-24, male]" lies in the state."""
        return self._places("compartment", label, self.state_spans)

    def input_places(self, label: str) -> Int[np.ndarray, " cell"]:
        return self._places("parameter or compartment", label, self.input_spans)

    @cached_property
    def user_positions(self) -> tuple[int, ...]:
        return tuple(int(place) for name in self.users for place in self.places(name))

    def _joined(self, names: Sequence[str], values: Sequence[Any]) -> Any:
        xp: Any = jnp if any(isinstance(value, jax.Array) for value in values) else np
        if not self.by:
            return xp.stack(values) if len(values) else np.zeros(0)
        return xp.concatenate(
            [
                xp.reshape(value, (-1, *np.shape(value)[len(self.axes_of(name)) :]))
                for name, value in zip(names, values, strict=True)
            ]
        )

    def _parted(self, spans: dict[str, slice], flat: Any) -> Scalars:
        if not self.by:
            return tuple(flat)
        if not isinstance(flat, list | tuple):
            # The gradient of a split is one concatenation, where slices would each be padded.
            xp: Any = jnp if isinstance(flat, jax.Array) else np
            parts = xp.split(flat, [span.start for span in spans.values()][1:])
            return tuple(
                part.reshape((*self.shape_of(name), *flat.shape[1:]))
                for name, part in zip(spans, parts, strict=True)
            )
        # Taken apart by name, so that a value which is held fixed stays out of autodiff.
        return tuple(
            jnp.stack(flat[span]).reshape((*self.shape_of(name), *np.shape(flat[span.start])))
            for name, span in spans.items()
        )

    def state(self, initial: Sequence[Any]) -> Float[Array, "cell ..."]:
        """The values of the compartments as one vector."""
        return self._joined(self.compartments, initial)

    def unflatten(self, state: Any) -> Scalars:
        return self._parted(self.state_spans, state)

    def join(self, parameters: Sequence[Any], initial: Sequence[Any]) -> Float[Array, "input ..."]:
        return self._joined((*self.parameters, *self.compartments), (*parameters, *initial))

    def split(self, inputs: Any) -> tuple[Scalars, Scalars]:
        """Values in the order of `inputs`, as the parameters and the initial state."""
        values = self._parted(self.input_spans, inputs)
        return values[: len(self.parameters)], values[len(self.parameters) :]

    def channels(self, flow: Transfer) -> tuple[Int[np.ndarray, " c"], Int[np.ndarray, " c"]]:
        """For each entry of a flattened rate, the cell that it leaves and the one that it enters.

        -1 is the outside. Where `along` or `across` moves nobody, the two are the same.
        """
        count = self.strata.size(flow.axes)
        grid = np.indices(self.strata.shape(flow.axes)).reshape(len(flow.axes), count)
        free = dict(zip(flow.axes, grid, strict=True))
        onward = dict(free)
        if flow.along:
            onward[flow.along] = np.minimum(
                free[flow.along] + 1, self.strata.size([flow.along]) - 1
            )
        if flow.across:
            onward[flow.across] = free[column_of(flow.across)]

        def cells(name: str | None, levels: dict[str, Any]) -> np.ndarray:
            if name is None:
                return np.full(count, -1)
            own = self.places(name).reshape(self.shape_of(name))
            return np.broadcast_to(own[tuple(levels[axis] for axis in self.axes_of(name))], count)

        return (
            cells(flow.source, free | dict(flow.source_levels)),
            cells(flow.target, onward | dict(flow.target_levels)),
        )
