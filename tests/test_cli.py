import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import CASES, CLINICS, COMMAND, REFERENCE, SIR

from drugjax._runtime import with_loop_option

FLU = CASES / "flu" / "fit.toml"


def python(script, **settings):
    clean = {
        key: value for key, value in os.environ.items() if not key.startswith(("JAX_", "XLA_"))
    }
    return subprocess.run(
        [sys.executable, "-c", script],
        env=clean | settings,
        capture_output=True,
        text=True,
        check=True,
    ).stdout


def test_help_answers_without_jax():
    script = (
        "import sys\nfrom drugjax.cli.main import run\ntry: run(['--help'])\nexcept SystemExit: "
        "print('jax' in sys.modules)"
    )
    assert python(script).split()[-1] == "False"


@pytest.mark.parametrize("order", ["drugjax, jax", "jax, drugjax"])
def test_importing_starts_no_backend_keeps_flags_and_gives_float64(order):
    script = (
        f"import os, {order}\ndrugjax.fit, drugjax.r0\nfrom jax._src import xla_bridge\n"
        "print(bool(xla_bridge._backends), jax.numpy.ones(1).dtype, os.environ['XLA_FLAGS'])"
    )
    assert python(script, XLA_FLAGS="--xla_cpu_enable_fast_math=false").split()[:3] == [
        "False",
        "float64",
        "--xla_cpu_enable_fast_math=false",
    ]


def test_the_users_own_backend_options_are_kept():
    flags = with_loop_option("--xla_backend_extra_options=a=1 --b")
    assert (
        flags.endswith(",a=1 --b")
        and flags.count("extra_options") == 1
        and with_loop_option(flags) == flags
    )


def test_results_are_right_with_a_backend_started_early_and_an_unwritable_cache(tmp_path):
    (tmp_path / "file").touch()
    script = "import jax; jax.numpy.ones(1); import drugjax as dj; print(float(dj.r0(dj.Media())))"
    assert float(python(script, DRUGJAX_CACHE=str(tmp_path / "file" / "cache"))) == pytest.approx(
        REFERENCE["media"]["r0"], rel=1e-12
    )


def test_json_of_the_model_commands(cli):
    expected = REFERENCE["burkina"]
    assert [one["name"] for one in cli("models", "--json")[1]["models"]] == list(REFERENCE)
    assert cli("r0", SIR, "--set", "beta=1", "--set", "I=3", "--json")[1] == {
        "r0": 2,
        "drug_free": {"S": 765, "I": 0, "R": 0},
    }
    found = cli("simulate", "burkina", "--times", "1,10,100", "--json")[1]
    assert found["times"] == [1, 10, 100] and found["states"]["Co"][2] == pytest.approx(
        expected["trajectory"]["100"]["Co"]
    )
    assert found["persons"]["Co"][2] == pytest.approx(13_407_908 * found["states"]["Co"][2])
    assert cli("sensitivity", "burkina", "--json")[1]["indices"] == pytest.approx(
        expected["r0_indices"]
    )
    assert [one["stable"] for one in cli("equilibria", CLINICS, "--json")[1]["equilibria"]] == [
        True,
        False,
        True,
    ]
    found = cli("bifurcation", CLINICS, "--vary", "beta=0.0001:0.001", "--plot", "b.png", "--json")[
        1
    ]
    assert (found["direction"], found["hopf"]) == ("backward", []) and found["folds"][0][
        "r0"
    ] == pytest.approx(0.363577, rel=1e-5)
    found = cli(
        "sweep",
        SIR,
        "--vary",
        "beta=1:2:3",
        "--vary",
        "gamma=0.1,0.2",
        "--until",
        "5",
        "--out",
        "s.csv",
        "--json",
    )[1]
    assert (found["count"], found["failed"]) == (6, 0)


@pytest.mark.parametrize(
    ("arguments", "shown"),
    [
        (["models"], "Hmood"),
        (["models", CLINICS], "r / (1 + a * U)"),
        (["r0", "burkina", "--preset", "printed"], "persons"),
        (["simulate", SIR, "--until", "3", "--out", "a.csv", "--plot", "a.svg"], "762"),
        (["sensitivity", CLINICS, "--of", "interactions"], "Lambda"),
        (["sensitivity", CLINICS, "--of", "endemic"], "Lambda"),
        (["sensitivity", CLINICS, "--of", "trajectory", "--times", "1,2"], "Lambda"),
        (["global-sensitivity", CLINICS, "--count", "64", "--plot", "g.png"], "prcc"),
        (["equilibria", CLINICS, "--global-stability"], "H2 fails"),
        (["identifiability", "sahtr"], "beta * (1 - u1) * e"),
        (
            ["cheapest-change", CLINICS, "--set", "beta=0.001", "--lever", "r=0:3:2"],
            "r from 0.5 to 0.98",
        ),
        (["convert", "risk", "--out", "r.xml"], "r.xml"),
        (["plot", "varied", SIR, "--vary", "beta=1,2", "--out", "p.png"], "Saved"),
        (["plot", "phase", SIR, "--compartments", "S,I", "--out", "p.pdf"], "Saved"),
        (
            [
                "plot",
                "r0-contours",
                SIR,
                "--vary",
                "beta=0:2",
                "--vary",
                "gamma=0.1:1",
                "--out",
                "p.png",
            ],
            "Saved",
        ),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
@pytest.mark.slow
def test_each_command_speaks_to_people(cli, arguments, shown):
    status, out, _ = cli(*arguments)
    assert status == 0 and shown in out


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["r0", "sahrt"], "'sahtr'"),
        (["r0", "sahtr", "--set", "bta=1"], "'bta'"),
        (["r0", "sahtr", "--set", "mu=-1"], "mu"),
        (["r0", "sahtr", "--set", "u1=1.2"], "u1"),
        (["r0", "sahtr", "--set", "mu=nan"], "mu"),
        (["r0", "sahtr", "--set", "mu"], "NAME=VALUE"),
        (["r0", "gone.toml"], "gone.toml"),
        (["fit", "gone.toml"], "gone.toml"),
        (["fit", "indonesa"], "'indonesia'"),
        (["control", "gone.toml"], "gone.toml"),
        (["simulate", "media"], "--until"),
        (["simulate", "media", "--times", "2,1"], "increase"),
        (["simulate", "media", "--until", "nan"], "until"),
        (["bifurcation", "media", "--vary", "beta=1"], "LOW:HIGH"),
        (["sweep", "media", "--vary", "beta=0:1:1e12", "--out", "s.nc"], "count"),
        (["sweep", "media", "--vary", "beta=0:1:2", "--out", "s.txt"], ".zarr"),
        (["report", "gone.nc", "--out", "r.html"], "gone.nc"),
        (["reproduce", "medea"], "'media'"),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else "",
)
def test_bad_input_exits_with_2_and_is_named(cli, arguments, named):
    status, out, err = cli(*arguments, "--json")
    assert (status, out) == (2, "") and named in err and not list(Path().iterdir())


def test_numbers_that_cannot_be_trusted_exit_with_3(cli):
    Path("m.toml").write_text(
        'name = "m"\n[compartments]\nX = 1\n[flows]\nf = { to = "X", rate = "X^2" }'
    )
    assert cli("simulate", "m.toml", "--until", "2")[:2] == (3, "")
    status, found, _ = cli(
        "sweep", "m.toml", "--vary", "X=0.1,1", "--until", "2", "--out", "s.nc", "--json"
    )
    assert (status, found["failed"]) == (3, 1) and Path("s.nc").exists()
    status, found, _ = cli("fit", FLU, "--draws", "20", "--warmup", "20", "--json")
    assert (status, found["converged"]) == (3, False) and Path("results/fit/fit.nc").exists()


def test_an_unwritable_folder_is_reported_before_sampling(cli):
    Path("file").touch()
    status, _, err = cli("fit", FLU, "--out", "file/out")
    assert status == 2 and "cannot be written" in err and "Compiling" not in err


@pytest.mark.slow
def test_a_fit_and_the_commands_that_use_it(cli):
    status, found, _ = cli("fit", FLU, "--out", "out", "--seed", "1", "--until", "12", "--json")
    assert (
        status == 0
        and found["converged"]
        and (found["divergences"], found["p_r0_above_1"]) == (0, 1)
    )
    assert {"mean", "sd", "median", "lower", "upper", "ess_bulk", "r_hat"} <= found["summary"][
        "R0"
    ].keys()
    assert {path.name for path in Path("out").iterdir()} == {"fit.nc", "r0.png", "summary.csv"}
    assert cli("fit", FLU, "--out", "out")[0] == 2
    assert (
        "carried forward"
        in cli("forecast", "out", "--change", "beta=beta/2", "--at", "5", "--plot", "f.png")[1]
    )
    assert cli("sensitivity", "out", "--json")[1]["posterior"]["beta"][
        "p_largest"
    ] == pytest.approx(0.5)
    assert len(cli("check", "out", "--out", "checks", "--json")[1]["r0_by_prior_width"]) == 3
    # Users who stay twice as long cannot give the outbreak's fall.
    _, out, _ = cli("fit", FLU, "--out", "slow", "--until", "12", "--set", "gamma=0.25")
    assert out.startswith("in_bed: 14 rows, 1 to 14")
    fits = cli("compare", "slow", "out/fit.nc", "--json")[1]["fits"]
    assert list(fits) == ["fit (2)", "fit (1)"] and fits["fit (2)"]["difference"] == 0
    worse = fits["fit (1)"]
    assert worse["difference"] == pytest.approx(fits["fit (2)"]["elpd"] - worse["elpd"])
    assert worse["difference"] > 2 * worse["difference_se"] > 0
    assert (
        cli("sweep", "out", "--count", "10", "--until", "3", "--out", "s.zarr", "--json")[1][
            "count"
        ]
        == 10
    )


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_stopping_a_fit_leaves_the_earlier_result_whole(tmp_path, how):
    (tmp_path / "fit.nc").write_text("earlier")
    command = [*COMMAND, "fit", str(FLU), "--out", str(tmp_path), "--force", "--draws", "1000000"]
    # A child keeps an ignored SIGINT, as under a shell's `&`, but not a handled one.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as running:
        assert any("Sampling" in line for line in running.stderr)
        running.send_signal(how)
        assert running.wait(60) != 0 and "Traceback" not in running.stderr.read()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
