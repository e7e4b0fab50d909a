"""What SBML has no place for, kept as JSON in an annotation; and users' text, kept exact."""

import json
import re
from collections.abc import Mapping
from typing import Any

import pydantic

from drugjax.errors import InputError

NAMESPACE = "urn:drugjax:model:1"
# What XML cannot hold, and what it turns into a space in an attribute.
_NOT_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


class ParameterNote(pydantic.BaseModel):
    range: tuple[float, float]
    about: str = ""


class Notes(pydantic.BaseModel):
    """Keyed by SBML identifier. `titles` has the names that XML cannot hold."""

    time_unit: str | None = None
    citation: str | None = None
    population: float | None = None
    start: float | None = None
    max_step: float | None = None
    tallies: list[str] = []
    names: dict[str, str] = {}
    flows: dict[str, str] = {}
    titles: dict[str, str] = {}
    users: list[str] = []
    new: list[str] = []
    parameters: dict[str, ParameterNote] = {}

    def title_of(self, element: Any) -> str:
        written, exact = element.getName(), self.titles.get(element.getId(), "")
        # Another tool may have renamed it since.
        return exact if _NOT_XML.sub(" ", exact) == written else written


def set_title(element: Any, text: str) -> dict[str, str]:
    """Name an element, and give what must be added to `Notes.titles`."""
    # libSBML escapes an & only where it does not already begin an entity.
    element.setName(_NOT_XML.sub(" ", text).replace("&", "&amp;"))
    return {element.getId(): text} if _NOT_XML.search(text) else {}


def write_notes(sbml: Any, notes: Mapping[str, object]) -> None:
    text = re.sub("[&<>]", lambda mark: f"\\u{ord(mark[0]):04x}", json.dumps(notes))
    sbml.setAnnotation(f'<drugjax xmlns="{NAMESPACE}">{text}</drugjax>')


def read_notes(sbml: Any) -> Notes:
    root = sbml.getAnnotation()
    for child in map(root.getChild, range(root.getNumChildren())) if root else ():
        if child.getURI() == NAMESPACE:
            try:
                return Notes.model_validate(json.loads(child.getChild(0).getCharacters()))
            except (ValueError, TypeError, RecursionError):
                raise InputError("its drugjax annotation is damaged") from None
    return Notes()
