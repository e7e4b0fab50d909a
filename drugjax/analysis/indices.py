"""The normalised indices of R0, (p / R0) dR0/dp, and which of them do not exist."""

import html
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from drugjax.analysis.blocks import Vector
from drugjax.analysis.drug_free import flow_names, leak_rates, leaks
from drugjax.analysis.generations import FEW, FEWER, generations, slopes_with
from drugjax.analysis.labelled import own_parameters, summed_and_cells, whole_and_cells
from drugjax.analysis.reproduction import r0_at
from drugjax.analysis.steady import Anchor
from drugjax.model.equations import Equations
from drugjax.model.values import Values
from drugjax.solve.status import Status, first_failure

ByInput = Float[Array, " input"]
Flags = Bool[Array, " input"]
DISSENT = 1e-9  # tied groups whose indices are this close have the same index


@jax.tree_util.register_pytree_node_class
class Indices(Values):
    """Indices by name. One that does not exist is NaN, and `notes` says why."""

    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self.notes])

    def _repr_html_(self) -> str:
        return super()._repr_html_() + "".join(f"<p>{html.escape(n)}</p>" for n in self.notes)


class Slopes(NamedTuple):
    """R0's indices, and beside them the indices of things that must not move for those to exist."""

    indices: ByInput
    dissent: ByInput  # between groups that tie for R0
    leak: ByInput  # of users from nobody, as a size
    steepening: ByInput  # positive where F or V has no derivative

    @property
    def missing(self) -> "Missing":
        return Missing(abs(self.dissent) > DISSENT, self.leak > 0, self.steepening > 0)

    @property
    def existing(self) -> ByInput:
        missing = self.missing
        absent = missing.tie | missing.leak | missing.jump | ~jnp.isfinite(self.indices)
        return self.indices * jnp.where(absent, jnp.nan, 1.0) + 0.0

    def named(self, equations: Equations, names: tuple[str, ...]) -> "Slopes":
        return Slopes(*(summed_and_cells(equations, names, part) for part in self))


class Missing(NamedTuple):
    tie: Flags
    leak: Flags
    jump: Flags


class Indexed(NamedTuple):
    value: Float[Array, ""]
    slopes: Slopes
    status: Int[Array, ""]


def index_names(equations: Equations) -> tuple[str, ...]:
    """Each parameter, whose index is for scaling all its cells, and then those cells."""
    return whole_and_cells(equations, own_parameters(equations))


def _weights(size: int) -> np.ndarray:
    """Uneven, so that a sum of terms is constant only if each term is."""
    return np.random.default_rng(0).uniform(0.5, 1.5, size)


def _steepening(equations: Equations, parameters: Any, state: Vector) -> tuple[Array, ...]:
    """The slope of U^p is 1 for p = 1, and its derivative by p is 1 + log U: without a limit."""
    parameters, state = jax.lax.stop_gradient((parameters, state))

    def total(parameters: Any, users: Any) -> Array:
        slopes = slopes_with(equations, parameters, state, users)
        return jnp.abs(slopes) @ _weights(len(slopes))

    sizes, slopes = jax.vmap(jax.value_and_grad(total), (None, 0))(
        parameters, jnp.array([FEW, FEWER])
    )
    return tuple(
        1.0 * (jnp.abs(p * nearer) > 1.5 * jnp.abs(p * near) + 1e-12 * sizes[0])
        for p, (near, nearer) in zip(parameters, slopes, strict=True)
    )


def can_tie(equations: Equations) -> bool:
    parts = generations(equations)
    return len(parts.blocks) * len(parts.entries) > 1


def indexed_r0(equations: Equations, parameters: Any, initial: Any, anchor: Anchor) -> Indexed:
    def outputs(parameters: Any, initial: Any) -> tuple[dict[str, Array], Any]:
        growth, free = r0_at(equations, parameters, initial, anchor)
        found = {"value": growth.value}
        if can_tie(equations):
            found["dissent"] = growth.dissent
        if leaks(equations):
            rates = jnp.concatenate(
                [*map(jnp.ravel, leak_rates(equations, free.state, parameters))]
            )
            found["leak"] = rates @ _weights(len(rates))
        return found, (growth, free)

    slopes, (growth, free) = jax.jacrev(outputs, (0, 1), has_aux=True)(parameters, initial)
    inputs = equations.join(parameters, initial)
    none = jnp.zeros(len(inputs))
    scaled = {name: equations.join(*own) * inputs for name, own in slopes.items()}
    steepening = none
    if generations(equations).steep:
        steep = _steepening(equations, parameters, free.state)
        steepening = equations.join(steep, jax.tree.map(jnp.zeros_like, initial))
    found = Slopes(
        indices=scaled["value"] / growth.value,
        dissent=scaled.get("dissent", none) / growth.value,
        leak=jnp.abs(scaled.get("leak", none)),
        steepening=steepening,
    )
    return Indexed(growth.value, found, growth.status)


def status_of(indexed: Indexed, indices: ByInput) -> Int[Array, ""]:
    """Some indices may be missing, but not all that would say anything."""
    some = ~jnp.isnan(indices).any() | jnp.any(jnp.abs(indices) > 1e-12)
    return first_failure(
        (indexed.status == Status.OK, indexed.status), (some, Status.NO_DERIVATIVE)
    )


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - 4:,} more" if len(names) > 6 else ""
    return ", ".join(names[:4] if more else names) + more


def notes_on(equations: Equations, names: tuple[str, ...], slopes: Slopes) -> tuple[str, ...]:
    """A sentence for each reason that some of these inputs have no index."""
    labels, missing = np.array(names), slopes.missing
    unexplained = ~np.isfinite(slopes.indices) & ~(missing.tie | missing.leak | missing.jump)

    def using(flags: Flags, rates: Any) -> str:
        bare = {label.partition("[")[0] for label in labels[np.asarray(flags)]}
        return flow_names([n for n, rate in rates if rate.names & bare] or [n for n, _ in rates])

    of_users = [(f.name, f.rate) for f in equations.flows if f.rate.names & set(equations.users)]
    reasons = (
        (
            missing.tie,
            "separate groups tie for the largest R0, so it rises with one but never falls with it",
        ),
        (
            missing.leak,
            f"at any other value {using(missing.leak, leaks(equations))} would run with no users, "
            "and there would be no R0",
        ),
        (
            missing.jump,
            f"at any other value the slope of {using(missing.jump, of_users)} at zero users is 0 "
            "or infinite, so R0 jumps",
        ),
        (unexplained, "R0 is 0 or has no finite slope, or the drug-free state is not isolated"),
    )
    return tuple(
        f"There is no index of R0 by {_listed(labels[np.asarray(flags)].tolist())}: {reason}."
        for flags, reason in reasons
        if np.any(flags)
    )
