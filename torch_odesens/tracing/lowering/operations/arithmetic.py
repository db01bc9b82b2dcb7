"""Arithmetic, elementary functions, comparisons and choices."""

import functools
import math
from typing import Any

from ....graph import arrays
from ....graph.elementwise import Elementwise, equal, larger, less, side, smaller, where
from ....graph.node import OPS, Node, apply, as_node, constant
from ..complex import Complex, Value, choose, conjugate, elementary, lift, linear, raised
from .table import rule

for _name, _op in OPS.items():
    if isinstance(_op, Elementwise) and _op.public:
        rule(
            f"{_name} {'arc' + _name[1:] if _name[:3] in ('asi', 'aco', 'ata') else ''}",
            functools.partial(elementary, _name),
        )


def _floor(x: Node) -> Node:
    return apply("floor", x)


def truncate(x: Node) -> Node:
    return where(less(side(x, constant(0)), 0), -_floor(-x), _floor(x))


def _round(x: Node) -> Node:
    nearest = _floor(x + 0.5)
    # Halves go to the even neighbour. For what moves, a half is only an instant.
    return nearest if x.moving else nearest - equal(nearest, x + 0.5) * (nearest - 2 * _floor(nearest / 2))


def _divide(x: Any, other: Any, *, rounding_mode: str | None = None) -> Value:
    return {None: lambda q: q, "floor": _floor, "trunc": truncate}[rounding_mode](x / other)


def _sign(x: Node) -> Node:
    return side(as_node(x), constant(0))


rule("add radd", lambda x, other, *, alpha=1: x + alpha * other, True)
rule("sub subtract", lambda x, other, *, alpha=1: x - alpha * other, True)
rule("rsub", lambda x, other, *, alpha=1: other - alpha * x, True)
rule("mul rmul multiply", lambda x, other: x * other, True)
rule("div truediv divide true_divide", _divide, True)
rule("rdiv rtruediv", lambda x, other: other / x, True)
rule("floordiv floor_divide", lambda x, other: _floor(x / other), True)
rule("mod remainder", lambda x, other: x - other * _floor(x / other), True)
rule("fmod", lambda x, other: x - other * truncate(x / other), True)
rule("pow float_power", lambda x, exponent: raised(x, exponent))
rule("rpow", lambda x, base: raised(base, x), True)
rule("addcmul", lambda x, a, b, *, value=1: x + value * a * b, True)
rule("addcdiv", lambda x, a, b, *, value=1: x + value * a / b, True)
rule("lerp", lambda x, end, weight: x + weight * (end - x), True)
rule("negative", lambda x: -x)
rule("absolute", lambda x: elementary("abs", x))
rule("reciprocal", lambda x: 1 / x)
rule("square", lambda x: raised(x, 2))
rule("sqrt", lambda x: raised(x, 0.5))
rule("rsqrt", lambda x: raised(x, -0.5))
rule("hypot", lambda x, other: raised(x * x + other * other, 0.5))
rule("exp2", lambda x: elementary("exp", x * math.log(2)))
rule("log2", lambda x: elementary("log", x) / math.log(2))
rule("log10", lambda x: elementary("log", x) / math.log(10))
rule("xlogy", lambda x, other: apply("scale", x, apply("log", other)), True)
rule("logit", lambda x: apply("log", x / (1 - x)))
rule("logaddexp", lambda x, other: x + apply("softplus", other - x))
rule("deg2rad", lambda x: x * (math.pi / 180))
rule("rad2deg", lambda x: x * (180 / math.pi))
rule("ndtr", lambda x: 0.5 * apply("erfc", -x / math.sqrt(2)))
rule("ceil", lambda x: -_floor(-x))
rule("round", _round)
rule("trunc fix", truncate)
rule("frac", lambda x: x - truncate(x))
rule("sign sgn", _sign)
rule("heaviside", lambda x, values: where(equal(_sign(x), 0), values, less(0, _sign(x))))
rule("copy fill", lambda x, source, non_blocking=False: source, True)

rule("real", lambda x: lift(x).real)
rule("imag", lambda x: lift(x).imag)
rule("conj conj_physical", conjugate)
rule("angle", lambda x: apply("atan2", x.imag, x.real) if isinstance(x, Complex) else math.pi * less(_sign(x), 0))
rule("complex", lambda real, imag: real + imag * lift(1j))
rule("polar", lambda size, angle: Complex(apply("cos", angle), apply("sin", angle)) * size)
rule("mH H adjoint", lambda x: conjugate(linear(arrays.transpose, x)))

# Comparisons and choices.


def _side(a: Any, b: Any) -> Node:
    return side(as_node(a), as_node(b))


def truth(x: Any) -> Node:
    x = as_node(x)
    return 1 - equal(_sign(x) if x.moving else x, 0)


def _clamp(x: Node, min: Any = None, max: Any = None) -> Node:
    x = x if min is None else larger(x, min, tie=1)
    return x if max is None else smaller(x, max, tie=1)


def _search(knots: Node, x: Any, *, out_int32: bool = False, right: bool = False, side: str | None = None) -> Node:
    if len(knots.shape) != 1 or not knots.size:
        raise NotImplementedError
    return arrays.search(knots, as_node(x), right or side == "right")


rule("lt less", lambda x, other: less(_side(x, other), 0), True)
rule("gt greater", lambda x, other: less(0, _side(x, other)), True)
rule("le less_equal", lambda x, other: apply("le", _side(x, other), 0), True)
rule("ge greater_equal", lambda x, other: apply("le", 0, _side(x, other)), True)
rule("eq", lambda x, other: equal(_side(x, other), 0), True)
rule("ne not_equal", lambda x, other: 1 - equal(_side(x, other), 0), True)
rule("logical_and", lambda x, other: truth(x) * truth(other))
rule("logical_or", lambda x, other: truth(truth(x) + truth(other)))
rule("logical_xor", lambda x, other: 1 - equal(truth(x), truth(other)))
rule("logical_not", lambda x: 1 - truth(x))
rule("isnan", lambda x: 1 - equal(x, x))
rule("isinf", lambda x: equal(x, math.inf) + equal(x, -math.inf))
rule("isfinite", lambda x: equal(x - x, 0))
rule("where", lambda condition, input, other: choose(condition, input, other), True)
rule("masked_fill", lambda x, mask, value: choose(mask, value, x), True)
rule("clamp clip", _clamp, True)
rule("clamp_min", lambda x, min: _clamp(x, min), True)
rule("clamp_max", lambda x, max: _clamp(x, None, max), True)
rule("maximum", lambda x, other: larger(x, other))
rule("minimum", lambda x, other: smaller(x, other))
rule("searchsorted", _search, True)
rule("bucketize", lambda x, boundaries, **options: _search(boundaries, x, **options), True)

# What these mean on booleans.
LOGICAL = {
    "and": "logical_and", "rand": "logical_and", "bitwise_and": "logical_and", "or": "logical_or", "ror": "logical_or",
    "bitwise_or": "logical_or", "add": "logical_or", "xor": "logical_xor", "bitwise_xor": "logical_xor",
    "invert": "logical_not", "bitwise_not": "logical_not",
}  # fmt: skip
