"""Compartmental models of drug use in JAX. Names load on first use; `__init__.pyi` lists them."""

import lazy_loader as _lazy_loader

from drugjax import _runtime

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)

_runtime.configure()
