"""Small linear systems, written out entry by entry so that they vectorise across a batch."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import Array

from drugjax.model.equations import Scalars
from drugjax.model.expression import Expr

Entries = dict[tuple[int, int], Any]
# Past this size, written-out elimination takes longer to compile than it saves.
MAX_WRITTEN_OUT = 12
MAX_DENSE = 2_000  # cells in one block, for the stiff solver


class Smooth(Protocol):
    """Rates without switches: a model's equations, or a system with its modes held."""

    @property
    def compartments(self) -> tuple[str, ...]: ...

    @property
    def derivatives(self) -> tuple[Expr, ...]: ...

    @property
    def uses_time(self) -> bool: ...

    def evaluate(self, roots: Sequence[Expr], state: Any, known: Any, t: Any, /) -> Scalars: ...

    def field(self, state: Any, known: Any, t: Any, /) -> Array: ...


def jacobian_column(
    equations: Smooth, roots: Sequence[Expr], column: int, state: Any, parameters: Any, t: Any
) -> dict[int, Any]:
    """The slopes, by one compartment, of those `roots` that mention it."""
    rows = [i for i, root in enumerate(roots) if equations.compartments[column] in root.names]

    def along(value: Any) -> Scalars:
        moved = (*state[:column], value, *state[column + 1 :])
        return equations.evaluate([roots[i] for i in rows], moved, parameters, t)

    at = jnp.asarray(state[column], float)
    return dict(zip(rows, jax.jvp(along, (at,), (jnp.ones(()),))[1], strict=True))


def jacobian_entries(equations: Smooth, state: Any, parameters: Any, t: Any = 0.0) -> Entries:
    roots = equations.derivatives
    return {
        (row, column): slope
        for column in range(len(state))
        for row, slope in jacobian_column(equations, roots, column, state, parameters, t).items()
    }


@dataclass(frozen=True)
class Factors:
    """An LU factorisation without pivoting, with the pivots stored as reciprocals."""

    entries: Entries
    size: int

    def is_m_matrix(self, matrix: Entries) -> Any:
        """Whether `matrix`, from which these came, has a non-negative inverse by a safe margin."""
        checks = [entry <= 0 for (i, j), entry in matrix.items() if i != j]
        for i in range(self.size):
            reciprocal = self.entries[i, i]
            checks.append((reciprocal > 0) & (reciprocal * matrix.get((i, i), 0.0) < 1e6))
        return functools.reduce(jnp.logical_and, checks, jnp.array(True))

    def solve(self, right: Sequence[Any]) -> Scalars:
        x = list(right)
        for i in range(self.size):
            for j in range(i):
                if (i, j) in self.entries:
                    x[i] = x[i] - self.entries[i, j] * x[j]
        for i in reversed(range(self.size)):
            for j in range(i + 1, self.size):
                if (i, j) in self.entries:
                    x[i] = x[i] - self.entries[i, j] * x[j]
            x[i] = x[i] * self.entries[i, i]
        return tuple(x)


def factor(matrix: Entries, size: int) -> Factors:
    entries = dict(matrix)
    for k in range(size):
        entries[k, k] = 1 / jnp.asarray(entries.get((k, k), 0.0), float)
        for i in range(k + 1, size):
            if (i, k) in entries:
                entries[i, k] = entries[i, k] * entries[k, k]
                for j in range(k + 1, size):
                    if (k, j) in entries:
                        entries[i, j] = entries.get((i, j), 0.0) - entries[i, k] * entries[k, j]
    return Factors(entries, size)


def _block_solver(
    field: Callable[[Array], Array], blocks: np.ndarray, h: Any, state: Array, sizes: Any
) -> Callable[[Array], Array]:
    """Dense, for each block of cells. One derivative gives the same column of every block."""
    size, back = blocks.shape[1], np.argsort(blocks.ravel())
    # Scaled, or rounding in a large cell would swamp a tiny one.
    units = jnp.ones(blocks.shape) if sizes is None else sizes[blocks]

    def column(place: Any) -> Array:
        seed = jnp.where(jnp.arange(size)[None, :] == place, units, 0.0).ravel()[back]
        return jax.jvp(field, (state,), (seed,))[1][blocks] / units

    jacobians = jax.vmap(column, out_axes=2)(jnp.arange(size))
    lu = jax.scipy.linalg.lu_factor(jnp.eye(size)[None] - h * jacobians)
    solve = jax.vmap(jax.scipy.linalg.lu_solve)
    return lambda right: (units * solve(lu, right[blocks] / units)).ravel()[back]


def shifted_solver(
    system: Smooth, h: Any, state: Array, known: Any, t: Any, sizes: Any = None
) -> Callable[[Array], Array]:
    """A function that solves (I - h Jacobian) x = b."""
    size = len(state)
    equations: Any = getattr(system, "equations", system)
    if size > MAX_WRITTEN_OUT or equations.strata:
        return _block_solver(lambda y: system.field(y, known, t), equations.blocks, h, state, sizes)
    slopes = jacobian_entries(system, tuple(state), known, t)
    matrix = {at: -h * slope for at, slope in slopes.items()}
    matrix.update({(i, i): 1 + matrix.get((i, i), 0.0) for i in range(size)})
    entries = factor(matrix, size).entries
    factors = Factors(dict(zip(entries, computed_once(entries.values()), strict=True)), size)
    return lambda right: computed_once(factors.solve(tuple(right)))


def computed_once(values: Iterable[Any]) -> Array:
    """The values stacked. XLA would otherwise compute each again wherever it is used."""
    return jax.lax.optimization_barrier(jnp.stack(jnp.broadcast_arrays(*values)))
