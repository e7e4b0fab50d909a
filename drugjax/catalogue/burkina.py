from drugjax.model.equations import Flow
from drugjax.model.model import SHARE, Model, Scalar, State, parameter

_PERSONS_2020 = {
    "S": 10_458_168,
    "A": 938_554,
    "E": 1_340_791,
    "Co": 429_053,
    "Cr": 134_079,
    "T": 93_855,
    "R": 13_408,
}
_POPULATION = sum(_PERSONS_2020.values())


class Burkina(Model):
    """Exposure, occasional and regular use in Burkina Faso. States are shares of the population."""

    name = "burkina"
    time_unit = "year"
    citation = (
        "Ouédraogo, Siemde, Sawadogo and Kiemtoré, Int. J. Anal. Appl. 23 (2025) 12, "
        "doi:10.28924/2291-8639-23-2025-12"
    )
    population = _POPULATION
    compartments = {name: persons / _POPULATION for name, persons in _PERSONS_2020.items()}
    labels = {
        "S": "susceptible",
        "A": "aware",
        "E": "exposed",
        "Co": "occasional users",
        "Cr": "regular users",
        "T": "in treatment",
        "R": "recovered",
    }
    users = ("E", "Co", "Cr", "T")
    presets = {"printed": {"k1": 0.2, "k3": 0.1, "gamma": 0.008}}

    lambda1: Scalar = parameter(0.03, "birth rate of occasional users")
    lambda2: Scalar = parameter(0.08, "birth rate of regular users")
    lambda3: Scalar = parameter(0.002, "birth rate of users in treatment")
    mu: Scalar = parameter(0.009, "natural death rate")
    b1: Scalar = parameter(0.03, "contact rate with occasional users")
    b2: Scalar = parameter(0.02, "contact rate with regular users")
    b3: Scalar = parameter(0.001, "contact rate with users in treatment")
    rho: Scalar = parameter(0.03, "rate at which campaigns make people aware")
    xi: Scalar = parameter(0.05, "susceptibility of the aware, relative to others", range=SHARE)
    alpha: Scalar = parameter(0.07, "rate at which the exposed start to use")
    delta1: Scalar = parameter(0.01636, "drug-related death rate of occasional users")
    delta2: Scalar = parameter(0.059, "drug-related death rate of regular users")
    delta3: Scalar = parameter(0.01636, "drug-related death rate in treatment")
    epsilon: Scalar = parameter(0.008, "rate at which the recovered become susceptible")
    theta1: Scalar = parameter(0.05, "rate of moving from occasional to regular use")
    theta2: Scalar = parameter(0.02, "rate at which occasional users quit")
    k1: Scalar = parameter(0.3, "relapse rate from treatment to occasional use")
    k2: Scalar = parameter(0.15, "relapse rate from treatment to regular use")
    k3: Scalar = parameter(0.15, "recovery rate in treatment")
    gamma: Scalar = parameter(0.01, "rate of leaving regular use")
    eta: Scalar = parameter(
        0.9999, "share of those leaving regular use who are treated", range=SHARE
    )

    def flows(self, x: State, t: Scalar) -> dict[str, Flow]:
        force = self.b1 * x.Co + self.b2 * x.Cr + self.b3 * x.T
        born = self.lambda1 * x.Co + self.lambda2 * x.Cr + self.lambda3 * x.T
        drug_deaths = self.delta1 * x.Co + self.delta2 * x.Cr + self.delta3 * x.T
        return {
            "recruitment": Flow(None, "S", self.mu + drug_deaths),
            "born_exposed": Flow("S", "E", born, new=True),
            "exposure": Flow("S", "E", per_capita=force, new=True),
            "aware_exposure": Flow("A", "E", per_capita=self.xi * force, new=True),
            "awareness": Flow("S", "A", per_capita=self.rho),
            "initiation": Flow("E", "Co", per_capita=self.alpha),
            "escalation": Flow("Co", "Cr", per_capita=self.theta1),
            "occasional_recovery": Flow("Co", "R", per_capita=self.theta2),
            "treatment": Flow("Cr", "T", per_capita=self.gamma * self.eta),
            "regular_recovery": Flow("Cr", "R", per_capita=self.gamma * (1 - self.eta)),
            "occasional_relapse": Flow("T", "Co", per_capita=self.k1),
            "regular_relapse": Flow("T", "Cr", per_capita=self.k2),
            "treated_recovery": Flow("T", "R", per_capita=self.k3),
            "waning": Flow("R", "S", per_capita=self.epsilon),
            "occasional_drug_death": Flow("Co", None, per_capita=self.delta1),
            "regular_drug_death": Flow("Cr", None, per_capita=self.delta2),
            "treated_drug_death": Flow("T", None, per_capita=self.delta3),
            "death": Flow("*", None, per_capita=self.mu),
        }
