"""Lets numba kernels hold `Lanes` and call formulas written on them.

A kernel keeps the loops. A `@traced` function is straight-line Python that runs once, while the
kernel compiles, and leaves its instructions in the caller.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar, cast

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.registry import cpu_target
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import NativeValue, lower_builtin, lower_cast, models, register_model, unbox
from numba.np.numpy_support import as_dtype, from_dtype

from rolling_smc.numerics.lanes import FIRST_LANE, Lanes, as_lanes, common_dtype, vector_type

Function = TypeVar("Function", bound=Callable[..., Any])
_SCALARS = (types.Number, types.Boolean)


class LanesType(types.Type):
    """The numba type of `Lanes`."""

    def __init__(self, dtype: np.dtype, width: int) -> None:
        self.element, self.width = dtype, width
        super().__init__(f"Lanes({dtype}, {width})")

    def unify(self, _context: Any, other: types.Type) -> LanesType | None:
        if isinstance(other, LanesType) and {self.width, other.width} <= {1, self.width}:
            dtype, _ = common_dtype((self.element, False), (other.element, False))
            return LanesType(dtype, self.width)
        return self if isinstance(other, types.Number) else None

    def can_convert_from(self, context: Any, other: types.Type) -> Conversion | None:
        return Conversion.safe if self.unify(context, other) == self else None


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, vector_type(kind.element, kind.width))


class _StaticType(types.Dummy):
    """Named by the fingerprint alone, so cached kernels never refer to the object's code."""


register_model(_StaticType)(models.OpaqueModel)
_static_objects: dict[str, Any] = {}


class Static:
    """Carries a Python object through a kernel to the traced functions that it calls.

    Objects with the same fingerprint share compiled code, so they must trace alike.
    """

    def __init__(self, value: Any, fingerprint: str) -> None:
        self._numba_type_ = _StaticType(fingerprint)
        _static_objects[fingerprint] = value


def static_value(kind: types.Type) -> Any:
    """The object behind a `Static`, from the type that it has while a kernel compiles."""
    return _static_objects[kind.name]


@unbox(_StaticType)
def _unbox_static(_kind: Any, _object: Any, boxing: Any) -> NativeValue:
    return NativeValue(boxing.context.get_dummy_value())


@dataclass(frozen=True)
class Memory:
    """An array as a traced function sees it. Indexes are not checked and cannot be negative."""

    context: Any
    builder: ir.IRBuilder
    kind: types.Array
    value: ir.Value

    @property
    def ndim(self) -> int:
        return int(self.kind.ndim)

    @property
    def dtype(self) -> np.dtype:
        return as_dtype(self.kind.dtype)

    def read(self, index: Sequence[Any], width: int) -> Lanes:
        pointer = self._pointer(index, width)
        return Lanes(self.builder, self.builder.load(pointer, align=1), self.dtype)

    def write(self, index: Sequence[Any], width: int, value: Any) -> None:
        lanes = as_lanes(self.builder, value).astype(self.dtype).widen(width)
        self.builder.store(lanes.value, self._pointer(index, width), align=1)

    def _pointer(self, index: Sequence[Any], width: int) -> ir.Value:
        if width > 1 and self.kind.layout != "C":
            raise TypeError("lanes need a contiguous array")
        padded = [*index, *[0] * (self.ndim - len(index))]
        positions = [as_lanes(self.builder, i).astype(np.intp).scalar() for i in padded]
        array = self.context.make_array(self.kind)(self.context, self.builder, self.value)
        first = cgutils.get_item_pointer(self.context, self.builder, self.kind, array, positions)
        return self.builder.bitcast(first, vector_type(self.dtype, width).as_pointer())


def _to_python(context: Any, builder: ir.IRBuilder, kind: Any, value: ir.Value) -> Any:
    if isinstance(kind, LanesType):
        return Lanes(builder, value, kind.element)
    if isinstance(kind, _SCALARS):
        dtype = as_dtype(types.unliteral(kind))
        empty = ir.Constant(vector_type(dtype, 1), ir.Undefined)
        return Lanes(builder, builder.insert_element(empty, value, FIRST_LANE), dtype, weak=True)
    if isinstance(kind, types.Array):
        return Memory(context, builder, kind, value)
    if isinstance(kind, _StaticType):
        return static_value(kind)
    if isinstance(kind, types.BaseTuple):
        kinds, values = list(cast(Any, kind)), cgutils.unpack_tuple(builder, value)
        items = [_to_python(context, builder, *pair) for pair in zip(kinds, values, strict=True)]
        return kind.instance_class(*items) if hasattr(kind, "instance_class") else tuple(items)
    if kind == types.none:
        return None
    raise TypeError(f"a traced function cannot take {kind}")


def _to_numba(context: Any, builder: ir.IRBuilder, result: Any) -> tuple[types.Type, ir.Value]:
    if result is None:
        return types.none, context.get_dummy_value()
    if isinstance(result, tuple):
        items = [_to_numba(context, builder, item) for item in result]
        kind = types.BaseTuple.from_types([item[0] for item in items], type(result))
        return kind, context.make_tuple(builder, kind, [item[1] for item in items])
    lanes = as_lanes(builder, result)
    if lanes.weak and lanes.width == 1:
        return from_dtype(lanes.dtype), lanes.scalar()
    return LanesType(lanes.dtype, lanes.width), lanes.value


def _emit(function: Any, context: Any, builder: Any, kinds: Any, values: Any) -> tuple[Any, Any]:
    args = [_to_python(context, builder, *pair) for pair in zip(kinds, values, strict=True)]
    return _to_numba(context, builder, function(*args))


def dry_run(function: Callable[..., Any], kinds: Sequence[types.Type]) -> tuple[types.Type, Any]:
    """Trace a function outside any kernel. Gives its result's type and its instructions."""
    context = cpu_target.target_context
    signature = ir.FunctionType(ir.VoidType(), [context.get_value_type(kind) for kind in kinds])
    sketch = ir.Function(ir.Module(), signature, "sketch")
    builder = ir.IRBuilder(sketch.append_basic_block())
    kind, value = _emit(function, context, builder, kinds, sketch.args)
    builder.store(value, builder.alloca(value.type))
    return kind, sketch


def _register(
    key: Any, function: Any, patterns: Sequence[Sequence[Any]], needs_lanes: bool
) -> None:
    result_type = cache(lambda kinds: dry_run(function, kinds)[0])

    def generic(_self: Any, args: Sequence[types.Type], _keywords: Any) -> Any:
        kinds = tuple(types.unliteral(kind) for kind in args)
        if needs_lanes and not any(isinstance(kind, LanesType) for kind in kinds):
            return None
        return result_type(kinds)(*kinds)

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return _emit(function, context, builder, signature.args, values)[1]

    for pattern in patterns:
        lower_builtin(key, *pattern)(lower)
    template = type(key.__name__, (AbstractTemplate,), {"key": key, "generic": generic})
    infer_global(key, types.Function(template))


def traced(function: Function) -> Function:
    """Make a formula callable from kernels, with positional arguments.

    Scalars reach it as weak `Lanes`, arrays as `Memory` and a `Static` as its object.
    """
    _register(function, function, [[types.VarArg(types.Any)]], needs_lanes=False)
    return function


@lower_cast(LanesType, LanesType)
@lower_cast(types.Number, LanesType)
def _cast(context: Any, builder: Any, old: types.Type, new: LanesType, value: Any) -> ir.Value:
    return _to_python(context, builder, old, value).astype(new.element).widen(new.width).value


def _register_operators() -> None:
    binary: Any = [[LanesType, LanesType], [LanesType, types.Number], [types.Number, LanesType]]
    in_place = {"iadd": "add", "isub": "sub", "imul": "mul", "itruediv": "truediv"}
    for name in (*in_place, *in_place.values(), "lt", "le", "gt", "ge", "eq", "and_", "or_"):
        meaning = getattr(operator, in_place.get(name, name))
        _register(getattr(operator, name), meaning, binary, needs_lanes=True)
    for unary in (operator.neg, operator.invert):
        _register(unary, unary, [[LanesType]], needs_lanes=True)


_register_operators()
