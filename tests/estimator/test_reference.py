"""Rolling runs on real prices against the reference tables."""

import pandas as pd
import pytest

from rolling_smc import RollingEstimator
from tests.oracles.reference import misses, percent_returns, reference_table, shipped_sp500


def misses_on_the_way(model, returns, days, rv=None, **settings):
    """Roll from 250 steps before the first day, or from the start of the data, through the last."""
    table = reference_table(model)
    window = int(table["window"].iloc[0])
    estimator = RollingEstimator(model, window=window, **settings)
    position = max(returns.index.get_loc(days[0]) + 1 - window - 250, 0)
    found = []
    for day in days:
        steps = slice(position, returns.index.get_loc(day) + 1)
        estimator.warm_up(returns.iloc[steps], None if rv is None else rv.iloc[steps])
        found += misses(estimator.row(), table.loc[day])
        position = steps.stop
    return found


def test_the_sp500_from_1999_to_2018():
    days = ["2002-12-26", "2007-02-27", "2008-10-13", "2018-12-31"]
    assert not misses_on_the_way("sv-leverage", shipped_sp500(), days)


@pytest.mark.parametrize(
    "days",
    [["1987-10-16", "1987-10-19", "1987-10-20", "1991-10-02"], ["2002-12-26"], ["2020-03-16"]],
)
def test_the_longer_history_and_its_crashes(market_data, days):
    prices = pd.read_csv(market_data("sp500_close.csv"), index_col="date")["close"]
    assert not misses_on_the_way("sv-leverage", percent_returns(prices), days)


def test_realized_sv(market_data):
    data = pd.read_csv(market_data("spx_rsv_percent.csv"), index_col="date")
    days = list(reference_table("rsv").index)
    assert not misses_on_the_way("rsv", data["return"], days, data["rv"])


def test_conditional_smc_steps_through_the_autumn_of_2008():
    assert not misses_on_the_way("sv-leverage", shipped_sp500(), ["2008-10-13"], blocks="csmc")
