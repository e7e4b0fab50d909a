"""Expression graphs to text that the parser reads back."""

from drugjax.errors import InputError
from drugjax.model.expression import COMPARISONS, FUNCTION_ARITY, Expr, fold

PRECEDENCE = {
    **dict.fromkeys(COMPARISONS, 0),
    **dict.fromkeys("+-", 1),
    **dict.fromkeys("*/%", 2),
    "neg": 3,
    "^": 4,
}
ATOM = 5


def number_text(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _quoted(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def _visit(node: Expr, args: list[tuple[str, int]]) -> tuple[str, int]:
    def bracket(index: int, least: int) -> str:
        text, precedence = args[index]
        return text if precedence >= least else f"({text})"

    if node.op == "name":
        return node.value, ATOM
    if node.op == "number":
        return number_text(node.value), ATOM if node.value >= 0 else PRECEDENCE["neg"]
    if node.op == "custom":
        return args[0]
    if node.op == "flow":
        return f"flow({node.value if node.value.isidentifier() else _quoted(node.value)})", ATOM
    if node.op == "level":
        levels = (f"{name}=" * bool(name) + _quoted(label) for name, label in node.value)
        return f"{bracket(0, ATOM)}[{', '.join(levels)}]", ATOM
    if node.op == "sum":
        return f"sum({', '.join([args[0][0], *node.value])})", ATOM
    if node.op in FUNCTION_ARITY or node.op == "mix":
        return f"{node.op}({', '.join(text for text, _ in args)})", ATOM
    if node.op not in PRECEDENCE:
        raise InputError(
            "this model's rates use JAX code that has no written form; only arithmetic, "
            f"comparisons, sum, mix and {', '.join(FUNCTION_ARITY)} have one"
        )
    own = PRECEDENCE[node.op]
    if node.op == "neg":
        return f"-{bracket(0, own + 1)}", own
    if node.op == "^":
        return f"{bracket(0, ATOM)}^{bracket(1, ATOM)}", own
    return f"{bracket(0, max(own, 1))} {node.op} {bracket(1, own + 1)}", own


def to_text(expression: Expr) -> str:
    return fold([expression], _visit)[0][0]
