"""Yaseen, Zanib, Abbas and Shatanawi."""

from collections.abc import Iterator

from drugjax.analysis.equilibria import equilibrium
from drugjax.analysis.global_stability import global_stability
from drugjax.analysis.reproduction import drug_free, r0
from drugjax.analysis.sensitivity import sensitivity
from drugjax.catalogue import RiskGroups
from drugjax.model.model import State
from drugjax.papers.claims import Claim, each, number, statement
from drugjax.reports import style
from drugjax.reports.model_plots import plot_phase, plot_trajectories, plot_varied
from drugjax.reports.r0_plots import draw_r0_contours, plot_indices
from drugjax.reports.style import Figure

_TABLE_2 = {
    "beta1",
    "eta",
    "rho",
    "Delta",
    "delta1",
    "delta2",
    "phi",
    "mu",
    "alpha1",
    "alpha2",
    "alpha3",
    "gamma",
    "sigma",
    "omega1",
    "lambda1",
    "varrho1",
    "varrho2",
    "Lambda1",
}
_INDICES = {"beta1": "1.00", "varphi": "-0.91", "mu": "-0.30", "delta1": "-0.30", "delta2": "-0.30"}
_PHASES = [
    ("ID", "TH"),
    ("ID", "Tp"),
    ("Sd", "P"),
    ("Sd", "Si"),
    ("Si", "P"),
    ("TH", "R"),
    ("Tp", "R"),
    ("Tp", "TH"),
]
_CONTOURS = [
    ("beta1", "eta"),
    ("delta1", "varphi"),
    ("delta1", "eta"),
    ("delta2", "varphi"),
    ("delta2", "eta"),
    ("Delta", "eta"),
]


def claims() -> Iterator[Claim]:
    model = RiskGroups()
    indices, names = sensitivity(model), set(model.parameters)
    yield from each(
        "Index of {} (Figure 3)",
        _INDICES,
        indices,
        "mu, delta1 and delta2 are given one value, but differ in size and sign.",
    )
    for name in ("Delta", "eta"):
        yield statement(f"The index of {name} is positive", indices[name] > 0)
    ranked = sorted(indices, key=lambda name: -abs(indices[name]))
    yield statement(
        "eta and beta1 have the largest indices",
        set(ranked[:2]) == {"eta", "beta1"},
        f"The largest are {ranked[0]} and {ranked[1]}.",
    )
    yield statement(
        "Table 2 gives every parameter",
        names <= _TABLE_2,
        f"It lacks {', '.join(names - _TABLE_2)}; 0.1 gives the published index.",
    )
    yield statement(
        "Every parameter of Table 2 is in the equations",
        names >= _TABLE_2,
        f"{', '.join(_TABLE_2 - names)} is in none.",
    )
    treated = model.set(sigma=2 * model.sigma)
    yield statement(
        "More treatment, sigma, lowers ID", equilibrium(treated)["ID"] < equilibrium(model)["ID"]
    )
    yield statement(
        "More treatment, sigma, curbs initiation",
        r0(treated) < r0(model) - 1e-9,
        "sigma has index 0: only P recruits, and treatment acts later.",
    )
    yield number(
        "The bound on the population, Delta / mu",
        f"{model.Delta / model.mu:.0f}",
        sum(drug_free(model).values()),
        "Recruitment is rho, so the bound is rho / mu.",
    )
    flows = model.flows(State(**model.initial), 0.0)
    yield statement(
        "Si is the high-risk group",
        flows["reduced_exposure"].per_capita > flows["full_exposure"].per_capita,
        "The equations give Si the rate reduced by eta.",
    )
    why = (
        "The share of Sd can exceed its drug-free value, so condition H2 fails. Global stability "
        "stays open."
    )
    yield statement(
        "The conditions for global stability hold (at beta1 = 0.1, R0 < 1)",
        global_stability(model.set(beta1=0.1)).conditions_hold,
        why,
    )


def figures() -> Iterator[tuple[str, Figure]]:
    """The paper gives no ranges or varied values, so these are halves and doubles of the
    defaults.
    """
    model = RiskGroups()
    own = model.parameters
    contours, axes = style.panels(len(_CONTOURS), size=(3.9, 3))
    for ax, pair in zip(axes, _CONTOURS, strict=True):
        draw_r0_contours(ax, model, {name: (own[name] / 4, 2.5 * own[name]) for name in pair})
    yield "2", contours
    yield (
        "3",
        plot_indices(
            {name: index for name, index in sensitivity(model).items() if abs(index) > 1e-12}
        ),
    )
    yield "4-10", plot_trajectories(model, 100)
    yield "11", plot_phase(model, _PHASES, 100, starts=1)
    for figure, name in enumerate(("beta1", "delta1", "delta2", "eta", "varphi", "sigma"), 12):
        yield str(figure), plot_varied(model, name, [own[name] / 2, own[name], 2 * own[name]], 100)
