"""MathML trees to and from expression graphs."""

import functools
import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

from drugjax.errors import InputError
from drugjax.model import expression as ex
from drugjax.model.expression import TIME, Expr
from drugjax.model.parser import MAX_DEPTH, MAX_LENGTH

try:
    import libsbml
except ImportError:
    raise InputError(
        'SBML needs the sbml extra: pip install ".[sbml]" in drugjax\'s folder'
    ) from None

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
            for op in ("exp", "abs", "sin", "cos", "tanh", "floor", "min", "max")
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
_MAX_TERMS_IN_FILE = 5 * MAX_LENGTH


def _terms(expression: Expr) -> int:
    """The nodes of an expression once it is written out, where nothing can be shared."""
    return ex.fold([expression], lambda _, terms: 1 + sum(terms))[0]


def short_enough(expression: Expr) -> Expr:
    """Refuses what would take too long even to write out. A term takes two characters or more."""
    if _terms(expression) > MAX_LENGTH / 2:
        raise InputError(f"written out in full, an expression may have {MAX_LENGTH:,} characters")
    return expression


class Formulas:
    """Reads one file's formulas, with its functions filled in."""

    def __init__(self, functions: Iterable[Any]) -> None:
        self._functions = {one.getId(): one for one in functions}
        self._bodies: dict[str, Expr] = {}
        self._terms_left = _MAX_TERMS_IN_FILE

    def read(self, node: Any, bound: Mapping[str, Expr]) -> Expr:
        """`bound` replaces names, such as a reaction's own parameters."""
        return self._counted(self._read(node, bound, 0))

    def _counted(self, expression: Expr) -> Expr:
        self._terms_left -= _terms(short_enough(expression))
        if self._terms_left < 0:
            raise InputError(
                f"with functions filled in, a file's formulas may have {_MAX_TERMS_IN_FILE:,} terms"
            )
        return expression

    def _call(self, name: str, args: list[Expr], depth: int) -> Expr:
        function = self._functions[name]
        if function.getNumArguments() != len(args):
            raise InputError(f"{name} takes {function.getNumArguments()} argument(s)")
        places = [f"argument {i}" for i in range(len(args))]
        if name not in self._bodies:
            own = {function.getArgument(i).getName(): ex.symbol(p) for i, p in enumerate(places)}
            self._bodies[name] = self._read(function.getBody(), own, depth + 1)
        filled = ex.substitute([self._bodies[name]], dict(zip(places, args, strict=True)))[0]
        self._counted(self._bodies[name])
        return filled

    def _read(self, node: Any, bound: Mapping[str, Expr], depth: int) -> Expr:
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
            name = (node.getName() or "").strip()
            if not name.isidentifier():  # or it would later be read as a formula
                raise InputError(f"{name[:80]!r} is not an identifier")
            return bound.get(name, ex.symbol(name))
        args = [
            self._read(node.getChild(i), bound, depth + 1) for i in range(node.getNumChildren())
        ]
        if kind == libsbml.AST_FUNCTION and node.getName() in self._functions:
            return self._call(node.getName(), args, depth)
        return _operation(kind, args) or _unsupported(node)


def _operation(kind: int, args: list[Expr]) -> Expr | None:
    op = _OPS.get(kind)
    if op in ("+", "*", "min", "max") and args:
        return functools.reduce(functools.partial(ex.build, op), args)
    if op == "-" and len(args) == 1:
        return ex.build("neg", *args)
    if op in ex.COMPARISONS and len(args) > 2:
        tests = (ex.build(op, *pair) for pair in itertools.pairwise(args))
        return functools.reduce(functools.partial(ex.build, "*"), tests)
    if op and len(args) == ex.FUNCTION_ARITY.get(op, 2):
        return ex.build(op, *args)
    if kind == libsbml.AST_LOGICAL_NOT and len(args) == 1:
        return ex.build("-", ex.ONE, *args)
    if kind == libsbml.AST_FUNCTION_CEILING and len(args) == 1:
        return ex.build("neg", ex.build("floor", ex.build("neg", *args)))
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
        if node.op == "custom":
            return args[0]
        if node.op == "%":  # SBML's rem has the sign of the dividend
            turns = _node(_TYPES["floor"], _node(_TYPES["/"], *args))
            return _node(_TYPES["-"], args[0], _node(_TYPES["*"], args[1], turns))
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

    return ex.fold([short_enough(expression)], visit)[0]


def to_test(comparisons: list[Expr], identifiers: dict[str, str]) -> Any:
    """That they all hold."""
    tests = [
        _node(_TYPES[one.op], *(to_math(side, identifiers) for side in one.args))
        for one in comparisons
    ]
    return tests[0] if len(tests) == 1 else _node(libsbml.AST_LOGICAL_AND, *tests)
