"""Splits a kernel's range over threads."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import pairwise

Span = tuple[int, int]

# Waking a thread costs about as much as updating this many states.
_STATES_PER_THREAD = 100_000


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _pool(_process: int) -> ThreadPoolExecutor:
    """One for each process, because threads do not survive a fork."""
    return ThreadPoolExecutor(available_cores(), thread_name_prefix="rolling-smc")


class Threads:
    """How many threads a computation may use. Its numbers never depend on that."""

    def __init__(self, count: int | None = None) -> None:
        self.count = count or available_cores()

    def run(
        self, work: Callable[[Span], object], items: int, states: int, first_alone: bool = False
    ) -> None:
        """Cover `range(items)` with calls of `work((start, stop))`. `states` is the job's size.

        With `first_alone`, the first item is finished before any other begins.
        """
        first = int(first_alone)
        parts = min(self.count, items - first, states // _STATES_PER_THREAD)
        if parts < 2:
            work((0, items))
            return
        if first_alone:
            work((0, 1))
        spans = list(pairwise(first + (items - first) * k // parts for k in range(parts + 1)))
        pool = _pool(os.getpid())
        others = [pool.submit(work, span) for span in spans[1:]]
        try:
            work(spans[0])
        finally:
            wait(others)
        for other in others:
            other.result()
