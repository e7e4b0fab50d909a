"""Simulation-based calibration of a small panel with a walk: `panel_calibration.py [SETS]`.

Each data set is simulated from the priors, in closed form. If the fits are right, each true value
has a uniform rank among its draws.
"""

import sys
import warnings

import numpy as np
from scipy import stats

import drugjax as dj
from drugjax.model.description import build_model

AREAS, YEARS, BINS = ["A", "B", "C", "D"], 5, 5
USERS = np.array([300.0, 1000, 1e4, 1e6])  # from a few deaths a year to thousands
MODEL = {
    "strata": {"area": AREAS},
    "compartments": {"U": USERS.tolist()},
    "parameters": {"lethality": {"by": "area", "value": 0.005}, "quit": 0.1},
    "flows": {
        "overdose": {"from": "U", "per_capita": "lethality"},
        "quitting": {"from": "U", "per_capita": "quit"},
    },
}
PRIORS = {
    "quit": "LogNormal(log(0.1), 0.4)",
    "centre": "Normal(log(0.005), 0.5)",
    "spread": "HalfNormal(0.5)",
    "step": "HalfNormal(0.2)",
    "level": {"by": "area", "prior": "Normal(centre, spread)"},
    "drift": {"by": "area", "walk": "Normal(0, step)", "every": 1, "interpolate": "step"},
}


def simulated(rng):
    """Some true values by name, and the deaths by year and area."""
    quit_rate, centre = 0.1 * rng.lognormal(0, 0.4), rng.normal(np.log(0.005), 0.5)
    spread, step = np.abs(rng.normal(0, [0.5, 0.2]))
    level = rng.normal(centre, spread, len(AREAS))
    drift = np.vstack([0 * level, rng.normal(0, step, (YEARS - 1, len(AREAS)))]).cumsum(0)
    lethality = np.exp(level + drift)
    leaving = lethality + quit_rate
    at_start = USERS * np.exp(leaving - leaving.cumsum(0))
    truth = {"quit": quit_rate, "centre": centre, "spread": spread, "step": step}
    for i in (0, -1):
        truth[f"level[{AREAS[i]}]"] = level[i]
        truth[f"drift[{YEARS - 1}, {AREAS[i]}]"] = drift[-1, i]
    return truth, rng.poisson(at_start * -np.expm1(-leaving) * lethality / leaving)


def main(sets):
    warnings.simplefilter("ignore", dj.DrugjaxWarning)
    model, ranks, converged, diverged = build_model(MODEL), [], 0, 0
    for seed in range(sets):
        truth, deaths = simulated(np.random.default_rng(seed))
        rows = dj.Observe(
            np.repeat(np.arange(YEARS) + 1, len(AREAS)),
            deaths.ravel(),
            "Poisson(total(overdose))",
            period=1,
            by={"area": AREAS * YEARS},
        )
        fit = dj.fit(
            model,
            priors=PRIORS,
            set={"lethality": "exp(level + drift)"},
            observe=rows,
            seed=seed,
            chains=2,
            warmup=300,
            draws=300,
            progress=False,
        )
        ranks.append([np.mean(fit.draws(name) < value) for name, value in truth.items()])
        converged += fit.converged
        diverged += fit.divergences > 0
        print(f"{seed + 1} of {sets}:", np.round(ranks[-1], 3), *fit.problems, file=sys.stderr)
    print(f"{sets} data sets: {converged} converged at this length, {diverged} with a divergence\n")
    print(
        "| Quantity | Ranks, in fifths | Chi-squared p | In the 95% interval |\n|---|---|--:|--:|"
    )
    for name, own in zip(truth, np.transpose(ranks), strict=True):
        counts = np.histogram(own, BINS, (0, 1))[0]
        covered = np.mean(np.abs(own - 0.5) <= 0.475)
        print(f"| {name} | {counts} | {stats.chisquare(counts).pvalue:.2f} | {covered:.0%} |")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
