"""The two ways in which drugjax refuses to give a number, and its warning."""

import difflib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any


class InputError(ValueError):
    """Something given to drugjax is wrong. The command line exits with status 2."""


class NumericalError(RuntimeError):
    """A computation gave no result that can be trusted. The command line exits with status 3."""


class DrugjaxWarning(UserWarning):
    """A result was computed, but needs care."""


def unknown_name(kind: str, name: str, valid: Collection[str]) -> InputError:
    """An error for a misspelt name, with the nearest valid spelling."""
    by_folded = {option.casefold(): option for option in valid}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    message = f"unknown {kind} {name[:80]!r}."
    if nearest:
        message += f" Did you mean {by_folded[nearest[0]]!r}?"
    if valid:
        message += f" Choose from: {', '.join(list(valid)[:40])}{', ...' * (len(valid) > 40)}"
    return InputError(message)


def require_known(kind: str, names: Collection[str], valid: Collection[str]) -> None:
    for name in names:
        if name not in valid:
            raise unknown_name(kind, str(name), valid)


def require_count(name: str, value: Any, low: int, high: int) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or not low <= value <= high:
        raise InputError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}")


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put a file or a key in front of the message of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
