"""A linear function together with its transpose, so that forward and reverse mode each get the
algorithm that suits them.

`custom_jvp` and `custom_vjp` each give only one mode, so this is a primitive. It is the only module
that uses JAX's interpreter tables.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

_linear_map = Primitive("drugjax_linear_map")


def linear_map(
    forward: Callable[[Any, list[Array]], Array],
    backward: Callable[[Any, Array], list[Array]],
    given: Any,
    inputs: Sequence[Array],
    result: Array,
) -> Array:
    """`forward(given, inputs)`, which has the shape of `result`, and whose transpose is
    `backward(given, weights)`.
    """
    leaves, structure = jax.tree.flatten(given)
    return _linear_map.bind(
        *map(jnp.asarray, leaves),
        *inputs,
        forward=lambda own, inputs: forward(jax.tree.unflatten(structure, own), inputs),
        backward=lambda own, weights: backward(jax.tree.unflatten(structure, own), weights),
        count=len(leaves),
        shape=result.shape,
    )


def _apply(*args: Any, forward: Any, count: int, **_: Any) -> Array:
    return forward(list(args[:count]), list(args[count:]))


def _transpose(weights: Any, *args: Any, backward: Any, count: int, **_: Any) -> list[Any]:
    found = backward(list(args[:count]), ad.instantiate_zeros(weights))
    wanted = map(ad.is_undefined_primal, args[count:])
    return [None] * count + [own if want else None for own, want in zip(found, wanted, strict=True)]


def _jvp(primals: Any, tangents: Any, **params: Any) -> Any:
    changes = [ad.instantiate_zeros(tangent) for tangent in tangents]
    return jax.jvp(lambda *args: _apply(*args, **params), list(primals), changes)


def _batch(args: Any, axes: Any, *, forward: Any, backward: Any, count: int, shape: Any) -> Any:
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    inputs = [
        jnp.broadcast_to(arg, (size, *arg.shape)) if axis is None else jnp.moveaxis(arg, axis, 0)
        for arg, axis in zip(args[count:], axes[count:], strict=True)
    ]
    mapped = (list(axes[:count]), 0)
    functions = {"forward": jax.vmap(forward, mapped), "backward": jax.vmap(backward, mapped)}
    return _linear_map.bind(
        *args[:count], *inputs, **functions, count=count, shape=(size, *shape)
    ), 0


_linear_map.def_impl(_apply)
_linear_map.def_abstract_eval(lambda *_, shape, **__: jax.core.ShapedArray(shape, jnp.float64))
mlir.register_lowering(_linear_map, mlir.lower_fun(_apply, multiple_results=False))
ad.primitive_transposes[_linear_map] = _transpose
ad.primitive_jvps[_linear_map] = _jvp
batching.primitive_batchers[_linear_map] = _batch
