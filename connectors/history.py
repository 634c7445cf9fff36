"""A file of prices or returns, read into one series for each symbol."""

import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from connectors.errors import ReadError
from connectors.options import ReadOptions
from connectors.returns import percent_log_return

__all__ = ["History", "ReadOptions", "read_history"]


@dataclass(frozen=True)
class History:
    """What was read.

    Each frame of `series` has one row for each return, oldest first: "return" (NaN if missing),
    "price" if the file held prices, "rv" if wanted (NaN if missing), and the extra columns. Its
    index, "time", holds dates as naive midnights, times in UTC if the file gave a zone and naive
    if not, or integers if the file had no dates. The price before a symbol's first return is in
    `first_prices`, as (time, price).
    """

    series: dict[str, pd.DataFrame]
    summary: str
    warnings: list[str] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)
    first_prices: dict[str, tuple[Any, float]] = field(default_factory=dict)


def read_history(source: str | Path, options: ReadOptions | None = None) -> History:
    """Read a file, or standard input for `-`. Raises `ReadError` if no series can be used."""
    try:
        frame = pd.read_csv(
            sys.stdin if str(source) == "-" else source,
            index_col=0,
            parse_dates=True,
            float_precision="round_trip",
        )
    except (OSError, ValueError) as error:
        raise ReadError(f"{source}: {error}") from None
    return history_from_frame(frame, Path(source).name.split(".")[0], options or ReadOptions())


def history_from_frame(frame: pd.DataFrame, name: str, options: ReadOptions) -> History:
    frame = frame.rename(columns=str.lower).rename_axis("time").loc[options.start : options.end]
    first_prices = {}
    if "close" in frame:
        prices = frame["close"].tolist()
        first_prices[name] = (frame.index[0], prices[0])
        returns = list(map(percent_log_return, prices, prices[1:]))
        frame = frame.iloc[1:].assign(**{"return": returns, "price": prices[1:]})
    kept = ["return", "price", *(["rv"] if options.want_rv else []), *options.extra_columns]
    frame = frame[[column for column in kept if column in frame]]
    return History({name: frame}, f"Read {len(frame)} returns.", first_prices=first_prices)
