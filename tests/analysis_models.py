"""Stratified models that the tests of R0, equilibria and sensitivity share."""

from helpers import CASES

from drugjax.model.description import build_model

ANALYSIS = CASES / "analysis"


def flow(source, target, per_capita, **more):
    amount = {"per_capita" if source else "rate": per_capita}
    return (
        {key: value for key, value in {"from": source, "to": target}.items() if value}
        | amount
        | more
    )


def stratified(strata, compartments, parameters, users=("U",), **flows):
    return build_model(
        {
            "strata": strata,
            "compartments": compartments,
            "parameters": parameters,
            "flows": flows,
            "users": list(users),
        }
    )


# Crowded clinics in towns that do not meet. Each has a backward bifurcation at beta = 0.00052.
TOWNS = stratified(
    {"town": ["north", "south"]},
    {"S": 900, "U": 100},
    {"beta": 4e-4, "spread": {"by": "town", "value": [1, 0.5]}, "r": 0.5},
    entry=flow(None, "S", "20"),
    start=flow("S", "U", "beta * spread * U", new=True),
    treat=flow("U", None, "r / (1 + 0.05 * U)"),
    death=flow("*", None, "0.02"),
)
