"""Policy files."""

import datetime as dt
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Discriminator, Tag

from drugjax.errors import InputError, located
from drugjax.files.model_contents import Contents
from drugjax.files.model_file import ModelReference
from drugjax.files.model_schema import Names, Numbers
from drugjax.files.model_tables import Tables
from drugjax.files.table_keys import Moment, SeriesKeys
from drugjax.files.toml import Section, beside, reading
from drugjax.model.model import Model, equations_of
from drugjax.tables.clock import Clock
from drugjax.text import PathLike

if TYPE_CHECKING:
    from drugjax.checks.posterior import Posterior

_MAX_DEPTH = 10
_NAMING_THE_SUBJECT = {"format", "model", "fit", "users", "new"}


class _ByLevel(Section):
    value: Numbers
    by: Names


def _form(given: Any) -> str:
    return (
        "<single>" if not isinstance(given, dict) else "<read>" if "data" in given else "<written>"
    )


_Value = Annotated[
    Annotated[str | float, Tag("<single>")]
    | Annotated[_ByLevel, Tag("<written>")]
    | Annotated[SeriesKeys, Tag("<read>")],
    Discriminator(_form),
]


class _PolicyFile(ModelReference):
    model: str = ""
    fit: str = ""
    name: str | None = None
    start: Moment | None = None
    until: Moment
    initial_time: Moment | None = None
    chance: bool = False
    every: float | None = None
    discount: float | dict[str, float] | None = None
    threshold: float | None = None
    about: dict[str, str | int] = {}
    set: dict[str, _Value] = {}
    priors: dict[str, str | dict[str, Any]] = {}
    outcomes: dict[str, str | float]
    scenarios: dict[str, dict[str, Any]] = {}
    allocate: dict[str, Any] | None = None


def _saved_fit(document: _PolicyFile, path: Path) -> "Posterior":
    from drugjax.files.fit_result import read_posterior

    if document.fit.lower().endswith(".toml"):
        raise InputError(
            f"fit names a saved fit, not a fit file: make one with `drugjax fit {document.fit} "
            "--out FOLDER`"
        )
    with located("fit"):
        return read_posterior(beside(path, document.fit), None)


def _on_clock(given: Any, clock: Clock, knows_its_dates: bool, depth: int = 0) -> Any:
    """The same data, with each date as a time."""
    if depth > _MAX_DEPTH:
        raise InputError("its brackets are nested too deep")
    if isinstance(given, Mapping):
        return {k: _on_clock(v, clock, knows_its_dates, depth + 1) for k, v in given.items()}
    if isinstance(given, list):
        return [_on_clock(value, clock, knows_its_dates, depth + 1) for value in given]
    if not isinstance(given, dt.date):
        return given
    if not (knows_its_dates or clock.counts_years):
        raise InputError(
            f"the date {given} has no place on this model's clock, which counts "
            f"{clock.unit.removesuffix('s')}s from its own start; write a number"
        )
    return clock.time_of(given)


@contextmanager
def reading_policy(
    source: PathLike, fit: "Posterior | None" = None
) -> Iterator[tuple["Model | Posterior", dict[str, Any]]]:
    """The model or fit, and the other keys. An InputError raised meanwhile quotes its line."""
    path = Path(source)
    with reading(path, _PolicyFile) as document:
        keys = document.model_dump(exclude={*_NAMING_THE_SUBJECT, "set"})
        keys["about"] = {name: str(text) for name, text in document.about.items()}
        if fit is None and bool(document.model) == bool(document.fit):
            raise InputError("give either model, or fit: the folder of a saved fit")
        if fit is None and document.model:
            model, contents = document.open(path)
            if document.initial_time is None:
                keys["initial_time"] = contents.description.get("start")
            dated = bool(contents.origin) or "start" not in contents.description
        else:
            fit = fit or _saved_fit(document, path)
            model, dated = fit.calibration.model, False
            contents = Contents({"time_unit": model.time_unit})
        clock = contents.clock(document.initial_time or document.start)
        keys = _on_clock(keys, clock, dated)
        tables = Tables(path, clock, equations_of(model).strata, contents.headings)
        keys["set"] = {}
        for name, given in document.set.items():
            with located(f"set.{name}"):
                if isinstance(given, SeriesKeys):
                    keys["set"][name] = tables.values(given)
                else:
                    keys["set"][name] = given.model_dump() if isinstance(given, Section) else given
        yield fit or model, keys
