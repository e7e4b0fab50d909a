"""MathML, which a browser typesets with no script and no network."""

from collections.abc import Sequence
from html import escape

_SIGNS = {"<=": "≤", ">=": "≥", "==": "=", "!=": "≠"}
_COMMA = "<mo>,</mo>"


class MathML:
    """A `Script`. Each method gives one element."""

    def letter(self, name: str) -> str:
        word = ' class="word"' * (len(name) > 1)
        return f"<mi{word}>{escape(name)}</mi>"

    def label(self, text: str) -> str:
        return f"<mtext>{escape(text)}</mtext>"

    def number(self, text: str) -> str:
        return f"<mn>{escape(text)}</mn>"

    def sign(self, text: str) -> str:
        if text == " ":
            return '<mspace width="0.17em"></mspace>'
        spacing = ' lspace="0.12em" rspace="0.12em"' * (text == "⋅")
        spacing += ' form="infix"' * (text in "+−")  # also where a term starts a line
        return f"<mo{spacing}>{escape(_SIGNS.get(text, text))}</mo>"

    def row(self, *parts: str) -> str:
        return f"<mrow>{''.join(parts)}</mrow>"

    def below(self, base: str, indices: Sequence[str]) -> str:
        return f"<msub>{base}{self.row(_COMMA.join(indices))}</msub>"

    def power(self, base: str, exponent: str) -> str:
        return f"<msup>{base}{exponent}</msup>"

    def fraction(self, top: str, bottom: str) -> str:
        return f"<mfrac>{top}{bottom}</mfrac>"

    def fenced(self, text: str, inner: str) -> str:
        tall = any(tag in inner for tag in ("<mfrac", "<munder", "<mtable"))
        left, right = (f'<mo stretchy="{str(tall).lower()}">{own}</mo>' for own in text)
        return self.row(left, inner, right)

    def call(self, name: str, arguments: Sequence[str]) -> str:
        if name == "sqrt":
            return f"<msqrt>{arguments[0]}</msqrt>"
        return self.row(f"<mi>{name}</mi>", self.fenced("()", self.row(_COMMA.join(arguments))))

    def cases(self, then: str, test: str, otherwise: str) -> str:
        rows = (
            (then, self.row(self.label("if\u00a0"), test)),
            (otherwise, self.label("otherwise")),
        )
        table = "".join(f"<mtr><mtd>{value}</mtd><mtd>{when}</mtd></mtr>" for value, when in rows)
        return self.row("<mo>{</mo>", f"<mtable>{table}</mtable>")

    def total(self, indices: Sequence[str], unless: str | None, body: str) -> str:
        under = self.row(_COMMA.join(indices), *([self.sign("!="), unless] if unless else []))
        return self.row(f"<munder><mo>∑</mo>{under}</munder>", body)
