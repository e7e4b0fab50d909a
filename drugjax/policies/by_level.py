"""The R0 of each level that does not interact with the others, with its slopes.

R0 is their largest, which has a corner wherever two are equal; each alone is smooth.
"""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from drugjax._programs import stored_jit
from drugjax.analysis.drug_free import find_anchor
from drugjax.analysis.reproduction import r0_at
from drugjax.analysis.steady import Anchor
from drugjax.model.equations import Equations
from drugjax.solve.batch import Batch
from drugjax.solve.varying import Target, assembled


@functools.partial(stored_jit, static_argnums=(0, 1))
def _with_slopes(
    equations: Equations, varied: tuple[Target, ...], base: Array, values: Array, anchor: Anchor
) -> Any:
    def levels(values: Array) -> tuple[Array, Array]:
        growth, _ = r0_at(equations, *assembled(equations, varied, base, values), anchor)
        return growth.by_block, growth.by_block

    return jax.jacfwd(levels, has_aux=True)(values)[::-1]


def r0_by_level(
    one: Batch,
) -> tuple[Float[np.ndarray, " level"], Float[np.ndarray, "level varied"]]:
    """For a batch of one member."""
    equations = one.equations
    anchor = find_anchor(equations, *equations.split(one.inputs()[:, 0]))
    values, slopes = _with_slopes(equations, one.varied, one.base, np.ravel(one.values), anchor)
    return np.asarray(values), np.asarray(slopes)
