"""What a user waits for: whole processes, beside one that imports JAX and runs one operation."""

import compileall
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import CASES, Row

import drugjax
from drugjax.catalogue import CATALOGUE

ROUNDS = 5
EMPTY, AGAIN = "empty cache", "again"
TEN = Path(__file__).with_name("ten.toml")
FLOOR = ("-c", "import jax.numpy as jnp; (jnp.ones(3) + 1).block_until_ready()")


def with_levels(folder, count):
    """years.toml with more years of age."""
    text = (CASES / "ages/years.toml").read_text()
    text = text.replace("last = 54", f"last = {14 + count}").replace("'54'", f"'{14 + count}'")
    text = text.replace('data = "contacts.csv"', f"value = {1 / count}")
    path = Path(folder, f"years{count}.toml")
    path.write_text(text)
    return path


def environment(cache):
    """A user's: no settings for JAX, and Python keeps its bytecode, as after an installation."""
    unset = ("JAX_", "XLA_", "PYTHONDONTWRITEBYTECODE")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(unset)}
    return kept | {"DRUGJAX_CACHE": str(cache)}


def measured(arguments, cache):
    """Seconds and peak megabytes. A child inherits its parent's peak, so that is a bound."""
    command = [sys.executable, *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as log:
        start = time.perf_counter()
        process = subprocess.Popen(command, stdout=log, stderr=log, env=environment(cache))
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        log.seek(0)
        assert status == 0, (arguments, log.read()[-2000:])
    return seconds, usage.ru_maxrss / 1024


def commands(folder):
    """{name: (the command's words, the states of the cache in which it is timed)}."""
    years, tenfold = CASES / "ages/years.toml", with_levels(folder, 400)
    fit = ("--force", "--out", Path(folder, "fit"))
    page = ("--force", "--out", Path(folder, "page.html"))
    return {
        "r0 burkina": (("r0", "burkina"), (EMPTY, AGAIN)),
        **{f"r0 {name}": (("r0", name), (AGAIN,)) for name in CATALOGUE if name != "burkina"},
        "simulate sahtr": (("simulate", "sahtr", "--until", 20), (EMPTY, AGAIN)),
        "r0, 160 cells": (("r0", years), (EMPTY,)),
        "simulate, 160 cells": (("simulate", years, "--times", 20), (EMPTY,)),
        "simulate, 1,600 cells": (("simulate", tenfold, "--times", 20), (EMPTY,)),
        "sensitivity --of trajectory, 10 compartments": (
            ("sensitivity", TEN, "--of", "trajectory", "--until", 20),
            (EMPTY,),
        ),
        "fit indonesia": (("fit", "indonesia", *fit), (EMPTY, AGAIN)),
        "fit us-heroin": (("fit", "us-heroin", *fit), (EMPTY,)),
        "report burkina": (("report", "burkina", *page), (AGAIN,)),
    }


def run(only=""):
    """`only` picks the commands whose names match a pattern."""
    compileall.compile_dir(Path(drugjax.__file__).parent, quiet=1)
    runs = {"the floor": []}
    with tempfile.TemporaryDirectory() as folder:
        chosen = {name: own for name, own in commands(folder).items() if re.search(only, name)}
        for turn in range(ROUNDS):
            for place, (name, (words, states)) in enumerate(chosen.items()):
                if place % 4 == 0:  # a round takes minutes, over which the machine's speed drifts
                    runs["the floor"].append(measured(FLOOR, "off"))
                cache = Path(folder, f"cache {place} {turn if EMPTY in states else 0}")
                if not turn and EMPTY not in states:
                    measured(("-m", "drugjax", *words), cache)
                for state in states:
                    found = measured(("-m", "drugjax", *words), cache)
                    runs.setdefault(f"{name}, {state}", []).append(found)
    return [
        Row.of("Whole process", name, seconds, note=f"at most {np.max(peaks):.0f} MB")
        for name, (seconds, peaks) in ((name, np.transpose(own)) for name, own in runs.items())
    ]
