"""Gradients of stratified models, against Diffrax on arrays with its default adjoint."""

import dataclasses
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import CASES, Row, cheapest_setting, race, timed

import drugjax as dj
from drugjax.calibration.program import compile_program
from drugjax.model.model import unpack
from drugjax.solve.integrate import integrate
from drugjax.solve.march import Problem
from drugjax.solve.one_loop import ONE_WIDE_KERNEL

AREAS, YEARS, IN_A_ROW = 51, 25, 100
FITS = Path(__file__).parents[1] / "fits"
CONTACT = 'contact = "LogNormal(log(0.14), 0.2)"'
OBSERVE = """[[observe]]
data = "deaths.csv"
by = { area = "area" }
time = "year"
time_is = "start"
column = "deaths"
likelihood = "Poisson(population * total(overdose))"
"""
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


def panel_calibration():
    """The shipped panel's model and priors, with simulated deaths in 51 areas over 25 years."""
    rng, folder = np.random.default_rng(0), Path(tempfile.mkdtemp())
    lethality = np.exp(
        rng.normal(-5.3, 0.45, AREAS) + rng.normal(0.02, 0.13, (YEARS, AREAS)).cumsum(0)
    )
    people = np.round(np.exp(rng.normal(15, 1, AREAS)))
    deaths = rng.poisson(0.01 * lethality * people)
    rows = [f"{a},{2000 + y},{deaths[y, a]},{people[a]}" for y, a in np.ndindex(deaths.shape)]
    (folder / "deaths.csv").write_text("\n".join(["area,year,deaths,population", *rows]))
    model = (FITS / "models/overdose.toml").read_text()
    levels = f"area = {{ first = 0, last = {AREAS - 1} }}"
    (folder / "model.toml").write_text(re.sub(r"(?m)^area = .*", levels, model))
    priors = re.search(
        r"(?s)\[priors\](.*)(?=\[\[observe)", (FITS / "simulated-panel.toml").read_text()
    )
    (folder / "fit.toml").write_text(
        f'model = "model.toml"\nstart = 2000\n[priors]\n{CONTACT}{priors[1]}{OBSERVE}'
    )
    calibration = dj.load_calibration(folder / "fit.toml")
    shutil.rmtree(folder)
    return calibration, np.log(lethality), deaths, people


def panel():
    """The log posterior of that panel by its 1,304 unknowns, near the values behind its data."""
    calibration, logs, deaths, people = panel_calibration()
    program, times, mu = compile_program(calibration), np.arange(1.0, YEARS + 1), 0.0125
    near = {"level": logs[0], "local": np.diff(logs, axis=0), "level_mean": -5.3}
    blocks = {block.name: block for block in program.layout.blocks}
    point = np.concatenate(
        [np.ravel(near.get(n, np.zeros(b.shape) if b.walk else -1.8)) for n, b in blocks.items()]
    )

    def field(t, y, args):
        (S, U, T, _), k = y, args[1][jnp.minimum(t.astype(int), YEARS - 1)]
        new = args[0] * S * U
        others = (new - (mu + 0.25 + k) * U + 0.3 * T, 0.25 * U - (mu + 0.5) * T, k * U)
        return jnp.stack([mu + k * U - new - mu * S + 0.2 * T, *others])

    def own(point, rtol):
        return dataclasses.replace(program, rtol=rtol).potential(point)[0]

    def peer(point, rtol):
        part = {name: block.part(point) for name, block in blocks.items()}
        steps = jnp.vstack([part["level"], part["national"][:, None] + part["local"]])
        args = (jnp.exp(part["contact"]), jnp.exp(steps.cumsum(0)))
        start = np.outer([0.985, 0.01, 0.005, 0], np.ones(AREAS))
        found = by_diffrax(field, start, times, args, rtol, rtol * 1e-5, jump_ts=times[:-1])
        mean = people * jnp.diff(found[:, 3], axis=0, prepend=0)
        return (mean - deaths * jnp.log(mean)).sum() - program.log_prior(point)

    return point, own, peer


JOBS = {
    "Gradient by 40 betas, 160 cells": years,
    f"Gradient of a fit to {AREAS} areas over {YEARS} years": panel,
}


def in_a_loop(function, options):
    """Gradients one after another in compiled code, as a sampler takes them."""

    def repeated(inputs, rtol):
        def one(_, last):
            return jax.grad(function)(inputs + 1e-300 * last, rtol)

        return jax.lax.fori_loop(0, IN_A_ROW, one, jnp.zeros_like(inputs))

    return jax.jit(repeated, compiler_options=options)


def entries(case, tools):
    inputs, own, peer = case()
    exact = np.asarray(jax.jit(jax.grad(peer))(inputs, 1e-12))
    found = {}
    for tool in tools:
        options = None if tool == "plain Diffrax" else ONE_WIDE_KERNEL
        gradient = in_a_loop(own if tool == "drugjax" else peer, options)

        def solve(rtol, gradient=gradient):
            return np.asarray(gradient(inputs, np.float64(rtol)))

        setup = timed(lambda solve=solve: solve(1e-4))[0]
        rtol, error = cheapest_setting(
            SETTINGS, lambda r, solve=solve: np.abs(solve(r) - exact).max() / np.abs(exact).max()
        )
        found[tool] = (lambda s=solve, r=rtol: s(r), setup, f"rtol {rtol:.0e}, error {error:.0e}")
    return found


def rows_of(*tools):
    rows = [row for job, case in JOBS.items() for row in race(job, entries(case, tools), 11)]
    for row in rows:
        row.seconds, row.span = row.seconds / IN_A_ROW, tuple(end / IN_A_ROW for end in row.span)
    return rows


def run():
    # XLA reads its options once, so the peer without drugjax's needs a process of its own.
    rows = rows_of("drugjax", "Diffrax with drugjax's XLA options")
    plain = subprocess.check_output(
        [sys.executable, __file__], env={**os.environ, "XLA_FLAGS": PLAIN_XLA}
    )
    return rows + [Row(**row) for row in json.loads(plain)]


if __name__ == "__main__":
    print(json.dumps([vars(row) for row in rows_of("plain Diffrax")]))
