"""Models by name, or from a TOML or SBML file."""

import datetime as dt
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from drugjax.catalogue import CATALOGUE
from drugjax.errors import InputError, located, require_known, unknown_name
from drugjax.files.model_contents import Contents, contents_of
from drugjax.files.model_schema import ModelFile
from drugjax.files.model_schema import Range as Range
from drugjax.files.output import writing
from drugjax.files.toml import MAX_BYTES, Document, beside, reading
from drugjax.model.description import (
    build_model,
    describe,
    needs_format_2,
    warn_if_rules_are_lost,
)
from drugjax.model.model import Model
from drugjax.text import MEGABYTE, PathLike

SBML_SUFFIXES = (".xml", ".sbml")
MAX_BASES = 20
_LINE = 100
# The date of time 0, for models from files that count days, weeks or months. Saving keeps it.
_origins: WeakKeyDictionary[type[Model], dt.date] = WeakKeyDictionary()


class Opened(NamedTuple):
    model: Model
    contents: Contents


def _marked(
    description: dict[str, Any], users: Sequence[str], new: Sequence[str]
) -> dict[str, Any]:
    require_known("flow", new, description["flows"])
    description = dict(description)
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


def _named_in(path: Path, written: str) -> PathLike:
    """The model that a file names: one of the catalogue, or another file."""
    file = beside(path, written)
    is_name = written in CATALOGUE or (looks_like_name(written) and not file.is_file())
    return written if is_name else file


def _open(
    source: PathLike, users: Sequence[str], new: Sequence[str], built_on: tuple[Path, ...] = ()
) -> Opened:
    """`built_on` are the files that have this model as their base."""

    def built(contents: Contents) -> Opened:
        description = _marked(contents.description, users, new)
        dated = contents.origin and not contents.clock(None).counts_years
        # The date is in the description so that models with different ones differ in class.
        model = build_model(
            {**description, "origin": str(contents.origin)} if dated else description
        )
        if dated and contents.origin:
            _origins[type(model)] = contents.origin
        return Opened(model, replace(contents, description=description))

    if isinstance(source, str) and source in CATALOGUE:
        model = CATALOGUE[source]()
        if users or new or built_on:
            return built(Contents(describe(model)))
        return Opened(model, Contents({"time_unit": model.time_unit}))
    if looks_like_name(source):
        raise unknown_name("model", str(source), CATALOGUE)
    path = Path(source)
    if path.suffix.lower() in SBML_SUFFIXES:
        from drugjax.sbml.reader import read_sbml

        with located(path):
            opened = built(Contents(read_sbml(path)))
            return built(Contents(describe(opened.model))) if built_on else opened
    with reading(path, ModelFile) as document:
        base, chain = None, (*built_on, path)
        if document.base is not None:
            with located("base"):
                if any(path.samefile(other) for other in built_on):
                    names = " -> ".join(file.name for file in chain)
                    raise InputError(f"these files are each other's base: {names}")
                if len(chain) > MAX_BASES:
                    raise InputError(f"a model may have {MAX_BASES} bases under it at most")
                base = _open(_named_in(path, document.base), (), (), chain).contents
        return built(contents_of(document, path, base))


def load_model(source: PathLike, *, users: Sequence[str] = (), new: Sequence[str] = ()) -> Model:
    """A model of the catalogue by name, or from a TOML or SBML file.

    `users` and `new` name the compartments of users and the flows that create users. R0 needs
    them, and an SBML file from another tool does not say.
    """
    users, new = ([names] if isinstance(names, str) else names for names in (users, new))
    return _open(source, users, new).model


def _toml_key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _toml(key)


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_toml_key(k)} = {_toml(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list):
        items = list(map(_toml, value))
        if value and isinstance(value[0], list) and sum(map(len, items)) > _LINE:
            return "[\n" + "".join(f"  {item},\n" for item in items) + "]"
        return f"[{', '.join(items)}]"
    if isinstance(value, dt.date):
        return value.isoformat()
    if isinstance(value, float):
        return repr(value)
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _shortest(entry: Any) -> Any:
    """A value that is the same in every cell, written once."""
    if isinstance(entry, Mapping):
        return {**entry, "value": _shortest(entry["value"])}
    return float(np.min(entry)) if np.ptp(entry) == 0 else entry


def _model_toml(model: Model) -> str:
    warn_if_rules_are_lost(model)
    description = describe(model)
    if origin := _origins.get(type(model)):
        description["origin"] = origin
    version = 2 if origin or needs_format_2(description) else 1
    description = {"format": version, **description}
    for key in ("compartments", "parameters"):
        description[key] = {name: _shortest(entry) for name, entry in description[key].items()}
    lines = [f"{key} = {_toml(v)}" for key, v in description.items() if not isinstance(v, Mapping)]
    for key, table in description.items():
        if isinstance(table, Mapping) and (table or key == "flows"):
            lines += ["", f"[{key}]", *(f"{_toml_key(k)} = {_toml(v)}" for k, v in table.items())]
    text = "\n".join(lines) + "\n"
    if len(text.encode()) > MAX_BYTES[version]:
        raise InputError(
            f"the model's file would be larger than the {MAX_BYTES[version] // MEGABYTE} MB that "
            "can be read again; keep its values in tables"
        )
    return text


def save_model(model: Model, path: PathLike, *, force: bool = False) -> None:
    """Write a model file (.toml), SBML (.xml, .sbml), or its equations as LaTeX (.tex)."""
    suffix = Path(path).suffix.lower()
    if suffix in SBML_SUFFIXES:
        from drugjax.sbml.writer import sbml_text

        text = sbml_text(model)
    elif suffix == ".toml":
        text = _model_toml(model)
    elif suffix == ".tex":
        from drugjax.files.model_latex import model_latex

        text = model_latex(model)
    else:
        raise InputError(f"{path}: a model is saved as .toml, .xml, .sbml or .tex")
    with writing(path, force) as draft:
        draft.write_text(text, encoding="utf-8")


class ModelReference(Document):
    """The keys with which a fit or control file names its model."""

    model: str
    users: list[str] = []
    new: list[str] = []

    def open(self, path: Path) -> Opened:
        with located("model"):
            return _open(_named_in(path, self.model), self.users, self.new)

    def load(self, path: Path) -> Model:
        return self.open(path).model
