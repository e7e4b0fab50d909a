"""Cases, and the five papers' equations typed out apart from drugjax."""

import json
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp

from drugjax.model.description import build_model

ROOT = Path(__file__).parents[1]
CASES = Path(__file__).parent / "cases"
SIR, CLINICS = CASES / "flu" / "sir.toml", CASES / "crowded_clinics.toml"
# Computed with SymPy, and SciPy's Radau at 1e-12.
REFERENCE = json.loads((CASES / "reference.json").read_text())
COMMAND = (sys.executable, "-m", "drugjax")


def make(compartments, parameters, flows, users=(), **more):
    """A model from flows written as "S>I: rate", with a + in front of those that are new."""
    entries = {}
    for position, flow in enumerate(flows):
        ends, rate = flow.split(":")
        source, target = (end.strip() or None for end in ends.lstrip("+").split(">"))
        entries[f"f{position}"] = {
            "from": source,
            "to": target,
            "rate": rate,
            "new": flow[0] == "+",
        }
    return build_model(
        {
            "compartments": compartments,
            "parameters": parameters,
            "flows": entries,
            "users": list(users),
            **more,
        }
    )


def sahtr_slopes(y, values):
    (S, A, H, T, R), p = y, SimpleNamespace(**values)
    new, relapse = p.beta * (1 - p.u1) * p.e * S * (A + H), p.gamma * (1 - p.u2)
    return np.array(
        [
            p.Lambda - new - p.mu * S + p.theta * p.u2 * R,
            new + relapse * R + p.delta * T - (p.mu + p.tau + p.omega) * A,
            p.tau * A - (p.mu + p.lam + p.rho) * H,
            p.omega * A + p.rho * H - (p.mu + p.eta + p.delta) * T,
            p.eta * T - (relapse + p.mu + p.theta * p.u2) * R,
        ]
    )


def sahtr_r0(values):
    p = SimpleNamespace(**values)
    relapse = p.gamma * (1 - p.u2)
    to_heavy = p.tau / (p.mu + p.lam + p.rho)
    treated = (p.omega + p.rho * to_heavy) / (p.mu + p.eta + p.delta)
    back = treated * (p.delta + p.eta * relapse / (relapse + p.mu + p.theta * p.u2))
    return (
        p.beta
        * (1 - p.u1)
        * p.e
        * p.Lambda
        / p.mu
        * (1 + to_heavy)
        / (p.mu + p.tau + p.omega - back)
    )


def scipy_sahtr(values, times):
    """(time, compartment), from parameters and initial values by name."""
    start = [values[name] for name in "SAHTR"]
    solved = solve_ivp(
        lambda _, y: sahtr_slopes(y, values),
        (0, times[-1]),
        start,
        "LSODA",
        times,
        rtol=1e-12,
        atol=1e-12,
    )
    return solved.y.T


def inputs(model):
    return {name: float(value) for name, value in {**model.parameters, **model.initial}.items()}


def central_difference(function, values, name, step=1e-4):
    """The derivative by the logarithm of one value."""
    up, down = (
        np.asarray(function({**values, name: values[name] * np.exp(s)})) for s in (step, -step)
    )
    return (up - down) / (2 * step)


SMALL_SAHTR = {"beta": 2e-4, "S": 45000, "A": 500, "H": 50, "T": 10, "R": 5}
