"""Named rows of `Lanes` in memory, so that the kernel can say `agents[k].heading`.

A record is declared as a class whose fields are all `Lanes`. In compiled code it is a pointer:
reading or setting a field is one load or store, and indexing steps to a later record.
"""

import operator
from math import prod
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    type_callable,
)
from numpy.typing import NDArray

from phasebalance.kernel.vectors.lanes import DOUBLES, WIDTH, lanes

_CACHE_LINE = 64  # bytes


def field_names(record: type) -> tuple[str, ...]:
    return tuple(record.__annotations__)


def memory_for(*shape: int) -> NDArray[np.float64]:
    """That many zeroed rows, starting on a cache line."""
    size = prod(shape) * WIDTH
    memory = np.zeros(size + _CACHE_LINE // 8)
    start = -memory.ctypes.data % _CACHE_LINE // 8
    return memory[start : start + size].reshape(-1, WIDTH)


class _RecordType(types.Type):
    def __init__(self, record: type) -> None:
        self.names = field_names(record)
        super().__init__(f"{record.__module__}.{record.__name__}")


@register_model(_RecordType)
class _RecordModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, DOUBLES.as_pointer())


def _first_row(context: Any, builder: Any, kind: Any, memory: Any) -> Any:
    data = context.make_array(kind)(context, builder, memory).data
    return builder.bitcast(data, DOUBLES.as_pointer())


def view_as(record: type) -> Any:
    """A compiled function that takes memory from `memory_for`, and gives its first record."""

    @intrinsic
    def view(_: Any, memory: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _first_row(context, builder, memory, values[0])

        return _RecordType(record)(memory), lower

    return view


def one_for_each_agent(record: type) -> Any:
    """As `view_as`, with a `Specialised` variant first. Where that knows the agents, the records
    are on the stack, which lets LLVM keep them in registers. So only an entry point may call it.
    """

    @intrinsic
    def view(_: Any, specialised: Any, memory: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            if specialised.variant.agents:
                return _stack_rows(builder, specialised.variant.agents * len(field_names(record)))
            return _first_row(context, builder, memory, values[1])

        return _RecordType(record)(specialised, memory), lower

    return view


def _stack_rows(builder: Any, count: int) -> Any:
    with builder.goto_entry_block():
        # LLVM spills vectors to unaligned slots, at a third of the speed, unless something on
        # the stack asks for alignment. The empty assembly keeps this request from being dropped.
        anchor = builder.alloca(ir.DoubleType())
        anchor.align = _CACHE_LINE
        builder.asm(ir.FunctionType(ir.VoidType(), [anchor.type]), "", "r", [anchor], True)
        rows = builder.alloca(DOUBLES, count)
        for row in range(count):
            builder.store(DOUBLES(None), _row(builder, rows, row), align=8)
        return rows


def _row(builder: Any, first: Any, number: int) -> Any:
    return builder.gep(first, [ir.IntType(64)(number)], inbounds=True)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _RecordType

    def generic_resolve(self, kind: _RecordType, name: str) -> Any:
        return lanes if name in kind.names else None


@lower_getattr_generic(_RecordType)
def _read(context: Any, builder: Any, kind: _RecordType, record: Any, name: str) -> Any:
    return builder.load(_row(builder, record, kind.names.index(name)), align=8)


@lower_setattr_generic(_RecordType)
def _write(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    record, value = values
    builder.store(value, _row(builder, record, signature.args[0].names.index(name)), align=8)


@type_callable(operator.getitem)
def _type_later_record(_: Any) -> Any:
    return lambda first, index: first if isinstance(first, _RecordType) else None


@lower_builtin(operator.getitem, _RecordType, types.Integer)
def _later_record(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    first, index = values
    rows = builder.mul(index, index.type(len(signature.args[0].names)))
    return builder.gep(first, [rows], inbounds=True)
