"""Lets a formula use `if` on many particles at once: it is run down every branch.

Whenever Python asks whether a vector of conditions is true, the answer is dictated. The formula is
run again until every sequence of answers has been tried, and the results are merged by `np.where`.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rolling_smc.numerics.lanes import DECIDE, Lanes, TraceError

_MOST_PATHS = 64
_MOST_QUESTIONS = 32


class BranchingArray(np.ndarray):
    """An array that behaves as `Lanes` do: its truth is dictated, and `+=` makes a new one."""

    def __bool__(self) -> bool:
        decide = DECIDE.get()
        return bool(np.asarray(self)) if decide is None else decide(np.asarray(self))

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return as_branching(super().__array_function__(function, types, args, kwargs))

    def _not_in_place(self, _other: Any) -> Any:
        return NotImplemented

    __iadd__ = __isub__ = __imul__ = __itruediv__ = __ipow__ = _not_in_place


def _each(change: Callable[..., Any], first: Any, *others: Any) -> Any:
    """Apply a function to the numbers in alike tuples, lists or dictionaries."""
    if isinstance(first, dict):
        if any(not isinstance(other, dict) or other.keys() != first.keys() for other in others):
            raise TraceError("every branch must return the same names")
        return {key: _each(change, first[key], *(other[key] for other in others)) for key in first}
    sizes = {len(each) if isinstance(each, tuple | list) else None for each in (first, *others)}
    if len(sizes) > 1 or any((other is None) != (first is None) for other in others):
        raise TraceError("every branch must return the same number of values")
    if not isinstance(first, tuple | list):
        return None if first is None else change(first, *others)
    items = [_each(change, *group) for group in zip(first, *others, strict=True)]
    return getattr(first, "_make", type(first))(items)


def as_branching(value: Any) -> Any:
    return _each(lambda a: a.view(BranchingArray) if type(a) is np.ndarray and a.ndim else a, value)


def as_plain(value: Any) -> Any:
    return _each(lambda a: np.asarray(a) if isinstance(a, BranchingArray) else a, value)


def repeatable(source: Callable[[], Any]) -> Callable[[], Callable[[], Any]]:
    """Makes sources that each start again from the first of this source's values."""
    drawn: list[Any] = []

    def values() -> Iterator[Any]:
        for position in itertools.count():
            if position == len(drawn):
                drawn.append(as_branching(source()))
            yield drawn[position]

    return lambda: values().__next__


def down_every_branch(formula: Callable[[], Any]) -> Any:
    """The formula's result, with each particle taking its own branches."""
    paths = itertools.count(1)

    def explore(dictated: list[bool]) -> Any:
        conditions: list[Any] = []
        too_many = next(paths) > _MOST_PATHS

        def decide(condition: Any) -> bool:
            conditions.append(condition)
            if too_many or len(conditions) > _MOST_QUESTIONS:
                raise TraceError(
                    f"a formula can have at most {_MOST_PATHS} branches, and a loop in it must run "
                    "a fixed number of times: use `for` with a constant range, and np.where"
                )
            return dictated[len(conditions) - 1] if len(conditions) <= len(dictated) else False

        token = DECIDE.set(decide)
        try:
            result = formula()
        finally:
            DECIDE.reset(token)
        for depth in reversed(range(len(dictated), len(conditions))):
            other = explore([*dictated, *[False] * (depth - len(dictated)), True])
            result = _each(_choosing(conditions[depth]), other, result)
        return result

    return explore([])


def _choosing(condition: Lanes | np.ndarray) -> Callable[[Any, Any], Any]:
    return lambda chosen, otherwise: np.where(condition, chosen, otherwise)
