from drugjax.model.equations import Flow
from drugjax.model.model import SHARE, Model, Scalar, State, parameter


class RiskGroups(Model):
    """Two levels of risk among the susceptible, and treatment in and out of hospital."""

    name = "risk"
    time_unit = "year"
    citation = "Yaseen, Zanib, Abbas and Shatanawi, doi:10.29020/nybg.ejpam.v18i4.6711"
    compartments = {"Sd": 50, "Si": 100, "P": 10, "ID": 5, "Tp": 3, "TH": 2, "R": 1}
    labels = {
        "Sd": "susceptible, full rate",
        "Si": "susceptible, reduced rate",
        "P": "prone",
        "ID": "untreated users",
        "Tp": "outpatients",
        "TH": "in hospital",
        "R": "recovered",
    }
    users = ("P", "ID", "Tp", "TH", "R")

    beta1: Scalar = parameter(0.3, "contact rate with the prone")
    eta: Scalar = parameter(0.2, "susceptibility of Si relative to Sd")
    rho: Scalar = parameter(0.1, "recruitment, people a year")
    Delta: Scalar = parameter(0.4, "share of recruits who enter Sd", range=SHARE)
    delta1: Scalar = parameter(0.05, "rate of moving from Sd to Si")
    delta2: Scalar = parameter(0.05, "rate of moving from Si to Sd")
    varphi: Scalar = parameter(0.1, "rate at which the prone start to use")
    phi: Scalar = parameter(0.1, "recovery rate without treatment")
    mu: Scalar = parameter(0.01, "natural death rate")
    alpha2: Scalar = parameter(0.03, "relapse rate of the recovered")
    alpha3: Scalar = parameter(0.01, "relapse rate of outpatients")
    gamma: Scalar = parameter(0.5, "share of the treated who go to hospital", range=SHARE)
    sigma: Scalar = parameter(0.1, "treatment rate")
    omega1: Scalar = parameter(0.05, "drug-related death rate")
    lambda1: Scalar = parameter(0.02, "rate of discharge to outpatient care")
    varrho1: Scalar = parameter(0.01, "recovery rate of outpatients")
    varrho2: Scalar = parameter(0.01, "recovery rate in hospital")
    Lambda1: Scalar = parameter(0.01, "rate of admission of outpatients")

    def flows(self, x: State, t: Scalar) -> dict[str, Flow]:
        force = self.beta1 * x.P / (x.Sd + x.Si + x.P + x.ID + x.Tp + x.TH + x.R)
        return {
            "full_recruitment": Flow(None, "Sd", self.rho * self.Delta),
            "reduced_recruitment": Flow(None, "Si", self.rho * (1 - self.Delta)),
            "risk_falls": Flow("Sd", "Si", per_capita=self.delta1),
            "risk_rises": Flow("Si", "Sd", per_capita=self.delta2),
            "full_exposure": Flow("Sd", "P", per_capita=force, new=True),
            "reduced_exposure": Flow("Si", "P", per_capita=self.eta * force, new=True),
            "initiation": Flow("P", "ID", per_capita=self.varphi),
            "outpatient_treatment": Flow("ID", "Tp", per_capita=(1 - self.gamma) * self.sigma),
            "hospital_treatment": Flow("ID", "TH", per_capita=self.gamma * self.sigma),
            "admission": Flow("Tp", "TH", per_capita=self.Lambda1),
            "discharge": Flow("TH", "Tp", per_capita=self.lambda1),
            "untreated_recovery": Flow("ID", "R", per_capita=self.phi),
            "outpatient_recovery": Flow("Tp", "R", per_capita=self.varrho1),
            "hospital_recovery": Flow("TH", "R", per_capita=self.varrho2),
            "outpatient_relapse": Flow("Tp", "ID", per_capita=self.alpha3),
            "relapse": Flow("R", "ID", per_capita=self.alpha2),
            "drug_death": Flow("ID", None, per_capita=self.omega1),
            "death": Flow("*", None, per_capita=self.mu),
        }
