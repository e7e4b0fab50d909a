"""Ouédraogo, Siemde, Sawadogo and Kiemtoré (2025)."""

from collections.abc import Iterator

from drugjax.analysis.reproduction import r0
from drugjax.analysis.sensitivity import sensitivity
from drugjax.catalogue import Burkina
from drugjax.papers.claims import Claim, each, number
from drugjax.reports.model_plots import plot_scenarios
from drugjax.reports.r0_plots import plot_indices
from drugjax.reports.style import Figure

_INDICES = {
    "lambda1": "0.317222",
    "lambda2": "0.559462",
    "lambda3": "0.000224",
    "b1": "0.085406",
    "b2": "0.037656",
    "b3": "0.000030",
    "alpha": "0.113924",
    "theta1": "0.089412",
    "theta2": "-0.216949",
    "k1": "0.008167",
    "k2": "0.006920",
    "k3": "-0.013123",
    "gamma": "-0.028859",
    "eta": "0.054709",
    "rho": "-0.077102",
    "xi": "0.017585",
}
_CAMPAIGNS = ((0.5, 0.6), (0.7, 0.2), (0.8, 0.1))
# For each figure, its birth rates and its R0 under each campaign.
_SCENARIOS = {
    "3": ((0.03, 0.08, 0.002), ("1.0494", "0.8844", "0.8428")),
    "4": ((0.01, 0.03, 0.001), ("0.5392", "0.3743", "0.3326")),
    "5": ((0.001, 0.002, 0.0008), ("0.2747", "0.1097", "0.0681")),
}


def _campaigns(births: tuple[float, float, float]) -> dict[str, Burkina]:
    model = Burkina(lambda1=births[0], lambda2=births[1], lambda3=births[2])
    return {f"rho = {rho}, xi = {xi}": model.set(rho=rho, xi=xi) for rho, xi in _CAMPAIGNS}


def claims() -> Iterator[Claim]:
    yield from each("Index of {} (Table 4)", _INDICES, sensitivity(Burkina()))
    for figure, (births, printed) in _SCENARIOS.items():
        for (label, model), value in zip(_campaigns(births).items(), printed, strict=True):
            yield number(f"R0 in Figure {figure} at {label}", value, float(r0(model)))
    why = (
        "Table 3 prints k1 = 0.2, k3 = 0.1, gamma = 0.008; the paper's results need 0.3, 0.15, "
        "0.01."
    )
    as_printed = Burkina(rho=0.5, xi=0.6).preset("printed")
    yield number(
        "R0 at rho = 0.5, xi = 0.6, with Table 3 as printed", "1.0494", float(r0(as_printed)), why
    )
    yield number("The initial state's total", "13407908", Burkina.population or 0)


def figures() -> Iterator[tuple[str, Figure]]:
    indices = sensitivity(Burkina())
    yield "2", plot_indices({name: indices[name] for name in _INDICES})
    for figure, (births, _) in _SCENARIOS.items():
        yield figure, plot_scenarios(_campaigns(births), 100, compartments=["Co", "Cr"])
