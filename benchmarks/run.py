"""drugjax beside its peers: `python benchmarks/run.py [SUITE ...]`.

The suite `gpu` runs only when it is named.
"""

import importlib
import importlib.metadata
import os
import platform
import sys

SUITES = {
    "commands": None,
    "strata": None,
    "fits": None,
    "trajectories": None,
    "strata_sweep": None,
    "indices": "sympy",
    "stiff": None,
    "chance": "numba",
    "scaling": None,
}
LIBRARIES = ("jax", "diffrax", "numpyro", "numpy", "scipy", "numba", "heyoka", "pystan")


def main():
    if unknown := set(sys.argv[1:]) - {*SUITES, "gpu"}:
        sys.exit(f"no suite {min(unknown)}; there are {', '.join(SUITES)} and gpu")
    os.environ["DRUGJAX_CACHE"] = "off"  # so that compile times are real
    installed = {one.name.lower(): one.version for one in importlib.metadata.distributions()}
    versions = ", ".join(f"{name} {installed.get(name, 'absent')}" for name in LIBRARIES)
    print(f"Python {platform.python_version()}, {os.cpu_count()} cores, {versions}\n")
    print(
        "| Job | Tool | Seconds | Range | Times the first | Compiling (s) | Note |\n"
        "|---|---|--:|--:|--:|--:|---|"
    )
    for suite in sys.argv[1:] or SUITES:
        if SUITES.get(suite) and SUITES[suite] not in installed:
            print(f"| {suite} | skipped: needs {SUITES[suite]} | | | | | |")
            continue
        rows = importlib.import_module(suite).run()
        for job in dict.fromkeys(row.job for row in rows):
            own = [row for row in rows if row.job == job]
            for row in own:
                compiling = "" if row.compile_seconds is None else f"{row.compile_seconds:.1f}"
                cells = (
                    job if row is own[0] else "",
                    row.tool,
                    f"{row.seconds:.3g}",
                    "" if row.span is None else "{:.3g} to {:.3g}".format(*row.span),
                    f"{row.seconds / own[0].seconds:.3g}",
                    compiling,
                    row.note,
                )
                print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
