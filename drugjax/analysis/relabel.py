"""An invasion number is the R0 of a model in which only the invaders count as users."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from drugjax.errors import InputError, located, require_known
from drugjax.model.equations import Equations
from drugjax.model.model import is_traced

_TRACE = 1e-100  # too few to count, but enough to come back if they can


@functools.lru_cache(maxsize=256)
def _relabelled(equations: Equations, invading: tuple[str, ...]) -> Equations:
    flows = [
        dataclasses.replace(flow, new=flow.target in invading and flow.source not in invading)
        for flow in equations.flows
    ]
    if not any(flow.new for flow in flows):
        raise InputError(f"no flow leads into {', '.join(invading)} from another compartment")
    return dataclasses.replace(
        equations, users=invading, declared=tuple((flow.name, flow) for flow in flows)
    )


def with_invaders(
    equations: Equations, initial: Sequence[Any], invading: Sequence[str] | str
) -> tuple[Equations, tuple[Any, ...]]:
    """Every flow into the invaders is new. The other users start with a trace, if with nobody."""
    names = [invading] if isinstance(invading, str) else list(invading)
    with located("invading"):
        if not names:
            raise InputError("name at least one compartment")
        require_known("compartment", names, equations.compartments)
        relabelled = _relabelled(equations, tuple(n for n in equations.compartments if n in names))
    residents, module = set(equations.users) - set(names), jnp if is_traced(initial) else np
    return relabelled, tuple(
        value + module.where(value == 0, _TRACE, 0.0) if name in residents else value
        for name, value in zip(equations.compartments, initial, strict=True)
    )
