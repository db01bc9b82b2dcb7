"""Where a graph is not smooth: at a switch its value may jump, at a kink only its slope."""

from .arrays import SEARCH
from .elementwise import equal, less, side, where
from .node import Node, constant

# The size of a margin that has only just run out. float32 can hold it.
JUST_SPENT = 1e-30
# Marks the comparison that stops a nonnegative state. It is that of max(the state, its slope) with zero.
FLOOR = "floor"


def is_floor(node: Node) -> bool:
    return node.op.name == "side" and node.attr == FLOOR


def is_switch(node: Node) -> bool:
    return (node.op.name in ("side", "floor") or node.op is SEARCH) and any(arg.moving for arg in node.args)


def is_kink(node: Node) -> bool:
    return node.moving and (node.op.name == "abs" or (node.op.name in ("larger", "smaller") and node.attr[1]))


def is_ramp(node: Node) -> bool:
    """Whether this is a clamp from both sides, whose other kink is its first argument."""
    return is_kink(node) and is_kink(node.args[0]) and {node.op.name, node.args[0].op.name} == {"larger", "smaller"}


def kink_as_switch(node: Node) -> Node:
    if node.op.name == "abs":
        return side(node.args[0], constant(0)) * node.args[0]
    a, b = node.args
    order = side(a, b) if node.op.name == "larger" else side(b, a)
    tie = node.attr[0]
    return where(less(0, order), a, where(equal(order, 0), tie * a + (1 - tie) * b, b))
