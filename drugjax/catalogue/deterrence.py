from drugjax.model.equations import Flow
from drugjax.model.model import SHARE, Model, Scalar, State, parameter


class Deterrence(Model):
    """Initiation held back by fear of penalties, and awareness that spreads by contact."""

    name = "deterrence"
    time_unit = "year"
    citation = "A paper on the fear of penalties; our copy has no title or authors"
    # The paper gives no initial state; this one is our choice.
    compartments = {"Su": 3000, "Sa": 1000, "L": 500, "H": 300, "R": 200}
    labels = {
        "Su": "unaware",
        "Sa": "aware",
        "L": "light users",
        "H": "heavy users",
        "R": "recovered",
    }
    users = ("L", "H")
    presets = {"printed": {"alpha": 0.003}}

    A: Scalar = parameter(500, "recruitment, people a year")
    b: Scalar = parameter(0.002, "share of recruits who are aware", range=SHARE)
    beta1: Scalar = parameter(0.002, "initiation per light user per unaware person")
    beta2: Scalar = parameter(0.003, "initiation per heavy user per unaware person")
    n: Scalar = parameter(0.004, "fear of penalties")
    alpha: Scalar = parameter(0.0003, "spread of awareness by contact")
    mu: Scalar = parameter(0.1, "natural death rate")
    gamma: Scalar = parameter(0.03, "rate of moving from light to heavy use")
    r1: Scalar = parameter(0.004, "recovery rate of light users")
    d1: Scalar = parameter(0.005, "drug-related death rate of light users")
    r2: Scalar = parameter(0.003, "recovery rate of heavy users")
    d2: Scalar = parameter(0.02, "drug-related death rate of heavy users")

    def flows(self, x: State, t: Scalar) -> dict[str, Flow]:
        force = self.beta1 * x.L / (1 + self.n * x.L) + self.beta2 * x.H / (1 + self.n * x.H)
        return {
            "unaware_recruitment": Flow(None, "Su", (1 - self.b) * self.A),
            "aware_recruitment": Flow(None, "Sa", self.b * self.A),
            "awareness": Flow("Su", "Sa", per_capita=self.alpha * x.Sa),
            "initiation": Flow("Su", "L", per_capita=force, new=True),
            "escalation": Flow("L", "H", per_capita=self.gamma),
            "light_recovery": Flow("L", "R", per_capita=self.r1),
            "heavy_recovery": Flow("H", "R", per_capita=self.r2),
            "light_drug_death": Flow("L", None, per_capita=self.d1),
            "heavy_drug_death": Flow("H", None, per_capita=self.d2),
            "death": Flow("*", None, per_capita=self.mu),
        }
