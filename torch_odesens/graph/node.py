"""Nodes of an expression graph. Equal expressions are one object, which removes common subexpressions."""

from __future__ import annotations

import itertools
import math
import weakref
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

Shape = tuple[int, ...]


class Op:
    """What a node computes. Tangents and cotangents that are known to be zero are `None`."""

    name: str
    discrete = False  # the result is piecewise constant
    singular = False  # finite arguments may give NaN or infinity

    def __init__(self, name: str) -> None:
        self.name = name
        OPS[name] = self

    def build(self, args: list[Node], attr: Hashable) -> Node:
        """A new node, simplified. Only an elementwise operation can tell its shape from its arguments."""
        raise NotImplementedError

    def rebuild(self, node: Node, args: Sequence[Node]) -> Node:
        """`node` with other arguments, simplified."""
        return make(self, args, node.shape, node.attr)

    def settle(self, node: Node) -> Node:
        """What `node` becomes once no more derivatives will be taken."""
        return node

    def jvp(self, node: Node, tangents: Sequence[Node | None], many: bool) -> Node | None:
        """The tangent of `node`. `many` says that it will be evaluated in many directions."""
        return None

    def vjp(self, node: Node, cotangent: Node, wanted: Sequence[bool]) -> Sequence[Any]:
        """The cotangents of the arguments."""
        return [None] * len(node.args)


OPS: dict[str, Op] = {}
CONSTANT = Op("constant")
LEAF = Op("leaf")


class Node:
    """An array expression.

    Attributes:
        varying: it depends on time or state.
        moving: it does so continuously.
        from_state: it depends on the state.
        risky: it may be NaN or infinite at some states, so that multiplying it by a zero tangent needs care.
        serial: counts nodes as they are made, so a node's is above those of its arguments.
    """

    __slots__ = (
        "__weakref__", "_starts", "args", "attr", "from_state", "moving", "op", "risky", "serial", "shape", "size",
        "varying",
    )  # fmt: skip
    __array_ufunc__ = None

    def __init__(self, op: Op, args: tuple[Node, ...], shape: Shape, attr: Any) -> None:
        self.op, self.args, self.shape, self.attr = op, args, shape, attr
        self.size: int = math.prod(shape)
        self.serial: int = next(_serials)
        self._starts: list[int] | None = None
        from_state = op is LEAF and attr[0] == "row"
        moving = varying = from_state or (op is LEAF and attr[0] in ("time", "clock"))
        risky = False
        for arg in args:
            from_state |= arg.from_state
            moving |= arg.moving
            varying |= arg.varying
            risky |= arg.risky
        self.from_state: bool = from_state
        self.varying: bool = varying
        self.moving: bool = moving and not op.discrete
        self.risky: bool = not op.discrete and (risky or (op.singular and moving))

    @property
    def starts(self) -> list[int]:
        """Where each argument begins when they are flattened and laid end to end, and where the last ends."""
        if self._starts is None:
            self._starts = [0, *itertools.accumulate(arg.size for arg in self.args)]
        return self._starts

    def equals(self, value: float) -> bool:
        return self.op is CONSTANT and self.attr == value

    def __add__(self, other: Operand) -> Node:
        return _arithmetic("add", self, other)

    def __sub__(self, other: Operand) -> Node:
        return _arithmetic("sub", self, other)

    def __rsub__(self, other: Operand) -> Node:
        return apply("sub", other, self)

    def __mul__(self, other: Operand) -> Node:
        return _arithmetic("mul", self, other)

    def __truediv__(self, other: Operand) -> Node:
        return _arithmetic("div", self, other)

    def __rtruediv__(self, other: Operand) -> Node:
        return apply("div", other, self)

    def __neg__(self) -> Node:
        return apply("neg", self)

    __radd__ = __add__
    __rmul__ = __mul__


Operand = Node | float
_serials = itertools.count()
_interned: weakref.WeakValueDictionary[Hashable, Node] = weakref.WeakValueDictionary()


def make(op: Op, args: Sequence[Node], shape: Sequence[int], attr: Hashable = None) -> Node:
    key = (op, tuple([arg.serial for arg in args]), tuple(shape), attr)
    node = _interned.get(key)
    if node is None:
        node = _interned[key] = Node(op, tuple(args), tuple(shape), attr)
    return node


def constant(value: float, shape: Sequence[int] = ()) -> Node:
    """An array that holds `value` everywhere."""
    return make(CONSTANT, (), shape, float(value))


def leaf(shape: Sequence[int], *name: Hashable) -> Node:
    """An input. `model.program` lists the names that the engines know."""
    return make(LEAF, (), shape, name)


def as_node(x: Operand) -> Node:
    if isinstance(x, Node):
        return x
    return constant(x)


def apply(name: str, *args: Operand, attr: Hashable = None) -> Node:
    """The elementwise operation `name`, with broadcasting."""
    return OPS[name].build([as_node(arg) for arg in args], attr)


def _arithmetic(name: str, a: Node, b: object) -> Any:
    """Leaves a complex operand to its own methods."""
    if isinstance(b, Node):
        return OPS[name].build([a, b], None)
    if isinstance(b, float | int):
        return apply(name, a, b)
    return NotImplemented


def ancestors(outputs: Iterable[Node]) -> list[Node]:
    """All the nodes that `outputs` need, arguments first."""
    seen: set[Node] = set()
    order = []
    stack = [(node, False) for node in reversed(list(outputs))]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            stack += [(arg, False) for arg in reversed(node.args) if arg not in seen]
    return order


def rewrite(outputs: Sequence[Node], rule: Callable[[Node, Node], Node]) -> list[Node]:
    """Replace each node by `rule(node, node with its arguments replaced)`."""
    new: dict[Node, Node] = {}
    for node in ancestors(outputs):
        args = tuple([new[arg] for arg in node.args])
        if args == node.args:
            new[node] = rule(node, node)
        else:
            new[node] = rule(node, node.op.rebuild(node, args))
    return [new[node] for node in outputs]


def substitute(outputs: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    return rewrite(outputs, lambda old, new: replacements.get(old, new))


def settle(outputs: Sequence[Node]) -> list[Node]:
    """Remove the operations that exist only to steer differentiation."""
    return rewrite(outputs, lambda _, node: node.op.settle(node))
