"""The sweeps at sizes that fill a GPU, beside Diffrax there, and beside drugjax on the CPU."""

import dataclasses
import importlib.util
import json
import os
import subprocess
import sys

import jax
import strata_sweep
import trajectories
from common import Row


def sweeps():
    rows = trajectories.run(2**20) + strata_sweep.run(2**15)
    if importlib.util.find_spec("sympy"):
        rows += importlib.import_module("indices").run()
    return rows


def rows_on(device):
    def placed(row, place):
        uses_jax = row.tool.startswith(("drugjax", "Diffrax"))
        return dataclasses.replace(row, tool=f"{row.tool}, on {place if uses_jax else 'the CPU'}")

    rows = [placed(row, device.device_kind) for row in sweeps()]
    # JAX picks its devices once, so the CPU needs a process of its own.
    printed = subprocess.check_output(
        [sys.executable, __file__], env={**os.environ, "JAX_PLATFORMS": "cpu"}
    )
    others = [Row(**row) for row in json.loads(printed.splitlines()[-1])]
    return rows + [placed(row, "the CPU") for row in others if row.tool == "drugjax"]


def run():
    if (device := jax.devices()[0]).platform == "cpu":
        sys.exit('JAX sees no GPU. For an NVIDIA card: pip install ".[cuda]"')
    return rows_on(device)


if __name__ == "__main__":
    print(json.dumps([vars(row) for row in sweeps()]))
