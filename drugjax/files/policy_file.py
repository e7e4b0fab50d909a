"""Policy files."""

import datetime as dt
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from drugjax.errors import InputError, located
from drugjax.files.model_file import ModelReference
from drugjax.files.toml import beside, reading
from drugjax.model.model import Model, start_of
from drugjax.tables.clock import Clock
from drugjax.text import PathLike

if TYPE_CHECKING:
    from drugjax.checks.posterior import Posterior

Moment = float | dt.date | dt.datetime
_NAMING_THE_SUBJECT = {"format", "model", "fit", "users", "new"}


class _PolicyFile(ModelReference):
    model: str = ""
    fit: str = ""
    name: str | None = None
    start: Moment | None = None
    until: Moment
    every: float | None = None
    discount: float | dict[str, float] | None = None
    threshold: float | None = None
    about: dict[str, str | int] = {}
    set: dict[str, str | float | dict[str, Any]] = {}
    priors: dict[str, str | dict[str, Any]] = {}
    outcomes: dict[str, str | float]
    scenarios: dict[str, dict[str, Any]] = {}
    allocate: dict[str, Any] | None = None


def _subject(document: _PolicyFile, path: Path) -> "Model | Posterior":
    if bool(document.model) == bool(document.fit):
        raise InputError("give either model, or fit: the folder of a saved fit")
    if document.model:
        return document.load(path)
    from drugjax.files.fit_result import read_posterior

    if document.fit.lower().endswith(".toml"):
        raise InputError(
            f"fit names a saved fit, not a fit file: make one with `drugjax fit {document.fit} "
            "--out FOLDER`"
        )
    with located("fit"):
        return read_posterior(beside(path, document.fit), None)


def _on_clock(given: Any, clock: Clock, has_own_zero: bool) -> Any:
    """The same data, with each date as a time."""
    if isinstance(given, Mapping):
        return {key: _on_clock(value, clock, has_own_zero) for key, value in given.items()}
    if isinstance(given, list):
        return [_on_clock(value, clock, has_own_zero) for value in given]
    if not isinstance(given, dt.date):
        return given
    if has_own_zero and clock.unit and clock.length_of("year") != 1:
        raise InputError(
            f"the date {given} has no place on this model's clock, which counts {clock.unit}s "
            "from its own start; write a number"
        )
    return clock.time_of(given)


@contextmanager
def reading_policy(
    source: PathLike, fit: "Posterior | None" = None
) -> Iterator[tuple["Model | Posterior", dict[str, Any]]]:
    """The model or fit, and the other keys. An InputError raised meanwhile quotes its line."""
    path = Path(source)
    with reading(path, _PolicyFile) as document:
        subject = _subject(document, path) if fit is None else fit
        model = subject if isinstance(subject, Model) else subject.calibration.model
        keys = document.model_dump(exclude=_NAMING_THE_SUBJECT)
        keys["about"] = {name: str(text) for name, text in document.about.items()}
        clock = Clock(model.time_unit, document.start or 0.0)
        yield subject, _on_clock(keys, clock, subject is not model or bool(start_of(model)))
