"""LaTeX for a model's equations and for tables. A user's text is always escaped."""

import re
import unicodedata
from collections.abc import Sequence

from drugjax.model.notation import GREEK, Line

_GREEK = {letter: f"\\{name} " for name, letter in GREEK.items()} | {"ε": r"\varepsilon "}
_SIGNS = {
    "<=": r"\le ",
    ">=": r"\ge ",
    "==": "=",
    "!=": r"\ne ",
    "mod": r"\bmod ",
    "−": "-",
    "×": r"\times ",
    "⋅": r"\cdot ",
    " ": r"\,",
    "≥": r"\ge ",
    "≤": r"\le ",
}
_ESCAPES = str.maketrans(
    {
        **{character: f"\\{character}" for character in "&%$#_{}"},
        **{
            c: f"\\ensuremath{{{spelt}}}"
            for c, spelt in (_GREEK | _SIGNS).items()
            if not c.isascii()
        },
        **dict.fromkeys(map(chr, range(32)), " "),
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",
        "*": "{*}",
    }
)
_FENCES = {"⌊": r"\lfloor ", "⌋": r"\rfloor "}
_LINE = 62  # about how many signs fit across a page


def escaped(text: str) -> str:
    return unicodedata.normalize("NFC", text).translate(_ESCAPES)


class Latex:
    """A `Script` that needs only amsmath."""

    def letter(self, name: str) -> str:
        if name in _GREEK or (len(name) == 1 and name.isascii() and name.isalpha()):
            return _GREEK.get(name, name)
        return rf"\textit{{{escaped(name)}}}"

    def label(self, text: str) -> str:
        return text if text.isascii() and text.isdigit() else rf"\textrm{{{escaped(text)}}}"

    def number(self, text: str) -> str:
        return text

    def sign(self, text: str) -> str:
        return _SIGNS.get(text, text.replace("′", r"\prime "))

    def row(self, *parts: str) -> str:
        return " ".join(part.strip() for part in parts)

    def below(self, base: str, indices: Sequence[str]) -> str:
        return f"{base.strip()}_{{{','.join(indices)}}}"

    def power(self, base: str, exponent: str) -> str:
        return f"{base.strip()}^{{{exponent.strip()}}}"

    def fraction(self, top: str, bottom: str) -> str:
        return rf"\frac{{{top}}}{{{bottom}}}"

    def fenced(self, text: str, inner: str) -> str:
        left, right = (_FENCES.get(own, own) for own in text)
        if re.search(r"\\(frac|sum|begin)", inner):
            return rf"\left{left}{inner}\right{right}"
        return f"{left}{inner}{right}"

    def call(self, name: str, arguments: Sequence[str]) -> str:
        if name == "sqrt":
            return rf"\sqrt{{{arguments[0]}}}"
        return f"\\{name}{self.fenced('()', ', '.join(arguments))}"

    def cases(self, then: str, test: str, otherwise: str) -> str:
        rows = rf"{{{then}}} & \text{{if }} {test} \\ {{{otherwise}}} & \text{{otherwise}}"
        return rf"\begin{{cases}} {rows} \end{{cases}}"

    def total(self, indices: Sequence[str], unless: str | None, body: str) -> str:
        return rf"\sum_{{{','.join(indices)}{_SIGNS['!='] + unless if unless else ''}}} {body}"


def _width(spelt: str) -> float:
    """In signs, roughly. A fraction counts as if it were written on one line."""
    plain = re.sub(r"\\(text\w*|frac|left|right|,)|[{}^_ ]", "", spelt)
    return len(re.sub(r"\\[a-zA-Z]+", "x", plain)) + 1.5 * len(re.findall("[-+=]", plain))


def aligned(lines: Sequence[Line]) -> str:
    """An align environment, with long equations broken between their terms."""
    written = []
    for line in lines:
        rows = [line.terms[0]]
        for term in line.terms[1:]:
            if _width(rows[-1] + term) > _LINE:
                rows.append(term)
            else:
                rows[-1] += f" {term}"
        written.append(f"  {line.left} &= " + " \\notag \\\\\n    &\\quad {} ".join(rows))
    return "\\begin{align}\n" + " \\\\\n".join(written) + "\n\\end{align}\n"


def tabular(columns: str, rows: Sequence[Sequence[str]], kind: str = "tabular") -> str:
    """The cells are LaTeX already. The first row holds the headings."""
    first, *rest = (" & ".join(row) + r" \\" for row in rows)
    body = [r"\hline", first, r"\hline", *rest, r"\hline"]
    return "\n".join([rf"\begin{{{kind}}}{{{columns}}}", *body, rf"\end{{{kind}}}", ""])
