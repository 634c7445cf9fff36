"""Silva et al.'s negative binomial model (their Eq. 13), whose state is itself a count.

rolling-smc simulate --model examples/negative_binomial.py --length 313
"""

import math

from rolling_smc import Model
from rolling_smc.priors import HalfNormal


def log_chance(count, successes, chance):
    ways = math.lgamma(successes + count) - math.lgamma(successes) - math.lgamma(count + 1)
    return ways + successes * math.log(chance) + count * math.log(1 - chance)


class NegativeBinomial(Model):
    """Counts with a mean of nu / beta. Their dependence grows with alpha."""

    priors = {"nu": HalfNormal(5), "alpha": HalfNormal(20), "beta": HalfNormal(5)}
    typical = {"nu": 3.0, "alpha": 5.0, "beta": 1.0}

    def first_law(self, p):
        return p.nu, p.beta / (p.alpha + p.beta)

    def next_law(self, p, z):
        return p.nu + z, (p.alpha + p.beta) / (2 * p.alpha + p.beta)

    def observation_law(self, p, z):
        return p.nu + z, (p.alpha + p.beta) / (p.alpha + p.beta + 1)

    def draw_initial(self, p, normal):
        return self.draw_negative_binomial(*self.first_law(p), normal)

    def log_initial(self, p, z):
        return log_chance(z, *self.first_law(p))

    def draw_next(self, p, z, y, normal):
        return self.draw_negative_binomial(*self.next_law(p, z), normal)

    def log_next(self, p, z, y, z_next):
        return log_chance(z_next, *self.next_law(p, z))

    def draw_observation(self, p, z, normal):
        return self.draw_negative_binomial(*self.observation_law(p, z), normal)

    def log_observation(self, p, z, y):
        if y < 0 or y != math.floor(y):
            return -math.inf
        return log_chance(y, *self.observation_law(p, z))
