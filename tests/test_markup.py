"""A user's text stays text, and stays whole, in pages, plots, LaTeX and CSV."""

import base64
import csv
import io
import re
from html.parser import HTMLParser

import numpy as np
import pytest
from fitting import fit_of
from matplotlib.backends.backend_agg import FigureCanvasAgg

import drugjax as dj
from drugjax.model.description import build_model
from drugjax.reports import structure_sections
from drugjax.reports.blocks import Section
from drugjax.reports.page import page_html

LEVELS = ["<script>alert(1)</script>", "=cmd()", "_$\\bad{$", "\\input{x}"]
ALL = " ".join(LEVELS)
LONG = "people_who_inject_drugs_and_are_not_in_any_treatment"
MODEL = {
    "name": ALL,
    "time_unit": LEVELS[2],
    "citation": ALL,
    "strata": {"g": LEVELS},
    "compartments": {LONG: 100, "D": 1},
    "labels": {LONG: f"{ALL} and a label that goes on for a good deal longer than three lines"},
    "units": {"D": LEVELS[2]},
    "parameters": {"k": {"by": "g", "value": [1, 2, 3, 4], "about": LEVELS[1]}, "c": 0.1},
    "inputs": {"u": {"times": [0, 9], "values": [[1, 2, 3, 4]] * 2, "by": ["g"]}},
    "flows": {
        ALL: {"from": LONG, "per_capita": "k * c"},
        LEVELS[1]: {"to": f"{LONG}['{LEVELS[0]}']", "rate": "u"},
        LEVELS[2]: {"from": "D", "per_capita": "c"},
    },
    "events": {LEVELS[1]: {"at": 1, "to": f"D['{LEVELS[3]}']", "count": 1}},
}


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text, self.files = set(), "", []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        for _, value in attributes:
            if found := re.fullmatch(r"data:(.+);base64,(.*)", value or ""):
                self.files.append((found[1], base64.b64decode(found[2]).decode("utf-8-sig")))

    def handle_data(self, data):
        self.text += data


def require_only_text(text):
    page = Page(text)
    assert "script" not in page.tags and all(level in page.text for level in LEVELS)
    assert {kind for kind, _ in page.files} == {"text/csv", "text/x-tex", "image/svg+xml"}
    for kind, content in page.files:
        if kind == "text/csv":
            cells = [cell for row in csv.reader(io.StringIO(content)) for cell in row]
            assert not any(cell.startswith("=") for cell in cells)
        elif kind == "text/x-tex":
            assert "\\input" not in content and "\\bad" not in content
        else:
            assert "<script" not in content


def test_in_what_a_page_says_of_a_model():
    model, section = build_model(MODEL), Section(ALL)
    for name in ("diagram", "formulas", "values", "strata", "events"):
        getattr(structure_sections, name)(section, model)
    structure_sections.inputs(section, model, 9)
    require_only_text(page_html(ALL, ALL, [section]))


def test_a_diagram_holds_long_names_whole():
    figure = dj.plot_diagram(build_model(MODEL))
    FigureCanvasAgg(figure).draw()
    texts = figure.axes[0].texts
    assert all(figure.bbox.count_contains(own.get_window_extent().corners()) == 4 for own in texts)
    written = re.sub(r"\s", "", "".join(own.get_text() for own in texts))
    assert LONG in written and "longerthanthreelines" in written


@pytest.mark.slow
def test_in_the_page_of_a_fit_by_level(tmp_path):
    rng, times = np.random.default_rng(0), np.repeat([1.5, 2, 3], 4)
    series = [
        dj.Observe(times, [5] * 12, f"Poisson({LONG})", name=LEVELS[1], by={"g": LEVELS * 3}),
        dj.Observe([2, 3], [4, 3], "Normal(sum(D), 1)", name=ALL),
    ]
    priors = {"k": {"by": "g", "prior": "LogNormal(0, 1)"}, "c": "LogNormal(0, 1)"}
    calibration = dj.Calibration(
        build_model(MODEL), priors=priors, observe=series, name=ALL, sources=ALL, assumption=ALL
    )
    k = rng.lognormal(0, 0.2, (250, 4))
    fit = fit_of(calibration, k=k, c=1 / k[:, 2])
    text = dj.report(fit, tmp_path / "r.html", progress=False).read_text(encoding="utf-8")
    require_only_text(text)
    assert re.search(r"<td>k\[_\$\\bad\{\$\]</td><td>c</td><td[^>]*>-1.00<", text)
