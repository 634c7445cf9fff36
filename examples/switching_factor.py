"""Kim's second example (his Eq. 24): two series on one ARMA factor whose shocks switch in size.

    value = b0 + b1 f + b2 f^2 + noise,   second = a0 + f + noise,   f' = phi f + u' - gamma u

The state is (f, u, regime), and one shock moves both f and u, so the transition is degenerate: a
state can follow only its own parent. `pgas-pr` gets round that by redrawing the state between two.

In a short series, a0, b0 and b1 trade off against the factor's level and mix slowly: at 80 rows,
two seeds' means can differ by a third of a standard deviation. A tight prior on a0 fixes the level.
"""

import math

from rolling_smc import Model
from rolling_smc.priors import Above, Beta, Gamma, Normal


def log_normal(value, mean, sd):
    return -0.5 * ((value - mean) / sd) ** 2 - math.log(sd * math.sqrt(2 * math.pi))


def draw_regime(chance_of_high, normal):
    uniform = (1 + math.erf(normal() / math.sqrt(2))) / 2
    return 1 if uniform < chance_of_high else 0


def log_regime(regime, chance_of_high):
    return math.log(chance_of_high if regime == 1 else 1 - chance_of_high)


class SwitchingFactor(Model):
    state_size = 3
    observed = ("value", "second")
    priors = {
        **{"b0": Normal(0, 0.5), "b1": Normal(1, 0.5), "b2": Normal(0, 0.5), "a0": Normal(0, 0.5)},
        **{"noise_1": Gamma(4, 30), "noise_2": Gamma(4, 30)},
        # The two do not overlap, because at phi = gamma the factor is white noise.
        **{"phi": Beta(5, 2, low=0.5, high=1), "gamma": Beta(2, 2, low=-0.5, high=0.5)},
        **{"shock_1": Gamma(4, 30), "shock_2": Above("shock_1", 3, 20)},
        **{"p_11": Beta(98, 2), "p_22": Beta(98, 2)},
    }
    typical = {
        **{"b0": 0.0, "b1": 1.0, "b2": -0.5, "a0": 0.0, "noise_1": 0.1, "noise_2": 0.1},
        **{"phi": 0.9, "gamma": 0.3, "shock_1": 0.1, "shock_2": 0.05**0.5},
        **{"p_11": 0.99, "p_22": 0.99},
    }

    def shock_size(self, p, regime):
        return p.shock_2 if regime == 1 else p.shock_1

    def high_after(self, p, regime):
        return p.p_22 if regime == 1 else 1 - p.p_11

    def high_in_the_long_run(self, p):
        return (1 - p.p_11) / (2 - p.p_11 - p.p_22)

    def carried(self, p, x):
        """The part of the next factor that is already known."""
        return p.phi * x[0] - p.gamma * x[1]

    def carried_size(self, p, regime):
        return self.shock_size(p, regime) * (p.phi - p.gamma) / math.sqrt(1 - p.phi**2)

    def draw_initial(self, p, normal):
        regime = draw_regime(self.high_in_the_long_run(p), normal)
        u = self.shock_size(p, regime) * normal()
        return self.carried_size(p, regime) * normal() + u, u, regime

    def log_initial(self, p, x):
        f, u, regime = x
        log_shock = log_normal(u, 0, self.shock_size(p, regime))
        log_carried = log_normal(f - u, 0, self.carried_size(p, regime))
        return log_regime(regime, self.high_in_the_long_run(p)) + log_shock + log_carried

    def draw_next(self, p, x, y, normal):
        regime = draw_regime(self.high_after(p, x[2]), normal)
        u = self.shock_size(p, regime) * normal()
        return self.carried(p, x) + u, u, regime

    def log_next(self, p, x, y, x_next):
        f, _, regime = x_next
        log_factor = log_normal(f, self.carried(p, x), self.shock_size(p, regime))
        return log_regime(regime, self.high_after(p, x[2])) + log_factor

    def derive(self, p, x, y, x_next):
        f, _, regime = x_next
        return f, f - self.carried(p, x), regime

    def high_between(self, p, before, after):
        high = self.high_after(p, before[2])
        through_high = high * math.exp(log_regime(after[2], p.p_22))
        through_low = (1 - high) * math.exp(log_regime(after[2], 1 - p.p_11))
        return through_high / (through_high + through_low)

    def draw_between(self, p, before, after, normal):
        """Only one shock leads from `before` to what `after` carries, so only the regime is drawn.

        The paper draws the shock from the transition, which gives every candidate a weight of zero.
        """
        carried = self.carried(p, before)
        u = (after[0] - after[1] - p.phi * carried) / (p.phi - p.gamma)
        return carried + u, u, draw_regime(self.high_between(p, before, after), normal)

    def log_between(self, p, before, after, x):
        return log_regime(x[2], self.high_between(p, before, after))

    def draw_previous(self, p, x_next, y, normal):
        regime = draw_regime(self.high_after(p, x_next[2]), normal)
        u = self.shock_size(p, regime) * normal()
        return (x_next[0] - x_next[1] + p.gamma * u) / p.phi, u, regime

    def log_previous(self, p, x_next, y, x):
        # `log_next` fixes phi f - gamma u and this proposal fixes f, hence the Jacobian, phi.
        log_shock = log_normal(x[1], 0, self.shock_size(p, x[2]))
        return log_regime(x[2], self.high_after(p, x_next[2])) + log_shock + math.log(p.phi)

    def means(self, p, x):
        return p.b0 + p.b1 * x[0] + p.b2 * x[0] ** 2, p.a0 + x[0]

    def draw_observation(self, p, x, normal):
        first, second = self.means(p, x)
        return first + p.noise_1 * normal(), second + p.noise_2 * normal()

    def log_observation(self, p, x, y):
        first, second = self.means(p, x)
        return log_normal(y.value, first, p.noise_1) + log_normal(y.second, second, p.noise_2)

    def reported(self, p, x):
        return {"factor": x[0], "regime_2": self.high_after(p, x[2])}
