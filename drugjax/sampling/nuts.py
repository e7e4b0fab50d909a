"""NumPyro's NUTS in one compiled function, with a thread to each chain.

It runs in coordinates that make the posterior round. They start from the curvature at a summit, and
are renewed from all chains' draws between stages of warm-up, each of which tunes the step size.
That wastes fewer long paths than learning a dense mass matrix in each chain, and compiles faster.
"""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc
from numpyro.infer.hmc_util import dual_averaging
from numpyro.infer.util import ParamInfo

from drugjax.calibration.calibration import Sampler
from drugjax.calibration.program import Program
from drugjax.sampling.optimise import Found, fixed_potential
from drugjax.solve.batch import on_all_devices
from drugjax.solve.status import Status

_BLOCK = 250  # most iterations between two updates of the progress bar
_STAGES = 4
_FIRST_STEP = 0.3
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


class _Chain(NamedTuple):
    offset: Any  # from the centre, along the axes
    potential: Any
    gradient: Any
    key: Any
    tuning: Any  # the state of dual averaging, for the step size

    @classmethod
    def at_centre(cls, potential: Any, gradient: np.ndarray, seeds: list[int]) -> "_Chain":
        key = np.random.SeedSequence(seeds).generate_state(2)
        log_step = np.log(_FIRST_STEP)
        tuning = (log_step, log_step, np.float64(0), np.int64(0), log_step + np.log(3))
        return cls(np.zeros_like(gradient), np.float64(potential), gradient, key, tuning)


def advance_chain(
    program: Program,
    centre: Any,
    axes: Any,
    chain: _Chain,
    target_accept: Any,
    warmup: Any,
    count: Any,
) -> Any:
    """`count` iterations, and a row of statistics and offsets for each. The first `warmup` tune."""
    failures = jax.new_ref(jnp.zeros((), jnp.int32))

    def note(status: Any) -> None:
        failures[...] += (status == Status.STEP_LIMIT) | (status == Status.DIVERGED)

    def potential(offset: Any) -> Any:
        return fixed_potential(program, centre + (axes * offset[None, :]).sum(1), note)

    init, step = hmc(potential, algo="NUTS")
    tune = dual_averaging()[1]

    def iterate(index: Any, carry: Any) -> Any:
        state, tuning, rows = carry
        warming = tuning[3] < warmup
        size = jnp.exp(jnp.where(warming, tuning[0], tuning[1]))
        failures[...] = jnp.int32(0)
        state = step(state._replace(adapt_state=state.adapt_state._replace(step_size=size)))
        tuned = tune(target_accept - state.accept_prob, tuning)
        statistics = (
            -state.potential_energy,
            state.energy,
            state.diverging,
            state.num_steps,
            state.accept_prob,
            size,
            failures[...],
        )
        row = jnp.concatenate([jnp.array(statistics, float), state.z])
        tuning = jax.tree.map(lambda new, old: jnp.where(warming, new, old), tuned, tuning)
        return state, tuning, jax.lax.dynamic_update_index_in_dim(rows, row, index, 0)

    fixed = {"adapt_step_size": False, "adapt_mass_matrix": False, "trajectory_length": None}
    state = init(ParamInfo(*chain[:3]), 0, rng_key=jax.random.wrap_key_data(chain.key), **fixed)
    rows = jnp.zeros((_BLOCK, len(_STATISTICS) + len(centre)))
    state, tuning, rows = jax.lax.fori_loop(0, count, iterate, (state, chain.tuning, rows))
    return _Chain(
        state.z, state.potential_energy, state.z_grad, jax.random.key_data(state.rng_key), tuning
    ), rows


# LLVM's costly passes make these scalar loops slower to run as well as to compile.
_advance_chain = jax.jit(
    advance_chain, compiler_options={"xla_llvm_disable_expensive_passes": True}
)


def compile_sampler(program: Program) -> None:
    """Compile ahead, by running no iterations."""
    zero = np.zeros(len(program.layout.unknowns))
    given = (program, zero, np.diag(zero), _Chain.at_centre(0, zero, [0]))
    _advance_chain(*jax.device_put(given, jax.local_devices()[0]), 0.8, 0, 0)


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
        state = _Chain.at_centre(potential, gradient @ axes, [seed, number, chain])
        *fixed, state = jax.device_put((program, centre, axes, state), device)
        parts = []
        for done in range(0, length, _BLOCK):
            count = min(_BLOCK, length - done)
            state, rows = _advance_chain(
                *fixed, state, float(target_accept), int(stage), int(count)
            )
            parts.append(np.asarray(rows)[:count])
            advance(count / work)
            if stop.is_set():
                break
        offset, potential, gradient = jax.device_get(state[:3])
        starts[chain] = Found(
            centre + axes @ offset, potential, np.linalg.solve(axes.T, gradient), Status.OK
        )
        return np.concatenate(parts)

    for number in range(_STAGES):
        last = number == _STAGES - 1
        centres = np.array([start.point for start in starts])
        task = functools.partial(run_chain, number, stage + last * sampler.draws, axes)
        rows = np.array(on_all_devices(task, range(sampler.chains), interrupted=stop.set))
        statistics: dict[str, np.ndarray] = {
            name: rows[..., i].astype(kind) for i, (name, kind) in enumerate(_STATISTICS.items())
        }
        offsets = rows[..., len(_STATISTICS) :]
        failed += int(statistics["failed_solves"].sum())
        if not last:
            axes = _renewed_axes(axes, offsets[:, stage // 5 :])
    points = centres[:, None] + offsets[:, stage:] @ axes.T
    return points, {name: values[:, stage:] for name, values in statistics.items()}, failed
