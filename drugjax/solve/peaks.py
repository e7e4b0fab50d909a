"""What happens between the two ends of a step, by the cubic curve through them."""

from typing import Any

import jax
import jax.numpy as jnp


def _coefficients(y0: Any, y1: Any, rise0: Any, rise1: Any) -> tuple[Any, Any]:
    return rise0 + rise1 - 2 * (y1 - y0), 3 * (y1 - y0) - 2 * rise0 - rise1


def crest(y0: Any, y1: Any, rise0: Any, rise1: Any) -> tuple[Any, Any]:
    """The height and place, in (0, 1], of the top of the curve; its end if that is higher."""
    cubic, square = _coefficients(y0, y1, rise0, rise1)
    root = jnp.sqrt(square**2 - 3 * cubic * rise0)
    # Each form of the root avoids cancellation for one sign of the square's coefficient.
    place = jnp.where(square < 0, rise0, root + square) / jnp.where(
        square < 0, root - square, -3 * cubic
    )
    height = y0 + place * (rise0 + place * (square + place * cubic))
    turns = (place > 0) & (place < 1) & (height > y1)
    return jnp.where(turns, height, y1), jnp.where(turns, place, 1.0)


def may_dip(y0: Any, y1: Any, rise0: Any, rise1: Any, zero: Any) -> Any:
    """Whether the curve may go below -`zero` though its end does not, by its control points."""
    below = (y0 + rise0 * (1 / 3) < -zero) | ((y1 - rise1 * (1 / 3) < -zero) & (y0 > zero))
    return below & (y1 >= -zero)


def crossing(y0: Any, y1: Any, rise0: Any, rise1: Any, before: Any, needed: Any) -> Any:
    """Where the curve rises through 0, given a place `before` which it does."""
    cubic, square = _coefficients(y0, y1, rise0, rise1)

    def halve(_: Any, ends: tuple[Any, Any]) -> tuple[Any, Any]:
        middle = (ends[0] + ends[1]) / 2
        above = y0 + middle * (rise0 + middle * (square + middle * cubic)) > 0
        return jnp.where(above, ends[0], middle), jnp.where(above, middle, ends[1])

    ends = (jnp.zeros_like(before), before)
    return jax.lax.fori_loop(0, jnp.where(needed, 45, 0), halve, ends)[1]


def higher(first: tuple[Any, Any], second: tuple[Any, Any]) -> tuple[Any, Any]:
    wins = second[0] > first[0]
    return jnp.where(wins, second[0], first[0]), jnp.where(wins, second[1], first[1])
