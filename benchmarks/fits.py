"""The influenza fit, 4 chains of 1,000 + 1,000: as a whole process, and once compiled."""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import FLU, Row, timed

import drugjax as dj
from drugjax._runtime import core_count

FIRST, COMPILED = "First fit, whole process", "Compiled fit, for 1,000 effective draws"


def in_process(*arguments, **settings):
    """Seconds and the printed JSON. The child inherits none of drugjax's settings for JAX."""
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    seconds, done = timed(
        lambda: subprocess.run(
            [sys.executable, *map(str, arguments)],
            env=clean | settings,
            capture_output=True,
            text=True,
        )
    )
    if done.returncode:
        raise RuntimeError(done.stderr[-2000:])
    return seconds, json.loads(done.stdout.splitlines()[-1])


def run():
    rows, peers = [], Path(__file__).with_name("fit_peers.py")
    with tempfile.TemporaryDirectory() as folder:
        for tool in ("drugjax", "drugjax, second run"):
            command = ("-m", "drugjax", "fit", FLU, "--json", "--force", "--out", f"{folder}/out")
            seconds, found = in_process(*command, DRUGJAX_CACHE=f"{folder}/cache")
            rows.append(Row(FIRST, tool, seconds, None, f"R0 {found['summary']['R0']['mean']:.2f}"))
    seconds, found = in_process(peers, "numpyro")
    rows.append(
        Row(FIRST, "NumPyro with Diffrax's defaults", seconds, None, f"R0 {found['r0']:.2f}")
    )
    runs = [timed(lambda seed=seed: dj.fit(FLU, seed=seed, progress=False)) for seed in range(8)]
    cost = np.median(
        [1000 * seconds / fit.summary()["ess_bulk"].min() for seconds, fit in runs[1:]]
    )
    rows.append(Row(COMPILED, "drugjax", cost, runs[0][0] - runs[1][0], "all of dj.fit"))
    if importlib.util.find_spec("stan"):
        with tempfile.TemporaryDirectory() as folder:
            _, found = in_process(peers, "stan", XDG_CACHE_HOME=folder)
        # PyStan's wall time is mostly output handling, so Stan gets its own clock and perfect
        # scaling.
        sampling = found["chain_seconds"] / min(4, core_count())
        rows.append(
            Row(
                FIRST,
                "Stan, build and run",
                found["build"] + sampling,
                None,
                f"R0 {found['r0']:.2f}",
            )
        )
        rows.append(
            Row(
                COMPILED,
                "Stan",
                1000 * sampling / found["ess"],
                found["build"],
                "its own clock, divided by the cores",
            )
        )
    return rows
