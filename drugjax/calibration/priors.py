"""Priors for many values at once: one for each level, or a random walk in time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from drugjax.calibration.laws import Law, as_law
from drugjax.errors import InputError, located, require_known
from drugjax.model.parser import finite_number, parse

_INTERPOLATIONS = ("step", "linear", "smooth")


@dataclass(frozen=True)
class ByLevel:
    """One unknown for each level of the strata in `by`, each drawn from `prior`."""

    by: tuple[str, ...]
    prior: Law

    @property
    def names(self) -> frozenset[str]:
        return self.prior.names

    def __str__(self) -> str:
        return f"{self.prior} for each {' and '.join(self.by)}"


@dataclass(frozen=True)
class Walk:
    """0 at the start. Each step is a draw from `walk`, plus `persistence` times the step before."""

    walk: Law
    every: float
    interpolate: str = "linear"
    by: tuple[str, ...] = ()
    persistence: str | float = 0.0

    @property
    def names(self) -> frozenset[str]:
        return self.walk.names | parse(self.persistence).names

    def __str__(self) -> str:
        text = f"a random walk with a step of {self.walk} every {self.every:g}"
        text += f" plus {self.persistence} times the step before" * bool(self.persistence)
        return text + f", for each {' and '.join(self.by)}" * bool(self.by)


Prior = Law | ByLevel | Walk


def law_of(prior: Prior) -> Law:
    if isinstance(prior, ByLevel):
        return prior.prior
    return prior.walk if isinstance(prior, Walk) else prior


def _strata(given: Any) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f"by must be the name of a stratum, or a list of them, not {given!r}")
    if len(set(names)) < len(names):
        raise InputError("by names a stratum twice")
    return tuple(names)


def _walk(given: Mapping[str, Any]) -> Walk:
    require_known("key", given, ("walk", "every", "interpolate", "by", "persistence"))
    if "every" not in given:
        raise InputError("a walk needs every: the time between its steps")
    if not (every := finite_number("every", given["every"])) > 0:
        raise InputError(f"every must be above 0, not {every:g}")
    interpolate = given.get("interpolate", Walk.interpolate)
    require_known("way to interpolate", [str(interpolate)], _INTERPOLATIONS)
    with located("persistence"):
        kept = parse(persistence := given.get("persistence", 0.0))
        if kept.op == "number" and abs(kept.value) > 1:
            raise InputError(f"it must be between -1 and 1, not {kept.value:g}")
    with located("walk"):
        law = as_law(given["walk"])
    return Walk(law, every, interpolate, _strata(given.get("by", ())), persistence)


def as_prior(given: Any) -> Prior:
    """A prior from a distribution, its text, or the keys of a fit file's entry."""
    if isinstance(given, ByLevel | Walk):
        return given
    if not isinstance(given, Mapping):
        return as_law(given)
    if "walk" in given:
        return _walk(given)
    require_known("key", given, ("by", "prior", "walk"))
    if "prior" not in given:
        raise InputError('it needs prior or walk, as in { by = "age", prior = "Normal(0, 1)" }')
    by, law = _strata(given.get("by", ())), as_law(given["prior"])
    return ByLevel(by, law) if by else law
