"""Numbers by name."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

if TYPE_CHECKING:
    import pandas as pd


@jax.tree_util.register_pytree_node_class
class Values(dict[str, Any]):
    """A dict that keeps its order under JAX transformations and shows as a table in Jupyter."""

    @classmethod
    def of(cls, names: Iterable[str], values: Any) -> "Values":
        if isinstance(values, jax.Array) and not isinstance(values, jax.core.Tracer):
            values = np.asarray(values)
        if isinstance(values, np.ndarray) and values.ndim == 1:
            values = values.tolist()
        return cls(zip(names, values, strict=True))

    def to_pandas(self) -> "pd.Series[float]":
        import pandas as pd

        return pd.Series(dict(self), name="value")

    def _repr_html_(self) -> str:
        return self.to_pandas().to_frame().to_html()

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[str, ...]]:
        return tuple(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Any) -> "Values":
        return cls(zip(names, values, strict=True))
