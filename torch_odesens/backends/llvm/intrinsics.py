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
MOST_TERMS = 16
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


@intrinsic
def weighted_sum(
    _: Any, out: Any, size: Any, base: Any, own: Any, rows: Any, stride: Any, weights: Any, factor: Any, count: Any
) -> Any:
    """out = own * base + factor * the weighted sum of `count` rows, four entries at a time.

    Each count up to MOST_TERMS has its own straight code, since loops this short cost more than their work.
    The base is the largest term, so it is added last.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        out, size, base, own, rows, stride, weights, factor, count = args
        number = count.type

        def spread(x: Any) -> Any:
            one = builder.insert_element(_FOUR(None), x, ir.IntType(32)(0))
            return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), 4)(None))

        def at(pointer: Any, k: Any) -> Any:
            return builder.bitcast(builder.gep(pointer, [k]), _FOUR.as_pointer())

        def added(total: Any, weight: Any, term: Any) -> Any:
            product = builder.fmul(weight, term, flags=["contract"])
            return product if total is None else builder.fadd(total, product, flags=["contract"])

        done = builder.append_basic_block()
        switch = builder.switch(count, done)
        for n in range(MOST_TERMS + 1):
            switch.add_case(number(n), block := builder.append_basic_block())
            builder.position_at_end(block)
            scales = [spread(builder.load(builder.gep(weights, [number(k)]))) for k in range(n)]
            with cgutils.for_range_slice(builder, number(0), size, number(4)) as (entry, _):
                total, row = None, rows
                for scale in scales:
                    total = added(total, scale, builder.load(at(row, entry), align=8))
                    row = builder.gep(row, [stride])
                result = added(None, spread(own), builder.load(at(base, entry), align=8))
                builder.store(added(result, spread(factor), total) if n else result, at(out, entry), align=8)
            builder.branch(done)
        builder.position_at_end(done)
        return context.get_dummy_value()

    whole, real = types.int64, types.float64
    return types.void(FLOATS, whole, FLOATS, real, FLOATS, whole, FLOATS, real, whole), emit
