import base64
import os
import shutil

import numpy as np
import pytest
from helpers import CLINICS, make

import drugjax as dj
from drugjax.papers.claims import prints_as
from drugjax.reports.blocks import Table
from drugjax.rounding import estimate

pytestmark = pytest.mark.slow
MARKUP = '<script>alert(1)</script><img src=x onerror="alert(2)"> $\\bad{$'


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    text = (
        CLINICS.read_text()
        .replace('"crowded-clinics"', f"'{MARKUP}'")
        .replace("initiation per user", "=1+1 & <b>")
    )
    (folder / "m.toml").write_text(f"{text}\n[labels]\nU = '{MARKUP}'\n")
    return dj.report(dj.load_model(folder / "m.toml"), folder / "report.html", progress=False)


def test_a_report_opens_with_computed_findings(page):
    findings = page.read_text().split("</section>")[0]
    assert all(
        part in findings for part in ("R0 is 0.7692", "415.6 people", "below 0.3636", "beta")
    )


def test_in_a_browser_it_has_no_errors_requests_or_markup(page):
    from playwright.sync_api import sync_playwright

    chromium = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    )
    if chromium is None and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed")
    trouble, requests = [], []
    with sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=chromium,
            args=["--disable-background-networking", "--disable-component-update"],
        )
        tab = browser.new_page(viewport={"width": 390, "height": 800})
        for event in ("console", "pageerror", "dialog"):
            tab.on(event, lambda happening: trouble.append(happening))
        tab.on("request", lambda request: requests.append(request.url))
        tab.goto(page.as_uri())
        assert tab.inner_text("h1") == MARKUP
        assert tab.evaluate(
            "document.images.length > 3 && [...document.images].every(i => i.naturalWidth > 0)"
        )
        assert tab.evaluate("document.documentElement.scrollWidth") <= 390
        with tab.expect_download() as download:
            tab.get_by_text("CSV").first.click()
        assert "'=1+1 & <b>" in download.value.path().read_text(encoding="utf-8-sig")
    assert trouble == [] and [url for url in requests if not url.startswith("data:")] == [
        page.as_uri()
    ]


def test_latex_keeps_text_as_text():
    import pandas as pd

    address = Table("", pd.DataFrame({"a_b": ["\\input{x} 5%"], "n": [1234.5678]})).latex
    assert (
        r"\textbackslash{}input\{x\} 5\% & 1,235 \\"
        in base64.b64decode(address.split(",")[1]).decode()
    )


def test_parts_that_do_not_apply_are_left_out_with_a_reason(tmp_path):
    model = make({"X": 1}, {"k": 1}, ["X>: k * t * X"])
    text = dj.report(model, tmp_path / "r.html", until=3, progress=False).read_text()
    assert (
        "does not list its users" in text
        and "no equilibria, because the rates depend on time" in text
    )


def test_a_fits_report_has_every_unknown_a_forecast_and_methods(indonesia, tmp_path):
    saved = dj.load_fit(indonesia.save(tmp_path))
    text = dj.report(saved, tmp_path / "r.html", until=2028, progress=False).read_text()
    assert indonesia.findings()[0].partition(",")[0] in text
    assert all(f'alt="{name}"' in text for name in (*saved.calibration.priors, *"AHTR"))
    assert "With the assumed drift at 2%" in text and "Left out" not in text
    ahead = saved.forecast([2028]).states
    users = np.quantile(sum(ahead[name][:, 0] for name in "AHTR"), [0.5, 0.025, 0.975])
    assert f"forecast for time 2028 is {estimate(*users)}" in text
    methods = text.partition("<blockquote>")[2]
    assert all(part in methods for part in ("4 chains of 2,000", "tau ~ LogNormal", "numpyro"))


@pytest.fixture(scope="module")
def claims():
    return dj.reproduce()


def test_burkinas_sixteen_indices_and_nine_r0_values_agree(claims):
    agreeing = claims[(claims["model"] == "burkina") & claims["agrees"]]["claim"]
    assert (agreeing.str.startswith("Index").sum(), agreeing.str.startswith("R0").sum()) == (16, 9)


@pytest.mark.parametrize(
    ("model", "claim", "computed"),
    [
        ("media", "Index of rho1", -0.676),
        ("media", "R at the endemic", 2.606),
        ("media", "R at the drug-free point with Lambda", 0),
        ("deterrence", "E5: L", 3280.49),
        ("deterrence", "L at n = 0.4", 23.26),
        ("deterrence", "E7 with the stated", None),
        ("deterrence", "E3 with the stated", None),
        ("sahtr", "R0", 25.25),
        ("sahtr", "Leading eigenvalue", 2.004),
        ("sahtr", "Eigenvalue 1", -0.02856),
        ("sahtr", "Use dies out at beta = 0.0001", None),
        ("burkina", "R0 at rho = 0.5, xi = 0.6, with Table 3", 1.0562),
        ("risk", "Index of mu", -0.102),
        ("risk", "Index of delta2", 0.3123),
        ("risk", "The bound", 10),
        ("risk", "Si is", None),
    ],
)
def test_known_discrepancies_are_flagged_with_a_cause(claims, model, claim, computed):
    (row,) = claims[(claims["model"] == model) & claims["claim"].str.startswith(claim)].itertuples()
    assert not row.agrees and "not known" not in row.why
    assert computed is None or row.computed == pytest.approx(computed, rel=1e-3)


def test_verdicts_follow_the_computation(monkeypatch, tmp_path):
    assert (
        prints_as("-1.107", -1.1079)
        and prints_as("0.91", 0.906)
        and not prints_as("0.91", 0.904)
        and not prints_as("0", 0.9)
    )
    monkeypatch.setattr(
        "drugjax.papers.burkina.Burkina.__init__",
        lambda self, **values: dj.Model.__init__(self, **{**values, "k1": 0.2}),
    )
    assert dj.reproduce("burkina")["agrees"].sum() < 10


def test_figures_are_redrawn_and_not_replaced_unasked(tmp_path):
    dj.reproduce("burkina", out=tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        f"burkina-figure-{n}.png" for n in "2345"
    ]
    with pytest.raises(dj.InputError, match="exists"):
        dj.reproduce("burkina", out=tmp_path)
