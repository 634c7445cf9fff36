"""Checks on the arrays and pandas objects that `backtest` and `fit` are given."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rolling_smc.errors import InputError


class Columns(NamedTuple):
    """Of one length and in one order. NaN is a missing value."""

    returns: pd.Series
    rv: np.ndarray | None
    covariates: dict[str, np.ndarray]

    def check_rv(self, models_in_need: Sequence[str]) -> None:
        if models_in_need and self.rv is None:
            raise InputError(f"{models_in_need[0]} needs realized variances: pass them as rv")
        if self.rv is not None and not models_in_need:
            log = logging.getLogger("rolling_smc")
            log.warning("rv is not used, as only a model such as rsv takes it")


def checked_columns(
    returns: Any, rv: Any, covariates: Any, allow_missing: bool, only: Sequence[str] = ()
) -> Columns:
    """`only` picks out some of the covariates, for a model that names its own."""
    series = _as_returns(returns, allow_missing)
    if isinstance(covariates, pd.Series):
        covariates = covariates.to_frame()
    elif isinstance(covariates, np.ndarray) and covariates.ndim in (1, 2):
        covariates = dict(enumerate(np.atleast_2d(covariates.T)))
    if not isinstance(covariates, pd.DataFrame | Mapping | None):
        raise InputError("covariates must be a DataFrame, or a mapping of names to columns")
    named = {} if covariates is None else {str(name): each for name, each in covariates.items()}
    if lacking := [name for name in only if name not in named]:
        raise InputError(f"the model needs {', '.join(lacking)}: pass them as covariates")
    beside = (returns, series.index, allow_missing)
    return Columns(
        series,
        None if rv is None else _beside_returns(rv, "rv", *beside),
        {name: _beside_returns(named[name], name, *beside) for name in only or named},
    )


def _as_returns(returns: Any, allow_missing: bool) -> pd.Series:
    """A Python caller's returns as floats, oldest first."""
    series = _as_floats(returns, "returns", allow_missing)
    if isinstance(series.index, pd.DatetimeIndex | pd.PeriodIndex):
        if series.index.hasnans:
            raise InputError("the index of returns has missing times: drop those rows")
        if not series.index.is_monotonic_increasing:
            raise InputError("returns must be in time order, oldest first: use sort_index()")
    return series.rename("returns" if series.name is None else str(series.name))


def _beside_returns(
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
    if getattr(values, "ndim", 1) == 2 and values.shape[1] != 1:
        raise InputError(f"{name} has {values.shape[1]} columns: pass one of them")
    if isinstance(values, pd.DataFrame):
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
