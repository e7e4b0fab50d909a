"""Results by cell, with their labels."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from drugjax.analysis.counters import places_of
from drugjax.model.equations import HELD_TIME, Equations, series_names
from drugjax.model.values import Values, labelled

if TYPE_CHECKING:
    import xarray as xr


def state_values(equations: Equations, state: Any, left_out: Collection[str] = ()) -> Values:
    if not left_out:
        return Values.of(equations.cells, state, equations)
    kept = places_of(equations, set(equations.compartments) - set(left_out))
    own = state if isinstance(state, jax.core.Tracer) else np.asarray(state)
    return Values.of([equations.cells[place] for place in kept], own[kept], equations)


def compartments_in(state: Values) -> list[str]:
    return list(dict.fromkeys(cell.partition("[")[0] for cell in state))


def with_totals(state: Values) -> Values:
    """The state with each compartment's total before its cells, as output shows it."""
    names = (name for cell in state for name in (cell.partition("[")[0], cell))
    return Values({name: state[name] for name in dict.fromkeys(names)})


def own_parameters(equations: Equations) -> tuple[str, ...]:
    """Those that the model declares: not its series, nor the time at which they are held."""
    hidden = {HELD_TIME, *(own for name in equations.series for own in series_names(name))}
    return tuple(name for name in equations.parameters if name not in hidden)


def whole_and_cells(equations: Equations, names: Sequence[str]) -> tuple[str, ...]:
    """Each name, then its cells if it has strata."""
    return tuple(dict.fromkeys(own for name in names for own in (name, *equations.cells_of(name))))


def summed_and_cells(equations: Equations, names: Sequence[str], by_input: Any) -> Any:
    """Values whose last axis is `equations.inputs`, for `whole_and_cells`: a name has the sum."""
    module = jnp if isinstance(by_input, jax.Array) else np
    parts = [by_input[..., :0]]
    for name in names:
        own = by_input[..., equations.input_spans[name]]
        parts += [own.sum(-1, keepdims=True), own] if equations.axes_of(name) else [own]
    return module.concatenate(parts, -1)


def states_to_xarray(equations: Equations, states: np.ndarray, dimension: str) -> "xr.Dataset":
    """Rows of states as one variable for each compartment."""
    import xarray as xr

    return xr.Dataset(
        {
            name: labelled(equations, name, states[:, span], dimension)
            for name, span in equations.state_spans.items()
        }
    )


def level_labels(equations: Equations, axes: tuple[str, ...]) -> list[str]:
    """Such as "15-24, male", for each combination of the levels of some strata."""
    return [label[1:-1] for label in equations.strata.labels("", axes)]
