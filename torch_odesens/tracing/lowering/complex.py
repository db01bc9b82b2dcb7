"""Complex arrays as pairs of real nodes. No formula subtracts nearly equal terms from a tiny imaginary
part, which the complex-step method relies on.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...graph.angles import argument
from ...graph.arrays import broadcast, gather, positions, select
from ...graph.elementwise import equal, integer_power, less, where
from ...graph.lengths import length_power
from ...graph.node import CONSTANT, Node, Shape, apply, as_node, constant


@dataclass(frozen=True)
class Complex:
    """A complex array. Both parts have one shape."""

    real: Node
    imag: Node

    @property
    def shape(self) -> Shape:
        return self.real.shape

    @property
    def size(self) -> int:
        return self.real.size

    def __add__(self, other: Number) -> Complex:
        z = lift(other)
        return Complex(self.real + z.real, self.imag + z.imag)

    def __sub__(self, other: Number) -> Complex:
        z = lift(other)
        return Complex(self.real - z.real, self.imag - z.imag)

    def __rsub__(self, other: Number) -> Complex:
        return lift(other) - self

    def __neg__(self) -> Complex:
        return Complex(-self.real, -self.imag)

    def __mul__(self, other: Number) -> Complex:
        return bilinear(Node.__mul__, self, other)

    def __truediv__(self, other: Number) -> Complex:
        z = lift(other)
        if z.imag.equals(0):
            return Complex(self.real / z.real, self.imag / z.real)
        return self * conjugate(z) / squared_size(z)

    def __rtruediv__(self, other: Number) -> Complex:
        return lift(other) / self

    __radd__ = __add__
    __rmul__ = __mul__


Value = Node | Complex
Number = Value | float | complex


def lift(x: Number) -> Complex:
    if isinstance(x, Complex):
        return x
    if isinstance(x, complex):
        return Complex(constant(x.real), constant(x.imag))
    return Complex(as_node(x), constant(0, as_node(x).shape))


def parts(x: Value) -> list[Node]:
    if isinstance(x, Node):
        return [x]
    return [x.real, x.imag]


def linear(function: Callable[..., Node], *values: Any) -> Any:
    """A real linear function of real or complex arrays."""
    if not any(isinstance(x, Complex) for x in values):
        return function(*values)
    return Complex(function(*(lift(x).real for x in values)), function(*(lift(x).imag for x in values)))


def bilinear(product: Callable[[Node, Node], Node], a: Any, b: Any) -> Any:
    if isinstance(a, Node) and isinstance(b, Node):
        return product(a, b)
    a, b = lift(a), lift(b)
    return Complex(product(a.real, b.real) - product(a.imag, b.imag), product(a.real, b.imag) + product(a.imag, b.real))


def gathered(sources: Sequence[Value], index: np.ndarray) -> Value:
    return linear(lambda *nodes: gather(nodes, index), *sources)


def broadcast_to(x: Value, shape: Shape) -> Value:
    return linear(lambda node: broadcast(node, shape), x)


def interleaved(x: Value) -> Node:
    """As `torch.view_as_real` lays it out."""
    if isinstance(x, Node):
        return x
    return gather(parts(x), np.moveaxis(positions((2, *x.shape)), 0, -1))


def paired(x: Node) -> Complex:
    return Complex(select(x, (..., 0)), select(x, (..., 1)))


def conjugate(x: Value) -> Value:
    if isinstance(x, Node):
        return x
    return Complex(x.real, -x.imag)


def squared_size(x: Value) -> Node:
    if isinstance(x, Node):
        return x * x
    return x.real * x.real + x.imag * x.imag


def choose(condition: Node, a: Number, b: Number) -> Value:
    return linear(lambda x, y: where(condition, x, y), a, b)


def raised(x: Any, exponent: Any) -> Value:
    if not isinstance(x, Complex) and not isinstance(exponent, Complex):
        return length_power(as_node(x), as_node(exponent))
    z, w = lift(x), lift(exponent)
    if w.imag.equals(0) and w.real.op is CONSTANT and w.real.attr.is_integer():
        return broadcast_to(integer_power(z, int(w.real.attr)), np.broadcast_shapes(z.shape, w.shape))
    return choose(equal(squared_size(z), 0) * less(0, w.real), 0, elementary("exp", w * elementary("log", z)))


def _tanh(a: Node, b: Node) -> Complex:
    h, t = apply("tanh", a), apply("tan", b)
    return Complex(h * (1 + t * t), t * (1 - h * h)) / (1 + h * h * t * t)


_FUNCTIONS: dict[str, Callable[[Node, Node], Value]] = {
    "neg": lambda a, b: Complex(-a, -b),
    "abs": lambda a, b: raised(a * a + b * b, 0.5),
    "exp": lambda a, b: Complex(apply("cos", b), apply("sin", b)) * apply("exp", a),
    "log": lambda a, b: Complex(0.5 * apply("log", a * a + b * b), argument(b, a)),
    "sin": lambda a, b: Complex(apply("sin", a) * apply("cosh", b), apply("cos", a) * apply("sinh", b)),
    "cos": lambda a, b: Complex(apply("cos", a) * apply("cosh", b), -apply("sin", a) * apply("sinh", b)),
    "sinh": lambda a, b: Complex(apply("sinh", a) * apply("cos", b), apply("cosh", a) * apply("sin", b)),
    "cosh": lambda a, b: Complex(apply("cosh", a) * apply("cos", b), apply("sinh", a) * apply("sin", b)),
    "tanh": _tanh,
    "tan": lambda a, b: Complex(_tanh(b, a).imag, _tanh(b, a).real),
    "sigmoid": lambda a, b: 1 / (1 + elementary("exp", Complex(-a, -b))),
}


def elementary(name: str, x: Value) -> Any:
    """The primitive `name`, for a real or a complex argument."""
    if not isinstance(x, Complex):
        return apply(name, x)
    if name not in _FUNCTIONS:
        raise NotImplementedError(name)
    return _FUNCTIONS[name](x.real, x.imag)
