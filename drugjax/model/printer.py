"""Expression graphs to text that the parser reads back."""

from drugjax.errors import InputError
from drugjax.model.expression import COMPARISONS, Expr, fold

PRECEDENCE = {**dict.fromkeys(COMPARISONS, 0), "+": 1, "-": 1, "*": 2, "/": 2, "neg": 3, "^": 4}
ATOM = 5


def number_text(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _visit(node: Expr, args: list[tuple[str, int]]) -> tuple[str, int]:
    def bracket(index: int, least: int) -> str:
        text, precedence = args[index]
        return text if precedence >= least else f"({text})"

    if node.op == "opaque":
        raise InputError(
            "this model's rates use JAX code that has no written form; only arithmetic, "
            "comparisons and exp, log, sqrt, min, max, abs, where, sin, cos, tanh have one"
        )
    if node.op == "name":
        return node.value, ATOM
    if node.op == "number":
        return number_text(node.value), ATOM if node.value >= 0 else PRECEDENCE["neg"]
    if node.op not in PRECEDENCE:
        return f"{node.op}({', '.join(text for text, _ in args)})", ATOM
    own = PRECEDENCE[node.op]
    if node.op == "neg":
        return f"-{bracket(0, own + 1)}", own
    if node.op == "^":
        return f"{bracket(0, ATOM)}^{bracket(1, ATOM)}", own
    return f"{bracket(0, max(own, 1))} {node.op} {bracket(1, own + 1)}", own


def to_text(expression: Expr) -> str:
    return fold([expression], _visit)[0][0]
