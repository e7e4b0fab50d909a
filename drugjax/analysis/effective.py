"""The effective reproduction number r_t: R0's F V^-1, with each rate per user held as it is now.

At a state with users, slopes would count the crowding out of one user by the next. So each flow is
written as users times a rate per user, and F and V hold those rates. Then the users follow
u' = (F - V) u exactly: r_t is R0 at the drug-free state, 1 at an endemic one, and
beta S / (gamma N) for the plainest model.
"""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from drugjax.analysis.blocks import Vector
from drugjax.analysis.drug_free import is_closed, why_no_r_t
from drugjax.analysis.generations import (
    FEW,
    gains_and_losses,
    generations,
    is_user,
    offspring_of,
    slopes_of,
)
from drugjax.analysis.one_off import one_off
from drugjax.analysis.reproduction import growth_of, held
from drugjax.errors import InputError
from drugjax.model import expression as ex
from drugjax.model.equations import Equations
from drugjax.model.expression import Expr
from drugjax.model.flows import Transfer
from drugjax.model.model import Model, unpack
from drugjax.model.operations import ACROSS_LEVELS
from drugjax.solve.status import Status, first_failure

if TYPE_CHECKING:
    from drugjax.solve.simulate import Trajectory

# These are 0 with an argument for some values of the others, which their form does not show.
_MAY_VANISH = ("^", "sqrt", "min", "max", "where", "opaque", "custom")
_LINEAR = ex.number(1e-8)  # where the errors of rounding and of curvature are both least


class _Term(NamedTuple):
    """An expression, and the users that it is credited to."""

    now: Expr
    at_zero: Expr  # with no users
    users: Expr  # linear in the marked users; equal to `now` at the present state if it vanishes
    causes: tuple[Expr, ...]  # its largest parts that are 0 with no users

    @property
    def vanishes(self) -> bool:
        return self.causes == (self.now,)


def _marked(user: str) -> str:
    return f"marked {user}"


def _in_proportion(
    now: Expr, users: Expr, names: tuple[str, ...], causes: tuple[Expr, ...] = ()
) -> Expr:
    """`now`, shared among the users as the linear expression `users` weighs them."""
    present = ex.substitute([users], {_marked(name): ex.symbol(name) for name in names})[0]
    present = ex.build("where", present, present, ex.ONE)
    if causes:
        # 1 - exp(-x) rounds to 0 for a tiny x, so its ratio to x is taken at a larger one.
        boost = ex.build("max", ex.ONE, ex.build("/", _LINEAR, ex.build("abs", present)))
        now = ex.replace([now], {cause: ex.build("*", cause, boost) for cause in causes})[0]
        present = ex.build("*", present, boost)
    return ex.build("*", ex.build("/", now, present), users)


def _credit(names: tuple[str, ...], node: Expr, args: list[_Term]) -> _Term:
    if node.names.isdisjoint(names):
        return _Term(node, node, ex.ZERO, ())
    if node.op == "name":
        return _Term(node, ex.ZERO, ex.symbol(_marked(node.value)), (node,))
    at_zero = ex.rebuilt(node, [arg.at_zero for arg in args])
    active = [i for i, arg in enumerate(args) if arg.causes]
    vanishing = [i for i in active if args[i].vanishes]

    def through(*places: int) -> Expr:
        return ex.rebuilt(node, [a.users if i in places else a.now for i, a in enumerate(args)])

    if node.op in ("+", "-", "neg") and len(vanishing) == len(args):
        return _Term(node, at_zero, through(*vanishing), (node,))
    if vanishing and (node.op in ("*", *ACROSS_LEVELS) or (node.op, vanishing[0]) == ("/", 0)):
        return _Term(node, at_zero, through(vanishing[0]), (node,))
    if node.op in ACROSS_LEVELS:
        return _Term(node, at_zero, through(active[-1]), args[active[-1]].causes)
    driving = [args[i] for i in [i for i in vanishing if (node.op, i) != ("where", 0)] or active]
    users = ex.total(arg.users for arg in driving)
    causes = tuple(cause for arg in driving for cause in arg.causes)
    if vanishing and node.op in _MAY_VANISH:
        return _Term(node, at_zero, _in_proportion(node, users, names), (node,))
    if at_zero is ex.ZERO:
        return _Term(node, at_zero, _in_proportion(node, users, names, causes), (node,))
    return _Term(node, at_zero, users, causes)


def _per_user(equations: Equations, flow: Transfer) -> Transfer:
    """The flow as linear in the marked users: in its source if that is one, else in its causes."""
    names = equations.users
    if flow.source in names:
        source = equations.axed.picked(ex.symbol(_marked(flow.source)), dict(flow.source_levels))
        return flow.with_amount(_in_proportion(flow.rate, source, names))
    term = ex.fold([flow.rate], functools.partial(_credit, names))[0]
    if term.vanishes:
        return flow.with_amount(term.users)
    return flow.with_amount(_in_proportion(flow.rate, term.users, names, term.causes))


@functools.lru_cache(maxsize=256)
def _linear_parts(equations: Equations) -> tuple[Expr, ...]:
    touching = [f for f in equations.flows if {f.source, f.target} & set(equations.users)]
    gains, losses = gains_and_losses(equations.users, [_per_user(equations, f) for f in touching])
    return gains + losses


def effective_number(
    equations: Equations, parameters: Any, state: Vector, t: Any
) -> Float[Array, ""]:
    """r_t at one state and time, NaN where there is none. Pure JAX, for jit and vmap."""
    if equations.uses_time:
        equations, parameters = held(equations), (*parameters, t)
    users = equations.users
    state = jnp.maximum(state, FEW * is_user(equations))
    present = equations.scope(state, parameters)

    def flows(marked: Vector) -> Vector:
        own = equations.scope(marked, parameters)
        values = ex.evaluate(
            _linear_parts(equations), {**present, **{_marked(name): own[name] for name in users}}
        )
        cells = (
            equations.strata.compact(jnp.asarray(value, float), equations.axes_of(name))
            for value, name in zip(values, users * 2, strict=True)
        )
        return jnp.concatenate([*map(jnp.ravel, cells)])

    offspring = offspring_of(*slopes_of(equations, flows, state), generations(equations).entries)
    status = first_failure((is_closed(equations, state, parameters), Status.NO_DRUG_FREE))
    return growth_of(offspring, status).value


@one_off()
def _along(equations: Equations, parameters: Any, states: Array, times: Array) -> Array:
    return jax.lax.map(lambda row: effective_number(equations, parameters, *row), (states, times))


def r_t(model: Model, trajectory: "Trajectory") -> Float[Array, " time"]:
    """The new users that each user would make if the rates and the state stayed as at each time.

    It is NaN at a time where there is none, as when users cannot leave, or appear from nobody.
    """
    equations, parameters, _ = unpack(model)
    if reason := why_no_r_t(equations):
        raise InputError(reason)
    if (
        getattr(trajectory, "compartments", ())[: equations.size] != equations.cells
        or jnp.ndim(trajectory.values) != 2
    ):
        raise InputError("r_t takes a model and one trajectory of it, as simulate gives")
    return _along(equations, parameters, trajectory.values[:, : equations.size], trajectory.times)
