"""The HTML report."""

from pathlib import Path

from drugjax.api.fit import Fit
from drugjax.api.progress import progress_bars
from drugjax.errors import InputError
from drugjax.files.output import require_writable, writing
from drugjax.model.model import Model
from drugjax.reports.page import render
from drugjax.text import PathLike


def report(
    subject: Model | Fit,
    out: PathLike,
    *,
    until: float | None = None,
    refit: bool = True,
    force: bool = False,
    progress: bool = True,
) -> Path:
    """Write one self-contained HTML page about a model or a fit.

    A model's trajectories run to `until`: by default the last time of its inputs, or 100 after its
    start. With `refit`, a snapshot is fitted again at other drifts.
    """
    if Path(out).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out}: a report is saved as .html")
    require_writable(out, force)
    with progress_bars(progress) as advance:
        page = render(subject, until, refit, advance)
    with writing(out, force) as draft:
        draft.write_text(page, encoding="utf-8")
    return Path(out)
