"""A drug-free state in closed form, when the one nonlinear flow is contact between two groups.

Awareness that spreads by word of mouth is the usual case. With the contact term a X Y moving people
from X to Y, a steady state is u + w * flux, so the flux solves a quadratic. Under the conditions
checked here one root is positive, solutions are bounded, and the Dulac function 1 / (X Y) rules out
cycles. So that state attracts every other, and nothing needs integrating.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp

from drugjax.model import expression as ex
from drugjax.model.equations import Equations, Scalars
from drugjax.solve.linear import factor, jacobian_entries


class Contact(NamedTuple):
    source: int
    target: int
    rate: ex.Expr


def _is_fed_back(face: Equations, pair: set[str]) -> bool:
    """Whether the pair acts on itself through a third compartment, which could make cycles."""
    causes = {
        name: slope.names.intersection(face.compartments)
        for name, slope in zip(face.compartments, face.derivatives, strict=True)
    }
    upstream = set(pair)
    while further := set().union(*(causes[name] for name in upstream)) - upstream:
        upstream |= further
    return any(causes[name] & pair for name in upstream - pair)


def find_contact(face: Equations) -> Contact | None:
    curved = [flow for flow in face.flows if not ex.is_affine([flow.rate], face.compartments)]
    if len(curved) != 1:
        return None
    source, target, rate = curved[0].source, curved[0].target, curved[0].rate
    if source is None or target is None:
        return None
    pair = {source, target}
    bilinear = all(ex.is_affine([rate], [name]) for name in pair)
    if not bilinear or rate.names & set(face.compartments) != pair or _is_fed_back(face, pair):
        return None
    return Contact(face.compartments.index(source), face.compartments.index(target), rate)


def solve_contact(face: Equations, contact: Contact, parameters: Any) -> tuple[Scalars, Any]:
    """The steady state, and whether it is sure to attract every state."""
    x, y, size = contact.source, contact.target, len(face.compartments)

    def state(source: float, target: float) -> Scalars:
        return tuple(jnp.asarray({x: source, y: target}.get(i, 0.0)) for i in range(size))

    def rate(source: float, target: float) -> Any:
        return face.evaluate([contact.rate], state(source, target), parameters)[0]

    strength = (rate(1.0, 1.0) - rate(1.0, 0.0)) - (rate(0.0, 1.0) - rate(0.0, 0.0))
    empty = state(0.0, 0.0)
    matrix = {at: -slope for at, slope in jacobian_entries(face, empty, parameters).items()}
    factors = factor(matrix, size)
    inflows = face.evaluate(face.derivatives, empty, parameters)
    u, w = factors.solve(inflows), factors.solve(state(-1.0, 1.0))
    a = strength * w[x] * w[y]
    b = strength * (u[x] * w[y] + u[y] * w[x]) - 1
    c = strength * u[x] * u[y]
    # Each form of the root avoids cancellation for one sign of b.
    far = jnp.abs(b) + jnp.sqrt(b * b - 4 * a * c)
    flux = jnp.where(b > 0, far, 2 * c) / jnp.where(b > 0, -2 * a, far)
    checks = [factors.is_m_matrix(matrix), strength > 0, c > 0, w[x] < 0, w[y] > 0]
    checks += [inflow >= 0 for inflow in inflows]
    steady = tuple(base + shift * flux for base, shift in zip(u, w, strict=True))
    return steady, functools.reduce(jnp.logical_and, checks)
