"""Equilibria and their stability. The search is numerical: it can miss one, and proves nothing."""

import functools
import html
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from drugjax._programs import stored_jit
from drugjax.analysis.blocks import Vector, require_at_most
from drugjax.analysis.counters import note_on, places_of, set_aside, without_counters
from drugjax.analysis.labelled import compartments_in, states_to_xarray
from drugjax.analysis.long_run import core_state, find_long_run, settled_at
from drugjax.analysis.long_run import long_run_state as long_run_state
from drugjax.analysis.long_run import require_autonomous as require_autonomous
from drugjax.analysis.one_off import one_off
from drugjax.analysis.roots import conserved, newton
from drugjax.analysis.search import MAX_BLOCK, default_starts, search, settled, spectrum_at
from drugjax.analysis.search import free_directions as free_directions
from drugjax.analysis.search import spectrum as spectrum
from drugjax.analysis.steady import Anchor, refine, settle, untraced
from drugjax.errors import InputError, require_count
from drugjax.model.equations import Equations
from drugjax.model.model import Model, is_traced, unpack
from drugjax.model.values import Values
from drugjax.solve.status import Status, first_failure, raise_for

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


@dataclass(frozen=True)
class Equilibrium:
    """`eigenvalues` come leading one first, without the zeros that conserved totals add."""

    state: Values
    eigenvalues: Complex[np.ndarray, " mode"]
    stability: str  # "stable", "unstable", or "marginal" where the leading eigenvalue is 0
    drug_free: bool

    @property
    def stable(self) -> bool:
        return self.stability == "stable"


class Equilibria(list[Equilibrium]):
    """A list of equilibria, from fewest users to most. `set_aside` names what they leave out."""

    note: str = ""
    set_aside: tuple[str, ...] = ()
    _equations: Equations

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each, with a compartment's total over any strata."""
        import pandas as pd

        return pd.DataFrame(
            {
                **{name: one.state[name] for name in compartments_in(one.state)},
                "kind": "drug-free" if one.drug_free else "endemic",
                "stability": one.stability,
                "leading eigenvalue": np.real_if_close(one.eigenvalues[:1]).item()
                if len(one.eigenvalues)
                else 0.0,
            }
            for one in self
        )

    def to_xarray(self) -> "xr.Dataset":
        """Each compartment, by `equilibrium` and by its strata."""
        states = np.reshape([[*one.state.values()] for one in self], (-1, self._equations.size))
        return states_to_xarray(self._equations, states, "equilibrium").assign_coords(
            stability=("equilibrium", [one.stability for one in self]),
            drug_free=("equilibrium", [one.drug_free for one in self]),
        )

    def _repr_html_(self) -> str:
        return f"{self.to_pandas().to_html()}<p>{html.escape(self.note)}</p>"


@one_off()
def _nearby(equations: Equations, parameters: Any, initial: Any, near: Vector) -> Anchor:
    """The root that Newton's method finds, with its derivatives."""
    core = without_counters(equations)
    fixed = jax.lax.stop_gradient((parameters, core_state(equations, initial)))
    root = newton(core, *fixed, conserved(core, *fixed), jax.lax.stop_gradient(near))
    anchor = Anchor(root.state, first_failure((root.found.all(), Status.NOT_SETTLED)))
    return anchor._replace(state=settled_at(equations, parameters, initial, anchor))


def _guess(equations: Equations, initial: Any, near: Mapping[str, Any]) -> Vector:
    """A total, such as plain "U", is shared among its cells as the initial state shares it."""
    guess, weights = jnp.zeros(equations.size), jnp.asarray(equations.state(initial)) + 1e-100
    places = {label: equations.places(label) for label in near}
    for label in sorted(near, key=lambda label: -len(places[label])):
        own = weights[places[label]]
        guess = guess.at[places[label]].set(near[label] * (own / own.sum()))
    return guess[places_of(equations, without_counters(equations).compartments)]


@functools.partial(stored_jit, static_argnums=0)
def _with_counters(equations: Equations, parameters: Any, initial: Any) -> Anchor:
    start = equations.state(initial)
    rough, status = settle(equations, parameters, start)
    return Anchor(refine(equations, parameters, rough, start), status)


def _counters_rest(equations: Equations, parameters: Any, state: Vector) -> bool:
    if is_traced(state):
        return False
    whole, (parameters,) = np.zeros(equations.size), untraced(parameters)
    whole[places_of(equations, without_counters(equations).compartments)] = state
    return not np.any(
        equations.field(whole, parameters)[places_of(equations, set_aside(equations))]
    )


def equilibrium(model: Model, *, near: Mapping[str, float] | None = None) -> Values:
    """The state that the model settles to, or the equilibrium that Newton's method finds `near`.

    It is differentiable by the implicit function theorem, and works under jit and vmap. A
    compartment that only accumulates is left out, unless it can be seen to come to rest.
    """
    equations, parameters, initial = inputs = unpack(model)
    require_autonomous(equations)
    core = without_counters(equations)
    if near is not None:
        require_at_most(MAX_BLOCK, core.blocks.shape[1], "Newton's method", "interacting cells")
        state, status = _nearby(*inputs, _guess(equations, initial, near))
        raise_for(status)
        return Values.of(core.cells, state, core)
    anchor = find_long_run(*inputs)
    raise_for(anchor.status)
    if core is not equations and _counters_rest(equations, parameters, anchor.state):
        state, status = _with_counters(*inputs)
        if int(status) == Status.OK:
            return Values.of(equations.cells, state, equations)
    return Values.of(core.cells, settled(*inputs, anchor), core)


@functools.partial(stored_jit, static_argnums=0)
def jacobian_at(equations: Equations, state: Vector, parameters: Any) -> Float[Array, "n n"]:
    return jax.jacfwd(equations.field)(state, parameters)


def search_equilibria(
    equations: Equations, parameters: Any, initial: Any
) -> tuple[list[np.ndarray], np.ndarray, bool]:
    """`search` on the whole state, in which what is set aside counts as a conserved total of 0."""
    found = search(equations, parameters, initial, default_starts(equations))
    kept, totals = places_of(equations, found.core.compartments), np.eye(equations.size)
    for cells, own in zip(kept[found.core.blocks], found.totals, strict=True):
        totals[np.ix_(cells, cells)] = own
    states = [np.bincount(kept, state, equations.size) for state in found.states()]
    return states, totals, found.has_line


def equilibria(model: Model, *, starts: int | None = None) -> Equilibria:
    """The non-negative equilibria that Newton's method finds from `starts` states, stable or not.

    By default that is 1,024, falling to 64 for a large model. The states are differentiable with
    `jax.grad`. Under jit or vmap, use `equilibrium`.
    """
    equations, *inputs = unpack(model)
    require_autonomous(equations)
    starts = default_starts(equations) if starts is None else starts
    require_count("starts", starts, 8, 1_000_000)
    fixed: Any = jax.lax.stop_gradient(inputs) if is_traced(inputs) else inputs
    if is_traced(fixed):
        raise InputError(
            "equilibria cannot run under jit or vmap; use equilibrium(model, near=...)"
        )
    parameters, initial = jax.device_get(fixed)
    result = search(equations, parameters, initial, starts)
    core, users, found = result.core, result.users, Equilibria()
    for state in sorted(result.states(), key=lambda state: (state[users].sum(), *-state)):
        own = _nearby(equations, *inputs, state).state if is_traced(inputs) else state
        free = bool(users.any() and not state[users].any())
        values, stability = spectrum_at(result, state, parameters)
        found.append(Equilibrium(Values.of(core.cells, own, core), values, stability, free))
    notes = [f"Found numerically, from {starts:,} starting states; others may exist."]
    if result.has_line:
        notes.append(
            "There is also a whole line of equilibria; only those that the initial state leads "
            "to are listed."
        )
    if result.combinations > len(found):
        notes.append(
            f"The levels of {' and '.join(core.independent)} do not interact, so every mixture of "
            "their equilibria is one too. Those listed have each level at its lowest, at its next, "
            "and so on."
        )
    found.set_aside, found._equations = set_aside(equations), core
    found.note = " ".join(notes + note_on(found.set_aside))
    return found
