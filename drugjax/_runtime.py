"""Process settings that JAX must see before its backend starts. Nothing here imports JAX."""

import os
import sys
from pathlib import Path
from typing import Any

_EXTRA_OPTIONS = "--xla_backend_extra_options="
# Lets XLA compile a whole solver loop as one CPU kernel. Without it results are equal, but slow.
_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_LOOP_SETTING = f"{_LOOP_OPTION}=100000000"


def with_loop_option(flags: str) -> str:
    """XLA_FLAGS with the loop option added, and everything that the user set kept."""
    if _LOOP_OPTION in flags:
        return flags
    if _EXTRA_OPTIONS in flags:
        before, _, after = flags.rpartition(_EXTRA_OPTIONS)
        quote = after[:1] if after[:1] in ("'", '"') else ""
        return f"{before}{_EXTRA_OPTIONS}{quote}{_LOOP_SETTING},{after[len(quote) :]}"
    return f"{flags} {_EXTRA_OPTIONS}{_LOOP_SETTING}".strip()


def _set_jax_option(name: str, value: Any) -> None:
    if "jax" in sys.modules:
        sys.modules["jax"].config.update(name, value)
    else:
        os.environ[name.upper()] = str(value)


def _writable_cache() -> Path | None:
    chosen = os.environ.get("DRUGJAX_CACHE")
    if chosen == "off":
        return None
    try:
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(chosen) if chosen else Path(home) / "drugjax"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def configure() -> None:
    os.environ["XLA_FLAGS"] = with_loop_option(os.environ.get("XLA_FLAGS", ""))
    _set_jax_option("jax_enable_x64", True)
    jax = sys.modules.get("jax")
    has_cache = jax and jax.config.jax_compilation_cache_dir
    if has_cache or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    if folder := _writable_cache():
        _set_jax_option("jax_compilation_cache_dir", str(folder))
        _set_jax_option("jax_persistent_cache_min_compile_time_secs", 0.05)


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
