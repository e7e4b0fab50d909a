"""A figure cut into one image for each panel, so that a page can lay them out for any screen.

Each image is cropped to what was drawn, so no label is lost, and no layout has to be solved.
"""

import base64
import collections
import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import RendererSVG
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.transforms import Bbox

from drugjax.reports.style import unescaped

_POINTS, _PIXELS = 72, 96  # to the inch
_WIDEST_AXES, _PADDING = 4.4, 0.05  # inches
_WIDEST_PAIRED = 240  # pixels: a phone shows two such panels side by side


class Image(NamedTuple):
    address: str
    width: int
    height: int
    text: str


class Key(NamedTuple):
    title: str
    entries: list[Image]


class Cut(NamedTuple):
    panels: list[Image | None]
    across: int
    keys: list[Key]
    remark: str

    @property
    def across_on_phone(self) -> int:
        widest = max(own.width for own in self.panels if own)
        return min(self.across, 1 + (widest <= _WIDEST_PAIRED))


def data_address(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def image_of(figure: Figure, text: str, box: Bbox | None = None) -> Image:
    unsigned = dict.fromkeys(("Date", "Creator", "Format", "Type"))
    figure.savefig(
        buffer := io.BytesIO(), format="svg", metadata=unsigned, bbox_inches=box, dpi=150
    )
    width, height = _PIXELS * (figure.get_size_inches() if box is None else box.size)
    address = data_address("image/svg+xml", buffer.getvalue())
    return Image(address, round(width), round(height), unescaped(text))


def _key(legend: Legend) -> Key:
    """Only the marks are images. The words are the page's, so they wrap."""
    entries, handles = [], list[Any](legend.legend_handles)
    for handle, text in zip(handles, legend.get_texts(), strict=True):
        figure = Figure(figsize=(0.34, 0.17))
        spacing: Any = dict.fromkeys(("borderpad", "handletextpad", "borderaxespad"), 0)
        figure.legend([handle], [""], loc="center", frameon=False, **spacing)
        entries.append(image_of(figure, text.get_text()))
    legend.remove()
    return Key(str(legend.get_label()), entries)


def _aligned(extents: np.ndarray, across: int) -> np.ndarray:
    """(left, bottom, right, top) of each panel, widened so that rows and columns line up."""
    rows, columns = np.divmod(np.arange(len(extents)), across)
    found = np.empty_like(extents)
    for side, (groups, outer) in enumerate(
        zip((columns, rows) * 2, (min, min, max, max), strict=True)
    ):
        members = collections.defaultdict(list)
        for group, edge in zip(groups, extents[:, side], strict=True):
            members[group].append(edge)
        found[:, side] = [outer(members[group]) for group in groups]
    return found + _PADDING * np.array([-1, -1, 1, 1])


def _stack(figure: Figure, axes: Sequence[Axes], rows: int, across: int) -> None:
    """Every panel in one place, as only one is drawn at a time."""
    size = figure.get_size_inches()
    width, height = size / (across, rows)
    inner = (min(0.74 * width, _WIDEST_AXES), height - min(0.9, 0.36 * height))
    for ax in axes:
        ax.set_position((0, 0, inner[0] / size[0], inner[1] / size[1]))


def cut(figure: Figure) -> Cut:
    """This uses the figure up. It must come from `style.panels`."""
    axes: list[Any] = figure.axes
    rows, across = axes[0].get_gridspec().get_geometry()
    shared = [own for ax in axes if (own := ax.get_legend()) and own.get_label()]
    keys = [_key(legend) for legend in (*figure.legends, *shared)]
    remark = ". ".join(filter(None, (figure.get_supylabel(), figure.get_suptitle())))
    figure.set_layout_engine(None)
    figure.set_dpi(_POINTS)
    _stack(figure, axes, rows, across)
    renderer = RendererSVG(1, 1, io.StringIO())
    extents = np.array([ax.get_tightbbox(renderer).extents for ax in axes]) / _POINTS
    for part in (*axes, *figure.texts):
        part.set_visible(False)
    panels: list[Image | None] = []
    for ax, extent in zip(axes, _aligned(extents, across), strict=True):
        ax.set_visible(True)
        title = ax.get_title() or ax.get_title("left")
        panels.append(image_of(figure, title, Bbox.from_extents(*extent)) if ax.axison else None)
        ax.set_visible(False)
    return Cut(panels, across, keys, unescaped(remark))
