import numpy as np
import pytest
import xarray as xr
from helpers import CASES, REFERENCE, SIR, make

import drugjax as dj
from drugjax.files.output import writing
from drugjax.model.description import describe
from drugjax.model.model import unpack

TEXT = SIR.read_text()
# Never write these again: they stand for what users have stored in format 1.
SAVED = CASES / "format_1"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_toml_saved_on_windows(tmp_path, encoding):
    (tmp_path / "m.toml").write_bytes(
        TEXT.replace("\n", "\r\n").replace('"sir"', '"modèle"').encode(encoding)
    )
    assert describe(dj.load_model(tmp_path / "m.toml")) == describe(dj.load_model(SIR)) | {
        "name": "modèle"
    }


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("time_unit", "timeunit", "Did you mean 'time_unit'"),
        ("per_capita", "percapita", r"(?s)flows.recovery.*'per_capita'.*line 19: recovery ="),
        ('"gamma" }', '"gama" }', r"(?s)flows.recovery.*Did you mean 'gamma'.*line 19"),
        ('to = "R"', 'to = "r"', "Did you mean 'R'"),
        ("gamma = 0.5", "gamma = -0.5", "gamma must be at least 0"),
        ("gamma = 0.5", "gamma = nan", "gamma must be a finite"),
        ("gamma = 0.5", 'gamma = "0.5"', "parameters.gamma"),
        ("gamma = 0.5", "gamma = 0,5", "decimal point"),
        ("gamma = 0.5", "gamma = 0.5\nS = 1", "'S' is used twice"),
        ('"S + I + R"', '"S + N"', "circle"),
        ('users = ["I"]', 'users = ["R"]', "marked new"),
        ('name = "sir"', "", "name is missing"),
        ('name = "sir"', 'name = "sir"\nformat = 3\nnovelty = 1', "newer drugjax"),
        ("R = 0", "R = 0\n" + "".join(f"X{i} = 0\n" for i in range(300)), "200 compartments"),
        ("R = 0", "R = 0\n#" + "x" * 2**21, "limit of 2 MB"),
    ],
    ids=lambda text: text[:20],
)
def test_an_error_names_the_file_and_the_cause(tmp_path, old, new, message):
    (tmp_path / "m.toml").write_text(TEXT.replace(old, new))
    with pytest.raises(dj.InputError, match=message) as caught:
        dj.load_model(tmp_path / "m.toml")
    assert "m.toml" in str(caught.value)


ODD = make(
    {"β": 2.0, "time": 1.0},
    {"lambda": {"value": -0.3, "range": [-1, 1], "about": "<&>"}, "pi": 2.0},
    ["β>time: where(t > 1, pi, -lambda) * sqrt(β) * (time < 9) / 9", ">β: min(N, 2)^2"],
    let={"N": "exp(-time)"},
    name='"<b>"',
)


@pytest.mark.parametrize("suffix", [".toml", ".xml"])
@pytest.mark.parametrize("name", [*REFERENCE, "odd"])
def test_models_survive_saving(tmp_path, name, suffix):
    model = ODD if name == "odd" else dj.load_model(name)
    dj.save_model(model, tmp_path / f"m{suffix}")
    loaded = dj.load_model(tmp_path / f"m{suffix}")
    before, after = describe(model), describe(loaded)
    # libSBML writes 15 significant digits.
    assert after["compartments"] == pytest.approx(before.pop("compartments"), rel=1e-14)
    assert all(before.get(key) == after.get(key) for key in before.keys() - {"flows", "let"})
    (old, values, state), new = unpack(model), unpack(loaded)[0]
    assert [(f.source, f.target, f.new) for f in old.flows] == [
        (f.source, f.target, f.new) for f in new.flows
    ]
    for t in (0.0, 2.0):
        np.testing.assert_allclose(
            new.evaluate(new.rates, state, values, t),
            old.evaluate(old.rates, state, values, t),
            rtol=1e-14,
        )


SBML = (CASES / "foreign.xml").read_text()


def test_sbml_with_volumes_functions_stoichiometry_and_a_timed_event():
    found = dj.simulate(dj.load_model(CASES / "foreign.xml"), [1, 5])
    left = 4 * np.exp([-0.1, -0.1 * 3 - 0.5 * 2])
    np.testing.assert_allclose([found["A"], found["B"]], [left, 2 * 2 * (4 - left)], rtol=1e-7)


def test_users_and_new_flows_can_be_named_for_sbml(tmp_path):
    dj.save_model(dj.load_model(SIR), path := tmp_path / "sir.xml")
    path.write_text(path.read_text().replace("urn:drugjax", "urn:another"))
    with pytest.raises(dj.InputError, match="does not list its users"):
        dj.r0(dj.load_model(path))
    assert dj.r0(dj.load_model(path, users=["I"], new=["infection"])) == pytest.approx(4)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('variable="k"', 'variable="A"', "event 'later'.*setting A"),
        ("<gt/>", "<eq/>", "event 'later'.*trigger"),
        ("<times/><ci>x</ci>", "<factorial/>", "factorial"),
        ('fast="false"', 'fast="true"', "fast reaction 'decay'"),
        (
            "<listOfReactions>",
            (
                "<listOfRules><algebraicRule><math "
                'xmlns="http://www.w3.org/1998/Math/MathML"><ci>k</ci></math></algebraicRule></listOfRules><listOfReactions>'
            ),
            "algebraic rule",
        ),
        ("</sbml>", "", "not valid SBML"),
        ("<sbml", '<!DOCTYPE s [<!ENTITY e SYSTEM "secret">]><sbml', "entity"),
    ],
    ids=lambda text: text[:16],
)
def test_unsupported_sbml_is_refused_by_name(tmp_path, old, new, message):
    assert old in SBML
    (tmp_path / "m.xml").write_text(SBML.replace(old, new))
    with pytest.raises(dj.InputError, match=message):
        dj.load_model(tmp_path / "m.xml")


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "result.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), writing(path, force=True) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_a_damaged_or_newer_fit_is_refused(tmp_path):
    (tmp_path / "cut.nc").write_bytes((SAVED / "fit.nc").read_bytes()[:5000])
    with pytest.raises(dj.InputError, match="not a whole saved fit"):
        dj.load_fit(tmp_path / "cut.nc")
    with xr.open_datatree(SAVED / "fit.nc") as tree:
        tree.attrs["drugjax_format"] = 3
        tree.to_netcdf(tmp_path / "new.nc", engine="h5netcdf")
    with pytest.raises(dj.InputError, match="newer drugjax"):
        dj.load_fit(tmp_path / "new.nc")


def test_a_fit_stored_in_format_1_opens_whole():
    fit = dj.load_fit(SAVED / "fit.nc")
    np.testing.assert_allclose(fit.draws("R0"), fit.draws("beta") / fit.draws("gamma"))
    assert fit.record.seed == 5 and fit.calibration.until == 12 and fit.draws("R0").size == 400
    assert str(fit.calibration.priors["phi_inv"]) == "Exponential(5)"
    assert fit.backtest()["observed"].tolist() == [14, 4]


@pytest.mark.parametrize("name", ["model.toml", "model.xml"])
def test_models_stored_in_format_1_open_whole(name):
    model = dj.load_model(SAVED / name)
    assert model.parameters == REFERENCE["burkina"]["parameters"] and model.population == 13_407_908
    assert dj.r0(model) == pytest.approx(REFERENCE["burkina"]["r0"])


@pytest.mark.parametrize("name", ["sweep.nc", "sweep.zarr"])
def test_sweeps_are_still_laid_out_as_in_format_1(name):
    now = dj.sweep(dj.load_model(SIR), {"beta": [1.0, 2.0]}, until=5, progress=False)
    with xr.open_dataset(
        SAVED / name, **({"engine": "zarr", "consolidated": False} if "zarr" in name else {})
    ) as stored:
        xr.testing.assert_allclose(stored, now)
        assert stored.attrs.keys() <= now.attrs.keys()
