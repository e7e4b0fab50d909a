"""What a model file may hold."""

import datetime as dt
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag

from drugjax.errors import InputError
from drugjax.files.table_keys import Moment, Names, SeriesKeys, TableKeys
from drugjax.files.toml import Document, Section

Range = Annotated[list[float], Field(min_length=2, max_length=2)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Interpolation = Literal["step", "linear", "smooth"]
_MAX_DEPTH = 10


def _numbers(given: Any, depth: int = 0) -> Any:
    """A number, or lists and tables by label that hold numbers."""
    if depth > _MAX_DEPTH:
        raise InputError("its brackets are nested too deep")
    if isinstance(given, list):
        return [_numbers(item, depth + 1) for item in given]
    if isinstance(given, dict):
        return {label: _numbers(item, depth + 1) for label, item in given.items()}
    if type(given) not in (int, float) or (type(given) is int and abs(given) > 1e308):
        raise InputError(f"should be a valid number, not {repr(given)[:80]}")
    return float(given)


Numbers = Annotated[Any, AfterValidator(_numbers)]


def _as_table(given: Any) -> Any:
    return given if isinstance(given, dict) else {"value": given}


def _form(given: Any) -> str:
    if isinstance(given, dict):
        return "<read>" if "data" in given else "<written>"
    return "<list>"


class LevelsFromTable(TableKeys):
    column: str


class LevelsInRange(Section):
    first: int
    last: int


class Compartment(Section):
    value: Numbers = None
    by: Names | None = None
    only: Names | None = None


class CompartmentFromTable(SeriesKeys):
    only: Names | None = None


class Parameter(Section):
    value: Numbers = None
    by: Names | None = None
    range: Range | None = None
    about: str | None = None


class ParameterFromTable(SeriesKeys):
    range: Range | None = None
    about: str | None = None


class Input(Section):
    times: list[Moment]
    values: Numbers
    by: Names | None = None
    interpolate: Interpolation | None = None


class InputFromTable(SeriesKeys):
    interpolate: Interpolation | None = None


class _Ends(Section):
    source: str | None = Field(None, alias="from")
    to: str | None = None
    along: str | None = None
    across: str | None = None


class Flow(_Ends):
    rate: str | float | None = None
    per_capita: str | float | None = None
    new: bool = False


When = str | float | dt.date | dt.datetime


class Event(_Ends):
    at: When | list[When]
    every: str | float | None = None
    until: When | None = None
    share: str | float | None = None
    count: str | float | None = None


def _table_form(given: Any) -> str:
    return _form(_as_table(given))


_READ, _WRITTEN, _OR_NUMBER = Tag("<read>"), Tag("<written>"), BeforeValidator(_as_table)
Stratum = Annotated[
    Annotated[LevelsFromTable, _READ]
    | Annotated[LevelsInRange, _WRITTEN]
    | Annotated[list[str | int], Tag("<list>")],
    Discriminator(_form),
]
AnyCompartment = Annotated[
    Annotated[CompartmentFromTable, _READ] | Annotated[Compartment, _OR_NUMBER, _WRITTEN],
    Discriminator(_table_form),
]
AnyParameter = Annotated[
    Annotated[ParameterFromTable, _READ] | Annotated[Parameter, _OR_NUMBER, _WRITTEN],
    Discriminator(_table_form),
]
AnyInput = Annotated[
    Annotated[InputFromTable, _READ] | Annotated[Input, _WRITTEN], Discriminator(_table_form)
]


class ModelFile(Document):
    """`name`, `compartments` and `flows` may be left out only by a file that has a `base`."""

    name: str | None = None
    base: str | None = None
    time_unit: str | None = None
    citation: str | None = None
    population: Positive | None = None
    users: list[str] | None = None
    levers: list[str] | None = None
    start: Moment | None = None
    origin: dt.date | dt.datetime | None = None
    max_step: Positive | None = None
    strata: dict[str, Stratum] = {}
    compartments: dict[str, AnyCompartment] = {}
    labels: dict[str, str] = {}
    units: dict[str, str] = {}
    parameters: dict[str, AnyParameter] = {}
    inputs: dict[str, AnyInput] = {}
    let: dict[str, str | float] = {}
    flows: dict[str, Flow] = {}
    events: dict[str, Event] = {}
    tallies: dict[str, str | float] = {}
