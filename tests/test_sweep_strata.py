"""Sweeps of models with strata, inputs, events, tallies and switches."""

import re

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import CASES, make
from scipy.linalg import expm
from test_strata import USERS_AT_20, Ages

import drugjax as dj
from drugjax.cli import common as cli
from drugjax.model.description import build_model
from drugjax.solve.batch import Batch, block_shape, run_blocks
from drugjax.solve.varying import assembled
from drugjax.sweeps.kernels import trajectory_kernels

PLACES = ["=north, n/a", "<b>$x$</b>"]
RATES = np.array([0.2, 0.6])
# X = 100 exp(-k t) in each place; D has no strata, and a tally has one.
DECAY = {
    "strata": {"place": PLACES, "sex": ["f", "m"]},
    "compartments": {"X": 100, "D": {"value": 0, "only": []}},
    "parameters": {"k": {"by": "place", "value": RATES.tolist(), "range": [0, 1.2]}, "c": 1},
    "flows": {"loss": {"from": "X", "to": "D", "per_capita": "c * k"}},
    "tallies": {"lost": "sum(flow(loss), sex)"},
    "start": 2000,
}
CELL = f"k[{PLACES[0]}]"


def sweep(*args, **options):
    return dj.sweep(*args, progress=False, **options)


@pytest.mark.slow
def test_a_cell_is_swept_with_a_dimension_for_each_stratum():
    outputs = ["r0", "indices", "final", "gradients"]
    found = sweep(Ages(), {"beta[15-24]": [0.4, 0.5]}, until=20, outputs=outputs, rtol=1e-9)
    own = found.sel({"beta[15-24]": 0.5})
    assert own["final"].dims == ("compartment", "age", "sex")
    np.testing.assert_allclose(own["final"].sel(compartment="U"), USERS_AT_20, rtol=1e-7)
    assert own["r0"] == pytest.approx(1.69733275)
    assert own["indices_beta"].sel(age="15-24") == pytest.approx(0.760868, abs=1e-6)
    assert own["indices"].sel(parameter="beta") == pytest.approx(1)
    assert own["indices_contacts"].dims == ("age", "age_column")
    assert own["gradients"].sel(compartment="U").sum() == pytest.approx(77333.58, rel=1e-6)


@pytest.mark.parametrize(
    ("label", "rates"), [(CELL, [0.5, 0.6]), ("k", [0.5, 0.5]), ("k*", [0.1, 0.3])]
)
def test_a_plain_name_sets_every_cell_and_a_star_scales_them(label, rates):
    found = sweep(build_model(DECAY), {label: [0.5]}, until=2003).squeeze()
    left = 100 * np.exp(-3 * np.array(rates))
    np.testing.assert_allclose(found["final"].sel(sex="m"), left, rtol=1e-5)
    np.testing.assert_allclose(found["final_lost"], 2 * (100 - left), rtol=1e-5)
    assert found["final_D"] == pytest.approx(2 * (100 - left).sum(), rel=1e-5)
    assert found.attrs["start"] == 2000 and found.attrs["drugjax_format"] == 2


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"k*": [2.1]}, r"k\* must be between 0 and 2"),
        ({"k": [1], CELL: [1]}, "both change"),
        ({"k[south]": [1]}, "level of place"),
        ({"D*": [1]}, "all 0"),
    ],
)
def test_bad_labels_and_factors_are_refused(vary, message):
    with pytest.raises(dj.InputError, match=message):
        sweep(build_model(DECAY), vary, until=2001)


@pytest.mark.parametrize("suffix", [".nc", ".zarr", ".csv"])
@pytest.mark.parametrize("plan", [{}, {"design": "lhs", "count": 5}], ids=["grid", "lhs"])
def test_a_stratified_sweep_is_saved_with_its_labels(tmp_path, suffix, plan):
    options = {"vary": {CELL: (0.1, 0.9), "c": (1, 2)}, "times": [2001, 2002], **plan}
    expected = sweep(build_model(DECAY), **options)
    with sweep(build_model(DECAY), out=tmp_path / f"s{suffix}", chunk=3, **options) as saved:
        if suffix != ".csv":
            xr.testing.assert_equal(saved.load(), expected)
            return
    table = pd.read_csv(tmp_path / "s.csv")
    assert not [heading for heading in table if heading[0] in "=+-@"]
    own = expected["trajectory"].sel(time=2002, compartment="X", place=PLACES[1], sex="f")
    np.testing.assert_allclose(table[f"trajectory[2002.0 X[{PLACES[1]}, f]]"], own.values.ravel())


def test_a_table_of_sets_names_cells_and_factors(tmp_path):
    pd.DataFrame({CELL: [0.5], "X*": [3.0]}).to_csv(tmp_path / "sets.csv", index=False)
    found = sweep(build_model(DECAY), sets=tmp_path / "sets.csv", until=2001)
    np.testing.assert_allclose(found["final"][0, 0, :, 0], 300 * np.exp([-0.5, -0.6]), rtol=1e-5)


def test_a_checkpoint_is_not_shared_with_a_model_whose_events_differ():
    from drugjax.files.checkpoint import fingerprint
    from drugjax.sweeps.designs import make_design
    from drugjax.sweeps.job import make_job

    def mark(**event):
        events = {"e": {"at": 1, "from": "X", "share": 0.5, **event}}
        model = make({"X": 1, "Y": 1}, {"k": 1}, ["X>Y: k * X"], events=events)
        design = make_design(model, {"k": [1.0]}, None, "grid", None, 0)
        return fingerprint(make_job(model, design, ["final"], 0, 5, None, 1e-6), design, 1)

    others = [mark(at=2), mark(share=0.4), mark(to="Y"), mark(every=1)]
    assert len({mark(), mark(), *others}) == 5


def test_a_large_matrix_is_traced_as_one_array():
    def operations(levels):
        contacts = {"c": {"by": ["age", "age"], "value": 0.1}}
        strata = {"age": {"first": 1, "last": levels}}
        model = make({"X": 1}, contacts, ["X>: mix(c, X)"], strata=strata)
        own = Batch.of(model, ["c[1, 2]", "X*"], [])
        traced = jax.make_jaxpr(lambda *given: assembled(own.equations, own.varied, *given))
        return len(traced(own.base, np.ones(2)).eqns)

    assert operations(40) == operations(3)


def test_seasons_are_not_stepped_over():
    flows = ["U>: U * where(sin(2 * pi * t) > 0.866, k, 0)"]
    found = sweep(make({"U": 1000}, {"k": 0.5}, flows), {"k": [0.1, 0.5]}, until=20)
    expected = 1000 * np.exp(-np.array([0.1, 0.5]) * 20 * np.arccos(0.866) / np.pi)
    np.testing.assert_allclose(found["final"][:, 0], expected, rtol=1e-5)


@pytest.mark.parametrize(
    "window",
    ["(t > a) * (t < a + w)", "abs(t - a - w / 2) < w / 2", "floor((t - a) / w) == 0"],
)
def test_brief_windows_at_random_times(window):
    rng = np.random.default_rng(0)
    sets = {"a": rng.uniform(0, 9, 30), "w": 10 ** rng.uniform(-3, 0, 30)}
    model = make({"X": 1}, {"a": 1, "w": 1}, [f"X>: X * ({window}) / w"])
    found = sweep(model, sets=sets, until=10, rtol=1e-8)
    np.testing.assert_allclose(found["final"], np.exp(-1), rtol=1e-6)


def test_users_come_back_from_a_deep_trough():
    flows = [">S: 2e4", "+S>U: b * S * U / 1e6", "U>: 12.02 * U", "S>: 0.02 * S"]
    model = make({"S": 999990, "U": 10}, {"b": 60}, flows, ["U"])
    found = sweep(model, {"b": [24, 60]}, until=100, outputs=["final"])
    # From SciPy, solving for log U.
    np.testing.assert_allclose(found["final"], [[556575, 0.768], [202074, 1582]], rtol=2e-3)


@pytest.mark.slow
def test_states_and_gradients_across_inputs_and_events():
    vary = {"amnesty_at": [4.5], "reach": [0.4], "potency*": [1.0]}
    options = {"times": [5, 10], "outputs": ["trajectory", "gradients"], "rtol": 1e-9}
    with pytest.warns(dj.DrugjaxWarning, match="funding has no values after 7"):
        found = sweep(dj.load_model(CASES / "campaign" / "model.toml"), vary, **options).squeeze()
    expected = [[95090.520, 2642.7066, 2336.9811], [89961.945, 7925.0522, 1734.2117]]
    np.testing.assert_allclose(found["trajectory"], expected, rtol=1e-7)
    slopes = found["gradients"].sel(compartment="U")
    np.testing.assert_allclose(slopes[:2], [-19.94594, -4451.604], rtol=1e-6)


def test_a_dip_below_zero_between_saved_times_is_reported():
    model = make({"X": 1}, {"k": 1}, ["X>: k * (1 - t)"])
    with pytest.warns(dj.DrugjaxWarning, match="^X fell below zero"):
        assert (sweep(model, {"k": [1, 4]}, until=2)["final"] > 0.99).all()


def test_a_tally_is_among_the_states_and_may_be_negative():
    model = make({"X": 1}, {"k": 1}, ["X>: k * X"], tallies={"net": "-flow(f0)"})
    found = sweep(model, {"k": [1.0]}, until=3, start=1, outputs=["final", "endemic"]).squeeze()
    assert found["final"].sel(compartment="net") == pytest.approx(np.exp(-2) - 1, rel=1e-5)
    assert np.isnan(found["endemic"].sel(compartment="net"))


def test_a_stiff_member_with_strata_is_finished_by_the_stiff_solver():
    parameters = {"k": {"by": "g", "value": 1}}
    flows = ["X>Y: k * X", "Y>X: k * Y", "Y>: Y"]
    model = make({"X": 1, "Y": 0}, parameters, flows, strata={"g": ["a", "b"]})
    found = sweep(model, {"k[a]": [1, 1e7]}, until=2)["final"].sel(g="a")
    expected = [expm(2 * np.array([[-k, k], [k, -k - 1]]))[:, 0] for k in (1, 1e7)]
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_global_sensitivity_to_cells_and_to_a_tally():
    vary = {"X[f]": (0, 100), "X[m]": (0, 200)}
    found = dj.global_sensitivity(build_model(DECAY), vary, output="lost", at=2001, count=256)
    np.testing.assert_allclose(found["total"], [0.2, 0.8], atol=0.02)
    np.testing.assert_allclose(found["dgsm"], np.array([0.2, 0.8]) * 12 / np.pi**2, rtol=0.02)
    with pytest.raises(dj.InputError, match="lost only accumulates"):
        dj.global_sensitivity(build_model(DECAY), output="lost", at="endemic")


def test_a_stratified_kernel_exports_for_cuda_without_callbacks():
    batch = Batch.of(Ages(), ["beta*"], [[1.0]])
    kernel = trajectory_kernels(batch.equations, 1, False)[1]
    timing = (np.zeros(()), np.ones(1), 1e-6)

    def run(values):
        return run_blocks(kernel, batch.equations, batch.varied, batch.base, values, 1, timing)

    values = np.ones((1, *block_shape(kernel, 1, "gpu")))
    code = jax.export.export(jax.jit(run), platforms=["cuda"])(values).mlir_module()
    assert "stablehlo.while" in code
    assert not re.findall(r"custom_call @\w*(callback|lapack)", code)


@pytest.mark.slow
def test_a_stratified_sweep_on_a_local_cluster():
    import distributed

    options = {"vary": {CELL: (0.1, 0.9), "c": (1, 2)}, "times": [2001, 2002], "chunk": 1}
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        found = sweep(build_model(DECAY), scheduler=cluster.scheduler_address, **options)
    xr.testing.assert_equal(found, sweep(build_model(DECAY), **options))


def test_labels_on_the_command_line_may_hold_commas_brackets_and_equals_signs():
    labels = ["S", "U[15-24, male]", "T", "V[(0,5], m, n]", "W[age=<=5]*"]
    assert cli.names(",".join(labels)) == labels
    assert cli.pairs("--set", "", [f"{label}=3" for label in labels]) == dict.fromkeys(labels, "3")


def test_a_table_of_many_cells_is_cut_short_and_says_so(capsys):
    cli.show(False, {}, pd.Series(1.0, [*(f"U[{i}]" for i in range(500)), "mu"]))
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 22 and lines[-2].startswith("mu") and "480 more rows" in lines[-1]
