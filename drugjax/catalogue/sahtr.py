from drugjax.model.equations import Flow
from drugjax.model.model import SHARE, Model, Scalar, State, parameter


class SAHTR(Model):
    """Light and heavy use, treatment and relapse in Indonesia."""

    name = "sahtr"
    time_unit = "year"
    citation = "Rahmah, Yulianti and Asih, Jurnal Matematika, Statistika dan Komputasi"
    compartments = {"S": 180_369_250, "A": 4_855_123, "H": 3_683_848, "T": 4_232, "R": 2_847}
    labels = {
        "S": "susceptible",
        "A": "light users",
        "H": "heavy users",
        "T": "in treatment",
        "R": "recovered",
    }
    users = ("A", "H", "T", "R")

    Lambda: Scalar = parameter(1000, "recruitment, people a year")
    beta: Scalar = parameter(0.0009, "contact rate per user per susceptible")
    mu: Scalar = parameter(0.02, "natural death rate")
    tau: Scalar = parameter(0.03, "rate of moving from light to heavy use")
    lam: Scalar = parameter(0.3, "drug-related death rate of heavy users")
    omega: Scalar = parameter(0.3, "treatment rate of light users")
    rho: Scalar = parameter(0.421, "treatment rate of heavy users")
    delta: Scalar = parameter(0.78, "rate of dropping out of treatment")
    eta: Scalar = parameter(0.25, "rate of completing treatment")
    gamma: Scalar = parameter(0.3, "relapse rate without counselling")
    theta: Scalar = parameter(0.7, "rate of lasting recovery with counselling")
    u1: Scalar = parameter(0.5, "effectiveness of the anti-drug campaign", range=SHARE)
    u2: Scalar = parameter(0.5, "effectiveness of counselling", range=SHARE)
    e: Scalar = parameter(0.1, "economic pressure")

    def flows(self, x: State, t: Scalar) -> dict[str, Flow]:
        force = self.beta * (1 - self.u1) * self.e * (x.A + x.H)
        return {
            "recruitment": Flow(None, "S", self.Lambda),
            "initiation": Flow("S", "A", per_capita=force, new=True),
            "escalation": Flow("A", "H", per_capita=self.tau),
            "light_treatment": Flow("A", "T", per_capita=self.omega),
            "heavy_treatment": Flow("H", "T", per_capita=self.rho),
            "dropout": Flow("T", "A", per_capita=self.delta),
            "recovery": Flow("T", "R", per_capita=self.eta),
            "relapse": Flow("R", "A", per_capita=self.gamma * (1 - self.u2)),
            "lasting_recovery": Flow("R", "S", per_capita=self.theta * self.u2),
            "drug_death": Flow("H", None, per_capita=self.lam),
            "death": Flow("*", None, per_capita=self.mu),
        }
