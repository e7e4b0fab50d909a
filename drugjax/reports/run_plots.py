"""The plot of random runs."""

from collections.abc import Sequence

import numpy as np

from drugjax.chance.summary import INTERVAL, Runs
from drugjax.errors import InputError, NumericalError, require_count
from drugjax.model.model import equations_of
from drugjax.reports import style
from drugjax.reports.style import Figure
from drugjax.solve.simulate import simulate

_MAX_PANELS = 24


def plot_runs(runs: Runs, *, compartments: Sequence[str] | None = None, shown: int = 12) -> Figure:
    """Some of the runs, their 95% band and mean, and the solution without chance.

    `compartments` may also name tallies and cells. The last panel is the share with no users.
    """
    model, times, scale = runs.model, runs.times, runs.population
    equations = equations_of(model).with_tallies()
    names = list(compartments or equations.compartments[:_MAX_PANELS])
    require_count("shown", shown, 0, 1000)
    if len(names) > _MAX_PANELS:
        raise InputError(f"a plot shows {_MAX_PANELS} compartments at most; choose some")
    fine = np.union1d(np.linspace(times[0], times[-1], 401), times)
    remarks = []
    if not compartments and len(names) < len(equations.compartments):
        remarks.append(f"The first {len(names)} of {len(equations.compartments)} compartments.")
    try:
        solved = simulate(model, fine, start=runs.start)
    except NumericalError:
        solved = None
        remarks.append("The equations could not be solved this far.")
    no_users = np.zeros(len(times)) if runs.p_no_users is None else runs.p_no_users
    dies_out = bool(no_users.any())
    figure, axes = style.panels(len(names) + dies_out)
    for ax, name in zip(axes, names, strict=False):
        paths = scale * runs[name]
        band = np.quantile(paths, INTERVAL, axis=0, method="inverted_cdf")
        ax.fill_between(times, *band, color=style.SKY, alpha=0.3, linewidth=0, label="95% of runs")
        for place, path in enumerate(paths[:shown]):
            label = None if place else f"{min(shown, len(paths))} of {runs.count:,} runs"
            ax.plot(times, path, color=style.GREY, linewidth=0.5, alpha=0.6, label=label)
        mean = sum(runs.mean[equations.cells[place]] for place in equations.places(name))
        ax.plot(times, scale * mean, label="mean", **style.line_style(0))
        if solved is not None:
            ax.plot(fine, scale * solved[name], label="without chance", **style.line_style(1))
        ax.set_title(style.compartment_label(model, name), fontsize="medium")
        unit = "total" if name.partition("[")[0] in equations.counters else "people"
        ax.set(xlabel=style.time_label(model.time_unit), ylabel=unit)
    if dies_out:
        axes[-1].plot(times, no_users, color="black", linewidth=1.8)
        axes[-1].set_title("no users", fontsize="medium")
        axes[-1].set(
            xlabel=style.time_label(model.time_unit), ylabel="share of runs", ylim=(0, None)
        )
    if remarks:
        figure.suptitle(" ".join(remarks), fontsize="small")
    style.shared_legend(figure, axes[0])
    return figure
