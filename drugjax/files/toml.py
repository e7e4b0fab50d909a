"""Reading and checking TOML files, with errors that name the key and quote its line."""

import re
import tomllib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import pydantic

from drugjax.errors import InputError, located, require_known
from drugjax.text import MEGABYTE, decode, read_bytes

FORMAT = 2
# A saved model of format 2 holds the tables that it read.
MAX_BYTES = {1: 2 * MEGABYTE, 2: 32 * MEGABYTE}
_NAMED_VALUES = ("parameters", "compartments")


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
    format: int = 1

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


def _keys_by_line(text: str) -> Iterator[tuple[int, str]]:
    """Each line that has a key or opens a table, with its full name, such as `observe.2.time`."""
    table, opened = "", Counter[str]()
    for line, content in enumerate(text.split("\n"), 1):
        if heading := re.match(r"\s*(\[\[?)([^\W\d][^\]\n]{,200})\]", content):
            table = heading[2].strip().replace('"', "")
            opened[table] += 1
            table += f".{opened[table]}" * (heading[1] == "[[")
            yield line, table
        elif key := re.match(r"""\s*(?:"(.{,200}?)"|'(.{,200}?)'|([\w.-]+))\s*=""", content):
            yield line, f"{table}.{key[key.lastindex or 0]}".removeprefix(".")


def _line_of(text: str, message: str) -> int:
    """The line of the key, such as `flows.relapse`, with which a message begins."""
    message = re.sub(r"^(observe\.\d+): (\w+): ", r"\1.\2: ", message)
    subject = re.match(r"(?:the initial value of )?(\w+)(?:\[.*?\])? must ", message)
    values = {f"{table}.{subject[1]}" for table in _NAMED_VALUES} if subject else set()
    found = [
        (len(name), -line)
        for line, name in _keys_by_line(text)
        if name in values or message.startswith((f"{name}: ", f"{name}."))
        if ": " in message[len(name) : len(name) + 80] or name in values
        if name != "model"  # the error is in that file, and quotes its line
    ]
    return -max(found)[1] if found else 0


def _explain(error: pydantic.ValidationError, given: Any) -> InputError:
    first = error.errors()[0]
    keys, missing = [], first["loc"][-1] if first["type"] == "missing" else None
    for key in first["loc"]:  # pydantic adds the names of a union's types, which are not keys
        if isinstance(key, int) and isinstance(given, list):
            keys.append(str(key + 1))
            given = given[key]
        elif isinstance(given, dict) and (key in given or key == missing):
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


def _text(path: Path) -> str:
    text = decode(content := read_bytes(path, MAX_BYTES[FORMAT]))
    if len(content) > MAX_BYTES[1] and not re.search(r"(?m)^format *= *2\b", text[:10_000]):
        raise InputError(f"it is larger than the limit of {MAX_BYTES[1] // MEGABYTE} MB")
    return text


@contextmanager
def reading(path: Path, schema: type[D]) -> Iterator[D]:
    """The checked file. An InputError raised while it is in use gets its name and line."""
    with located(path):
        text = _text(path)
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
