"""The influenza fit, 4 chains of 1,000 + 1,000: as a whole process, and once compiled."""

import contextlib
import importlib.util
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from commands import environment
from common import FLU, Row, timed

import drugjax as dj
from drugjax._runtime import core_count

FIRST, COMPILED = "First fit, whole process", "Compiled fit, for 1,000 effective draws"
PEERS = Path(__file__).with_name("fit_peers.py")
SEEDS, PROCESSES = range(1, 6), 5


def in_process(*arguments, cache="off"):
    """Seconds and the printed JSON."""
    command = [sys.executable, *map(str, arguments)]
    seconds, done = timed(
        lambda: subprocess.run(command, env=environment(cache), capture_output=True, text=True)
    )
    if done.returncode:
        raise RuntimeError(done.stderr[-2000:])
    return seconds, json.loads(done.stdout.splitlines()[-1])


@contextlib.contextmanager
def stan(tolerance):
    """The seconds that Stan takes to build the model, and a function from a seed to a fit."""
    if not importlib.util.find_spec("stan"):
        yield None, None
        return
    with (
        tempfile.TemporaryDirectory() as folder,
        open(Path(folder, "log"), "w+") as log,
        subprocess.Popen(
            [sys.executable, PEERS, "stan", str(tolerance)],
            env=environment("off") | {"XDG_CACHE_HOME": folder},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
        ) as process,
    ):

        def answer():
            for line in process.stdout:
                if line.startswith("{"):
                    return json.loads(line)
            raise RuntimeError(Path(log.name).read_text()[-2000:])

        def fit(seed):
            print(seed, file=process.stdin, flush=True)
            found = answer()
            # PyStan's wall time is mostly output, so Stan gets its own clock and perfect scaling.
            return found["chain_seconds"] / min(4, core_count()), found["ess"], found["r0"]

        yield answer()["build"], fit


def with_drugjax(seed):
    seconds, fit = timed(lambda: dj.fit(FLU, seed=seed, progress=False))
    return seconds, fit.summary()["ess_bulk"].min(), fit.draws("R0").mean()


def compiled_fits(first, tolerance):
    runs = {}
    with stan(tolerance) as (build, with_stan):
        tools = {"drugjax": with_drugjax} | ({"Stan": with_stan} if with_stan else {})
        for seed in SEEDS:
            for tool, fit in tools.items():
                runs.setdefault(tool, []).append(fit(seed))
    rows, whole = [], []
    for tool, own in runs.items():
        seconds, ess, r0 = np.transpose(own)
        clock = "all of dj.fit" if tool == "drugjax" else "its own clock, divided by the cores"
        setup = first - np.median(seconds) if tool == "drugjax" else build
        clock += f"; rtol {tolerance:.0e}"
        note = f"{clock}; ESS {ess.min():.0f} to {ess.max():.0f}, R0 {r0.mean():.2f}"
        rows.append(Row.of(COMPILED, tool, 1000 * seconds / ess, setup, note))
        if tool == "Stan":
            whole.append(Row.of(FIRST, "Stan, build and run", build + seconds, note="built once"))
    return whole, rows


def whole_processes(tolerance):
    runs = {"drugjax": [], "drugjax, second run": []}
    for seed in range(PROCESSES):
        with tempfile.TemporaryDirectory() as folder:
            for own in runs.values():
                command = ("-m", "drugjax", "fit", FLU, "--json", "--force", "--seed", seed)
                own.append(in_process(*command, "--out", f"{folder}/out", cache=folder)[0])
    seconds, found = in_process(PEERS, "numpyro", tolerance)
    note = f"one run; R0 {found['r0']:.2f}"
    peer = Row(FIRST, "NumPyro with Diffrax's defaults", seconds, None, note)
    return [*(Row.of(FIRST, tool, own) for tool, own in runs.items()), peer]


def run():
    first, fit = timed(lambda: dj.fit(FLU, progress=False))
    tolerance = fit.record.rtol  # the peers get the one that drugjax chose and checked
    built, compiled = compiled_fits(first, tolerance)
    return [*whole_processes(tolerance), *built, *compiled]
