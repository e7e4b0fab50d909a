"""The HTML report."""

from pathlib import Path
from typing import TYPE_CHECKING

from drugjax.api.progress import progress_bars
from drugjax.errors import InputError
from drugjax.files.output import require_writable, writing
from drugjax.model.model import Model, equations_of
from drugjax.text import PathLike

if TYPE_CHECKING:
    from drugjax.api.fit import Fit


def report(
    subject: "Model | Fit",
    out: PathLike,
    *,
    until: float | None = None,
    refit: bool = True,
    force: bool = False,
    progress: bool = True,
) -> Path:
    """Write one self-contained HTML page about a model or a fit.

    A model's trajectories run to `until`: by default the last time of its inputs, or 100 after its
    start. So does a fit's forecast: by default for a quarter of the data's span. With `refit`, a
    snapshot is fitted again at other drifts.
    """
    if Path(out).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out}: a report is saved as .html")
    require_writable(out, force)
    if not hasattr(subject, "record"):
        equations_of(subject)  # says what is wrong with anything but a model
    with progress_bars(progress) as advance:
        # A model's page does not wait for the libraries that a fit needs.
        if isinstance(subject, Model):
            from drugjax.api.model_page import model_page

            page = model_page(subject, until, advance)
        else:
            from drugjax.api.fit_page import fit_page

            page = fit_page(subject, until, refit, advance)
    with writing(out, force) as draft:
        draft.write_text(page, encoding="utf-8")
    return Path(out)
