"""Forward and reverse differentiation of graphs."""

from collections.abc import Mapping, Sequence

import numpy as np

from .arrays import Scattered, concatenate, matvec, reshape, scatter, transpose
from .node import Node, Op, ancestors, constant, make

# A cotangent that covers more than this share of an array is scattered on its own.
LARGE_SHARE = 0.25


def jvp(outputs: Sequence[Node], seeds: Mapping[Node, Node], many: bool = False) -> list[Node]:
    """The tangents of `outputs`, given those of some nodes."""
    tangents = dict(seeds)
    for node in ancestors(outputs):
        if node in tangents or node.op.discrete:
            continue
        incoming = [tangents.get(arg) for arg in node.args]
        if any(incoming):
            tangent = node.op.jvp(node, incoming, many)
            if tangent is not None and not tangent.equals(0):
                tangents[node] = tangent
    return [tangents.get(node) or constant(0, node.shape) for node in outputs]


def vjp(outputs: Sequence[Node], cotangents: Sequence[Node], inputs: Sequence[Node]) -> list[Node]:
    """The cotangents of `inputs`."""
    order = ancestors(outputs)
    parts: dict[Node, list[Node | Scattered]] = {node: [] for node in inputs}
    for node in order:
        if not node.op.discrete and any(arg in parts for arg in node.args):
            parts.setdefault(node, [])
    for node, cotangent in zip(outputs, cotangents, strict=True):
        parts.get(node, []).append(cotangent)
    for node in reversed(order):
        wanted = [arg in parts for arg in node.args]
        if parts.get(node) and any(wanted):
            parts[node] = [cotangent := _added(node, parts[node])]
            if not cotangent.equals(0):
                for arg, part in zip(node.args, node.op.vjp(node, cotangent, wanted), strict=True):
                    if part is not None and arg in parts:
                        parts[arg].append(part)
    return [_added(node, parts[node]) for node in inputs]


def _added(node: Node, parts: Sequence[Node | Scattered]) -> Node:
    result = constant(0, node.shape)
    small = []
    for part in parts:
        if isinstance(part, Node):
            result += part
        elif part.values.size > LARGE_SHARE * node.size:
            result += scatter(part.values, np.asarray(part.where), node.shape)
        else:
            # One array for each entry read would cost the square of the size.
            small.append(part)
    if small:
        index = np.concatenate([np.ravel(part.where) for part in small])
        result += scatter(concatenate([part.values for part in small]), index, node.shape)
    return result


class Supplied(Op):
    """A value with Jacobians that the user wrote.

    The arguments are the value, `attr` Jacobians, the leaves that those belong to, and the other leaves,
    for which the value is differentiated as usual.
    """

    def settle(self, node: Node) -> Node:
        return node.args[0]

    def jvp(self, node: Node, tangents: Sequence[Node | None], many: bool) -> Node:
        n = node.attr
        others = {x: d for x, d in zip(node.args[1 + 2 * n :], tangents[1 + 2 * n :], strict=True) if d}
        [result] = jvp(node.args[:1], others, many)
        for jacobian, tangent in zip(node.args[1 : 1 + n], tangents[1 + n :], strict=False):
            if tangent is not None:
                result += reshape(matvec(jacobian, tangent), node.shape)
        return result

    def vjp(self, node: Node, cotangent: Node, wanted: Sequence[bool]) -> list[Node | None]:
        n = node.attr
        parts: dict[Node, Node] = {}
        for jacobian, x in zip(node.args[1 : 1 + n], node.args[1 + n :], strict=False):
            parts[x] = reshape(matvec(transpose(reshape(jacobian, (node.size, x.size))), cotangent), x.shape)
        others = [x for x, want in zip(node.args[1 + 2 * n :], wanted[1 + 2 * n :], strict=True) if want]
        parts.update(zip(others, vjp(node.args[:1], [cotangent], others), strict=True))
        return [parts.get(x) if k > n else None for k, x in enumerate(node.args)]


SUPPLIED = Supplied("supplied")


def with_jacobians(value: Node, jacobians: Mapping[Node, Node], leaves: Sequence[Node]) -> Node:
    """`value`, differentiated by `jacobians[leaf]` where there is one."""
    others = [x for x in leaves if x not in jacobians]
    return make(SUPPLIED, [value, *jacobians.values(), *jacobians, *others], value.shape, len(jacobians))
