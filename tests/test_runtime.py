import json
import os
import subprocess
import sys

import pytest

from drugjax._compile_cache import CompileCache


def python(script, **settings):
    """The JSON that a script prints in a process with only these settings, and its errors."""
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    done = subprocess.run(
        [sys.executable, "-c", script], env=clean | settings, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout), done.stderr


def key(number):
    return f"jit_f-{number:064x}"


def test_importing_loads_no_jax_and_exports_nothing():
    script = (
        "import json, os, sys; before = dict(os.environ); import drugjax\n"
        "print(json.dumps(['jax' in sys.modules, dict(os.environ) == before]))"
    )
    assert python(script)[0] == [False, True]


@pytest.mark.parametrize("order", ["drugjax, jax", "jax, drugjax"])
def test_settings_hold_in_this_process_alone_and_the_users_are_kept(order):
    script = f"""
import json, os, {order}
os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=3"
from jax._src import compiler
print(json.dumps({{
    "type": str(jax.numpy.ones(1).dtype),
    "devices": jax.device_count(),
    "threshold": jax.config.jax_persistent_cache_min_compile_time_secs,
    "fused loops": b"small_while_loop" in compiler.get_compile_options(1, 1).SerializeAsString(),
    "exported": {{k: v for k, v in os.environ.items() if k.startswith(("JAX_", "XLA_"))}},
}}))"""
    own = {"JAX_ENABLE_X64": "0", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "30"}
    assert python(script, **own)[0] == {
        "type": "float64",
        "devices": 3,
        "threshold": 30,
        "fused loops": True,  # false if jax._src.xla_bridge._init_backend has moved
        "exported": own | {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"},
    }


def test_a_torn_entry_of_the_compilation_cache_is_written_again(tmp_path):
    """Fails if jax._src.compilation_cache.get_file_cache has moved."""
    script = """
import drugjax, jax, json, os, pathlib
def sizes():
    jax.clear_caches()
    assert jax.jit(lambda x: 2 * x + 1)(1.0) == 3
    return [path.stat().st_size for path in sorted(folder.iterdir())]
folder = pathlib.Path(os.environ["DRUGJAX_CACHE"])
whole = sizes()
for path in folder.iterdir():
    os.truncate(path, 100)
print(json.dumps([whole, sizes()]))"""
    (whole, healed), errors = python(
        script, DRUGJAX_CACHE=str(tmp_path), JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0"
    )
    assert len(whole) == len(healed) and min(healed) > 100 and "Warning" not in errors


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-1], lambda b: b[:-1] + b"?"])
def test_a_damaged_entry_is_a_miss(tmp_path, damage):
    cache = CompileCache(tmp_path, 1000)
    cache.put(key(0), b"compiled code")
    assert cache.get(key(0)) == b"compiled code"
    (path,) = tmp_path.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert cache.get(key(0)) is None


def test_the_cache_drops_what_was_longest_unused_and_no_other_file(tmp_path):
    (tmp_path / "notes-cache").write_bytes(bytes(5000))
    cache = CompileCache(tmp_path, 1000)
    for number in range(3):
        cache.put(key(number), bytes(300))
        os.utime(next(tmp_path.glob(f"{key(number)}*")), (number, number))
    cache.get(key(0))
    cache.put(key(3), bytes(300))
    cache.put(key(4), bytes(2000))
    assert [number for number in range(5) if cache.get(key(number))] == [0, 2, 3]
    assert (tmp_path / "notes-cache").exists()
