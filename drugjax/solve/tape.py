"""The accepted steps of a solve, kept for reverse mode."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from drugjax.solve.motion import Motion, Plan
from drugjax.solve.stepping import Walk

_VALUES, _FEWEST, _MOST = 2**16, 256, 4096


class Entry(NamedTuple):
    elapsed: Float[Array, ""]
    state: Float[Array, " cell"]
    modes: Any
    plan: Plan
    goal: Int[Array, ""]  # which of the saved times the step is on its way to


class Tape(NamedTuple):
    """A ring: a long solve overwrites its first steps, and is run again to get them back."""

    entries: Entry
    steps: Int[Array, ""]

    @classmethod
    def empty(cls, motion: Motion, walk: Walk) -> "Tape":
        board, number, whole = motion.board, jnp.zeros(()), jnp.zeros((), int)
        fired = jnp.zeros(len(board.groups), bool) if board.scheduled else None
        plan = Plan(number, whole, whole if motion.system.switches else None, fired)
        rows = min(max(_VALUES // len(walk.state.value), _FEWEST), _MOST)
        entry = Entry(number, walk.state.value, walk.modes, plan, whole)
        return cls(jax.tree.map(lambda v: jnp.zeros((rows, *v.shape), v.dtype), entry), whole)

    @property
    def capacity(self) -> int:
        """One row is spare: each attempt is written there before it is known to be kept."""
        return self.entries.elapsed.shape[-1] - 1

    def extended(self, entry: Entry, keep: Any) -> "Tape":
        row = self.steps % (self.capacity + 1)

        def write(rows: Array, value: Any) -> Array:
            return jax.lax.dynamic_update_index_in_dim(rows, value.astype(rows.dtype), row, 0)

        return Tape(jax.tree.map(write, self.entries, entry), self.steps + keep)

    def read(self, step: Any) -> Entry:
        row = step % (self.capacity + 1)
        return jax.tree.map(lambda v: jax.lax.dynamic_index_in_dim(v, row, 0, False), self.entries)
