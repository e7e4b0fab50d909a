"""The drug-free equilibrium: where the initial state goes once its users are sent back.

It is found in two stages. The first gives an anchor, by the cheapest route that is sure, and has no
derivative. The second ties the anchor to the inputs. So the stiff solver is compiled only for a
model that needs it, and never inside a gradient.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool, Int

from drugjax._programs import stored_jit
from drugjax.analysis.blocks import Vector, flattened, require_at_most
from drugjax.analysis.counters import fed_from_outside, places_of, set_aside, sinks
from drugjax.analysis.one_off import one_off
from drugjax.analysis.steady import Anchor, jacobian_blocks, pinned, refine, settle, untraced
from drugjax.errors import InputError
from drugjax.model import expression as ex
from drugjax.model.equations import Equations
from drugjax.model.model import is_traced
from drugjax.solve.linear import MAX_WRITTEN_OUT, factor, jacobian_entries
from drugjax.solve.status import Status, first_failure

MAX_OTHER_CELLS = 10_000  # in one block, that are not users


class DrugFree(NamedTuple):
    state: Vector  # with 0 in the compartments that go on accumulating
    status: Int[Array, ""]


def flow_names(names: Any) -> str:
    distinct = list(dict.fromkeys(names))
    return f"the flow{'s' * (len(distinct) > 1)} {', '.join(distinct)}"


def _why_no_generations(equations: Equations) -> str | None:
    if not equations.users:
        return "the model does not list its users"
    return None if any(flow.new for flow in equations.flows) else "no flow is marked new"


def why_no_r_t(equations: Equations) -> str | None:
    reason = _why_no_generations(equations)
    return reason and f"there is no r_t, because {reason}"


def why_time_matters(equations: Equations) -> str:
    timed = [flow.name for flow in equations.flows if ex.TIME in flow.rate.names]
    causes = [flow_names(timed)] * bool(timed) + ["the events"] * bool(equations.events)
    return f"the rates depend on time, through {' and '.join(causes)}"


def why_no_r0(equations: Equations) -> str | None:
    """What the model's form says. `reproduction.why_none` also looks at its values."""
    if reason := _why_no_generations(equations):
        return f"there is no R0, because {reason}"
    if equations.uses_time:
        return (
            f"there is no R0, because {why_time_matters(equations)}. For R0 with the rates held "
            "as at a time T, use `drugjax r0 --at T` or `r0(model, at=T)`"
        )
    return None


def require_r0(equations: Equations) -> None:
    if reason := why_no_r0(equations):
        raise InputError(reason)


@functools.lru_cache(maxsize=256)
def still_accumulating(equations: Equations) -> tuple[str, ...]:
    """The compartments set aside that grow even without users, as a count of all deaths does."""
    aside = set_aside(equations)
    fed = fed_from_outside(equations.without(equations.users)) if aside else set()
    return tuple(name for name in aside if name in fed)


@functools.lru_cache(maxsize=256)
def drug_free_face(equations: Equations) -> Equations:
    return equations.without((*equations.users, *still_accumulating(equations)))


def _origins(equations: Equations, user: str) -> list[str]:
    """The sources of the new flows that lie fewest steps upstream of a compartment of users."""
    reached = {user}
    while True:
        inflows = [flow for flow in equations.flows if flow.target in reached]
        origins = [f.source for f in inflows if f.new and f.source not in (None, *equations.users)]
        upstream = {f.source for f in inflows if f.source in equations.users}
        if origins or upstream <= reached:
            return list(dict.fromkeys(map(str, origins)))
        reached |= set(map(str, upstream))


def _shared_out(equations: Equations, given: dict[str, Any], user: str) -> dict[str, Any]:
    """A compartment's people by origin, in proportion to the origins' sizes in their own level."""
    origins, axes_of = _origins(equations, user), equations.axes_of
    if len(origins) == 1 and axes_of(origins[0]) == axes_of(user):
        return {origins[0]: given[user]}
    common = set(axes_of(user)).intersection(*map(axes_of, origins))

    def own(name: str) -> tuple[int, ...]:
        return tuple(i for i, axis in enumerate(axes_of(name)) if axis not in common)

    pool = sum(jnp.sum(given[name], own(name)) for name in origins)
    places = sum(np.prod([equations.shape_of(name)[i] for i in own(name)]) for name in origins)
    shares = {}
    for name in origins:
        people, size = (
            jnp.expand_dims(total, own(name)) for total in (jnp.sum(given[user], own(user)), pool)
        )
        share = jnp.where(size > 0, given[name] / jnp.where(size > 0, size, 1), 1 / places)
        shares[name] = share * people
    return shares


def returned(equations: Equations, initial: Any) -> tuple[Array, ...]:
    """The initial values of the face's compartments, with users sent back to their origins."""
    given = dict(zip(equations.compartments, initial, strict=True))
    others = {n: jnp.asarray(given[n], float) for n in drug_free_face(equations).compartments}
    for user in equations.users:
        for name, people in _shared_out(equations, given, user).items():
            others[name] = others[name] + people
    return tuple(others.values())


def is_linear(face: Equations) -> bool:
    return ex.is_affine(face.derivatives, face.compartments)


def can_write_out(equations: Equations) -> bool:
    return not equations.strata and len(equations.compartments) <= MAX_WRITTEN_OUT


def solve_linear(face: Equations, parameters: Any, start: Any) -> tuple[tuple[Array, ...], Any]:
    """The one steady state of a small linear face, and whether it is sure to attract all others."""
    moving = [i for i, slope in enumerate(face.derivatives) if slope is not ex.ZERO]
    state = [jnp.zeros(()) if i in moving else value for i, value in enumerate(start)]
    slopes = jacobian_entries(face, state, parameters)
    matrix = {
        (moving.index(i), moving.index(j)): -slope
        for (i, j), slope in slopes.items()
        if j in moving
    }
    factors = factor(matrix, len(moving))
    inflows = face.evaluate([face.derivatives[i] for i in moving], state, parameters)
    for i, value in zip(moving, factors.solve(inflows), strict=True):
        state[i] = value
    return tuple(state), factors.is_m_matrix(matrix)


def _solve_blocks(face: Equations, parameters: Any, start: Vector) -> tuple[Vector, Any]:
    """`solve_linear` for a face of any size."""
    places = face.blocks
    require_at_most(MAX_OTHER_CELLS, places.shape[1], "R0", "interacting cells of non-users")
    matrix, identity = -jacobian_blocks(face, start, parameters), jnp.eye(places.shape[1])
    resting = (matrix == 0).all(2) & (face.field(start, parameters)[places] == 0)
    held = jnp.where(resting, start[places], 0.0)
    inflows = face.field(flattened(held, places), parameters)[places]
    matrix = jnp.where(resting[:, :, None] | resting[:, None, :], identity[None], matrix)
    factors, diagonal = lu_factor(matrix), jnp.diagonal(matrix, 0, 1, 2)
    state = held + lu_solve(factors, inflows[..., None])[..., 0]
    # With these signs, everyone leaves if each makes a finite number of moves.
    moves = lu_solve(factors, jnp.abs(diagonal)[..., None], trans=1)
    sure = jnp.all(matrix * (1 - identity[None]) <= 0) & jnp.all((moves > 0.5) & (moves < 1e6))
    noise = (state < 0) & (state > -1e-14 * state.max())
    return flattened(jnp.where(noise, 0.0, state), places), sure


def guess_anchor(equations: Equations, parameters: Any, initial: Any) -> Anchor:
    """The face's steady state if it is linear or steady already; if not, its start, unsettled."""
    parameters, initial = jax.lax.stop_gradient((parameters, initial))
    face, others = drug_free_face(equations), returned(equations, initial)
    if not face.flows:
        return Anchor(face.state(others) if others else jnp.zeros(0), jnp.int32(Status.OK))
    state = start = face.state(others)
    change, turnover = face.field(start, parameters), face.turnover(start, parameters)
    sure = jnp.all(jnp.abs(change) <= 1e-15 * turnover)
    if is_linear(face):
        if can_write_out(face):
            values, known = solve_linear(face, parameters, others)
            solved = jnp.stack(values)
        else:
            solved, known = _solve_blocks(face, parameters, start)
        state, sure = jnp.where(known, solved, start), sure | known
    return Anchor(state, first_failure((sure, Status.NOT_SETTLED)))


def settle_anchor(equations: Equations, parameters: Any, initial: Any, guess: Anchor) -> Anchor:
    """The guess if that is sure, and otherwise where the face goes from there."""
    parameters, initial = jax.lax.stop_gradient((parameters, initial))
    face, sure = drug_free_face(equations), guess.status == Status.OK
    if not face.flows:
        return guess
    rough, status = settle(face, parameters, guess.state, skip=sure)
    exact = refine(face, parameters, rough, face.state(returned(equations, initial)))
    return Anchor(jnp.where(sure | (status != Status.OK), rough, exact), status)


def thorough_anchor(equations: Equations, parameters: Any, initial: Any) -> Anchor:
    guess = guess_anchor(equations, parameters, initial)
    return settle_anchor(equations, parameters, initial, guess)


_guess = one_off()(guess_anchor)
_settle = stored_jit(settle_anchor, static_argnums=0)


def find_anchor(equations: Equations, parameters: Any, initial: Any) -> Anchor:
    """`thorough_anchor`, building its second half only if the first is unsure or cannot be seen."""
    parameters, initial = untraced(parameters, initial)
    guess = _guess(equations, parameters, initial)
    if not is_traced(guess) and int(guess.status) == Status.OK:
        return guess
    return _settle(equations, parameters, initial, guess)


@functools.lru_cache(maxsize=256)
def leaks(equations: Equations) -> tuple[tuple[str, ex.Expr], ...]:
    """The flows of users whose form lets them run with no users, and their rates then."""
    touching = [f for f in equations.flows if {f.source, f.target} & set(equations.users)]
    rates = ex.substitute([f.rate for f in touching], dict.fromkeys(equations.users, ex.ZERO))
    return tuple((f.name, r) for f, r in zip(touching, rates, strict=True) if r is not ex.ZERO)


@functools.partial(jax.jit, static_argnums=0, inline=True)
def leak_rates(equations: Equations, state: Vector, parameters: Any) -> tuple[Array, ...]:
    return equations.evaluate([rate for _, rate in leaks(equations)], state, parameters)


def is_closed(equations: Equations, state: Vector, parameters: Any) -> Bool[Array, ""]:
    """Whether no users appear from nobody."""
    still = [jnp.all(rate == 0) for rate in leak_rates(equations, state, parameters)]
    return functools.reduce(jnp.logical_and, still, jnp.array(True))


def living(equations: Equations) -> Int[np.ndarray, " cell"]:
    """The cells whose people are the drug-free population."""
    return places_of(equations, set(drug_free_face(equations).compartments) - sinks(equations))


def drug_free_at(equations: Equations, parameters: Any, initial: Any, anchor: Anchor) -> DrugFree:
    """The whole state at an anchor, as a differentiable function of the inputs."""
    face, state = drug_free_face(equations), jnp.zeros(equations.size)
    if face.compartments:
        others = face.state(returned(equations, initial))
        if face.flows:
            others = pinned(face, parameters, anchor.state, others)
        state = state.at[places_of(equations, face.compartments)].set(others)
    people = living(equations)
    alive = state[people].max() > 0 if len(people) else jnp.array(True)
    # Flows that create users from nobody are also a cause of everyone else vanishing.
    probe = jnp.where(alive, state, equations.state(initial))
    status = first_failure(
        ((anchor.status == Status.OK) & jnp.all(state >= 0), Status.NO_DRUG_FREE),
        (is_closed(equations, probe, parameters), Status.NO_DRUG_FREE),
        (alive, Status.EXTINCT),
    )
    return DrugFree(state, status)


compiled_drug_free_at = one_off()(drug_free_at)


def ways_back(equations: Equations, state: Vector, parameters: Any) -> dict[str, list[str]]:
    """Compartments that are empty at this state, but take in users and make more, as by relapse.

    R0 does not count what they add, as they are not listed as users. Each has its flows' names.
    """
    after = set(equations.users)
    while further := {f.target for f in equations.flows if f.source in after} - {None, *after}:
        after |= set(map(str, further))
    found, people = {}, np.asarray(state)
    for name in equations.compartments:
        if name not in after or not any(name in rate.names for _, rate in leaks(equations)):
            continue
        filled = people.copy()
        filled[equations.places(name)] += 1e-9 * (people[equations.places(name)] == 0)
        rates = zip(leaks(equations), leak_rates(equations, filled, parameters), strict=True)
        if running := [flow for (flow, _), rate in rates if np.any(np.asarray(rate) != 0)]:
            found[name] = running
    return found
