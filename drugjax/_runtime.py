"""JAX's settings for this process. They wait until JAX is imported, and none is exported.

Two of them replace a function inside JAX: `_init_backend` and `get_file_cache`. If either moves,
drugjax runs without that setting, and a test says so.
"""

import importlib.machinery
import os
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from drugjax._compile_cache import MAX_BYTES, CompileCache

_EXTRA_OPTIONS = "--xla_backend_extra_options="
# Lets LLVM vectorise a loop over many arrays. An option that LLVM does not know ends the process,
# so it is given only to the releases of jaxlib that were tried.
_WIDE_OPTION, _FIRST_UNTRIED = "-vectorize-memory-check-threshold", (0, 13)
# Lets XLA compile a whole solver loop as one CPU kernel. Without it results are equal, but slow.
_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_LOOP_SETTING = f"{_LOOP_OPTION}=100000000"
_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"
_JAX_THRESHOLD, _OUR_THRESHOLD = 1.0, 0.05
STARTED_NS = time.time_ns() - 20_000_000  # a file's clock is coarser than this one

_store: CompileCache | None = None
_flags_read: str | None = None


def with_loop_option(flags: str) -> str:
    """XLA_FLAGS with the options for loops added, and everything that the user set kept."""
    from jaxlib.version import __version_info__ as release

    if _LOOP_OPTION in flags:
        return flags
    is_wanted = release < _FIRST_UNTRIED and _WIDE_OPTION not in flags
    setting = f"{_WIDE_OPTION}=100000,{_LOOP_SETTING}" if is_wanted else _LOOP_SETTING
    if _EXTRA_OPTIONS in flags:
        before, _, after = flags.rpartition(_EXTRA_OPTIONS)
        quote = after[:1] if after[:1] in ("'", '"') else ""
        return f"{before}{_EXTRA_OPTIONS}{quote}{setting},{after[len(quote) :]}"
    return f"{flags} {_EXTRA_OPTIONS}{setting}".strip()


def vectorises_wide_loops() -> bool:
    """Whether the backend, which must have started, has the option for loops over many arrays."""
    client = getattr(sys.modules.get("jax._src.xla_bridge"), "xla_client", None)
    return bool(client and _WIDE_OPTION.encode() in client.CompileOptions().SerializeAsString())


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


def _start_backends_with_loop_option() -> None:
    """XLA reads its flags once, as the first backend starts, so they are set only meanwhile."""
    bridge: Any = sys.modules.get("jax._src.xla_bridge")
    start = getattr(bridge, "_init_backend", None)
    if start is None:
        return

    def start_with_option(*args: Any, **keywords: Any) -> Any:
        global _flags_read
        own = os.environ.get("XLA_FLAGS")
        _flags_read = _flags_read or with_loop_option(own or "")
        os.environ["XLA_FLAGS"] = with_loop_option(own or "")
        try:
            backend = start(*args, **keywords)
            bridge.xla_client.CompileOptions()  # reads the flags, if the backend did not
            return backend
        finally:
            if own is None:
                del os.environ["XLA_FLAGS"]
            else:
                os.environ["XLA_FLAGS"] = own

    bridge._init_backend = start_with_option


def xla_flags() -> tuple[str | None, str | None]:
    """As the backend read them, if drugjax saw it start, and as they are now."""
    return _flags_read, os.environ.get("XLA_FLAGS")


def program_store() -> CompileCache | None:
    """drugjax's folder, unless it is switched off, or JAX has been told to use another or none."""
    config = sys.modules["jax"].config
    if _store is None or config.jax_compilation_cache_dir != str(_store.folder):
        return None
    limit = config.jax_compilation_cache_max_size
    _store.limit = MAX_BYTES if limit < 0 else limit
    return _store if config.jax_enable_compilation_cache else None


def _use_cache(jax: ModuleType, folder: Path) -> None:
    global _store
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if _THRESHOLD.upper() not in os.environ and getattr(jax.config, _THRESHOLD) == _JAX_THRESHOLD:
        jax.config.update(_THRESHOLD, _OUR_THRESHOLD)
    caching: Any = sys.modules.get("jax._src.compilation_cache")
    open_cache = getattr(caching, "get_file_cache", None)
    if open_cache is None:
        return

    def open_ours(path: str) -> Any:
        store = program_store()
        return open_cache(path) if store is None else (store, path)

    _store, caching.get_file_cache = CompileCache(folder, MAX_BYTES), open_ours


def _configure_jax(jax: ModuleType) -> None:
    jax.config.update("jax_enable_x64", True)
    _start_backends_with_loop_option()
    chosen = jax.config.jax_compilation_cache_dir or "JAX_COMPILATION_CACHE_DIR" in os.environ
    if not chosen and (folder := _writable_cache()):
        _use_cache(jax, folder)


class _WhenJaxLoads:
    """An import hook: finds JAX as usual, and configures it as soon as it has loaded."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        if name != "jax":
            return None
        later = sys.meta_path[sys.meta_path.index(self) + 1 :]
        spec = next(filter(None, (one.find_spec(name, path, target) for one in later)), None)
        if spec is None or spec.loader is None:
            return spec
        loader: Any = spec.loader
        load = loader.exec_module

        def load_and_configure(module: ModuleType) -> None:
            load(module)
            if module.__name__ == name:  # a loader may serve other modules too
                _configure_jax(module)

        loader.exec_module = load_and_configure
        return spec


def configure() -> None:
    if "jax" in sys.modules:
        _configure_jax(sys.modules["jax"])
    else:
        sys.meta_path.insert(0, _WhenJaxLoads())


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
