"""What a model must satisfy, checked once when it is built."""

import math

from drugjax.errors import InputError, located, require_known
from drugjax.model import expression as ex
from drugjax.model.equations import Equations, series_names
from drugjax.model.expression import TIME, Expr
from drugjax.model.flows import Event, Jump
from drugjax.model.parser import check_name
from drugjax.model.strata import MAX_CELLS

MAX_COMPARTMENTS = 200
MAX_PARAMETERS = 1_000
MAX_FLOWS = 2_000
MAX_EVENTS = 200
MAX_OPERATIONS = 50_000
MAX_VALUES = 30_000_000


def check_sizes(equations: Equations) -> None:
    """The limits that can be checked before any array is made."""
    values = sum(math.prod(equations.shape_of(name)) for name in equations.parameters)
    for kind, count, limit in (
        ("compartments", len(equations.compartments), MAX_COMPARTMENTS),
        ("parameters", len(equations.parameters), MAX_PARAMETERS),
        ("flows", len(equations.declared), MAX_FLOWS),
        ("events", len(equations.events), MAX_EVENTS),
        ("cells", equations.size, MAX_CELLS),
        ("values among its parameters", values, MAX_VALUES),
    ):
        if count > limit:
            raise InputError(f"a model may have {limit:,} {kind} at most, not {count:,}")


def _check_names(equations: Equations) -> None:
    hidden = {own for name in equations.series for own in series_names(name)}
    parameters = [name for name in equations.parameters if name not in hidden]
    names = [*equations.compartments, *parameters, *equations.series, *dict(equations.lets)]
    tallies = dict(equations.tallies)
    for group in ([*names, *tallies], equations.users):
        seen: set[str] = set()
        for name in group:
            check_name(name)
            if name in seen:
                raise InputError(f"the name {name!r} is used twice")
            seen.add(name)
    with located("users"):
        require_known("compartment", equations.users, equations.compartments)
    written: list[tuple[str, Expr]] = [
        *((f"let.{name}", value) for name, value in equations.lets),
        *((f"flows.{name}", flow.amount) for name, flow in equations.declared),
        *((f"events.{name}", value) for name, event in equations.events for value in event.values),
        *((f"tallies.{name}", value) for name, value in tallies.items()),
    ]
    known = dict.fromkeys(names)
    for place, value in written:
        with located(place):
            if used := sorted(value.names & tallies.keys()):
                raise InputError(
                    f"{used[0]} is a tally, which nothing may use; make it a compartment"
                )
            require_known("name", sorted(value.names - {TIME} - hidden), known)


def _check_numbers(event: Event) -> None:
    for key, high in (("share", 1.0), ("count", math.inf), ("every", math.inf)):
        value = ex.replace([getattr(event, key) or ex.ONE], {})[0]
        never = key == "every" and value is ex.ZERO
        if value.op == "number" and (never or not 0 <= value.value <= high):
            allowed = {"share": "between 0 and 1", "count": "at least 0", "every": "above 0"}
            raise InputError(f"{key} must be {allowed[key]}, not {value.value:g}")


def _check_timing(equations: Equations, jump: Jump) -> None:
    for value in (*jump.at, *filter(None, (jump.every, jump.until))):
        if not value.names.isdisjoint({TIME, *equations.compartments}):
            raise InputError("its times may depend on parameters, but not on t or the state")
        axes = set(equations.axes(value))
        if axes and len(jump.at) > 1:
            raise InputError(f"a list of times cannot be by {min(axes)}")
        if stray := [axis for flow in jump.transfers for axis in sorted(axes - set(flow.axes))]:
            raise InputError(f"its time is by {stray[0]}, but the people that it moves are not")


def check(equations: Equations) -> None:
    check_sizes(equations)
    if not equations.compartments or not (equations.declared or equations.events):
        raise InputError("a model needs at least one compartment and one flow")
    if equations.max_step is not None and not 0 < equations.max_step < math.inf:
        raise InputError(f"max_step must be above 0, not {equations.max_step}")
    _check_names(equations)
    for flow in equations.flows:
        if flow.new and equations.users and flow.target not in equations.users:
            raise InputError(
                f"flows.{flow.name}: it is marked new, so it must lead to one of {equations.users}"
            )
    for (name, event), jump in zip(equations.events, equations.jumps, strict=True):
        with located(f"events.{name}"):
            _check_numbers(event)
            _check_timing(equations, jump)
    if len(ex.walk([*equations.rates, *equations.tally_rates.values()])) > MAX_OPERATIONS:
        raise InputError(f"a model's rates may have {MAX_OPERATIONS:,} operations at most")
    check_sizes(equations.with_tallies())
