"""The search for equilibria from many starts. It is numerical: it can miss one."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float

from drugjax._programs import stored_jit
from drugjax.analysis.blocks import Blocks, Vector, require_at_most
from drugjax.analysis.counters import places_of, without_counters
from drugjax.analysis.drug_free import compiled_drug_free_at, find_anchor
from drugjax.analysis.long_run import core_state, find_long_run, settled_at
from drugjax.analysis.one_off import one_off
from drugjax.analysis.roots import Root, conserved, newton
from drugjax.analysis.steady import jacobian_blocks
from drugjax.model.equations import Equations
from drugjax.solve.status import Status

STARTS = 1024
MAX_BLOCK, MAX_CELLS, MAX_VALUES = 500, 10_000, 50_000_000
_ZERO_RATE = 1e-11  # as a share of the fastest

block_jacobians = one_off()(jacobian_blocks)
conserved_totals = one_off()(conserved)
settled = one_off()(settled_at)


class Search(NamedTuple):
    """States of `core`, which is the model without the compartments that only accumulate."""

    core: Equations
    users: np.ndarray  # whether each cell holds users
    landmarks: list[np.ndarray]  # the drug-free and long-run states, where there are such
    by_block: list[list[np.ndarray]]  # each block's distinct steady states, landmarks first
    totals: Float[np.ndarray, "block place place"]
    has_line: bool

    @property
    def combinations(self) -> int:
        return math.prod(map(len, self.by_block))

    def joined(self, parts: Any) -> np.ndarray:
        return np.bincount(self.core.blocks.ravel(), np.ravel(parts))

    def states(self, most: int = 64) -> list[np.ndarray]:
        """Every combination of the blocks' states; past `most`, those that treat all alike."""
        if len(self.by_block) == 1 or self.combinations <= most:
            return [self.joined(parts) for parts in itertools.product(*self.by_block)]
        users = self.users[self.core.blocks[0]]
        ranked = [sorted(own, key=lambda state: state[users].sum()) for own in self.by_block]
        alike = [
            self.joined([own[min(rank, len(own) - 1)] for own in ranked])
            for rank in range(max(map(len, ranked)))
        ]
        states = np.array([*self.landmarks, *alike])
        return [states[index] for index in _distinct(states)]


class Spectrum(NamedTuple):
    eigenvalues: Complex[np.ndarray, " mode"]  # the leading one first
    stability: str


def free_directions(totals: Any) -> Float[np.ndarray, "n free"]:
    """An orthonormal basis of the changes of state that keep the conserved totals."""
    weights, axes = np.linalg.eigh(np.asarray(totals))
    return axes[:, weights < 0.5] if weights[-1] > 0.5 else np.eye(len(axes))


def spectrum(jacobian: Any, basis: np.ndarray) -> Spectrum:
    reduced = basis.T @ np.asarray(jacobian) @ basis
    if not reduced.size or not np.isfinite(reduced).all():
        return Spectrum(np.full(len(reduced), np.nan, complex), "marginal")
    values = np.sort_complex(np.linalg.eigvals(reduced))[::-1]
    margin = _ZERO_RATE * np.abs(values).max()
    lead = values[0].real
    return Spectrum(
        values, "stable" if lead < -margin else "unstable" if lead > margin else "marginal"
    )


def combined(spectra: list[Spectrum]) -> Spectrum:
    """That of several blocks together, which is as stable as the least stable."""
    kinds = {own.stability for own in spectra}
    values = np.sort_complex(np.concatenate([own.eigenvalues for own in spectra]))[::-1]
    return Spectrum(values, next(k for k in ("unstable", "marginal", "stable") if k in kinds))


def default_starts(equations: Equations) -> int:
    """Fewer for a large model, in which each costs more."""
    blocks, size = without_counters(equations).blocks.shape
    return int(np.clip(STARTS * 32**2 // (blocks * size**2), 64, STARTS))


def _starts(users: np.ndarray, blocks: int, landmarks: np.ndarray, count: int) -> np.ndarray:
    """States of every order of magnitude, some with the users or other compartments empty."""
    rng = np.random.default_rng(0)
    shape = (count, len(users))
    sizes = rng.choice([row.sum() / blocks or 1.0 for row in landmarks], (count, 1))
    decades = rng.choice([1, 3, 6, 10], (count, 1))
    starts = sizes * 10 ** (rng.uniform(-0.5, 1, (count, 1)) - decades * rng.uniform(0, 1, shape))
    starts[: count // 4] *= rng.uniform(size=(count // 4, shape[1])) < 0.6
    starts[: count // 8, users] = 0
    # Few users among a whole population: where a backward bifurcation has its unstable state.
    few = slice(count - count // 4, count)
    starts[few] = landmarks[0] + starts[few] * 10 ** rng.uniform(-8, 0, (count // 4, 1))
    return starts


@functools.partial(stored_jit, static_argnums=0)
def _newton_from(
    core: Equations, parameters: Any, initial: Vector, totals: Blocks, starts: Any
) -> Root:
    return jax.lax.map(functools.partial(newton, core, parameters, initial, totals), starts)


def _landmarks(equations: Equations, parameters: Any, initial: Any) -> list[np.ndarray]:
    inputs, states = (equations, parameters, initial), []
    if equations.users:
        state, status = compiled_drug_free_at(*inputs, find_anchor(*inputs))
        kept = places_of(equations, without_counters(equations).compartments)
        states += [np.asarray(state)[kept]] * (int(status) == Status.OK)
    states.append(np.asarray(settled(*inputs, find_long_run(*inputs))))
    return [state for state in states if np.all((state >= 0) & np.isfinite(state))]


def _distinct(states: np.ndarray) -> list[int]:
    """The first of each set of rows that are alike."""
    left, kept = np.arange(len(states)), []
    while len(left):
        first = states[left[0]]
        kept.append(int(left[0]))
        left = left[~np.isclose(states[left], first, rtol=1e-6, atol=1e-12 * first.max()).all(1)]
    return kept


def search(equations: Equations, parameters: Any, initial: Any, count: int) -> Search:
    core, job = without_counters(equations), "the search for equilibria"
    require_at_most(MAX_CELLS, core.size, job, "cells")
    require_at_most(MAX_BLOCK, core.blocks.shape[1], job, "interacting cells")
    require_at_most(MAX_VALUES, core.size * count, job, "starts times cells")
    start, places = np.asarray(core_state(equations, initial)), core.blocks
    users = np.isin(np.arange(core.size), places_of(core, equations.users))
    landmarks = _landmarks(equations, parameters, initial)
    totals = np.asarray(conserved_totals(core, parameters, start))
    starts = _starts(users, len(places), np.array([*landmarks, start]), count)
    ends, found = jax.device_get(_newton_from(core, parameters, start, totals, starts))
    states = np.array([*landmarks, *ends])
    found = np.vstack([np.ones((len(landmarks), len(places)), bool), found])
    jacobians = functools.lru_cache(64)(
        lambda index: np.asarray(block_jacobians(core, states[index], parameters))
    )
    by_block: list[list[np.ndarray]] = [[] for _ in places]
    has_line = False
    for block, cells in enumerate(places):
        basis, steady = free_directions(totals[block]), np.flatnonzero(found[:, block])
        for index in steady[_distinct(states[np.ix_(steady, cells)])]:
            reduced = basis.T @ jacobians(index)[block] @ basis
            usable = index >= len(landmarks) and reduced.size and np.isfinite(reduced).all()
            if usable and np.linalg.cond(reduced) > 1e14:
                has_line = True
            else:
                by_block[block].append(states[index, cells])
    return Search(core, users, landmarks, by_block, totals, has_line)


def spectrum_at(found: Search, state: np.ndarray, parameters: Any) -> Spectrum:
    blocks = zip(
        np.asarray(block_jacobians(found.core, state, parameters)), found.totals, strict=True
    )
    return combined([spectrum(jacobian, free_directions(totals)) for jacobian, totals in blocks])


def use_can_persist(equations: Equations, parameters: Any, initial: Any) -> bool:
    """Whether the search finds a stable state with users, in any level."""
    found = search(equations, parameters, initial, default_starts(equations))
    users = found.users[found.core.blocks[0]]
    for rank in range(max(map(len, found.by_block)) * (found.combinations > 0)):
        parts = [own[min(rank, len(own) - 1)] for own in found.by_block]
        jacobians = np.asarray(block_jacobians(found.core, found.joined(parts), parameters))
        for part, jacobian, totals in zip(parts, jacobians, found.totals, strict=True):
            if part[users].any() and spectrum(jacobian, free_directions(totals))[1] == "stable":
                return True
    return False
