"""SBML to a model's description. Whatever would change the results and is unsupported is
refused.
"""

import json
import math
import re
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

from drugjax.errors import DrugjaxWarning, InputError, located
from drugjax.model import expression as ex
from drugjax.model.description import in_dependency_order
from drugjax.model.expression import TIME, Expr
from drugjax.model.printer import to_text
from drugjax.sbml.mathml import NAMESPACE, SBML_TIME, from_math, libsbml
from drugjax.text import MEGABYTE, decode, read_bytes

MAX_BYTES = 20 * MEGABYTE
_MAX_XML_DEPTH = 400
_SECONDS = {86_400: "day", 604_800: "week", 31_536_000: "year", 31_557_600: "year"}


def _open(path: Path) -> Any:
    text = re.sub(r"^\s*<\?xml[^>]*\?>", "", decode(read_bytes(path, MAX_BYTES)))
    if "<!ENTITY" in text:
        raise InputError("XML entity declarations are not supported")
    depth = 0
    for closing, inside in re.findall(r"<(/?)([A-Za-z][^<>]*)>", text):
        depth += -1 if closing else not inside.endswith("/")
        if depth > _MAX_XML_DEPTH:  # libSBML's reader would overflow its stack
            raise InputError(f"its elements may be nested {_MAX_XML_DEPTH} deep at most")
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{text}')
    for error in map(document.getError, range(document.getNumErrors())):
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR:
            raise InputError(
                f"it is not valid SBML, at line {error.getLine()}: {error.getShortMessage()}"
            )
    if document.getModel() is None:
        raise InputError("it holds no SBML model")
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        name = plugin.getPackageName()
        if name == "fbc" or (
            document.getLevel() == 3
            and document.getPackageRequired(name)
            and name != "l3v2extendedmath"
        ):
            raise InputError(f"the SBML package {name!r} is not supported")
    return document


def _refuse_unsupported(sbml: Any) -> None:
    changed = {rule.getVariable() for rule in sbml.getListOfRules()}
    references = [
        (reaction, reference)
        for reaction in sbml.getListOfReactions()
        for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
    ]
    assigned = changed | {one.getSymbol() for one in sbml.getListOfInitialAssignments()}
    unsupported = {
        "algebraic rule": [
            r.getId() or libsbml.formulaToL3String(r.getMath())
            for r in sbml.getListOfRules()
            if r.isAlgebraic()
        ],
        "constraint": [
            c.getId() or libsbml.formulaToL3String(c.getMath()) for c in sbml.getListOfConstraints()
        ],
        "fast reaction": [
            r.getId() for r in sbml.getListOfReactions() if r.isSetFast() and r.getFast()
        ],
        "changing size of the compartment": [
            c.getId() for c in sbml.getListOfCompartments() if c.getId() in assigned
        ],
        "conversion factor": [
            one.getConversionFactor()
            for one in (sbml, *sbml.getListOfSpecies())
            if one.isSetConversionFactor()
        ],
        "computed stoichiometry of": [
            r.getId()
            for r, ref in references
            if ref.isSetStoichiometryMath() or ref.getId() in assigned
        ],
    }
    for kind, names in unsupported.items():
        if names:
            raise InputError(f"the {kind} {names[0]!r} is not supported")


class _Reader:
    """Gathers values and formulas by SBML identifier."""

    def __init__(self, sbml: Any) -> None:
        self.sbml = sbml
        self.functions = {one.getId(): one for one in sbml.getListOfFunctionDefinitions()}
        self.sizes = {
            c.getId(): ex.number(c.getSize() if c.isSetSize() else 1)
            for c in sbml.getListOfCompartments()
        }
        self.values = {
            p.getId(): p.getValue() if p.isSetValue() else math.nan
            for p in sbml.getListOfParameters()
        }
        self.states: dict[str, Expr] = {}  # what a reaction's rate is divided by
        self.lets: dict[str, Expr] = {}
        self.flows: dict[str, tuple[str | None, str | None, Expr]] = {}
        self.timed: dict[str, Expr] = {}
        self.taken = {one.getId() for one in sbml.getListOfAllElements()}

    def fresh(self, name: str) -> str:
        while name in self.taken:
            name += "_"
        self.taken.add(name)
        return name

    def formula(self, element: Any, local: dict[str, Expr] | None = None) -> Expr:
        return from_math(
            element and element.getMath(), self.functions, {**self.sizes, **(local or {})}
        )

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
                    self.flows[self.fresh(f"change_of_{name}")] = (None, name, self.formula(rule))

    def read_initial_assignments(self) -> None:
        given = {}
        for one in self.sbml.getListOfInitialAssignments():
            with located(f"the initial assignment to {one.getSymbol()}"):
                given[one.getSymbol()] = self.formula(one)
        formulas = {**self.lets, **given}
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
        rate = self.formula(law, local)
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

    def _moment(self, event: Any, constants: set[str]) -> Expr | None:
        """When an event takes effect; None if it never does."""
        trigger, time = self.formula(event.getTrigger()), ex.symbol(SBML_TIME)
        left, right = trigger.args if trigger.op in (">", ">=", "<", "<=") else (None, None)
        clock, moment = (left, right) if trigger.op in (">", ">=") else (right, left)
        delay = self.formula(event.getDelay()) if event.isSetDelay() else ex.ZERO
        if clock is not time or moment is None or not (moment.names | delay.names) <= constants:
            raise InputError("only triggers of the form time > constant are supported")
        first = ex.substitute(
            [moment], {name: ex.number(self.values[name]) for name in moment.names}
        )[0].value
        already = first < 0 or (first == 0 and "=" in trigger.op)
        if already and (self.sbml.getLevel() < 3 or event.getTrigger().getInitialValue()):
            return None
        return ex.build("+", ex.ZERO if first < 0 else moment, delay)

    def read_events(self) -> None:
        events = list(self.sbml.getListOfEvents())
        targets = {
            one.getVariable() for event in events for one in event.getListOfEventAssignments()
        }
        constants = set(self.values) - set(self.states) - targets
        steps: dict[str, dict[Expr, Expr]] = {}
        for event in events:
            with located(f"the event {event.getId() or event.getName()!r}"):
                moment = self._moment(event, constants)
                for one in event.getListOfEventAssignments():
                    name, value = one.getVariable(), self.formula(one)
                    if (
                        name in self.states
                        or name not in self.values
                        or not value.names <= constants
                    ):
                        raise InputError(
                            f"setting {name} is not supported: an event may only set a parameter "
                            "to a constant"
                        )
                    if moment and steps.setdefault(name, {}).setdefault(moment, value) is not value:
                        raise InputError(
                            f"two events that set {name} at the same time are not supported"
                        )
        for name, changes in steps.items():
            if len(changes) > 1 and any(moment.names for moment in changes):
                raise InputError(
                    f"several events that set {name} at times given by parameters are not supported"
                )
            current = ex.symbol(name)
            for moment in sorted(changes, key=lambda moment: moment.value):
                current = ex.build(
                    "where", ex.build(">=", ex.symbol(SBML_TIME), moment), changes[moment], current
                )
            self.timed[name] = current


def _annotation(sbml: Any) -> dict[str, Any]:
    root = sbml.getAnnotation()
    for child in map(root.getChild, range(root.getNumChildren())) if root else ():
        if child.getURI() == NAMESPACE:
            try:
                return dict(json.loads(child.getChild(0).getCharacters()))
            except (ValueError, TypeError):
                raise InputError("its drugjax annotation is damaged") from None
    return {}


def _time_unit(sbml: Any) -> str:
    definition = sbml.getUnitDefinition(sbml.getTimeUnits() or "time")
    if definition is None or definition.getNumUnits() != 1:
        return ""
    unit = definition.getUnit(0)
    return _SECONDS.get(unit.getMultiplier() * 10 ** unit.getScale(), "")


def read_sbml(path: Path) -> dict[str, Any]:
    document = _open(path)
    sbml = document.getModel()
    _refuse_unsupported(sbml)
    reader = _Reader(sbml)
    reader.read_species_and_rules()
    reader.read_initial_assignments()
    for reaction in sbml.getListOfReactions():
        with located(f"the reaction {reaction.getId()!r}"):
            reader.read_reaction(reaction)
    reader.read_events()
    notes = _annotation(sbml)
    renamed = {TIME: reader.fresh("t_"), SBML_TIME: TIME, **notes.get("names", {})}
    now = {name: reader.fresh(f"{name}_now") for name in reader.timed}

    def own(identifier: Any) -> Any:
        return renamed.get(identifier, identifier)

    def text(value: Expr, current: dict[str, str]) -> str:
        return to_text(
            ex.substitute([value], {n: ex.symbol(current.get(n) or own(n)) for n in value.names})[0]
        )

    parameters = {
        own(name): {
            "value": value,
            "range": [0.0 if value >= 0 else -math.inf, math.inf],
            **notes.get("parameters", {}).get(name, {}),
        }
        for name, value in reader.values.items()
        if name not in reader.states
    }
    species = [one for one in sbml.getListOfSpecies() if one.getId() in reader.states]
    return {
        "name": sbml.getName() or sbml.getId() or path.stem,
        "time_unit": _time_unit(sbml),
        **{key: notes[key] for key in ("time_unit", "citation", "population") if key in notes},
        "users": [own(name) for name in notes.get("users", ())],
        "compartments": {own(name): reader.values.get(name, math.nan) for name in reader.states},
        "labels": {
            own(one.getId()): one.getName()
            for one in species
            if one.getName() not in ("", own(one.getId()))
        },
        "parameters": parameters,
        "let": {now[name]: text(value, {}) for name, value in reader.timed.items()}
        | {own(name): text(value, now) for name, value in reader.lets.items()},
        "flows": {
            notes.get("flows", {}).get(name, name): {
                "from": own(source),
                "to": own(target),
                "rate": text(rate, now),
                "new": name in notes.get("new", ()),
            }
            for name, (source, target, rate) in reader.flows.items()
        },
    }
