"""Exact random runs of a village, beside Gillespie's direct method in Numba on every core.

`python benchmarks/chance.py` prints the ratios with their range, by the clock and by CPU time.
Both sides keep every run and give its mean, sd and 95% band at each time.
"""

import time
from pathlib import Path

import numba
import numpy as np
from common import race

import drugjax as dj

VILLAGE = Path(__file__).parents[1] / "tests" / "cases" / "village.toml"
RUNS = 10_000
TIMES = {"the end only": np.array([50.0]), "101 times": np.linspace(0, 50, 101)}


@numba.njit(inline="always")
def uniform(state):
    """SplitMix64, as drugjax uses. Numba's own generator would make the peer far slower."""
    x = state = state + np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state, np.int64((x ^ (x >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@numba.njit(parallel=True, fastmath=True)
def gillespie(keys, times, start, beta, treat, relapse, recover):
    runs = len(keys)
    saved = np.empty((runs, len(times), 3))
    for run in numba.prange(runs):
        s, u, treated, t, place = start[0], start[1], start[2], 0.0, 0
        state = keys[run]
        while place < len(times):
            state, wait = uniform(state)
            state, pick = uniform(state)
            first = beta * s * u / (s + u + treated)
            second = first + treat * u
            third = second + relapse * treated
            total = third + recover * treated
            t = t - np.log(1 - wait) / total if total > 0 else 1e300
            while place < len(times) and times[place] < t:
                saved[run, place, 0], saved[run, place, 1], saved[run, place, 2] = s, u, treated
                place += 1
            level = pick * total
            if level < first:
                s, u = s - 1, u + 1
            elif level < second:
                u, treated = u - 1, treated + 1
            elif level < third:
                u, treated = u + 1, treated - 1
            else:
                s, treated = s + 1, treated - 1
    return saved


def entries(times):
    model = dj.load_model(VILLAGE)
    start = np.array([*model.initial.values()], float)
    keys = np.random.default_rng(0).integers(2**64, size=RUNS, dtype=np.uint64)

    def ours():
        found = dj.simulate_runs(model, times, RUNS, method="exact")
        return found.mean["U"][-1], found.sd["U"][-1]

    def theirs():
        saved = gillespie(keys, times, start, *map(float, model.parameters.values()))
        np.quantile(saved, (0.025, 0.975), axis=0, method="inverted_cdf")
        return saved.mean(0)[-1, 1], saved.std(0)[-1, 1]

    return {"drugjax": ours, "Numba": theirs}


def require_agreement(tools):
    (ours, sd), (theirs, _) = (function() for function in tools.values())
    if abs(ours - theirs) > 5 * sd * np.sqrt(2 / RUNS):
        raise RuntimeError(f"the means differ: {ours} and {theirs}")


def run():
    rows = []
    for saved, times in TIMES.items():
        tools = entries(times)
        job = f"{RUNS:,} exact runs of a village for 50 years, saved at {saved}"
        rows += race(job, {tool: (function, 0, "") for tool, function in tools.items()})
        require_agreement(tools)
    return rows


def seconds(function):
    before = np.array([time.perf_counter(), time.process_time()])
    function()
    return np.array([time.perf_counter(), time.process_time()]) - before


def main(rounds=7):
    for saved, times in TIMES.items():
        require_agreement(tools := entries(times))
        found = np.array([[*map(seconds, tools.values())] for _ in range(rounds)])
        for place, clock in enumerate(("clock", "CPU")):
            ours, theirs = found[:, :, place].T
            ratios = theirs / ours
            print(
                f"Saved at {saved}, by {clock} time: {np.median(ours):.3f} s, and Numba "
                f"{np.median(theirs):.3f} s. Numba takes {np.median(ratios):.2f} times as long "
                f"({ratios.min():.2f} to {ratios.max():.2f})"
            )


if __name__ == "__main__":
    main()
