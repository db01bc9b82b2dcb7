"""The code of `primitives.py`. Imported only when drivers are being compiled."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.datamodel import models
from numba.extending import register_model

from ...solver import control
from . import primitives
from .instructions import MANTISSA_BITS, SHIFTER, bits_of

FLOATS, INTS = types.CPointer(types.float64), types.CPointer(types.int64)
_INT, _REAL = types.int64, types.float64
_BLOCK = ir.VectorType(ir.DoubleType(), primitives.BLOCK)
# The series of `inverse_root` end with the terms of these degrees, which leaves it ten digits.
LOG_DEGREE, EXP_DEGREE = 11, 9

Loader = Callable[[ir.IRBuilder, ir.VectorType, Any, Any], Any]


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


def splat(builder: ir.IRBuilder, kind: ir.Type, x: Any) -> Any:
    """`x` in each lane, if that is a type of vectors."""
    if not isinstance(kind, ir.VectorType):
        return x
    one = builder.insert_element(kind(None), x, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), kind.count)(None))


def vector_at(builder: ir.IRBuilder, kind: ir.VectorType, pointer: Any, at: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [at]), kind.as_pointer())


def call_intrinsic(name: str, builder: ir.IRBuilder, *args: Any) -> Any:
    kind = args[0].type
    name = f"llvm.{name}.v{kind.count}f64" if isinstance(kind, ir.VectorType) else f"llvm.{name}.f64"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind] * len(args)), name)
    return builder.call(function, args)


def _spread(builder: ir.IRBuilder, x: Any) -> Any:
    return splat(builder, _BLOCK, x)


def _block_at(builder: ir.IRBuilder, pointer: Any, at: Any) -> Any:
    return vector_at(builder, _BLOCK, pointer, at)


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


def spread_entry(builder: ir.IRBuilder, kind: ir.VectorType, pointer: Any, k: Any) -> Any:
    """Entry k of an array of doubles, in each lane."""
    return splat(builder, kind, builder.load(builder.gep(pointer, [k])))


def load_vector(builder: ir.IRBuilder, kind: ir.VectorType, pointer: Any, at: Any) -> Any:
    return builder.load(vector_at(builder, kind, pointer, at), align=8)


def weighted_sum(builder: ir.IRBuilder, kind: ir.VectorType, weight: Loader, term: Loader, *args: Any) -> None:
    """In vectors of that kind, which `own` and `factor` are too. `weight` and `term` load those.

    Each count has its own straight code, since loops this short cost more than their work. The base is the largest
    term, so it is added last.
    """
    out, size, base, own, terms, stride, weights, factor, count, gap = args
    number = count.type

    def added(total: Any, scale: Any, pointer: Any, entry: Any) -> Any:
        value = term(builder, kind, pointer, entry)
        return builder.fmul(scale, value) if total is None else call_intrinsic("fmuladd", builder, scale, value, total)

    done = builder.append_basic_block()
    switch = builder.switch(builder.sub(count, gap), done)
    for n in range(primitives.MOST_TERMS + 1):
        switch.add_case(number(n), block := builder.append_basic_block())
        builder.position_at_end(block)
        places = [builder.add(number(k), gap) if k else number(0) for k in range(n)]
        scales = [weight(builder, kind, weights, k) for k in places]
        with cgutils.for_range_slice(builder, number(0), size, number(kind.count)) as (entry, _):
            total = None
            for scale, k in zip(scales, places, strict=True):
                total = added(total, scale, builder.gep(terms, [builder.mul(stride, k)]), entry)
            total = added(builder.fmul(factor, total) if n else None, own, base, entry)
            builder.store(total, vector_at(builder, kind, out, entry), align=8)
        builder.branch(done)
    builder.position_at_end(done)


def _weighted_blocks(builder: ir.IRBuilder, *args: Any) -> None:
    wide = [_spread(builder, x) if isinstance(x.type, ir.DoubleType) else x for x in args]
    weighted_sum(builder, _BLOCK, spread_entry, load_vector, *wide)


def inverse_root(builder: ir.IRBuilder, x: Any, order: Any) -> Any:
    """Of a double or a vector, as 2 ^ (-log2(x) / order), with each function's argument reduced by its bits."""
    real, word = x.type, ir.IntType(64)
    integer = ir.VectorType(word, real.count) if isinstance(real, ir.VectorType) else word
    fused = lambda *args: call_intrinsic("fmuladd", builder, *args)

    def number(value: float) -> Any:
        kind, single = (integer, word) if isinstance(value, int) else (real, ir.DoubleType())
        return splat(builder, kind, single(value))

    def polynomial(z: Any, coefficients: list[float]) -> Any:
        """By Estrin's scheme, whose chain of operations is short."""
        terms = [number(c) for c in coefficients]
        while len(terms) > 1:
            pairs = [fused(high, z, low) for low, high in zip(terms[::2], terms[1::2], strict=False)]
            terms, z = pairs + terms[2 * len(pairs) :], builder.fmul(z, z)
        return terms[0]

    bits, shift = builder.bitcast(x, integer), number(MANTISSA_BITS)
    k = builder.ashr(builder.sub(bits, number(bits_of(math.sqrt(0.5)))), shift)
    m = builder.bitcast(builder.sub(bits, builder.shl(k, shift)), real)
    s = builder.fdiv(builder.fsub(m, number(1.0)), builder.fadd(m, number(1.0)))
    series = polynomial(builder.fmul(s, s), [2 / math.log(2) / j for j in range(1, LOG_DEGREE + 1, 2)])
    exponent = builder.fdiv(ir.DoubleType()(-1.0), builder.sitofp(order, ir.DoubleType()))
    z = builder.fmul(fused(s, series, builder.sitofp(k, real)), splat(builder, real, exponent))
    shifted = builder.fadd(z, number(SHIFTER))
    rest = builder.fsub(z, builder.fsub(shifted, number(SHIFTER)))
    power = polynomial(rest, [math.log(2) ** j / math.factorial(j) for j in range(EXP_DEGREE + 1)])
    whole = builder.shl(builder.bitcast(shifted, integer), shift)
    return builder.bitcast(builder.add(builder.bitcast(power, integer), whole), real)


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
        lambda *_: types.void(FLOATS, _INT, FLOATS, _REAL, FLOATS, _INT, FLOATS, _REAL, _INT, _INT), _weighted_blocks
    ),
    control.inverse_root: Intrinsic(lambda *_: _REAL(_REAL, _INT), inverse_root),
}
