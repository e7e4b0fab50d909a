"""Text to expression graphs. Users' text is parsed here and is never executed."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce

from drugjax.errors import InputError, unknown_name
from drugjax.model.expression import COMPARISONS, FUNCTION_ARITY, TIME, Expr, number, symbol
from drugjax.model.strata import Selection

MAX_LENGTH = 100_000
MAX_DEPTH = 100
_ARITY = {**FUNCTION_ARITY, "sum": 1, "mix": 2}

NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(
    rf"\s*((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|{NAME}|\*\*|[<>=!]="
    r"""|'(?:[^']|'')*'|"[^"]*"|\S)"""
)


def flow_total(flow: str) -> str:
    """The name under which `total(flow)` appears in an expression."""
    return f"total({flow})"


def check_name(name: str) -> None:
    if not isinstance(name, str) or not re.fullmatch(NAME, name):
        raise InputError(f"{name!r} is not a name: use letters, digits and _, a letter first")
    if name == TIME:
        raise InputError("the name 't' is kept for time")


class _Parser:
    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(f"an expression may have {MAX_LENGTH:,} characters, not {len(text):,}")
        self.text = text
        self.tokens = [*_TOKEN.findall(text.strip()), "", ""]
        self.position = 0
        self.depth = 0

    def peek(self, ahead: int = 0) -> str:
        return self.tokens[self.position + ahead]

    def take(self, *options: str) -> str | None:
        token = self.peek()
        if token not in options:
            return None
        self.position += 1
        return token

    def fail(self, expected: str) -> InputError:
        found = repr(self.peek()) if self.peek() else "the end"
        shown = self.text if len(self.text) < 200 else self.text[:200] + "..."
        return InputError(f"expected {expected} but found {found} in {shown!r}")

    def expect(self, token: str) -> None:
        if self.take(token) is None:
            raise self.fail(repr(token) if token else "an operator such as *")

    def name(self, what: str) -> str:
        token = self.peek()
        if not re.fullmatch(NAME, token):
            raise self.fail(what)
        self.position += 1
        return token

    @contextmanager
    def nested(self) -> Iterator[None]:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise InputError(f"an expression may be nested {MAX_DEPTH} deep at most")
        yield
        self.depth -= 1

    def comparison(self) -> Expr:
        left = self.sum()
        if op := self.take(*COMPARISONS):
            left = Expr(op, (left, self.sum()))
            if self.peek() in COMPARISONS:
                raise self.fail("one comparison at a time, as in (a < t) * (t < b),")
        return left

    def sum(self) -> Expr:
        left = self.product()
        while op := self.take("+", "-"):
            left = Expr(op, (left, self.product()))
        return left

    def product(self) -> Expr:
        left = self.factor()
        while op := self.take("*", "/", "%"):
            left = Expr(op, (left, self.factor()))
        return left

    def factor(self) -> Expr:
        with self.nested():
            if sign := self.take("-", "+"):
                return Expr("neg", (self.factor(),)) if sign == "-" else self.factor()
            base = self.atom()
            while self.peek() == "[":
                base = Expr("level", (base,), self.selection())
            return Expr("^", (base, self.factor())) if self.take("^", "**") else base

    def quoted(self, what: str) -> str:
        token = self.peek()
        if len(token) < 2 or token[0] not in "'\"":
            raise self.fail(what)
        self.position += 1
        return token[1:-1].replace("''", "'") if token[0] == "'" else token[1:-1]

    def selection(self) -> Selection:
        self.expect("[")
        levels: list[tuple[str | None, str]] = []
        while not levels or self.take(","):
            stratum = None
            if self.peek(1) == "=":
                stratum = self.name("a stratum")
                self.expect("=")
            levels.append((stratum, self.quoted("a level in quotes, as in S['15-24'],")))
        self.expect("]")
        return tuple(levels)

    def atom(self) -> Expr:
        if self.take("("):
            inner = self.comparison()
            self.expect(")")
            return inner
        if re.match(r"\.?[0-9]", token := self.peek()):
            if math.isinf(float(token)):
                raise self.fail("a number below 1e308")
            self.position += 1
            return number(float(token))
        name = self.name("a number, a name or '('")
        if not self.take("("):
            return symbol(name)
        return self.call(name)

    def call(self, name: str) -> Expr:
        if name in ("total", "flow"):
            plain = re.fullmatch(NAME, self.peek())
            flow = (self.name if plain else self.quoted)("the name of a flow")
            self.expect(")")
            return symbol(flow_total(flow)) if name == "total" else Expr("flow", value=flow)
        if name not in _ARITY:
            raise unknown_name("function", name, _ARITY)
        args = [self.comparison()]
        if name == "sum":
            strata = []
            while self.take(","):
                strata.append(self.name("a stratum to sum over, as in sum(U, age),"))
            self.expect(")")
            return Expr("sum", tuple(args), tuple(strata))
        while self.take(","):
            args.append(self.comparison())
        self.expect(")")
        if name in ("min", "max") and len(args) > 1:
            return reduce(lambda left, right: Expr(name, (left, right)), args)
        if len(args) != _ARITY[name]:
            raise InputError(f"{name} takes {_ARITY[name]} argument(s), not {len(args)}")
        return Expr(name, tuple(args))


def parse(text: str | float) -> Expr:
    if not isinstance(text, str):
        return number(finite_number("the value", text))
    parser = _Parser(text)
    result = parser.comparison()
    parser.expect("")
    return result


def parse_end(text: str) -> tuple[str, Selection]:
    """Split one end of a flow, such as `S['15-24']` or `*`, into its compartment and levels."""
    if not isinstance(text, str):
        raise InputError(f"a flow's ends are names of compartments, not {text!r}")
    name, bracket, rest = text.partition("[")
    if not bracket:
        return text, ()
    parser = _Parser(bracket + rest)
    selection = parser.selection()
    parser.expect("")
    return name.strip(), selection


def parse_call(text: str) -> tuple[str, list[Expr], dict[str, Expr]]:
    """Split `Name(a, b, key=c)` into its name, arguments and keyword arguments."""
    parser = _Parser(text)
    name = parser.name("a distribution such as Normal(0, 1)")
    parser.expect("(")
    args: list[Expr] = []
    keywords: dict[str, Expr] = {}
    while parser.peek() != ")":
        if keywords or parser.peek(1) == "=":
            if parser.peek() in keywords:
                raise parser.fail("each keyword once")
            key = parser.name("a keyword")
            parser.expect("=")
            keywords[key] = parser.comparison()
        else:
            args.append(parser.comparison())
        if not parser.take(","):
            break
    parser.expect(")")
    parser.expect("")
    return name, args, keywords


def finite_number(name: str, value: object) -> float:
    try:
        result = math.nan if isinstance(value, bool | str) else float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        result = math.nan
    if not math.isfinite(result):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return result
