"""burkina to t = 50 for many parameter sets, each tool at its loosest setting that gives 1e-6."""

import importlib.util
import itertools
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from common import at_equal_accuracy, plain_field, timed
from scipy.integrate import odeint

import drugjax as dj
from drugjax._runtime import core_count

COUNT, CHECKED = 2**17, 256
TOLERANCES = 10.0 ** -np.arange(4, 11, 0.25)
MODEL = dj.Burkina()
FIELD, START = plain_field(MODEL), np.array(list(MODEL.initial.values()))


def with_drugjax(model, sets, times):
    def run(rtol, count):
        columns = dict(zip(model.parameters, sets[:, :count], strict=True))
        found = dj.sweep(
            model, sets=columns, times=times, outputs="trajectory", rtol=rtol, progress=False
        )
        return found["trajectory"].values

    return run, TOLERANCES, sets.shape[1]


def with_scipy(sets, times):
    def run(rtol, count):
        def solve(p):
            return odeint(lambda y, _: FIELD(y, p), START, [0, *times], rtol=rtol, atol=1e-16)

        return np.array([solve(p)[1:] for p in sets.T[:count].tolist()])

    return run, TOLERANCES, CHECKED


def with_diffrax(sets, times):
    @jax.jit
    @lambda one: jax.vmap(one, (None, 0))
    def solve(rtol, parameters):
        term = diffrax.ODETerm(lambda t, y, p: jnp.stack(FIELD(y, p)))
        control, save = diffrax.PIDController(rtol, 1e-16), diffrax.SaveAt(ts=times)
        return diffrax.diffeqsolve(
            term,
            diffrax.Tsit5(),
            0,
            times[-1],
            None,
            START,
            parameters,
            saveat=save,
            stepsize_controller=control,
        ).ys

    size = 4096 if jax.default_backend() == "cpu" else sets.shape[1]
    return lambda rtol, count: np.asarray(solve(rtol, sets.T[:size]))[:count], TOLERANCES, size


def with_numba(sets, times):
    import numba

    inline = numba.njit(fastmath=True, inline="always")
    field = inline(FIELD)

    @inline
    def moved(y, h, k):
        return (
            y[0] + h * k[0],
            y[1] + h * k[1],
            y[2] + h * k[2],
            y[3] + h * k[3],
            y[4] + h * k[4],
            y[5] + h * k[5],
            y[6] + h * k[6],
        )

    @numba.njit(fastmath=True, parallel=True)
    def solve(rows, start, times, steps):
        out = np.empty((len(rows), len(times), 7))
        for i in numba.prange(len(rows)):
            p, y = rows[i], (start[0], start[1], start[2], start[3], start[4], start[5], start[6])
            for j in range(len(times)):
                h = times[0] / steps
                for _ in range(steps):
                    a = field(y, p)
                    b = field(moved(y, h / 2, a), p)
                    c = field(moved(y, h / 2, b), p)
                    d = field(moved(y, h, c), p)
                    y = moved(moved(moved(moved(y, h / 6, a), h / 3, b), h / 3, c), h / 6, d)
                for k in range(7):
                    out[i, j, k] = y[k]
        return out

    rows = np.ascontiguousarray(sets.T)
    return lambda steps, count: solve(rows[:count], START, times, steps), range(1, 500), len(rows)


def with_heyoka(sets, times):
    import copy

    import heyoka

    lanes, solvers = 2 * heyoka.recommended_simd_size(), {}
    states = heyoka.make_vars(*MODEL.compartments)
    system = list(
        zip(states, FIELD(states, [heyoka.par[i] for i in range(len(sets))]), strict=True)
    )
    grid = np.repeat([0, *times], lanes).reshape(-1, lanes)

    def run(tolerance, count):
        if tolerance not in solvers:
            one = heyoka.taylor_adaptive_batch(
                system, np.zeros((7, lanes)), tol=tolerance, fast_math=True
            )
            solvers[tolerance] = [copy.deepcopy(one) for _ in range(core_count())]
        out = np.empty((count, len(times), 7))

        def work(worker):
            solver = solvers[tolerance][worker]
            for first in range(worker * lanes, count, threads * lanes):
                solver.set_time(0.0)
                solver.state[:], solver.pars[:] = START[:, None], sets[:, first : first + lanes]
                out[first : first + lanes] = solver.propagate_grid(grid)[-1][1:].transpose(2, 0, 1)

        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(work, range(threads)))
        return out

    # Its Python loop holds the GIL, so one thread can beat several: take the faster.
    speeds = {}
    for threads in (1, 1, core_count()):
        speeds[threads] = timed(lambda: run(1e-8, 2**13))[0]
    threads = min(speeds, key=speeds.get)
    return run, 10.0 ** -np.arange(5, 14), COUNT // 4


def compare(job, times, count):
    rng = np.random.default_rng(0)
    sets = np.array(list(MODEL.parameters.values()))[:, None] * rng.uniform(0.5, 1, (21, count))
    exact = with_scipy(sets, times)[0](1e-12, CHECKED)
    with tempfile.TemporaryDirectory() as folder:
        dj.save_model(MODEL, path := Path(folder) / "model.toml")
        from_file = dj.load_model(path)
    tools = {
        "drugjax": lambda *args: with_drugjax(MODEL, *args),
        "drugjax, from a model file": lambda *args: with_drugjax(from_file, *args),
        "SciPy odeint": with_scipy,
        "Diffrax under vmap": with_diffrax,
        **{
            name: make
            for name, make in (("Numba", with_numba), ("heyoka", with_heyoka))
            if importlib.util.find_spec(name.lower())
        },
    }
    return at_equal_accuracy(job, tools, (sets, times), exact, count)


def run(count=COUNT):
    jobs = {
        f"{count:,} trajectories, saved at 10 times": np.linspace(5, 50, 10),
        f"{count:,} final states": np.array([50.0]),
    }
    return list(itertools.chain.from_iterable(compare(*job, count) for job in jobs.items()))
