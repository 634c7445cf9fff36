"""Checks on what `fit` is asked for, made before any work."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from rolling_smc.batch.samplers import SAMPLERS, Sampler
from rolling_smc.errors import InputError
from rolling_smc.intake import Sample, whole_series
from rolling_smc.models.contract import Model
from rolling_smc.settings import MAX_WINDOW, MIN_WINDOW, Settings, describe_problems

log = logging.getLogger("rolling_smc")
_LEAST_SWEEPS = 10
_SWEEPS_BEFORE_MORE_CHAINS = 100
_MOST_VALUES = 10**8


class Run(BaseModel):
    """The choices that only a batch run has. None leaves one to the sampler."""

    model_config = ConfigDict(frozen=True)

    draws: int | None = Field(None, ge=4 * _LEAST_SWEEPS, le=10**7)
    chains: int | None = Field(None, ge=1, le=1024)
    mwg: str | list[str] | None = None
    filter: Literal["bootstrap", "auxiliary", "bootstrap-as", "auxiliary-as"] | None = None
    tolerance: float | None = Field(None, gt=0, allow_inf_nan=False)

    @classmethod
    def checked(cls, **values: Any) -> Run:
        try:
            return cls(**values)
        except ValidationError as error:
            raise InputError(describe_problems(error)) from None

    def move_options(self, name: str, scale: float) -> dict[str, Any]:
        options = self.model_dump(exclude={"draws", "chains"}, exclude_none=True)
        for option in options.keys() - SAMPLERS[name].options:
            takers = [key for key, each in SAMPLERS.items() if option in each.options]
            raise InputError(f"{option} is for the samplers {' and '.join(takers)}, not {name}")
        if self.filter and self.filter.endswith("-as") and SAMPLERS[name].exact:
            raise InputError(f"the filter of {name} is bootstrap or auxiliary, not {self.filter}")
        return options | ({"tolerance": self.tolerance / scale} if self.tolerance else {})

    def lengths(self, sampler: Sampler, parameters: int) -> tuple[int, int, int]:
        """The number of chains, and the least and most sweeps of each."""
        if self.draws is None:
            chains = self.chains or sampler.chains
            most = sampler.most_sweeps * sampler.chains // chains
            return chains, _LEAST_SWEEPS, most
        if self.draws * parameters > _MOST_VALUES:
            limit = _MOST_VALUES // parameters
            raise InputError(f"with {parameters} parameters, draws can be at most {limit}")
        affordable = max(self.draws // _SWEEPS_BEFORE_MORE_CHAINS, 4)
        chains = self.chains or min(sampler.chains, affordable)
        sweeps = math.ceil(self.draws / chains)
        if sweeps < _LEAST_SWEEPS:
            raise InputError(f"{chains} chains need at least {chains * _LEAST_SWEEPS} draws")
        return chains, sweeps, sweeps


def covariate_names(covariates: Any) -> list[str]:
    if covariates is None:
        return []
    if isinstance(covariates, str) or not np.iterable(covariates):
        raise InputError("covariates must hold the regressors: a DataFrame with a column for each")
    return [str(name) for name in _table(covariates, "covariates").columns]


def _table(values: Any, name: str) -> pd.DataFrame:
    try:
        labelled = isinstance(values, pd.Series | Mapping | pd.DataFrame)
        table = pd.DataFrame(values if labelled else np.asarray(values))
        if any(dtype.kind in "mMc" for dtype in table.dtypes):
            raise TypeError
        return table.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers: an array, a Series or a DataFrame") from None


def _columns_of(table: pd.DataFrame, names: tuple[str, ...]) -> pd.DataFrame:
    table = table.rename(columns=str)
    for name in names:
        if name not in table:
            raise InputError(f"covariates must have a column {name!r}")
    return table[list(names)]


def sample_of(
    model: Model, settings: Settings, given: Mapping[str, Any], allow_missing: bool
) -> tuple[Sample, pd.Index]:
    """The rows to fit and their labels. `given` has the returns, the rv and the covariates."""
    if model.needs_rv and given["rv"] is None:
        raise InputError(f"{model.name} needs realized variances: pass them as rv")
    if given["rv"] is not None and not model.needs_rv:
        log.warning("rv is not used, as only a model like rsv takes it")
    index = _table(given["returns"], "returns").index
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and not index.is_monotonic_increasing:
        raise InputError("returns must be in time order, oldest first: use sort_index()")
    length = len(index) if settings.window == "all" else settings.window
    if len(index) < (needed := max(length, MIN_WINDOW)):
        raise InputError(f"{len(index)} observations are too few: this fit needs {needed}")
    if length > MAX_WINDOW:
        raise InputError(f"a fit takes at most {MAX_WINDOW} observations: set window to fewer")
    columns: list[Any] = []
    complete = np.ones(length, bool)
    for name, values in given.items():
        if values is None:
            columns.append(None)
            continue
        table = _table(values, name)
        by_label = all(isinstance(x, pd.Series | pd.DataFrame) for x in (values, given["returns"]))
        if by_label and not table.index.equals(index):
            if not (table.index.is_unique and index.isin(table.index).any()):
                raise InputError(f"{name} and returns have different indexes: align them")
            table = table.reindex(index)
        if len(table) != len(index):
            raise InputError(f"there are {len(index)} returns but {len(table)} of {name}")
        if name != "covariates" and table.shape[1] != 1:
            raise InputError(f"{name} has {table.shape[1]} columns: pass one of them")
        if name == "covariates":
            table = _columns_of(table, model.extra_columns)
        cells = table.to_numpy()[-length:]
        if (missing := np.isnan(cells)).any() and not allow_missing:
            raise InputError(
                f"{name} is NaN at {index[-length:][missing.any(axis=1)][0]}: use dropna(), or "
                "pass allow_missing=True to treat NaN as a missing observation"
            )
        if name != "rv":
            complete &= ~missing.any(axis=1)
        cells = np.where(missing, np.array(None), cells)
        columns.append(cells if name == "covariates" else cells[:, 0])
    sample, index = whole_series(model, *columns), index[-length:]
    if (stale := (sample.rows[:, -1] == 0) & complete).any():
        log.warning(
            "%d returns, the first at %s, are in or just after a stale run of zeros: they count "
            "as missing",
            stale.sum(),
            index[stale][0],
        )
    return sample, index
