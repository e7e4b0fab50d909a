"""The paper on the fear of penalties."""

from collections.abc import Iterator
from typing import NamedTuple

from drugjax.analysis.equilibria import equilibrium
from drugjax.analysis.reproduction import r0
from drugjax.catalogue import Deterrence
from drugjax.papers.claims import Claim, each, number, settled_users, statement, whole_state
from drugjax.reports.model_plots import plot_scenarios, plot_varied
from drugjax.reports.style import Figure


class Point(NamedTuple):
    printed: str
    stated: dict[str, float]  # the change that the paper attaches to it
    actual: dict[str, float]  # the change that gives it


_WEAK = {"b": 0, "beta1": 2e-5, "beta2": 3e-5, "alpha": 3e-6}
_TENTH = {"beta1": 2e-4, "beta2": 3e-4}
_UNAWARE = {"b": 0, "alpha": 3e-5}
POINTS = {
    # E1's stated change is to theta and mu1, which the model does not have.
    "E1": Point("5000 0 0 0 0", {}, _WEAK),
    "E2": Point("0 5000 0 0 0", _WEAK, {"b": 1}),
    "E3": Point("332.619 4667.38 0 0 0", {"b": 1}, _TENTH),
    "E4": Point("878.75 0 3780.96 0 151.239", _TENTH, {**_UNAWARE, "gamma": 0}),
    "E5": Point("440.124 0 328049 800.119 155223", {**_UNAWARE, "gamma": 0}, _UNAWARE),
    "E6": Point("332.317 3278.6 1274.39 0 50.9755", _UNAWARE, {"gamma": 0}),
    "E7": Point("331.04 1455.02 2312.19 563.94 109.40", {"alpha": 0.003}, {}),
}


def _changes(values: dict[str, float]) -> str:
    return (
        ", ".join(f"{name} = {value:g}" for name, value in values.items()) or "the default values"
    )


def claims() -> Iterator[Claim]:
    model = Deterrence()
    printed_r0 = float(r0(model.preset("printed")))
    causes = {
        "E1": "The stated change is to theta and mu1, which are not in the model.",
        "E7": (
            f"The printed alpha = 0.003 gives R0 = {printed_r0:.3f} and no endemic state; 0.0003 "
            "gives E7."
        ),
    }
    for label, point in POINTS.items():
        why = causes.get(
            label, "The paper attaches each change to the equilibrium after the one that it gives."
        )
        yield whole_state(
            f"{label} with the stated change ({_changes(point.stated)})",
            point.printed.split(),
            model.set(**point.stated),
            why,
        )
        state = dict(zip(model.compartments, point.printed.split(), strict=True))
        yield from each(
            f"{label}: {{}}, with {_changes(point.actual)}",
            state,
            equilibrium(model.set(**point.actual)),
            "It is printed without its decimal point.",
        )
    why = "Use ends, but some people stay unaware, as in E3."
    yield whole_state(
        "alpha = 0.003 leads to E2 (Figure 11)",
        POINTS["E2"].printed.split(),
        model.preset("printed"),
        why,
    )
    why = "n is not in R0, so it lowers use but cannot end it."
    yield number(
        "L at n = 0.4, said to end drug use (Figure 12)",
        "0",
        equilibrium(model.set(n=0.4))["L"],
        why,
    )
    for name, value in (("beta1", 0.02), ("beta2", 0.03)):
        yield statement(
            f"Use persists at {name} = {value}", settled_users(model.set(**{name: value})) > 0
        )


def figures() -> Iterator[tuple[str, Figure]]:
    """Figures 3 to 8 show the change as stated beside the one that gives the printed state."""
    model = Deterrence()
    yield (
        "2",
        plot_scenarios(
            {"alpha = 0.0003": model, "alpha = 0.003, as printed": model.preset("printed")}, 200
        ),
    )
    for figure, point in enumerate(list(POINTS.values())[:6], 3):
        both = {
            f"stated: {_changes(point.stated)}": point.stated,
            f"gives E{figure - 2}: {_changes(point.actual)}": point.actual,
        }
        yield (
            str(figure),
            plot_scenarios({label: model.set(**values) for label, values in both.items()}, 200),
        )
    varied = {
        "beta1": [0.002, 0.02],
        "beta2": [0.003, 0.03],
        "alpha": [0.0003, 0.003],
        "n": [0.004, 0.4],
    }
    for figure, (name, values) in enumerate(varied.items(), 9):
        yield str(figure), plot_varied(model, name, values, 200)
