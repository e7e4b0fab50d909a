"""The influenza fit in plain NumPyro or in Stan: `fit_peers.py numpyro|stan TOLERANCE`.

Each prints JSON. Stan fits once for each seed that it reads, so that it can take turns.
"""

import contextlib
import json
import re
import sys
import time
from pathlib import Path

import numpy as np

DATA = Path(__file__).parents[1] / "tests" / "cases" / "flu" / "in_bed.csv"
DAYS, IN_BED = np.loadtxt(DATA, delimiter=",", skiprows=1).T
TOLERANCE = float(sys.argv[2])
# The step limit is drugjax's. Without one, a chain in three stalls for seconds at its start.
STAN = """
functions {
  vector sir(real t, vector y, real beta, real gamma) {
    real infection = beta * y[1] * y[2] / 763;
    return [-infection, infection - gamma * y[2]]';
  }
}
data { int n; array[n] real days; array[n] int in_bed; real tol; }
parameters { real<lower=0> beta; real<lower=0> gamma; real<lower=0> phi_inv; }
model {
  array[n] vector[2] y = ode_rk45_tol(sir, [762, 1]', 0, days, tol, tol, 2000, beta, gamma);
  beta ~ normal(2, 1);
  gamma ~ normal(0.4, 0.5);
  phi_inv ~ exponential(5);
  in_bed ~ neg_binomial_2(y[:, 2], 1 / phi_inv);
}
"""


def smallest_ess(draws):
    import arviz

    return min(float(arviz.ess(np.asarray(chains), method="bulk")) for chains in draws)


def with_numpyro():
    import diffrax
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    numpyro.enable_x64()

    def field(t, y, rates):
        infection = rates[0] * y[0] * y[1] / y.sum()
        return jnp.stack([-infection, infection - rates[1] * y[1], rates[1] * y[1]])

    def model():
        beta = numpyro.sample("beta", dist.TruncatedNormal(2, 1, low=0))
        gamma = numpyro.sample("gamma", dist.TruncatedNormal(0.4, 0.5, low=0))
        phi_inv = numpyro.sample("phi_inv", dist.Exponential(5))
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            0,
            14,
            None,
            jnp.array([762.0, 1, 0]),
            (beta, gamma),
            saveat=diffrax.SaveAt(ts=DAYS),
            stepsize_controller=diffrax.PIDController(TOLERANCE, TOLERANCE),
            throw=False,
        )
        mean = jnp.maximum(solution.ys[:, 1], 1e-9)
        numpyro.sample(
            "in_bed", dist.NegativeBinomial2(mean, 1 / phi_inv, validate_args=False), obs=IN_BED
        )

    sampler = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model),
        num_warmup=1000,
        num_samples=1000,
        num_chains=4,
        chain_method="sequential",
        progress_bar=False,
    )
    sampler.run(jax.random.key(0))
    draws = sampler.get_samples(group_by_chain=True)
    yield {"r0": float(np.mean(draws["beta"] / draws["gamma"]))}


def with_stan():
    import stan

    data = {"n": 14, "days": DAYS, "in_bed": IN_BED.astype(int), "tol": TOLERANCE}
    start = time.perf_counter()
    stan.build(STAN, data=data)
    yield {"build": time.perf_counter() - start}
    for seed in map(int, sys.stdin):
        models = [stan.build(STAN, data=data, random_seed=4 * seed + i) for i in range(4)]
        chains = [model.sample(num_chains=1) for model in models]
        clocks = [re.search(rb"([\d.]+) seconds \(Total\)", one.stan_outputs[0]) for one in chains]
        draws = {
            name: np.array([chain[name][0] for chain in chains])
            for name in ("beta", "gamma", "phi_inv")
        }
        yield {
            "chain_seconds": sum(float(clock[1]) for clock in clocks),
            "ess": smallest_ess(draws.values()),
            "r0": float(np.mean(draws["beta"] / draws["gamma"])),
        }


if __name__ == "__main__":
    with contextlib.redirect_stdout(sys.stderr):
        for found in {"numpyro": with_numpyro, "stan": with_stan}[sys.argv[1]]():
            print(json.dumps(found), file=sys.__stdout__, flush=True)
