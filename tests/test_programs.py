"""Stored programs: a later process traces nothing, and no change ever gets an old answer."""

import dataclasses
import functools
import shutil
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import CASES
from scipy import stats
from test_runtime import python

import drugjax as dj
from drugjax._fingerprint import Opaque, fingerprint
from drugjax._programs import CAN_STORE
from drugjax.calibration.program import compile_program
from drugjax.model.model import equations_of

FLU = CASES / "flu" / "fit.toml"
COUNTING = """
import json, os, warnings, drugjax as dj, jax, jax.numpy as jnp, numpy as np
lowered = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: lowered.extend([event] * ("mlir_module" in event))
)
def counted(call):
    before = len(lowered)
    return [np.asarray(call()).tolist(), len(lowered) > before]
"""
USER = f"""{COUNTING}
from drugjax.calibration.program import compile_program
from drugjax.sampling.target import potential_and_gradient
k = float(os.environ["K"])
def decay(rate):
    class Decay(dj.Model):
        compartments = {{"U": 1.0}}
        mu: float = dj.parameter(0.5)
        def flows(self, x, t):
            return {{"leaving": dj.Flow("U", None, per_capita=rate(self.mu))}}
    return counted(lambda: np.asarray(dj.simulate(Decay(), [1.0]).values)[0, 0])
def potential(prior, seen):
    fit = dj.Calibration(
        dj.load_model({str(FLU.with_name("sir.toml"))!r}),
        priors={{"gamma": prior}},
        observe=[dj.Observe(times=[1.0], values=[seen], likelihood="Normal(S + I + R, 10)")],
    )
    return counted(lambda: potential_and_gradient(compile_program(fit), np.ones(1))[0][0])
print(json.dumps({{
    "same": decay(lambda mu: mu),
    "constant": decay(lambda mu: (1 + k) * mu),
    "opaque": decay(lambda mu: jnp.sort(jnp.stack([mu, k * mu]))[1]),
    "data": potential("Normal(0, 3)", 763 + 10 * k),
    "prior": potential(f"Normal({{k}}, 1)", 763),
}}))"""
PROBE = """
import warnings, jax.numpy as jnp
from drugjax._programs import stored_jit
@stored_jit
def solved(matrix):
    return jnp.linalg.solve(matrix, jnp.ones(2)) * 1
@stored_jit
def warns(x):
    warnings.warn("while tracing")
    return x + 1
"""
OWN = f"""{COUNTING}
from drugjax import probe
found = {{"solved": counted(lambda: probe.solved(np.diag([2.0, 4.0])))}}
with warnings.catch_warnings(record=True) as heard:
    warnings.simplefilter(os.environ.get("WARNINGS", "always"))
    probe.warns(1.0)
with jax.enable_x64(False):
    found["single"] = str(probe.solved(np.eye(2)).dtype)
print(json.dumps(found | {{"heard": [str(one.message) for one in heard]}}))"""


def test_what_the_store_needs_of_jax_has_not_moved():
    assert CAN_STORE


def test_a_later_process_traces_only_what_changed(tmp_path):
    for k in (2, 3):
        found = python(USER, DRUGJAX_CACHE=str(tmp_path), K=str(k), PYTHONHASHSEED=str(k))[0]
        exact = {
            "same": np.exp(-0.5),
            "constant": np.exp(-0.5 * (1 + k)),
            "opaque": np.exp(-0.5 * k),
            "data": -stats.norm.logpdf([1, 10 * k], 0, [3, 10]).sum(),
            "prior": -stats.norm.logpdf([1, 0], [k, 0], [1, 10]).sum(),
        }
        assert {name: value for name, (value, _) in found.items()} == pytest.approx(exact, 1e-6)
    assert [name for name, (_, traced) in found.items() if not traced] == ["same", "data"]


def test_the_results_of_a_loaded_program_have_ordinary_types(tmp_path):
    script = f"""{COUNTING}
import jax.numpy as jnp, drugjax as dj
solve = lambda: dj.simulate(dj.Media(), [1.0]).values
traced, values = counted(solve)[1], solve()
print(json.dumps([traced, jax.typeof(values) == jax.typeof(jnp.zeros(values.shape))]))"""
    found = [python(script, DRUGJAX_CACHE=str(tmp_path))[0] for _ in range(2)]
    assert found == [[True, True], [False, True]]


def test_damage_and_new_source_are_misses_and_a_hit_loses_nothing(tmp_path, monkeypatch):
    shutil.copytree(Path(dj.__file__).parent, tmp_path / "drugjax")
    probe, cache = tmp_path / "drugjax/probe.py", tmp_path / "cache"
    monkeypatch.chdir(tmp_path)

    def run(**settings):
        return python(OWN, DRUGJAX_CACHE=str(cache), **settings)[0]

    probe.write_text(PROBE)
    assert run(WARNINGS="ignore") == {
        "solved": [[0.5, 0.25], True],
        "single": "float32",
        "heard": [],
    }
    # LAPACK is ready though nothing was lowered, and the warning that was hidden before is given.
    assert run() == {
        "solved": [[0.5, 0.25], False],
        "single": "float32",
        "heard": ["while tracing"],
    }
    for path in cache.glob("code-*"):
        path.write_bytes(path.read_bytes()[:-1])
    assert run()["solved"] == [[0.5, 0.25], True]
    probe.write_text(PROBE.replace("* 1", "* 8.0"))
    assert run()["solved"] == [[4, 2], True]


def test_nothing_is_kept_when_switched_off_or_when_the_source_changes_meanwhile(tmp_path):
    script = """
import json, os, time, drugjax._runtime as runtime, drugjax._fingerprint as digests
store, before = runtime.program_store(), digests.source()
digests.STARTED_NS = 0
try:
    after = digests.source()
except digests.Opaque:
    after = None
print(json.dumps([store is None, len(before), after]))"""
    assert python(script, DRUGJAX_CACHE="off")[0] == [True, 64, None]


def test_a_fingerprint_tells_apart_what_python_calls_equal():
    values = [1, 1.0, True, "1", 0.0, -0.0, (1,), [1], ((1,),), np.float64(1), np.ones(1), {1: 1}]
    values += [("a,b",), ("a", "b"), np.zeros(2000), np.eye(2000)[1000], np.zeros((1, 2000))]
    assert len(set(map(fingerprint, values))) == len(values)


def test_each_field_of_the_equations_is_in_their_fingerprint():
    equations = equations_of(dj.load_model("sahtr"))
    changed = [dataclasses.replace(equations, **{f.name: 7}) for f in dataclasses.fields(equations)]
    assert len(set(map(fingerprint, [equations, *changed]))) == len(changed) + 1


def test_a_users_own_code_has_no_fingerprint():
    class Own(dist.Normal):
        pass

    flu = dj.load_calibration(FLU)
    own = flu.replace(priors={**flu.priors, "beta": Own(2, 1)})
    assert fingerprint(jax.tree.structure(compile_program(flu)))
    for value in (jax.tree.structure(compile_program(own)), functools.partial(python, ""), Own):
        with pytest.raises(Opaque):
            fingerprint(value)
