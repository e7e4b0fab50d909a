"""Models by name, or from a TOML or SBML file."""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from drugjax.catalogue import CATALOGUE
from drugjax.errors import InputError, located, require_known, unknown_name
from drugjax.files.output import writing
from drugjax.files.toml import Document, Section, beside, reading
from drugjax.model.description import build_model, describe
from drugjax.model.model import Model
from drugjax.text import PathLike

SBML_SUFFIXES = (".xml", ".sbml")
Range = Annotated[list[float], Field(min_length=2, max_length=2)]


class _Parameter(Section):
    value: float
    range: Range | None = None
    about: str = ""


class _Flow(Section):
    source: str | None = Field(None, alias="from")
    to: str | None = None
    rate: str | float | None = None
    per_capita: str | float | None = None
    new: bool = False


def _as_table(given: Any) -> Any:
    return given if isinstance(given, dict) else {"value": given}


class _ModelFile(Document):
    name: str
    time_unit: str | None = None
    citation: str | None = None
    population: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None
    users: list[str] = []
    compartments: dict[str, float]
    labels: dict[str, str] = {}
    parameters: dict[str, Annotated[_Parameter, BeforeValidator(_as_table)]] = {}
    let: dict[str, str | float] = {}
    flows: dict[str, _Flow]


def _marked(
    description: dict[str, Any], users: Sequence[str], new: Sequence[str]
) -> dict[str, Any]:
    require_known("flow", new, description["flows"])
    if users:
        description["users"] = list(users)
    if new:
        description["flows"] = {
            n: {**flow, "new": n in new} for n, flow in description["flows"].items()
        }
    return description


def looks_like_name(source: PathLike) -> bool:
    return (
        isinstance(source, str)
        and not re.search(r"[./\\]", source)
        and not Path(source[:200]).is_file()
    )


def load_model(source: PathLike, *, users: Sequence[str] = (), new: Sequence[str] = ()) -> Model:
    """A model of the catalogue by name, or from a TOML or SBML file.

    `users` and `new` name the compartments of users and the flows that create users. R0 needs
    them, and an SBML file from another tool does not say.
    """
    users, new = ([names] if isinstance(names, str) else names for names in (users, new))
    if isinstance(source, str) and source in CATALOGUE:
        model = CATALOGUE[source]()
        return build_model(_marked(describe(model), users, new)) if users or new else model
    if looks_like_name(source):
        raise unknown_name("model", str(source), CATALOGUE)
    path = Path(source)
    if path.suffix.lower() in SBML_SUFFIXES:
        from drugjax.sbml.reader import read_sbml

        with located(path):
            return build_model(_marked(read_sbml(path), users, new))
    with reading(path, _ModelFile) as document:
        return build_model(
            _marked(document.model_dump(by_alias=True, exclude_none=True), users, new)
        )


def _toml_key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _toml(key)


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_toml_key(k)} = {_toml(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


def _model_toml(model: Model) -> str:
    description = {"format": 1, **describe(model)}
    lines = [f"{key} = {_toml(v)}" for key, v in description.items() if not isinstance(v, Mapping)]
    for key, table in description.items():
        if isinstance(table, Mapping) and table:
            lines += ["", f"[{key}]", *(f"{_toml_key(k)} = {_toml(v)}" for k, v in table.items())]
    return "\n".join(lines) + "\n"


def save_model(model: Model, path: PathLike, *, force: bool = False) -> None:
    """Write a model file (.toml) or SBML (.xml, .sbml)."""
    suffix = Path(path).suffix.lower()
    if suffix in SBML_SUFFIXES:
        from drugjax.sbml.writer import sbml_text

        text = sbml_text(model)
    elif suffix == ".toml":
        text = _model_toml(model)
    else:
        raise InputError(f"{path}: a model is saved as .toml, .xml or .sbml")
    with writing(path, force) as draft:
        draft.write_text(text, encoding="utf-8")


class ModelReference(Document):
    """The keys with which a fit or control file names its model."""

    model: str
    users: list[str] = []
    new: list[str] = []

    def load(self, path: Path) -> Model:
        file = beside(path, self.model)
        is_name = self.model in CATALOGUE or (looks_like_name(self.model) and not file.is_file())
        with located("model"):
            return load_model(self.model if is_name else file, users=self.users, new=self.new)
