"""NumPyro's NUTS, with warm-up and sampling in one compiled function and a thread to each chain."""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from drugjax.inference.calibration import Sampler
from drugjax.inference.optimise import Found, fixed_potential
from drugjax.inference.program import Program
from drugjax.solve.batch import on_all_devices
from drugjax.solve.status import Status

_BLOCK = 100  # iterations between two updates of the progress bar
_MAX_DENSE = 60
MAX_TREE_STEPS = 2**10 - 1


def _kernel(potential: Any, start: Any, warmup: int, target_accept: Any, key: Any) -> Any:
    init, step = hmc(potential, algo="NUTS")
    state = init(
        ParamInfo(*start),
        warmup,
        step_size=0.1,
        dense_mass=len(start[0]) <= _MAX_DENSE,
        target_accept_prob=target_accept,
        trajectory_length=None,
        rng_key=key,
    )
    return state, step


@functools.partial(jax.jit, static_argnums=0)
def _first_state(warmup: int, start: Any, seed: Any, chain: Any) -> Any:
    key = jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), 1), chain)
    state = _kernel(jnp.sum, start, warmup, 0.8, key)[0]
    # Strong types, or the second block would compile again.
    return jax.tree.map(
        lambda x: jax.lax.convert_element_type(x, x.dtype) if x.weak_type else x, state
    )


@functools.partial(jax.jit, static_argnums=0)
def run_block(warmup: int, program: Program, state: Any, target_accept: Any) -> Any:
    failures = jax.new_ref(jnp.zeros((), jnp.int32))

    def note(status: Any) -> None:
        failures[...] += (status == Status.STEP_LIMIT) | (status == Status.DIVERGED)

    start = (state.z, state.potential_energy, state.z_grad)
    potential = functools.partial(fixed_potential, program, note=note)
    step = _kernel(potential, start, warmup, target_accept, state.rng_key)[1]

    def iterate(state: Any, _: None) -> Any:
        failures[...] = jnp.int32(0)
        state = step(state)
        return state, {
            "point": state.z,
            "lp": -state.potential_energy,
            "energy": state.energy,
            "diverging": state.diverging,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
            "failed_solves": failures[...],
        }

    return jax.lax.scan(iterate, state, length=_BLOCK)


def sample(
    program: Program,
    starts: Sequence[Found],
    sampler: Sampler,
    target_accept: float,
    seed: int,
    advance: Callable[[float], None],
) -> dict[str, np.ndarray]:
    """Each statistic as (chain, iteration), warm-up included. `advance` gets shares of the work."""
    length = sampler.warmup + sampler.draws
    blocks = -(-length // _BLOCK)
    stop = threading.Event()

    def run_chain(chain: int, device: Any) -> dict[str, np.ndarray]:
        own, start = jax.device_put((program, tuple(starts[chain][:3])), device)
        state = _first_state(sampler.warmup, start, seed, chain)
        parts = []
        for _ in range(blocks):
            state, part = run_block(sampler.warmup, own, state, target_accept)
            parts.append(jax.device_get(part))
            advance(1 / (blocks * sampler.chains))
            if stop.is_set():
                break
        return {name: np.concatenate([part[name] for part in parts])[:length] for name in parts[0]}

    chains = on_all_devices(run_chain, range(sampler.chains), interrupted=stop.set)
    return {name: np.stack([chain[name] for chain in chains]) for name in chains[0]}
