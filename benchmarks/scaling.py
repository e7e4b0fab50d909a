"""Time and peak memory of ten times the work, each in a process of its own. Needs Linux."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from commands import ROUNDS, environment
from common import CASES, Row, timed

import drugjax as dj

VARY = {"b1": (0.01, 0.1), "lambda2": (0.01, 0.08), "rho": (0.01, 0.5), "alpha": (0.01, 0.2)}


def sweep_of(output):
    def work(count, folder):
        options = {"design": "sobol", "times": range(5, 55, 5), "progress": False}
        out = Path(folder, f"{count}.nc")
        dj.sweep(dj.Burkina(), VARY, count=count, outputs=output, out=out, **options)

    return work


def random_runs(count, folder):
    model = dj.load_model(CASES / "village.toml")
    dj.simulate_runs(model, np.linspace(0, 50, 101), count, method="exact")


def policy_draws(count, folder):
    dj.policy(CASES / "treatment/policy.toml", draws=count, allocate=None, progress=False)


JOBS = {
    "Sweep of R0 to disk": (sweep_of("r0"), 10**6),
    "Sweep of trajectories to disk": (sweep_of("trajectory"), 10**5),
    "Random runs": (random_runs, 10**4),
    "Draws of a policy": (policy_draws, 10**4),
}


def measure(job, count):
    work, least = JOBS[job]
    with tempfile.TemporaryDirectory() as folder:
        work(least - 1, folder)  # compiles
        seconds = timed(lambda: work(count, folder))[0]
    # Not getrusage, whose peak is inherited from the parent process.
    print(seconds, Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def in_process(job, count, cache):
    command = [sys.executable, __file__, job, str(count)]
    return [*map(float, subprocess.check_output(command, env=environment(cache)).split())]


def run():
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        for job, (_, least) in JOBS.items():
            counts = (least, 10 * least)
            in_process(job, least, cache)  # the compiler's own memory would hide a growth
            rounds = [[in_process(job, count, cache) for count in counts] for _ in range(ROUNDS)]
            for count, (seconds, peaks) in zip(
                counts, np.transpose(rounds, (1, 2, 0)), strict=True
            ):
                note = f"peak {np.median(peaks) / 2**10:.0f} MB"
                rows.append(Row.of(job, f"{count:,}", seconds, note=note))
    return rows


if __name__ == "__main__":
    measure(sys.argv[1], int(sys.argv[2]))
