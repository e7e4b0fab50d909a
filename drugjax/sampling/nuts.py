"""One chain of NumPyro's NUTS: a named state, a pure kernel, and the tuning of its step size.

The mass matrix is the identity, as the chart does that job. `chains.py` runs several such chains.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro.infer.hmc_util import (
    IntegratorState,
    build_tree,
    dual_averaging,
    euclidean_kinetic_energy,
    velocity_verlet,
)

from drugjax._programs import stored_jit
from drugjax.sampling.chart import Chart
from drugjax.sampling.target import Found, Point, Target, fixed_potential
from drugjax.solve.one_loop import ONE_WIDE_KERNEL
from drugjax.solve.splitmix import key_from
from drugjax.solve.status import Status

_MAX_TREE_DEPTH = 10
MAX_TREE_STEPS = 2**_MAX_TREE_DEPTH - 1
_FIRST_STEP = 0.3


class State(NamedTuple):
    """Where a chain is, in its chart."""

    offset: ArrayLike
    potential: ArrayLike
    gradient: ArrayLike


class Info(NamedTuple):
    """What one transition did, under ArviZ's names."""

    lp: ArrayLike
    energy: ArrayLike
    diverging: ArrayLike
    n_steps: ArrayLike
    acceptance_rate: ArrayLike
    step_size: ArrayLike
    failed_solves: ArrayLike


KINDS = Info(float, float, bool, int, float, float, int)  # type: ignore[arg-type]


class Tuning(NamedTuple):
    """Dual averaging of the log step size, with its fields in NumPyro's order."""

    log_step: ArrayLike
    mean_log_step: ArrayLike
    mean_error: ArrayLike
    count: ArrayLike  # type: ignore[assignment]
    anchor: ArrayLike


class Chain(NamedTuple):
    """All that a chain needs to go on."""

    state: State
    tuning: Tuning
    key: ArrayLike


def init(start: Found, seeds: list[int]) -> Chain:
    log_step = np.log(_FIRST_STEP)
    return Chain(
        State(start.point, np.float64(start.potential), start.gradient),
        Tuning(log_step, log_step, np.float64(0), np.int64(0), log_step + np.log(3)),
        np.random.SeedSequence(seeds).generate_state(2),
    )


def build_kernel(
    target: Target, chart: Chart
) -> Callable[[PRNGKeyArray, State, Array], tuple[State, Info]]:
    def kernel(key: PRNGKeyArray, state: State, step_size: Array) -> tuple[State, Info]:
        failures = jax.new_ref(jnp.zeros((), jnp.int32))

        def note(status: Array) -> None:
            failures[...] += (status == Status.STEP_LIMIT) | (status == Status.DIVERGED)

        def potential(offset: Point) -> Array:
            point, log_volume = chart.place(target, offset)
            return fixed_potential(target, point, note) - log_volume

        momentum_key, tree_key = jax.random.split(key)
        momentum = jax.random.normal(momentum_key, chart.centre.shape)
        tree = build_tree(
            velocity_verlet(potential, euclidean_kinetic_energy)[1],
            euclidean_kinetic_energy,
            IntegratorState(state.offset, momentum, state.potential, state.gradient),
            jnp.ones_like(momentum),
            step_size,
            tree_key,
            max_tree_depth=_MAX_TREE_DEPTH,
        )
        info = Info(
            lp=-tree.z_proposal_pe,
            energy=tree.z_proposal_energy,
            diverging=tree.diverging,
            n_steps=tree.num_proposals,
            acceptance_rate=tree.sum_accept_probs / tree.num_proposals,
            step_size=step_size,
            failed_solves=failures[...],
        )
        return State(tree.z_proposal, tree.z_proposal_pe, tree.z_proposal_grad), info

    return kernel


def _step_size(tuning: Tuning, warming: Array) -> Array:
    return jnp.exp(jnp.where(warming, tuning.log_step, tuning.mean_log_step))


def _tuned(tuning: Tuning, warming: Array, shortfall: Array) -> Tuning:
    tuned = Tuning(*dual_averaging()[1](shortfall, tuning))
    return jax.tree.map(lambda new, old: jnp.where(warming, new, old), tuned, tuning)


def block_length(size: int) -> int:
    """The most transitions in one call, and so between two reports of progress."""
    return int(np.clip(70_000 // size, 10, 250))


def advance_chain(
    target: Target,
    chart: Chart,
    chain: Chain,
    target_accept: ArrayLike,
    warmup: ArrayLike,
    count: ArrayLike,
) -> tuple[Chain, Float[Array, "transition column"]]:
    """`count` transitions, each a row of its `Info` and its point. The first `warmup` tune."""
    kernel = build_kernel(target, chart)

    def iterate(index: Array, carry: tuple[Chain, Array]) -> tuple[Chain, Array]:
        chain, rows = carry
        key, own_key = jax.random.split(key_from(chain.key))
        warming = jnp.less(chain.tuning.count, warmup)
        state, info = kernel(own_key, chain.state, _step_size(chain.tuning, warming))
        tuning = _tuned(chain.tuning, warming, jnp.subtract(target_accept, info.acceptance_rate))
        point, log_volume = chart.place(target, jnp.asarray(state.offset))
        row = jnp.concatenate([jnp.array(info._replace(lp=info.lp - log_volume), float), point])
        rows = jax.lax.dynamic_update_index_in_dim(rows, row, index, 0)
        return Chain(state, tuning, jax.random.key_data(key)), rows

    size = len(chart.centre)
    rows = jnp.zeros((block_length(size), len(Info._fields) + size))
    return jax.lax.fori_loop(0, count, iterate, (chain, rows))


# LLVM's costly passes make scalar loops slower to run as well as to compile. Arrays need them.
_on_scalars = stored_jit(
    advance_chain,
    compiler_options={
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_prefer_vector_width": 512,
    },
)
_on_arrays = stored_jit(advance_chain, compiler_options=ONE_WIDE_KERNEL)


def advance(
    target: Target, chart: Chart, chain: Chain, target_accept: float, warmup: int, count: int
) -> tuple[Chain, Float[Array, "transition column"]]:
    compiled = _on_scalars if chart.bend is None else _on_arrays
    return compiled(target, chart, chain, target_accept, warmup, count)


def compile_ahead(target: Target, chart: Chart) -> None:
    """Compile for charts of this shape, by running no transitions."""
    zero = np.zeros(len(chart.centre))
    given = (target, chart, init(Found(zero, 0.0, zero, Status.OK), [0]))
    target, chart, chain = jax.device_put(given, jax.local_devices()[0])
    advance(target, chart, chain, 0.8, 0, 0)
