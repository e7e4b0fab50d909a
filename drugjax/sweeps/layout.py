"""How a sweep's flat results become labelled variables, with a dimension for each stratum."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from drugjax.analysis.indices import index_names
from drugjax.analysis.labelled import own_parameters
from drugjax.errors import InputError
from drugjax.model.equations import Equations
from drugjax.model.strata import Axes, is_column
from drugjax.solve.status import Status
from drugjax.sweeps.designs import Design

# Each output's dimensions, after those of the members.
VARIABLES = {
    "r0": (),
    "indices": ("parameter",),
    "endemic": ("compartment",),
    "final": ("compartment",),
    "peak": ("compartment",),
    "peak_time": ("compartment",),
    "trajectory": ("time", "compartment"),
    "gradients": ("compartment", "input"),
    "status": (),
}
STATUS_ATTRIBUTES = {
    "flag_values": [int(status) for status in Status],
    "flag_meanings": " ".join(status.name.lower() for status in Status),
}
Results = dict[str, np.ndarray]  # members on the first axis


def stored_name(label: str) -> str:
    """netCDF and Zarr would read a slash in a level's label as a folder."""
    return label.replace("/", "_").replace("\\", "_")


def _dimensions(axes: Axes) -> tuple[str, ...]:
    return tuple(f"{axis[:-1]}_column" if is_column(axis) else axis for axis in axes)


class Variable(NamedTuple):
    """An output, or a part of one: `places` on its flat `axis`, unfolded into `dims`."""

    name: str
    output: str
    dims: tuple[str, ...]
    axis: int = 0
    places: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Layout:
    """`final` holds the compartments that have every stratum, and `final_D` one that has fewer.

    Likewise `indices` holds whole parameters, and `indices_beta` the cells of one.
    """

    equations: Equations  # with its tallies
    outputs: tuple[str, ...]
    times: np.ndarray
    varied: tuple[str, ...]

    @cached_property
    def flat(self) -> dict[str, Sequence[Any]]:
        """The labels along each dimension of the flat results."""
        return {
            "parameter": index_names(self.equations),
            "compartment": self.equations.cells,
            "time": list(self.times),
            "input": self.varied,
        }

    def flat_shape(self, output: str) -> tuple[int, ...]:
        return tuple(len(self.flat[dim]) for dim in VARIABLES[output])

    def headings(self, output: str) -> list[str]:
        labels = itertools.product(*(self.flat[dim] for dim in VARIABLES[output]))
        return [f"{output}[{' '.join(map(str, label))}]" if label else output for label in labels]

    @cached_property
    def _together(self) -> list[str]:
        own = self.equations
        return [name for name in own.compartments if own.axes_of(name) == own.strata.names]

    def _parts(self, output: str) -> Iterator[Variable]:
        equations, dims = self.equations, VARIABLES[output]
        if not equations.strata or not dims:
            yield Variable(output, output, dims)
        elif dims == ("parameter",):
            first = {label: place for place, label in enumerate(self.flat["parameter"])}
            names = own_parameters(equations)
            yield Variable(output, output, dims, 1, np.array([first[n] for n in names], int))
            for name in filter(equations.axes_of, names):
                places = first[name] + 1 + np.arange(len(equations.cells_of(name)))
                own = _dimensions(equations.axes_of(name))
                yield Variable(f"{output}_{name}", output, own, 1, places)
        else:
            at = dims.index("compartment")
            groups = {output: (("compartment", *equations.strata.names), self._together)}
            for name in equations.compartments:
                if name not in self._together:
                    groups[f"{output}_{name}"] = _dimensions(equations.axes_of(name)), [name]
            for name, (own, members) in groups.items():
                if members:
                    places = np.concatenate([equations.places(member) for member in members])
                    yield Variable(
                        name, output, (*dims[:at], *own, *dims[at + 1 :]), at + 1, places
                    )

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        return tuple(part for output in self.outputs for part in self._parts(output))

    @cached_property
    def coordinates(self) -> dict[str, Any]:
        levels = self.equations.strata.levels
        known = {
            **{own: list(levels[name]) for name in levels for own in (name, f"{name}_column")},
            "parameter": list(own_parameters(self.equations)),
            "compartment": self._together,
            "time": self.times,
            "input": list(self.varied),
        }
        return {dim: known[dim] for variable in self.variables for dim in variable.dims}

    def shape_of(self, variable: Variable) -> tuple[int, ...]:
        return tuple(len(self.coordinates[dim]) for dim in variable.dims)

    def require_distinct_names(self) -> None:
        own = [variable.name for variable in self.variables]
        own += [*dict.fromkeys(dim for name in self.outputs for dim in VARIABLES[name]), "member"]
        taken: set[str] = set()
        for name in (*own, *self.equations.strata.names, *map(stored_name, self.varied)):
            if name in taken:
                raise InputError(
                    f"a sweep's result would use the name {name!r} twice; rename that parameter, "
                    "compartment or stratum"
                )
            taken.add(name)

    def unfolded(self, results: Results) -> Results:
        """The variables, and the varied values if they are there, under their stored names."""
        found = {stored_name(name): results[name] for name in self.varied if name in results}
        for variable in self.variables:
            values, places = results[variable.output], variable.places
            if places is not None and len(places) < values.shape[variable.axis]:
                values = values.take(places, variable.axis)
            found[variable.name] = values.reshape(len(values), *self.shape_of(variable))
        return found


def member_dimensions(design: Design) -> tuple[str, ...]:
    return tuple(map(stored_name, design.given)) if design.kind == "grid" else ("member",)


def grid_axes(design: Design) -> dict[str, np.ndarray]:
    return {stored_name(n): axis for n, axis in design.given.items() if design.kind == "grid"}


def to_dataset(layout: Layout, design: Design, results: Results) -> xr.Dataset:
    """`results` has every output, and the varied values too unless the design is a grid."""
    dims, found = member_dimensions(design), layout.unfolded(results)
    varied = map(stored_name, () if design.kind == "grid" else layout.varied)
    columns = {name: (dims, found[name]) for name in varied}
    variables = {
        v.name: ((*dims, *v.dims), found[v.name].reshape(*design.shape, *layout.shape_of(v)))
        for v in layout.variables
    }
    dataset = xr.Dataset(variables, {**grid_axes(design), **columns, **layout.coordinates})
    dataset["status"].attrs.update(STATUS_ATTRIBUTES)
    return dataset
