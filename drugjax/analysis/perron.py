"""The spectral radius of a non-negative matrix, which may be reducible or defective.

The matrix is split into its classes: the sets of rows that all lead to each other. Each class has
a simple root with a positive vector (Perron and Frobenius), and the radius is the largest root.
Noda's inverse iteration closes in on it from both sides, so its error is known.

JAX's `eig` would not do. Its second derivatives are NaN or wrong where any two eigenvalues are
equal, a long chain of groups can put its value out by a tenth, and it does not export for CUDA.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool, Float

from drugjax.solve.status import void_unless

Square = Float[Array, "n n"]
Links = Bool[Array, "n n"]
Row = Float[Array, " n"]

TIE = 1e-10  # roots this close, as a share of their size, count as equal
_ABOVE = 1e-13  # a shift stays this share above a root, so that its matrix has an inverse
_CLOSED = 2e-14  # a bracket this wide, times the root of the size, is down to rounding
_MAX_STEPS = 500


class Radius(NamedTuple):
    """At a tie, the derivatives of `value` are the mean of those of the roots that tie.

    `dissent` is always 0. Its derivative is 0 too by just those inputs that move all such roots
    alike, and so by which the radius has a derivative.
    """

    value: Float[Array, ""]
    dissent: Float[Array, ""]
    tied: Bool[Array, ""]


class _Bracket(NamedTuple):
    balanced: Square  # D^-1 K D, whose row sums in a class lie on both sides of its root
    log_scales: Row  # of D, which can span more orders of magnitude than a float
    steps: Any


class _Roots(NamedTuple):
    """For each row, its group's root, and its entries in that root's vectors."""

    values: Row
    right: Row
    left: Row  # its product with `right` sums to 1 over a group


def largest(roots: Row) -> Radius:
    fixed = jax.lax.stop_gradient(roots)
    top = fixed >= fixed.max() * (1 - TIE)
    even = top / top.sum()
    uneven = top * np.random.default_rng(0).uniform(0.5, 1.5, len(roots))
    contrast = uneven - even * uneven.sum()
    return Radius(fixed.max() + even @ (roots - fixed), contrast @ (roots - fixed), top.sum() > 1)


def _classes(matrix: Square) -> Links:
    """Whether each row leads to each other and back."""

    def extend(carry: tuple[Links, Any]) -> tuple[Links, Any]:
        links = carry[0].astype(jnp.float32)
        reached = links @ links > 0
        return reached, (reached != carry[0]).any() & ~reached.all()

    direct = (matrix > 0) | jnp.eye(len(matrix), dtype=bool)
    reached, _ = jax.lax.while_loop(lambda carry: carry[1], extend, (direct, ~direct.all()))
    return reached & reached.T


def _most(together: Links, values: Row) -> Row:
    return jnp.where(together, values[None, :], -jnp.inf).max(1)


def _total(together: Links, values: Row) -> Row:
    return jnp.where(together, values[None, :], 0.0).sum(1)


def _shifted(matrix: Square, roots: Row) -> Any:
    """Factors of 1 - matrix / roots, transposed: its columns then dominate, and no rows swap."""
    shift = jnp.where(roots > 0, roots, 1.0) * (1 + _ABOVE)
    return lu_factor((jnp.eye(len(matrix)) - matrix / shift[:, None]).T)


def _bracket(matrix: Square, together: Links) -> tuple[Row, Row]:
    """Each row's class's root, NaN if its bracket does not close, and the scales that balance."""

    def is_open(bracket: _Bracket) -> Array:
        sums = bracket.balanced.sum(1)
        return (sums < _most(together, sums) * (1 - _CLOSED * len(matrix) ** 0.5)).any()

    def narrow(bracket: _Bracket) -> _Bracket:
        factors = _shifted(bracket.balanced, _most(together, bracket.balanced.sum(1)))
        scales = jnp.abs(lu_solve(factors, jnp.ones(len(matrix)), trans=1))
        scales /= _most(together, scales)
        balanced = bracket.balanced * (scales[None, :] / scales[:, None])
        return _Bracket(balanced, bracket.log_scales + jnp.log(scales), bracket.steps + 1)

    start = _Bracket(jnp.where(together, matrix, 0.0), jnp.zeros(len(matrix)), 0)
    end = jax.lax.while_loop(lambda b: is_open(b) & (b.steps < _MAX_STEPS), narrow, start)
    roots = _most(together, end.balanced.sum(1))
    return void_unless(end.steps < _MAX_STEPS, roots), end.log_scales


@jax.custom_jvp
def _roots(matrix: Square, together: Links, values: Row) -> _Roots:
    """The known roots of a matrix that is block diagonal in its groups, as functions of it."""

    def attempt(carry: tuple[Any, tuple[Row, Row]]) -> tuple[Any, tuple[Row, Row]]:
        factors = _shifted(matrix, values * (1 + carry[0]))

        def iterate(_: Any, vectors: tuple[Row, Row]) -> tuple[Row, Row]:
            right, left = lu_solve(factors, vectors[0], trans=1), lu_solve(factors, vectors[1])
            return right / _total(together, right), left / _total(together, left)

        vectors = jax.lax.fori_loop(0, 4, iterate, (jnp.ones(len(matrix)),) * 2)
        return 10 * (carry[0] + _ABOVE), vectors

    def failed(carry: tuple[Any, tuple[Row, Row]]) -> Array:
        return (carry[0] < 10 * TIE) & ~jnp.isfinite(jnp.stack(carry[1])).all()

    # Links between classes can make rows swap, and rounding then leave a pivot of exactly 0.
    # A shift that is a little further above the root avoids it.
    unknown = jnp.full(len(matrix), jnp.nan)
    right, left = jax.lax.while_loop(failed, attempt, (jnp.zeros(()), (unknown, unknown)))[1]
    return _Roots(values, right, left / _total(together, left * right))


@_roots.defjvp
def _roots_jvp(primals: Any, tangents: Any) -> tuple[_Roots, _Roots]:
    (matrix, together, _), change = primals, tangents[0]
    roots = values, right, left = _roots(*primals)
    pushed, pulled = change @ right, left @ change
    moved = _total(together, left * pushed)
    # Adding each root's projector moves it off zero, and leaves the other eigenvalues alone.
    projector = together * jnp.outer(right, left) * jnp.where(values > 0, values, 1.0)[:, None]
    resolvent = jnp.linalg.inv(jnp.diag(values) - matrix + projector)
    return roots, _Roots(
        moved, resolvent @ (pushed - moved * right), (pulled - moved * left) @ resolvent
    )


def spectral_radius(matrix: Square) -> tuple[Radius, Row]:
    """The radius, and its right eigenvector with a sum of 1: NaN where classes tie."""
    if len(matrix) == 1:
        return Radius(matrix[0, 0], jnp.zeros(()), jnp.array(False)), jnp.ones(1)
    fixed = jax.lax.stop_gradient(matrix)
    classes = _classes(fixed)
    values, log_scales = _bracket(fixed, classes)
    top = values >= values.max() * (1 - TIE)
    tied = (top[:, None] & top[None, :] & ~classes).any()
    # A root that leads alone is simple in the whole matrix, and feels links that are now 0.
    together = classes | ~tied
    ratios = jnp.exp(jnp.clip(log_scales[None, :] - log_scales[:, None], -600, 600))
    roots = _roots(
        matrix * jnp.where(together, ratios, 0.0), together, jnp.where(tied, values, values.max())
    )
    vector = roots.right * jnp.exp(log_scales)
    return largest(roots.values)._replace(tied=tied), void_unless(~tied, vector / vector.sum())
