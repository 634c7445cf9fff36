"""The predictive law of the next returns: their covariance, and any portfolio's distribution."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, cast

import numpy as np
from scipy import optimize, special

from rolling_smc.factor.chains import Draws
from rolling_smc.factor.model import FactorModel, Process
from rolling_smc.forecasting.forecast import forecast_columns, forecast_values, summarise
from rolling_smc.numerics.elementary import HALF_LOG_TWO_PI


class NormalMixture:
    """Equally likely normal laws, with the methods of `Predictive` that forecasts and scores use.

    `latent` is each one's expected variance over the horizon, if that is not simply its `variance`.
    """

    def __init__(self, location: Any, variance: Any, latent: Any = None) -> None:
        self._location, self._scale = np.atleast_1d(location, np.sqrt(variance))
        self._latent = variance if latent is None else latent
        self.vol = math.sqrt(np.mean(self._latent))

    def score(self, value: float) -> tuple[float, float]:
        """The log density and the CDF."""
        error = (value - self._location) / self._scale
        log_density = special.logsumexp(-0.5 * error**2, b=1 / (self._scale * len(error)))
        return float(log_density) - HALF_LOG_TWO_PI, self._cdf(value)

    def latent_quantile(self, level: float) -> float:
        return math.sqrt(np.quantile(self._latent, level))

    def lower_tail(self, probability: float) -> tuple[float, float]:
        """A quantile, and the mean below it."""
        own = self._location + self._scale * special.ndtri(probability)
        low, high = own.min() - 1e-6 * self.vol, own.max() + 1e-6 * self.vol
        value = optimize.brentq(
            lambda x: self._cdf(x) - probability, low, high, xtol=1e-9 * self.vol
        )
        error = (value - self._location) / self._scale
        density = np.exp(-0.5 * error**2 - HALF_LOG_TWO_PI)
        beyond = self._location * special.ndtr(error) - self._scale * density
        return value, float(beyond.mean()) / probability

    def figures(self, horizon: int, levels: Sequence[float]) -> dict[str, float]:
        """By the names of the forecast columns."""
        values = forecast_values(summarise(cast(Any, self), horizon, levels))
        return dict(zip(forecast_columns(horizon, levels), values, strict=True))

    def _cdf(self, value: float) -> float:
        return float(special.ndtr((value - self._location) / self._scale).mean())


def _simulate(
    process: Process, theta: np.ndarray, x: Any, error: Any, horizon: int, normal: Any
) -> np.ndarray:
    """The errors' sum before the last period, that period's variance, and all periods' variance."""
    model, p = process.grid, process.grid.parameters(theta)
    realised, total = np.zeros_like(x), np.zeros_like(x)
    for period in range(horizon):
        if period:
            error = np.exp(x / 2) * normal()
            realised += error
        for _ in range(process.steps):
            x, error = model.draw_next(p, x, error, normal), model.missing()
        total += np.exp(x)
    return np.array([realised, np.exp(x), total])


class Outlook:
    """The sum of the next `horizon` returns of every series, by at least so many `paths`."""

    def __init__(
        self, model: FactorModel, draws: Draws, horizon: int, paths: int, key: int
    ) -> None:
        count, series = draws.states.shape[-1], len(draws.loadings)
        draws = draws.at(np.arange(count).repeat(-(-paths // count)))
        rng, parts = np.random.Generator(np.random.SFC64(key)), []
        for process, theta, rows in (
            (model.own, draws.own, slice(series)),
            (model.common, draws.common, slice(series, None)),
        ):
            x, errors = draws.states[rows], draws.errors[rows]
            normal = partial(rng.standard_normal, x.shape)
            parts.append(_simulate(process, theta, x, errors, horizon, normal))
        self._realised, self._last, self._total = np.concatenate(parts, axis=1)
        self._loadings, self._scale = draws.loadings, model.scale

    def covariance(self) -> np.ndarray:
        """In the data's own units."""
        series = len(self._loadings)
        spread = (self._loadings * np.sqrt(self._total[series:])).reshape(series, -1)
        common = np.einsum("sn,rn->sr", spread, spread) / self._total.shape[1]
        return self._scale**2 * (common + np.diag(self._total[:series].mean(axis=1)))

    def portfolio(self, weights: np.ndarray) -> NormalMixture:
        """The law of the weighted sum of the series, in the data's own units."""
        to_factors = np.einsum("s,skn->kn", weights, self._loadings)
        own = np.broadcast_to(weights[:, None], (len(weights), to_factors.shape[1]))
        exposure = self._scale * np.vstack([own, to_factors])
        variances = ((exposure**2 * part).sum(axis=0) for part in (self._last, self._total))
        return NormalMixture((exposure * self._realised).sum(axis=0), *variances)


def correlation_of(covariance: np.ndarray) -> np.ndarray:
    deviations = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(deviations, deviations)
    np.fill_diagonal(correlation, 1.0)
    return correlation
