"""Gradients of stratified models, against Diffrax on arrays with its default adjoint."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from common import CASES, Row, cheapest_setting, race, timed

import drugjax as dj
from drugjax.model.description import build_model
from drugjax.model.model import unpack
from drugjax.solve.integrate import integrate
from drugjax.solve.march import Problem

AREAS, YEARS = 51, 25
SETTINGS = 10.0 ** -np.arange(2, 10, 0.25)
# XLA's own default, in place of the one that drugjax asks for.
PLAIN_XLA = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1024"


def ours(equations, problem, rtol):
    return integrate(equations, "explicit", problem, rtol, 10_000)[0]


def by_diffrax(field, start, times, args, rtol, atol, **control):
    import diffrax

    return diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        0,
        times[-1],
        None,
        start,
        args,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol, atol, **control),
    ).ys


def years():
    """Users at t = 20 in 40 years of age, by each year's beta."""
    equations, (contacts, beta, *rest), initial = unpack(dj.load_model(CASES / "ages/years.toml"))
    times = np.array([20.0])

    def field(t, y, beta):
        S, U, T, R = y
        new = beta * (contacts @ (U / (S + U + T + R))) * S
        ageing = jnp.pad(y[:, :-1], ((0, 0), (1, 0))) - y
        flows = jnp.stack([-new, new - 0.3 * U + 0.4 * T, 0.3 * U - 0.7 * T, 0.3 * T])
        return flows.at[0, 0].add(1e4) + ageing - 0.005 * y

    def own(beta, rtol):
        problem = Problem((contacts, beta, *rest), initial, 0.0, times)
        return ours(equations, problem, rtol)[0, equations.state_spans["U"]].sum()

    def peer(beta, rtol):
        return by_diffrax(field, jnp.stack(initial), times, beta, rtol, rtol)[0, 1].sum()

    return beta, own, peer


def panel():
    """A score of each year's overdose deaths in 51 areas, by each area's lethality in each year."""
    rng = np.random.default_rng(0)
    lethality = 0.005 * np.exp(np.cumsum(rng.normal(0.05, 0.13, (YEARS, AREAS)), 0))
    times, mu = np.arange(1.0, YEARS + 1), 0.0125
    series = {"times": times - 1, "values": lethality, "interpolate": "step", "by": "area"}
    flows = {
        "entry": {"to": "S", "rate": f"{mu} + lethality * U"},
        "initiation": {"from": "S", "to": "U", "per_capita": "0.19 * U"},
        "treatment": {"from": "U", "to": "T", "per_capita": 0.25},
        "relapse": {"from": "T", "to": "U", "per_capita": 0.3},
        "recovery": {"from": "T", "to": "S", "per_capita": 0.2},
        "overdose": {"from": "U", "per_capita": "lethality"},
        "death": {"from": "*", "per_capita": mu},
    }
    equations, (knots, _), initial = unpack(
        build_model(
            {
                "strata": {"area": {"first": 1, "last": AREAS}},
                "compartments": {"S": 0.985, "U": 0.01, "T": 0.005},
                "inputs": {"lethality": series},
                "flows": flows,
            }
        )
    )
    equations = equations.with_counters({"deaths": equations.flow_rate("overdose")}, restart=True)
    initial = equations.padded(initial)

    def field(t, y, lethality):
        (S, U, T, _), k = y, lethality[jnp.minimum(t.astype(int), YEARS - 1)]
        new = 0.19 * S * U
        others = (new - (mu + 0.25 + k) * U + 0.3 * T, 0.25 * U - (mu + 0.5) * T, k * U)
        return jnp.stack([mu + k * U - new - mu * S + 0.2 * T, *others])

    def own(lethality, rtol):
        states = ours(equations, Problem((knots, lethality), initial, 0.0, times), rtol)
        return jnp.log(states[:, equations.state_spans["deaths"]]).sum()

    def peer(lethality, rtol):
        start, jumps = jnp.stack(initial), times[:-1]
        found = by_diffrax(field, start, times, lethality, rtol, rtol * 1e-5, jump_ts=jumps)
        return jnp.log(jnp.diff(found[:, 3], axis=0, prepend=0)).sum()

    return lethality, own, peer


JOBS = {
    "Gradient by 40 betas, 160 cells": years,
    f"Gradient by {AREAS * YEARS:,} rates, {AREAS} areas": panel,
}


def entries(case, tools):
    inputs, own, peer = case()
    exact = np.asarray(jax.jit(jax.grad(peer))(inputs, 1e-12))
    found = {}
    for tool in tools:
        gradient = jax.jit(jax.grad(own if tool == "drugjax" else peer))

        def solve(rtol, gradient=gradient):
            return np.asarray(gradient(inputs, np.float64(rtol)))

        setup = timed(lambda solve=solve: solve(1e-4))[0]
        rtol, error = cheapest_setting(
            SETTINGS, lambda r, solve=solve: np.abs(solve(r) - exact).max() / np.abs(exact).max()
        )
        found[tool] = (lambda s=solve, r=rtol: s(r), setup, f"rtol {rtol:.0e}, error {error:.0e}")
    return found


def rows_of(*tools):
    return [row for job, case in JOBS.items() for row in race(job, entries(case, tools), 101)]


def run():
    # XLA reads its options once, so the peer without drugjax's needs a process of its own.
    rows = rows_of("drugjax", "Diffrax with drugjax's XLA option")
    plain = subprocess.check_output(
        [sys.executable, __file__], env={**os.environ, "XLA_FLAGS": PLAIN_XLA}
    )
    return rows + [Row(**row) for row in json.loads(plain)]


if __name__ == "__main__":
    print(json.dumps([vars(row) for row in rows_of("plain Diffrax")]))
