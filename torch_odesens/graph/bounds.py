"""Interval arithmetic: graphs for bounds on a graph, given bounds on its leaves.

Rounding is not directed outwards, since the bounds only decide where to look more closely.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from .arrays import GATHER, MATMUL, SCATTER, SUM, TAKE, broadcast, matmul, select
from .elementwise import equal, larger, less, smaller, where
from .node import Node, ancestors, apply, constant


class Interval(NamedTuple):
    """Bounds on each entry of an array."""

    low: Node
    high: Node

    @property
    def exact(self) -> bool:
        return self.low is self.high


def greatest(*nodes: Node) -> Node:
    result = nodes[0]
    for node in nodes[1:]:
        result = larger(result, node, kink=False)
    return result


def least(*nodes: Node) -> Node:
    result = nodes[0]
    for node in nodes[1:]:
        result = smaller(result, node, kink=False)
    return result


def smallest_entry(x: Node) -> Node:
    """Of a vector."""
    while x.size > 1:
        x = least(select(x, slice(x.size // 2, None)), select(x, slice((x.size + 1) // 2)))
    return select(x, 0)


def _hull(*nodes: Node) -> Interval:
    distinct = list(dict.fromkeys(nodes))
    return Interval(least(*distinct), greatest(*distinct))


def _size(x: Interval) -> Interval:
    return Interval(greatest(x.low, -x.high, constant(0)), greatest(-x.low, x.high))


def _product(a: Interval, b: Interval) -> Interval:
    if a == b:
        low, high = _size(a)
        return Interval(low * low, high * high)
    return _hull(*(apply("scale", x, y) for x in a for y in b))


def _inverse(x: Interval) -> Interval:
    straddles = less(x.low, 0) * less(0, x.high)
    return Interval(
        where(straddles + equal(x.high, 0), -math.inf, 1 / x.high),
        where(straddles + equal(x.low, 0), math.inf, 1 / x.low),
    )


def _passes(x: Interval, phase: float, period: float) -> Node:
    """Whether the interval holds `phase` plus a multiple of `period`."""
    return less(apply("floor", (x.low - phase) / period), apply("floor", (x.high - phase) / period))


def _wave(name: str, crest: float) -> Callable[[Interval], Interval]:
    def bound(x: Interval) -> Interval:
        low, high = _hull(apply(name, x.low), apply(name, x.high))
        return Interval(
            where(_passes(x, crest + math.pi, math.tau), -1, low), where(_passes(x, crest, math.tau), 1, high)
        )

    return bound


def _tan(x: Interval) -> Interval:
    pole = _passes(x, math.pi / 2, math.pi)
    return Interval(where(pole, -math.inf, apply("tan", x.low)), where(pole, math.inf, apply("tan", x.high)))


def _clipped(x: Interval, low: float, high: float) -> Interval:
    """The part of `x` within a function's domain."""
    return Interval(*(least(greatest(end, constant(low)), constant(high)) for end in x))


def _rising(name: str, low: float | None = None, high: float = math.inf) -> Callable[[Interval], Interval]:
    def bound(x: Interval) -> Interval:
        if low is not None:
            x = _clipped(x, low, high)
        return Interval(apply(name, x.low), apply(name, x.high))

    return bound


def _where(condition: Interval, a: Interval, b: Interval) -> Interval:
    if condition.exact:
        return Interval(where(condition.low, a.low, b.low), where(condition.low, a.high, b.high))
    never, always = equal(_size(condition).high, 0), less(0, _size(condition).low)
    low = where(always, a.low, where(never, b.low, least(a.low, b.low)))
    return Interval(low, where(always, a.high, where(never, b.high, greatest(a.high, b.high))))


def _equal(a: Interval, b: Interval) -> Interval:
    """Equality that is not certain holds only at an instant, which does not count."""
    certain = equal(a.low, b.high) * equal(a.high, b.low)
    return Interval(certain, certain)


def _matmul(a: Interval, b: Interval) -> Interval:
    (a_mid, a_radius), (b_mid, b_radius) = (
        (x.low, constant(0, x.low.shape)) if x.exact else (0.5 * (x.low + x.high), 0.5 * (x.high - x.low))
        for x in (a, b)
    )
    middle = matmul(a_mid, b_mid)
    radius = matmul(apply("abs", a_mid) + a_radius, b_radius) + matmul(a_radius, apply("abs", b_mid))
    return Interval(middle - radius, middle + radius)


_RISING = ["exp", "expm1", "atan", "sinh", "tanh", "asinh", "erf", "sigmoid", "softplus", "floor"]
_RULES: dict[str, Callable[..., Interval]] = {
    **{name: _rising(name) for name in _RISING},
    "root": _rising("root", 0.0),
    "log": _rising("log", 0.0),
    "log1p": _rising("log1p", -1.0),
    "acosh": _rising("acosh", 1.0),
    "asin": _rising("asin", -1.0, 1.0),
    "atanh": _rising("atanh", -1.0, 1.0),
    "acos": lambda x: Interval(*_rising("acos", -1.0, 1.0)(x)[::-1]),
    "erfc": lambda x: Interval(*_rising("erfc")(x)[::-1]),
    "cosh": lambda x: _rising("cosh")(_size(x)),
    "sin": _wave("sin", math.pi / 2),
    "cos": _wave("cos", 0.0),
    "tan": _tan,
    "abs": _size,
    "neg": lambda x: Interval(-x.high, -x.low),
    "add": lambda a, b: Interval(a.low + b.low, a.high + b.high),
    "sub": lambda a, b: Interval(a.low - b.high, a.high - b.low),
    "mul": _product,
    "scale": _product,
    "div": lambda a, b: _product(a, Interval(1 / b.low, 1 / b.low) if b.exact else _inverse(b)),
    "pow": lambda x, e: _power(x, e),
    "larger": lambda a, b: Interval(greatest(a.low, b.low), greatest(a.high, b.high)),
    "smaller": lambda a, b: Interval(least(a.low, b.low), least(a.high, b.high)),
    "lt": lambda a, b: Interval(less(a.high, b.low), less(a.low, b.high)),
    "le": lambda a, b: Interval(apply("le", a.high, b.low), apply("le", a.low, b.high)),
    "side": lambda a, b: Interval(apply("side", a.low, b.high), apply("side", a.high, b.low)),
    "eq": _equal,
    "where": _where,
}


def _power(x: Interval, exponent: Interval) -> Interval:
    """On either side of zero a power is monotonic in both arguments. A negative base needs a whole exponent."""
    whole = equal(apply("floor", exponent.low), exponent.high)
    low = where(whole, x.low, greatest(x.low, constant(0)))
    nearest_zero = least(greatest(low, constant(0)), x.high)
    return _hull(*(apply("pow", base, e) for base in (low, nearest_zero, x.high) for e in exponent))


def _bound(node: Node, args: Sequence[Interval]) -> Interval | None:
    if node.op in (GATHER, SCATTER, SUM) or (node.op is TAKE and args[1].exact):
        return Interval(*(node.op.rebuild(node, [arg[end] for arg in args]) for end in range(2)))
    if node.op is MATMUL:
        return _matmul(*args)
    if node.op.name not in _RULES:
        return None
    return Interval(*(broadcast(end, node.shape) for end in _RULES[node.op.name](*args)))


def bounds(outputs: Sequence[Node], leaves: Mapping[Node, Interval]) -> list[Interval | None]:
    """Of settled graphs. None for one that has an operation without a rule."""
    known: dict[Node, Interval | None] = dict(leaves)
    for node in ancestors(outputs):
        if any(arg in known for arg in node.args):
            args = [known.get(arg, Interval(arg, arg)) for arg in node.args]
            present = [arg for arg in args if arg is not None]
            known[node] = _bound(node, present) if len(present) == len(args) else None
    return [known.get(node, Interval(node, node)) for node in outputs]
