"""A model as SBML Level 3 Version 2."""

import re

from drugjax.model.description import describe
from drugjax.model.model import Model, equations_of
from drugjax.sbml.annotation import set_title, write_notes
from drugjax.sbml.mathml import libsbml, to_math


def _identifier(name: str, taken: set[str]) -> str:
    identifier = re.sub(r"[^A-Za-z0-9_]|^(?=\d)", "_", name) or "_"
    while identifier in taken:
        identifier += "_"
    taken.add(identifier)
    return identifier


def sbml_text(model: Model) -> str:
    description, equations = describe(model), equations_of(model)
    document = libsbml.SBMLDocument(3, 2)
    sbml = document.createModel()
    titles = set_title(sbml, description["name"])
    taken: set[str] = set()
    names = (*equations.compartments, *equations.parameters, *equations.definitions)
    ids = {name: _identifier(name, taken) for name in sorted(names, key=lambda n: not n.isascii())}
    place = sbml.createCompartment()
    place.setId(_identifier("population", taken))
    place.setSize(1)
    place.setConstant(True)
    for name, value in description["compartments"].items():
        species = sbml.createSpecies()
        species.setId(ids[name])
        titles |= set_title(species, model.labels.get(name, name))
        species.setCompartment(place.getId())
        species.setInitialAmount(value)
        species.setHasOnlySubstanceUnits(True)
        species.setBoundaryCondition(False)
        species.setConstant(False)
    for name in (*equations.parameters, *equations.definitions):
        parameter = sbml.createParameter()
        parameter.setId(ids[name])
        parameter.setConstant(name in equations.parameters)
        if name in equations.parameters:
            parameter.setValue(description["parameters"][name]["value"])
    for name, value in equations.lets:
        rule = sbml.createAssignmentRule()
        rule.setVariable(ids[name])
        rule.setMath(to_math(value, ids))
    spread = {name for name, flow in equations.declared if flow.source == "*"}
    flows, new = {}, []
    for name, flow in equations.written_flows:
        reaction = sbml.createReaction()
        own = f"{name}_{flow.source}" if name in spread else name
        reaction.setId(_identifier(own, taken))
        reaction.setReversible(False)
        flows[reaction.getId()] = own
        new += [reaction.getId()] * flow.new
        for end, create in (
            (flow.source, reaction.createReactant),
            (flow.target, reaction.createProduct),
        ):
            if end is not None:
                reference = create()
                reference.setSpecies(ids[end])
                reference.setStoichiometry(1)
                reference.setConstant(True)
        for other in sorted(
            flow.rate.names & set(equations.compartments) - {flow.source, flow.target}
        ):
            reaction.createModifier().setSpecies(ids[other])
        reaction.createKineticLaw().setMath(to_math(flow.rate, ids))
    notes: dict[str, object] = {
        **{
            key: description[key]
            for key in ("time_unit", "citation", "population")
            if key in description
        },
        "names": {identifier: name for name, identifier in ids.items() if identifier != name},
        "flows": {identifier: name for identifier, name in flows.items() if identifier != name},
        "users": [ids[name] for name in equations.users],
        "new": new,
        "titles": titles,
        "parameters": {
            ids[n]: {"range": p["range"], "about": p["about"]}
            for n, p in description["parameters"].items()
        },
    }
    write_notes(sbml, notes)
    return str(libsbml.writeSBMLToString(document))
