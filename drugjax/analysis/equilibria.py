"""Equilibria and their stability. The search is numerical: it can miss one, and proves nothing."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Complex, Float, Int

from drugjax.analysis.drug_free import find_drug_free
from drugjax.analysis.roots import conserved, newton
from drugjax.analysis.steady import Vector, refine, settle
from drugjax.errors import InputError, require_count, require_known
from drugjax.model.equations import Equations
from drugjax.model.model import Model, is_traced, unpack
from drugjax.model.values import Values
from drugjax.solve.status import Status, first_failure, raise_for, void_unless

STARTS = 1024
_ZERO_RATE = 1e-11  # as a share of the fastest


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
    """A list of equilibria, from fewest users to most."""

    note: str = ""

    def to_pandas(self) -> pd.DataFrame:
        return pd.DataFrame(
            {
                **one.state,
                "kind": "drug-free" if one.drug_free else "endemic",
                "stability": one.stability,
                "leading eigenvalue": np.real_if_close(one.eigenvalues[:1]).item()
                if len(one.eigenvalues)
                else 0.0,
            }
            for one in self
        )

    def _repr_html_(self) -> str:
        return f"{self.to_pandas().to_html()}<p>{self.note}</p>"


def require_autonomous(equations: Equations) -> None:
    if equations.uses_time:
        raise InputError("there are no equilibria, because the rates depend on time")


def long_run_state(
    equations: Equations, parameters: Any, initial: Any
) -> tuple[Vector, Int[Array, ""]]:
    start = jnp.stack(initial)
    anchor, status = settle(equations, parameters, start)
    return void_unless(status == Status.OK, refine(equations, parameters, anchor, start)[0]), status


def _nearby_state(
    equations: Equations, parameters: Any, initial: Any, near: Vector
) -> tuple[Vector, Any]:
    start = jnp.stack(initial)
    fixed = jax.lax.stop_gradient((parameters, start))
    anchor, found = newton(
        equations, *fixed, conserved(equations, *fixed), jax.lax.stop_gradient(near)
    )
    state = refine(equations, parameters, anchor, start)[0]
    return void_unless(found, state), first_failure((found, Status.NOT_SETTLED))


_long_run = jax.jit(long_run_state, static_argnums=0)
_nearby = jax.jit(_nearby_state, static_argnums=0)


def equilibrium(model: Model, *, near: Mapping[str, float] | None = None) -> Values:
    """The state that the model settles to, or the equilibrium that Newton's method finds `near`.

    It is differentiable by the implicit function theorem, and works under jit and vmap.
    """
    equations, parameters, initial = unpack(model)
    require_autonomous(equations)
    if near is None:
        state, status = _long_run(equations, parameters, initial)
    else:
        require_known("compartment", near, equations.compartments)
        guess = jnp.array([near.get(name, 0.0) for name in equations.compartments], float)
        state, status = _nearby(equations, parameters, initial, guess)
    raise_for(status)
    return Values.of(equations.compartments, state)


@functools.partial(jax.jit, static_argnums=0)
def _landmarks(equations: Equations, parameters: Any, initial: Any) -> tuple[Array, Array]:
    """The drug-free and long-run states, NaN where there is none, and the conserved totals."""
    states = [long_run_state(equations, parameters, initial)[0]]
    if equations.users:
        state, status = find_drug_free(equations, parameters, initial)
        states.insert(0, void_unless(status == Status.OK, state))
    return jnp.stack(states), conserved(equations, parameters, jnp.stack(initial))


@functools.partial(jax.jit, static_argnums=0)
def _search(
    equations: Equations, parameters: Any, initial: Vector, totals: Array, starts: Array
) -> Any:
    return jax.lax.map(functools.partial(newton, equations, parameters, initial, totals), starts)


@functools.partial(jax.jit, static_argnums=0)
def jacobian_at(equations: Equations, state: Vector, parameters: Any) -> Float[Array, "n n"]:
    return jax.jacfwd(equations.field)(state, parameters)


def free_directions(totals: Any) -> Float[np.ndarray, "n free"]:
    """An orthonormal basis of the changes of state that keep the conserved totals."""
    weights, axes = np.linalg.eigh(np.asarray(totals))
    return axes[:, weights < 0.5] if weights[-1] > 0.5 else np.eye(len(axes))


def spectrum(jacobian: Any, basis: np.ndarray) -> tuple[np.ndarray, str]:
    reduced = basis.T @ np.asarray(jacobian) @ basis
    if not reduced.size or not np.isfinite(reduced).all():
        return np.full(len(reduced), np.nan, complex), "marginal"
    values = np.sort_complex(np.linalg.eigvals(reduced))[::-1]
    margin = _ZERO_RATE * np.abs(values).max()
    lead = values[0].real
    return values, "stable" if lead < -margin else "unstable" if lead > margin else "marginal"


def _starts(equations: Equations, landmarks: np.ndarray, count: int) -> np.ndarray:
    """States of every order of magnitude, some with the users or other compartments empty."""
    rng = np.random.default_rng(0)
    shape = (count, len(equations.compartments))
    sizes = rng.choice([row.sum() or 1.0 for row in landmarks], (count, 1))
    decades = rng.choice([1, 3, 6, 10], (count, 1))
    starts = sizes * 10 ** (rng.uniform(-0.5, 1, (count, 1)) - decades * rng.uniform(0, 1, shape))
    starts[: count // 4] *= rng.uniform(size=(count // 4, shape[1])) < 0.6
    starts[: count // 8, list(equations.user_positions)] = 0
    # Few users among a whole population: where a backward bifurcation has its unstable state.
    few = slice(count - count // 4, count)
    starts[few] = landmarks[0] + starts[few] * 10 ** rng.uniform(-8, 0, (count // 4, 1))
    return starts


def search_equilibria(
    equations: Equations, parameters: Any, initial: Any, count: int = STARTS
) -> tuple[list[np.ndarray], np.ndarray, bool]:
    """Distinct steady states, the conserved totals, and whether there is also a line of them."""
    landmarks, totals = jax.device_get(_landmarks(equations, parameters, initial))
    states = list(landmarks[np.isfinite(landmarks).all(1) & (landmarks >= 0).all(1)])
    known, start = len(states), np.array(initial)
    starts = _starts(equations, np.array([*states, start]), count)
    ends, found = jax.device_get(_search(equations, parameters, start, totals, starts))
    basis, continuum = free_directions(totals), False
    kept: list[np.ndarray] = []
    for position, state in enumerate([*states, *ends[found]]):
        if any(np.allclose(state, other, rtol=1e-6, atol=1e-12 * other.max()) for other in kept):
            continue
        reduced = basis.T @ np.asarray(jacobian_at(equations, state, parameters)) @ basis
        singular = reduced.size and np.isfinite(reduced).all() and np.linalg.cond(reduced) > 1e14
        if position >= known and singular:
            continuum = True
        else:
            kept.append(state)
    return kept, totals, continuum


def equilibria(model: Model, *, starts: int = STARTS) -> Equilibria:
    """The non-negative equilibria that Newton's method finds from `starts` states, stable or not.

    The states are differentiable with `jax.grad`. Under jit or vmap, use `equilibrium`.
    """
    equations, *inputs = unpack(model)
    require_autonomous(equations)
    require_count("starts", starts, 8, 1_000_000)
    fixed: Any = jax.lax.stop_gradient(inputs) if is_traced(inputs) else inputs
    if is_traced(fixed):
        raise InputError(
            "equilibria cannot run under jit or vmap; use equilibrium(model, near=...)"
        )
    parameters, initial = (tuple(map(np.float64, part)) for part in fixed)
    states, totals, continuum = search_equilibria(equations, parameters, initial, starts)
    users = list(equations.user_positions)
    found = Equilibria()
    for state in sorted(states, key=lambda state: (state[users].sum(), *-state)):
        values, stability = spectrum(
            jacobian_at(equations, state, parameters), free_directions(totals)
        )
        own = _nearby(equations, *inputs, state)[0] if is_traced(inputs) else state
        found.append(
            Equilibrium(
                Values.of(equations.compartments, own),
                values,
                stability,
                bool(users) and not state[users].any(),
            )
        )
    found.note = f"Found numerically, from {starts:,} starting states; others may exist."
    if continuum:
        found.note += (
            " There is also a whole line of equilibria; only those that the initial state leads "
            "to are listed."
        )
    return found
