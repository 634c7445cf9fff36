"""Posteriors of real windows, from a quadrature filter and quasi-random importance sampling.

No particles went into the tables, so they share no code and no method with the samplers.
"""

from pathlib import Path

import numpy as np
import pandas as pd

RISK = ("vol", "var_95", "es_95", "var_99", "es_99")
CRASH_DAYS = ("1987-10-19", "1987-10-20")


def reference_table(model):
    return pd.read_csv(Path(__file__).with_name(f"reference_{model}.csv"), index_col="time")


def percent_returns(prices):
    return 100 * np.log(prices).diff().dropna()


def shipped_sp500():
    """1999 to 2018, indexed by ISO date."""
    from arch.data import sp500

    returns = percent_returns(sp500.load()["Adj Close"])
    return returns.set_axis(returns.index.strftime("%Y-%m-%d"))


def misses(row, expected):
    """The figures of a forecast row that lie outside their tolerances, as text."""
    allowed = {"log_evidence": 0.4}
    for name in RISK:
        allowed[name] = (0.08 if expected.name in CRASH_DAYS else 0.04) * expected[name]
    for name in (column[:-4] for column in expected.index if column.endswith("_q05")):
        sd = (expected[f"{name}_q95"] - expected[f"{name}_q05"]) / 3.29
        allowed |= {name: 0.3 * sd, f"{name}_q05": 0.6 * sd, f"{name}_q95": 0.6 * sd}
    return [
        f"{expected.name} {name}: {row[name]:.4f}, not {expected[name]:.4f} +- {tolerance:.4f}"
        for name, tolerance in allowed.items()
        if not abs(row[name] - expected[name]) <= tolerance
    ]
