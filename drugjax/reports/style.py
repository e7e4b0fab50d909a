"""What all plots share. They never touch pyplot, so they need no display and leave no state."""

import io
import math
import textwrap
from pathlib import Path
from typing import Any

import matplotlib.figure
from matplotlib.axes import Axes
from matplotlib.ticker import Formatter, MaxNLocator, NullLocator

from drugjax.errors import InputError
from drugjax.files.output import require_writable, writing
from drugjax.model.model import Model
from drugjax.text import PathLike

# Okabe and Ito's palette, which people with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, GREY = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
    "#666666",
)
_COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, "#000000")
_DASHES = ("-", "--", "-.", ":")
_SUFFIXES = (".png", ".svg", ".pdf")


class Figure(matplotlib.figure.Figure):
    def _repr_png_(self) -> bytes:
        """Shows in Jupyter even where pyplot was never imported."""
        self.savefig(buffer := io.BytesIO(), format="png", dpi=100)
        return buffer.getvalue()


def literal(text: str) -> str:
    """Users' text, which Matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")


def unescaped(text: str) -> str:
    """The inverse of `literal`, on one line."""
    return text.replace(r"\$", "$").replace("\n", " ")


def wrapped(text: str, width: int) -> str:
    return literal(textwrap.fill(text, width, break_on_hyphens=False))


def log_scale(ax: Axes) -> None:
    if (top := ax.dataLim.y1) > 0:
        ax.set_yscale("log")
        ax.set_ylim(max(ax.dataLim.minposy / 2, 1e-9 * top), 2 * top)


def line_style(position: int) -> dict[str, Any]:
    return {
        "color": _COLOURS[position % len(_COLOURS)],
        "linestyle": _DASHES[position % len(_DASHES)],
        "linewidth": 1.8,
    }


class _Short(Formatter):
    """As in 40k or 1.2M. Thousands are short only beside larger ticks, so years stay years."""

    def __call__(self, value: float, pos: int | None = None) -> str:
        axis: Any = self.axis
        thousands = 1e3 if max(map(abs, axis.get_view_interval())) >= 1e4 else math.inf
        for size, letter in ((1e9, "bn"), (1e6, "M"), (thousands, "k")):
            if size <= abs(value) < 1e13:
                return f"{value / size:.6g}{letter}"
        return f"{value:.6g}"


def plain_ticks(axis: Any) -> None:
    axis.set_major_formatter(_Short())


def _log_ticks(low: float, high: float, most: int) -> list[float]:
    first, last = math.floor(math.log10(low)), math.ceil(math.log10(high))
    for steps in ((1, 2, 5), (1, 3), (1,)):
        every = (step * 10.0**power for power in range(first, min(last, 307) + 1) for step in steps)
        if len(ticks := [tick for tick in every if low <= tick <= high]) <= most:
            return ticks
    return ticks[:: -(-len(ticks) // most)]


def few_ticks(ax: Axes, which: str, log: bool, most: int) -> None:
    """Set an axis's scale, once all is drawn, with labels that stay apart."""
    axis, limits = getattr(ax, f"{which}axis"), getattr(ax, f"get_{which}lim")
    if log:
        ax.set(**{f"{which}scale": "log"})
        axis.set_minor_locator(NullLocator())
    low, high = limits()
    if log and high > 6 * low:
        axis.set_ticks(_log_ticks(low, high, most + 1))
    else:
        axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10]))
    plain_ticks(axis)


def panels(
    count: int = 1, columns: int = 3, size: tuple[float, float] | None = None
) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 and columns == 3 else min(columns, count)
    rows = math.ceil(count / columns)
    width, height = size or ((6.4, 3.9) if count == 1 else (3.3, 2.6))
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    axes = [figure.add_subplot(grid[i]) for i in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        plain_ticks(ax.xaxis)
        plain_ticks(ax.yaxis)
    return figure, axes


def shared_legend(figure: Figure, ax: Axes) -> None:
    handles, labels = ax.get_legend_handles_labels()
    letters = int((figure.get_figwidth() - 0.8) / 0.085)
    labels = [textwrap.fill(label, max(letters, 20), break_on_hyphens=False) for label in labels]
    fitting = int(figure.get_figwidth() / (0.7 + 0.075 * max(map(len, labels))))
    figure.legend(
        handles,
        labels,
        loc="outside lower center",
        ncols=max(1, min(len(labels), fitting)),
        frameon=False,
    )


def legend_label(text: str) -> str:
    """Matplotlib leaves a label that begins with _ out of the legend."""
    return literal(f" {text}" if text.startswith("_") else text)


def time_label(unit: str) -> str:
    return literal(f"time ({unit.removesuffix('s')}s)") if unit else "time"


def compartment_label(model: Model, name: str) -> str:
    return wrapped(f"{name}: {model.labels[name]}" if name in model.labels else name, 30)


def require_plot_target(path: PathLike, force: bool) -> None:
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: a plot is saved as {', '.join(_SUFFIXES)}")
    require_writable(path, force)


def save_figure(figure: matplotlib.figure.Figure, path: PathLike, force: bool) -> None:
    require_plot_target(path, force)
    with writing(path, force) as draft:
        figure.savefig(draft, dpi=130)
