"""sahtr from its own initial state to t = 1000, at a relative error of 1e-6."""

import numpy as np
from common import cheapest_setting, plain_field, race, timed, worst_error
from scipy.integrate import odeint, solve_ivp

import drugjax as dj

TIMES = np.array([0.001, 0.01, 1, 10, 100, 1000])


def run():
    model = dj.SAHTR()
    field, start, values = (
        plain_field(model),
        list(model.initial.values()),
        list(map(float, model.parameters.values())),
    )

    def slope(t, y):
        return field(y.tolist(), values)

    def by_scipy(method, rtol):
        return solve_ivp(slope, (0, 1000), start, method, TIMES, rtol=rtol, atol=1e-12).y.T

    exact = by_scipy("Radau", 1e-12)
    tools = {
        "drugjax": lambda rtol: np.asarray(dj.simulate(model, TIMES, rtol=rtol).values),
        "SciPy LSODA (odeint)": lambda rtol: odeint(
            slope, start, [0, *TIMES], rtol=rtol, atol=1e-12, tfirst=True, mxstep=10**5
        )[1:],
        "SciPy LSODA (solve_ivp)": lambda rtol: by_scipy("LSODA", rtol),
    }
    entries = {}
    for tool, solve in tools.items():
        setup = timed(lambda solve=solve: solve(1e-4))[0]
        rtol, error = cheapest_setting(
            10.0 ** -np.arange(4, 11, 0.25), lambda r, solve=solve: worst_error(solve(r), exact)
        )
        entries[tool] = (
            lambda solve=solve, r=rtol: solve(r),
            setup,
            f"rtol {rtol:.0e}, error {error:.0e}",
        )
    return race("Stiff solve of sahtr", entries, rounds=101)
