"""A model's flow diagram. Compartments sit on an ellipse, so no arrow passes through a box."""

import io
import textwrap
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import RendererSVG
from matplotlib.patches import FancyArrowPatch, Patch

from drugjax.errors import InputError
from drugjax.model.equations import EVERY, Equations
from drugjax.model.model import Model, equations_of
from drugjax.reports import style
from drugjax.reports.style import Figure

_MAX_COMPARTMENTS, MOST_LABELLED = 30, 12
_USER, _OTHER = "#FBE3C8", "#DCECF7"
_RADII = np.array([3.1, 2.15])  # inches
_LETTER = np.array([0.068, 0.16])  # the size of a letter of a label
_NOTE_LINE = 0.17


class _Edge(NamedTuple):
    source: Any
    target: Any
    kind: str  # "flow", "new" or "event"


_BENDS = {"flow": 0.14, "new": 0.28, "event": 0.42}
_LOOKS: dict[str, dict[str, Any]] = {
    "flow": {"color": "#333333", "linewidth": 1},
    "new": {"color": style.VERMILION, "linewidth": 2.4},
    "event": {"color": style.BLUE, "linewidth": 1.2, "linestyle": "--"},
}
_KEYS = {"new": "creates new users", "event": "event"}


def _undrawn(equations: Equations) -> dict[str, str]:
    """What each flow or event does that has no arrow of its own."""
    found = {}
    for name, own in (*equations.declared, *equations.events):
        source = str(own.source)
        every = source.startswith(EVERY)
        where = f"every compartment{source[1:].replace('[', ' at [', 1)}" if every else source
        if own.along or own.across:
            way = f"along {own.along}" if own.along else f"across {own.across}"
            found[name] = f"{way} in {where}"
        elif every and own.target is None:
            found[name] = f"from {where}"
        elif source.partition("[")[0] == str(own.target).partition("[")[0] and own.source:
            found[name] = f"from {source} to {own.target}"
    return found


def _edges(equations: Equations) -> dict[_Edge, list[str]]:
    undrawn, edges = _undrawn(equations), dict[_Edge, list[str]]()
    moves = [(flow, "new" if flow.new else "flow") for flow in equations.flows]
    moves += [(own, "event") for jump in equations.jumps for own in jump.transfers]
    for move, kind in moves:
        if move.name not in undrawn and move.source != move.target:
            edge = _Edge(move.source, move.target, kind)
            edges.setdefault(edge, []).append(move.name.replace("_", " "))
    return edges


def diagram_notes(equations: Equations) -> list[str]:
    strata, notes = equations.strata, []
    if strata:
        sizes = " and ".join(
            f"{name} ({len(levels):,} level{'s' * (len(levels) > 1)})"
            for name, levels in strata.items
        )
        fewer = [
            f"{name} {'only by ' + ' and '.join(axes) if axes else 'not at all'}"
            for name in equations.compartments
            if (axes := equations.axes_of(name)) != strata.names
        ]
        notes.append("; ".join([f"Compartments are split by {sizes}", *fewer]) + ".")
    if undrawn := _undrawn(equations):
        notes.append(f"Not drawn: {'; '.join(f'{n}, {how}' for n, how in undrawn.items())}.")
    if equations.series:
        notes.append(f"Inputs: {', '.join(equations.series)}.")
    if equations.tallies:
        notes.append(f"Running totals: {', '.join(dict(equations.tallies))}.")
    return notes + ["There are too many flows to name them here."] * (
        len(equations.compartments) > MOST_LABELLED
    )


def _on_arc(start: np.ndarray, end: np.ndarray, bend: float, share: Any) -> np.ndarray:
    control = (start + end) / 2 + bend * np.array([end[1] - start[1], start[0] - end[0]])
    return (1 - share) ** 2 * start + 2 * share * (1 - share) * control + share**2 * end


def _free_spot(
    spots: list[np.ndarray], size: np.ndarray, taken: list[Any], lines: np.ndarray
) -> np.ndarray:
    """The spot at which a label covers least of the boxes, and then of the other arrows."""

    def covered(spot: np.ndarray) -> float:
        boxes = sum(
            np.maximum((size + other) / 2 - np.abs(spot - centre), 0).prod()
            for centre, other in taken
        )
        return float(1000 * boxes + np.all(np.abs(lines - spot) < size / 2, axis=1).sum())

    return min(spots, key=covered)


def _box_text(model: Model, name: str) -> str:
    parts = [name]
    if name in model.labels and len(model.compartments) <= MOST_LABELLED:
        parts.append(model.labels[name])
    return "\n".join(textwrap.fill(part, 22) for part in parts)


def _box_size(text: str) -> np.ndarray:
    rows = text.split("\n")
    return np.array([0.075 * max(map(len, rows)) + 0.35, 0.33 + 0.16 * max(2, len(rows))])


def _frame(figure: Figure, ax: Axes, points: np.ndarray, notes: list[str], has_key: bool) -> float:
    """Fit the figure to what was drawn. Gives the share of its height that the notes take."""
    renderer = RendererSVG(1, 1, io.StringIO())
    inches = ax.transData.inverted()
    corners = [inches.transform(own.get_window_extent(renderer)) for own in ax.texts]
    every = np.vstack([points, *corners])
    low, high = every.min(0) - 0.14, every.max(0) + 0.14
    spare = max(0.0, (4.2 if has_key or notes else 0) - (high[0] - low[0])) / 2
    low[0], high[0] = low[0] - spare, high[0] + spare
    text = "\n".join(style.wrapped(note, int(12.5 * (high[0] - low[0]))) for note in notes)
    below = _NOTE_LINE * len(text.splitlines())
    low[1] -= below + 0.4 * has_key
    ax.text(
        (low[0] + high[0]) / 2,
        low[1] + 0.06,
        text,
        ha="center",
        va="bottom",
        fontsize=9,
        color=style.GREY,
    )
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    figure.set_size_inches(high - low)
    figure.set_dpi(100)
    return float(below / (high - low)[1])


def plot_diagram(model: Model) -> Figure:
    """Compartments and flows. Users are shaded, and the flows that create them are drawn
    heavier.
    """
    return draw_diagram(model, diagram_notes(equations_of(model)))


def draw_diagram(model: Model, notes: list[str]) -> Figure:
    equations = equations_of(model)
    names, edges = equations.compartments, _edges(equations)
    if len(names) > _MAX_COMPARTMENTS:
        raise InputError(
            f"a diagram shows {_MAX_COMPARTMENTS} compartments at most, not {len(names)}"
        )
    angles = dict(zip(names, np.pi - 2 * np.pi * np.arange(len(names)) / len(names), strict=True))
    captions = {name: _box_text(model, name) for name in names}
    largest = np.max([_box_size(text) for text in captions.values()], 0)
    crowding = max(0.6 if len(names) < 4 else 0.85, len(names) / 7 * max(largest / (2.0, 0.95)))
    radii = _RADII * max(crowding, largest[0] / 2.2)
    places = {name: radii * [np.cos(angle), np.sin(angle)] for name, angle in angles.items()}
    # One unit is an inch, here and once the figure is framed.
    figure = Figure(figsize=(1, 1), dpi=72)
    ax = figure.add_axes((0, 0, 1, 1), xlim=(0, 1), ylim=(0, 1))
    ax.set_axis_off()
    boxes, taken = {}, []
    for name, place in places.items():
        frame = {
            "boxstyle": "round,pad=0.45",
            "facecolor": _USER if name in equations.users else _OTHER,
            "edgecolor": style.GREY,
        }
        boxes[name] = ax.text(
            place[0],
            place[1],
            style.literal(captions[name]),
            ha="center",
            va="center",
            fontsize=10,
            bbox=frame,
            zorder=1,
        ).get_bbox_patch()
        taken.append((place, _box_size(captions[name])))
    arcs = {}
    for source, target, kind in edges:
        if source and target:
            twins = sum({source, target} == {a, b} for a, b, _ in edges) > 1
            across, up = places[target] - places[source]
            # Where there is room, upright twins part far enough for their labels.
            upright = 1 + 1.3 * (len(names) <= 4 and abs(up) > abs(across))
            arcs[source, target, kind] = (
                places[source],
                places[target],
                _BENDS[kind] * twins * upright,
            )
        else:
            angle = angles[source or target] + (0.45 if source else -0.45) * (
                2.6 if kind == "event" else 1
            )
            outside = places[source or target] + (
                _box_size(captions[source or target]) / 2 + 0.5
            ) * [
                np.cos(angle),
                np.sin(angle),
            ]
            arcs[source, target, kind] = (
                (places[source], outside, 0.0) if source else (outside, places[target], 0.0)
            )
    lines = {key: _on_arc(*arc, np.linspace(0, 1, 60)[:, None]) for key, arc in arcs.items()}
    for (source, target, kind), (start, end, bend) in arcs.items():
        colour = _LOOKS[kind]["color"]
        ends: dict[str, Any] = {"patchA": boxes.get(source), "patchB": boxes.get(target)}
        ax.add_patch(
            FancyArrowPatch(
                start,
                end,
                connectionstyle=f"arc3,rad={bend}",
                arrowstyle="-|>",
                mutation_scale=14,
                zorder=2,
                **_LOOKS[kind],
                **ends,
            )
        )
        if len(names) > MOST_LABELLED:
            continue
        words = [
            row for word in edges[_Edge(source, target, kind)] for row in textwrap.wrap(word, 20)
        ] or [""]
        size = _LETTER * [max(map(len, words)) + 1, len(words)]
        if source and target:
            others = np.vstack(
                [line for key, line in lines.items() if key != (source, target, kind)]
                or [np.empty((0, 2))]
            )
            spot = _free_spot(
                [
                    _on_arc(start, end, bend, share)
                    for share in (0.5, 0.42, 0.58, 0.34, 0.66, 0.26, 0.74)
                ],
                size,
                taken,
                others,
            )
        else:
            tip, base = (end, start) if source else (start, end)
            spot = tip + np.array([0, np.copysign(size[1] / 2 + 0.04, (tip - base)[1])])
        taken.append((spot, size))
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        ax.text(
            spot[0],
            spot[1],
            style.literal("\n".join(words)),
            ha="center",
            va="center",
            fontsize=9,
            color=colour,
            bbox=backing,
            zorder=3,
        )
    key: list[Any] = [Patch(facecolor=_USER, edgecolor=style.GREY, label="users")] * bool(
        equations.users
    )
    for kind in sorted(_KEYS.keys() & {edge.kind for edge in edges}, reverse=True):
        key += ax.plot([], [], label=_KEYS[kind], **_LOOKS[kind])
    below = _frame(figure, ax, np.vstack([*lines.values(), *places.values()]), notes, bool(key))
    if key:
        ax.legend(
            handles=key,
            loc="lower center",
            bbox_to_anchor=(0.5, below),
            ncols=3,
            frameon=False,
            fontsize=9,
        )
    return figure
