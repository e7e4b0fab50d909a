"""A published statement beside what is computed now. The verdict is always computed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from drugjax.analysis.equilibria import equilibrium
from drugjax.model.model import Model


@dataclass(frozen=True)
class Claim:
    claim: str
    published: float | bool | str
    computed: float | bool | str
    agrees: bool
    why: str  # the known cause, given only if they do not agree


def _claim(
    text: str, published: float | bool | str, computed: float | bool | str, agrees: bool, why: str
) -> Claim:
    return Claim(
        text, published, computed, agrees, "" if agrees else why or "The cause is not known."
    )


def prints_as(printed: str, value: float) -> bool:
    """Whether rounding `value`, or cutting its decimals short as some papers do, gives
    `printed`.
    """
    decimals = len(printed.partition(".")[2])
    unit, excess = (
        10.0**-decimals,
        (value - float(printed)) * (-1 if printed.startswith("-") else 1),
    )
    return bool(-0.5 * unit * (1 + 1e-9) <= excess < unit * (1 if decimals else 0.5))


def number(text: str, printed: str, value: float, why: str = "") -> Claim:
    return _claim(text, float(printed), float(value), prints_as(printed, float(value)), why)


def statement(text: str, holds: object, why: str = "") -> Claim:
    return _claim(text, True, bool(holds), bool(holds), why)


def word(text: str, printed: str, found: object, why: str = "") -> Claim:
    return _claim(text, printed, str(found), printed == found, why)


def each(
    text: str, printed: Mapping[str, str], values: Mapping[str, float], why: str = ""
) -> Iterator[Claim]:
    """One claim for each name; `text` has a {} for it."""
    for name, figure in printed.items():
        yield number(text.format(name), figure, values[name], why)


def whole_state(text: str, printed: Sequence[str], model: Model, why: str = "") -> Claim:
    """That the model settles to the printed state."""
    state = list(equilibrium(model).values())
    agrees = all(map(prints_as, printed, state))
    return _claim(
        text, ", ".join(printed), ", ".join(f"{value:.6g}" for value in state), agrees, why
    )


def settled_users(model: Model) -> float:
    state = equilibrium(model)
    return float(sum(state[name] for name in model.users))
