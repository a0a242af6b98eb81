"""Vector types for numba: one value for each of the members that run side by side.

`Lanes` is an LLVM vector of doubles with the usual operators, and comparing two gives a `Mask`.
`Rows` is an array of `Lanes` in memory. Only `sum_of_lanes` and `largest_of_lanes` mix one lane
with another, and they serve where all lanes hold one member. So a member's result cannot depend
on its neighbours.
"""

import operator
from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# For annotations: these exist only inside compiled code.
Lanes = Any
Mask = Any
Rows = Any


def _features() -> str:
    chosen = numba.config.CPU_FEATURES
    return llvmlite.binding.get_host_cpu_features().flatten() if chosen is None else chosen


# Two registers a value: enough independent work to hide latency, and few spills.
WIDTH = 16 if "+avx512f" in _features() else 8 if "+avx" in _features() else 4
REGISTERS = 32 if "+avx512f" in _features() or "+neon" in _features() else 16
DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)
_WORD = ir.IntType(64)
WORDS = ir.VectorType(_WORD, WIDTH)


class _VectorType(types.Type):
    pass


lanes, mask, rows = _VectorType("lanes"), _VectorType("mask"), _VectorType("rows")
_LAYOUTS = {
    lanes: DOUBLES,
    mask: ir.VectorType(ir.IntType(1), WIDTH),
    rows: DOUBLES.as_pointer(),
}


@register_model(_VectorType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _LAYOUTS[kind])


def _widened(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments, with each plain number copied into every lane."""
    widened = []
    for kind, value in zip(signature.args, values, strict=True):
        if isinstance(kind, types.Number):
            number = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(DOUBLES(ir.Undefined), number, _INDEX(0))
            value = builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))
        widened.append(value)
    return widened


def _operator(name: Any, result: Any, emit: Callable[..., Any], *forms: tuple[Any, Any]) -> None:
    def result_type(left: Any, right: Any) -> Any:
        kinds = tuple(types.Number if isinstance(k, types.Number) else k for k in (left, right))
        return result if kinds in forms else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_widened(context, builder, signature, values))

    type_callable(name)(lambda context: result_type)
    for form in forms:
        lower_builtin(name, *form)(lower)


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, left, right: builder.fcmp_ordered(symbol, left, right)


_MIXED = ((lanes, lanes), (lanes, types.Number), (types.Number, lanes))
_operator(operator.add, lanes, ir.IRBuilder.fadd, *_MIXED)
_operator(operator.sub, lanes, ir.IRBuilder.fsub, *_MIXED)
_operator(operator.mul, lanes, ir.IRBuilder.fmul, *_MIXED)
_operator(operator.truediv, lanes, ir.IRBuilder.fdiv, *_MIXED)
_operator(operator.gt, mask, _comparison(">"), *_MIXED)
_operator(operator.ne, mask, _comparison("!="), *_MIXED)
_operator(operator.lt, mask, _comparison("<"), *_MIXED)
_operator(operator.le, mask, _comparison("<="), *_MIXED)
_operator(operator.ge, mask, _comparison(">="), *_MIXED)
_operator(operator.and_, mask, ir.IRBuilder.and_, (mask, mask))
_operator(operator.or_, mask, ir.IRBuilder.or_, (mask, mask))


def _unary_operator(name: Any, kind: Any, emit: Callable[..., Any]) -> None:
    type_callable(name)(lambda context: lambda value: kind if value == kind else None)
    lower_builtin(name, kind)(lambda context, builder, signature, values: emit(builder, *values))


_unary_operator(operator.neg, lanes, ir.IRBuilder.fneg)
_unary_operator(operator.invert, mask, ir.IRBuilder.not_)


def _call(builder: Any, name: str, *values: Any) -> Any:
    kind = ir.FunctionType(DOUBLES, [DOUBLES] * len(values))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, values)


def _lowered(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, *call: emit(builder, *_widened(context, builder, *call))


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, with one rounding where the processor can."""
    return lanes(a, b, c), _lowered(lambda builder, *v: _call(builder, "fmuladd", *v))


@intrinsic
def square_root(_: Any, a: Any) -> Any:
    return lanes(a), _lowered(lambda builder, v: _call(builder, "sqrt", v))


@intrinsic
def absolute(_: Any, a: Any) -> Any:
    return lanes(a), _lowered(lambda builder, v: _call(builder, "fabs", v))


@intrinsic
def floor(_: Any, a: Any) -> Any:
    return lanes(a), _lowered(lambda builder, v: _call(builder, "floor", v))


@intrinsic
def where(_: Any, condition: Any, a: Any, b: Any) -> Any:
    return lanes(condition, a, b), _lowered(ir.IRBuilder.select)


def _choice(symbol: str) -> Callable[..., Any]:
    return lambda builder, u, v: builder.select(builder.fcmp_ordered(symbol, u, v), u, v)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    return lanes(a, b), _lowered(_choice(">"))


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    return lanes(a, b), _lowered(_choice("<"))


@intrinsic
def broadcast(_: Any, number: Any) -> Any:
    """One number in every lane."""
    return lanes(number), _lowered(lambda builder, v: v)


@intrinsic
def lane_numbers(_: Any) -> Any:
    """0, 1, 2, ..."""
    return lanes(), lambda *_: DOUBLES([float(lane) for lane in range(WIDTH)])


@intrinsic
def in_lane(_: Any, a: Any, lane: Any) -> Any:
    """The number that one lane holds."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float64(a, lane), lower


@intrinsic
def bits(_: Any, condition: Any) -> Any:
    """A whole number with one bit for each lane. It is 0 if the condition holds in none."""

    def emit(builder: Any, flags: Any) -> Any:
        return builder.zext(builder.bitcast(flags, ir.IntType(WIDTH)), _WORD)

    return types.int64(condition), _lowered(emit)


def _across_lanes(combine: Callable[..., Any]) -> Callable[..., Any]:
    """Lanes meet in pairs, then in pairs of pairs, so that all end with the same bits."""

    def emit(builder: Any, value: Any) -> Any:
        distance = WIDTH // 2
        while distance:
            partners = ir.VectorType(_INDEX, WIDTH)([lane ^ distance for lane in range(WIDTH)])
            value = combine(builder, value, builder.shuffle_vector(value, value, partners))
            distance //= 2
        return value

    return _lowered(emit)


@intrinsic
def sum_of_lanes(_: Any, a: Any) -> Any:
    return lanes(a), _across_lanes(ir.IRBuilder.fadd)


@intrinsic
def largest_of_lanes(_: Any, a: Any) -> Any:
    return lanes(a), _across_lanes(_choice(">"))


@intrinsic
def bits_as_number(_: Any, a: Any) -> Any:
    """2⁵² plus the leading 52 bits of a positive double, read as a whole number."""

    def emit(builder: Any, value: Any) -> Any:
        leading = builder.lshr(builder.bitcast(value, WORDS), WORDS([11] * WIDTH))
        return builder.bitcast(builder.or_(leading, WORDS([0x433 << 52] * WIDTH)), DOUBLES)

    return lanes(a), _lowered(emit)


@intrinsic
def number_as_bits(_: Any, a: Any) -> Any:
    """The inverse of `bits_as_number`."""

    def emit(builder: Any, value: Any) -> Any:
        shifted = builder.shl(builder.bitcast(value, WORDS), WORDS([11] * WIDTH))
        return _call(builder, "fabs", builder.bitcast(shifted, DOUBLES))

    return lanes(a), _lowered(emit)


@intrinsic
def rows_of(_: Any, array: Any) -> Any:
    """A contiguous array of shape (rows, WIDTH), as `Rows`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.bitcast(data, _LAYOUTS[rows])

    return rows(array), lower


@intrinsic
def gathered(_: Any, array: Any, places: Any, offset: Any) -> Any:
    """For each lane, its number in the row `offset` after its own place."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.bitcast(builder.gep(values[0], [values[2]]), ir.DoubleType().as_pointer())
        whole, found = builder.fptosi(values[1], ir.VectorType(_INDEX, WIDTH)), DOUBLES(None)
        for lane in map(_INDEX, range(WIDTH)):
            row = builder.sext(builder.extract_element(whole, lane), _WORD)
            place = builder.add(builder.mul(row, _WORD(WIDTH)), _WORD(lane.constant))
            found = builder.insert_element(found, builder.load(builder.gep(first, [place])), lane)
        return found

    return lanes(array, places, types.int64), lower


@type_callable(operator.getitem)
def _type_load(_: Any) -> Any:
    return lambda array, index: lanes if array == rows else None


@type_callable(operator.setitem)
def _type_store(_: Any) -> Any:
    return lambda array, index, value: types.none if (array, value) == (rows, lanes) else None


@lower_builtin(operator.getitem, rows, types.Integer)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(builder.gep(values[0], [values[1]]), align=8)


@lower_builtin(operator.setitem, rows, types.Integer, lanes)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], builder.gep(values[0], [values[1]]), align=8)
    return context.get_dummy_value()
