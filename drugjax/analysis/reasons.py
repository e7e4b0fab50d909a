"""Why a model has no R0, in words that name the flows. This runs only after a failure."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from drugjax.analysis.blocks import Vector
from drugjax.analysis.drug_free import (
    compiled_drug_free_at,
    drug_free_face,
    flow_names,
    leak_rates,
    leaks,
    living,
)
from drugjax.analysis.generations import FEW, FEWER, is_user
from drugjax.analysis.one_off import one_off
from drugjax.analysis.steady import Anchor
from drugjax.model.equations import Equations
from drugjax.solve.status import REASONS, Status

_NO_STATE = "there is no R0, because there is no drug-free equilibrium: "


@one_off()
def _slope_ranges(
    equations: Equations, parameters: Any, state: Vector, users: Any
) -> Float[Array, "user flow 2"]:
    """The least and the greatest slope of each flow by each compartment of users."""

    def ranges(direction: Vector) -> Array:
        _, slopes = jax.jvp(
            lambda y: equations.evaluate(equations.rates, y, parameters),
            (state + users * is_user(equations),),
            (direction,),
        )
        return jnp.array([[slope.min(), slope.max()] for slope in slopes])

    cells = np.arange(len(state))
    each = [np.isin(cells, equations.places(user)) for user in equations.users]
    return jax.vmap(ranges)(jnp.array(each, float))


def _no_state(equations: Equations, parameters: Any, probe: Vector, anchor: Anchor) -> str:
    rates = zip(leaks(equations), leak_rates(equations, probe, parameters), strict=True)
    if running := [name for (name, _), rate in rates if np.any(np.asarray(rate) != 0)]:
        return f"{_NO_STATE}even with no users, {flow_names(running)} would not stop"
    face = drug_free_face(equations)
    state = np.asarray(anchor.state)
    if int(anchor.status) == Status.OK:
        wrong, fault = ~(state >= 0), "would fall below zero"
    elif np.any(vast := state > 1e6 * (np.max(probe) or 1)):
        wrong, fault = vast, "would grow without bound"
    else:
        change, turnover = face.field(state, parameters), face.turnover(state, parameters)
        wrong, fault = ~np.asarray(np.abs(change) <= 1e-8 * turnover), "would not settle"
    names = [n for n in face.compartments if wrong[face.places(n)].any()] or face.compartments
    flows = [flow.name for flow in face.flows if {flow.source, flow.target} & set(names)]
    return f"{_NO_STATE}without users, {', '.join(names)} {fault} under {flow_names(flows)}"


def _extinct(equations: Equations) -> str:
    face = drug_free_face(equations)
    people = set(living(equations))
    alive = {name for name in face.compartments if equations.places(name)[0] in people}
    leaving = [
        flow.name for flow in face.flows if flow.source in alive and flow.target not in alive
    ]
    cause = f": nobody makes up for {flow_names(leaving)}" if leaving else ""
    return REASONS[Status.EXTINCT] + cause


def _bad_slopes(equations: Equations, parameters: Any, state: Vector) -> str | None:
    near, nearer = (
        np.asarray(_slope_ranges(equations, parameters, state, few)) for few in (FEW, FEWER)
    )
    users = np.array(equations.users)
    endless, backward = [], []
    for index, flow in enumerate(equations.flows):
        if not {flow.source, flow.target} & set(equations.users):
            continue
        least, most = near[:, index].T
        if not np.all(np.abs(nearer[:, index]) <= np.abs(near[:, index]) * (1 + 1e-9)):
            endless.append(flow.name)
        takes = flow.target in equations.users and least[flow.new | (users != flow.target)] < 0
        drags = flow.source in equations.users and most[users != flow.source] > 1e-50
        if np.any(takes) or np.any(drags):
            backward.append(flow.name)
    start = "there is no R0, because at the drug-free equilibrium"
    if endless:
        return f"{start} there is no finite slope by the users for {flow_names(endless)}"
    if backward:
        return (
            f"{start} a flow of users is negative, or takes people from an empty compartment: "
            f"see {flow_names(backward)}"
        )
    return None


def _persisting(equations: Equations, parameters: Any, state: Vector) -> str | None:
    slopes = np.asarray(_slope_ranges(equations, parameters, state, FEW))[..., 1].max(0)
    users = set(equations.users)
    running = [flow for flow, slope in zip(equations.flows, slopes, strict=True) if slope > 1e-50]
    start = "there is no R0, because users would not die out even with no new users: "
    trapped = set(users)
    while freed := {f.source for f in running if f.source in trapped and f.target not in trapped}:
        trapped -= freed
    if trapped:
        idle = [f.name for f in equations.flows if f.source in trapped and f.target not in trapped]
        names = ", ".join(name for name in equations.users if name in trapped)
        cause = f", as a few users do not set off {flow_names(idle)}" if idle else ""
        return f"{start}there is no way out of {names}{cause}"
    unmarked = [
        f.name for f in running if f.target in users and f.source not in users and not f.new
    ]
    if unmarked:
        return (
            f"{start}users create more through {flow_names(unmarked)}, which should be marked new"
        )
    return None


def explain(
    equations: Equations, parameters: Any, initial: Any, anchor: Anchor, status: int
) -> str:
    state = compiled_drug_free_at(equations, parameters, initial, anchor).state
    reason = None
    if status == Status.NO_DRUG_FREE:
        people = np.asarray(state)[living(equations)]
        usable = int(anchor.status) == Status.OK and np.any(people > 0)
        probe = state if usable else equations.state(initial)
        reason = _no_state(equations, parameters, probe, anchor)
    elif status == Status.EXTINCT:
        reason = _extinct(equations)
    elif status == Status.NEGATIVE_FLOW:
        reason = _bad_slopes(equations, parameters, state)
    elif status == Status.USERS_PERSIST:
        reason = _persisting(equations, parameters, state)
    return reason or REASONS[Status(status)]
