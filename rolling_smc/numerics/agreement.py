"""A test of whether a density is that of a sampler, for counts, reals and vectors of both.

Take a histogram q of the draws. If the density p is right, then for any set A,
E_p[1_A q / (p + q)] = E_q[1_A p / (p + q)]. Both sides are bounded, so a z-test is safe whatever
the tails, and unlike a test of shape alone it sees a wrong constant.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
from scipy.special import expit

_BINS = 64
_LIMIT = 5.5
#: A smaller relative gap is let pass, as it may be an approximation made on purpose.
_TOLERANCE = 0.01


class _Histogram:
    """Of one component: on its values if it repeats them, else on bins of equal mass."""

    def __init__(self, draws: np.ndarray) -> None:
        self._values, counts = np.unique(draws, return_counts=True)
        self._discrete = len(self._values) < len(draws) / 20 or (draws == np.round(draws)).all()
        self._masses = counts / len(draws)
        if not self._discrete:
            self._values = np.unique(np.quantile(draws, np.linspace(0.001, 0.999, _BINS + 1)))
            self._masses = np.full(len(self._values) - 1, 1 / (len(self._values) - 1))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        bins = rng.choice(len(self._masses), count, p=self._masses)
        if self._discrete:
            return self._values[bins]
        return rng.uniform(self._values[bins], self._values[bins + 1])

    def log_density(self, values: np.ndarray) -> np.ndarray:
        found = np.searchsorted(self._values, values, side="right") - 1
        bins = np.clip(found, 0, len(self._masses) - 1)
        if self._discrete:
            return np.log(self._masses[bins] * (self._values[bins] == values))
        return np.log((found == bins) * self._masses[bins] / np.diff(self._values)[bins])


@np.errstate(all="ignore")
def disagreement(
    draw: Callable[[], np.ndarray],
    log_density: Callable[[np.ndarray], Any],
    rng: np.random.Generator,
) -> str | None:
    """What is wrong, in words. `draw` gives [component, draw], and `log_density` takes the same."""
    pilot, own = draw(), draw()
    if not np.isfinite([pilot, own]).all():
        return "the draws are not all finite numbers"
    if not np.isfinite(log_density(own)).all():
        return "the log density is not finite at some of the draws"
    histograms, count = [*map(_Histogram, pilot)], pilot.shape[1]
    others = np.array([histogram.draw(rng, count) for histogram in histograms])

    def log_odds(values: np.ndarray) -> np.ndarray:
        log_q = sum(each.log_density(row) for each, row in zip(histograms, values, strict=True))
        return np.where(np.isnan(odds := log_density(values) - log_q), -math.inf, odds)

    at_own, at_others = log_odds(own), log_odds(others)
    cuts = np.quantile(pilot, [0.05, 0.25, 0.5, 0.75, 0.95], axis=1).T

    def sets(values: np.ndarray) -> np.ndarray:
        lower = values[:, None] <= cuts[..., None]
        alike = [a == b for a, b in combinations(lower[:, 2], 2)]
        return np.array([np.ones(count, bool), *lower.reshape(-1, count), *~lower[:, -1], *alike])

    def agrees(log_factor: float) -> bool:
        left = sets(own) * expit(log_factor - at_own)
        right = sets(others) * expit(at_others - log_factor)
        error = np.sqrt((left.var(axis=1) + right.var(axis=1) + 1 / count) / count)
        gap, size = np.abs(left.mean(axis=1) - right.mean(axis=1)), left.mean(axis=1)
        return bool((gap <= _LIMIT * error + _TOLERANCE * size).all())

    if agrees(0.0):
        return None
    log_factor = float(np.median(at_own))
    for _ in range(50):
        log_factor += np.log(expit(at_others - log_factor).sum() / expit(log_factor - at_own).sum())
    if math.isfinite(log_factor) and agrees(log_factor):
        return (
            f"the log density has the right shape but is {abs(log_factor):.2f} too "
            f"{'high' if log_factor > 0 else 'low'}: a constant or a Jacobian is missing"
        )
    return "the density is not that of the draws"
