"""The root of a sum of squares: the length of a vector, which has a kink where the vector passes through zero.

There, and in general only there, two fixed projections p and q of the vector change sign together. So |p| and |q|
stand for the kink. While the solver holds both past their crossing they are negative, and the length is given
their sign: that is its smooth continuation. If they are not located, `Less.settle` removes all of this.
"""

import math

import numpy as np

from .arrays import GATHER, MATMUL, SUM, gather, matmul, positions, reshape, table
from .elementwise import less, power, where
from .kinks import kink_as_switch
from .node import CONSTANT, Node, apply, constant

# Entry k of the vector is projected along the angle k times this. Its multiples keep clear of each other and
# of the axes, as the golden ratio is the number worst approximated by fractions.
_TURN = math.pi * (3 - math.sqrt(5))

# Each switch costs restarts. More lengths at once are those of a network of springs or of a layer, which stay
# clear of zero, and they remain kinks.
MOST_DIVISORS = 16


def length_power(x: Node, exponent: Node) -> Node:
    """`power`, which knows a length when it makes one and when it gets one."""
    if exponent.op is not CONSTANT:
        return power(x, exponent)
    if abs(exponent.attr) >= 2:
        # At zero this has two derivatives, or no value.
        if x.op is GATHER and len(x.args) == 1 and _is_root(_unsigned(x.args[0])) and not exponent.shape:
            index = x.attr.array
            if index.min() >= 0:
                return gather([length_power(x.args[0], exponent)], index)
        return power(_unsigned(x), exponent)
    if exponent.attr == -1:
        return power(as_divisor(x), exponent)
    if abs(exponent.attr) != 0.5 or not x.moving:
        return power(x, exponent)
    if x.op.name == "mul" and x.args[0] is x.args[1] and not exponent.shape:
        return length_power(apply("abs", x.args[0]), constant(2 * exponent.attr))
    if exponent.attr < 0:
        return as_divisor(through_zero(power(x, exponent), x))
    return through_zero(power(x, exponent), x)


def as_divisor(x: Node) -> Node:
    """If x is a length, the same with switches for its kinks: a quotient such as v / |v| jumps there."""
    if not x.moving:
        return x
    if x.op is GATHER and len(x.args) == 1:
        divisor = as_divisor(x.args[0])
        if divisor is not x.args[0]:
            return GATHER.rebuild(x, [divisor])
    elif x.op.name == "abs":
        return kink_as_switch(x)
    elif _unsigned(x) is not x and x.size <= MOST_DIVISORS:
        p, q = (kink_as_switch(test.args[0]) for test in x.args[0].args)
        return where(less(p, 0) * less(q, 0), *x.args[1:])
    return x


def through_zero(value: Node, squares: Node) -> Node:
    """`value`, with its sign turned while the solver holds the vector of `squares` past zero."""
    order = _terms(squares)
    if order is None or not squares.moving:
        return value
    p, q = (apply("abs", _projection(order, function)) for function in ("cos", "sin"))
    return where(less(p, 0) * less(q, 0), -value, value)


def is_sum_of_squares(x: Node) -> bool:
    """Or of their powers."""
    while x.op.name == "power" or (len(_summands(x)) == 1 and _base(x) is None):
        x = x.args[0] if x.op.name == "power" else _summands(x)[0]
    return _terms(x) is not None


def _is_root(x: Node) -> bool:
    return x.op.name == "power" and x.args[1].equals(0.5)


def _unsigned(x: Node) -> Node:
    """The inverse of `through_zero`."""
    if x.op.name == "where" and x.args[1].op.name == "neg" and x.args[1].args[0] is x.args[2]:
        tests = x.args[0].args
        if tests and all(test.op.name == "lt" and test.args[0].op.name == "abs" for test in tests):
            return x.args[2]
    return x


def _base(node: Node) -> Node | None:
    """A multiple of x, if the node is x * x, (k * x) * x or x @ x."""
    if node.op is MATMUL and node.size == 1 and reshape(node.args[0], node.args[1].shape) is node.args[1]:
        return node.args[1]
    if node.op.name != "mul":
        return None
    for x, other in (node.args, node.args[::-1]):
        if other is x:
            return x
        if other.op.name == "mul" and [arg for arg in other.args if arg.moving] == [x]:
            return other
    return None


def _summands(node: Node) -> list[Node]:
    """The arguments of which the node is a weighted sum; none if it is not one."""
    if node.op in (SUM, GATHER) or node.op.name == "add":
        return list(node.args)
    if node.op.name == "div" and not node.args[1].moving:
        return [node.args[0]]
    if node.op.name == "mul" and node.args[0].moving != node.args[1].moving:
        return [arg for arg in node.args if arg.moving]
    return []


def _terms(squares: Node) -> list[Node] | None:
    """The squares and their partial sums, arguments first; None if anything else is added."""
    seen, pending = {squares}, [squares]
    while pending:
        node = pending.pop()
        if _base(node) is None:
            summands = _summands(node)
            if not summands:
                return None
            pending += set(summands) - seen
            seen.update(summands)
    return sorted(seen, key=lambda node: node.serial)


def _projection(terms: list[Node], function: str) -> Node:
    """The sum, with a multiple of x in place of each x * x."""
    projected: dict[Node, Node] = {}
    count = 1
    for node in terms:
        base = _base(node)
        if base is None:
            projected[node] = node.op.rebuild(node, [projected.get(arg, arg) for arg in node.args])
            continue
        weights = apply(function, _TURN * table(np.asarray(count + positions(base.shape))))
        count += base.size
        if node.op is MATMUL:
            projected[node] = matmul(reshape(weights, node.args[0].shape), base)
        else:
            projected[node] = weights * base
    return projected[terms[-1]]
