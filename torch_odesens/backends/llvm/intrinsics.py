"""The code of `primitives.py`. Imported only when drivers are being compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.datamodel import models
from numba.extending import register_model

from . import primitives

FLOATS, INTS = types.CPointer(types.float64), types.CPointer(types.int64)
_INT, _REAL = types.int64, types.float64
_BLOCK = ir.VectorType(ir.DoubleType(), primitives.BLOCK)


class _BlockType(types.Type):
    """`primitives.Block`, as numba sees it."""


register_model(_BlockType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _BLOCK))
_WIDE = _BlockType("Block")


class Intrinsic(NamedTuple):
    """`signature` gets the types of the arguments, and `emit` an IR builder and their values."""

    signature: Callable[..., Any]
    emit: Callable[..., Any]


def _call_address(builder: ir.IRBuilder, address: Any, arguments: Any) -> None:
    values = [builder.extract_value(arguments, k) for k in range(len(arguments.type.elements))]
    kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
    builder.call(builder.inttoptr(address, kind.as_pointer()), values)


def _spread(builder: ir.IRBuilder, x: Any) -> Any:
    one = builder.insert_element(_BLOCK(None), x, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), primitives.BLOCK)(None))


def _block_at(builder: ir.IRBuilder, pointer: Any, at: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [at]), _BLOCK.as_pointer())


def _store(builder: ir.IRBuilder, pointer: Any, at: Any, block: Any) -> None:
    builder.store(block, _block_at(builder, pointer, at), align=8)


def _lane_addresses(builder: ir.IRBuilder, pointer: Any, stride: Any, count: Any) -> list[Any]:
    last = builder.sub(count, count.type(1))
    lanes = [count.type(lane) for lane in range(1, primitives.BLOCK)]
    rows = [builder.select(builder.icmp_signed("<", lane, last), lane, last) for lane in lanes]
    return [pointer, *(builder.gep(pointer, [builder.mul(row, stride)]) for row in rows)]


def _gather(builder: ir.IRBuilder, pointer: Any, stride: Any, count: Any) -> Any:
    block = _BLOCK(None)
    for lane, address in enumerate(_lane_addresses(builder, pointer, stride, count)):
        block = builder.insert_element(block, builder.load(address), ir.IntType(32)(lane))
    return block


def _scatter(builder: ir.IRBuilder, pointer: Any, stride: Any, count: Any, block: Any) -> None:
    for lane, address in enumerate(_lane_addresses(builder, pointer, stride, count)):
        builder.store(builder.extract_element(block, ir.IntType(32)(lane)), address)


def _plus_product(builder: ir.IRBuilder, total: Any, a: Any, x: Any) -> Any:
    return builder.fadd(total, builder.fmul(_spread(builder, a), x, flags=["contract"]), flags=["contract"])


def _weighted_sum(builder: ir.IRBuilder, *args: Any) -> None:
    """Each count has its own straight code, since loops this short cost more than their work.

    The base is the largest term, so it is added last. The lanes round in the same order, to give the same bits.
    """
    out, size, base, own, terms, stride, weights, factor, count = args
    number = count.type
    spread, at = partial(_spread, builder), partial(_block_at, builder)

    name, kind = f"llvm.fmuladd.v{primitives.BLOCK}f64", ir.FunctionType(_BLOCK, [_BLOCK] * 3)
    fused = cgutils.get_or_insert_function(builder.module, kind, name)

    def added(total: Any, weight: Any, term: Any) -> Any:
        return builder.fmul(weight, term) if total is None else builder.call(fused, [weight, term, total])

    done = builder.append_basic_block()
    switch = builder.switch(count, done)
    for n in range(primitives.MOST_TERMS + 1):
        switch.add_case(number(n), block := builder.append_basic_block())
        builder.position_at_end(block)
        scales = [spread(builder.load(builder.gep(weights, [number(k)]))) for k in range(n)]
        with cgutils.for_range_slice(builder, number(0), size, number(primitives.BLOCK)) as (entry, _):
            total = None
            for k in [1, 0, *range(2, n)] if n > 1 else range(n):
                term = builder.gep(terms, [builder.mul(stride, number(k))])
                total = added(total, scales[k], builder.load(at(term, entry), align=8))
            total = builder.fmul(spread(factor), total) if n else None
            builder.store(added(total, spread(own), builder.load(at(base, entry), align=8)), at(out, entry), align=8)
        builder.branch(done)
    builder.position_at_end(done)


INTRINSICS: dict[Callable[..., Any], Intrinsic] = {
    primitives.moved: Intrinsic(
        lambda pointer, count: pointer(pointer, _INT), lambda builder, pointer, count: builder.gep(pointer, [count])
    ),
    primitives.address_of: Intrinsic(_INT, lambda builder, pointer: builder.ptrtoint(pointer, ir.IntType(64))),
    primitives.magnitude_bits: Intrinsic(
        lambda x: _INT(_REAL),
        lambda builder, x: builder.and_(builder.bitcast(x, ir.IntType(64)), ir.IntType(64)(2**63 - 1)),
    ),
    primitives.from_bits: Intrinsic(
        lambda bits: _REAL(_INT), lambda builder, bits: builder.bitcast(bits, ir.DoubleType())
    ),
    primitives.load: Intrinsic(
        lambda *_: _WIDE(FLOATS, _INT), lambda builder, *place: builder.load(_block_at(builder, *place), align=8)
    ),
    primitives.store: Intrinsic(lambda *_: types.void(FLOATS, _INT, _WIDE), _store),
    primitives.gather: Intrinsic(lambda *_: _WIDE(FLOATS, _INT, _INT), _gather),
    primitives.scatter: Intrinsic(lambda *_: types.void(FLOATS, _INT, _INT, _WIDE), _scatter),
    primitives.plus: Intrinsic(lambda *_: _WIDE(_WIDE, _WIDE), lambda builder, x, y: builder.fadd(x, y)),
    primitives.product: Intrinsic(
        lambda *_: _WIDE(_REAL, _WIDE), lambda builder, a, x: builder.fmul(_spread(builder, a), x)
    ),
    primitives.plus_product: Intrinsic(lambda *_: _WIDE(_WIDE, _REAL, _WIDE), _plus_product),
    primitives.call_address: Intrinsic(lambda address, arguments: types.void(_INT, arguments), _call_address),
    primitives.weighted_sum: Intrinsic(
        lambda *_: types.void(FLOATS, _INT, FLOATS, _REAL, FLOATS, _INT, FLOATS, _REAL, _INT), _weighted_sum
    ),
}
