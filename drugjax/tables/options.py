"""The keys with which a user says how a table is to be read."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

from drugjax.errors import InputError

Choices = str | float | Sequence[str | float]


@dataclass(frozen=True)
class TableOptions:
    where: Mapping[str, Choices] | None = None
    decimal: str | None = None
    day_first: bool | None = None
    encoding: str | None = None
    sheet: str | None = None
    _: KW_ONLY
    skip: Sequence[str] = ()
    repeats: bool = False
    frequency: str | None = None
    year_starts: int | None = None  # a month, from 1
    year_named_for: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f'decimal must be "." or ",", not {self.decimal!r}')
