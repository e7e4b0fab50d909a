"""A sweep written as netCDF, Zarr or CSV, one chunk at a time."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from drugjax.errors import InputError
from drugjax.files.output import as_text_cell
from drugjax.sweeps.designs import Design
from drugjax.sweeps.layout import (
    STATUS_ATTRIBUTES,
    Layout,
    Results,
    grid_axes,
    member_dimensions,
    stored_name,
)

SUFFIXES = (".nc", ".zarr", ".csv")
_VALUES_PER_ZARR_CHUNK = 2**19
_VARIED = {"drugjax_role": "varied"}


def require_sweep_suffix(path: Path) -> None:
    if path.suffix not in SUFFIXES:
        raise InputError(f"{path}: a sweep is saved as {', '.join(SUFFIXES)}")


def _slabs(first: int, last: int, shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """Boxes that, in order, cover the members from `first` to `last` of a grid."""
    while first < last:
        for axis in range(len(shape)):
            stride = math.prod(shape[axis + 1 :])
            if first % stride == 0 and first + stride <= last:
                break
        place = [int(i) for i in np.unravel_index(first, shape)]
        run = min((last - first) // stride, shape[axis] - place[axis])
        lengths = (*[1] * axis, run, *shape[axis + 1 :])
        yield tuple(
            slice(start, start + length) for start, length in zip(place, lengths, strict=True)
        )
        first += run * stride


def _fill(arrays: dict[str, Any], design: Design, chunks: Iterable[Results]) -> None:
    first = 0
    for results in chunks:
        done = 0
        for slab in _slabs(first, first + len(results["status"]), design.shape):
            box = tuple(part.stop - part.start for part in slab)
            for name, array in arrays.items():
                values = results[name][done : done + math.prod(box)]
                array[slab] = np.ascontiguousarray(values).reshape(*box, *values.shape[1:])
            done += math.prod(box)
        first += done


class _Array(NamedTuple):
    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    kind: type
    attributes: dict[str, Any]


def _arrays(layout: Layout, design: Design) -> Iterator[_Array]:
    dims = member_dimensions(design)
    inputs = [stored_name(name) for name in layout.varied if design.kind != "grid"]
    # xarray splits the list of coordinates at spaces; `open_sweep` adds those that hold one.
    listed = " ".join(name for name in inputs if name.split() == [name])
    for name in inputs:
        yield _Array(
            name, dims, design.shape, np.float64, {} if name.split() == [name] else _VARIED
        )
    for variable in layout.variables:
        attributes: dict[str, Any] = {"coordinates": listed} if listed else {}
        attributes |= STATUS_ATTRIBUTES if variable.name == "status" else {}
        yield _Array(
            variable.name,
            (*dims, *variable.dims),
            (*design.shape, *layout.shape_of(variable)),
            np.int8 if variable.name == "status" else np.float64,
            attributes,
        )


def _zarr_chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(
        max(1, min(size, _VALUES_PER_ZARR_CHUNK // math.prod(shape[axis + 1 :])))
        for axis, size in enumerate(shape)
    )


def _write_csv(path: Path, layout: Layout, chunks: Iterable[Results]) -> None:
    labels = [*layout.varied, *(own for name in layout.outputs for own in layout.headings(name))]
    headings = list(map(as_text_cell, labels))
    with path.open("w", encoding="utf-8", newline="") as file:
        for number, results in enumerate(chunks):
            columns = [
                results[name].reshape(len(results["status"]), -1)
                for name in (*layout.varied, *layout.outputs)
            ]
            table = pd.DataFrame(np.hstack(columns), columns=headings).astype({"status": int})
            table.to_csv(file, header=number == 0, index=False)


def write_sweep(
    path: Path,
    layout: Layout,
    design: Design,
    attributes: dict[str, Any],
    chunks: Iterable[Results],
) -> None:
    """`chunks` come in order, each with the varied values as well as the results."""
    if path.suffix == ".csv":
        _write_csv(path, layout, chunks)
        return
    axes, chunks = {**grid_axes(design), **layout.coordinates}, map(layout.unfolded, chunks)
    frame = xr.Dataset(
        coords={k: np.array(v, object) if isinstance(v, list) else v for k, v in axes.items()},
        attrs=attributes,
    )
    arrays: dict[str, Any] = {}
    if path.suffix == ".zarr":
        import zarr

        frame.to_zarr(path, consolidated=False)
        group = zarr.open_group(path, mode="r+")
        for name, dims, shape, kind, notes in _arrays(layout, design):
            arrays[name] = group.create_array(
                name,
                shape=shape,
                dtype=kind,
                chunks=_zarr_chunks(shape),
                dimension_names=dims,
                attributes=notes,
            )
        _fill(arrays, design, chunks)
        return
    import h5netcdf

    frame.to_netcdf(path, engine="h5netcdf")
    with h5netcdf.File(path, "a") as file:
        if design.kind != "grid":
            file.dimensions["member"] = design.count
        for name, dims, _, kind, notes in _arrays(layout, design):
            arrays[name] = file.create_variable(name, dims, kind)
            arrays[name].attrs.update(notes)
        _fill(arrays, design, chunks)


def open_sweep(path: Path) -> xr.Dataset:
    """A saved sweep whose arrays are read only when they are used."""
    if path.suffix == ".zarr":
        stored = xr.open_dataset(path, engine="zarr", consolidated=False)
    else:
        stored = xr.open_dataset(path, engine="h5netcdf")
    varied = [name for name, array in stored.data_vars.items() if array.attrs == _VARIED]
    labelled = stored.set_coords(varied)
    labelled.set_close(stored.close)
    return labelled
