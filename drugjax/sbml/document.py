"""An SBML file opened and checked. What would change the results and is unsupported is refused."""

import re
from pathlib import Path
from typing import Any
from xml.parsers import expat

from drugjax.errors import InputError
from drugjax.sbml.mathml import libsbml
from drugjax.text import MEGABYTE, decode, read_bytes

MAX_BYTES = 20 * MEGABYTE
_MAX_XML_DEPTH = 400  # libSBML's reader would overflow its stack
_FOR_DISPLAY = ("layout", "render", "groups")
_NOTES_RULES = range(10_801, 10_806)  # of the SBML specification: how prose is marked up


def _check_xml(text: str) -> None:
    depth = 0

    def enter(*_: Any) -> None:
        nonlocal depth
        depth += 1
        if depth > _MAX_XML_DEPTH:
            raise InputError(f"its elements may be nested {_MAX_XML_DEPTH} deep at most")

    def leave(*_: Any) -> None:
        nonlocal depth
        depth -= 1

    def refuse_entity(*_: Any) -> None:
        raise InputError("XML entity declarations are not supported")

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    parser.EntityDeclHandler = refuse_entity
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(
            f"it is not valid SBML, at line {error.lineno}: {expat.ErrorString(error.code)}"
        ) from None


def _bears_on_equations(error: Any) -> bool:
    """False for a complaint about how the model is drawn or described."""
    misplaced = re.search(r"package '(\w+)' cannot be used", error.getMessage())
    package = misplaced[1] if misplaced else error.getPackage()
    return package not in _FOR_DISPLAY and error.getErrorId() not in _NOTES_RULES


def open_document(path: Path) -> Any:
    content = read_bytes(path, MAX_BYTES)
    # Unicode is told from the bytes, since editors change it and leave the declaration.
    legacy = re.match(
        rb"(?i)\s*<\?xml[^>]*encoding=[\"'](?!utf|us-ascii|iso-8859-1[\"'])([\w-]+)", content
    )
    text = re.sub(
        r"^\s*<\?xml\s[^>]*\?>", "", decode(content, legacy[1].decode() if legacy else None)
    )
    _check_xml(text)
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{text}')
    for error in map(document.getError, range(document.getNumErrors())):
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and _bears_on_equations(error):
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
            and name not in ("l3v2extendedmath", *_FOR_DISPLAY)
        ):
            raise InputError(f"the SBML package {name!r} is not supported")
    _refuse_unsupported(document.getModel())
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
