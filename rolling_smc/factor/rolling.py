"""The factor model on a rolling window, by chains that are kept warm.

With so many series one observation leaves importance weights on a handful of particles, so there
are no weights. The chains slide with the window, and then sweep a few times on the new one.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator

import numpy as np

from rolling_smc.errors import InputError
from rolling_smc.factor.chains import Chains, Draws
from rolling_smc.factor.panel import LEAST_RETURNS, LONGEST_SILENCE, Panel
from rolling_smc.factor.start import start_chains
from rolling_smc.numerics.random import Stream
from rolling_smc.numerics.threads import Threads
from rolling_smc.settings import Settings

SWEEPS = 4
_ROWS_BETWEEN_TUNING = 5


def trading(panel: Panel, settings: Settings) -> np.ndarray:
    """[row, series], from the row that fills the first window: which series a window models."""
    ends = np.arange(settings.first_window, len(panel.rows) + 1)
    counts = np.vstack([np.zeros(panel.rows.shape[1]), np.cumsum(~np.isnan(panel.rows), axis=0)])

    def within(length: int) -> np.ndarray:
        return counts[ends] - counts[np.maximum(ends - length, 0)]

    window = len(panel.rows) if settings.window == "all" else settings.window
    enough = within(window) >= min(LEAST_RETURNS, settings.first_window // 2)
    live = enough & (within(LONGEST_SILENCE) > 0)
    for row in np.flatnonzero(live.sum(axis=1) <= panel.model.factors)[:1]:
        time = str(panel.table.index[ends[row] - 1]).removesuffix(" 00:00:00")
        raise InputError(
            f"at {time} only {live[row].sum()} of the series are trading, and factor-sv needs "
            f"more than its {panel.model.factors} factors: use a period that the series share"
        )
    return live


def roll(panel: Panel, settings: Settings, live: np.ndarray) -> Iterator[tuple[Chains, Draws]]:
    """For each row of `live`, posterior draws for the series that it marks."""
    stream, threads = Stream(settings.seed), Threads(settings.threads)
    window = len(panel.rows) if settings.window == "all" else settings.window
    panel.check_memory(window)
    for row, columns in enumerate(live):
        end = settings.first_window + row
        if row == 0 or (columns != live[row - 1]).any():
            if row:
                changed = ", ".join(panel.table.columns[columns != live[row - 1]])
                log = logging.getLogger("rolling_smc")
                log.info("%s started or stopped trading, so the chains start afresh", changed)
            times = slice(max(end - window, 0), end)
            panel.check_window(times, columns)
            returns, leaders = panel.rows[times, columns], panel.leaders_among(columns)
            chains = start_chains(panel.model, returns, leaders, stream, threads)
        else:
            chains.slide(panel.rows[end - 1, columns], drop=end > window)
        yield chains, _refresh(chains, settings.sweeps or SWEEPS, row % _ROWS_BETWEEN_TUNING == 0)


def _refresh(chains: Chains, sweeps: int, tune: bool) -> Draws:
    """The first half of the sweeps lets the newest states catch up, and the rest are kept."""
    kept = []
    for sweep in range(sweeps):
        for volatility in chains.volatilities:
            volatility.follow()
        chains.sweep(tune=tune and sweep == sweeps - 1)
        if sweep >= sweeps // 2:
            kept.append(chains.draws())
    return Draws.joined(kept)
