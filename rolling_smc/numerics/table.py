"""A constant table whose rows a formula can look up, on arrays or on lanes."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils

from rolling_smc.numerics.lanes import Lanes, vector_type
from rolling_smc.numerics.tiles import aligned_zeros

#: A row is one cache line of single-precision numbers.
ROW = 16
_SINGLE = np.dtype(np.float32)
_INDEX = ir.IntType(32)
# Compiled code holds a table's address, so none is ever freed.
_in_use: dict[str, np.ndarray] = {}


class Table:
    """Kernels refer to it by a name made from its contents, so the disk cache holds no copy."""

    def __init__(self, rows: np.ndarray) -> None:
        values = aligned_zeros((len(rows), ROW), _SINGLE)
        values[:] = rows
        self._symbol = f"rolling_smc_table_{hashlib.sha256(values.data).hexdigest()[:24]}"
        self._values = _in_use.setdefault(self._symbol, values)
        binding.add_symbol(self._symbol, self._values.ctypes.data)

    def row(self, position: Any) -> list[Any]:
        """The columns at a whole-numbered float. Outside the table, or NaN, it is an end row."""
        last = len(self._values) - 1
        inside = np.where(position > 0, np.minimum(position, last), 0.0)
        if not isinstance(inside, Lanes):
            return list(np.moveaxis(self._values[inside.astype(np.intp)], -1, 0).astype(np.float64))
        index = inside.astype(np.int32)
        if index.width == 1:
            row = self._load(index.builder, index.builder.extract_element(index.value, _INDEX(0)))
            columns = [row.take([k]) for k in range(ROW)]
        else:
            columns = self._gather(index)
        return [column.astype(inside.dtype) for column in columns]

    def _load(self, builder: ir.IRBuilder, index: ir.Value) -> Lanes:
        start = builder.module.globals.get(self._symbol)
        if start is None:
            start = ir.GlobalVariable(builder.module, vector_type(_SINGLE, ROW), self._symbol)
            start.global_constant = True
        return Lanes(builder, builder.load(builder.gep(start, [index]), align=4), _SINGLE)

    def _gather(self, index: Lanes) -> list[Lanes]:
        """Load whole rows and transpose them: far faster than a processor's gather by column."""
        builder, groups = index.builder, index.width // ROW
        if index.width % ROW:
            raise TypeError(f"a table is read by one lane or by a multiple of {ROW}")

        def space(kind: ir.Type, part: ir.Type) -> tuple[ir.Value, ir.Value]:
            whole = cgutils.alloca_once(builder, kind)
            return whole, builder.bitcast(whole, part.as_pointer())

        all_indexes, indexes = space(index.value.type, _INDEX)
        builder.store(index.value, all_indexes)
        kinds = vector_type(_SINGLE, index.width), vector_type(_SINGLE, ROW)
        columns = [space(*kinds) for _ in range(ROW)]
        with cgutils.for_range(builder, _INDEX(groups)) as group:
            first = builder.gep(indexes, [builder.mul(group.index, _INDEX(ROW))])
            wanted = (builder.load(builder.gep(first, [_INDEX(k)])) for k in range(ROW))
            square = _transposed([self._load(builder, each) for each in wanted])
            for part, (_, parts) in zip(square, columns, strict=True):
                builder.store(part.value, builder.gep(parts, [group.index]))
        return [Lanes(builder, builder.load(whole), _SINGLE) for whole, _ in columns]


def _transposed(rows: list[Lanes]) -> list[Lanes]:
    """Each round deals the numbers into even and odd, which rotates their position by one bit."""
    for _ in range(ROW.bit_length() - 1):
        pairs = list(zip(rows[::2], rows[1::2], strict=True))
        rows = [a.take(range(odd, 2 * ROW, 2), then=b) for odd in (0, 1) for a, b in pairs]
    return rows
