"""R0 and all its indices for a million parameter sets, against closed forms in NumPy."""

import numpy as np
import sympy
from common import race

import drugjax as dj

COUNT = 10**6
_EXPOSED = "(mu + rho*xi) / (mu + rho)"
_TREATED = "(k1 + k2 + k3 + mu + delta3)"
_REGULAR = f"((gamma + mu + delta2) * {_TREATED} - gamma*eta*k2)"
_SUM = "(alpha*A/mu + mu)"
CLOSED_FORMS = {
    "burkina": f"""alpha / (alpha + mu) * (({_EXPOSED}*b1 + lambda1) * {_REGULAR}
        + ({_EXPOSED}*b2 + lambda2) * theta1*{_TREATED}
        + ({_EXPOSED}*b3 + lambda3) * gamma*eta*theta1)
        / ((mu + delta1 + theta1 + theta2) * {_REGULAR} - gamma*eta*k1*theta1)""",
    "media": """beta * Lambda * (theta*(rho2 + mu + sigma) + alpha)
        / (mu * (alpha + rho1 + mu) * (rho2 + mu + sigma))""",
    "deterrence": f"""2*(1 - b)*A / ({_SUM} + sqrt({_SUM}**2 - 4*alpha*(1 - b)*A))
        * (beta1 + beta2*gamma/(mu + r2 + d2)) / (mu + gamma + r1 + d1)""",
}


class ByShare(dj.Deterrence):
    """Awareness spreads by a share, so that drugjax has no closed form for the drug-free state."""

    def flows(self, x, t):
        spread = self.alpha * self.A / self.mu * x.Sa / (x.Su + x.Sa)
        return {**super().flows(x, t), "awareness": dj.Flow("Su", "Sa", per_capita=spread)}


def compare(name, model, form):
    rng = np.random.default_rng(0)
    sets = {key: value * rng.uniform(0.5, 1, COUNT) for key, value in model.parameters.items()}
    symbols = {key: sympy.Symbol(key) for key in sets}
    r0 = sympy.sympify(" ".join(form.split()), symbols)
    forms = sympy.lambdify(
        list(symbols.values()), [r0, *(r0.diff(s) * s / r0 for s in symbols.values())], cse=True
    )

    def ours():
        return dj.sweep(model, sets=sets, outputs=["r0", "indices"], progress=False)

    rows = race(
        f"R0 and indices of {name}, a million sets",
        {"drugjax": (ours, 0, ""), "NumPy closed forms": (lambda: forms(*sets.values()), 0, "")},
        rounds=5,
    )
    found, exact = ours(), np.broadcast_arrays(*forms(*sets.values()))
    np.testing.assert_allclose(
        np.vstack([found["r0"], found["indices"].T]), exact, rtol=1e-8, atol=1e-10
    )
    return rows


def run():
    cases = [(name, dj.load_model(name), form) for name, form in CLOSED_FORMS.items()]
    # Without users the population is A / mu, so the closed form is that of deterrence.
    cases.append(("a nonlinear drug-free state", ByShare(), CLOSED_FORMS["deterrence"]))
    return [row for case in cases for row in compare(*case)]
