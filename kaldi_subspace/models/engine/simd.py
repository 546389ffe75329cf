"""Sixteen float32 values that kernels handle as one, with `+`, `-` and `*`. LLVM maps them onto any CPU's registers.

The compiler vectorises long loops by itself. These are for short ones, and for sums that must stay in registers.
Where a function takes two values, either may be a float32, which then stands in every lane.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from kaldi_subspace.compiled import REORDER

LANES = 16
_FLOATS, _INTEGERS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.IntType(32), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


_lanes = _LanesType()


def whole_lanes(count: int) -> int:
    return -(-count // LANES) * LANES


def aligned(*shape: int) -> np.ndarray:
    """An uninitialised float32 array that starts on a cache line, so that no load or store spans two."""
    room = np.empty(math.prod(shape) + LANES, np.float32)
    start = -room.__array_interface__["data"][0] // room.itemsize % LANES
    return room[start : start - LANES].reshape(shape)


def padded(array: np.ndarray, width: int | None = None) -> np.ndarray:
    """An aligned float32 copy, with zeros added on the last axis to reach `width` and to fill whole lanes."""
    out = aligned(*array.shape[:-1], whole_lanes(width or array.shape[-1]))
    out[..., : array.shape[-1]], out[..., array.shape[-1] :] = array, 0
    return out


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _FLOATS:
        return value
    first = builder.insert_element(_FLOATS(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTEGERS(None))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = signature.args[0]
    if (kind.dtype, kind.ndim, kind.layout) != (types.float32, 2, "C"):
        raise TypeError(f"lanes need a contiguous float32 matrix, not {kind}")
    matrix = context.make_array(kind)(context, builder, arguments[0])
    if context.enable_boundscheck:
        for column in (arguments[2], builder.add(arguments[2], arguments[2].type(LANES - 1))):
            cgutils.get_item_pointer(context, builder, kind, matrix, (arguments[1], column), boundscheck=True)
    return builder.bitcast(
        cgutils.get_item_pointer(context, builder, kind, matrix, arguments[1:3]), _FLOATS.as_pointer()
    )


@intrinsic
def load(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """matrix[row, column : column + LANES]"""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _lanes(matrix, types.intp, types.intp), emit


@intrinsic
def store(_: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """matrix[row, column : column + LANES] = value"""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[3], _address(context, builder, signature, arguments), align=4)

    return types.void(matrix, types.intp, types.intp, _lanes), emit


@intrinsic
def prefetch(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Start to bring what `load` would read into the second-level cache."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, arguments), cgutils.voidptr_t)
        shape = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(function, [address, *map(cgutils.int32_t, (0, 2, 1))])  # to read, how near, data

    return types.void(matrix, types.intp, types.intp), emit


@intrinsic
def filled(_: Any, value: Any) -> Any:
    return _lanes(types.float32), lambda context, builder, signature, arguments: _spread(builder, arguments[0])


def _reduction(operation: Callable[[Any, Any, Any], Any]) -> Any:
    """From lanes to one float32."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = arguments[0]
        for half in (8, 4, 2, 1):
            other = builder.shuffle_vector(value, value, _INTEGERS([lane ^ half for lane in range(LANES)]))
            value = operation(builder, value, other)
        return builder.extract_element(value, ir.IntType(32)(0))

    @intrinsic
    def apply(_: Any, value: Any) -> Any:
        return types.float32(_lanes), emit

    return apply


def _binary(operation: Callable[[Any, Any, Any], Any]) -> Any:
    """An operation on two float32, or on lanes if either operand is."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        kinds = [_lanes if kind == _lanes else types.float32 for kind in (left, right)]
        wide = _lanes in kinds

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return operation(builder, *(_spread(builder, value) if wide else value for value in arguments))

        return (_lanes if wide else types.float32)(*kinds), emit

    return apply


def _times_power_of_two(builder: Any, value: Any, exponent: Any) -> Any:
    integers = _INTEGERS if value.type == _FLOATS else ir.IntType(32)
    bits = builder.shl(builder.add(builder.fptosi(exponent, integers), integers(127)), integers(23))
    return builder.fmul(value, builder.bitcast(bits, value.type))


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


total = _reduction(lambda builder, a, b: builder.fadd(a, b))
largest = _reduction(_larger)
larger = _binary(_larger)
reaches = _binary(lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(">=", a, b), a.type))  # 1 or 0
times_power_of_two = _binary(_times_power_of_two)  # the exponent is a whole number from -126 to 127


@intrinsic
def rounded(_: Any, value: Any) -> Any:
    """The nearest whole numbers, of lanes or of one float32."""
    kind, suffix = (_lanes, f"v{LANES}f32") if value == _lanes else (types.float32, "f32")

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shape = ir.FunctionType(arguments[0].type, [arguments[0].type])
        return builder.call(cgutils.get_or_insert_function(builder.module, shape, f"llvm.rint.{suffix}"), arguments)

    return kind(kind), emit


def _define(instruction: str, *operators: Any) -> None:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*(_spread(builder, value) for value in arguments), flags=REORDER)

    operands = [(_lanes, _lanes), (_lanes, types.float32), (types.float32, _lanes)]
    for each in operators:
        type_callable(each)(lambda context: lambda a, b: _lanes if (a, b) in operands else None)
        for kinds in operands:
            lower_builtin(each, *kinds)(emit)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub)
_define("fmul", operator.mul)
