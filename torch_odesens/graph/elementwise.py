"""The elementwise primitives. Each is one entry: its torch function, its LLVM code and its partials."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from .arrays import broadcast, unbroadcast
from .node import CONSTANT, Node, Op, Operand, apply, as_node, constant, leaf, make

Partials = Callable[..., Sequence[Operand | None]]

# What a power's slope is taken to be at a base of zero, where it is unbounded. The drivers set it to zero
# at the start, where the singularity is integrable, and to infinity later, which stops the solve.
EDGE_SLOT = 2
EDGE = leaf((), "control", EDGE_SLOT)

# Whole and half powers up to this one become products, which are exact at zero and quicker than `pow`.
LARGEST_UNROLLED_POWER = 64

# B_2 to B_14. From this far on, the series of digamma that they give is exact to rounding.
BERNOULLI, DIGAMMA_SHIFT = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6), 10

_COMMUTATIVE = {"add", "mul", "scale"}
_FOLDS: dict[str, Callable[..., float]] = {
    "add": operator.add, "sub": operator.sub, "mul": operator.mul, "scale": operator.mul, "neg": operator.neg,
    "lt": operator.lt, "le": operator.le, "eq": operator.eq,
}  # fmt: skip


def shortcut(name: str, args: Sequence[Any], values: Sequence[float | None]) -> Any:
    """An argument or a number that equals the result, given the arguments' known `values`; else None."""
    if name in _FOLDS and None not in values:
        return float(_FOLDS[name](*values))
    if name in ("mul", "scale"):
        if 0 in values:
            return 0.0
        if 1 in values:
            return args[1 - values.index(1)]
    elif name == "add" and 0 in values:
        return args[1 - values.index(0)]
    elif (name == "sub" and values[1] == 0) or (name == "div" and values[1] == 1):
        return args[0]
    elif name == "where":
        if values[0] is not None:
            return args[1 if values[0] else 2]
        if args[1] == args[2]:
            return args[1]
    return None


class Code(Protocol):
    """Writes LLVM's instructions, for single numbers or for vectors. Each method gives its result's register."""

    def arithmetic(self, name: str, *args: float | str) -> str: ...

    def compare(self, predicate: str, a: float | str, b: float | str) -> str: ...

    def either(self, a: str, b: str) -> str: ...

    def select(self, condition: str, a: float | str, b: float | str) -> str: ...

    def single(self, x: float | str) -> str: ...

    def call(self, name: str, *args: float | str) -> str:
        """A function of the C library."""


class Elementwise(Op):
    """A primitive.

    Args:
        evaluate: the function on tensors.
        code: writes it, given a `Code` and the arguments.
        partials: from the result and the arguments, one derivative per argument; None if all are zero.
    """

    def __init__(
        self,
        name: str,
        evaluate: Callable[..., Tensor] | None = None,
        code: Callable[..., str] | None = None,
        partials: Partials | None = None,
        *,
        singular: bool = False,
    ) -> None:
        super().__init__(name)
        self.evaluate, self.code, self.partials = evaluate, code, partials
        self.discrete, self.singular = partials is None, singular

    def build(self, args: list[Node], attr: Hashable) -> Node:
        shape = args[0].shape
        has_constant = False
        for arg in args:
            has_constant |= arg.op is CONSTANT
            if arg.shape != shape:
                shape = np.broadcast_shapes(shape, arg.shape)
        if 0 in shape:
            return constant(0, shape)
        if has_constant or self.name == "where":
            known = shortcut(self.name, args, [arg.attr if arg.op is CONSTANT else None for arg in args])
            if known is not None:
                return broadcast(as_node(known), shape)
        if self.name in _COMMUTATIVE and args[0].serial > args[1].serial:
            args.reverse()
        node = make(self, args, shape, attr)
        if self.name == "where":
            node.moving = args[1].moving or args[2].moving
        return node

    def rebuild(self, node: Node, args: Sequence[Node]) -> Node:
        return self.build(list(args), node.attr)

    def pull(self, node: Node, k: int, tangent: Node) -> Node:
        """`tangent` times the partial derivative by argument `k`."""
        if self.name == "where":
            branches = [constant(0)] * 3
            branches[k] = tangent
            return where(node.args[0], *branches[1:])
        if self.partials is None or (partial := self.partials(node, *node.args)[k]) is None:
            return constant(0)
        return times(as_node(partial), tangent)

    def jvp(self, node: Node, tangents: Sequence[Node | None], many: bool) -> Node:
        if self.name == "where":
            result = where(node.args[0], tangents[1] or 0, tangents[2] or 0)
        elif self.name == "sub" and tangents[0] and tangents[1]:
            result = tangents[0] - tangents[1]
        else:
            result = sum((self.pull(node, k, d) for k, d in enumerate(tangents) if d is not None), constant(0))
        return broadcast(result, node.shape)

    def vjp(self, node: Node, cotangent: Node, wanted: Sequence[bool]) -> list[Node | None]:
        return [
            unbroadcast(broadcast(self.pull(node, k, cotangent), node.shape), arg.shape) if wanted[k] else None
            for k, arg in enumerate(node.args)
        ]


def times(a: Node, b: Node) -> Node:
    """A product in which zero wins over NaN and infinity, so that unused slopes do no harm."""
    if a.equals(-1):
        return -b
    if (a.risky or b.risky) and CONSTANT not in (a.op, b.op):
        return apply("scale", a, b)
    return a * b


def where(condition: Node, a: Operand, b: Operand) -> Node:
    return apply("where", condition, a, b)


def less(a: Operand, b: Operand) -> Node:
    """A comparison that the solver does not locate; `side` makes one that it does."""
    return apply("lt", a, b)


def equal(a: Operand, b: Operand) -> Node:
    return apply("eq", a, b)


def side(a: Node, b: Node) -> Node:
    """The sign of a - b: a switch. Both orders of the arguments share one node."""
    if a.serial <= b.serial:
        return apply("side", a, b)
    return -apply("side", b, a)


def larger(a: Operand, b: Operand, tie: float = 0.5, kink: bool = True) -> Node:
    """The maximum. At a tie, `a` gets the share `tie` of the derivative. The solver may locate a `kink`."""
    return apply("larger", a, b, attr=(tie, kink))


def smaller(a: Operand, b: Operand, tie: float = 0.5, kink: bool = True) -> Node:
    return apply("smaller", a, b, attr=(tie, kink))


def power(x: Node, exponent: Operand) -> Node:
    exponent = as_node(exponent)
    if exponent.op is CONSTANT and exponent.attr.is_integer() and abs(exponent.attr) <= LARGEST_UNROLLED_POWER:
        n = int(exponent.attr)
        # The square of a norm is smooth at zero, although the norm is not.
        if x.op.name == "power" and x.args[1].equals(0.5) and n % 2 == 0:
            x, n = x.args[0], n // 2
        elif x.op.name == "abs" and n % 2 == 0:
            x = x.args[0]
        return broadcast(integer_power(x, n), np.broadcast_shapes(x.shape, exponent.shape))
    return apply("power", x, exponent, attr=(0, False))


def integer_power(x: Any, n: int) -> Any:
    if n < 0:
        return 1 / integer_power(x, -n)
    if n == 0:
        return constant(1, x.shape)
    if n == 1:
        return x
    half = integer_power(x, n // 2)
    if n % 2:
        return half * half * x
    return half * half


def digamma(x: Node) -> Node:
    """By reflection to x >= 1/2, the recurrence, and the asymptotic series (DLMF 5.5.4, 5.5.2 and 5.11.2)."""
    is_left = less(x, 0.5)
    right = where(is_left, 1 - x, x)
    far = right + DIGAMMA_SHIFT
    series = constant(0)
    for k, bernoulli in reversed(list(enumerate(BERNOULLI, 1))):
        series = (series + bernoulli / (2 * k)) / (far * far)
    value = apply("log", far) - 0.5 / far - series - sum((1 / (right + k) for k in range(DIGAMMA_SHIFT)), constant(0))
    angle = math.pi * where(is_left, x, 0.5)
    return value - where(is_left, math.pi * apply("cos", angle) / apply("sin", angle), 0)


class Power(Elementwise):
    """x^e log(x)^k, a family closed under differentiation, with its limits at x = 0."""

    def settle(self, node: Node) -> Node:
        (x, e), (k, derived) = node.args, node.attr
        if e.op is CONSTANT and (2 * e.attr).is_integer() and abs(e.attr) <= LARGEST_UNROLLED_POWER:
            value = integer_power(x, int(e.attr))
            if not e.attr.is_integer():
                value *= _half_power(x, e.attr)
        else:
            value = apply("pow", x, e)
        if derived:
            limit = where(less(0, e), 0, EDGE)
            if k == 0:
                limit = where(equal(e, 0), 1, limit)
            value = where(equal(x, 0), limit, value * integer_power(apply("log", x), k))
        return broadcast(value, node.shape)


def _half_power(x: Node, exponent: float) -> Node:
    if exponent > 0:
        return apply("root", x)
    return 1 / apply("root", x)


def _power_partials(out: Node, x: Node, e: Node) -> tuple[Node, Node]:
    k = out.attr[0]
    by_base = times(e, apply("power", x, e - 1, attr=(k, True)))
    if k:
        by_base += k * apply("power", x, e - 1, attr=(k - 1, True))
    return by_base, apply("power", x, e, attr=(k + 1, True))


class Detach(Elementwise):
    """The value of x, with no derivative."""

    def settle(self, node: Node) -> Node:
        return node.args[0]


class Drift(Elementwise):
    """Zero, with the derivatives of x."""

    def settle(self, node: Node) -> Node:
        return constant(0, node.shape)


class Less(Elementwise):
    """a < b."""

    def settle(self, node: Node) -> Node:
        if node.args[0].op.name == "abs" and node.args[1].equals(0):
            return constant(0, node.shape)  # Only a kink that is held can be negative; see `lengths`.
        return node


def _extreme_partials(out: Node, low: Node, high: Node) -> tuple[Node, Node]:
    """The first argument is the result where `low` is below `high`."""
    tie = out.attr[0]
    share = apply("le", low, high) if tie == 1 else less(low, high) + tie * equal(*out.args)
    return share, 1 - share


def _scale(a: Tensor, b: Tensor) -> Tensor:
    product = a * b
    if not math.isnan(product.sum()):
        return product
    return product.masked_fill((a == 0) | (b == 0), 0)


def _instruction(name: str) -> Callable[..., str]:
    return lambda code, *args: code.arithmetic(name, *args)


def _called(name: str) -> Callable[..., str]:
    return lambda code, *args: code.call(name, *args)


def _comparison(name: str, compare: Callable[..., Tensor], predicate: str, kind: type[Elementwise]) -> None:
    code = lambda code, a, b: code.select(code.compare(predicate, a, b), 1.0, 0.0)
    kind(name, lambda a, b: compare(a, b).to(torch.result_type(a, b)), code)


def _extreme(predicate: str) -> Callable[..., str]:
    return lambda code, a, b: code.select(code.either(code.compare(predicate, a, b), code.compare("uno", a, 0.0)), a, b)


def _scale_code(code: Code, a: str, b: str) -> str:
    has_zero = code.either(code.compare("oeq", a, 0.0), code.compare("oeq", b, 0.0))
    return code.select(has_zero, 0.0, code.arithmetic("fmul", a, b))


def _side_code(code: Code, a: str, b: str) -> str:
    otherwise = code.select(code.compare("olt", a, b), -1.0, code.select(code.compare("oeq", a, b), 0.0, math.nan))
    return code.select(code.compare("ogt", a, b), 1.0, otherwise)


def _sigmoid_code(code: Code, x: str) -> str:
    return code.arithmetic("fdiv", 1.0, code.arithmetic("fadd", code.call("exp", code.arithmetic("fneg", x)), 1.0))


def _softplus_code(code: Code, x: str) -> str:
    rest = code.call("log1p_of_share", code.call("exp", code.arithmetic("fneg", code.call("fabs", x))))
    return code.arithmetic("fadd", code.select(code.compare("ogt", x, 0.0), x, 0.0), rest)


def _function(
    name: str, slope: Callable[[Node, Node], Operand], *, singular: bool = False, code: Callable[..., str] | None = None
) -> None:
    """A function of one argument that has the same name in torch; `slope` gets the result and the argument."""
    Elementwise(name, getattr(torch, name), code or _called(name), lambda y, x: [slope(y, x)], singular=singular)


Elementwise("add", torch.add, _instruction("fadd"), lambda y, a, b: (1, 1))
Elementwise("sub", torch.sub, _instruction("fsub"), lambda y, a, b: (1, -1))
Elementwise("mul", torch.mul, _instruction("fmul"), lambda y, a, b: (b, a))
Elementwise("div", torch.div, _instruction("fdiv"), lambda y, a, b: (1 / b, -(y * (1 / b))), singular=True)
Elementwise("neg", torch.neg, _instruction("fneg"), lambda y, x: [-1])
Elementwise("scale", _scale, _scale_code, lambda y, a, b: (b, a))
Elementwise(
    "where",
    lambda condition, a, b: torch.where(condition.bool(), a, b),
    lambda code, condition, a, b: code.select(code.compare("une", condition, 0.0), a, b),
    lambda *_: (),
)
_comparison("lt", torch.lt, "olt", Less)
_comparison("le", torch.le, "ole", Elementwise)
_comparison("eq", torch.eq, "oeq", Elementwise)
Elementwise(
    "side",
    lambda a, b: torch.where(a == b, 0, torch.where((a - b).isnan(), math.nan, torch.sign(a - b))).to(a - b),
    _side_code,
)
Elementwise("floor", torch.floor, _called("floor"))
# x - y trunc(x / y) without rounding error. It only decides close cases, and has no derivative.
Elementwise("fmod", torch.fmod, _called("fmod"))
# A Python number, rounded to float32.
Elementwise("single", lambda x: x.float().to(x.dtype), lambda code, x: code.single(x))
Elementwise("larger", torch.maximum, _extreme("ogt"), lambda y, a, b: _extreme_partials(y, b, a))
Elementwise("smaller", torch.minimum, _extreme("olt"), lambda y, a, b: _extreme_partials(y, a, b))
_function("abs", lambda y, x: less(0, x) - less(x, 0), code=_called("fabs"))

Power("power", partials=_power_partials, singular=True)
Elementwise("pow", torch.pow, _called("pow"))
Elementwise("root", torch.sqrt, _called("sqrt"))
Detach("detach", partials=lambda y, x: [None])
Drift("drift", partials=lambda y, x: [1])
# Keeps its place in the graph, so that func can differentiate with respect to it.
Detach("mark", partials=lambda y, x: [1])

_function("exp", lambda y, x: y, singular=True)
_function("expm1", lambda y, x: apply("exp", x), singular=True)
_function("log", lambda y, x: 1 / x, singular=True)
_function("log1p", lambda y, x: 1 / (1 + x), singular=True)
_function("sin", lambda y, x: apply("cos", x))
_function("cos", lambda y, x: -apply("sin", x))
_function("tan", lambda y, x: 1 + y * y)
_function("asin", lambda y, x: power(1 - x * x, -0.5), singular=True)
_function("acos", lambda y, x: -power(1 - x * x, -0.5), singular=True)
_function("atan", lambda y, x: 1 / (1 + x * x))
_function("sinh", lambda y, x: apply("cosh", x), singular=True)
_function("cosh", lambda y, x: apply("sinh", x), singular=True)
_function("tanh", lambda y, x: 1 - y * y)
_function("asinh", lambda y, x: power(x * x + 1, -0.5))
_function("acosh", lambda y, x: power(x * x - 1, -0.5), singular=True)
_function("atanh", lambda y, x: 1 / (1 - x * x), singular=True)
_function("erf", lambda y, x: 2 / math.sqrt(math.pi) * apply("exp", -(x * x)))
_function("erfc", lambda y, x: -2 / math.sqrt(math.pi) * apply("exp", -(x * x)))
_function("lgamma", lambda y, x: digamma(x), singular=True)
_function("sigmoid", lambda y, x: y * (1 - y), code=_sigmoid_code)
Elementwise(
    "softplus", lambda x: torch.logaddexp(x, x.new_zeros(())), _softplus_code, lambda y, x: [apply("sigmoid", x)]
)
Elementwise("atan2", torch.atan2, _called("atan2"), lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)))
