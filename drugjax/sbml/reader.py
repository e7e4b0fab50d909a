"""SBML to a model's description."""

import math
import warnings
from collections import ChainMap, Counter
from pathlib import Path
from typing import Any

from drugjax.errors import DrugjaxWarning, InputError, located
from drugjax.model import expression as ex
from drugjax.model.description import in_dependency_order
from drugjax.model.expression import TIME, Expr
from drugjax.model.printer import to_text
from drugjax.sbml.annotation import read_notes
from drugjax.sbml.document import open_document
from drugjax.sbml.events import Timetable
from drugjax.sbml.mathml import SBML_TIME, Formulas
from drugjax.sbml.moves import read_moves

_ONLY_IN_NOTES = {"time_unit", "citation", "population", "start", "max_step"}
_SECONDS = {86_400: "day", 604_800: "week", 31_536_000: "year", 31_557_600: "year"}


class _Reader:
    """Gathers values and formulas by SBML identifier."""

    def __init__(self, sbml: Any) -> None:
        self.sbml = sbml
        self.formulas = Formulas(sbml.getListOfFunctionDefinitions())
        self.sizes = {
            c.getId(): ex.number(c.getSize() if c.isSetSize() else 1)
            for c in sbml.getListOfCompartments()
        }
        self.stoichiometries = {
            reference.getId(): ex.number(reference.getStoichiometry())
            for reaction in sbml.getListOfReactions()
            for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
            if reference.isSetId()
        }
        self.values = {
            p.getId(): p.getValue() if p.isSetValue() else math.nan
            for p in sbml.getListOfParameters()
        }
        self.states: dict[str, Expr] = {}  # what a reaction's rate is divided by
        self.lets: dict[str, Expr] = {}
        self.flows: dict[str, tuple[str | None, str | None, Expr]] = {}
        self.rate_rules: dict[str, str] = {}  # the flow that stands for each
        self.rates: dict[str, Expr] = {}  # in a formula, a reaction's name means its rate
        self.taken = {one.getId() for one in sbml.getListOfAllElements()}

    def fresh(self, name: str) -> str:
        while name in self.taken:
            name += "_"
        self.taken.add(name)
        return name

    def formula(self, element: Any, local: dict[str, Expr] | None = None) -> Expr:
        bound = ChainMap(local or {}, self.sizes, self.stoichiometries)
        return self.formulas.read(element and element.getMath(), bound)

    def read_species_and_rules(self) -> None:
        for species in self.sbml.getListOfSpecies():
            size = self.sizes.get(species.getCompartment(), ex.ONE)
            as_amount = species.getHasOnlySubstanceUnits()
            if species.isSetInitialAmount():
                value = species.getInitialAmount() / (1 if as_amount else size.value)
            else:
                value = (
                    species.getInitialConcentration()
                    if species.isSetInitialConcentration()
                    else math.nan
                )
                value *= size.value if as_amount else 1
            self.values[species.getId()] = value
            if not species.getConstant() and not species.getBoundaryCondition():
                self.states[species.getId()] = ex.ONE if as_amount else size
        for rule in self.sbml.getListOfRules():
            name = rule.getVariable()
            with located(f"the rule for {name}"):
                if rule.isAssignment():
                    self.lets[name] = self.formula(rule)
                    self.states.pop(name, None)
                    self.values.pop(name, None)
                else:
                    self.states[name] = ex.ONE
                    self.rate_rules[name] = self.fresh(f"change_of_{name}")
                    self.flows[self.rate_rules[name]] = (None, name, self.formula(rule))

    def read_initial_assignments(self) -> None:
        given = {}
        for one in self.sbml.getListOfInitialAssignments():
            with located(f"the initial assignment to {one.getSymbol()}"):
                given[one.getSymbol()] = self.formula(one)
        formulas = {**self.rates, **self.lets, **given}
        known = {name: ex.number(value) for name, value in self.values.items()} | {
            SBML_TIME: ex.ZERO
        }
        for name in in_dependency_order({name: value.names for name, value in formulas.items()}):
            known[name] = ex.substitute(
                [formulas[name]], {n: known[n] for n in formulas[name].names & known.keys()}
            )[0]
        for name in given:
            self.values[name] = known[name].value if known[name].op == "number" else math.nan
        if frozen := [name for name, value in given.items() if value.names]:
            warnings.warn(
                f"the initial assignments to {', '.join(frozen)} were computed once, "
                "and will not follow changes to the values that they use",
                DrugjaxWarning,
                stacklevel=2,
            )

    def read_reaction(self, reaction: Any) -> None:
        name, law, local = reaction.getId(), reaction.getKineticLaw(), {}
        for parameter in map(law.getParameter, range(law.getNumParameters())) if law else ():
            own = self.fresh(f"{name}_{parameter.getId()}")
            local[parameter.getId()], self.values[own] = ex.symbol(own), parameter.getValue()
        rate = self.rates[name] = self.formula(law, local)
        net: Counter[str] = Counter()
        for sign, references in (
            (-1, reaction.getListOfReactants()),
            (1, reaction.getListOfProducts()),
        ):
            for reference in references:
                if math.isnan(reference.getStoichiometry()):
                    raise InputError(f"{reference.getSpecies()} has no stoichiometry")
                net[reference.getSpecies()] += sign * reference.getStoichiometry()
        rates = {
            species: ex.build(
                "/", ex.build("*", ex.number(abs(change)), rate), self.states[species]
            )
            for species, change in sorted(net.items(), key=lambda pair: pair[1])
            if change and species in self.states
        }
        ends = list(rates)
        if len(ends) == 2 and net[ends[0]] < 0 < net[ends[1]] and rates[ends[0]] is rates[ends[1]]:
            self.flows[name] = (ends[0], ends[1], rates[ends[0]])
            return
        for species, own_rate in rates.items():
            source, target = (species, None) if net[species] < 0 else (None, species)
            self.flows[name if len(ends) == 1 else self.fresh(f"{name}_{species}")] = (
                source,
                target,
                own_rate,
            )


def _time_unit(sbml: Any) -> str:
    definition = sbml.getUnitDefinition(sbml.getTimeUnits() or "time")
    if definition is None or definition.getNumUnits() != 1:
        return ""
    unit = definition.getUnit(0)
    return _SECONDS.get(unit.getMultiplier() * 10 ** unit.getScale(), "")


def read_sbml(path: Path) -> dict[str, Any]:
    document = open_document(path)
    sbml = document.getModel()
    reader = _Reader(sbml)
    reader.read_species_and_rules()
    for reaction in sbml.getListOfReactions():
        with located(f"the reaction {reaction.getId()!r}"):
            reader.read_reaction(reaction)
    reader.read_initial_assignments()
    timetable = Timetable(
        sbml, reader.formula, reader.values, reader.states.keys(), reader.rates | reader.lets
    )
    notes = read_notes(sbml)
    renamed = {TIME: reader.fresh("t_"), **notes.names}
    moves = read_moves(timetable, reader.fresh)
    start = ex.number(notes.start or 0)
    since_start = ex.symbol(SBML_TIME)
    clock = {ex.build("+", since_start, start): ex.symbol(TIME)}
    clock[since_start] = ex.build("-", ex.symbol(TIME), start)
    phases, now = timetable.phases(reader.fresh)
    lets = reader.lets
    formulas = (*lets.values(), *reader.rates.values(), *(f[2] for f in reader.flows.values()))
    counts = (move["count"] for move in moves.values())
    used = frozenset().union(*(one.names for one in (*formulas, *counts, *phases.values())))
    if counters := sorted(used & timetable.counters):
        raise InputError(f"{counters[0]} counts an event's repeats, so nothing else may use it")
    tallies = {
        n: reader.rate_rules[n] for n in notes.tallies if n in reader.rate_rules.keys() - used
    }
    tallies = {
        n: flow for n, flow in tallies.items() if not (reader.values[n] or timetable.targets[n])
    }
    tally_rates = {name: reader.flows.pop(flow)[2] for name, flow in tallies.items()}
    lets |= {name: rate for name, rate in reader.rates.items() if name in used}

    def own(identifier: Any) -> Any:
        return renamed.get(identifier, identifier)

    def text(value: Expr, current: dict[str, str]) -> str:
        names = {ex.symbol(n): ex.symbol(current.get(n) or own(n)) for n in value.names}
        return to_text(ex.replace([value], names | clock)[0])

    def event(move: dict[str, Any]) -> dict[str, Any]:
        moments = {key: ex.build("+", move[key], start) for key in ("at", "until") if move[key]}
        given = {key: value for key, value in (move | moments).items() if value is not None}
        return {k: text(v, now) if isinstance(v, Expr) else own(v) for k, v in given.items()}

    parameters = {
        own(name): {
            "value": value,
            "range": [0.0 if value >= 0 else -math.inf, math.inf],
            **(notes.parameters[name].model_dump() if name in notes.parameters else {}),
        }
        for name, value in reader.values.items()
        if name not in reader.states and name not in timetable.counters
    }
    species = [one for one in sbml.getListOfSpecies() if one.getId() in reader.states]
    return {
        "name": notes.title_of(sbml) or sbml.getId() or path.stem,
        "time_unit": _time_unit(sbml),
        **notes.model_dump(include=_ONLY_IN_NOTES, exclude_none=True),
        "users": [own(name) for name in notes.users],
        "compartments": {
            own(name): reader.values.get(name, math.nan)
            for name in reader.states
            if name not in tallies
        },
        "labels": {
            own(one.getId()): notes.title_of(one)
            for one in species
            if notes.title_of(one) not in ("", own(one.getId()))
        },
        "parameters": parameters,
        "let": {name: text(value, {}) for name, value in phases.items()}
        | {own(name): text(value, now) for name, value in lets.items()},
        "flows": {
            notes.flows.get(name, name): {
                "from": own(source),
                "to": own(target),
                "rate": text(rate, now),
                "new": name in notes.new,
            }
            for name, (source, target, rate) in reader.flows.items()
        },
        "events": {name: event(move) for name, move in moves.items()},
        "tallies": {own(name): text(rate, now) for name, rate in tally_rates.items()},
    }
