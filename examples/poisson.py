"""Silva et al.'s Poisson model with level, trend, season and intervention (their Eq. 15).

The data need the columns `t`, which counts the periods, `exposure`, and any regressors.

    model = PoissonTrend(period=12, harmonics=5, intervention=95)
    fit(table["count"], model, covariates=table, sampler="aimh")
"""

import math

from rolling_smc import GaussianStateModel, Model
from rolling_smc.priors import HalfNormal, Normal


def log_normal(value, mean, variance):
    return -0.5 * ((value - mean) ** 2 / variance + math.log(2 * math.pi * variance))


class PoissonCounts(Model):
    """What the two models below share: counts around a level, with known effects added."""

    typical = {"level_0": 1.0, "slope_0": 0.0, "sigma2": 0.01, "tau2": 1e-6, "exposure": 1.0}

    def __init__(self, period=12, harmonics=0, intervention=None, regressors=()):
        self.period, self.harmonics, self.intervention = period, harmonics, intervention
        self.regressors = tuple(regressors)
        self.covariates = ("t", "exposure", *regressors)
        self.priors = {"level_0": Normal(0, 3), "sigma2": HalfNormal(0.2)}
        if self.state_size == 2:
            self.priors |= {"slope_0": Normal(0, 0.07), "tau2": HalfNormal(0.002)}
        if intervention is not None:
            self.priors["delta"] = Normal(0, 1)
        for j in range(1, harmonics + 1):
            self.priors |= {f"cos_{j}": Normal(0, 0.5), f"sin_{j}": Normal(0, 0.5)}
        self.priors |= {f"beta_{name}": Normal(0, 0.5) for name in regressors}

    def log_rate(self, p, x):
        total = (x if self.state_size == 1 else x[0]) + math.log(p.exposure)
        if self.intervention is not None and p.t >= self.intervention:
            total += p.delta
        for j in range(1, self.harmonics + 1):
            angle = 2 * math.pi * j * p.t / self.period
            total += getattr(p, f"cos_{j}") * math.cos(angle)
            total += getattr(p, f"sin_{j}") * math.sin(angle)
        for name in self.regressors:
            total += getattr(p, f"beta_{name}") * getattr(p, name)
        return total

    def draw_observation(self, p, x, normal):
        return self.draw_poisson(math.exp(self.log_rate(p, x)), normal)

    def log_observation(self, p, x, y):
        if y < 0 or y != math.floor(y):
            return -math.inf
        log_rate = self.log_rate(p, x)
        return y * log_rate - math.exp(log_rate) - math.lgamma(y + 1)


class PoissonLevel(PoissonCounts, GaussianStateModel):
    """The level is a random walk. It is one normal state, so the guided samplers apply."""

    def initial(self, p):
        return p.level_0, math.sqrt(p.sigma2)

    def transition(self, p, x, y):
        return x, math.sqrt(p.sigma2)

    def reported(self, p, x):
        return {"level": x}


class PoissonTrend(PoissonCounts):
    """The level drifts by a slope that is itself a random walk. The state is (level, slope)."""

    state_size = 2

    def draw_initial(self, p, normal):
        return self.draw_next(p, (p.level_0, p.slope_0), None, normal)

    def log_initial(self, p, x):
        return self.log_next(p, (p.level_0, p.slope_0), None, x)

    def initial_normals(self, p, x, normal):
        return self.next_normals(p, (p.level_0, p.slope_0), None, x, normal)

    def draw_next(self, p, x, y, normal):
        level, slope = x
        return level + slope + math.sqrt(p.sigma2) * normal(), slope + math.sqrt(p.tau2) * normal()

    def log_next(self, p, x, y, x_next):
        level, slope = x
        return log_normal(x_next[0], level + slope, p.sigma2) + log_normal(x_next[1], slope, p.tau2)

    def next_normals(self, p, x, y, x_next, normal):
        """`draw_next` in reverse, which lets cphs move the two variances freely of the path."""
        level, slope = x
        level_shock, slope_shock = x_next[0] - level - slope, x_next[1] - slope
        return level_shock / math.sqrt(p.sigma2), slope_shock / math.sqrt(p.tau2)

    # The default proposal for an earlier state runs the transition forward, which a slope spoils.

    def draw_previous(self, p, x_next, y, normal):
        slope = x_next[1] + math.sqrt(p.tau2) * normal()
        return x_next[0] - slope + math.sqrt(p.sigma2) * normal(), slope

    def log_previous(self, p, x_next, y, x):
        return self.log_next(p, x, y, x_next)

    def reported(self, p, x):
        return {"level": x[0], "slope": x[1]}
