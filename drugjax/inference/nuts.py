"""NumPyro's NUTS in one compiled function, with a thread to each chain.

It runs in coordinates that make the posterior round. They start from the curvature at a summit, and
are renewed from all chains' draws between stages of warm-up, each of which tunes the step size.
That wastes fewer long paths than learning a dense mass matrix in each chain, and compiles faster.
"""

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

_BLOCK = 125  # most iterations between two updates of the progress bar
_STAGES = 4
_STATISTICS = {
    "lp": float,
    "energy": float,
    "diverging": bool,
    "n_steps": int,
    "acceptance_rate": float,
    "step_size": float,
    "failed_solves": int,
}
MAX_TREE_STEPS = 2**10 - 1


def _kernel(potential: Any, start: Any, stage: int, target_accept: Any, key: Any) -> Any:
    init, step = hmc(potential, algo="NUTS")
    state = init(
        ParamInfo(*start),
        stage,
        step_size=0.3,
        adapt_mass_matrix=False,
        target_accept_prob=target_accept,
        trajectory_length=None,
        rng_key=key,
    )
    return state, step


@functools.partial(jax.jit, static_argnums=0)
def first_state(stage: int, potential: Any, gradient: Any, key: Any) -> Any:
    start = (jnp.zeros_like(gradient), potential, gradient)
    state = _kernel(jnp.sum, start, stage, 0.8, jax.random.wrap_key_data(key))[0]
    # Strong types, or the second block would compile again.
    return jax.tree.map(
        lambda x: jax.lax.convert_element_type(x, x.dtype) if x.weak_type else x, state
    )


@functools.partial(jax.jit, static_argnums=0)
def run_block(
    stage: int, program: Program, centre: Any, axes: Any, state: Any, target_accept: Any, count: Any
) -> Any:
    failures = jax.new_ref(jnp.zeros((), jnp.int32))

    def note(status: Any) -> None:
        failures[...] += (status == Status.STEP_LIMIT) | (status == Status.DIVERGED)

    def potential(offset: Any) -> Any:
        return fixed_potential(program, centre + (axes * offset[None, :]).sum(1), note)

    start = (state.z, state.potential_energy, state.z_grad)
    step = _kernel(potential, start, stage, target_accept, state.rng_key)[1]

    def iterate(index: Any, carry: Any) -> Any:
        failures[...] = jnp.int32(0)
        state = step(carry[0])
        statistics = (
            -state.potential_energy,
            state.energy,
            state.diverging,
            state.num_steps,
            state.accept_prob,
            state.adapt_state.step_size,
            failures[...],
        )
        row = jnp.concatenate([jnp.array(statistics, float), state.z])
        return state, jax.lax.dynamic_update_index_in_dim(carry[1], row, index, 0)

    return jax.lax.fori_loop(
        0, count, iterate, (state, jnp.zeros((_BLOCK, len(_STATISTICS) + len(centre))))
    )


def _renewed_axes(axes: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Axes along which (chain, draw, unknown) offsets are round. Few draws leave the old ones."""
    size = offsets.shape[-1]
    within = (offsets - offsets.mean(1, keepdims=True)).reshape(-1, size)
    trust = len(within) / (len(within) + size)
    covariance = within.T @ within / len(within)
    shrunk = trust * covariance + (1 - trust) * np.diag(np.diag(covariance) + 1e-3)
    return axes @ np.linalg.cholesky(shrunk)


def sample(
    program: Program,
    starts: Sequence[Found],
    axes: np.ndarray,
    sampler: Sampler,
    target_accept: float,
    seed: int,
    advance: Callable[[float], None],
) -> tuple[np.ndarray, dict[str, np.ndarray], int]:
    """The points and the statistics by (chain, draw), and the failed solves, warm-up included."""
    stage = -(-sampler.warmup // _STAGES)
    work = sampler.chains * (_STAGES * stage + sampler.draws)
    stop, starts, failed = threading.Event(), list(starts), 0

    def run_chain(
        number: int, length: int, axes: np.ndarray, chain: int, device: Any
    ) -> np.ndarray:
        centre, potential, gradient, _ = starts[chain]
        key = np.random.SeedSequence([seed, number, chain]).generate_state(2)
        fixed = jax.device_put((program, centre, axes), device)
        state = first_state(stage, *jax.device_put((potential, gradient @ axes, key), device))
        parts = []
        for done in range(0, length, _BLOCK):
            count = min(_BLOCK, length - done)
            state, rows = run_block(stage, *fixed, state, target_accept, count)
            parts.append(np.asarray(rows)[:count])
            advance(count / work)
            if stop.is_set():
                break
        offset, potential, gradient = jax.device_get(
            (state.z, state.potential_energy, state.z_grad)
        )
        starts[chain] = Found(
            centre + axes @ offset, potential, np.linalg.solve(axes.T, gradient), Status.OK
        )
        return np.concatenate(parts)

    for number in range(_STAGES):
        last = number == _STAGES - 1
        centres = np.array([start.point for start in starts])
        task = functools.partial(run_chain, number, stage + last * sampler.draws, axes)
        rows = np.array(on_all_devices(task, range(sampler.chains), interrupted=stop.set))
        statistics = {
            name: rows[..., i].astype(kind) for i, (name, kind) in enumerate(_STATISTICS.items())
        }
        offsets = rows[..., len(_STATISTICS) :]
        failed += int(statistics["failed_solves"].sum())
        if not last:
            axes = _renewed_axes(axes, offsets[:, stage // 5 :])
    points = centres[:, None] + offsets[:, stage:] @ axes.T
    return points, {name: values[:, stage:] for name, values in statistics.items()}, failed
