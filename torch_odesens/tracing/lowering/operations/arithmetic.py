"""Arithmetic, elementary functions and complex numbers."""

import functools
import math

from ....graph import arrays
from ....graph.angles import angle, inclination
from ....graph.elementwise import digamma, equal, less, where
from ....graph.lengths import as_divisor
from ....graph.node import Node, Operand, apply, as_node
from ..complex import Complex, Value, conjugate, elementary, lift, linear, raised
from .choices import clamp, sign
from .rounding import floor_quotient, truncated_quotient
from .smoothness import JUMP, KINK, SMOOTH
from .table import rule

for _name in ("neg", "exp", "expm1", "log", "log1p", "erf", "erfc", "sigmoid"):
    rule(_name, functools.partial(elementary, _name), SMOOTH)
for _name in ("sin", "cos", "tan", "sinh", "cosh", "tanh"):
    rule(_name, functools.partial(elementary, _name), SMOOTH)
for _name in ("sin", "cos", "sinh", "cosh", "tanh"):
    rule(f"a{_name} arc{_name}", functools.partial(elementary, f"a{_name}"), SMOOTH)
rule("atan arctan", lambda x: inclination(x) if isinstance(x, Node) else elementary("atan", x), SMOOTH)


def _scaled(x: Value, factor: Operand) -> Value:
    if isinstance(factor, int) and factor == 1:
        return x
    return factor * x


def _quotient(x: Value | float, divisor: Value) -> Value:
    if isinstance(divisor, Node):
        divisor = as_divisor(divisor)
    return x / divisor


def _divide(x: Node, other: Node, *, rounding_mode: str | None = None) -> Value:
    if rounding_mode == "floor":
        return floor_quotient(x, other)
    if rounding_mode == "trunc":
        return truncated_quotient(x, other)
    return _quotient(x, other)


def _log_add_exp(x: Node, other: Node) -> Node:
    """Both orders are the same smooth function. The one with the larger term first also holds at infinities."""
    swapped = less(x, other)
    high, low = where(swapped, other, x), where(swapped, x, other)
    return high + apply("softplus", where(equal(high - high, 0), low - high, 0))


def _logit(x: Node, eps: float | None = None) -> Node:
    if eps is not None:
        x = clamp(x, eps, 1 - eps)
    return apply("log", x / (1 - x))


def _angle(x: Value) -> Node:
    if isinstance(x, Complex):
        return angle(x.imag, x.real)
    return math.pi * less(sign(x), 0)


rule("add radd", lambda x, other, *, alpha=1: x + _scaled(other, alpha), SMOOTH, numbers=True)
rule("sub subtract", lambda x, other, *, alpha=1: x - _scaled(other, alpha), SMOOTH, numbers=True)
rule("rsub", lambda x, other, *, alpha=1: other - _scaled(x, alpha), SMOOTH, numbers=True)
rule("mul rmul multiply", lambda x, other: x * other, SMOOTH, numbers=True)
rule("div truediv divide true_divide", _divide, SMOOTH, numbers=True)
rule("rdiv rtruediv", lambda x, other: _quotient(other, x), SMOOTH, numbers=True)
rule("pow float_power", lambda x, exponent: raised(x, exponent), SMOOTH)
rule("rpow", lambda x, base: raised(base, x), SMOOTH, numbers=True)
rule("addcmul", lambda x, a, b, *, value=1: x + value * a * b, SMOOTH, numbers=True)
rule("addcdiv", lambda x, a, b, *, value=1: x + _quotient(value * a, b), SMOOTH, numbers=True)
rule("lerp", lambda x, end, weight: x + weight * (end - x), SMOOTH, numbers=True)
rule("negative", lambda x: -x, SMOOTH)
rule("abs absolute", lambda x: elementary("abs", x), KINK)
rule("reciprocal", lambda x: _quotient(1, x), SMOOTH)
rule("square", lambda x: raised(x, 2), SMOOTH)
rule("sqrt", lambda x: raised(x, 0.5), SMOOTH)
rule("rsqrt", lambda x: raised(x, -0.5), SMOOTH)
rule("hypot", lambda x, other: raised(x * x + other * other, 0.5), KINK)
rule("atan2 arctan2", lambda x, other: angle(as_node(x), as_node(other)), JUMP)
rule("exp2", lambda x: elementary("exp", x * math.log(2)), SMOOTH)
rule("log2", lambda x: elementary("log", x) / math.log(2), SMOOTH)
rule("log10", lambda x: elementary("log", x) / math.log(10), SMOOTH)
rule("xlogy", lambda x, other: apply("scale", x, apply("log", other)), SMOOTH, numbers=True)
rule("logit", _logit, KINK)
rule("logaddexp", _log_add_exp, SMOOTH)
rule("deg2rad", lambda x: x * (math.pi / 180), SMOOTH)
rule("rad2deg", lambda x: x * (180 / math.pi), SMOOTH)
rule("lgamma gammaln", lambda x: apply("lgamma", x), SMOOTH)
rule("digamma psi", digamma, SMOOTH)
rule("ndtr", lambda x: 0.5 * apply("erfc", -x / math.sqrt(2)), SMOOTH)
rule("copy fill", lambda x, source, non_blocking=False: source, SMOOTH, numbers=True)

rule("real", lambda x: lift(x).real, SMOOTH)
rule("imag", lambda x: lift(x).imag, SMOOTH)
rule("conj conj_physical", conjugate, SMOOTH)
rule("angle", _angle, JUMP)
rule("complex", lambda real, imag: real + imag * lift(1j), SMOOTH)
rule("polar", lambda size, angle: Complex(apply("cos", angle), apply("sin", angle)) * size, SMOOTH)
rule("mH H adjoint", lambda x: conjugate(linear(arrays.transpose, x)), SMOOTH)
