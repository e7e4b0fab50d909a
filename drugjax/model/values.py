"""Numbers by name, or by the label of a cell."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from drugjax.model.cells import Cells
from drugjax.model.strata import is_column

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def labelled(cells: "Cells", name: str, values: Any, *leading: str) -> "xr.DataArray":
    """An array whose last axis is the cells of one name, with a dimension for each stratum."""
    import xarray as xr

    axes, values = cells.axes_of(name), np.asarray(values)
    dims = [f"{axis[:-1]}_column" if is_column(axis) else axis for axis in axes]
    levels = {dim: list(cells.strata.levels_of(axis)) for dim, axis in zip(dims, axes, strict=True)}
    shaped = values.reshape((*values.shape[:-1], *cells.shape_of(name)))
    return xr.DataArray(shaped, levels, (*leading, *dims))


@jax.tree_util.register_pytree_node_class
class Values(dict[str, Any]):
    """A dict that keeps its order under JAX transformations and shows as a table in Jupyter.

    With strata its keys are cells, as "U[15-24, male]". "U" and "U[male]" give totals.
    """

    cells: Cells | None = None

    @classmethod
    def of(cls, names: Iterable[str], values: Any, cells: Cells | None = None) -> "Values":
        """`cells`, the model's equations, lets the labels be told apart by stratum."""
        if isinstance(values, jax.Array) and not isinstance(values, jax.core.Tracer):
            values = np.asarray(values)
        if isinstance(values, np.ndarray) and values.ndim == 1:
            values = values.tolist()
        found = cls(zip(names, values, strict=True))
        found.cells = cells if cells is not None and cells.strata else None
        return found

    def __missing__(self, label: str) -> Any:
        name = str(label).partition("[")[0]
        if self.cells is None or name not in self.cells.input_spans:
            raise KeyError(label)
        labels = self.cells.cells_of(name)
        if labels[0] not in self:
            raise KeyError(label)
        places = self.cells.strata.entries(label, name, self.cells.axes_of(name))
        return sum(self[labels[place]] for place in places)

    def to_xarray(self) -> "xr.Dataset":
        """One variable for each name, with a labelled dimension for each of its strata."""
        import xarray as xr

        rest, found = dict(self), {}
        for name, _ in self.cells.by if self.cells else ():
            assert self.cells
            if (labels := self.cells.cells_of(name))[0] in rest:
                found[name] = labelled(self.cells, name, [rest.pop(label) for label in labels])
                rest.pop(name, None)
        return xr.Dataset({**found, **{name: np.asarray(value) for name, value in rest.items()}})

    def to_pandas(self) -> "pd.Series[float]":
        import pandas as pd

        return pd.Series(dict(self), name="value")

    def _repr_html_(self) -> str:
        return self.to_pandas().to_frame().to_html()

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        return tuple(self.values()), (tuple(self), self.cells)

    @classmethod
    def tree_unflatten(cls, structure: Any, values: Any) -> "Values":
        return cls.of(structure[0], tuple(values), structure[1])
