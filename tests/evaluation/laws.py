"""Forecasts from textbook laws, whose answers scipy knows."""

import numpy as np
import pandas as pd
from scipy import stats


class StudentLaw:
    def __init__(self, nu, vol, mean=0.0):
        self.nu, self.vol, self.mean = nu, vol, mean
        self.scale = vol * np.sqrt(1 - 2 / nu)

    def cdf(self, x):
        return stats.t.cdf(x, self.nu, self.mean, self.scale)

    def pdf(self, x):
        return stats.t.pdf(x, self.nu, self.mean, self.scale)

    def quantile(self, probability):
        return stats.t.ppf(probability, self.nu, self.mean, self.scale)

    def tail_mean(self, x):
        z = (x - self.mean) / self.scale
        standard = -(self.nu + z**2) / (self.nu - 1) * stats.t.pdf(z, self.nu)
        return self.mean * self.cdf(x) + self.scale * standard


def forecasts_of(law, returns, levels=(95, 99)):
    """The rows of a forecaster that always gives `law`."""
    frame = pd.DataFrame({"return": returns, "vol": law.vol})
    for level in levels:
        quantile = law.quantile(1 - level / 100)
        frame[f"var_{level:g}"] = -quantile
        frame[f"es_{level:g}"] = -law.tail_mean(quantile) / (1 - level / 100)
    frame["log_score"], frame["pit"] = np.log(law.pdf(returns)), law.cdf(returns)
    frame.loc[0, ["log_score", "pit"]] = np.nan
    return frame
