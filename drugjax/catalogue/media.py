from drugjax.model.equations import Flow
from drugjax.model.model import SHARE, Model, Scalar, State, parameter


class Media(Model):
    """Initiation that media coverage damps as use grows."""

    name = "media"
    time_unit = "day"
    citation = "Hmood and Naji, Commun. Math. Biol. Neurosci. 2026:37, doi:10.28919/cmbn/9876"
    # The paper gives no initial state; this one is our choice.
    compartments = {"S": 200, "D": 20, "A": 10, "Q": 5, "R": 0}
    labels = {
        "S": "susceptible",
        "D": "users",
        "A": "dependent users",
        "Q": "in rehabilitation",
        "R": "recovered",
    }
    users = ("D", "A", "Q")

    Lambda: Scalar = parameter(10, "recruitment, people a day")
    beta: Scalar = parameter(0.01, "initiation per dependent user per susceptible")
    theta: Scalar = parameter(0.05, "influence of a user relative to a dependent user", range=SHARE)
    pi: Scalar = parameter(1, "strength of media coverage")
    alpha: Scalar = parameter(0.2, "rate of becoming dependent")
    mu: Scalar = parameter(0.04, "natural death rate")
    rho1: Scalar = parameter(0.5, "recovery rate of users")
    rho2: Scalar = parameter(0.4, "recovery rate of dependent users")
    rho3: Scalar = parameter(0.1, "recovery rate in rehabilitation")
    sigma: Scalar = parameter(0.2, "rate of entering rehabilitation")
    delta: Scalar = parameter(0.1, "drug-related death rate in rehabilitation")

    def flows(self, x: State, t: Scalar) -> dict[str, Flow]:
        force = self.beta * (self.theta * x.D + x.A) / (1 + self.pi * (x.D + x.A))
        return {
            "recruitment": Flow(None, "S", self.Lambda),
            "initiation": Flow("S", "D", per_capita=force, new=True),
            "dependence": Flow("D", "A", per_capita=self.alpha),
            "rehabilitation": Flow("A", "Q", per_capita=self.sigma),
            "user_recovery": Flow("D", "R", per_capita=self.rho1),
            "dependent_recovery": Flow("A", "R", per_capita=self.rho2),
            "treated_recovery": Flow("Q", "R", per_capita=self.rho3),
            "drug_death": Flow("Q", None, per_capita=self.delta),
            "death": Flow("*", None, per_capita=self.mu),
        }
