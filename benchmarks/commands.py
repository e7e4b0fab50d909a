"""What a user waits for: whole processes, beside one that imports JAX and runs one operation."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import CASES, Row

ROUNDS = 5
FLOOR = ("-c", "import jax.numpy as jnp; (jnp.ones(3) + 1).block_until_ready()")


def with_levels(folder, count, contacts=True):
    """years.toml with more years of age, and without its matrix if that would be too large."""
    text = (CASES / "ages/years.toml").read_text()
    text = text.replace("last = 54", f"last = {14 + count}").replace("'54'", f"'{14 + count}'")
    text = text.replace('data = "contacts.csv"', f"value = {1 / count}")
    if not contacts:
        text = "\n".join(line for line in text.splitlines() if not line.startswith("contacts"))
        text = text.replace("mix(contacts, U / (S + U + T + R))", "sum(U) / sum(S + U + T + R)")
    path = Path(folder, f"years{count}.toml")
    path.write_text(text)
    return path


def measured(arguments, cache):
    """Seconds and peak megabytes. A child inherits its parent's peak, so that is a bound."""
    start, env = time.perf_counter(), {**os.environ, "DRUGJAX_CACHE": str(cache)}
    process = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL, env=env)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, arguments
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def run():
    with tempfile.TemporaryDirectory() as folder:
        years, tenfold = CASES / "ages/years.toml", with_levels(folder, 400)
        commands = {
            "simulate sahtr": ("simulate", "sahtr", "--until", 20),
            "r0 burkina": ("r0", "burkina"),
            "simulate, 160 cells": ("simulate", years, "--times", 20),
            "simulate, 1,600 cells": ("simulate", tenfold, "--times", 20),
            "simulate, 10,000 cells": ("simulate", with_levels(folder, 2500, False), "--until", 20),
            "r0, 160 cells": ("r0", years),
            "r0, 1,600 cells": ("r0", tenfold),
        }
        runs = {"the floor": []}
        for turn in range(ROUNDS):
            runs["the floor"].append(measured(FLOOR, "off"))
            for place, (name, words) in enumerate(commands.items()):
                for state in ("empty cache", "again")[: 1 if "cells" in name else 2]:
                    cache = Path(folder, f"cache {turn} {place}")
                    found = measured(("-m", "drugjax", *map(str, words)), cache)
                    runs.setdefault(f"{name}, {state}", []).append(found)
    return [
        Row.of("Whole process", name, seconds, note=f"at most {np.max(peaks):.0f} MB")
        for name, (seconds, peaks) in ((name, np.transpose(own)) for name, own in runs.items())
    ]
