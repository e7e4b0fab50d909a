"""From a checked model file to plain data: tables read, dates on the clock, its base merged in."""

import datetime as dt
import itertools
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from drugjax.errors import DrugjaxWarning, InputError, located
from drugjax.files import model_schema as schema
from drugjax.files.model_tables import Tables
from drugjax.files.table_keys import Moment, SeriesKeys
from drugjax.files.toml import Section, beside
from drugjax.model.strata import Strata
from drugjax.tables.clock import Clock
from drugjax.tables.strata_table import read_levels

_SINGLE = ("name", "time_unit", "citation", "population", "users", "levers", "max_step")
# A name is defined in one of these, so a file that redefines it takes it out of its base's others.
_DEFINITIONS = ("parameters", "inputs", "let")
_SECTIONS = (
    "strata",
    "compartments",
    "labels",
    "units",
    *_DEFINITIONS,
    "flows",
    "events",
    "tallies",
)


@dataclass(frozen=True)
class Contents:
    description: dict[str, Any]
    origin: dt.date | None = None  # the date to which the model's clock is tied
    headings: Mapping[str, str] = field(default_factory=dict)

    def clock(self, start: Moment | None) -> Clock:
        """The clock for a file that uses this model from `start`."""
        clock = Clock(self.description.get("time_unit", ""), start or 0.0)
        # Days are counted from the model's own date, since its events and inputs are.
        tied = self.origin and (start is None or not clock.counts_years)
        return Clock(clock.unit, self.origin) if tied and self.origin else clock


def _written(entry: Section, *keys: str) -> dict[str, Any]:
    return entry.model_dump(by_alias=True, exclude_none=True, include=set(keys) or None)


def _strata(document: schema.ModelFile, path: Path) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, entry in document.strata.items():
        with located(f"strata.{name}"):
            if isinstance(entry, schema.LevelsFromTable):
                found[name] = read_levels(beside(path, entry.data), entry.column, entry.options())
            else:
                found[name] = entry if isinstance(entry, list) else _written(entry)
    return found


def _with_value(
    entry: dict[str, Any], inherited: Mapping[str, Any] | None, strata: Strata
) -> dict[str, Any]:
    """An entry without a value keeps its base's, which is repeated in the levels that it adds."""
    if "value" in entry:
        return entry
    if inherited is None:
        raise InputError("it needs a value, or data")
    if "by" not in entry or not inherited.get("by"):
        return {**inherited, **entry}
    old, new = strata.declared(inherited["by"]), strata.declared(entry["by"])
    if lost := [axis for axis in old if axis not in new]:
        raise InputError(f"the base gives it by {lost[0]}, so it needs a new value")
    value = strata.compact(strata.expand(strata.filled(inherited["value"], old), old), new)
    return {**inherited, **entry, "value": value.tolist()}


def _explicit(given: Any, strata: Strata) -> dict[str, Any]:
    """A base's compartment, with the strata of its value named, since more may be added."""
    entry = dict(given) if isinstance(given, Mapping) else {"value": given}
    if isinstance(entry["value"], list | Mapping):
        only = entry.get("only", strata.names)
        entry.setdefault("by", [name for name in strata.names if name in only])
    return entry


def _compartment(entry: Section, tables: Tables, inherited: Mapping[str, Any] | None) -> Any:
    found = _written(entry, "only") if isinstance(entry, SeriesKeys) else _written(entry)
    if isinstance(entry, SeriesKeys):
        only = tables.strata.declared(found["only"]) if "only" in found else tables.strata.names
        found |= tables.values(entry, tables.strata.ordered(only))
    if inherited and "only" in inherited:
        found.setdefault("only", inherited["only"])
    return _with_value(found, inherited, tables.strata)


def _parameter(entry: Section, tables: Tables, inherited: Mapping[str, Any] | None) -> Any:
    if isinstance(entry, SeriesKeys):
        found = _written(entry, "range", "about") | tables.values(entry)
    else:
        found = _with_value(_written(entry), inherited, tables.strata)
    return {key: v for key, v in (inherited or {}).items() if key in ("range", "about")} | found


def _by_time(values: Any, count: int) -> list[Any]:
    """Series that are listed by label, as one table by label for each time."""
    if isinstance(values, Mapping):
        series = {label: _by_time(own, count) for label, own in values.items()}
        return [{label: own[time] for label, own in series.items()} for time in range(count)]
    if not isinstance(values, list) or len(values) != count:
        given = len(values) if isinstance(values, list) else 1
        raise InputError(f"there are {count} times, but {given} values")
    return values


def _input(entry: schema.Input | schema.InputFromTable, tables: Tables) -> dict[str, Any]:
    if isinstance(entry, schema.InputFromTable):
        return _written(entry, "interpolate") | tables.series(entry)
    axes = tables.strata.declared(entry.by)
    if not axes and any(not isinstance(v, float) for v in _by_time(entry.values, len(entry.times))):
        raise InputError("it has several values at a time, so it needs by, the strata they are for")
    values = [tables.strata.filled(own, axes) for own in _by_time(entry.values, len(entry.times))]
    times = tables.clock.times_of_moments(entry.times)
    return _written(entry, "by", "interpolate") | {
        "times": times,
        "values": np.array(values).tolist(),
    }


def _event(entry: schema.Event, clock: Clock, has_start: bool) -> dict[str, Any]:
    found = _written(entry)
    written = [*(entry.at if isinstance(entry.at, list) else [entry.at]), entry.until]
    dates = [when for when in written if isinstance(when, dt.date)]
    times = dict(zip(dates, clock.times_of_moments(dates), strict=True))
    if dates and not has_start:
        warnings.warn(
            f"an event is dated {dates[0]}, but the model has no start, so it starts in the year 0",
            DrugjaxWarning,
            stacklevel=2,
        )
    *at, until = (times[when] if isinstance(when, dt.date) else when for when in written)
    found["at"] = at if isinstance(entry.at, list) else at[0]
    return found if until is None else found | {"until": until}


def _inherited(document: schema.ModelFile, base: Contents) -> dict[str, Any]:
    """A copy of the base, without the names that the file defines in another section."""
    old = base.description
    units = (old.get("time_unit"), document.time_unit)
    if len({unit.casefold().removesuffix("s") for unit in units if unit}) > 1:
        raise InputError(f"time_unit: the base's rates are per {old['time_unit']}, so it must stay")
    if document.origin and base.origin not in (None, document.origin):
        raise InputError(f"origin: the base counts its time from {base.origin}, so it must stay")
    found = old | {key: dict(old.get(key, {})) for key in _SECTIONS}
    strata = Strata.of(found["strata"])
    found["compartments"] = {n: _explicit(v, strata) for n, v in found["compartments"].items()}
    for key, other in itertools.permutations(_DEFINITIONS, 2):
        found[key] = {n: v for n, v in found[key].items() if n not in getattr(document, other)}
    if "levers" in found:
        found["levers"] = [name for name in found["levers"] if name not in document.let]
    return found


def _require_new_values(document: schema.ModelFile, old: Mapping[str, Any], strata: Strata) -> None:
    """A base's list of values must not pass to other levels that happen to be as many."""
    changed = {n for n, labels in Strata.of(old["strata"]).items if strata.levels[n] != labels}
    for key in ("compartments", "parameters", "inputs"):
        for name, entry in old[key].items():
            own = getattr(document, key).get(name)
            replaced = own and own.model_fields_set & {"value", "values", "data"}
            by = [stratum for stratum in entry.get("by", ()) if stratum in changed]
            if by and not replaced and not isinstance(entry.get("value"), float):
                raise InputError(
                    f"strata.{by[0]}: the base has {name} for other levels; give it new values"
                )


def _plainest(entry: dict[str, Any]) -> Any:
    bare = entry.keys() == {"value"} and not isinstance(entry["value"], dict)
    return entry["value"] if bare else entry


def contents_of(document: schema.ModelFile, path: Path, base: Contents | None) -> Contents:
    for key in () if base else ("name", "compartments", "flows"):
        if key not in document.model_fields_set:
            raise InputError(f"the key {key} is missing")
    base = base or Contents({})
    old = _inherited(document, base)
    merged = {**old, "name": path.stem, **_written(document, *_SINGLE)}
    merged["strata"] = old["strata"] | _strata(document, path)
    strata = Strata.of(merged["strata"])
    _require_new_values(document, old, strata)
    headings = {n: h for n, h in base.headings.items() if n not in document.strata} | {
        name: entry.column
        for name, entry in document.strata.items()
        if isinstance(entry, schema.LevelsFromTable)
    }
    origin = document.origin or base.origin
    clock = Contents(merged, origin).clock(document.start)
    if document.start is not None:
        with located("start"):
            merged["start"] = clock.time_of(document.start)
    tables = Tables(path, clock, strata, headings)
    readers: dict[str, Callable[[Any, Any], Any]] = {
        "compartments": lambda entry, inherited: _compartment(entry, tables, inherited),
        "parameters": lambda entry, inherited: _parameter(entry, tables, inherited),
        "inputs": lambda entry, _: _input(entry, tables),
        "flows": lambda entry, _: _written(entry),
        "events": lambda entry, _: _event(entry, clock, "start" in merged),
    }
    for key in _SECTIONS[1:]:
        read = readers.get(key, lambda entry, _: entry)
        for name, entry in getattr(document, key).items():
            with located(f"{key}.{name}"):
                merged[key][name] = read(entry, merged[key].get(name))
    merged["compartments"] = {n: _plainest(entry) for n, entry in merged["compartments"].items()}
    return Contents(merged, clock.origin if isinstance(clock.origin, dt.date) else origin, headings)
