"""The draws that every scenario shares, and what each name means in terms of them."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from drugjax._programs import stored_jit
from drugjax.calibration.layout import at_start
from drugjax.errors import InputError
from drugjax.model import expression as ex
from drugjax.model.axes import Axed
from drugjax.model.equations import Equations
from drugjax.model.expression import TIME, Expr
from drugjax.model.model import Model, unpack
from drugjax.model.operations import ELEMENTWISE
from drugjax.model.parser import parse
from drugjax.model.strata import Axes, Strata

Values = Mapping[str, Float[np.ndarray, "..."]]


def root(name: str) -> Expr:
    """A name's given or drawn value. Unlike `S` in a rate, it does not change in time."""
    return ex.symbol(at_start(name))


@dataclass(frozen=True)
class Roots:
    """Values by the names of their `root` symbols. Those in `drawn` have the draws in front."""

    strata: Strata
    axes: Mapping[str, Axes]
    fixed: Values
    drawn: Values
    count: int = 1

    def adding(self, name: str, axes: Axes, value: Any, *, drawn: bool = False) -> Self:
        key = at_start(name)
        fixed, draws = (
            {k: v for k, v in old.items() if k != key} for old in (self.fixed, self.drawn)
        )
        (draws if drawn else fixed)[key] = np.asarray(value, float)
        return dataclasses.replace(self, axes={**self.axes, key: axes}, fixed=fixed, drawn=draws)

    def take(self, draws: Any) -> Self:
        drawn = {name: value[draws] for name, value in self.drawn.items()}
        return dataclasses.replace(self, drawn=drawn, count=len(np.arange(self.count)[draws]))

    def varies(self, value: Expr) -> bool:
        return not value.names.isdisjoint(self.drawn)

    def axes_of(self, value: Expr) -> Axes:
        if self.strata:
            return Axed(self.strata, self.axes)(value)
        # Without strata, only a series has an axis.
        if value.op == "gentle slopes":
            return self.axes_of(value.args[1])
        if value.op == "name":
            return self.axes.get(value.value, ())
        return value.value.axes if value.op == "array" else ()

    def evaluate(self, value: Expr, axes: Axes, times: Any = None) -> Float[np.ndarray, "draw ..."]:
        """On these axes, with one row if no draw alters it. `times` adds a second axis."""
        names = sorted(value.names - {TIME})
        fixed, drawn = ({n: own[n] for n in names if n in own} for own in (self.fixed, self.drawn))
        if value.op == "name" and times is None and self.axes[value.value] == axes:
            return drawn[value.value] if drawn else fixed[value.value][None]
        plain = all(not node.args or node.op in ELEMENTWISE for node in ex.walk([value]))
        if plain and times is None and not axes:  # needs nothing compiled
            with np.errstate(all="ignore"):
                return np.atleast_1d(np.asarray(ex.evaluate([value], fixed | drawn)[0], float))
        named = tuple((name, self.axes[name]) for name in names)
        return np.asarray(_for_draws(self.strata, named, value, axes, fixed, drawn, times))


def in_one_draw(
    strata: Strata, named: Mapping[str, Axes], value: Expr, axes: Axes, given: Any, t: Any = None
) -> Any:
    scope = {name: strata.expand(given[name], named[name]) for name in value.names - {TIME}}
    return strata.compact(jnp.asarray(ex.evaluate([value], scope | {TIME: t})[0], float), axes)


@functools.partial(stored_jit, static_argnums=(0, 1, 2, 3))
def _for_draws(
    strata: Strata,
    named: Sequence[tuple[str, Axes]],
    value: Expr,
    axes: Axes,
    fixed: Any,
    drawn: Any,
    times: Any,
) -> Any:
    def one(draw: Any) -> Any:
        at = functools.partial(in_one_draw, strata, dict(named), value, axes, fixed | draw)
        return at() if times is None else jax.vmap(at)(times)

    return jax.vmap(one)(drawn) if drawn else one({})[None]


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Each name is a root, or has a formula in terms of the names before it and the time."""

    model: Model
    equations: Equations  # the model's own
    origin: float  # when the initial state holds
    roots: Roots
    formulas: Mapping[str, Expr]
    others: Mapping[str, Axes]  # the names that are not the model's
    unknowns: Mapping[str, tuple[str, ...]]  # each with the labels of its cells
    fitted: frozenset[str] = frozenset()

    @classmethod
    def of(cls, model: Model, origin: float) -> Self:
        """A model as it stands."""
        equations, parameters, initial = unpack(model)
        names = [at_start(name) for name in (*equations.parameters, *equations.compartments)]
        axes = map(equations.axes_of, (*equations.parameters, *equations.compartments))
        roots = Roots(
            equations.strata,
            dict(zip(names, axes, strict=True)),
            dict(zip(names, map(np.asarray, (*parameters, *initial)), strict=True)),
            {},
        )
        return cls(model, equations, origin, roots, {}, {}, {})

    @cached_property
    def extended(self) -> Equations:
        """The model with the other names as further parameters, for resolving what users write."""
        own = self.equations
        by = (*own.by, *((name, axes) for name, axes in self.others.items() if axes))
        return dataclasses.replace(own, parameters=(*own.parameters, *self.others), by=by)

    @cached_property
    def unchanged(self) -> dict[str, Expr]:
        """Every parameter, initial value and other name, in terms of the roots and the time."""
        names = (*self.extended.parameters, *self.extended.compartments)
        known = {name: root(name) for name in names}
        for name, formula in self.formulas.items():
            known[name] = filled(formula, known)
        return known

    def resolve(self, text: str | float) -> Expr:
        written = parse(text)
        if tallies := sorted(written.names & dict(self.equations.tallies).keys()):
            raise InputError(f"{tallies[0]} is a tally, a running total; write its rate instead")
        return self.extended.resolve(written)

    def unknown_draws(self) -> dict[str, Float[np.ndarray, " draw"]]:
        """Each cell of each unknown, but for those that cannot vary, as a walk's first value."""
        found = {}
        for name, labels in self.unknowns.items():
            columns = self.roots.drawn[at_start(name)].reshape(self.roots.count, -1).T
            found.update({k: v for k, v in zip(labels, columns, strict=True) if (v != v[0]).any()})
        return found


def filled(value: Expr, meanings: Mapping[str, Expr]) -> Expr:
    return ex.substitute([value], {n: meanings[n] for n in value.names if n in meanings})[0]
