"""The versions on which a result rests."""

import functools
import importlib.metadata
import platform
from collections.abc import Mapping

from drugjax import __version__

_LIBRARIES = ("jax", "equinox", "diffrax", "numpyro", "optax", "arviz")


@functools.cache
def versions() -> dict[str, str]:
    found = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return {"drugjax": __version__, **found, "python": platform.python_version()}


def in_words(found: Mapping[str, str]) -> str:
    return ", ".join(f"{name} {version}" for name, version in found.items())
