"""Writes data/simulated_panel.csv, from the model of fits/simulated-panel.toml by SciPy alone."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

AREAS = ["Ash", "Birch", "Cedar", "Elm", "Hazel", "Larch", "Oak", "Pine"]
PEOPLE = np.array([4_200_000, 150_000, 900_000, 2_500_000, 260_000, 600_000, 7_000_000, 1_400_000])
YEARS = np.arange(2010, 2022)
CONTACT, MU, TREAT, RELAPSE, RECOVER = 0.14, 0.0125, 0.25, 0.3, 0.2


def slopes(_, state, lethality):
    S, U, T, _ = state.reshape(4, -1)
    new, deaths = CONTACT * S * U, lethality * U
    return np.concatenate(
        [
            MU + deaths - new - MU * S + RECOVER * T,
            new - (MU + TREAT) * U - deaths + RELAPSE * T,
            TREAT * U - (MU + RELAPSE + RECOVER) * T,
            deaths,
        ]
    )


def main():
    rng = np.random.default_rng(2010)
    logs = rng.normal(np.log(0.005), 0.4, len(AREAS))
    state, frames = np.outer([0.985, 0.01, 0.005, 0], np.ones(len(AREAS))), []
    for year in YEARS:
        state[3] = 0
        solved = solve_ivp(
            slopes, (0, 1), state.ravel(), args=(np.exp(logs),), rtol=1e-10, atol=1e-14
        )
        state = solved.y[:, -1].reshape(4, -1)
        deaths = [n if n >= 10 else "Suppressed" for n in rng.poisson(PEOPLE * state[3])]
        frames.append(
            pd.DataFrame({"area": AREAS, "year": year, "deaths": deaths, "population": PEOPLE})
        )
        logs += rng.normal(0, 0.1) + rng.normal(0, 0.08, len(AREAS))
    table = pd.concat(frames).sort_values(["area", "year"])
    table.to_csv(Path(__file__).parents[1] / "data" / "simulated_panel.csv", index=False)


if __name__ == "__main__":
    main()
