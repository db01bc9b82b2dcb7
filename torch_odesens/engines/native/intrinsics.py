"""What numba lacks for working on raw memory. Imported only when the drivers are being compiled."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.datamodel import models
from numba.extending import intrinsic, register_model

from .record import FIELDS

FLOATS, INTS = types.CPointer(types.float64), types.CPointer(types.int64)
KINDS = {"float": types.float64, "int": types.int64, "floats": FLOATS, "ints": INTS}


class _RunType(types.Record):
    """A record that may hold pointers, for which NumPy has no type."""

    @property
    def dtype(self) -> Any:
        return np.dtype((np.void, self.size))


register_model(_RunType)(models.RecordModel)
RUN = _RunType(
    [(name, {"type": KINDS[kind], "offset": 8 * k}) for k, (name, kind) in enumerate(FIELDS.items())],
    8 * len(FIELDS),
    True,
)
_FOUR = ir.VectorType(ir.DoubleType(), 4)


@intrinsic
def run_at(_: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(RUN))

    return RUN(types.int64), emit


@intrinsic
def moved(_: Any, pointer: Any, count: Any) -> Any:
    return pointer(pointer, types.int64), lambda context, builder, signature, args: builder.gep(args[0], [args[1]])


@intrinsic
def address_of(_: Any, pointer: Any) -> Any:
    return types.int64(pointer), lambda context, builder, signature, args: builder.ptrtoint(args[0], ir.IntType(64))


@intrinsic
def magnitude_bits(_: Any, x: Any) -> Any:
    """|x| as an integer of the same order, in which NaN is the largest. Maxima of these vectorise."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.and_(builder.bitcast(args[0], ir.IntType(64)), ir.IntType(64)(2**63 - 1))

    return types.int64(types.float64), emit


@intrinsic
def from_bits(_: Any, bits: Any) -> Any:
    return types.float64(types.int64), lambda context, builder, signature, args: builder.bitcast(
        args[0], ir.DoubleType()
    )


@intrinsic
def call_address(_: Any, address: Any, arguments: Any) -> Any:
    """Call a C function that returns nothing, with a tuple of arguments."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = [builder.extract_value(args[1], k) for k in range(len(arguments))]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), values)
        return context.get_dummy_value()

    return types.void(types.int64, arguments), emit


@intrinsic(prefer_literal=True)
def weighted_sum(_: Any, vectors: Any, out: Any, source: Any, stride: Any, weights: Any, count: Any) -> Any:
    """Sum `count` rows of `source` into `out`: `vectors` times four entries, held in registers.

    The first row is the largest, and is added last. The last row is the newest, and is waited for least.
    """
    if not isinstance(vectors, types.IntegerLiteral):
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        _, out, source, stride, weights, count = args

        def at(pointer: Any, k: int) -> Any:
            return builder.bitcast(builder.gep(pointer, [count.type(4 * k)]), _FOUR.as_pointer())

        totals = [cgutils.alloca_once(builder, _FOUR) for _ in range(vectors.literal_value)]
        for total in totals:
            builder.store(_FOUR(None), total)
        with cgutils.for_range(builder, count) as loop:
            term = builder.add(loop.index, count.type(1))
            term = builder.select(builder.icmp_signed("==", term, count), count.type(0), term)
            weight = builder.insert_element(_FOUR(None), builder.load(builder.gep(weights, [term])), ir.IntType(32)(0))
            weight = builder.shuffle_vector(weight, weight, ir.VectorType(ir.IntType(32), 4)(None))
            row = builder.gep(source, [builder.mul(term, stride)])
            for k, total in enumerate(totals):
                product = builder.fmul(weight, builder.load(at(row, k), align=8), flags=["contract"])
                builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        for k, total in enumerate(totals):
            builder.store(builder.load(total), at(out, k), align=8)
        return context.get_dummy_value()

    return types.void(vectors, FLOATS, FLOATS, types.int64, FLOATS, types.int64), emit
