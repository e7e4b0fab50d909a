"""Compiling for a program that runs once, where compiling is all of the wait."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from drugjax._programs import stored_jit
from drugjax.model.model import is_traced

Result = TypeVar("Result")

# These compile R0 about four times sooner, to code that is slower outside the linear algebra.
UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):  # later versions of XLA have no choice of emitters
    UNOPTIMISED["xla_cpu_use_fusion_emitters"] = False
_MOST_CELLS = 2_000  # past this, running takes longer than optimising


def _nothing() -> None:
    pass


@functools.cache
def is_available() -> bool:
    """Whether this is a CPU, and its XLA knows the options."""
    if jax.default_backend() != "cpu":
        return False
    try:
        stored_jit(_nothing, compiler_options=UNOPTIMISED).prepare()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _few_cells(equations: Any, *rest: Any) -> bool:
    return bool(equations.size <= _MOST_CELLS)


def one_off(
    static: int = 1, is_small: Callable[..., bool] = _few_cells
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """`stored_jit` for a function whose first `static` arguments are static, equations first.

    A call is left unoptimised if `is_small(*arguments)`.
    """

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        usual = stored_jit(function, static_argnums=range(static))
        hasty = stored_jit(function, static_argnums=range(static), compiler_options=UNOPTIMISED)

        @functools.wraps(function)
        def call(*args: Any) -> Result:
            if is_small(*args) and not is_traced(args[static:]) and is_available():
                try:
                    return hasty(*args)
                except ValueError as error:
                    # Inside another jit, even on constants, a program may have no options.
                    if "compiler_options" not in str(error):
                        raise
            return usual(*args)

        return call

    return decorate
