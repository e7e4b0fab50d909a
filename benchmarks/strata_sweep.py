"""A sweep of a model with 160 cells to t = 20, each tool at its loosest setting that gives 1e-6."""

import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
from common import CASES, at_equal_accuracy
from scipy.integrate import odeint
from strata import by_diffrax

import drugjax as dj

COUNT, CHECKED, END = 4096, 32, 20.0
TOLERANCES = 10.0 ** -np.arange(3, 11, 0.25)
MODEL = dj.load_model(CASES / "ages/years.toml")
VARIED = {"beta": 0.3, "treat": 0.3, "relapse": 0.4, "recover": 0.3}
CONTACTS = np.asarray(MODEL.parameters["contacts"])
START = np.array([np.broadcast_to(own, len(CONTACTS)) for own in MODEL.initial.values()], float)
ENTRY = np.pad([[1e4]], ((0, 3), (0, len(CONTACTS) - 1)))


def field(y, rates, xp):
    (S, U, T, R), (beta, treat, relapse, recover) = y, rates
    new, treated = beta * (CONTACTS @ (U / (S + U + T + R))) * S, treat * U - relapse * T
    flows = xp.stack([-new, new - treated, treated - recover * T, recover * T])
    return flows + ENTRY + xp.pad(y[:, :-1], ((0, 0), (1, 0))) - 1.005 * y


def by_scipy(rates):
    def slope(y, _):
        return field(y.reshape(START.shape), rates, np).ravel()

    return odeint(slope, START.ravel(), [0, END], rtol=1e-12, atol=1e-12)[1].reshape(START.shape)


def with_drugjax(sets):
    def run(rtol, count):
        columns = dict(zip(VARIED, sets[:count].T, strict=True))
        options = {"until": END, "outputs": "final", "rtol": rtol, "progress": False}
        return dj.sweep(MODEL, sets=columns, **options)["final"].values

    return run, TOLERANCES, len(sets)


def with_diffrax(sets):
    def one(rtol, rates):
        times = np.array([END])
        return by_diffrax(lambda t, y, p: field(y, p, jnp), START, times, rates, rtol, 1e-9)[0]

    # On a CPU, a batch that fits the cache is quickest.
    size = 64 if jax.default_backend() == "cpu" else len(sets)
    solve = jax.jit(jax.vmap(one, (None, 0)))

    def run(rtol, count):
        return np.concatenate([solve(rtol, sets[i : i + size]) for i in range(0, count, size)])[
            :count
        ]

    return run, TOLERANCES, max(size, 1024)


def with_numba(sets):
    import numba

    ages = len(CONTACTS)

    @numba.njit(fastmath=True, inline="always")
    def slope(y, p, acts_on, share, force, out):
        for a in range(ages):
            share[a], force[a] = y[1, a] / (y[0, a] + y[1, a] + y[2, a] + y[3, a]), 0.0
        for b in range(ages):
            for a in range(ages):
                force[a] += acts_on[b, a] * share[b]
        for a in range(ages):
            new, treated = p[0] * force[a] * y[0, a], p[1] * y[1, a] - p[2] * y[2, a]
            out[0, a], out[1, a] = -new - 1.005 * y[0, a], new - treated - 1.005 * y[1, a]
            out[2, a] = treated - (p[3] + 1.005) * y[2, a]
            out[3, a] = p[3] * y[2, a] - 1.005 * y[3, a]
        for c in range(4):
            for a in range(1, ages):
                out[c, a] += y[c, a - 1]
        out[0, 0] += 1e4

    @numba.njit(fastmath=True, parallel=True, error_model="numpy")
    def solve(rows, start, acts_on, steps):
        found, h = np.empty((len(rows), 4, ages)), END / steps
        for i in numba.prange(len(rows)):
            y, share, force = start.copy(), np.empty(ages), np.empty(ages)
            at, k, after = np.empty_like(y), np.empty_like(y), start.copy()
            for _ in range(steps):
                for stage in range(4):
                    slope(at if stage else y, rows[i], acts_on, share, force, k)
                    reach, weight = (h / 2, h / 2, h, 0.0)[stage], h / (6, 3, 3, 6)[stage]
                    for c in range(4):
                        for a in range(ages):
                            at[c, a] = y[c, a] + reach * k[c, a]
                            after[c, a] += weight * k[c, a]
                for c in range(4):
                    for a in range(ages):
                        y[c, a] = after[c, a]
            found[i] = y
        return found

    acts_on = np.ascontiguousarray(CONTACTS.T)
    return (
        lambda steps, count: solve(sets[:count], START, acts_on, steps),
        range(20, 999),
        len(sets),
    )


def run(count=COUNT):
    sets = np.array([*VARIED.values()]) * np.random.default_rng(0).uniform(0.5, 1.5, (count, 4))
    tools = {"drugjax": with_drugjax, "Diffrax on arrays, under vmap": with_diffrax}
    if importlib.util.find_spec("numba"):
        tools["Numba"] = with_numba
    exact = np.array([by_scipy(rates) for rates in sets[:CHECKED]])
    return at_equal_accuracy(f"{count:,} final states of 160 cells", tools, (sets,), exact, count)
