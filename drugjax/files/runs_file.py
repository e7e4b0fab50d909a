"""Every random run in a file, written chunk by chunk."""

import csv
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from jaxtyping import Float

from drugjax.chance.summary import columns_of, in_columns, require_free_names
from drugjax.errors import InputError
from drugjax.files.output import as_text_cell, require_writable, writing
from drugjax.model.equations import Equations
from drugjax.text import PathLike

Write = Callable[[range, Float[np.ndarray, "run time cell"]], None]


def require_runs_target(path: PathLike, force: bool, equations: Equations) -> None:
    if Path(path).suffix.lower() not in (".csv", ".nc"):
        raise InputError(f"{path}: random runs are saved as .csv or .nc")
    require_free_names(equations)
    require_writable(path, force)


@contextmanager
def _as_csv(path: Path, equations: Equations, times: np.ndarray) -> Iterator[Write]:
    with path.open("w", newline="", encoding="utf-8") as file:
        headings = ["run", "time", *map(as_text_cell, columns_of(equations))]
        csv.writer(file, lineterminator="\n").writerow(headings)

        def write(runs: range, states: np.ndarray) -> None:
            columns = in_columns(equations, states).reshape(-1, len(headings) - 2)
            rows = [np.repeat(runs, len(times)), np.tile(times, len(runs)), columns]
            np.savetxt(file, np.column_stack(rows), "%.15g", ",")

        yield write


@contextmanager
def _as_netcdf(
    path: Path, equations: Equations, times: np.ndarray, count: int, about: Mapping[str, object]
) -> Iterator[Write]:
    import h5netcdf
    import h5py

    with h5netcdf.File(path, "w") as file:
        levels = equations.strata.levels
        file.attrs.update(about)
        file.dimensions = {
            "run": count,
            "time": len(times),
            **{n: len(v) for n, v in levels.items()},
        }
        file.create_variable("time", ("time",), data=times)
        numbers = file.create_variable("run", ("run",), np.int64)
        for name, labels in levels.items():
            file.create_variable(name, (name,), h5py.string_dtype())[:] = np.array(labels, object)
        variables = {
            name: file.create_variable(name, ("run", "time", *equations.axes_of(name)), float)
            for name in equations.compartments
        }

        def write(runs: range, states: np.ndarray) -> None:
            numbers[runs.start : runs.stop] = np.asarray(runs)
            for name, span in equations.state_spans.items():
                shape = (len(runs), len(times), *equations.shape_of(name))
                variables[name][runs.start : runs.stop] = states[..., span].reshape(shape)

        yield write


@contextmanager
def writing_runs(
    target: PathLike,
    force: bool,
    equations: Equations,
    times: np.ndarray,
    count: int,
    about: Mapping[str, object],
) -> Iterator[Write]:
    """A function to call with each chunk in turn. The file appears only once it is whole."""
    with writing(target, force) as draft:
        if draft.suffix.lower() == ".csv":
            opened = _as_csv(draft, equations, times)
        else:
            opened = _as_netcdf(draft, equations, times, count, about)
        with opened as write:
            yield write
