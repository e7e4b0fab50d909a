"""A model's expressions as numbers, at one state or at many."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from drugjax.model import expression as ex
from drugjax.model.axes import Axed
from drugjax.model.cells import Cells, Scalars
from drugjax.model.expression import TIME, Expr


class Evaluation(Cells):
    if TYPE_CHECKING:

        @property
        def derivatives(self) -> tuple[Expr, ...]: ...

        @property
        def turnovers(self) -> tuple[Expr, ...]: ...

    @cached_property
    def axed(self) -> Axed:
        return Axed(self.strata, self.named_axes)

    def scope(self, state: Any, parameters: Sequence[Any], t: Any = 0.0) -> dict[str, Any]:
        """Every name's value as `ex.evaluate` needs it. The state is flat, or by compartment."""
        by_name = isinstance(state, tuple | list) and len(state) == len(self.compartments)
        values = dict(
            zip(self.compartments, state if by_name else self.unflatten(state), strict=True)
        )
        values.update(zip(self.parameters, parameters, strict=True))
        for name, axes in self.by:
            values[name] = self.strata.expand(jnp.reshape(values[name], self.shape_of(name)), axes)
        return {**values, TIME: t}

    def evaluate(
        self,
        roots: Sequence[Expr],
        state: Any,
        parameters: Sequence[Any],
        t: Any = 0.0,
        like: Sequence[str] | None = None,
    ) -> Scalars:
        """Each root on its own axes, or on those of its name in `like`.

        The state, the time and any parameter may have further axes at the end, for many at once.
        """
        if self.strata and (batched := self._batched(state, parameters, t)):

            def one(state: Any, parameters: Any, t: Any) -> Scalars:
                return self.evaluate(roots, state, parameters, t, like)

            return jax.vmap(one, batched, -1)(self._flat(state), tuple(parameters), t)
        values = ex.evaluate(roots, self.scope(state, parameters, t))
        axes = map(self.axed, roots) if like is None else map(self.axes_of, like)
        return tuple(
            self.strata.compact(jnp.asarray(value, float), own)
            for value, own in zip(values, axes, strict=True)
        )

    def _flat(self, state: Any) -> Any:
        if not isinstance(state, tuple | list):
            return state
        return self.state(state) if len(state) == len(self.compartments) else jnp.stack(state)

    def _batched(self, state: Any, parameters: Sequence[Any], t: Any) -> Any:
        """The axes for `jax.vmap` to take the last of the further axes, if there are any."""
        by_name = isinstance(state, tuple | list) and len(state) == len(self.compartments)
        own = len(self.axes_of(self.compartments[0])) if by_name else 0
        depth = np.ndim(state[0]) - own if isinstance(state, tuple | list) else state.ndim - 1
        named = zip(self.parameters, parameters, strict=True)
        depths = (depth, tuple(np.ndim(v) - len(self.axes_of(n)) for n, v in named), np.ndim(t))
        if not any(jax.tree.leaves(depths)):
            return None
        return jax.tree.map(lambda extra: -1 if extra else None, depths)

    def stacked(
        self,
        roots: Sequence[Expr],
        state: Any,
        parameters: Any,
        t: Any = 0.0,
        like: Sequence[str] | None = None,
    ) -> Array:
        """Like `evaluate`, as one array. XLA computes it once, where it would repeat scalars."""
        if not self.strata:
            values = self.evaluate(roots, tuple(state), tuple(parameters), t)
            return jnp.stack([jnp.broadcast_to(value, jnp.shape(state[0])) for value in values])
        if len(roots) == len(self.compartments) and like is None:
            like = self.compartments if roots in (self.derivatives, self.turnovers) else None
        values = self.evaluate(roots, state, parameters, t, like)
        axes = map(self.axed, roots) if like is None else map(self.axes_of, like)
        return jnp.concatenate(
            [v.reshape(-1, *v.shape[len(own) :]) for v, own in zip(values, axes, strict=True)]
        )

    def field(self, state: Any, parameters: Any, t: Any = 0.0) -> Float[Array, "cell ..."]:
        return self.stacked(self.derivatives, state, parameters, t, self.compartments)

    def turnover(self, state: Any, parameters: Any, t: Any = 0.0) -> Float[Array, "cell ..."]:
        return self.stacked(self.turnovers, state, parameters, t, self.compartments)
