"""From the values that users give to the rows that samplers read: checks, zeros and units."""

from __future__ import annotations

import logging
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rolling_smc.errors import InputError
from rolling_smc.models.contract import Model

LARGEST_VALUE = 1e12
#: In units of the first window. Beyond this a return is a mistake, and would overflow a density.
LARGEST_RETURN = 1e5
_ZERO_MEMORY = 500
_STALE_ODDS = 1e-3
_RV_TOLERANCE = 30.0


class Observation(NamedTuple):
    """In the user's units. NaN marks what is missing."""

    value: float
    rv: float


def _number(name: str, given: Any) -> float:
    if given is None:
        return math.nan
    try:
        number = math.nan if isinstance(given, str | bytes) else float(given)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(
            f"{name} must be a finite number, or None where it is missing (got {given!r})"
        )
    if abs(number) > LARGEST_VALUE:
        raise InputError(f"{name} is {number:g}, past the limit of {LARGEST_VALUE:g}")
    return number


def checked_observation(model: Model, value: Any, rv: Any) -> Observation:
    number = _number("the return" if model.observes_returns else "the observation", value)
    measure = _number("rv", rv) if model.needs_rv else math.nan
    if measure < 0:
        raise InputError(f"rv is a variance, so it cannot be negative (got {measure:g})")
    # A measure of zero says that nothing traded, not that the variance was zero.
    return Observation(number, measure or math.nan)


@dataclass
class ZeroScreen:
    """Keeps zero returns, whose likelihood is unbounded, from dragging volatility to nothing.

    A zero stands for a move smaller than a tick. A run of zeros too long to be chance is a stale
    feed: from there on it is missing, and so is the catch-up move that ends it.
    """

    #: Sizes of the latest returns that were not stale.
    recent: deque[float] = field(default_factory=lambda: deque(maxlen=_ZERO_MEMORY))
    run: int = 0
    #: The length at which the current run counts as stale.
    stale_run: int = 0

    def screened(self, value: float) -> float:
        """The value to use, or NaN if it is stale. Changes nothing."""
        if value != 0:
            return math.nan if 0 < self.stale_run <= self.run else value
        if self.run + 1 >= (self.stale_run or self._stale_length()):
            return math.nan
        # The root mean square of a move that rounds to zero; the sign avoids a spurious drift.
        sign = -1 if self.recent.count(0) % 2 else 1
        return sign * min(filter(None, self.recent)) / math.sqrt(12)

    def record(self, value: float, stale: bool) -> None:
        if value == 0:
            self.run, self.stale_run = self.run + 1, self.stale_run or self._stale_length()
        else:
            self.run = self.stale_run = 0
        if not stale:
            self.recent.append(abs(value))

    def _stale_length(self) -> int:
        zeros = self.recent.count(0)
        if zeros == len(self.recent):
            return 1
        chance = (zeros + 0.5) / (len(self.recent) + 1)
        return max(2, math.ceil(math.log(_STALE_ODDS) / math.log(chance)))


class Units(NamedTuple):
    """Fixed by the first window, so that samplers see percent-like numbers whatever they are given."""

    scale: float = 1.0
    rv_factor: float = 1.0

    @classmethod
    def of(cls, model: Model, given: np.ndarray, rv: np.ndarray) -> Units:
        """From the first window's values and measures as the user gave them."""
        values = given[~np.isnan(given)]
        if not values.size:
            raise InputError(f"all {len(given)} observations of the first window are missing")
        if np.ptp(values) == 0 and (len(values) > 1 or values[0] == 0):
            raise InputError(
                f"the series is constant: all {len(values)} values of the first window are "
                f"{values[0]:g}, and volatility can only be estimated from values that vary"
            )
        if not model.observes_returns:
            return cls()
        size = float(values.std()) if len(values) > 1 else abs(float(values[0]))
        if size < 1 / LARGEST_VALUE:
            raise InputError(f"the series is all but constant: its standard deviation is {size:g}")
        scale = 100.0 ** round(math.log(size, 100))
        return cls(scale, _rv_factor(size, rv) if model.needs_rv else 1.0)

    def row(self, model: Model, observation: Observation) -> Sequence[float]:
        if math.isnan(observation.value):
            return [math.nan] * len(model.observed) + [0.0]
        # Rounded, so that decimal and percent returns give the very same numbers.
        value = observation.value / self.scale
        if model.observes_returns:
            if abs(value) > LARGEST_RETURN:
                raise InputError(
                    f"the return {observation.value:g} is past the limit of "
                    f"{LARGEST_RETURN * self.scale:g} for a series of this size: is it a price?"
                )
            value = float(np.float32(value))
        if not model.needs_rv:
            return value, 1.0
        log_rv = math.log(observation.rv) + math.log(self.rv_factor / self.scale**2)
        return value, float(np.float32(log_rv)), 1.0


def _rv_factor(return_size: float, rv: np.ndarray) -> float:
    if np.isnan(rv).all():
        raise InputError("this model needs a realized variance, rv, and the first window has none")
    ratio = float(np.nanmean(rv)) / return_size**2
    for factor in (1.0, 1e4, 1e-4):
        if 1 / _RV_TOLERANCE < ratio * factor < _RV_TOLERANCE:
            if factor != 1:
                logging.getLogger("rolling_smc").warning(
                    "rv was multiplied by %g: one of rv and the returns is in percent and the "
                    "other is decimal",
                    factor,
                )
            return factor
    raise InputError(
        f"rv averages {ratio:.3g} times the variance of the returns: it must be a variance "
        "(not a volatility, and not annualised) in the returns' units squared"
    )
