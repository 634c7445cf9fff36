import numpy as np
import pytest

from rolling_smc import RollingEstimator, backtest, simulate
from rolling_smc.numerics import threads
from rolling_smc.priors import Normal

SERIES = simulate("rsv", 260)
RETURNS = SERIES["return"]


def forecasts(returns=RETURNS, **options):
    return backtest(returns, **{"window": 100, "particles": 200, **options}).forecasts


def test_a_row_does_not_depend_on_later_returns():
    changed = RETURNS.where(RETURNS.index <= 180, 5 * RETURNS)
    first, second = forecasts(horizons=[1, 5]), forecasts(changed, horizons=[1, 5])
    assert first.loc[:180].equals(second.loc[:180])
    assert first.loc[181, "vol"] != second.loc[181, "vol"]


@pytest.mark.parametrize(("blocks", "moves"), [("guided", "guided"), ("csmc", "pg")])
def test_one_and_two_threads_give_the_same_numbers(blocks, moves, monkeypatch):
    monkeypatch.setattr(threads, "_STATES_PER_THREAD", 1)
    options = {"blocks": blocks, "moves": moves, "sweeps": 2}
    one, two = (forecasts(threads=count, **options) for count in (1, 2))
    assert one["rejuvenated"].iloc[1:].any()
    assert one.equals(two)


def test_decimal_returns_give_the_percent_results_in_their_own_units():
    options = {"model": "rsv", "mean": True}
    shift = 2 * np.log(100)
    percent = forecasts(rv=SERIES["rv"], priors={"mu": Normal(1, 2)}, **options)
    decimal = forecasts(
        RETURNS / 100, rv=SERIES["rv"] / 1e4, priors={"mu": Normal(1 - shift, 2)}, **options
    )
    offsets = {"mu": -shift, "log_score": np.log(100), "log_evidence": 100 * np.log(100)}
    for column in percent.select_dtypes("number"):
        name = column.removesuffix("_q05").removesuffix("_q95")
        in_returns_units = name.startswith(("vol", "var", "es_", "mean", "return"))
        expected = percent[column] / (100 if in_returns_units else 1) + offsets.get(name, 0)
        np.testing.assert_allclose(decimal[column], expected, rtol=1e-6, err_msg=column)


def test_rv_in_the_other_units_is_mended_with_a_note(caplog):
    mended = forecasts(model="rsv", rv=SERIES["rv"] / 1e4)
    assert "rv was multiplied by 10000" in caplog.text
    assert mended.equals(forecasts(model="rsv", rv=SERIES["rv"]))


def test_warming_up_is_updating_and_keeps_no_hold_on_its_input():
    history = RETURNS.to_numpy(copy=True)
    estimator = RollingEstimator(window=100, particles=200)
    estimator.warm_up(history[:-1])
    history[:-1] = 0
    estimator.update(history[-1])
    assert estimator.row() == forecasts()[list(estimator.columns)].iloc[-1].to_dict()
