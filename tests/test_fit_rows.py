"""Every row counts as what it is: hidden, negative, tiny, or outside a likelihood's support."""

import json
import os

import numpy as np
import pytest
import xarray as xr
from fitting import fit_of, grid_quantiles, log_densities
from helpers import make
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.special import logsumexp

import drugjax as dj
from drugjax.calibration.rows import Rows, period_totals
from drugjax.checks.diagnostics import psis_loo
from drugjax.files import output

LINE = make({"X": 0}, {"b": 100}, [">X: b"])
STEADY = make({"U": 1000}, {"k": 0.004}, [">U: k * U", "U>: k * U"])
SHOWN = np.full(20, np.nan)
SHOWN[[1, 4, 7, 11, 14, 18]] = [6, 5, 7, 5, 6, 8]
HIDDEN = dj.Calibration(
    STEADY,
    start=2000,
    priors={"k": "LogNormal(log(0.004), 1)"},
    observe=dj.Observe(np.arange(2001, 2021), SHOWN, "Poisson(total(f1))", bounds=(0, 4), name="n"),
)


def test_hidden_counts_inform_a_fit_through_their_range():
    found = np.exp(grid_quantiles(HIDDEN, np.linspace(-6.5, -4.5, 300)))
    np.testing.assert_allclose(found, [0.0037, 0.0028, 0.0047], atol=6e-5)


def test_ranges_are_scored_saved_and_plotted(tmp_path):
    k = np.random.default_rng(0).uniform(0.003, 0.0045, 200)
    saved = dj.load_fit(fit_of(HIDDEN, k=k).save(tmp_path)).with_predictions()
    mean = 1000 * k[:, None]
    expected = np.where(
        np.isnan(SHOWN), stats.poisson.logcdf(4, mean), stats.poisson.logpmf(SHOWN, mean)
    )
    np.testing.assert_allclose(
        saved.data["log_likelihood"]["n"].values.reshape(200, 20), expected, rtol=1e-6
    )
    assert np.nansum(saved.data["observed_data"]["n_high"]) == 14 * 4
    bars = saved.plot_predictive().axes[1].collections[-1].get_segments()
    assert [bar[:, 1].tolist() for bar in bars] == [[0, 4]] * 14
    with xr.open_datatree(tmp_path / "fit.nc") as tree:
        assert tree.attrs["drugjax_format"] == 2


def test_a_fit_that_uses_nothing_new_is_saved_in_the_first_format(tmp_path):
    rows = dj.Observe([1, 2, 3], [9, np.nan, 29], "Poisson(X)")
    fit = fit_of(
        dj.Calibration(LINE, priors={"b": "Exponential(0.1)"}, observe=rows), b=np.ones(20)
    )
    with xr.open_datatree(fit.save(tmp_path)) as tree:
        assert tree.attrs["drugjax_format"] == 1
        (entry,) = json.loads(tree.attrs["calibration"])["observe"]
        assert not {"problems", "notes"} & json.loads(tree.attrs["record"]).keys()
    assert set(entry) == {"times", "values", "likelihood", "name", "columns", "period", "time_is"}
    assert dj.load_fit(tmp_path).calibration.observe[0].summary() == rows.summary()


def test_a_likelihood_keeps_its_support():
    rows = dj.Observe([1, 2, 3, 4], [100, 205, 290, 410], "Uniform(0.8 * X, 1.2 * X)")
    calibration = dj.Calibration(LINE, priors={"b": "LogNormal(log(50), 1)"}, observe=rows)
    found = log_densities(calibration, np.log([0.92, 85.4, 85.5, 120.8, 120.9]))
    assert np.isfinite(found).tolist() == [False, False, True, True, False]


def test_a_total_keeps_its_sign():
    parameters = {"net": {"value": 1, "range": [-1000, 1000]}}
    rows = dj.Observe([1, 2, 3, 4], [-2, 1, -4, -3], "Normal(total(f0), 4)")
    calibration = dj.Calibration(
        make({"X": 1000}, parameters, [">X: net"]), priors={"net": "Normal(0, 10)"}, observe=rows
    )
    found = grid_quantiles(calibration, np.linspace(-12, 8, 400))
    np.testing.assert_allclose(found, [-1.92, -5.77, 1.92], atol=0.01)


def test_a_tiny_total_after_a_large_one_is_accurate():
    counts = np.array([483, 4972, 3150, 438, 82, 12, 2, *[0] * 20, 1, 0, 1])
    model = make({"S": 9990, "U": 10}, {"b": 1, "g": 1}, ["S>U: b * S * U / 1e4", "U>: g * U"])
    calibration = dj.Calibration(
        model,
        priors={"b": "LogNormal(0, 1)", "g": "LogNormal(0, 1)"},
        observe=dj.Observe(7 * np.arange(1, 31), counts, "Poisson(total(f0))"),
    )

    def exact(b, g):
        def slopes(_, y):
            share = b * y[0] / 1e4
            return [-share * np.exp(y[1]), share - g, share * np.exp(y[1] - first)]

        state, means = [9990, np.log(10)], []
        for _ in counts:
            first = state[1]
            *state, mean = solve_ivp(slopes, (0, 7), [*state, 0], rtol=1e-10, atol=1e-12).y[:, -1]
            means.append(mean * np.exp(first))
        assert means[-1] < 1e-13
        return stats.poisson.logpmf(counts, means).sum() + stats.norm.logpdf(np.log([b, g])).sum()

    points = [(0.76, 0.26), (0.85, 0.35)]
    found = log_densities(calibration, np.log(points))
    np.testing.assert_allclose(found, [exact(*point) for point in points], atol=0.01)


def test_totals_over_periods_of_any_length_subtract_nothing():
    rng = np.random.default_rng(0)
    amounts = 10.0 ** -np.arange(0, 120, 3) * rng.choice([-1, 1], 40)
    begin = rng.integers(0, 39, 50)
    end = rng.integers(begin + 1, 40)
    rows = Rows(None, {}, end, begin, end, None, {}, None, None)
    expected = [amounts[first + 1 : last + 1].sum() for first, last in zip(begin, end, strict=True)]
    np.testing.assert_allclose(period_totals(amounts, rows, 39), expected, rtol=1e-14)


def test_series_whose_names_differ_only_in_signs_stay_apart():
    series = [
        dj.Observe([1, 2, 3], [9, 22, 29], "Poisson(X)", name="users (#)"),
        dj.Observe([1, 2, 3], [1, 2, 3], "Normal(X / 10, 1)", name="users (%)"),
        dj.Observe([1], [7], "Poisson(X)", name="users     time"),
    ]
    calibration = dj.Calibration(LINE, priors={"b": "LogNormal(2, 1)"}, observe=series)
    data = fit_of(calibration, b=np.linspace(9, 11, 20)).with_predictions().data
    assert [rows.values.sum() for rows in data["observed_data"].data_vars.values()] == [60, 6, 7]
    assert list(data["log_likelihood"].data_vars) == list(data["observed_data"].data_vars)


def test_a_row_that_no_unknown_affects_has_an_exact_score():
    # y = 0.5 with the noise 1 and a prior of N(0, 1), so that leaving it out gives N(0, 2).
    draws = np.random.default_rng(0).normal(0.25, np.sqrt(0.5), (4, 1000))
    rows = np.stack([stats.norm.logpdf(0.5, draws), np.full_like(draws, -1.25)], -1)
    scores, shapes = psis_loo(rows)
    assert scores[0] == pytest.approx(stats.norm.logpdf(0.5, 0, np.sqrt(2)), abs=0.05)
    assert (scores[1], shapes[1]) == (pytest.approx(-1.25, abs=1e-12), 0)
    assert psis_loo(rows[..., 1:])[0] == pytest.approx(logsumexp([-1.25]))


def test_a_summary_survives_draws_that_are_not_finite():
    calibration = dj.Calibration(
        LINE, priors={"b": "Gamma(0.001, 0.001)"}, observe=dj.Observe([1], [9], "Poisson(X)")
    )
    fit = fit_of(calibration, "nuts", b=np.full(20, np.nan))
    assert fit.summary().empty and "no draw has finite values" in repr(fit)


@pytest.mark.parametrize(
    ("values", "likelihood", "bounds", "message"),
    [
        ([np.nan], "Poisson(X)", (2.2, 2.8), "between 2.2 and 2.8 at time 1"),
        ([np.nan], "LogNormal(log(X), 1)", (-3, 0), "between -3 and 0 at time 1"),
        ([np.nan], "Pareto(1, X)", (2, 3), "Pareto cannot take"),
        ([np.nan], "ZeroInflatedPoisson(0.1, X)", (2, np.inf), "130 counts at most"),
        ([12], "Binomial(10, X)", None, "counts up to 10"),
        ([-1], "HalfNormal(X)", None, "-1 at time 1"),
    ],
)
def test_rows_that_a_likelihood_cannot_take_are_named(values, likelihood, bounds, message):
    rows = dj.Observe([1], values, likelihood, bounds=bounds)
    with pytest.raises(dj.InputError, match=message):
        dj.fit(LINE, priors={"b": "LogNormal(0, 1)"}, observe=rows, progress=False)


class Killed(BaseException):
    pass


@pytest.mark.parametrize("shared", [False, True])
def test_a_kill_at_any_step_never_leaves_old_and_new_results_together(
    tmp_path, monkeypatch, shared
):
    names, steps = ["fit.nc", "summary.csv", "r0.png", "walks.png"], 0

    def counted(call):
        def step(*arguments, **options):
            nonlocal steps
            if (steps := steps - 1) == -1:
                raise Killed
            return call(*arguments, **options)

        return step

    for owner, name in ((os, "replace"), (os, "rename"), (os, "fsync"), (output, "_exchange")):
        monkeypatch.setattr(owner, name, counted(getattr(owner, name)))
    seen = []
    for allowed in range(9):
        (folder := tmp_path / str(allowed)).mkdir()
        for name in names + ["notes.txt"] * shared:
            (folder / name).write_text("old")
        steps = allowed
        try:
            with output.writing_together(folder, names, force=True) as drafts:
                for name in names[:3]:
                    (drafts / name).write_text("new")
        except Killed:
            pass
        seen.append(
            tuple((folder / name).read_text() for name in names if (folder / name).exists())
        )
        assert len(set(seen[-1])) == 1 and (folder / "fit.nc").exists()
        assert (folder / "notes.txt").exists() == shared
    assert (seen[0], seen[-1]) == (("old",) * 4, ("new",) * 3)
    if not shared and output._exchange(tmp_path / "0", tmp_path / "1"):
        assert set(seen) == {seen[0], seen[-1]}
