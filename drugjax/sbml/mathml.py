"""MathML trees to and from expression graphs, and the annotation that SBML has no place for."""

import functools
import math
from typing import Any

from drugjax.errors import InputError
from drugjax.model import expression as ex
from drugjax.model.expression import TIME, Expr
from drugjax.model.parser import MAX_DEPTH

try:
    import libsbml
except ImportError:
    raise InputError(
        'SBML needs the sbml extra: pip install ".[sbml]" in drugjax\'s folder'
    ) from None

NAMESPACE = "urn:drugjax:model:1"
_TYPES = {
    op: getattr(libsbml, f"AST_{name}")
    for op, name in {
        "+": "PLUS",
        "-": "MINUS",
        "*": "TIMES",
        "/": "DIVIDE",
        "^": "FUNCTION_POWER",
        "<": "RELATIONAL_LT",
        "<=": "RELATIONAL_LEQ",
        ">": "RELATIONAL_GT",
        ">=": "RELATIONAL_GEQ",
        "==": "RELATIONAL_EQ",
        "!=": "RELATIONAL_NEQ",
        **{
            op: f"FUNCTION_{op.upper()}"
            for op in ("exp", "abs", "sin", "cos", "tanh", "min", "max")
        },
        "log": "FUNCTION_LN",
    }.items()
}
_OPS = {kind: op for op, kind in _TYPES.items()} | {
    libsbml.AST_POWER: "^",
    libsbml.AST_LOGICAL_AND: "*",
    libsbml.AST_LOGICAL_OR: "max",
}
_CONSTANTS = {
    libsbml.AST_CONSTANT_PI: math.pi,
    libsbml.AST_CONSTANT_E: math.e,
    libsbml.AST_CONSTANT_TRUE: 1,
    libsbml.AST_CONSTANT_FALSE: 0,
}
# An identifier cannot have a space, so this cannot be confused with a species called t.
SBML_TIME = "the time"


def from_math(node: Any, functions: dict[str, Any], bound: dict[str, Expr], depth: int = 0) -> Expr:
    """`bound` replaces names: a function's arguments, or a reaction's own parameters."""
    if node is None:
        raise InputError("it has no formula")
    if depth > 3 * MAX_DEPTH:
        raise InputError("its formula is nested too deep")
    kind = node.getType()
    if node.isNumber() or kind in _CONSTANTS:
        return ex.number(_CONSTANTS.get(kind, node.getValue()))
    if kind == libsbml.AST_NAME_TIME:
        return ex.symbol(SBML_TIME)
    if kind == libsbml.AST_NAME:
        return bound.get(node.getName(), ex.symbol(node.getName()))
    args = [
        from_math(node.getChild(i), functions, bound, depth + 1)
        for i in range(node.getNumChildren())
    ]
    if kind == libsbml.AST_FUNCTION and node.getName() in functions:
        function = functions[node.getName()]
        names = [function.getArgument(i).getName() for i in range(function.getNumArguments())]
        if len(names) == len(args):
            return from_math(
                function.getBody(), functions, dict(zip(names, args, strict=True)), depth + 1
            )
    return _operation(kind, args) or _unsupported(node)


def _operation(kind: int, args: list[Expr]) -> Expr | None:
    op = _OPS.get(kind)
    if op in ("+", "*", "min", "max") and args:
        return functools.reduce(functools.partial(ex.build, op), args)
    if op == "-" and len(args) == 1:
        return ex.build("neg", *args)
    if op and len(args) == ex.FUNCTION_ARITY.get(op, 2):
        return ex.build(op, *args)
    if kind == libsbml.AST_LOGICAL_NOT and len(args) == 1:
        return ex.build("-", ex.ONE, *args)
    if kind == libsbml.AST_FUNCTION_ROOT and len(args) == 2:
        square = args[0] is ex.number(2)
        return (
            ex.build("sqrt", args[1])
            if square
            else ex.build("^", args[1], ex.build("/", ex.ONE, args[0]))
        )
    if kind == libsbml.AST_FUNCTION_LOG and len(args) == 2:
        return ex.build("/", ex.build("log", args[1]), ex.build("log", args[0]))
    if kind == libsbml.AST_FUNCTION_PIECEWISE and len(args) % 2:
        result = args[-1]
        for value, test in reversed(list(zip(args[:-1:2], args[1::2], strict=True))):
            result = ex.build("where", test, value, result)
        return result
    return None


def _unsupported(node: Any) -> Expr:
    raise InputError(f"the formula {libsbml.formulaToL3String(node)[:80]} is not supported")


def _node(kind: int, *children: Any) -> Any:
    node = libsbml.ASTNode(kind)
    for child in children:
        node.addChild(child.deepCopy())
    return node


def _real(value: float) -> Any:
    node = libsbml.ASTNode(libsbml.AST_REAL)
    node.setValue(float(value))
    return node


def to_math(expression: Expr, identifiers: dict[str, str]) -> Any:
    def visit(node: Expr, args: list[Any]) -> Any:
        if node.op == "number":
            return _real(node.value)
        if node.op == "name":
            name = _node(libsbml.AST_NAME_TIME if node.value == TIME else libsbml.AST_NAME)
            name.setName(identifiers.get(node.value, "time"))
            return name
        if node.op == "sqrt":
            return _node(libsbml.AST_FUNCTION_ROOT, _real(2), *args)
        if node.op == "where":
            # SBML keeps truth apart from numbers.
            is_test = node.args[0].op in ex.COMPARISONS
            test = args[0].getChild(1) if is_test else _node(_TYPES["!="], args[0], _real(0))
            return _node(libsbml.AST_FUNCTION_PIECEWISE, args[1], test, args[2])
        result = _node(_TYPES["-" if node.op == "neg" else node.op], *args)
        if node.op in ex.COMPARISONS:
            return _node(libsbml.AST_FUNCTION_PIECEWISE, _real(1), result, _real(0))
        return result

    return ex.fold([expression], visit)[0]
