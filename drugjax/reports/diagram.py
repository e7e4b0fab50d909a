"""A model's flow diagram. Compartments sit on an ellipse, so no arrow passes through a box."""

from typing import Any

import numpy as np
from matplotlib.patches import FancyArrowPatch, Patch

from drugjax.errors import InputError
from drugjax.model.equations import EVERY, Equations
from drugjax.model.model import Model, equations_of
from drugjax.reports import style
from drugjax.reports.style import Figure

_MAX_COMPARTMENTS, _MAX_LABELLED = 30, 12
_USER, _OTHER = "#FBE3C8", "#DCECF7"
_RADII = np.array([3.1, 2.15])  # inches
_LETTER = np.array([0.062, 0.15])  # the size of a letter of a label


def _edges(equations: Equations) -> dict[tuple[Any, Any, bool], list[str]]:
    outflows = {
        name for name, flow in equations.declared if flow.source == EVERY and flow.target is None
    }
    edges: dict[tuple[Any, Any, bool], list[str]] = {}
    for name, flow in equations.written_flows:
        if name not in outflows:
            edges.setdefault((flow.source, flow.target, flow.new), []).append(
                name.replace("_", " ")
            )
    return edges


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


def plot_diagram(model: Model) -> Figure:
    """Compartments and flows. Users are shaded, and the flows that create them are drawn
    heavier.
    """
    equations = equations_of(model)
    names, edges = equations.compartments, _edges(equations)
    if len(names) > _MAX_COMPARTMENTS:
        raise InputError(
            f"a diagram shows {_MAX_COMPARTMENTS} compartments at most, not {len(names)}"
        )
    angles = dict(zip(names, np.pi - 2 * np.pi * np.arange(len(names)) / len(names), strict=True))
    radii = _RADII * (0.7 if len(names) < 4 else 1)
    places = {name: radii * [np.cos(angle), np.sin(angle)] for name, angle in angles.items()}
    reach = radii + np.array([1.75, 1.25])
    figure = Figure(figsize=tuple(2 * reach + [0, 0.4]))
    ax = figure.add_axes((0, 0, 1, 1), xlim=(-reach[0], reach[0]), ylim=(-reach[1] - 0.4, reach[1]))
    ax.set_axis_off()
    boxes, taken = {}, []
    for name, place in places.items():
        caption = (
            f"{name}\n{model.labels[name][:26]}"
            if name in model.labels and len(names) <= _MAX_LABELLED
            else name
        )
        frame = {
            "boxstyle": "round,pad=0.45",
            "facecolor": _USER if name in equations.users else _OTHER,
            "edgecolor": style.GREY,
        }
        boxes[name] = ax.text(
            place[0],
            place[1],
            style.literal(caption),
            ha="center",
            va="center",
            fontsize=10,
            bbox=frame,
            zorder=1,
        ).get_bbox_patch()
        taken.append((place, np.array([0.075 * max(map(len, caption.split("\n"))) + 0.35, 0.65])))
    arcs = {}
    for source, target, new in edges:
        if source and target:
            twins = sum({source, target} == {a, b} for a, b, _ in edges) > 1
            arcs[source, target, new] = (
                places[source],
                places[target],
                (0.14 + 0.14 * new) * twins,
            )
        else:
            angle = angles[source or target] + (0.45 if source else -0.45)
            outside = places[source or target] + np.array([1.25, 0.85]) * [
                np.cos(angle),
                np.sin(angle),
            ]
            arcs[source, target, new] = (
                (places[source], outside, 0.0) if source else (outside, places[target], 0.0)
            )
    lines = {key: _on_arc(*arc, np.linspace(0, 1, 60)[:, None]) for key, arc in arcs.items()}
    for (source, target, new), (start, end, bend) in arcs.items():
        colour = style.VERMILION if new else "#333333"
        ends: dict[str, Any] = {"patchA": boxes.get(source), "patchB": boxes.get(target)}
        ax.add_patch(
            FancyArrowPatch(
                start,
                end,
                connectionstyle=f"arc3,rad={bend}",
                arrowstyle="-|>",
                mutation_scale=14,
                color=colour,
                linewidth=2.4 if new else 1,
                zorder=2,
                **ends,
            )
        )
        if len(names) > _MAX_LABELLED:
            continue
        words = [word[:28] for word in edges[source, target, new]]
        size = _LETTER * [max(map(len, words)) + 1, len(words)]
        if source and target:
            others = np.vstack(
                [line for key, line in lines.items() if key != (source, target, new)]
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
            fontsize=8.5,
            color=colour,
            bbox=backing,
            zorder=3,
        )
    key: list[Any] = [Patch(facecolor=_USER, edgecolor=style.GREY, label="users")] * bool(
        equations.users
    )
    key += ax.plot([], [], color=style.VERMILION, linewidth=2.4, label="creates new users") * any(
        new for *_, new in edges
    )
    if hidden := [
        name for name, flow in equations.declared if flow.source == EVERY and flow.target is None
    ]:
        key.append(
            Patch(
                color="none",
                label=style.literal(f"not drawn: {', '.join(hidden)}, from every compartment"),
            )
        )
    if key:
        ax.legend(handles=key, loc="lower center", ncols=3, frameon=False, fontsize=9)
    return figure
