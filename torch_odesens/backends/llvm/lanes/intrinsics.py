"""The code of `numbers.py`, and `Lanes` as numba sees it. Imported only when drivers are being compiled."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, typeconv
from numba.core.datamodel import models
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, lower_cast, register_model

from ..intrinsics import (
    FLOATS,
    Intrinsic,
    Loader,
    call_intrinsic,
    inverse_root,
    load_vector,
    splat,
    spread_entry,
    vector_at,
    weighted_sum,
)
from . import numbers

_INT, _REAL = types.int64, types.float64
_WORD, _BITS = ir.IntType(64), ir.IntType(numbers.WIDTH)
_VECTOR, _WORDS, _TRUTHS = (ir.VectorType(kind, numbers.WIDTH) for kind in (ir.DoubleType(), _WORD, ir.IntType(1)))


class _LanesType(types.Type):
    def can_convert_from(self, context: Any, other: Any) -> Any:
        return typeconv.Conversion.safe if isinstance(other, types.Float | types.Integer) else None


register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
LANES = _LanesType("Lanes")


@lower_cast(types.Number, _LanesType)
def _from_number(context: Any, builder: ir.IRBuilder, old: Any, new: Any, value: Any) -> Any:
    return splat(builder, _VECTOR, context.cast(builder, value, old, _REAL))


def _operator(function: Any, result: Any, emit: Callable[..., Any], count: int = 2) -> None:
    def generic(self: Any, args: Any, kwargs: Any) -> Any:
        return result(*[LANES] * count) if LANES in args else None

    infer_global(function)(type("Template", (AbstractTemplate,), {"generic": generic}))
    lower_builtin(function, *[_LanesType] * count)(lambda context, builder, signature, args: emit(builder, *args))


def _compared(symbol: str, builder: ir.IRBuilder, a: Any, b: Any) -> Any:
    compare = builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered
    return builder.zext(builder.bitcast(compare(symbol, a, b), _BITS), _WORD)


for _name, _instruction in ("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv"):
    for _function in getattr(operator, _name), getattr(operator, f"i{_name}"):
        _operator(_function, LANES, getattr(ir.IRBuilder, _instruction))
for _name, _symbol in ("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "=="), ("ne", "!="):
    _operator(getattr(operator, _name), _INT, partial(_compared, _symbol))
_operator(operator.neg, LANES, ir.IRBuilder.fneg, 1)
_operator(abs, LANES, partial(call_intrinsic, "fabs"), 1)


def lanes_at(builder: ir.IRBuilder, pointer: Any, k: Any) -> Any:
    return vector_at(builder, _VECTOR, pointer, builder.mul(k, k.type(numbers.WIDTH)))


def _write(builder: ir.IRBuilder, pointer: Any, k: Any, x: Any) -> None:
    builder.store(x, lanes_at(builder, pointer, k), align=8)


def _lane(builder: ir.IRBuilder, lane: Any) -> Any:
    """Plainly within range, so that LLVM reads only that one double of a field."""
    return builder.and_(lane, lane.type(numbers.WIDTH - 1))


def _choose(builder: ir.IRBuilder, lanes: Any, a: Any, b: Any) -> Any:
    """The fence keeps LLVM from making a masked store of it, for which the next load would have to wait."""
    chosen = builder.select(builder.bitcast(builder.trunc(lanes, _BITS), _TRUTHS), a, b)
    return call_intrinsic("arithmetic.fence", builder, chosen)


def _extreme(symbol: str, builder: ir.IRBuilder, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(symbol, b, a), b, a)


def _larger_size(builder: ir.IRBuilder, size: Any, x: Any) -> Any:
    """Sizes are ordered as their bits are, with NaN the largest."""
    old, new = builder.bitcast(size, _WORDS), builder.bitcast(call_intrinsic("fabs", builder, x), _WORDS)
    return builder.bitcast(builder.select(builder.icmp_signed(">", new, old), new, old), _VECTOR)


def _own_weight(builder: ir.IRBuilder, kind: ir.VectorType, weights: Any, k: Any) -> Any:
    return builder.load(lanes_at(builder, weights, k), align=8)


def _shared_term(builder: ir.IRBuilder, kind: ir.VectorType, terms: Any, at: Any) -> Any:
    return spread_entry(builder, kind, terms, builder.udiv(at, at.type(numbers.WIDTH)))


def _sums(weight: Loader, term: Loader) -> Intrinsic:
    signature = types.void(FLOATS, _INT, FLOATS, LANES, FLOATS, _INT, FLOATS, LANES, _INT, _INT)
    return Intrinsic(lambda *_: signature, lambda builder, *args: weighted_sum(builder, _VECTOR, weight, term, *args))


def _prefetch(builder: ir.IRBuilder, pointer: Any) -> None:
    flag = ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [pointer.type, flag, flag, flag])
    for_writing, in_second_level, is_data = flag(1), flag(2), flag(1)
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [pointer, for_writing, in_second_level, is_data])


def _of_lanes(count: int, emit: Callable[..., Any]) -> Intrinsic:
    return Intrinsic(lambda *_: LANES(*[LANES] * count), emit)


INTRINSICS: dict[Callable[..., Any], Intrinsic] = {
    numbers.spread: _of_lanes(1, lambda builder, x: x),
    numbers.read: Intrinsic(
        lambda *_: LANES(FLOATS, _INT), lambda builder, *place: builder.load(lanes_at(builder, *place), align=8)
    ),
    numbers.write: Intrinsic(lambda *_: types.void(FLOATS, _INT, LANES), _write),
    numbers.in_lane: Intrinsic(
        lambda *_: _REAL(LANES, _INT), lambda builder, x, lane: builder.extract_element(x, _lane(builder, lane))
    ),
    numbers.with_lane: Intrinsic(
        lambda *_: LANES(LANES, _INT, LANES),
        lambda builder, x, lane, value: _choose(builder, builder.shl(_WORD(1), lane), value, x),
    ),
    numbers.choose: Intrinsic(lambda *_: LANES(_INT, LANES, LANES), _choose),
    numbers.larger: _of_lanes(2, partial(_extreme, ">")),
    numbers.smaller: _of_lanes(2, partial(_extreme, "<")),
    numbers.larger_size: _of_lanes(2, _larger_size),
    numbers.fused: _of_lanes(3, partial(call_intrinsic, "fmuladd")),
    numbers.square_root: _of_lanes(1, partial(call_intrinsic, "sqrt")),
    numbers.floor: _of_lanes(1, partial(call_intrinsic, "floor")),
    numbers.inverse_roots: Intrinsic(lambda *_: LANES(LANES, _INT), inverse_root),
    numbers.weighted_sums: _sums(_own_weight, load_vector),
    numbers.sums_by_shared_weights: _sums(spread_entry, load_vector),
    numbers.sums_of_shared_terms: _sums(_own_weight, _shared_term),
    numbers.prefetch: Intrinsic(lambda *_: types.void(FLOATS), _prefetch),
    numbers.first_lane: Intrinsic(lambda *_: _INT(_INT), lambda builder, x: builder.cttz(x, cgutils.true_bit)),
    numbers.record_at: Intrinsic(
        lambda address, like: like(_INT, like), lambda builder, address, like: builder.inttoptr(address, like.type)
    ),
}
