import dataclasses

import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import CASES

import drugjax as dj
from drugjax.api.progress import Pace, progress_bars
from drugjax.checks.run import run
from drugjax.files.fit_checkpoint import FitCheckpoint

FLU = dj.load_calibration(CASES / "flu" / "fit.toml")


class Killed(Exception):
    pass


def kill_at(limit):
    shares = []

    def progress(stage, share):
        shares.append(share * (stage == "Sampling"))
        if sum(shares) > limit:
            raise Killed

    return progress


@pytest.fixture
def half_done(flu, tmp_path):
    kept = FitCheckpoint(tmp_path, FLU, 1, patience=0)
    with pytest.raises(Killed):
        run(FLU, "nuts", 1, kill_at(0.6), kept)
    return kept


def test_a_killed_fit_resumes_to_the_same_draws(flu, half_done, tmp_path):
    pieces = sorted(half_done.folder.glob("*.npz"))
    pieces[0].write_bytes(pieces[0].read_bytes()[:500])
    flipped = bytearray(pieces[1].read_bytes())
    flipped[3000] ^= 1
    pieces[1].write_bytes(flipped)
    stages = []
    again = FitCheckpoint(tmp_path, FLU, 1)
    resumed = run(FLU, "nuts", 1, lambda stage, share: stages.append(stage), again)
    assert stages.count("Resuming") == len(pieces) - 2 >= 16
    assert resumed.data.identical(flu.data) and resumed.record == flu.record
    again.remove()
    assert not list(tmp_path.iterdir())


def test_a_changed_fit_never_resumes_from_a_stale_checkpoint(half_done, tmp_path):
    (rows,) = FLU.observe
    changed = [
        FLU.replace(observe=dataclasses.replace(rows, values=rows.values + (rows.times == 3))),
        FLU.replace(priors={**FLU.priors, "beta": "LogNormal(0.5, 1)"}),
        FLU.replace(model=FLU.model.set(S=761)),
        FLU.replace(sampler=dataclasses.replace(FLU.sampler, warmup=999)),
    ]
    folders = {FitCheckpoint(tmp_path, one, 1).folder for one in [FLU, *changed]}
    assert len(folders | {FitCheckpoint(tmp_path, FLU, 2).folder}) == 6
    stages = []
    run(changed[0], "nuts", 1, lambda stage, share: stages.append(stage), half_done)
    assert "Resuming" not in stages


def test_a_short_fit_writes_nothing_and_an_unwritable_place_only_warns(flu, tmp_path):
    run(FLU, "nuts", 1, checkpoint=FitCheckpoint(tmp_path, FLU, 1, patience=1e6))
    assert not list(tmp_path.iterdir())
    (tmp_path / "file").touch()
    with pytest.warns(dj.DrugjaxWarning, match="will not resume"):
        found = run(FLU, "nuts", 1, checkpoint=FitCheckpoint(tmp_path / "file", FLU, 1, patience=0))
    assert np.array_equal(found.draws("R0"), flu.draws("R0"))


def test_a_likelihood_in_python_has_no_checkpoint(tmp_path):
    unwritten = FLU.replace(observe=dj.Observe([1], [3], lambda x: dist.Poisson(x.I)))
    with pytest.raises(dj.InputError, match="no written form"):
        FitCheckpoint(tmp_path, unwritten, 0)


def test_the_time_left_leaves_out_compiling():
    pace = Pace()
    assert pace.advance(0.1, now=500) == ""
    assert pace.advance(0.1, now=530) == "about 4 min left"
    assert pace.advance(0.7, now=540) == "about 5 s left"


def test_a_log_gets_the_time_left_now_and_then(monkeypatch, capsys):
    clock = [0]
    monkeypatch.setattr("drugjax.api.progress.time.monotonic", lambda: clock[0])
    with progress_bars(True) as advance:
        for clock[0] in range(0, 50, 10):
            advance("Sampling", 0.1)
    assert capsys.readouterr().err == "Sampling...\nSampling: 40%, about 60 s left\n"
