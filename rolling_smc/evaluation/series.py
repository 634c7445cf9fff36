"""Checks on the series that a backtest is given."""

from typing import Any

import numpy as np
import pandas as pd

from rolling_smc.errors import InputError


def as_returns(returns: Any, allow_missing: bool) -> pd.Series:
    """A Python caller's returns as floats, oldest first."""
    series = _as_floats(returns, "returns", allow_missing)
    if isinstance(series.index, pd.DatetimeIndex | pd.PeriodIndex):
        if series.index.hasnans:
            raise InputError("the index of returns has missing times: drop those rows")
        if not series.index.is_monotonic_increasing:
            raise InputError("returns must be in time order, oldest first: use sort_index()")
    return series.rename("returns" if series.name is None else str(series.name))


def beside_returns(
    values: Any, name: str, returns: Any, index: pd.Index, allow_missing: bool
) -> np.ndarray:
    """A further column, matched to the returns by label if both have labels, else by position."""
    labelled = all(isinstance(each, pd.Series | pd.DataFrame) for each in (values, returns))
    if labelled and not values.index.equals(index):
        if not values.index.is_unique or not index.isin(values.index).any():
            raise InputError(f"{name} and returns have different indexes: align them first")
        values = values.reindex(index)
    column = _as_floats(values, name, allow_missing)
    if len(column) != len(index):
        raise InputError(f"{name} has {len(column)} values and returns {len(index)}: match them")
    return column.to_numpy()


def check_usable(returns: pd.Series, first_window: int) -> None:
    """Refuse a series that is too short for one forecast, or that never moves."""
    if len(returns) < first_window:
        raise InputError(
            f"{len(returns)} returns are too few, as the first window needs {first_window}: "
            "give more history, or a smaller window or min_window"
        )
    if not returns.min() < returns.max():
        state = "all missing" if returns.isna().all() else "constant"
        raise InputError(f"the returns are {state}: a volatility model needs a series that varies")


def _as_floats(values: Any, name: str, allow_missing: bool) -> pd.Series:
    if isinstance(values, pd.DataFrame):
        if values.shape[1] != 1:
            raise InputError(f"{name} has {values.shape[1]} columns: pass one of them")
        values = values.iloc[:, 0]
    try:
        if not isinstance(values, pd.Series):
            values = pd.Series(np.asarray(values).reshape(len(values)))
        if values.dtype.kind in "mMc":
            raise TypeError
        series = pd.to_numeric(values).astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be one column of numbers: an array or a Series") from None
    if np.isinf(series).any():
        where = series.index[np.isinf(series).argmax()]
        raise InputError(f"{name} is infinite at {where}: mend or drop that row")
    if series.hasnans and not allow_missing:
        raise InputError(
            f"{name} is NaN at {series.index[series.isna().argmax()]}: use dropna(), or pass "
            "allow_missing=True to treat NaN as a missing observation"
        )
    return series
