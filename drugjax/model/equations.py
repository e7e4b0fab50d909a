"""The structure of a model without its values: what every compiled function is keyed on."""

import dataclasses
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from drugjax.errors import InputError, located, require_known
from drugjax.model import expression as ex
from drugjax.model.expression import TIME, Expr
from drugjax.model.parser import NAME

MAX_COMPARTMENTS = 200
MAX_PARAMETERS = 1_000
MAX_FLOWS = 2_000
MAX_OPERATIONS = 50_000
EVERY = "*"

# Inputs are tuples of scalars, so that autodiff skips those that are held fixed.
Scalars = tuple[Float[Array, ""], ...]


@dataclass(frozen=True)
class Flow:
    """People moving from `source` to `target`.

    `source=None` is an inflow, `target=None` an outflow, and `source="*"` one flow from every
    compartment. Give either `rate` (people per unit time) or `per_capita` (multiplied by the
    source). `new=True` marks the flows that create new users: they make up F in R0.
    """

    source: str | None = None
    target: str | None = None
    rate: Any = None
    _: dataclasses.KW_ONLY
    per_capita: Any = None
    new: bool = False

    def __post_init__(self) -> None:
        if (self.rate is None) == (self.per_capita is None):
            raise InputError("a flow needs exactly one of rate and per_capita")
        if self.source == self.target:
            raise InputError("a flow needs a source, a target, or two different compartments")
        if self.source is None and self.per_capita is not None:
            raise InputError("an inflow has no source to multiply per_capita by; give rate")

    @property
    def amount(self) -> Any:
        return self.per_capita if self.rate is None else self.rate

    def with_amount(self, amount: Any) -> "Flow":
        key = "per_capita" if self.rate is None else "rate"
        return dataclasses.replace(self, **{key: amount})


def check_name(name: str) -> None:
    if not isinstance(name, str) or not re.fullmatch(NAME, name):
        raise InputError(f"{name!r} is not a name: use letters, digits and _, a letter first")
    if name == TIME:
        raise InputError("the name 't' is kept for time")


@dataclass(frozen=True)
class Equations:
    compartments: tuple[str, ...]
    parameters: tuple[str, ...]
    users: tuple[str, ...]
    declared: tuple[tuple[str, Flow], ...]
    lets: tuple[tuple[str, Expr], ...] = ()  # each may use those before it

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.compartments, self.parameters, len(self.declared)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Equations, tuple(getattr(self, f.name) for f in dataclasses.fields(self))

    def check(self) -> None:
        for kind, count, limit in (
            ("compartments", len(self.compartments), MAX_COMPARTMENTS),
            ("parameters", len(self.parameters), MAX_PARAMETERS),
            ("flows", len(self.declared), MAX_FLOWS),
        ):
            if count > limit:
                raise InputError(f"a model may have {limit:,} {kind} at most, not {count:,}")
        if not self.compartments or not self.declared:
            raise InputError("a model needs at least one compartment and one flow")
        names = [*self.compartments, *self.parameters, *dict(self.lets)]
        for group in (names, self.users):
            for position, name in enumerate(group):
                check_name(name)
                if name in group[:position]:
                    raise InputError(f"the name {name!r} is used twice")
        with located("users"):
            require_known("compartment", self.users, self.compartments)
        for name, flow in self.declared:
            with located(f"flows.{name}"):
                ends = [flow.target] if flow.source == EVERY else [flow.source, flow.target]
                require_known("compartment", [e for e in ends if e is not None], self.compartments)
                require_known("name", sorted(flow.amount.names - {TIME}), names)
                if flow.new and self.users and flow.target not in self.users:
                    raise InputError(f"it is marked new, so it must lead to one of {self.users}")
        if len(ex.walk(self.rates)) > MAX_OPERATIONS:
            raise InputError(f"a model's rates may have {MAX_OPERATIONS:,} operations at most")

    @cached_property
    def definitions(self) -> dict[str, Expr]:
        """Each `let` name in terms of compartments, parameters and time alone."""
        known: dict[str, Expr] = {}
        for name, value in self.lets:
            known[name] = ex.substitute([value], {n: known[n] for n in value.names & set(known)})[0]
        return known

    @cached_property
    def written_flows(self) -> tuple[tuple[str, Flow], ...]:
        """The flows with "*" expanded and whole rates, still using `let` names."""
        flows = []
        for name, flow in self.declared:
            for source in self.compartments if flow.source == EVERY else [flow.source]:
                if source != flow.target:
                    rate = flow.rate or ex.build("*", flow.per_capita, ex.symbol(str(source)))
                    flows.append((name, Flow(source, flow.target, rate, new=flow.new)))
        return tuple(flows)

    @cached_property
    def flows(self) -> tuple[Flow, ...]:
        written = [flow for _, flow in self.written_flows]
        rates = ex.substitute([flow.rate for flow in written], self.definitions)
        return tuple(flow.with_amount(rate) for flow, rate in zip(written, rates, strict=True))

    @cached_property
    def rates(self) -> tuple[Expr, ...]:
        return tuple(flow.rate for flow in self.flows)

    def balance(self, flows: Sequence[Flow]) -> tuple[Expr, ...]:
        """Each compartment's inflows less its outflows."""
        change = dict.fromkeys(self.compartments, ex.ZERO)
        for op, end in (("+", "target"), ("-", "source")):
            for flow in flows:
                if (name := getattr(flow, end)) is not None:
                    change[name] = ex.build(op, change[name], flow.rate)
        return tuple(change.values())

    @cached_property
    def derivatives(self) -> tuple[Expr, ...]:
        return self.balance(self.flows)

    @cached_property
    def turnovers(self) -> tuple[Expr, ...]:
        """Each compartment's inflows plus its outflows: the scale of its derivative."""
        return tuple(
            ex.total(ex.build("abs", f.rate) for f in self.flows if name in (f.source, f.target))
            for name in self.compartments
        )

    @cached_property
    def uses_time(self) -> bool:
        return any(TIME in rate.names for rate in self.rates)

    @cached_property
    def user_positions(self) -> tuple[int, ...]:
        return tuple(self.compartments.index(name) for name in self.users)

    @property
    def inputs(self) -> tuple[str, ...]:
        return (*self.parameters, *self.compartments)

    def split(self, inputs: Any) -> tuple[Scalars, Scalars]:
        """Values in the order of `inputs`, as the parameters and the initial state."""
        values = tuple(inputs)
        return values[: len(self.parameters)], values[len(self.parameters) :]

    def evaluate(
        self, roots: Sequence[Expr], state: Sequence[Any], parameters: Sequence[Any], t: Any = 0.0
    ) -> Scalars:
        values = dict(zip(self.compartments, state, strict=True))
        values.update(zip(self.parameters, parameters, strict=True), t=t)
        return tuple(jnp.asarray(value, float) for value in ex.evaluate(roots, values))

    def stacked(self, roots: Sequence[Expr], state: Any, parameters: Any, t: Any = 0.0) -> Array:
        """Like `evaluate`, as one array. XLA computes it once, where it would repeat scalars."""
        values = self.evaluate(roots, tuple(state), tuple(parameters), t)
        return jnp.stack([jnp.broadcast_to(value, jnp.shape(state[0])) for value in values])

    def field(self, state: Any, parameters: Any, t: Any = 0.0) -> Float[Array, "compartment ..."]:
        return self.stacked(self.derivatives, state, parameters, t)

    def rewritten(self, changes: Mapping[Expr, Expr], added: Sequence[str] = ()) -> "Equations":
        """The same flows with some subexpressions replaced, and `added` as further parameters."""
        amounts = ex.substitute([flow.amount for _, flow in self.declared], self.definitions)
        declared = zip(self.declared, ex.replace(amounts, changes), strict=True)
        lets = zip(self.definitions, ex.replace([*self.definitions.values()], changes), strict=True)
        return dataclasses.replace(
            self,
            parameters=(*self.parameters, *added),
            declared=tuple((name, flow.with_amount(amount)) for (name, flow), amount in declared),
            lets=tuple(lets),
        )

    def with_counters(self, counters: Mapping[str, Expr]) -> "Equations":
        """The model with one more compartment for each rate that is to be integrated."""
        inflows = tuple((name, Flow(None, name, rate)) for name, rate in counters.items())
        # Written out first, or a flow from "*" would drain the counters too.
        declared = self.written_flows + inflows
        return dataclasses.replace(
            self, compartments=(*self.compartments, *counters), declared=declared
        )

    def flow_rate(self, name: str) -> Expr:
        require_known("flow", [name], dict(self.declared))
        named = zip(self.written_flows, self.rates, strict=True)
        return ex.total(rate for (own, _), rate in named if own == name)

    def without(self, emptied: Collection[str]) -> "Equations":
        """The model on the face where the `emptied` compartments hold nobody."""
        rates = ex.substitute(self.rates, dict.fromkeys(emptied, ex.ZERO))
        declared = []
        for (name, flow), rate in zip(self.written_flows, rates, strict=True):
            source, target = (None if end in emptied else end for end in (flow.source, flow.target))
            if rate is not ex.ZERO and (source or target):
                declared.append((name, Flow(source, target, rate)))
        kept = tuple(name for name in self.compartments if name not in emptied)
        return Equations(kept, self.parameters, (), tuple(declared))
