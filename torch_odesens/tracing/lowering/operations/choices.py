"""Comparisons, logic, and choosing between values."""

import math

from ....graph import arrays
from ....graph.elementwise import equal, larger, less, side, smaller, where
from ....graph.node import Node, Operand, apply, as_node, constant
from ..complex import Complex, Value, choose
from .smoothness import JUMP, KINK, SMOOTH, STEP
from .table import rule

COMPARISONS = {
    "lt", "less", "gt", "greater", "le", "less_equal", "ge", "greater_equal", "eq", "ne", "not_equal", "sign", "sgn",
    "heaviside", "searchsorted", "bucketize",
}  # fmt: skip

# What these mean on booleans.
LOGICAL = {
    "and": "logical_and", "rand": "logical_and", "bitwise_and": "logical_and", "or": "logical_or", "ror": "logical_or",
    "bitwise_or": "logical_or", "add": "logical_or", "radd": "logical_or", "xor": "logical_xor", "rxor": "logical_xor",
    "bitwise_xor": "logical_xor", "invert": "logical_not", "bitwise_not": "logical_not",
}  # fmt: skip


def sign(x: Operand) -> Node:
    return side(as_node(x), constant(0))


def compare(a: Operand, b: Operand) -> Node:
    """The sign of a - b, as a switch."""
    return side(as_node(a), as_node(b))


def truth(x: Value | float) -> Node:
    if isinstance(x, Complex):
        return truth(truth(x.real) + truth(x.imag))
    x = as_node(x)
    if x.moving:
        x = sign(x)
    return 1 - equal(x, 0)


def clamp(x: Node, min: Operand | None = None, max: Operand | None = None) -> Node:
    if min is not None:
        x = larger(x, min, tie=1)
    if max is not None:
        x = smaller(x, max, tie=1)
    return x


def _search(knots: Node, x: Operand, *, out_int32: bool = False, right: bool = False, side: str | None = None) -> Node:
    if len(knots.shape) != 1 or not knots.size:
        raise NotImplementedError
    return arrays.search(knots, as_node(x), right or side == "right")


def _is_close(x: Node, other: Node, rtol: float = 1e-5, atol: float = 1e-8, equal_nan: bool = False) -> Node:
    allowed = atol + rtol * larger(other, -other, kink=False)
    # Two switches, since a step could pass over the narrow dip of one margin.
    within = apply("le", compare(x - other, allowed), 0) * apply("le", compare(other - x, allowed), 0)
    close = where(_is_finite(x) * _is_finite(other), within, equal(x, other))
    return close + float(equal_nan) * _is_nan(x) * _is_nan(other)


def _is_nan(x: Node) -> Node:
    return 1 - equal(x, x)


def _is_finite(x: Node) -> Node:
    return equal(x - x, 0)


def _is_negative(x: Operand) -> Node:
    """The sign bit, which 1 / x shows for a zero."""
    return where(equal(sign(x), 0), less(1 / as_node(x), 0), less(sign(x), 0))


def _ignoring_nan(extreme: Node, x: Node, other: Node) -> Node:
    return where(_is_nan(other), x, where(_is_nan(x), other, extreme))


rule("lt less", lambda x, other: less(compare(x, other), 0), STEP, numbers=True)
rule("gt greater", lambda x, other: less(0, compare(x, other)), STEP, numbers=True)
rule("le less_equal", lambda x, other: apply("le", compare(x, other), 0), STEP, numbers=True)
rule("ge greater_equal", lambda x, other: apply("le", 0, compare(x, other)), STEP, numbers=True)
rule("eq", lambda x, other: equal(compare(x, other), 0), STEP, numbers=True)
rule("ne not_equal", lambda x, other: 1 - equal(compare(x, other), 0), STEP, numbers=True)
rule("isclose", _is_close, STEP)
rule("sign sgn", lambda x: less(0, sign(x)) - less(sign(x), 0), STEP)
rule("signbit", _is_negative, STEP)
rule("heaviside", lambda x, values: where(equal(sign(x), 0), values, less(0, sign(x))), STEP)
rule("copysign", lambda x, other: apply("abs", x) * (1 - 2 * _is_negative(other)), JUMP, numbers=True)
rule("logical_and", lambda x, other: truth(x) * truth(other), STEP)
rule("logical_or", lambda x, other: truth(truth(x) + truth(other)), STEP)
rule("logical_xor", lambda x, other: 1 - equal(truth(x), truth(other)), STEP)
rule("logical_not", lambda x: 1 - truth(x), STEP)
rule("searchsorted", _search, STEP, numbers=True)
rule("bucketize", lambda x, boundaries, **options: _search(boundaries, x, **options), STEP, numbers=True)

# These are constant on finite numbers, and a condition has its own switch.
rule("isnan", _is_nan, SMOOTH)
rule("isinf", lambda x: equal(x, math.inf) + equal(x, -math.inf), SMOOTH)
rule("isfinite", _is_finite, SMOOTH)
rule("where", lambda condition, input, other: choose(condition, input, other), SMOOTH, numbers=True)
rule("masked_fill", lambda x, mask, value: choose(mask, value, x), SMOOTH, numbers=True)

rule("clamp clip", clamp, KINK, numbers=True)
rule("clamp_min", lambda x, min: clamp(x, min), KINK, numbers=True)
rule("clamp_max", lambda x, max: clamp(x, None, max), KINK, numbers=True)
rule("maximum", lambda x, other: larger(x, other), KINK)
rule("minimum", lambda x, other: smaller(x, other), KINK)
rule("fmax", lambda x, other: _ignoring_nan(larger(x, other, tie=1), x, other), KINK)
rule("fmin", lambda x, other: _ignoring_nan(smaller(x, other, tie=1), x, other), KINK)
