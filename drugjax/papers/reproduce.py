"""The five papers' numbers and figures, computed afresh."""

import dataclasses
from pathlib import Path

import pandas as pd

from drugjax.errors import require_known
from drugjax.files.output import require_writable
from drugjax.papers import burkina, deterrence, media, risk, sahtr
from drugjax.reports.style import save_figure
from drugjax.text import PathLike

_PAPERS = {
    "media": media,
    "deterrence": deterrence,
    "sahtr": sahtr,
    "burkina": burkina,
    "risk": risk,
}


def reproduce(
    model: str | None = None, *, out: PathLike | None = None, force: bool = False
) -> pd.DataFrame:
    """Each published claim beside its computed value, for one catalogue model or for all.

    With `out`, the papers' figures are drawn again into that folder.
    """
    names = list(_PAPERS) if model is None else [model]
    require_known("model", names, _PAPERS)
    if out is not None:
        for name in names:
            for path in [
                *Path(out).glob(f"{name}-figure-*.png"),
                Path(out) / f"{name}-figure-0.png",
            ]:
                require_writable(path, force)
        for name in names:
            for label, figure in _PAPERS[name].figures():
                save_figure(figure, Path(out) / f"{name}-figure-{label}.png", force)
    return pd.DataFrame(
        {"model": name, **dataclasses.asdict(claim)}
        for name in names
        for claim in _PAPERS[name].claims()
    )
