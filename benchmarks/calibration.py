"""Simulation-based calibration of the influenza fit. Writes docs/images/calibration.png."""

import warnings
from pathlib import Path

import numpy as np
from common import FLU
from matplotlib.figure import Figure
from scipy import stats
from scipy.integrate import solve_ivp

import drugjax as dj

SETS, BINS, DAYS = 300, 10, np.arange(1.0, 15)


def simulated(rng):
    """The true R0 and the counts, from the priors and without drugjax."""
    beta = stats.truncnorm.rvs(-2, np.inf, 2, 1, random_state=rng)
    gamma = stats.truncnorm.rvs(-0.8, np.inf, 0.4, 0.5, random_state=rng)
    size = 1 / rng.exponential(1 / 5)

    def slopes(_, y):
        return [-beta * y[0] * y[1] / 763, beta * y[0] * y[1] / 763 - gamma * y[1]]

    ill = solve_ivp(slopes, (0, 14), [762, 1], t_eval=DAYS, rtol=1e-10, atol=1e-20).y[1]
    return beta / gamma, rng.negative_binomial(size, size / (size + ill))


def main():
    warnings.simplefilter("ignore", dj.DrugjaxWarning)
    calibration, rng = dj.load_calibration(FLU), np.random.default_rng(0)
    ranks, converged = [], 0
    for seed in range(SETS):
        truth, counts = simulated(rng)
        rows = dj.Observe(DAYS, counts, calibration.observe[0].likelihood)
        fit = dj.fit(calibration, observe=rows, seed=seed, warmup=500, draws=500, progress=False)
        ranks.append(np.mean(fit.draws("R0") < truth))
        converged += fit.converged
    counts = np.histogram(ranks, BINS, (0, 1))[0]
    levels = np.linspace(0.05, 0.95, 19)
    covered = np.mean(np.abs(np.array(ranks)[:, None] - 0.5) <= levels / 2, axis=0)
    print(f"{SETS} data sets, {converged} converged; 95% intervals cover {covered[-1]:.1%}")
    print(f"Uniform ranks: chi-squared p = {stats.chisquare(counts).pvalue:.2f}")

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.axhspan(*stats.binom.interval(0.99, SETS, 1 / BINS), color="0.88")
    left.stairs(counts, np.linspace(0, 1, BINS + 1), color="#0072B2", linewidth=2, zorder=2)
    left.set(xlabel="rank of the true R0 among the draws", ylabel="data sets")
    band = np.array(stats.binom.interval(0.99, SETS, levels)) / SETS
    right.fill_between(levels, *band, color="0.88", label="99% of exact samplers")
    right.plot(levels, covered, "o", color="#0072B2", label="drugjax")
    right.set(xlabel="probability of the interval", ylabel="share that hold the true R0")
    right.legend(frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "calibration.png", dpi=110)


if __name__ == "__main__":
    main()
