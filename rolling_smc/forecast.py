"""The figures that a desk takes from a predictive law, and the names of their columns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from rolling_smc.predictive import Predictive


@dataclass(frozen=True)
class Forecast:
    """For the sum of the next `horizon` returns, in the returns' units."""

    horizon: int
    #: The standard deviation under the posterior predictive.
    vol: float
    #: A credible band for the latent volatility.
    vol_q05: float
    vol_q95: float
    #: Value at risk and expected shortfall as positive losses, by level: `var[99]`.
    var: Mapping[float, float]
    es: Mapping[float, float]


def summarise(law: Predictive, horizon: int, levels: Sequence[float]) -> Forecast:
    tails = {level: law.lower_tail(1 - level / 100) for level in levels}
    return Forecast(
        horizon,
        law.vol,
        law.latent_quantile(0.05),
        law.latent_quantile(0.95),
        var={level: -quantile for level, (quantile, _) in tails.items()},
        es={level: -mean for level, (_, mean) in tails.items()},
    )


def forecast_columns(horizon: int, levels: Sequence[float]) -> list[str]:
    names = ["vol", "vol_q05", "vol_q95"]
    names += [f"{figure}_{level:g}" for level in levels for figure in ("var", "es")]
    return names if horizon == 1 else [f"{name}_h{horizon}" for name in names]


def forecast_values(forecast: Forecast) -> list[float]:
    """In the order of `forecast_columns`."""
    values = [forecast.vol, forecast.vol_q05, forecast.vol_q95]
    for level, var in forecast.var.items():
        values += [var, forecast.es[level]]
    return values
