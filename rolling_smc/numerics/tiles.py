"""Arrays whose last axis is lanes: making them, and reading, writing and summing their rows."""

from __future__ import annotations

import ctypes
import math
import operator
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from rolling_smc.numerics.elementary import maximum
from rolling_smc.numerics.lanes import Lanes
from rolling_smc.numerics.tracing import traced

#: Particles that move through time together. Wide, to hide the latency of a recursion.
TILE = 64
#: Candidates of one particle that are handled together. Narrow, to waste little on padding.
CHUNK = 16
_CACHE_LINE = 64
_per_thread = threading.local()


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) % _CACHE_LINE
    return np.ndarray(shape, dtype, raw, start)


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    array = aligned_empty(shape, dtype)
    array.fill(0)
    return array


def scratch(purpose: str, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Working space that is valid until this thread next asks for the same purpose."""
    spaces = _per_thread.__dict__
    store, last = spaces.get(purpose, (None, None))
    if last is not None and last.shape == shape and last.dtype == dtype:
        return last
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if store is None or store.size < size:
        store = aligned_zeros((size + size // 8,), np.uint8)
    space = np.ndarray(shape, dtype, store)
    spaces[purpose] = store, space
    return space


def _moved(array: np.ndarray, source: int, destination: int) -> np.ndarray:
    """`np.moveaxis`, without the checks that cost more than a small array's copy."""
    order = list(range(array.ndim))
    order.insert(destination % array.ndim, order.pop(source))
    return array.transpose(order)


def to_tiles(values: np.ndarray, dtype: Any) -> np.ndarray:
    """[..., particle] as [tile, ..., lane]. Spare lanes repeat the last particle."""
    count = values.shape[-1]
    tiles = aligned_empty((round_up(count, TILE) // TILE, *values.shape[:-1], TILE), dtype)
    if count % TILE:
        values = values[..., np.minimum(np.arange(len(tiles) * TILE), count - 1)]
    tiles[...] = _moved(values.reshape(*values.shape[:-1], len(tiles), TILE), -2, 0)
    return tiles


def from_tiles(tiles: np.ndarray, count: int) -> np.ndarray:
    """[tile, ..., lane] as [..., particle]."""
    return _moved(tiles, 0, -2).reshape(*tiles.shape[1:-1], len(tiles) * TILE)[..., :count]


def _width(array: Any, index: tuple[Any, ...]) -> int:
    return 1 if len(index) == array.ndim else TILE


@traced
def load(array: Any, *index: Any) -> Any:
    """A tile's lanes if the index leaves the last axis open, else one value shared by all."""
    return array.read(index, _width(array, index))


@traced
def store(value: Any, array: Any, *index: Any) -> None:
    array.write(index, _width(array, index), value)


@traced
def load_chunk(array: Any, *index: Any) -> Any:
    """The `CHUNK` values that start at the index."""
    return array.read(index, CHUNK)


@traced
def store_chunk(value: Any, array: Any, *index: Any) -> None:
    array.write(index, CHUNK, value)


@traced
def double(x: Any) -> Any:
    """In double precision, for sums of many terms."""
    return x.astype(np.float64)


def _fold(x: Lanes, combine: Callable[[Any, Any], Any]) -> Lanes:
    while x.width > 1:
        half = x.width // 2
        x = combine(x.take(range(half)), x.take(range(half, 2 * half)))
    return x.astype(np.float64, weak=True)


@traced
def sum_lanes(x: Any) -> Any:
    return _fold(x, operator.add)


@traced
def max_lanes(x: Any) -> Any:
    return _fold(x, maximum)
