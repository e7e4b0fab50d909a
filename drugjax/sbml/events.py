"""SBML's events that depend only on time. Their times stay expressions of the parameters."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from drugjax.errors import InputError, located
from drugjax.model import expression as ex
from drugjax.model.description import in_dependency_order
from drugjax.model.expression import Expr
from drugjax.sbml.mathml import SBML_TIME, short_enough

MAX_FIRINGS = 500
_CLOCK = ex.symbol(SBML_TIME)
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_ONLY_TIME = "a trigger may only compare the time with constants, by <, <=, > or >="


@dataclass(frozen=True)
class Firing:
    event: str
    moment: Expr  # when it takes effect
    happens: Expr  # 1 or 0: a window whose ends are parameters may be empty
    read_at: Expr  # when its values are computed
    reads_early: bool  # before any other event of that moment has acted
    priority: float | None
    assignments: Mapping[str, Expr]
    every: Expr | None = None
    until: Expr | None = None


def _all(*tests: Expr) -> Expr:
    return functools.reduce(functools.partial(ex.build, "*"), tests)


def _not(test: Expr) -> Expr:
    return ex.build("-", ex.ONE, test)


def _order(op: str, left: Expr, right: Expr) -> Expr:
    return ex.number("=" in op) if left is right else ex.build(op, left, right)


def _threshold(test: Expr) -> tuple[str, Expr]:
    """A comparison as `time op moment`."""
    if test.op not in _MIRRORED or not ex.is_affine(test.args, [SBML_TIME]):
        raise InputError(_ONLY_TIME)
    left, right = test.args
    op = test.op
    if SBML_TIME not in left.names:
        left, right, op = right, left, _MIRRORED[op]
    if left is _CLOCK and SBML_TIME not in right.names:
        return op, right
    gap = ex.build("-", left, right)
    at_zero = ex.substitute([gap], {SBML_TIME: ex.ZERO})[0]
    shifts = dict.fromkeys(gap.names, ex.ZERO)
    ends = [ex.substitute([gap], shifts | {SBML_TIME: t})[0].value for t in (ex.ZERO, ex.ONE)]
    slope = ends[1] - ends[0]
    if not ex.is_affine([gap], gap.names) or not slope:
        raise InputError(_ONLY_TIME)
    return (op if slope > 0 else _MIRRORED[op]), ex.build("/", at_zero, ex.number(-slope))


def _rises(trigger: Expr, true_before_start: bool) -> Iterator[tuple[Expr, Expr]]:
    """Each moment at which a trigger may turn true, and whether it does."""
    tests = [n for n in ex.walk([trigger]) if n.op in ex.COMPARISONS and SBML_TIME in n.names]
    if SBML_TIME in ex.replace([trigger], dict.fromkeys(tests, ex.symbol("test")))[0].names:
        raise InputError(_ONLY_TIME)
    thresholds = {test: _threshold(test) for test in tests}

    def holds(moment: Expr, side: str) -> Expr:
        """`side` is "before", "at" or "after" the moment."""
        ops = {"before": (">", "<="), "after": (">=", "<")}.get(side)
        values = {
            test: _order(ops["<" in op] if ops else op, moment, other)
            for test, (op, other) in thresholds.items()
        }
        return ex.build("!=", ex.replace([trigger], values)[0], ex.ZERO)

    def turns(moment: Expr, before: Expr) -> Expr:
        at = holds(moment, "at")
        return ex.build("max", _all(_not(before), at), _all(_not(at), holds(moment, "after")))

    yield ex.ZERO, turns(ex.ZERO, ex.number(true_before_start))
    moments = list(dict.fromkeys(moment for _, moment in thresholds.values()))
    for i, moment in enumerate(moments):
        first = (_order("!=", moment, other) for other in moments[:i])
        rises = turns(moment, holds(moment, "before"))
        yield moment, _all(_order(">", moment, ex.ZERO), rises, *first)


class Timetable:
    """Every firing of a model's events, in the order that the file's own values give."""

    def __init__(
        self,
        sbml: Any,
        formula: Callable[[Any], Expr],
        values: Mapping[str, float],
        states: Collection[str],
        lets: Mapping[str, Expr],
    ) -> None:
        events = list(sbml.getListOfEvents())
        self.values, self.states = values, frozenset(states)
        self.targets = Counter(
            a.getVariable() for e in events for a in e.getListOfEventAssignments()
        )
        self.constants = frozenset(values) - self.states - self.targets.keys()
        self.counters: set[str] = set()  # of repeats
        self._formula = formula
        self._numbers: dict[Expr, float] = {}
        self._lets: dict[str, Expr] = {}
        for name in in_dependency_order({n: v.names for n, v in lets.items()} if events else {}):
            self._lets[name] = self._without_lets(lets[name])
        firings: list[Firing] = []
        for event in events:
            name = event.getId() or event.getName()
            with located(f"the event {name!r}"):
                firings += self._firings(name, event, sbml.getLevel())
            if len(firings) > MAX_FIRINGS:
                raise InputError(f"events may fire {MAX_FIRINGS} times at most")
        self.firings = sorted(firings, key=lambda f: (self.number(f.moment), -(f.priority or 0)))

    def number(self, constant: Expr) -> float:
        if constant not in self._numbers:
            known = {name: ex.number(self.values[name]) for name in constant.names}
            self._numbers[constant] = float(ex.substitute([constant], known)[0].value)
        return self._numbers[constant]

    def _without_lets(self, value: Expr) -> Expr:
        return ex.substitute([value], {n: self._lets[n] for n in value.names if n in self._lets})[0]

    def _read(self, element: Any) -> Expr:
        return short_enough(self._without_lets(self._formula(element)))

    def _constant(self, what: str, element: Any) -> Expr:
        value = self._read(element)
        if not value.names <= self.constants:
            raise InputError(f"a {what} that changes is not supported")
        return value

    def _firings(self, name: str, event: Any, level: int) -> list[Firing]:
        trigger = self._read(event.getTrigger())
        delay = self._constant("delay", event.getDelay()) if event.isSetDelay() else ex.ZERO
        priority = None
        if event.isSetPriority():
            priority = self.number(self._constant("priority", event.getPriority()))
        early = event.getUseValuesFromTriggerTime()
        true_before = level < 3 or event.getTrigger().getInitialValue()
        assignments = {a.getVariable(): self._read(a) for a in event.getListOfEventAssignments()}

        def firing(moment: Expr, happens: Expr) -> Firing:
            effective = ex.build("+", moment, delay)
            read_at = moment if early else effective
            return Firing(name, effective, happens, read_at, early, priority, assignments)

        if changing := trigger.names - self.constants - {SBML_TIME}:
            if len(changing) > 1 or delay is not ex.ZERO:
                raise InputError(_ONLY_TIME)
            return [self._repeating(firing(ex.ZERO, ex.ONE), trigger, min(changing), true_before)]
        if trigger.op in _MIRRORED and SBML_TIME in trigger.names:
            op, moment = _threshold(trigger)
            if ">" in op:  # once true it stays so, and fires once at most
                happens = (
                    _order(">" if "=" in op else ">=", moment, ex.ZERO) if true_before else ex.ONE
                )
                when = moment if true_before else ex.build("max", moment, ex.ZERO)
                return [firing(when, happens)] if happens is not ex.ZERO else []
        if delay is not ex.ZERO and not event.getTrigger().getPersistent():
            raise InputError("a delay that its trigger can cancel is not supported")
        return [firing(*rise) for rise in _rises(trigger, true_before) if rise[1] is not ex.ZERO]

    def _repeating(self, once: Firing, trigger: Expr, counter: str, true_before: bool) -> Firing:
        """An event that puts its own trigger off: time >= due, perhaps with due <= last."""
        own, assignments = ex.symbol(counter), dict(once.assignments)
        onward = assignments.pop(counter, ex.ZERO)
        test, limit = trigger.args if trigger.op == "*" else (trigger, None)
        steady = (
            onward.op == "+" and own in onward.args and onward.names - {counter} <= self.constants
        )
        if not steady or counter in self.states or self.targets[counter] > 1:
            raise InputError(_ONLY_TIME)
        op, due = _threshold(test)
        ends = limit is None or (
            limit.op == "<=" and limit.args[0] is due and limit.args[1].names <= self.constants
        )
        if not (">" in op and ends and ex.is_affine([due, onward], [counter])):
            raise InputError(_ONLY_TIME)
        if not assignments.keys() <= self.states:
            raise InputError("an event that repeats may only change species")
        first = {counter: ex.number(self.values[counter])}
        at, second = (ex.substitute([due], {counter: v})[0] for v in (own, onward))
        at, second = ex.substitute([at, second], first)
        every = ex.build("-", second, at)
        if self.number(every) <= 0 or self.number(at) < 0 or (true_before and not self.number(at)):
            raise InputError("an event that repeats must begin after time 0, and move on")
        self.counters.add(counter)
        return dataclasses.replace(
            once,
            moment=at,
            read_at=at,
            assignments=assignments,
            every=every,
            until=limit and limit.args[1],
        )

    def together(self, one: Firing, other: Firing) -> bool:
        """Whether two firings both happen, at one moment."""
        same = self.number(one.moment) == self.number(other.moment)
        return same and all(self.number(firing.happens) for firing in (one, other))

    def _value_read(self, name: str, reader: Firing, set_to: Mapping[tuple[int, str], str]) -> Expr:
        """A parameter that events change, as one of them finds it."""
        value = ex.symbol(name)
        for place, other in enumerate(self.firings):
            if name not in other.assignments or other is reader:
                continue
            unsettled = other.moment.names or reader.read_at.names
            tied = self.together(reader, other) and not reader.reads_early
            if unsettled or tied:
                raise InputError(
                    f"using {name} is not supported where the order of the events that set it "
                    "is not fixed"
                )
            if other.moment.value < reader.read_at.value:
                value = ex.build("where", other.happens, ex.symbol(set_to[place, name]), value)
        return value

    def phases(self, fresh: Callable[[str], str]) -> tuple[dict[str, Expr], dict[str, str]]:
        """Definitions to add to the model, and the one that is each changed parameter's value."""
        lets: dict[str, Expr] = {}
        now: dict[str, str] = {}
        set_to: dict[tuple[int, str], str] = {}
        changing = self.targets.keys() - self.states - self.counters
        for place, firing in enumerate(self.firings):
            for name, value in firing.assignments.items():
                if name in self.states:
                    continue
                with located(f"the event {firing.event!r}"):
                    if name not in self.values or not (value.names | {name}) <= (
                        self.constants | changing | {SBML_TIME}
                    ):
                        raise InputError(
                            f"setting {name} is not supported: an event may only set a parameter, "
                            "from other parameters and the time"
                        )
                    read = {n: self._value_read(n, firing, set_to) for n in value.names & changing}
                set_to[place, name] = fresh(f"{name}_set")
                lets[set_to[place, name]] = ex.substitute(
                    [value], read | {SBML_TIME: firing.read_at}
                )[0]
                earlier = [one for one in self.firings[:place] if name in one.assignments]
                self._refuse_ties(name, firing, earlier)
                # Where times are parameters, an event listed earlier may come to be the later.
                overtaken = (
                    _all(one.happens, _order(">", one.moment, firing.moment), _begun(one))
                    for one in earlier
                )
                in_force = _all(firing.happens, _begun(firing), *map(_not, overtaken))
                before, now[name] = now.get(name, name), fresh(f"{name}_from_{len(earlier) + 1}")
                lets[now[name]] = ex.build(
                    "where", in_force, ex.symbol(set_to[place, name]), ex.symbol(before)
                )
        return lets, now

    def _refuse_ties(self, name: str, firing: Firing, earlier: list[Firing]) -> None:
        for other in earlier:
            priorities = {firing.priority, other.priority}
            ranked = len(priorities) == 2 and None not in priorities
            differ = firing.assignments[name] is not other.assignments[name]
            if differ and not ranked and self.together(firing, other):
                raise InputError(
                    f"the events {other.event!r} and {firing.event!r} set {name} at the same "
                    "time, and no priorities say which wins"
                )


def _begun(firing: Firing) -> Expr:
    return ex.build(">=", _CLOCK, firing.moment)
