"""A model as SBML Level 3 Version 2."""

import math
import re
from collections import Counter
from typing import Any

from drugjax.model import expression as ex
from drugjax.model.description import describe
from drugjax.model.expression import TIME, Expr
from drugjax.model.model import Model, start_of, unpack
from drugjax.model.parser import NAME
from drugjax.sbml.annotation import set_title, write_notes
from drugjax.sbml.mathml import libsbml, to_math, to_test
from drugjax.sbml.scalars import Move, in_turn, scalars_of

_NOW = ex.symbol(TIME)


class _Writer:
    """SBML's clock begins at 0, so the model's time is that plus its start."""

    def __init__(self, sbml: Any, model: Model) -> None:
        self.sbml, self.model, self.start = sbml, model, ex.number(start_of(model))
        self.equations, self.flows, self.tallies, self.moves = scalars_of(model)
        own = self.equations
        whole, parameters, initial = unpack(model)
        self.values = dict(
            zip(whole.inputs, map(float, whole.join(parameters, initial)), strict=True)
        )
        self.taken: set[str] = set()
        self.titles: dict[str, str] = {}
        names = (*own.compartments, *own.parameters, *dict(own.lets), *self.tallies)
        # Names that are identifiers already come first, and so keep them.
        order = sorted(names, key=lambda name: not (name.isascii() and name.isidentifier()))
        self.ids = {name: self.identifier(name) for name in order}

    def identifier(self, name: str) -> str:
        plain = re.sub(r"[\[ ,]+", "_", name.removesuffix("]"))
        identifier = re.sub(r"[^A-Za-z0-9_]|^(?=\d)", "_", plain) or "_"
        while identifier in self.taken:
            identifier += "_"
        self.taken.add(identifier)
        return identifier

    def math(self, value: Expr) -> Any:
        return to_math(ex.substitute([value], {TIME: ex.build("+", _NOW, self.start)})[0], self.ids)

    def parameter(self, name: str, value: float | None, *, constant: bool = False) -> str:
        parameter = self.sbml.createParameter()
        parameter.setId(self.ids[name])
        parameter.setConstant(constant)
        if "[" in name:
            set_title(parameter, name)
        if value is not None:
            parameter.setValue(value)
        return self.ids[name]

    def write_quantities(self) -> None:
        own, sbml = self.equations, self.sbml
        place = sbml.createCompartment()
        place.setId(self.identifier("population"))
        place.setSize(1)
        place.setConstant(True)
        for name in own.compartments:
            species = sbml.createSpecies()
            species.setId(self.ids[name])
            self.titles |= set_title(species, self.model.labels.get(name, name))
            species.setCompartment(place.getId())
            species.setInitialAmount(self.values[name])
            species.setHasOnlySubstanceUnits(True)
            species.setBoundaryCondition(False)
            species.setConstant(False)
        for name in own.parameters:
            self.parameter(name, self.values[name], constant=True)
        for create, rules, first in (
            (sbml.createAssignmentRule, own.lets, None),
            (sbml.createRateRule, self.tallies.items(), 0.0),
        ):
            for name, value in rules:
                rule = create()
                rule.setVariable(self.parameter(name, first))
                rule.setMath(self.math(value))

    def write_reactions(self, keep_names: bool) -> tuple[dict[str, str], list[str]]:
        """Each reaction's name in the model, and those that create users."""
        own, flows, new = self.equations, {}, []
        spread = {name for name, flow in own.declared if flow.source == "*"}
        sharing = Counter(name for name, _ in self.flows)
        for name, flow in self.flows:
            reaction = self.sbml.createReaction()
            title = f"{name}_{flow.source}" if name in spread or sharing[name] > 1 else name
            if "[" in name and sharing[name] > 1:
                title = f"{name.partition('[')[0]}_{flow.source}"
            reaction.setId(self.identifier(title))
            reaction.setReversible(False)
            if keep_names:
                flows[reaction.getId()] = title
            new += [reaction.getId()] * flow.new
            for end, create in (
                (flow.source, reaction.createReactant),
                (flow.target, reaction.createProduct),
            ):
                if end is not None:
                    reference = create()
                    reference.setSpecies(self.ids[end])
                    reference.setStoichiometry(1)
                    reference.setConstant(True)
            for other in sorted(
                flow.rate.names & set(own.compartments) - {flow.source, flow.target}
            ):
                reaction.createModifier().setSpecies(self.ids[other])
            reaction.createKineticLaw().setMath(self.math(flow.rate))
        return flows, new

    def write_event(self, move: Move, priority: int) -> None:
        event = self.sbml.createEvent()
        event.setId(self.identifier(move.name))
        event.setUseValuesFromTriggerTime(False)
        event.createPriority().setMath(self.math(ex.number(priority)))
        changes = {
            end: ex.build(op, ex.symbol(end), move.amount)
            for end, op in ((move.source, "-"), (move.target, "+"))
            if end is not None
        }
        due = ex.build("-", move.at, self.start)
        first, tests = float(ex.evaluate([due], self.values)[0]), []
        if move.every is not None:
            count = f"{event.getId()} count"
            self.ids[count] = self.identifier(count)
            passed = math.ceil(-first / float(ex.evaluate([move.every], self.values)[0]) - 1e-9)
            self.parameter(count, max(passed, 0))
            changes[count] = ex.build("+", ex.symbol(count), ex.ONE)
            due = ex.build("+", due, ex.build("*", ex.symbol(count), move.every))
            if move.until is not None:
                # A hair more, so that rounding does not lose the last.
                last = ex.build("+", move.until, ex.build("*", ex.number(1e-9), move.every))
                tests.append(ex.build("<=", due, ex.build("-", last, self.start)))
        trigger = event.createTrigger()
        trigger.setInitialValue(first < 0 and move.every is None)
        trigger.setPersistent(True)
        trigger.setMath(to_test([ex.build(">=", _NOW, due), *tests], self.ids))
        for name, value in changes.items():
            assignment = event.createEventAssignment()
            assignment.setVariable(self.ids[name])
            assignment.setMath(self.math(value))


def sbml_text(model: Model) -> str:
    description, document = describe(model), libsbml.SBMLDocument(3, 2)
    writer = _Writer(sbml := document.createModel(), model)
    equations, ids = writer.equations, writer.ids
    writer.titles |= set_title(sbml, description["name"])
    writer.write_quantities()
    flows, new = writer.write_reactions("strata" not in description)
    moves = in_turn(writer.moves, writer.values)
    for place, move in enumerate(moves):
        writer.write_event(move, len(moves) - place)
    kept = ("time_unit", "citation", "population", "start", "max_step")
    declared = {
        name: description["parameters"][name.partition("[")[0]] for name in equations.parameters
    }
    notes: dict[str, object] = {
        **{key: description[key] for key in kept if key in description},
        "names": {
            own: name for name, own in ids.items() if own != name and re.fullmatch(NAME, name)
        },
        "flows": {identifier: name for identifier, name in flows.items() if identifier != name},
        "users": [ids[name] for name in equations.users],
        "new": new,
        "titles": writer.titles,
        "tallies": [ids[name] for name in writer.tallies],
        "parameters": {
            ids[n]: {"range": p["range"], "about": p["about"]} for n, p in declared.items()
        },
    }
    write_notes(sbml, notes)
    return str(libsbml.writeSBMLToString(document))
