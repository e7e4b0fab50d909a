"""R0 and its gradient for many parameter sets: `reproduction.py`, laid out across a batch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from drugjax.analysis.drug_free import (
    can_write_out,
    drug_free_face,
    guess_anchor,
    is_linear,
    leaks,
    living,
    require_r0,
    returned,
    solve_linear,
    thorough_anchor,
)
from drugjax.analysis.generations import all_of, generations, written_out
from drugjax.analysis.indices import index_names, indexed_r0, status_of
from drugjax.analysis.labelled import own_parameters
from drugjax.analysis.lanes_drug_free import approach, polish
from drugjax.analysis.reproduction import can_write_out_users, r0_at
from drugjax.analysis.steady import Anchor
from drugjax.errors import require_known
from drugjax.model.equations import Equations
from drugjax.solve.across import across, fits_one_loop
from drugjax.solve.batch import Batch, Kernel, evaluate_with_retry, with_status
from drugjax.solve.linear import MAX_WRITTEN_OUT
from drugjax.solve.status import Status, first_failure
from drugjax.solve.system import has_lanes

OUTPUTS = ("r0", "gradient", "indices", "named_indices")


def _fits_in_lanes(equations: Equations) -> bool:
    return (
        can_write_out_users(equations, MAX_WRITTEN_OUT)
        and can_write_out(drug_free_face(equations))
        and len(generations(equations).entries) == 1
        and has_lanes(drug_free_face(equations))
        and not leaks(equations)
    )


def _is_one_loop(equations: Equations) -> bool:
    """With a linear drug-free state there is too little arithmetic for it to matter."""
    is_curved = not is_linear(drug_free_face(equations))
    return is_curved and fits_one_loop(equations.rates, len(equations.inputs))


def _in_lane(equations: Equations, parameters: Any, start: Any) -> tuple[Array, Any]:
    """One member's R0, and whether it is beyond doubt."""
    face = drug_free_face(equations)
    if is_linear(face):
        others, sure = solve_linear(face, parameters, start)
    else:
        others, sure = polish(face, parameters, start, _is_one_loop(equations))
    given = dict(zip(face.compartments, others, strict=True))
    state = tuple(given.get(name, jnp.zeros(())) for name in equations.compartments)
    offspring = written_out(equations, parameters, state)
    value = offspring.matrix[0, 0, 0]
    checks = [sure, offspring.signs_hold, offspring.users_leave, jnp.isfinite(value)]
    checks += [sum(state[place] for place in living(equations)) > 0]
    return value, all_of(checks + [amount >= 0 for amount in others])


def _lanes(equations: Equations, output: str, parameters: Any, initial: Any) -> Array:
    def member(parameters: Any, start: Any) -> tuple[list[Array], Any]:
        if output == "r0":
            value, sure = _in_lane(equations, parameters, start)
            return [value], sure
        (value, sure), slopes = jax.value_and_grad(_in_lane, 1, has_aux=True)(
            equations, parameters, start
        )
        if output == "gradient":
            return [value, *slopes], sure
        per_r0 = 1 / value
        named = zip(equations.parameters, slopes, parameters, strict=True)
        wanted = equations.parameters if output == "indices" else own_parameters(equations)
        indices = [slope * p * per_r0 for name, slope, p in named if name in wanted]
        return [value, *indices], sure & (value > 0)

    def with_own_status(parameters: Any, start: Any) -> list[Array]:
        rows, sure = member(parameters, start)
        return [*rows, first_failure((sure, Status.NOT_SETTLED)).astype(float)]

    face, start = drug_free_face(equations), returned(equations, initial)
    near = start if is_linear(face) else approach(face, parameters, start)
    *rows, status = across(with_own_status, _is_one_loop(equations))(parameters, near)
    return with_status(rows, status)


def _one_member(
    equations: Equations, output: str, find: Callable[..., Anchor], parameters: Any, initial: Any
) -> Array:
    anchor = find(equations, parameters, initial)

    def r0(parameters: Any) -> tuple[Array, Array]:
        growth, _ = r0_at(equations, parameters, initial, anchor)
        return growth.value, growth.status

    if output == "r0":
        value, status = r0(parameters)
        return with_status([value], status)
    if output == "gradient":
        (value, status), slopes = jax.value_and_grad(r0, has_aux=True)(parameters)
        finite = all_of([jnp.isfinite(slope) for slope in slopes])
        status = first_failure((status == Status.OK, status), (finite, Status.NO_DERIVATIVE))
        return with_status([value, *slopes], status)
    indexed = indexed_r0(equations, parameters, initial, anchor)
    named = indexed.slopes.named(equations, own_parameters(equations)).existing
    cells = indexed.slopes.existing[: len(equations.parameter_cells)]
    rows = [indexed.value, cells if output == "indices" else named]
    return with_status(rows, status_of(indexed, named))


def r0_kernels(equations: Equations, output: str) -> tuple[Kernel | None, Kernel]:
    """A quick kernel, if there is one, and a thorough one for the members that it gives up on."""
    require_known("output", [output], OUTPUTS)
    require_r0(equations)
    slopes = index_names(equations) if output == "named_indices" else equations.parameter_cells
    rows = 2 + len(slopes) * (output != "r0")
    thorough = Kernel(_one_member, rows, (output, thorough_anchor))
    if _fits_in_lanes(equations):
        return Kernel(_lanes, rows, (output,), 64, is_one_loop=_is_one_loop(equations)), thorough
    if is_linear(drug_free_face(equations)):
        return Kernel(_one_member, rows, (output, guess_anchor)), thorough
    return None, thorough


def batch_r0(batch: Batch, output: str = "r0") -> Float[np.ndarray, "row member"]:
    """Rows: R0, then any slopes, then the status.

    "gradient" and "indices" have a row for each cell of each parameter, and "named_indices" one for
    each of `index_names`. An index that does not exist is NaN, and is no failure while others do.
    """
    return evaluate_with_retry(*r0_kernels(batch.equations, output), batch)
