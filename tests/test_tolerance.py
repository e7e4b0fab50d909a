"""The sampler's solver tolerance is loosened only where the posterior does not feel it."""

import numpy as np
import pytest
from helpers import CASES

import drugjax as dj
from drugjax.calibration.program import RTOL, compile_program
from drugjax.checks import run, tolerance
from drugjax.sampling import optimise

FLU = CASES / "flu" / "fit.toml"


def test_the_chosen_tolerance_is_recorded_and_keeps_the_density(flu, tmp_path):
    assert flu.record.rtol > RTOL
    flu.save(tmp_path / "fit.nc")
    assert dj.load_fit(tmp_path / "fit.nc").record.rtol == flu.record.rtol
    program = compile_program(flu.calibration)
    points = np.log([flu.draws(name)[:50] for name in program.layout.unknowns]).T
    exact = [one.potential for one in optimise.evaluate(program.replace(rtol=1e-10), points)]
    assert np.ptp(flu.data["sample_stats"]["lp"].values[0, :50] + exact) < 0.01


def test_draws_are_made_again_if_the_tolerance_proves_too_loose(monkeypatch):
    monkeypatch.setattr(run, "loosened", lambda program, *_: program.replace(rtol=0.3))
    monkeypatch.setattr(tolerance, "_MOST_ERROR", 1e-6)  # one step a day is better than 0.01
    fit = dj.fit(FLU, seed=1, progress=False)
    assert fit.record.rtol == RTOL
    assert fit.draws("R0").mean() == pytest.approx(3.222, abs=0.03)
