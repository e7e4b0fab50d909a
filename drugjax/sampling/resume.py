"""Pieces of finished work, so that a killed run goes on from where it was.

A piece is named by a digest of all that went into it. A run that starts again asks for the same
names, and one that differs in any number asks for others.
"""

import hashlib
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Float


class Piece(NamedTuple):
    """Some transitions of one chain, and the leaves of its state after them."""

    rows: Float[np.ndarray, "transition column"]
    state: list[np.ndarray]


class Checkpoint(Protocol):
    """Where pieces are kept. Several threads call it at once."""

    def load(self, name: str) -> Piece | None: ...

    def save(self, name: str, piece: Piece) -> None: ...


def digest(inputs: object) -> str:
    """Of a pytree of arrays, numbers and text."""
    found = hashlib.sha256()
    for leaf in jax.tree.leaves(inputs):
        array = np.asarray(leaf)
        found.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return found.hexdigest()[:24]
