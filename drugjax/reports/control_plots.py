"""The plot of an optimal control."""

import numpy as np

from drugjax.policies.optimal import Control
from drugjax.reports import style
from drugjax.reports.strata_plots import MOST_LINES, draw_levels, level_legend
from drugjax.reports.style import Figure
from drugjax.solve.varying import name_in


def plot_control(result: Control) -> Figure:
    """Each control through time. Many schedules get a panel for each parameter."""
    groups: dict[str, list[str]] = {}
    for label in result.controls:
        groups.setdefault(name_in(label) * (len(result.controls) > MOST_LINES), []).append(label)
    figure, axes = style.panels(len(groups), 2, (6.4, 4.2) if len(groups) == 1 else (4.6, 3.6))
    for ax, labels in zip(axes, groups.values(), strict=True):
        values = np.array([result.controls[label] for label in labels])
        draw_levels(ax, result.times, labels, values, "value of the control")
        level_legend(ax, labels, below=0.16)
        style.few_ticks(ax, "x", False, 6)
        ax.set_xlabel(style.time_label(result.time_unit))
    figure.suptitle(
        f"cost {result.cost:.6g}, against {result.baseline_cost:.6g} for doing nothing",
        fontsize="medium",
    )
    return figure
