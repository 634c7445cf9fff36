"""`fit` and `backtest` for Python, which take the factor model as well as the univariate ones."""

from __future__ import annotations

from functools import wraps
from typing import Any

from rolling_smc.batch import fit as batch
from rolling_smc.evaluation import backtest as rolling
from rolling_smc.evaluation.portfolio.backtest import PortfolioRun
from rolling_smc.evaluation.portfolio.fit import fit_portfolio
from rolling_smc.evaluation.portfolio.request import wants_factors

_ON_FACTORS = """
    With `model="factor-sv"`, `returns` is a DataFrame with a column for each series, and the
    further keywords are `factors`, `idiosyncratic`, `leaders` and `weights`.
    """


@wraps(batch.fit)
def fit(returns: Any, model: Any = "sv-leverage", **options: Any) -> Any:
    if wants_factors(model, options):
        return fit_portfolio(returns, **options)
    return batch.fit(returns, model, **options)


@wraps(rolling.backtest)
def backtest(returns: Any, model: Any = "sv-leverage", **options: Any) -> Any:
    if wants_factors(model, options):
        return PortfolioRun(returns, **options).run()
    return rolling.backtest(returns, model, **options)


for _each in (fit, backtest):
    _each.__doc__ = (_each.__doc__ or "") + _ON_FACTORS
