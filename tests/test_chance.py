"""Random runs, against closed forms and against the equations."""

import csv
import functools
import json
import re
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from helpers import CASES, make
from scipy import stats
from scipy.integrate import quad

import drugjax as dj
from drugjax.api.chance import simulate_runs
from drugjax.chance import generator, timing
from drugjax.chance.job import job_of
from drugjax.chance.paths import random_paths
from drugjax.chance.people import whole_people
from drugjax.chance.walk import walk_blocks
from drugjax.model import expression as ex
from drugjax.model.description import build_model
from drugjax.model.model import unpack
from drugjax.model.parser import parse
from drugjax.solve.intervals import Interval

VILLAGE = CASES / "village.toml"
METHODS = ["exact", pytest.param("leap", marks=pytest.mark.slow)]
N = 10_000
# X is born and dies. Y arrives and dies.
LINEAR = make(
    {"X": 100, "Y": 0},
    {"lam": 0.1, "mu": 0.11, "alpha": 1, "nu": 0.1},
    [">X: lam * X", "X>: mu * X", ">Y: alpha", "Y>: nu * Y"],
)


def assert_moments(sample, mean, variance, method="exact", within=3):
    """The test of the Discrete Stochastic Models Test Suite."""
    n, sd = len(sample), np.sqrt(variance)
    if method == "leap":
        np.testing.assert_allclose(sample.mean(0), mean, rtol=0.02)
        np.testing.assert_allclose(sample.std(0), sd, rtol=0.02)
    else:
        assert np.all(np.abs(np.sqrt(n) * (sample.mean(0) - mean) / sd) < within)
        assert np.all(np.abs(np.sqrt(n / 2) * (((sample - mean) ** 2).mean(0) / variance - 1)) < 5)


def test_the_generator_gives_the_laws_that_it_names():
    keys = generator.run_keys(np.uint64(0), jnp.arange(400))
    u = np.asarray(generator.uniform(keys[:, None], jnp.arange(500)[None]))
    assert stats.kstest(u.ravel(), "uniform").pvalue > 0.01
    for first, second in ((u[1:], u[:-1]), (u[:, 1:], u[:, :-1])):
        assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < 0.01
    ends = np.append(u[0], [2.0**-53, 1 - 2.0**-53])
    np.testing.assert_allclose(generator.exponential(ends), -np.log(ends), rtol=1e-12)
    grid = (np.arange(5000) + 0.5) / 5000
    for mean in (0.0, 1e-3, 0.7, 5.99, 6.0, 40.0, 1e4):
        found = jax.jit(generator.poisson)(grid, np.full_like(grid, mean))
        assert np.abs(found - stats.poisson.ppf(grid, mean)).mean() < 1e-3


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("lam", "mu", "alpha"), [(0.1, 0.11, 1), (0.12, 0.05, 1000)])
def test_births_arrivals_and_deaths_follow_their_closed_forms(method, lam, mu, alpha):
    t = np.array([1.0, 10, 25, 50]) / (1 if alpha == 1 or method == "leap" else 25)
    count = N if method == "exact" else 3 * N
    found = simulate_runs(LINEAR.set(lam=lam, mu=mu, alpha=alpha), t, count, method=method)
    e = np.exp((lam - mu) * t)
    assert_moments(found["X"], 100 * e, 100 * e * (e - 1) * (lam + mu) / (lam - mu), method)
    assert_moments(found["Y"], *[alpha / 0.1 * (1 - np.exp(-0.1 * t))] * 2, method)
    np.testing.assert_allclose(found.mean["X"], found["X"].mean(0), rtol=1e-12)
    np.testing.assert_allclose(found.sd["X"], found["X"].std(0, ddof=1), rtol=1e-10)
    assert np.all((found["X"] < found.lower["X"]).mean(0) < 0.025)
    assert np.all((found["X"] <= found.lower["X"]).mean(0) >= 0.025)


# Each rate, in NumPy, and where it is not smooth.
ARRIVALS = {
    "5 * (1 + sin(3 * t))": (lambda t: 5 * (1 + np.sin(3 * t)), []),
    "2e5 * (t > 3.3) * (t < 3.3001)": (lambda t: 2e5 * (3.3 < t < 3.3001), [3.3, 3.3001]),
    "where(t % 1 < 0.1, 30, 0)": (lambda t: 30 * (t % 1 < 0.1), np.arange(1, 100) / 10),
    "3e3 * exp(-((t - 2) / 0.002)^2)": (
        lambda t: 3e3 * np.exp(-(((t - 2) / 0.002) ** 2)),
        [1.98, 2.02],
    ),
    "400 * (cos(t - 2) > 0.9999)": (
        lambda t: 400 * (np.cos(t - 2) > 0.9999),
        [c + d * np.arccos(0.9999) for c in (2, 2 + 2 * np.pi) for d in (-1, 1)],
    ),
    "supply": (lambda t: np.interp(t, [0, 2, 5, 10], [1, 12, 0, 4]), [2, 5]),
}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "leap"])
def test_arrivals_at_a_rate_that_varies_in_time_are_poisson(method):
    model = make(
        {f"X{i}": 0 for i in range(len(ARRIVALS))},
        {},
        [f">X{i}: {rate}" for i, rate in enumerate(ARRIVALS)],
        inputs={"supply": {"times": [0, 2, 5, 10], "values": [1, 12, 0, 4]}},
        tallies={f"expected{i}": rate for i, rate in enumerate(ARRIVALS)},
    )
    times = [3.5, 10]
    found = simulate_runs(model, times, N if method == "exact" else 2000, method=method)
    for i, (rate, points) in enumerate(ARRIVALS.values()):
        pieces = [np.clip([0, *points, 10], 0, end) for end in times]
        means = np.array([sum(quad(rate, *ends)[0] for ends in zip(p, p[1:])) for p in pieces])  # noqa: B905, RUF007
        assert_moments(found[f"X{i}"], means, means, within=3.5)
        np.testing.assert_allclose(found[f"expected{i}"][:50], [means] * 50, rtol=1e-4)
        counts = found[f"X{i}"][:, -1]
        spread = np.random.default_rng(0).uniform(size=len(counts))
        ranks = stats.poisson.cdf(counts, means[-1]) - spread * stats.poisson.pmf(counts, means[-1])
        assert stats.kstest(ranks, "uniform").pvalue > 1e-3


@pytest.mark.parametrize(
    "text",
    [
        "sqrt(1 + sin(t) * cos(t))",
        "abs(t - 3) + min(t, 7 - t) * floor(2 - t)",
        "(t * t) % 2 + floor(sin(t) * 3)",
        "where(sin(t) >= t % 0.7, t, -t) + (cos(t) < 0.2)",
        "max(0, sin(t))^1.5 + (t - 4)^2 + (2 - t <= -1)",
    ],
)
def test_a_windows_bounds_hold_every_value_in_it(text):
    written = parse(text)
    roots, waits = timing.windowed([written])
    generate = np.random.default_rng(1)
    start = generate.uniform(0, 10, 300)
    values = {timing.NOW: start}
    lengths = [generate.exponential(0.5, 300), *ex.evaluate(waits, values)]
    end = start + np.min([np.where(own >= 0, own, np.inf) for own in lengths], 0)
    low, high = timing.bounds(roots, values, Interval(start, end))[0]
    inside = start + (end - start) * generate.uniform(size=(40, 1))
    found = np.asarray(ex.evaluate([written], {"t": inside})[0])
    assert np.all((low - 1e-12 <= found) & (found <= high + 1e-12))
    np.testing.assert_allclose(ex.evaluate(roots, values | {"t": inside})[0], found, atol=1e-12)


@functools.cache
def regions(method):
    """Every flow is linear, so the mean of the runs solves the equations."""
    model = build_model(
        {
            "strata": {"age": ["young", "old"], "region": ["a", "b", "c"]},
            "compartments": {"S": {"only": ["region"], "value": [60, 10, 3]}, "U": 4},
            "users": ["U"],
            "parameters": {
                "moves": {"by": ["region"] * 2, "value": [[0, 0.5, 0.1], [0.2, 0, 0], [0, 0.3, 0]]},
                "risk": {"by": "age", "value": [0.3, 0.1]},
            },
            "flows": {
                "entry": {"to": "S['b']", "rate": "3"},
                "initiation": {"from": "S", "to": "U", "per_capita": "risk"},
                "ageing": {"from": "U", "along": "age", "per_capita": "0.4"},
                "moving": {"from": "*", "across": "region", "per_capita": "moves"},
                "death": {"from": "U['old']", "per_capita": "0.3"},
            },
            "events": {"flight": {"at": 1, "from": "U", "across": "region", "share": "moves"}},
            "tallies": {"entered": "flow(entry)", "dead": "sum(flow(death))", "years": "U"},
        }
    )
    return simulate_runs(model, [1, 3], 1000, method=method)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "leap"])
def test_strata_age_and_migrate_as_the_equations_do_and_nobody_is_lost(method):
    found = regions(method)
    solved = dj.simulate(found.model, found.times)
    for name, mean in found.mean.items():
        error = 4 * found.sd[name] / np.sqrt(found.count)
        assert np.all(np.abs(mean - solved[name]) <= error + 0.01 * mean * (method == "leap")), name
    assert np.all(found["S"] + found["U"] + found["dead"] - found["entered"] == 97)
    people = found.to_xarray()[["S", "U"]].to_array()
    assert people.min() == 0 and np.all(people == people.round())
    np.testing.assert_allclose(found.sd["U"], found["U"].std(0, ddof=1), rtol=1e-10)
    assert not found.cautions


@pytest.mark.slow
def test_saved_runs_are_labelled_and_whole_whatever_is_kept(tmp_path):
    found = regions("exact")
    run = functools.partial(simulate_runs, found.model, found.times, 200, method="exact", keep=7)
    assert "first 7 runs" in run(out=tmp_path / "runs.nc", chunk=64).notes[-1]
    with xr.open_dataset(tmp_path / "runs.nc") as saved:
        xr.testing.assert_equal(saved, found.to_xarray().isel(run=slice(200)))
    run(out=tmp_path / "runs.csv")
    rows = list(csv.DictReader((tmp_path / "runs.csv").read_text().splitlines()))
    for name in ("U", "U[old, c]"):
        assert [float(row[name]) for row in rows] == found[name][:200].ravel().tolist()
    with pytest.raises(dj.InputError, match="exists"):
        run(out=tmp_path / "runs.csv")


@pytest.mark.slow
def test_a_share_is_binomial_and_a_count_takes_only_those_there_are():
    model = make(
        {"A": 1000, "B": 0, "C": 0, "D": 5, "E": 0},
        {"reach": 0.3},
        ["E>: 0.5 * E"],
        start=2,
        events={
            "amnesty": {"at": [1, 2, 2.9], "from": "A", "to": "B", "share": "reach"},
            "release": {"at": 0.1, "every": 0.1, "until": 2.35, "to": "C", "count": 2.5},
            "closure": {"at": 2.3, "from": "D", "to": "E", "count": 8},
        },
    )
    with pytest.warns(dj.DrugjaxWarning, match="In 10,000 of 10,000 runs, closure"):
        found = simulate_runs(model, [2, 2.3, 4.3], N, method="exact")
    left = np.array([0.7, 0.7, 0.49])
    assert_moments(found["A"], 1000 * left, 1000 * left * (1 - left))
    assert_moments(found["C"], np.array([2.5, 10, 10]), np.array([0.25, 1, 1]))
    assert np.all(found["A"] + found["B"] == 1000) and np.all(found["D"] == [5, 0, 0])
    assert_moments(found["E"][:, 2], 5 / np.e, 5 / np.e * (1 - 1 / np.e))
    with pytest.raises(dj.InputError, match="event amnesty is negative"):
        jax_model = jax.tree.map(lambda v: -v if v == 0.3 else v, model)
        simulate_runs(jax_model, [2, 2.3, 4.3], 10, method="exact")


def test_each_draw_gets_a_path_and_counters_count_jumps_or_integrate():
    model = make({"X": 1}, {"k": 1}, ["X>: k * X"], tallies={"dead": "flow(f0)", "lived": "X"})
    equations = unpack(model)[0]
    cost = parse("exp(-0.3 * t) * (5 * flow(f0) + 2 * X)")
    equations = equations.with_counters({"cost": equations.resolve(cost)})
    equations = equations.with_counters({"since": ex.symbol("X")}, restart=True)
    written = {"cost": cost, **dict(unpack(model)[0].tallies)}
    k = np.append(np.tile([1.0, 4.0], 2000), np.nan)
    found = random_paths(equations, (k,), (1.0,), 0, [0.2, 40], written=written)
    assert found.failed.tolist() == [False] * 4000 + [True] and np.isnan(found.states[-1]).all()
    assert "1 of 4,001" in found.notes[-1] and "f0 is undefined" in found.notes[-1]
    named = dict(zip(equations.with_tallies().cells, found.states[:-1].T, strict=True))
    life = named["lived"][1]
    assert stats.kstest(life * k[:-1], "expon").pvalue > 0.01
    assert np.all(named["dead"] == 1 - named["X"])
    np.testing.assert_allclose(named["since"].sum(0), life, rtol=1e-12)
    left = np.exp(-0.3 * life)
    np.testing.assert_allclose(named["cost"][1], 5 * left + 2 * (1 - left) / 0.3, rtol=1e-6)


@pytest.mark.slow
def test_the_mean_of_sahtr_approaches_the_equations_as_the_population_grows():
    model, times = dj.SAHTR(beta=1e-7), [2.0, 10.0]
    solved = np.asarray(dj.simulate(model, times).values)
    errors = []
    for scale in (2e-7, 1e-4, 1e-1):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The initial state was rounded")
            found = simulate_runs(model, times, 128, population=scale, method="leap")
        errors.append(np.abs(found.values.mean(0) / solved - 1).max())
    assert errors[0] > 5 * errors[1] > 25 * errors[2] and errors[2] < 1e-3


@pytest.mark.slow
def test_the_method_is_exact_unless_a_large_population_makes_many_jumps():
    times = np.array([1.0, 10, 25, 50])
    assert simulate_runs(LINEAR.set(X=5000), times, 10).method == "exact"
    assert simulate_runs(LINEAR.set(X=0, alpha=3e3, nu=30), times, 10).method == "exact"
    found = simulate_runs(LINEAR.set(X=1e7), times, 10)
    assert found.method == "leap" and "approximate" in found.notes[0]
    with pytest.raises(dj.NumericalError, match="grew past"):
        simulate_runs(LINEAR.set(lam=2), times, 10)


def test_a_seed_gives_the_same_runs_for_any_chunks_and_any_count():
    run = functools.partial(simulate_runs, LINEAR, np.array([1.0, 10, 25, 50]), method="exact")
    whole = run(500, seed=7)
    for chunk in (1, 100, 5000):
        found = run(500, seed=7, chunk=chunk)
        np.testing.assert_array_equal(found.values, whole.values)
        assert found.to_pandas().equals(whole.to_pandas())
    np.testing.assert_array_equal(run(33, seed=7).values, whole.values[:33])
    assert np.mean(run(500, seed=8)["X"] == whole["X"]) < 0.1
    other_times = simulate_runs(LINEAR, np.array([0.0, 7, 25, 26]), 500, seed=7, method="exact")
    np.testing.assert_array_equal(other_times.values[:, 2], whole.values[:, 2])


@pytest.mark.slow
def test_a_seed_gives_the_same_runs_on_three_devices_and_on_dask():
    distributed = pytest.importorskip("distributed")
    run = functools.partial(simulate_runs, dj.load_model(VILLAGE), [5.0], 300, seed=3)
    whole = run()
    script = (
        "import jax, drugjax as dj; jax.config.update('jax_num_cpu_devices', 3);"
        "from drugjax.api.chance import simulate_runs; assert len(jax.devices()) == 3;"
        f"print(simulate_runs(dj.load_model({str(VILLAGE)!r}), [5.0], 300, seed=3).values.tolist())"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert json.loads(printed.stdout) == whole.values.tolist()
    with (
        distributed.LocalCluster(n_workers=1, dashboard_address=None, host="127.0.0.1") as cluster,
        distributed.Client(cluster) as client,
    ):
        np.testing.assert_array_equal(run(scheduler=client, chunk=64).values, whole.values)


@pytest.mark.parametrize("method", METHODS)
def test_no_count_goes_negative_and_a_bad_rate_is_named(method):
    model = make(
        {"A": 20, "B": 0},
        {"k": 5, "room": 100, "pole": 0.5},
        ["A>B: k", ">B: 0.01 * (room - B)", ">B: 0.01 / abs(B - pole)"],
    )
    run = functools.partial(simulate_runs, times=[2, 20], runs=50, method=method)
    with pytest.warns(dj.DrugjaxWarning, match="In 50 of 50 runs, f0 would have taken more"):
        found = run(model)
    assert found.values.min() == 0 and not found["A"][:, 1].any()
    with pytest.raises(dj.InputError, match=r"rate of f1 is negative \(-0.0\d\) at time .*, B = "):
        run(model.set(room=10))
    with pytest.raises(dj.InputError, match="rate of f2 is undefined or has no bound at time 0"):
        run(model.set(pole=0))
    with pytest.raises(dj.InputError, match=r"more than 5 (jumps|leaps) by time .* --max-jumps"):
        run(model, max_jumps=5)


def test_a_rate_that_is_negative_or_endless_only_for_a_while_is_refused():
    model = make(
        {"X": 0}, {"dip": 1.01, "pole": 20}, [">X: 0.01 * (1 + dip * sin(t)) / abs(t - pole)"]
    )
    with pytest.raises(dj.InputError, match=r"f0 is negative .* at time 4\.[5-8]"):
        simulate_runs(model, [10], 1, method="exact")
    with pytest.raises(dj.InputError, match="f0 is undefined or has no bound at time 3"):
        simulate_runs(model.set(dip=0, pole=3), [10], 1, method="exact")


class Unwritten(dj.Model):
    compartments = {"X": 0}

    def flows(self, x, t):
        return {"arrival": dj.Flow(None, "X", 10 * jax.scipy.special.erf(t))}


def test_a_rate_that_cannot_be_bounded_needs_a_largest_step():
    with pytest.raises(dj.InputError, match=r"arrival depends on time .* max_step"):
        simulate_runs(Unwritten(), [2], 10)
    with pytest.warns(dj.DrugjaxWarning, match="held level through each max_step of 0.05"):
        found = simulate_runs(Unwritten(), [2], N, max_step=0.05, method="exact")
    mean = 10 * (2 * stats.norm.cdf(2 * np.sqrt(2)) * 2 - 2 + (np.exp(-4) - 1) / np.sqrt(np.pi))
    assert_moments(found["X"], mean, mean)


def test_shares_need_a_population_and_rounding_is_reported():
    shares = make({"S": 0.9996, "U": 0.0004}, {}, ["S>U: 0.1 * S"], ["U"])
    with pytest.raises(dj.InputError, match=r"in shares.* --population"):
        simulate_runs(shares, [1])
    with pytest.warns(dj.DrugjaxWarning, match="S from 999.6 to 1000, U from 0.4 to 0"):
        found = simulate_runs(shares, [0, 1], N, population=1000, method="exact")
    stay = np.exp(-0.1)
    assert_moments(found["S"][:, 1], stay, stay * (1 - stay) / 1000)
    assert found.p_no_users.tolist() == [1, 0]
    equations = unpack(make({"U": 0.4}, {}, ["U>: U"], strata={"age": {"first": 1, "last": 50}}))[0]
    assert whole_people(equations, np.full(50, 0.4)).people.sum() == 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 0}, "runs must be"),
        ({"seed": -1}, "seed must be"),
        ({"method": "tau"}, "unknown method"),
        ({"population": 0}, "population"),
        ({"population": 1e15}, "people at most"),
        ({"out": "runs.txt"}, r"\.csv or \.nc"),
        ({"runs": 10**9, "keep": 10**9}, "in memory"),
    ],
)
def test_bad_runs_are_refused_at_once(options, message):
    with pytest.raises(dj.InputError, match=message):
        simulate_runs(LINEAR, [1.0], **options)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "leap"])
def test_the_kernel_exports_for_cuda_without_callbacks(method):
    options = dict.fromkeys(("population", "written", "max_jumps"))
    model = dj.load_model(CASES / "campaign" / "model.toml")
    job = job_of(*unpack(model), 0, [10], seed=0, method=method, stop_at_failure=True, **options)
    kernel = jax.jit(functools.partial(walk_blocks, job.plan._replace(blocks=1, lanes=4096)))
    code = jax.export.export(kernel, platforms=["cuda"])(job.task, 0, 1, True).mlir_module()
    assert "stablehlo.while" in code
    assert [call for call in re.findall(r"custom_call @(\w+)", code) if "callback" in call] == []


@pytest.mark.slow
def test_the_command_gives_the_spread_the_runs_and_a_plot(cli, tmp_path):
    given = ("simulate", VILLAGE, "--times", "5", "--runs", 300, "--seed", 3)
    status, found, _ = cli(*given, "--json", "--out", "runs.csv", "--plot", "runs.svg")
    users = np.loadtxt(tmp_path / "runs.csv", delimiter=",", skiprows=1)[:, 3:]
    assert status == 0 and found["method"] == "exact" and (tmp_path / "runs.svg").exists()
    assert found["p_no_users"] == [np.mean(users.sum(1) == 0)]
    assert found["states"]["U"] == [pytest.approx(users[:, 0].mean())]
    assert found["lower"]["U"] == [0] and found["upper"]["U"][0] > found["sd"]["U"][0] > 0
    assert "no users" in cli(*given)[1]
    assert "goes with --runs" in cli("simulate", VILLAGE, "--until", 1, "--seed", 1)[2]
    assert "do not go with --runs" in cli(*given, "--rtol", 1e-3)[2]
