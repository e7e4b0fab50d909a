"""Timing, and the peers' copy of a model."""

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import drugjax as dj
from drugjax.model.model import equations_of
from drugjax.model.printer import to_text

CASES = Path(__file__).parents[1] / "tests" / "cases"
FLU = CASES / "flu" / "fit.toml"


@dataclass
class Row:
    job: str
    tool: str
    seconds: float  # for equal work, once compiled
    compile_seconds: float | None = None
    note: str = ""
    span: tuple[float, float] | None = None  # the least and most seconds of the repeats

    @classmethod
    def of(cls, job, tool, repeats, compile_seconds=None, note=""):
        span = (float(np.min(repeats)), float(np.max(repeats)))
        return cls(job, tool, float(np.median(repeats)), compile_seconds, note, span)


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def race(job, entries, rounds=7):
    """Times {tool: (function, setup seconds, note)} in turns, so that noise hits all alike."""
    first = {tool: timed(function)[0] for tool, (function, _, _) in entries.items()}
    runs = {tool: [] for tool in entries}
    for _ in range(rounds):
        for tool, (function, _, _) in entries.items():
            runs[tool].append(timed(function)[0])
    return [
        Row.of(job, tool, runs[tool], setup + max(first[tool] - np.median(runs[tool]), 0), note)
        for tool, (_, setup, note) in entries.items()
    ]


def plain_field(model):
    """The model as a plain Python function of (state, parameters), as a peer's user would write."""
    assert isinstance(model, dj.Model)
    equations = equations_of(model)
    lines = ["def field(y, p):"]
    lines += [f"    {name} = y[{i}]" for i, name in enumerate(equations.compartments)]
    lines += [f"    {name} = p[{i}]" for i, name in enumerate(equations.parameters)]
    lines.append(f"    return ({', '.join(to_text(slope) for slope in equations.derivatives)})")
    scope = {}
    exec("\n".join(lines), scope)  # our own catalogue's equations
    return scope["field"]


def worst_error(found, exact):
    return float(np.abs(np.asarray(found) / exact - 1).max())


def cheapest_setting(settings, error_of, target=1e-6):
    """The first of the settings, ordered from fast to slow, that is accurate enough."""
    for setting in settings:
        if (error := error_of(setting)) <= target:
            return setting, error
    raise RuntimeError(f"no setting reaches {target}; the last gave {error}")


def at_equal_accuracy(job, tools, arguments, exact, count):
    """Races the tools, each at its cheapest setting that gives `exact` for the first members.

    From the arguments, a tool makes `run(setting, members)`, its settings, and how many members to
    time. Its seconds are scaled to `count` members.
    """
    entries, counts = {}, {}
    for tool, make in tools.items():
        setup, (run, settings, counts[tool]) = timed(lambda make=make: make(*arguments))
        setup += timed(lambda run=run, first=settings[0]: run(first, len(exact)))[0]
        setting, error = cheapest_setting(
            settings, lambda s, run=run: worst_error(run(s, len(exact)), exact)
        )
        entries[tool] = (
            lambda run=run, s=setting, n=counts[tool]: run(s, n),
            setup,
            f"setting {setting:.3g}, error {error:.0e}",
        )
    rows = race(job, entries)
    for row in rows:
        factor = count / counts[row.tool]
        row.seconds, row.span = factor * row.seconds, tuple(factor * end for end in row.span)
    return rows
