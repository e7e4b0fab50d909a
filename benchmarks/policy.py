"""10,000 draws of four scenarios, against a sweep of 40,000 final states of the same model.

Run `python benchmarks/policy.py`. The sweep gets the policy's own parameter sets and tolerance.
"""

from pathlib import Path

import numpy as np
from common import timed

import drugjax as dj
from drugjax.policies.problem import PolicyProblem
from drugjax.policies.run import run
from drugjax.policies.study import prepare

DRAWS, ROUNDS = 10_000, 15
TREATMENT = Path(__file__).parents[1] / "tests" / "cases" / "treatment" / "model.toml"
CASES = {
    "treatment, 5 years": (
        dj.load_model(TREATMENT),
        "entry",
        {
            "until": 5,
            "priors": {"lethality": "LogNormal(log(0.02), 0.2)", "protection": "Beta(8, 12)"},
            "outcomes": {
                "cost": "7000 * T",
                "qalys": "0.63 * U + 0.75 * T",
                "deaths": "flow(overdose) + flow(overdose_in_treatment)",
            },
        },
    ),
    "sahtr, 20 years": (
        dj.SAHTR(beta=2e-4, S=45000, A=500, H=50, T=10, R=5),
        "omega",
        {
            "until": 20,
            "priors": {"beta": "LogNormal(log(2e-4), 0.3)", "gamma": "LogNormal(log(0.3), 0.3)"},
            "outcomes": {
                "cost": "7000 * T",
                "qalys": "S + 0.8 * A + 0.6 * H + 0.75 * T + 0.9 * R",
                "deaths": "flow(drug_death)",
            },
        },
    ),
}


def entries(model, lever, keys):
    values = float(model.parameters[lever]) * np.array([1, 1.5, 2, 3])
    keys = keys | {"discount": 0.03, "scenarios": {f"{v:g}": {lever: v} for v in values}}
    result = dj.policy(model, draws=DRAWS, progress=False, **keys)
    sets = {name: np.tile(draws, 4) for name, draws in result.runs.unknowns.items()}
    sets[lever] = np.repeat(values, DRAWS)

    def solving(**more):
        ensemble, _, job, _ = prepare(model, PolicyProblem.of(keys | more), DRAWS, 0)
        return lambda: run(job, ensemble.roots, {}, None, lambda _: None)

    options = {"until": keys["until"], "rtol": result.runs.rtol, "progress": False}
    return {
        "sweep": lambda: dj.sweep(model, sets=sets, outputs=["final"], **options),
        "policy: solving for totals": solving(every=keys["until"]),
        "policy: solving by year": solving(),
        "policy: the whole call": lambda: dj.policy(model, draws=DRAWS, progress=False, **keys),
    }


def main():
    print("| Case | Work | Milliseconds | Times the sweep: median (range) |\n|---|---|--:|--:|")
    for case, description in CASES.items():
        functions = entries(*description)
        rounds = np.array([[timed(f)[0] for f in functions.values()] for _ in range(ROUNDS + 1)])
        seconds = rounds[1:]  # the first round compiles
        for name, own in zip(functions, seconds.T, strict=True):
            ratios = own / seconds[:, 0]
            spread = f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
            print(f"| {case} | {name} | {1e3 * np.median(own):.1f} | {spread} |", flush=True)


if __name__ == "__main__":
    main()
