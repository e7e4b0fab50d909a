"""Priors and likelihoods: NumPyro distributions whose arguments are expressions."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from drugjax.calibration.counts import NegativeBinomial2
from drugjax.errors import InputError, require_known
from drugjax.model import expression as ex
from drugjax.model.expression import Expr
from drugjax.model.parser import flow_total, parse_call
from drugjax.model.printer import to_text

_FAMILIES = [
    name
    for name in dist.__all__
    if name[0].isupper()
    and not name.endswith("Distribution")
    and name not in ("Unit", "Independent")
]
_IN_PYTHON = "written in Python: "


@dataclass(frozen=True)
class WrittenLaw:
    family: str
    args: tuple[Expr, ...]
    keywords: tuple[tuple[str, Expr], ...] = ()
    text: str = field(default="", compare=False)  # as the user wrote it

    @property
    def names(self) -> frozenset[str]:
        return frozenset().union(*(e.names for e in (*self.args, *dict(self.keywords).values())))

    def build(self, values: Mapping[str, Any]) -> dist.Distribution:
        keywords = dict(self.keywords)
        numbers = ex.evaluate([*self.args, *keywords.values()], values)
        named = dict(zip(keywords, numbers[len(self.args) :], strict=True))
        family = (
            NegativeBinomial2 if self.family == "NegativeBinomial2" else getattr(dist, self.family)
        )
        return family(*numbers[: len(self.args)], **named, validate_args=False)

    def check(self) -> None:
        family: Any = getattr(dist, self.family)
        signature = inspect.signature(family.__init__ if inspect.isclass(family) else family)
        try:
            this = [None] * isinstance(family, type)
            given = signature.bind(*this, *self.args, **dict(self.keywords), validate_args=None)
        except TypeError as error:
            takes = [name for name in signature.parameters if name not in ("self", "validate_args")]
            raise InputError(f"{self.family} takes ({', '.join(takes)}): {error}") from None
        numbers = {
            name: value.value
            for name, value in given.arguments.items()
            if isinstance(value, Expr) and value.op == "number"
        }
        constraints = {"scale": dist.constraints.positive, **getattr(family, "arg_constraints", {})}
        for name, value in numbers.items():
            constraint: Any = constraints.get(name)
            checkable = constraint is not None and not dist.constraints.is_dependent(constraint)
            if np.isnan(value) or (
                checkable and not constraint.event_dim and not constraint(np.float64(value))
            ):
                raise InputError(f"{self.family} cannot have {name} = {value:g}")
        if numbers.get("low", -np.inf) >= numbers.get("high", np.inf):
            raise InputError(f"{self.family} needs low below high")

    def __str__(self) -> str:
        keywords = (f"{key}={to_text(value)}" for key, value in self.keywords)
        return self.text or f"{self.family}({', '.join([*map(to_text, self.args), *keywords])})"


class _Scope:
    """What a Python likelihood receives: `x.I`, `x["lambda"]`, `x.total("infection")`."""

    def __init__(self, lookup: Callable[[str], Any]) -> None:
        self._lookup = lookup

    def __getattr__(self, name: str) -> Any:
        return self._lookup(name)

    __getitem__ = __getattr__

    def total(self, flow: str) -> Any:
        return self._lookup(flow_total(flow))


@dataclass(frozen=True, eq=False)
class PythonLaw:
    """A distribution, or a function that gives one, with no written form. Saving keeps its name."""

    source: Any
    label: str
    names: frozenset[str] = frozenset()

    def build(self, values: Mapping[str, Any]) -> dist.Distribution:
        if self.source is None:
            raise InputError(
                f"{self.label} was written in Python, so the saved fit does not hold it"
            )
        if isinstance(self.source, dist.Distribution):
            return self.source
        return self.source(_Scope(values.__getitem__))

    def __str__(self) -> str:
        return _IN_PYTHON + self.label


Law = WrittenLaw | PythonLaw


def _written(law: dist.Distribution) -> WrittenLaw | None:
    family, source, bounds = type(law).__name__, law, {}
    if family.endswith("TruncatedDistribution"):
        source = law.base_dist
        family = f"Truncated{type(source).__name__}"
        bounds = {end: getattr(law, end) for end in ("low", "high") if end in law.arg_constraints}
    if family not in _FAMILIES or type(source) is not getattr(dist, type(source).__name__, None):
        return None
    takes = [name for name in inspect.signature(type(source).__init__).parameters if name != "self"]
    values: dict[str, Any] = {
        name: getattr(source, name, None) for name in takes if name != "validate_args"
    } | bounds
    if not all(
        np.ndim(v) == 0 and np.asarray(v).dtype.kind in "iuf" and np.isfinite(v)
        for v in values.values()
    ):
        return None
    return WrittenLaw(family, (), tuple((name, ex.number(value)) for name, value in values.items()))


def as_law(given: Any) -> Law:
    if isinstance(given, WrittenLaw | PythonLaw):
        return given
    if isinstance(given, str) and given.startswith(_IN_PYTHON):
        return PythonLaw(None, given.removeprefix(_IN_PYTHON))
    if isinstance(given, str):
        family, args, keywords = parse_call(given)
        require_known("distribution", [family], _FAMILIES)
        folded = ex.replace([*args, *keywords.values()], {})
        law = WrittenLaw(
            family,
            tuple(folded[: len(args)]),
            tuple(zip(keywords, folded[len(args) :], strict=True)),
            given.strip(),
        )
        law.check()
        return law
    if isinstance(given, dist.Distribution):
        return _written(given) or PythonLaw(given, type(given).__name__)
    if callable(given):
        read: set[str] = set()

        def note(name: str) -> Any:
            read.add(name)
            return jnp.full((), 0.5)

        with dist.distribution.validation_enabled(False):
            family = type(given(_Scope(note))).__name__
        return PythonLaw(given, family, frozenset(read))
    raise InputError(f"expected a distribution such as 'LogNormal(0, 1)', not {given!r}")
