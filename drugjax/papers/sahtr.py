"""Rahmah, Yulianti and Asih."""

import math
from collections.abc import Iterator

import numpy as np

from drugjax.analysis.equilibria import equilibria
from drugjax.analysis.reproduction import drug_free, r0
from drugjax.catalogue import SAHTR
from drugjax.papers.claims import Claim, each, number, settled_users, statement
from drugjax.reports.model_plots import plot_trajectories, plot_varied
from drugjax.reports.style import Figure
from drugjax.solve.simulate import simulate

_ENDEMIC = {"S": "1980.0", "A": "22922.5", "H": "928.0", "T": "6921.4", "R": "3327.6"}
_EIGENVALUES = ("-0.3411", "-0.520", "-0.741", "-1.050", "-1.723")
_VARIED = {
    "beta": [0.009, 0.002, 0.0005, 0.00001],
    "u1": [0.25, 0.5, 0.75, 0.99],
    "e": [0.3, 0.1, 0.0009, 0.00009],
}


def _spread(m: SAHTR) -> float:
    return float(m.beta * m.e * (1 - m.u1) * m.Lambda / m.mu)


def published_r0(m: SAHTR) -> float:
    light = _spread(m) / (m.mu + m.tau + m.omega)
    return (light + math.sqrt(light**2 + 4 * m.tau * light / (m.mu + m.lam + m.rho))) / 2


def claims() -> Iterator[Claim]:
    model = SAHTR()
    free, endemic = equilibria(model)
    yield from each("{} at the endemic equilibrium", _ENDEMIC, endemic.state)
    yield from each(
        "{} at t = 1000 (Table 3.1)",
        _ENDEMIC,
        simulate(model, [1000]).to_pandas().iloc[0].to_dict(),
    )
    why = "The published formula leaves out relapse from T and R, so it is not a threshold."
    yield number("R0", "6.47", float(r0(model)), why)
    yield number("The published formula's own value", "6.47", published_r0(model))
    low = model.set(beta=1e-4)
    yield statement(
        f"Use dies out at beta = 0.0001, where the published formula gives {published_r0(low):.3f}",
        settled_users(low) == 0,
        f"R0 is {float(r0(low)):.3f} there. {why}",
    )
    yield number("Lambda beta e (1 - u1)", "0.045", _spread(model) * model.mu)
    yield number("mu (mu + tau + omega)", "0.007", model.mu * (model.mu + model.tau + model.omega))
    yield statement(
        "The drug-free state is unstable and the endemic one stable",
        endemic.stable and not free.stable,
    )
    why = "The paper's formulas are the Jacobian's diagonal entries, not its eigenvalues."
    diagonal = _spread(model) - (model.mu + model.tau + model.omega)
    yield number(
        "Leading eigenvalue at the drug-free state, by its formula",
        f"{diagonal:.3f}",
        free.eigenvalues[0].real,
        why,
    )
    for rank, (printed, value) in enumerate(
        zip(_EIGENVALUES, np.real(endemic.eigenvalues), strict=True), 1
    ):
        yield number(
            f"Eigenvalue {rank} at the endemic state (real part, largest first)",
            printed,
            value,
            why,
        )
    why = (
        "Lambda / mu is far below the initial population, so nearly everyone starts to use within "
        "days."
    )
    yield number(
        "The population that the model sustains, against its initial one",
        f"{sum(model.initial.values()):.0f}",
        drug_free(model)["S"],
        why,
    )
    for name, values in _VARIED.items():
        yield statement(
            f"Use dies out at {name} = {values[-1]:g}",
            settled_users(model.set(**{name: values[-1]})) == 0,
        )


def figures() -> Iterator[tuple[str, Figure]]:
    yield "3.1", plot_trajectories(SAHTR(), 1000, log=True)
    for figure, (name, values) in enumerate(_VARIED.items(), 2):
        yield (
            f"3.{figure}",
            plot_varied(SAHTR(), name, values, 1000, compartments=["A", "H"], log=True),
        )
