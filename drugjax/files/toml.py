"""Reading and checking TOML files, with errors that name the key and quote its line."""

import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import pydantic

from drugjax.errors import InputError, located, require_known
from drugjax.text import MEGABYTE, decode, read_bytes

FORMAT = 1
MAX_BYTES = 2 * MEGABYTE


class Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(strict=True, extra="forbid", defer_build=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if isinstance(given, dict):
            require_known(
                "key", given, [field.alias or name for name, field in cls.model_fields.items()]
            )
        return given


class Document(Section):
    format: int = FORMAT

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_format(cls, given: Any) -> Any:
        if isinstance(given.get("format"), int) and given["format"] > FORMAT:
            raise InputError(f"it has format {given['format']}, which needs a newer drugjax")
        return given


D = TypeVar("D", bound=Document)


def _quote(text: str, line: int) -> str:
    lines = text.split("\n")
    return f"\n  line {line}: {lines[line - 1].strip()[:200]}" if 0 < line <= len(lines) else ""


def _line_of(text: str, message: str) -> int:
    """The line of the key, such as `flows.relapse`, with which a message begins."""
    keys = re.match(r"(\w+)\.([^.:\s]+)[^:\s]*: ", message)
    if keys is None:
        return 0
    section, key = map(re.escape, keys.groups())
    found = re.search(
        rf'^\s*\[{section}\.{key}\]|^\s*\[{section}\](?:\n|.)*?^[ \t]*"?{key}"?\s*=',
        text,
        re.MULTILINE,
    )
    return text.count("\n", 0, found.end()) + 1 if found else 0


def _explain(error: pydantic.ValidationError, given: Any) -> InputError:
    first = error.errors()[0]
    keys = []
    for key in first["loc"]:  # pydantic adds the names of a union's types, which are not keys
        if isinstance(key, int) and isinstance(given, list):
            keys.append(str(key + 1))
            given = given[key]
        elif isinstance(given, dict) and (key in given or first["type"] == "missing"):
            keys.append(str(key))
            given = given.get(key)
    if first["type"] == "missing":
        return InputError(f"the key {'.'.join(keys)} is missing")
    if first["type"] == "value_error":
        problem = str(first["ctx"]["error"])
    else:
        wanted = "a table" if first["type"] in ("model_type", "dict_type") else None
        problem = f"should be {wanted}" if wanted else first["msg"].removeprefix("Input ")
        problem += f", not {repr(first['input'])[:80]}"
    return InputError(f"{'.'.join(keys)}: {problem}" if keys else problem)


@contextmanager
def reading(path: Path, schema: type[D]) -> Iterator[D]:
    """The checked file. An InputError raised while it is in use gets its name and line."""
    with located(path):
        text = decode(read_bytes(path, MAX_BYTES))
        try:
            given = tomllib.loads(text)
        except RecursionError:
            raise InputError("its brackets are nested too deep") from None
        except ValueError as error:
            place = re.search(r"line (\d+)", str(error))
            quoted = _quote(text, int(place[1])) if place else ""
            if "\\" in quoted:
                quoted += "\n  Write paths with / in place of \\."
            elif re.search(r"\d,\d|[\u201c\u201d]", quoted):
                quoted += '\n  TOML needs a decimal point, as in 0.5, and straight "quotes".'
            raise InputError(f"it is not valid TOML: {error}{quoted}") from None
        try:
            try:
                document = schema.model_validate(given)
            except pydantic.ValidationError as error:
                raise _explain(error, given) from None
            yield document
        except InputError as error:
            raise InputError(f"{error}{_quote(text, _line_of(text, str(error)))}") from None


def beside(path: Path, relative: str) -> Path:
    """A path that is written in a file, which may use Windows's separator."""
    if re.search(r"[\x00-\x1f]", relative):
        raise InputError(
            f"the path {relative!r} has a \\ that TOML read as an escape; write / instead"
        )
    return path.parent / relative.replace("\\", "/")
