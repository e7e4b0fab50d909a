"""Digests that are equal in two processes only if both would trace and compile the same program."""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import importlib.metadata
import inspect
import os
import platform
import sys
import time
import types
from pathlib import Path
from typing import Any

import jax
import numpy as np

from drugjax._runtime import STARTED_NS, xla_flags

_PACKAGE = Path(__file__).parent
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "equinox", "numpyro", "optax", "diffrax")
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range)
_CONTAINERS = (tuple, list, dict, type(None))
# Settings that say where code is kept and what is logged, and so shape no program.
_IDLE_SETTINGS = ("compilation_cache", "persistent_cache", "jax_log", "jax_explain", "debug_log")
_PROCESSOR_KEYS = ("model name", "flags", "Features", "CPU implementer", "CPU part")


class Opaque(Exception):
    """This holds code or state that drugjax's source does not fix."""


def _name(own: Any) -> str:
    """Of a class or function that is written at the top level of a module of drugjax."""
    module, name = getattr(own, "__module__", None) or "", getattr(own, "__qualname__", "")
    found: Any = getattr(sys.modules.get(module), name, None)
    if module.partition(".")[0] != "drugjax" or inspect.unwrap(found) is not own:
        raise Opaque(name)
    return f"{module}.{name}"


def _parts(value: Any) -> tuple[str, Any]:
    """A label, and the values that are inside."""
    kind = type(value)
    if kind in (tuple, list):
        return kind.__name__, value
    if kind is dict:
        return "dict", value.items()
    if kind is slice:
        return "slice", (value.start, value.stop, value.step)
    if (kind is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind in "biufcU":
        return kind.__name__, (value.dtype.str, value.shape, value.tobytes())
    if kind is types.FunctionType or (isinstance(value, type) and issubclass(value, tuple)):
        return _name(value), ()
    if kind is functools.partial:
        return "partial", (value.func, value.args, value.keywords)
    if kind is jax.tree_util.PyTreeDef:
        if (node := value.node_data()) is None:
            return "leaf", ()
        label = node[0].__name__ if node[0] in _CONTAINERS else _name(node[0])
        return f"tree of {label}", (node[1], *value.children())
    if kind.__name__ == "_Missing" and kind.__module__.startswith("equinox."):
        return "missing", ()  # in the tree of every Equinox module
    label = _name(kind)
    if isinstance(value, enum.Enum):
        return label, (value.name,)
    if isinstance(value, tuple) and not hasattr(value, "__dict__"):
        return label, value
    if dataclasses.is_dataclass(kind) and value.__dataclass_params__.frozen:
        return label, [getattr(value, field.name) for field in dataclasses.fields(value)]
    if "__reduce__" in vars(kind) and not isinstance(value, type):
        return label, value.__reduce__()
    raise Opaque(label)


def fingerprint(value: Any) -> str:
    """Raises `Opaque` for all that it cannot see whole, such as a user's class or function."""
    seen: dict[int, tuple[Any, str]] = {}  # holds each value, so that no id is used again

    def text(value: Any) -> str:
        if type(value) in _PLAIN:
            return repr(value)
        if id(value) not in seen:
            if type(value) in (frozenset, set):
                label, inside = "set", sorted(map(text, value))
            else:
                label, parts = _parts(value)
                inside = [text(part) for part in parts]
            whole = f"{label}({','.join(inside)})".encode()
            seen[id(value)] = value, hashlib.sha256(whole).hexdigest()
        return seen[id(value)][1]

    return text((value,))


@functools.cache
def _sources() -> list[Path]:
    return sorted(_PACKAGE.rglob("*.py"))


def _is_as_imported() -> bool:
    """A file that changed while this process ran may differ from the code in memory."""
    now = time.time_ns()
    changes = (when for s in map(os.stat, _sources()) for when in (s.st_mtime_ns, s.st_ctime_ns))
    return bool(_sources()) and not any(STARTED_NS <= when <= now for when in changes)


def _version(library: str) -> str:
    try:
        return importlib.metadata.version(library)
    except importlib.metadata.PackageNotFoundError:
        raise Opaque(library) from None


def _processor() -> list[str]:
    """Its model and instructions; where those are not listed, the name of the machine."""
    try:
        with open("/proc/cpuinfo") as file:
            lines = {line for line in file if line.startswith(_PROCESSOR_KEYS)}
    except OSError:
        lines = set()
    return [platform.machine(), *(sorted(lines) or platform.uname()[:4])]


@functools.cache
def _source_digest() -> str:
    files = [(str(path.relative_to(_PACKAGE)), path.read_bytes()) for path in _sources()]
    return fingerprint([(name, hashlib.sha256(content).digest()) for name, content in files])


def source() -> str:
    """Of drugjax's own code."""
    with contextlib.suppress(OSError):
        if (found := _source_digest()) and _is_as_imported():
            return found
    raise Opaque("drugjax's source")


@functools.cache
def _installation() -> str:
    return fingerprint((sys.version, sys.flags.optimize, *map(_version, _LIBRARIES), _processor()))


def surroundings() -> str:
    """Of the libraries, the processor, JAX's settings and XLA's flags."""
    settings = {
        name: repr(value)
        for name, value in sorted(jax.config.values.items())
        if not any(word in name for word in _IDLE_SETTINGS)
    }
    return fingerprint((_installation(), settings, xla_flags()))
