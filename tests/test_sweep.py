import os
import re
import subprocess
import sys
import time

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import (
    COMMAND,
    REFERENCE,
    SIR,
    SMALL_SAHTR,
    central_difference,
    inputs,
    make,
    sahtr_r0,
    scipy_sahtr,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import solve_ivp

import drugjax as dj
from drugjax.analysis.contact import find_contact
from drugjax.analysis.drug_free import drug_free_face
from drugjax.model.model import equations_of
from drugjax.sweeps.designs import make_design

MODEL = dj.SAHTR(**SMALL_SAHTR)
GRID = {"beta": np.linspace(1e-5, 4e-4, 7), "u2": [0.1, 0.5, 0.9], "A": [100, 500]}
RANGES = {"beta": (1e-5, 4e-4), "u2": (0, 1)}


def sweep(*args, **options):
    return dj.sweep(*args, progress=False, **options)


@pytest.mark.slow
def test_every_output_of_a_grid_against_scipy():
    outputs = ["r0", "indices", "endemic", "final", "peak", "trajectory", "gradients"]
    found = sweep(MODEL, GRID, outputs=outputs, times=[1, 10, 60]).isel(beta=5, u2=1, A=0)
    values = inputs(MODEL) | {name: float(found[name]) for name in GRID}
    assert found["r0"] == pytest.approx(sahtr_r0(values))
    assert found["indices"].sel(parameter="omega") == pytest.approx(
        central_difference(lambda v: np.log(sahtr_r0(v)), values, "omega")
    )
    np.testing.assert_allclose(found["trajectory"], scipy_sahtr(values, [1, 10, 60]), rtol=1e-5)
    np.testing.assert_array_equal(found["final"], found["trajectory"][-1])
    np.testing.assert_allclose(found["endemic"], scipy_sahtr(values, [3000])[0], rtol=1e-8)
    dense = scipy_sahtr(values, times := np.linspace(0, 60, 60_001))
    np.testing.assert_allclose(found["peak"], dense.max(0), rtol=1e-5)
    np.testing.assert_allclose(found["peak_time"], times[dense.argmax(0)], atol=0.02)
    for name in GRID:
        expected = (
            central_difference(lambda v: scipy_sahtr(v, [60])[0], values, name) / values[name]
        )
        np.testing.assert_allclose(found["gradients"].sel(input=name), expected, rtol=1e-4)


@pytest.mark.parametrize("name", REFERENCE)
def test_the_quick_route_to_r0_equals_the_general_one(name):
    model = dj.load_model(name)
    rng = np.random.default_rng(0)
    sets = {
        key: value * np.append(1, rng.uniform(0.3, 1, 20))
        for key, value in model.parameters.items()
    }
    found = sweep(model, sets=sets, outputs=["r0", "indices"])
    np.testing.assert_allclose(
        found["indices"][0], list(REFERENCE[name]["r0_indices"].values()), atol=1e-10
    )
    expected = [
        dj.r0(model.set(**{key: column[i] for key, column in sets.items()})) for i in range(21)
    ]
    np.testing.assert_allclose(found["r0"], expected, rtol=1e-10)


def test_r0_in_a_sweep_follows_each_members_own_basin():
    model = make(
        {"S": 1, "U": 0},
        {},
        ["+S>U: S * U", "U>: U", ">S: 0.1 * S * (S - 1) * (3 - S) + 0.01", "S>: 0.01 * S"],
        ["U"],
    )
    low, high = np.sort(np.roots([-0.1, 0.3, -0.01]))
    found = sweep(model, {"S": [0.5, 0.99999, 1.00001, 2, 9]})
    np.testing.assert_allclose(found["r0"], [low, low, high, high, high], rtol=1e-9)


@pytest.mark.parametrize(
    ("waning", "has_closed_form"),
    [(["Y>X: w * Y"], True), (["Y>Z: w * Y", "Z>X: Z"], False)],
)
def test_r0_where_awareness_spreads_by_contact(waning, has_closed_form):
    flows = [">Z: 1", "Z>X: 0.5 * Z", "X>Y: X * (a * Y + m)", "X>: 0.1 * X", "Y>: d * Y"]
    model = make(
        {"Z": 1, "X": 1, "Y": 1, "U": 0},
        {"a": 1, "m": 1, "d": 1, "w": 1},
        [*flows, *waning, "+X>U: X * U", "U>: U"],
        ["U"],
    )
    assert (find_contact(drug_free_face(equations_of(model))) is not None) == has_closed_form
    rng = np.random.default_rng(0)
    sets = {name: 10 ** rng.uniform(-2, 0.5, 24) for name in model.parameters}
    # With no campaign there is a state in which nobody is aware, and the start decides.
    sets["m"][:8], sets["Y"] = 0, np.tile([0.0, 1.0], 12)

    def unaware(a, m, d, w, start):
        def slopes(_, state):
            Z, X, Y = state
            aware, back = X * (a * Y + m), w * Y if has_closed_form else Z
            return [
                1 - 0.5 * Z + w * Y - back,
                0.5 * Z - aware - 0.1 * X + back,
                aware - (d + w) * Y,
            ]

        end = solve_ivp(slopes, (0, 1e5), [1, 1, start], "LSODA", rtol=1e-11, atol=1e-30)
        return end.y[1, -1]

    expected = [unaware(*member) for member in zip(*sets.values(), strict=True)]
    np.testing.assert_allclose(sweep(model, sets=sets)["r0"], expected, rtol=1e-8)


@pytest.mark.parametrize("stored", [False, True])
def test_a_sweep_says_when_a_compartment_goes_below_zero(tmp_path, stored):
    model = make({"X": 1, "Y": 0}, {"k": 1}, ["X>Y: k"])
    options = {"until": 1, "chunk": 1, "out": tmp_path / "sweep.nc" if stored else None}
    with pytest.warns(dj.DrugjaxWarning, match="^X fell below zero"):
        sweep(model, {"k": [0.5, 2, 0.1]}, **options)


@pytest.mark.parametrize("name", ["risk", "deterrence"])
def test_the_chunk_size_changes_no_bit_of_a_result(name):
    model = dj.load_model(name)
    rng = np.random.default_rng(0)
    sets = {key: value * rng.uniform(0.5, 1, 300) for key, value in model.parameters.items()}
    options = {"sets": sets, "times": [0.5, 1], "outputs": ["indices", "trajectory"]}
    xr.testing.assert_equal(sweep(model, chunk=7, **options), sweep(model, **options))


def test_a_stiff_and_a_failing_member_leave_the_others_alone():
    model = make({"X": 1, "Y": 0}, {"k": 0.1, "fast": 1.0}, [">X: k * X^2", ">Y: fast * (X - Y)"])
    with pytest.warns(dj.DrugjaxWarning, match="1 of 3"):
        found = sweep(
            model,
            sets={"k": [0.1, 0.1, 1.0], "fast": [1.0, 1e7, 1.0]},
            until=5,
            outputs=["final", "peak"],
        )
    assert found["status"].values.tolist() == [0, 0, dj.Status.DIVERGED]
    np.testing.assert_allclose([found["final"][1], found["peak"][1]], 2, rtol=1e-5)
    assert np.isnan(found["final"][2]).all() and np.isnan(found["peak"][2]).all()
    alone = sweep(model, sets={"k": [0.1], "fast": [1.0]}, until=5, outputs=["final", "peak"])
    np.testing.assert_array_equal(alone["final"][0], found["final"][0])


def test_a_model_without_r0_is_still_swept_through_time():
    model = make({"S": 1, "U": 0}, {"k": 1}, ["+S>U: k * S"], ["U"])
    found = sweep(model, {"k": [1.0, 2.0]}, until=1)
    np.testing.assert_allclose(found["final"][:, 0], np.exp([-1, -2]), rtol=1e-5)
    assert "r0" not in found


def test_each_member_has_its_own_time_of_jump():
    model = make({"X": 0}, {"when": 1}, [">X: t > when"])
    np.testing.assert_allclose(
        sweep(model, {"when": [0.5, 2, 9]}, until=3)["final"][:, 0], [2.5, 1, 0], atol=1e-9
    )


@given(st.integers(1, 300), st.integers(1, 50), st.integers(0, 100))
def test_a_latin_hypercube_fills_each_stratum_once_however_it_is_chunked(count, size, seed):
    design = make_design(MODEL, {"u1": (0, 1), "u2": (0, 1)}, None, "lhs", count, seed)
    points = np.hstack(list(design.chunks(size)))
    np.testing.assert_array_equal(np.sort(np.floor(points * count)), [np.arange(count)] * 2)
    np.testing.assert_array_equal(points, next(design.chunks(count)))


def test_designs_are_uncorrelated_and_sobol_is_scipys():
    unit = {"u1": (0, 1), "u2": (0, 1)}
    latin = next(make_design(MODEL, unit, None, "lhs", 10_000, 0).chunks(10_000))
    assert abs(np.corrcoef(latin)[0, 1]) < 0.04
    sobol = np.hstack(list(make_design(MODEL, unit, None, "sobol", 64, 3).chunks(10)))
    np.testing.assert_array_equal(sobol.T, stats.qmc.Sobol(2, rng=3).random(64))


@pytest.mark.parametrize("suffix", [".nc", ".zarr", ".csv"])
@pytest.mark.parametrize(
    "plan",
    [{"vary": GRID}, {"vary": RANGES, "design": "sobol", "count": 30}],
    ids=["grid", "sobol"],
)
def test_saved_sweeps_equal_those_in_memory(tmp_path, suffix, plan):
    path, options = tmp_path / f"sweep{suffix}", {"times": [1, 5], **plan}
    expected, saved = sweep(MODEL, **options), sweep(MODEL, out=path, chunk=11, **options)
    if suffix == ".csv":
        table = pd.read_csv(path, dtype=str).map(float)
        np.testing.assert_array_equal(
            table["trajectory[5.0 A]"],
            expected["trajectory"].sel(time=5, compartment="A").values.ravel(),
        )
        np.testing.assert_array_equal(
            table["beta"], expected["beta"].broadcast_like(expected["r0"]).values.ravel()
        )
    else:
        xr.testing.assert_equal(saved.load(), expected)
    saved.close()
    with pytest.raises(dj.InputError, match="exists"):
        sweep(MODEL, out=path, **options)
    assert sweep(MODEL, out=path, force=True, **options).attrs["failed"] == 0
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
def test_a_killed_sweep_resumes_to_the_same_result_on_several_devices(tmp_path):
    out, parts = tmp_path / "sweep.nc", tmp_path / "sweep.nc.parts"
    vary = ["--vary", "beta=0.5:3:600", "--vary", "gamma=0.1:1:2000"]
    command = [
        *COMMAND,
        "sweep",
        str(SIR),
        *vary,
        "--until",
        "20",
        "--chunk",
        "40000",
        "--out",
        str(out),
    ]
    settings = {**os.environ, "JAX_NUM_CPU_DEVICES": "3"}
    with subprocess.Popen(command, env=settings) as running:
        while len(list(parts.glob("*.npz"))) < 2 and running.poll() is None:
            time.sleep(0.01)
        running.kill()
    assert not out.exists()
    with pytest.raises(dj.InputError, match="different sweep"):
        sweep(dj.load_model(SIR), {"beta": [1.0]}, out=out)
    assert (
        "Resuming after"
        in subprocess.run(command, env=settings, check=True, capture_output=True, text=True).stderr
    )
    expected = sweep(
        dj.load_model(SIR),
        {"beta": np.linspace(0.5, 3, 600), "gamma": np.linspace(0.1, 1, 2000)},
        until=20,
    )
    with xr.open_dataset(out) as found:
        xr.testing.assert_equal(found, expected)


def test_work_reaches_every_device():
    script = (
        "from drugjax.solve.batch import on_all_devices as run; print(len(set(run(lambda _, d: d, "
        "range(30)))))"
    )
    assert (
        subprocess.check_output(
            [sys.executable, "-c", script], env={**os.environ, "JAX_NUM_CPU_DEVICES": "3"}
        ).strip()
        == b"3"
    )


@pytest.mark.slow
def test_dask_gives_the_same_result_although_a_worker_is_killed(monkeypatch):
    import distributed

    from drugjax.sweeps.designs import Design

    options = {"design": "lhs", "count": 4000, "until": 10, "chunk": 200}
    expected, chunks, killed = sweep(MODEL, RANGES, **options), Design.chunks, []
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim = next(iter(client.run(os.getpid).values()))

        def with_a_kill(design, size):
            for number, chunk in enumerate(chunks(design, size)):
                if number == 8 and not killed:
                    os.kill(victim, 9)
                    killed.append(victim)
                yield chunk

        monkeypatch.setattr(Design, "chunks", with_a_kill)
        xr.testing.assert_equal(sweep(MODEL, RANGES, scheduler=client, **options), expected)
        xr.testing.assert_equal(
            sweep(MODEL, RANGES, scheduler=cluster.scheduler_address, **options), expected
        )
    assert killed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vary": {"u1": [0, 2]}}, "u1 must be between"),
        ({"vary": GRID, "outputs": ["peak"]}, "needs until"),
        ({"vary": GRID, "outputs": ["peek"]}, "'peak'"),
        ({"vary": RANGES, "design": "lhs"}, "count"),
        ({"vary": dict.fromkeys(["mu", "tau", "rho", "e"], np.ones(1000))}, "number of members"),
        ({"vary": dict.fromkeys(["mu", "tau", "rho"], np.ones(1000))}, "give out"),
        ({"sets": {"mu": [1], "tau": [1, 2]}}, "equally long"),
    ],
)
def test_bad_sweeps_are_refused_at_once(options, message):
    with pytest.raises(dj.InputError, match=message):
        sweep(MODEL, **options)


@pytest.mark.slow
def test_sweeps_r0_and_the_log_density_export_for_cuda_without_callbacks():
    from drugjax.analysis.batch_r0 import r0_kernels
    from drugjax.calibration.program import compile_program, potential_and_gradient
    from drugjax.solve.batch import Batch, block_shape, run_blocks
    from drugjax.sweeps.kernels import trajectory_kernels

    def assert_stays_on_device(function, *args):
        code = jax.export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()
        calls = re.findall(r"custom_call @(\w+)", code)
        assert "stablehlo.while" in code
        assert [call for call in calls if "callback" in call or "lapack" in call] == []

    batch = Batch.of(MODEL, ["beta"], [[1.0]])
    timing = (jax.numpy.zeros(()), jax.numpy.array([1.0, 2.0]), 1e-6)
    kernels = [(k, ()) for k in r0_kernels(batch.equations, "indices")] + [
        (k, timing) for k in trajectory_kernels(batch.equations, 2, True)
    ]
    for kernel, arguments in kernels:
        shape = block_shape(kernel, 1, "gpu")
        assert shape[1] >= 4096
        assert_stays_on_device(
            lambda v, n, k=kernel, a=arguments: run_blocks(
                k, batch.equations, batch.varied, batch.base, v, n, a
            ),
            np.ones((1, *shape)),
            1,
        )
    two = make(
        {"S": 1, "U": 0, "V": 0},
        {"b": 1},
        ["+S>U: b * V", "+S>V: U", "U>S: U", "V>S: V"],
        ["U", "V"],
    )
    assert_stays_on_device(jax.grad(lambda b: dj.r0(two.set(b=b))), 1.0)
    program = compile_program(dj.load_calibration("indonesia"), method="auto")
    assert_stays_on_device(lambda point: potential_and_gradient(program, point), np.zeros(13))


def test_the_gpu_layout_gives_the_cpus_numbers(monkeypatch):
    model = make({"X": 1}, {"k": 1, "when": 1}, ["X>: k * X * (t > when)"])
    monkeypatch.setattr("drugjax.solve.batch.block_shape", lambda *_: (1, 8))
    rates = np.geomspace(0.1, 1e6, 11)
    np.testing.assert_allclose(
        sweep(model, {"k": rates}, until=2)["final"][:, 0], np.exp(-rates), rtol=1e-4, atol=1e-12
    )
