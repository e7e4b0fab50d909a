"""Time and peak memory of sweeps to disk, each in a process of its own. Needs Linux."""

import subprocess
import sys
import tempfile

import numpy as np
from common import Row

_SCRIPT = """
import sys, time
import drugjax as dj
output, count, folder = sys.argv[1], int(sys.argv[2]), sys.argv[3]
vary = {"b1": (0.01, 0.1), "lambda2": (0.01, 0.08), "rho": (0.01, 0.5), "alpha": (0.01, 0.2)}
options = dict(design="sobol", outputs=output, times=range(5, 55, 5), progress=False)
dj.sweep(dj.Burkina(), vary, count=2**15, out=f"{folder}/warm.nc", **options)
start = time.perf_counter()
dj.sweep(dj.Burkina(), vary, count=count, out=f"{folder}/sweep.nc", **options)
# Not getrusage, whose peak is inherited from the parent process.
print(time.perf_counter() - start, open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def measure(output, count):
    with tempfile.TemporaryDirectory() as folder:
        printed = subprocess.check_output(
            [sys.executable, "-c", _SCRIPT, output, str(count), folder]
        )
    return [float(number) for number in printed.split()]


def run():
    rows = []
    for output, counts in (("r0", (10**6, 10**7)), ("trajectory", (10**5, 10**6))):
        rounds = [[measure(output, count) for count in counts] for _ in range(5)]
        for count, (seconds, peak) in zip(counts, np.median(rounds, axis=0), strict=True):
            job, tool = f"Sweep of {output} to disk", f"drugjax, {count:,} members"
            rows.append(Row(job, tool, seconds, None, f"peak {peak / 2**10:.0f} MB"))
    return rows
