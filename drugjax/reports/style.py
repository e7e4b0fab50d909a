"""What all plots share. They never touch pyplot, so they need no display and leave no state."""

import io
import math
import textwrap
from pathlib import Path
from typing import Any

import matplotlib.figure
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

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


def _short(value: float, _: Any = None) -> str:
    for size, letter in ((1e9, "bn"), (1e6, "M"), (1e4, "k")):
        if abs(value) >= size:
            return f"{value / (1e3 if letter == 'k' else size):.6g}{letter}"
    return f"{value:.6g}"


def plain_ticks(axis: Any) -> None:
    axis.set_major_formatter(FuncFormatter(_short))


def panels(
    count: int = 1, columns: int = 3, size: tuple[float, float] | None = None
) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 and columns == 3 else min(columns, count)
    rows = math.ceil(count / columns)
    width, height = size or ((6.4, 3.9) if count == 1 else (3.3, 2.6))
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        plain_ticks(ax.xaxis)
        plain_ticks(ax.yaxis)
    return figure, axes


def shared_legend(figure: Figure, ax: Axes) -> None:
    handles, labels = ax.get_legend_handles_labels()
    fitting = int(figure.get_figwidth() / (0.7 + 0.075 * max(map(len, labels))))
    figure.legend(
        handles,
        labels,
        loc="outside lower center",
        ncols=max(1, min(len(labels), fitting)),
        frameon=False,
    )


def time_label(unit: str) -> str:
    return literal(f"time ({unit.removesuffix('s')}s)") if unit else "time"


def compartment_label(model: Model, name: str) -> str:
    return wrapped(f"{name}: {model.labels[name]}" if name in model.labels else name, 36)


def require_plot_target(path: PathLike, force: bool) -> None:
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: a plot is saved as {', '.join(_SUFFIXES)}")
    require_writable(path, force)


def save_figure(figure: matplotlib.figure.Figure, path: PathLike, force: bool) -> None:
    require_plot_target(path, force)
    with writing(path, force) as draft:
        figure.savefig(draft, dpi=130)
