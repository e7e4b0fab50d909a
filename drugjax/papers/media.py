"""Hmood and Naji (2026)."""

from collections.abc import Iterator

from drugjax.analysis.bifurcation import bifurcation
from drugjax.analysis.equilibria import equilibrium
from drugjax.analysis.global_stability import global_stability
from drugjax.analysis.reproduction import r0
from drugjax.analysis.sensitivity import sensitivity
from drugjax.catalogue import Media
from drugjax.papers.claims import Claim, each, number, settled_users, statement, word
from drugjax.reports.model_plots import plot_trajectories, plot_varied
from drugjax.reports.r0_plots import plot_indices
from drugjax.reports.style import Figure

_INDICES = {
    "Lambda": "1.000",
    "beta": "1.000",
    "theta": "0.137",
    "sigma": "-0.269",
    "rho1": "-0.332",
    "rho2": "-0.538",
    "mu": "-1.107",
    "alpha": "0.591",
    "rho3": "0.000",
    "pi": "0.000",
    "delta": "0.000",
}
_ENDEMIC = {"S": "247.03", "D": "0.16", "A": "0.05", "Q": "0.04", "R": "12.5"}


def claims() -> Iterator[Claim]:
    model = Media()
    yield number("R0", "1.22", float(r0(model)))
    why = "The paper's own formula, -rho1 / (alpha + rho1 + mu), gives the computed value."
    yield from each("Index of {} (Table 1)", _INDICES, sensitivity(model), why)
    why = "R at equilibrium is (rho1 D + rho2 A + rho3 Q) / mu, which is 0 without users."
    yield from each("{} at the endemic equilibrium", _ENDEMIC, equilibrium(model), why)
    for name, value, printed, recovered in (
        ("Lambda", 8, "0.9797", "10"),
        ("mu", 0.05, "0.95", "8"),
    ):
        changed = model.set(**{name: value})
        yield number(f"R0 at {name} = {value}", printed, float(r0(changed)))
        state = {"S": "200", "D": "0", "A": "0", "Q": "0", "R": recovered}
        yield from each(
            f"{{}} at the drug-free point with {name} = {value}", state, equilibrium(changed), why
        )
    yield word(
        "The bifurcation at R0 = 1", "forward", bifurcation(model, "beta", 0.001, 0.02).direction
    )
    yield statement(
        "The conditions for global stability hold at Lambda = 8",
        global_stability(model.set(Lambda=8)).conditions_hold,
    )
    for value in (0, 2):
        yield number(f"R0 at pi = {value}", "1.22", float(r0(model.set(pi=value))))
    none, some, more = (settled_users(model.set(pi=value)) for value in (0, 1, 2))
    yield statement("Media coverage, pi, lowers prevalence", none > some > more)


def figures() -> Iterator[tuple[str, Figure]]:
    model = Media()
    yield "1", plot_indices(sensitivity(model))
    yield "2", plot_trajectories(model, 200, log=True)
    yield "3", plot_varied(model, "pi", [0, 1, 2], 200, log=True)
    yield "4", plot_varied(model, "rho3", [0.1, 0.5, 0.9], 200, log=True)
    yield "5", plot_trajectories(model.set(Lambda=8), 200)
    yield "6", plot_trajectories(model.set(mu=0.05), 200)
