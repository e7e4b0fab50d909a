"""Typeset equations say what the model computes, and names stay text in them."""

import itertools
import math
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
from helpers import CASES, make

import drugjax as dj
from drugjax.model.description import build_model
from drugjax.model.latex import Latex
from drugjax.model.model import equations_of, unpack
from drugjax.model.notation import Notation
from drugjax.reports.mathml import MathML

MARKUP = ["<script>x</script>", "$x$ 5% ^^5cinput", "\\input{x}"]
TANGLE = {
    "name": MARKUP[2],
    "strata": {"g": MARKUP, "h": ["a", "b"]},
    "compartments": {"X": 5, "Y": {"only": ["g"], "value": 3}, "Z": {"only": [], "value": 2}},
    "parameters": {
        "m": {"by": ["g", "g"], "value": 1, "about": MARKUP[1]},
        "k1": {"by": "g", "value": 1},
        "k_1": {"by": "h", "value": 1},
        "beta": 2,
    },
    "let": {"w": "m * mix(m, Y) / sum(Y)", "u": "mix(w, mix(m, sum(X, h)) * Y) * k1"},
    "flows": {
        "a": {"from": "*", "along": "g", "per_capita": "k1"},
        "b": {"from": "*", "across": "g", "per_capita": "w"},
        "c": {"from": "X['a']", "to": "X['b']", "per_capita": "k_1 - (u - 1e-7)"},
        "d": {"from": "X", "to": "Z", "per_capita": "sum(Y) * where(Z > 1, 2 * k_1, -1)^2"},
        "e": {"from": "Z", "to": f"X['{MARKUP[0]}']", "rate": "-(Z < 9) + sqrt(abs(k1 - X['b']))"},
        "f": {"from": "Y", "to": "X", "rate": "min(Y, k_1) / (beta + 1) * (Z % 0.3 + floor(Y))"},
    },
    "tallies": {"moved": "flow(a) + flow(b) * flow(d)"},
}


class Python:
    """Spells equations as Python, in which a name is a function of its indices."""

    def letter(self, name):
        return name

    def label(self, text):
        return text if text == "d" else f"L({text!r})"

    def number(self, text):
        return text

    def sign(self, text):
        return {"−": "-", "×": "*", "⋅": "*", " ": "*", "mod": "%"}.get(text, text)

    def row(self, *parts):
        return " ".join(parts)

    def below(self, base, indices):
        return f"at({base!r}, {', '.join(indices)})"

    def power(self, base, exponent):
        return base + "_" * len(exponent) if "′" in exponent else f"{base} ** ({exponent})"

    def fraction(self, top, bottom):
        return f"(({top}) / ({bottom}))"

    def fenced(self, text, inner):
        return {"||": "abs", "⌊⌋": "floor", "[]": "float"}.get(text, "") + f"({inner})"

    def call(self, name, arguments):
        return f"{name}({', '.join(arguments)})"

    def cases(self, then, test, otherwise):
        return f"({then} if {test} else {otherwise})"

    def total(self, indices, unless, body):
        loops = " ".join(f"for {own} in levels[{own[0]!r}]" for own in indices)
        return f"sum({body} {loops} if {indices[0]} != {unless})"


def test_the_equations_as_written_give_the_models_slopes():
    rng, model = np.random.default_rng(0), build_model(TANGLE)
    values = {**model.parameters, **model.initial}
    values = {name: rng.uniform(1, 2, np.shape(value)) for name, value in values.items()}
    equations, parameters, initial = unpack(model.set(**values))
    notation = Notation(equations, Python())
    lines = [(line.left, " ".join(line.terms)) for line in notation.lines()]
    lets = {left[4]: (re.findall(r", (\w+)", left), right) for left, right in lines[:2]}

    def at(name, *indices):
        if name in lets:
            return eval(lets[name][1], scope | dict(zip(lets[name][0], indices, strict=True)))
        return values[name][indices]

    places = {label: i for levels in TANGLE["strata"].values() for i, label in enumerate(levels)}
    levels = {"g": range(3), "h": range(2)}
    scope = {"at": at, "L": places.get, "levels": levels, "β": values["beta"], "Z": values["Z"]}
    scope |= {"sqrt": math.sqrt, "floor": math.floor}
    whole, found = equations.with_tallies(), []
    for name, (_, right) in zip(whole.compartments, lines[2:], strict=True):
        axes = whole.axes_of(name)
        for cell in itertools.product(*(levels[axis] for axis in axes)):
            found.append(eval(right, scope | dict(zip(axes, cell, strict=True))))
    expected = whole.field(whole.state(whole.padded(initial)), parameters)
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_names_become_symbols():
    model = make(
        {"S": 1}, {"lambda1": 1, "mu": 1, "my_rate": 1}, [">S: lambda1 / mu", "S>: my_rate * S"]
    )
    (line,) = Notation(equations_of(model), Latex()).lines()
    assert line.terms == [r"\frac{\lambda_{1}}{\mu }", r"- \textit{my\_rate} \cdot S"]


def test_mathml_is_well_formed_and_holds_labels_as_text():
    lines = Notation(equations_of(build_model(TANGLE)), MathML()).lines()
    root = ElementTree.fromstring(f"<math>{''.join(t for own in lines for t in own.terms)}</math>")
    assert {MARKUP[0], MARKUP[2]} <= {own.text for own in root.iter("mtext")}
    assert all(len(own) == 2 for tag in ("msub", "msup", "mfrac") for own in root.iter(tag))


def test_latex_is_written_by_convert_and_runs_no_users_text(cli, tmp_path):
    dj.save_model(build_model(TANGLE), tmp_path / "tangle.tex")
    text = (tmp_path / "tangle.tex").read_text()
    assert r"\input" not in text and "^^" not in text and r"\$x\$ 5\%" in text
    assert cli("convert", CASES / "campaign" / "model.toml", "--out", "campaign.tex")[0] == 0
    assert r"\textit{potency} (t)" in (tmp_path / "campaign.tex").read_text()
    for name in ("tangle", "campaign") if shutil.which("pdflatex") else ():
        command = ["pdflatex", "-no-shell-escape", "-halt-on-error", f"{name}.tex"]
        subprocess.run(
            command, cwd=tmp_path, check=True, stdin=subprocess.DEVNULL, capture_output=True
        )
