"""Rounding to whole numbers, and division with a remainder."""

import sys

from ....graph.elementwise import equal, less, side, where
from ....graph.node import Node, apply
from .choices import sign
from .smoothness import JUMP, STEP
from .table import rule


def _floor(x: Node) -> Node:
    return apply("floor", x)


def truncate(x: Node) -> Node:
    return where(less(sign(x), 0), -_floor(-x), _floor(x))


def _follows_time(x: Node) -> bool:
    """Then it is at any one value only for an instant, whereas a state or a parameter may rest there."""
    return x.moving and not x.from_state


def _round(x: Node, *, decimals: int = 0) -> Node:
    if decimals:
        return _round(x * 10.0**decimals) / 10.0**decimals
    nearest = _floor(x + 0.5)
    if _follows_time(x):
        return nearest
    # Halves go to the even neighbour.
    is_odd = less(2 * _floor(nearest / 2), nearest)
    return nearest - equal(side(x + 0.5, nearest), 0) * is_odd


def _quotient(x: Node, other: Node) -> Node:
    """x / other, moved off a whole number that only rounding made it: 1 / 0.1 is 10, but 1 // 0.1 is 9."""
    quotient = x / other
    if _follows_time(quotient):
        return quotient
    rest = apply("fmod", x, other) / other
    direction = less(0, rest * rest) - 2 * less(0.25, rest * rest)
    return quotient * (1 + sys.float_info.epsilon * direction)


def floor_quotient(x: Node, other: Node) -> Node:
    quotient = _quotient(x, other)
    if _follows_time(quotient):
        return _floor(quotient)
    # A negative quotient is rounded to zero if the divisor is infinite.
    return _floor(quotient) - equal(quotient, 0) * less(x * other, 0)


def truncated_quotient(x: Node, other: Node) -> Node:
    return truncate(x / other)


def _less_multiple(x: Node, other: Node, count: Node) -> Node:
    return x - apply("scale", other, count)  # `other` may be infinite.


def _remainder(x: Node, other: Node) -> Node:
    return _less_multiple(x, other, floor_quotient(x, other))


rule("floor", _floor, STEP)
rule("ceil", lambda x: -_floor(-x), STEP)
rule("round", _round, STEP)
rule("trunc fix", truncate, STEP)
rule("frac", lambda x: x - truncate(x), JUMP)
rule("floordiv floor_divide", floor_quotient, STEP, numbers=True)
rule("rfloordiv", lambda x, other: floor_quotient(other, x), STEP, numbers=True)
rule("mod remainder", _remainder, JUMP, numbers=True)
rule("rmod", lambda x, other: _remainder(other, x), JUMP, numbers=True)
rule("fmod", lambda x, other: _less_multiple(x, other, truncate(_quotient(x, other))), JUMP, numbers=True)
