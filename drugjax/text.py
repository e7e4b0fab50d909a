"""Bytes on disk to text: the one place that knows about sizes and encodings."""

import codecs
import os
from pathlib import Path

from drugjax.errors import InputError

PathLike = str | os.PathLike[str]
MEGABYTE = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except FileNotFoundError:
        raise InputError("there is no such file") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', error)}") from None
    if len(content) > limit:
        raise InputError(f"it is larger than the limit of {limit // MEGABYTE} MB")
    return content


def decode(content: bytes, encoding: str | None = None) -> str:
    """Text with plain newlines. What is neither marked nor Unicode is taken as Windows-1252."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if not marked and not encoding and content[:200].count(0) > len(content[:200]) / 4:
        encoding = (
            "utf-16-be" if content[:200:2].count(0) > content[1:200:2].count(0) else "utf-16-le"
        )
    try:
        text = content.decode(marked or encoding or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}; try cp1252, cp850 or mac_roman") from None
    except UnicodeError:
        if marked or encoding:
            raise InputError(f"it is not text in the encoding {marked or encoding}") from None
        text = content.decode("cp1252", errors="replace")
    if "\0" in text.rstrip("\0"):
        raise InputError("it is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\0\x1a")
