"""Stochastic volatility in which falls and rises in price move volatility by different amounts.

rolling-smc backtest --example sp500 --model examples/news_impact.py:NewsImpact
"""

import math

from rolling_smc import GaussianStateModel
from rolling_smc.priors import Beta, HalfNormal, Normal


class NewsImpact(GaussianStateModel):
    observes_returns = True
    priors = {
        "mu": Normal(0, 2),
        "phi": Beta(20, 1.5),
        "sigma": HalfNormal(0.5),
        "fall": Normal(0, 0.2),
        "rise": Normal(0, 0.2),
    }

    def initial(self, p):
        return p.mu, p.sigma / math.sqrt(1 - p.phi**2)

    def transition(self, p, x, y):
        shock = 0 if math.isnan(y) else y * math.exp(-x / 2)
        news = p.fall * min(shock, 0) + p.rise * max(shock, 0)
        usual_news = (p.rise - p.fall) / math.sqrt(2 * math.pi)
        return p.mu + p.phi * (x - p.mu) + news - usual_news, p.sigma

    def log_scale(self, p, x):
        return x / 2
