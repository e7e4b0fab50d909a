"""Values that carry their derivatives: by several inputs on a last axis, or by one without it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Dual(NamedTuple):
    value: Any
    tangent: Any = None  # None for a constant


def _is_dual(leaf: Any) -> bool:
    return isinstance(leaf, Dual)


def values_of(tree: Any) -> Any:
    """The values alone, cut off from autodiff: what the solver's decisions rest on."""
    return jax.lax.stop_gradient(jax.tree.map(lambda own: own.value, tree, is_leaf=_is_dual))


def lifted(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function` of trees of duals, as a tree of duals."""
    duals, structure = jax.tree.flatten(arguments, _is_dual)
    moving = [i for i, own in enumerate(duals) if own.tangent is not None]

    def of_moving(*replaced: Any) -> Any:
        given = dict(zip(moving, replaced, strict=True))
        leaves = [given.get(i, own.value) for i, own in enumerate(duals)]
        return function(*jax.tree.unflatten(structure, leaves))

    if not moving:
        return jax.tree.map(Dual, of_moving())
    push: Any = functools.partial(jax.jvp, of_moving, tuple(duals[i].value for i in moving))
    if jnp.ndim(duals[moving[0]].tangent) > jnp.ndim(duals[moving[0]].value):
        push = jax.vmap(push, in_axes=-1, out_axes=(None, -1))
    return jax.tree.map(Dual, *push(tuple(duals[i].tangent for i in moving)))


def like_tangent(value: Any, tangent: Any) -> Any:
    return jnp.broadcast_to(value[..., None], tangent.shape) if tangent.ndim > value.ndim else value


def _times(factor: Any, array: Any) -> Any:
    return jnp.broadcast_to(factor, array.shape) * array


def weighted(weights: Sequence[float], terms: Sequence[Any]) -> Any:
    """The weighted sum of some trees of arrays."""

    def leaf(*values: Any) -> Any:
        parts = [jax.lax.mul(np.float64(w), v) for w, v in zip(weights, values, strict=True)]
        return sum(parts[1:], parts[0])

    return jax.tree.map(leaf, *terms)


def scaled(factor: Dual, term: Dual) -> Dual:
    if term.tangent is None:
        return Dual(_times(factor.value, term.value))
    tangent = _times(factor.value, term.tangent)
    if factor.tangent is not None:
        tangent += _times(factor.tangent, like_tangent(term.value, tangent))
    return Dual(_times(factor.value, term.value), tangent)


def added(first: Dual, second: Dual, weight: Any = None) -> Dual:
    def add(a: Any, b: Any) -> Any:
        b = b if b is None or weight is None else weight * b
        return a if b is None else b if a is None else a + b

    return Dual(*map(add, first, second))


def chosen(test: Any, then: Any, otherwise: Any) -> Any:
    """One of two trees of arrays, by a test that is one number or one for each lane."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.broadcast_to(test, jnp.shape(b)), a, b), then, otherwise
    )
