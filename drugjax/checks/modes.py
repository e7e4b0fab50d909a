"""A fit's modes by name, and in sentences."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from drugjax.sampling.modes import COMPARABLE, Mode

_SHOWN_MODES, _SHOWN_NAMES = 5, 3
_FAINT = 1e-4  # the share of the mass below which a mode is recorded, but not mentioned

Summit = dict[str, Any]


def summits(modes: Sequence[Mode], at_modes: Mapping[str, np.ndarray]) -> list[Summit]:
    """As the record keeps them: `at_modes` has each quantity's value at each mode.

    Of an array it keeps only the cell in which the modes differ most, if there are several.
    """
    columns = {name: row for name, row in at_modes.items() if row.ndim == 1}
    for name, row in at_modes.items():
        if row.ndim > 1 and len(modes) > 1:
            cells = row.reshape(len(modes), -1)
            widest = int(np.argmax(np.ptp(cells, axis=0)))
            position = ", ".join(str(i + 1) for i in np.unravel_index(widest, row.shape[1:]))
            columns[f"{name} (cell {position})"] = cells[:, widest]
    return [
        {
            "log_density": -mode.potential,
            "share": mode.share,
            "values": {name: float(row[i]) for name, row in columns.items()},
        }
        for i, mode in enumerate(modes)
    ]


def _described(shown: Sequence[Summit], among: Sequence[Summit]) -> str:
    def contrast(name: str) -> float:
        values = np.nan_to_num([one["values"][name] for one in among])
        return float(np.ptp(values) / (np.abs(values).max() or 1))

    ranked = sorted(among[0]["values"], key=contrast, reverse=True)[:_SHOWN_NAMES]
    names = [name for name in among[0]["values"] if name in ranked]
    parts = [
        ", ".join(f"{name} = {one['values'][name]:.3g}" for name in names)
        + f" ({one['share']:.{0 if one['share'] >= COMPARABLE else 2}%} of the mass)"
        for one in shown[:_SHOWN_MODES]
    ]
    return "; ".join(parts) + f"; and {len(shown) - _SHOWN_MODES} more" * (
        len(shown) > _SHOWN_MODES
    )


def mode_problems(found: Sequence[Summit], weighed: bool) -> list[str]:
    """`weighed` says that the draws pass between the modes, so each has its right weight."""
    if weighed:
        return []
    rivals = [found[0], *(one for one in found[1:] if one["share"] >= COMPARABLE)]
    return [
        f"the posterior has {len(rivals)} different modes, which the draws do not weigh: "
        f"{_described(rivals, rivals)}. Rule out all but one by a prior, or by further data"
    ]


def mode_notes(found: Sequence[Summit], weighed: bool) -> list[str]:
    rivals = [one for one in found if one["share"] >= COMPARABLE]
    lesser = [one for one in found[1:] if _FAINT <= one["share"] < COMPARABLE]
    notes = []
    if weighed and len(rivals) > 1:
        notes.append(f"The chains pass between {len(rivals)} modes: {_described(rivals, rivals)}.")
    if lesser:
        notes.append(
            f"The draws may leave out {'a lesser mode' if len(lesser) == 1 else 'lesser modes'}: "
            f"{_described(lesser, [found[0], *lesser])}."
        )
    return notes
