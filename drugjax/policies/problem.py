"""What a policy file asks: scenarios, outcomes and a budget. It holds no results."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Self

from drugjax.errors import InputError, located, require_known
from drugjax.model.parser import finite_number, parse

COST, QALYS = "cost", "qalys"
MAX_SCENARIOS = 100
MAX_OUTCOMES = 50
MAX_LEVERS = 500


def _table(given: Any, keys: Sequence[str] | None = None) -> Mapping[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f"it should be a table, not {repr(given)[:80]}")
    if keys is not None:
        require_known("key", given, keys)
    return given


@dataclass(frozen=True)
class Change:
    """`name` moves to `to`, in a straight line that takes `over` from `begins` (or the start)."""

    name: str  # may name cells, as in entry[north]
    to: str | float
    begins: float | None = None
    over: float = 0.0
    only: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # stratum: levels

    @classmethod
    def of(cls, name: str, given: Any) -> Self:
        with located(name):
            entry = given if isinstance(given, Mapping) else {"to": given}
            if "to" not in _table(entry, ("to", "from", "over", "only")):
                raise InputError("the key to is missing")
            parse(entry["to"])
            if (over := finite_number("over", entry.get("over", 0))) < 0:
                raise InputError(f"over must be at least 0, not {over:g}")
            with located("only"):
                only = {
                    stratum: tuple(map(str, v if isinstance(v, list | tuple) else [v]))
                    for stratum, v in _table(entry.get("only", {})).items()
                }
                if not all(only.values()):
                    raise InputError("name at least one level")
            begins = finite_number("from", entry["from"]) if "from" in entry else None
            return cls(name, entry["to"], begins, over, only)

    def __str__(self) -> str:
        places = "".join(f" in {' and '.join(levels)}" for levels in self.only.values())
        begins = "" if self.begins is None else f" from {self.begins:g}"
        phased = f", phased in over {self.over:g}" if self.over else ""
        return f"{self.name} = {self.to}{places}{begins}{phased}"


@dataclass(frozen=True)
class Scenario:
    """`events` adds or replaces the model's events by name; False removes one."""

    changes: tuple[Change, ...] = ()
    events: Mapping[str, Mapping[str, Any] | bool] = field(default_factory=dict)

    @classmethod
    def of(cls, given: Any) -> Self:
        entries = dict(_table(given))
        events = entries.get("events")
        # A parameter may be called events: its change is not a table of tables.
        if not isinstance(events, Mapping) or isinstance(events.get("to"), str | int | float):
            events = {}
        else:
            del entries["events"]
        for name, event in events.items():
            with located(f"events.{name}"):
                if event is not False:
                    _table(event, ("at", "every", "until", "from", "to", "share", "count"))
        return cls(tuple(Change.of(name, change) for name, change in entries.items()), events)

    def __str__(self) -> str:
        events = (
            f"the event {name} with {', '.join(f'{k} = {v}' for k, v in event.items())}"
            if isinstance(event, Mapping)
            else f"no event {name}"
            for name, event in self.events.items()
        )
        return "; ".join([*map(str, self.changes), *events]) or "no change"


@dataclass(frozen=True)
class Bounds:
    """A lever's range. With `by`, each level of those strata is a lever of its own."""

    low: float
    high: float
    by: tuple[str, ...] = ()

    @classmethod
    def of(cls, given: Any) -> Self:
        entry = _table(given, ("bounds", "by")) if isinstance(given, Mapping) else {"bounds": given}
        ends, by = entry.get("bounds"), entry.get("by", ())
        if not isinstance(ends, list | tuple) or len(ends) != 2:
            raise InputError(f"a lever needs bounds, as in [0, 1], not {ends!r}")
        low, high = (finite_number("a bound", end) for end in ends)
        if not low < high:
            raise InputError(f"the bounds must run from low to high, not from {low:g} to {high:g}")
        return cls(low, high, tuple(map(str, by if isinstance(by, list | tuple) else [by])))


@dataclass(frozen=True)
class Allocate:
    """In `changes`, a lever's name is the value chosen for it."""

    outcome: str
    maximise: bool
    budget: float
    levers: Mapping[str, Bounds]
    changes: tuple[Change, ...] = ()

    @classmethod
    def of(cls, given: Any, outcomes: Sequence[str]) -> Self:
        with located("allocate"):
            entry = _table(given, ("minimise", "maximise", "budget", "levers", "changes"))
            if ("minimise" in entry) == ("maximise" in entry):
                raise InputError("give either minimise or maximise")
            outcome = str(entry.get("minimise", entry.get("maximise")))
            require_known("outcome", [outcome], outcomes)
            if COST not in outcomes:
                raise InputError("a budget needs an outcome called cost")
            if "budget" not in entry or not entry.get("levers"):
                raise InputError("it needs a budget and at least one lever")
        with located("allocate.budget"):
            budget = finite_number("it", entry["budget"])
        levers = {}
        with located("allocate.levers"):
            for name, bounds in _table(entry["levers"]).items():
                with located(name):
                    levers[name] = Bounds.of(bounds)
        with located("allocate.changes"):
            changes = tuple(Change.of(*pair) for pair in _table(entry.get("changes", {})).items())
        return cls(outcome, "maximise" in entry, budget, levers, changes)


@dataclass(frozen=True, eq=False)
class PolicyProblem:
    """The keys of a policy file, checked. The first scenario is the comparator."""

    _: KW_ONLY
    until: float
    outcomes: Mapping[str, str | float]
    scenarios: Mapping[str, Scenario]
    start: float | None = None
    initial_time: float | None = None
    discount: Mapping[str, float] = field(default_factory=dict)  # a year, by outcome
    threshold: float | None = None
    every: float | None = None
    priors: Mapping[str, Any] = field(default_factory=dict)
    set: Mapping[str, Any] = field(default_factory=dict)
    allocate: Allocate | None = None
    chance: bool = False
    name: str = ""
    about: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, keys: Mapping[str, Any]) -> Self:
        """From plain data, laid out like the file."""
        given = {key: value for key, value in keys.items() if value is not None}
        require_known("key", given, list(cls.__dataclass_fields__))
        for key in ("until", "outcomes"):
            if key not in given:
                raise InputError(f"the key {key} is missing")
        for key in given.keys() & {"outcomes", "scenarios", "priors", "set", "about"}:
            with located(key):
                _table(given[key])
        for key in given.keys() & {"start", "until", "initial_time", "threshold", "every"}:
            given[key] = finite_number(key, given[key])
        if given.get("threshold", 0) < 0 or given.get("every", 1) <= 0:
            raise InputError("threshold must be at least 0, and every above 0")
        outcomes = list(given["outcomes"])
        if "threshold" in given and not {COST, QALYS} <= set(outcomes):
            raise InputError("a threshold needs outcomes called cost and qalys")
        scenarios = {}
        for name, entry in (given.get("scenarios") or {"today": {}}).items():
            with located(f"scenarios.{name}"):
                scenarios[str(name)] = Scenario.of(entry)
        for kind, count, limit in (
            ("outcomes", len(outcomes), MAX_OUTCOMES),
            ("scenarios", len(scenarios), MAX_SCENARIOS),
        ):
            if not 1 <= count <= limit:
                raise InputError(f"a policy needs from 1 to {limit} {kind}, not {count:,}")
        if "allocate" in given:
            given["allocate"] = Allocate.of(given["allocate"], outcomes)
        given.update(
            scenarios=scenarios, discount=_discount_rates(given.get("discount", 0), outcomes)
        )
        return cls(**given)


def _discount_rates(given: Any, outcomes: Sequence[str]) -> dict[str, float]:
    with located("discount"):
        if isinstance(given, Mapping):
            require_known("outcome", given, outcomes)
        named = given if isinstance(given, Mapping) else dict.fromkeys((COST, QALYS), given)
        rates = {name: finite_number("a rate", rate) for name, rate in named.items()}
        for rate in rates.values():
            if not 0 <= rate < 1:
                raise InputError(f"a rate is a fraction from 0 to 1, as 0.03 for 3%, not {rate:g}")
    return {name: rates.get(name, 0.0) for name in outcomes}
