"""Nets out the terms of a sum that differ only by a constant factor, as those of a catalyst do: -v + v.

Their values cancel exactly. Their cotangents do not, once they are added to a far smaller one, and the rounding that is
left is noise which no step of the adjoint can resolve.
"""

from collections import Counter
from collections.abc import Hashable
from typing import NamedTuple

from .arrays import GATHER, MATMUL, broadcast, matmul
from .node import Node, ancestors, constant, rewrite

_SUMS = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}
# A product of more factors is a power written out, or no reaction's rate.
MOST_FACTORS = 16


class Term(NamedTuple):
    """A constant `coefficient` times the varying `factors`, over the varying `divisors`."""

    coefficient: Node
    factors: tuple[Node, ...]
    divisors: tuple[Node, ...] = ()

    @property
    def key(self) -> Hashable:
        return tuple(tuple(sorted(x.serial for x in nodes)) for nodes in (self.factors, self.divisors))

    def build(self) -> Node:
        result = self.coefficient
        for factor in self.factors:
            result *= factor
        for divisor in self.divisors:
            result /= divisor
        return result


def _as_term(node: Node, known: dict[Node, Term]) -> Term:
    """`known` has those of its arguments."""
    if not node.varying:
        return Term(node, ())
    if node.op.name == "neg":
        return known[node.args[0]]._replace(coefficient=-known[node.args[0]].coefficient)
    if node.op.name in ("mul", "div"):
        a, b = (known[arg] for arg in node.args)
        if len(a.factors + a.divisors + b.factors + b.divisors) <= MOST_FACTORS:
            if node.op.name == "mul":
                return Term(a.coefficient * b.coefficient, a.factors + b.factors, a.divisors + b.divisors)
            if not node.args[1].varying:
                return a._replace(coefficient=a.coefficient / node.args[1])
            return a._replace(divisors=(*a.divisors, node.args[1]))
    return Term(constant(1), (node,))


def _net_products(node: Node) -> Node:
    """P @ v - R @ v, with the stoichiometry of products and of reactants, as (P - R) @ v."""
    a, b = node.args
    if a.op is GATHER and b.op is GATHER and a.attr == b.attr and len(a.args) == len(b.args) == 1:
        inner = node.op.build([*a.args, *b.args], None) if a.args[0].shape == b.args[0].shape else None
        if inner is not None and a.args[0].op is MATMUL and (netted := _net_products(inner)) is not inner:
            return GATHER.rebuild(a, [netted])
    if a.op is MATMUL and b.op is MATMUL:
        for shared, own in (0, 1), (1, 0):
            pair = [a.args[own], b.args[own]]
            if a.args[shared] is b.args[shared] and pair[0].shape == pair[1].shape and not any(x.varying for x in pair):
                factors = [a.args[shared], node.op.build(pair, None)]
                return matmul(factors[shared], factors[own])
    return node


def net_terms(graph: Node) -> Node:
    """The same function. Sums without like terms stay as they are written."""
    nodes = ancestors([graph])
    readers = Counter(arg for node in nodes for arg in node.args)
    # What is compared keeps its NaN, as in x - x == 0.
    compared = set(ancestors(node for node in nodes if node.op.discrete))
    is_sum = lambda node: node.varying and node.op.name in _SUMS and node not in compared
    inner = {arg for node in nodes if is_sum(node) for arg in node.args if is_sum(arg) and readers[arg] == 1}
    rebuilt: dict[Node, Node] = {}
    terms: dict[Node, Term] = {}

    def netted(old: Node, new: Node) -> Node:
        if is_sum(old) and len(new.args) == 2 and is_sum(new):
            new = _net_products(new)
        if is_sum(old) and is_sum(new) and old not in inner:
            new = collected(old) or new
        rebuilt[old] = new
        return new

    def term_of(node: Node) -> Term:
        pending = [node]
        while pending:
            top = pending[-1]
            is_product = top.varying and top.op.name in ("mul", "div", "neg")
            missing = [arg for arg in top.args if arg not in terms] if is_product else []
            pending += missing
            if not missing:
                terms[pending.pop()] = _as_term(top, terms)
        return terms[node]

    def collected(root: Node) -> Node | None:
        like: dict[Hashable, list[tuple[int, Node]]] = {}
        pending = [(1, root)]
        while pending:
            sign, node = pending.pop()
            if node is root or node in inner:
                pending += reversed([(sign * s, arg) for s, arg in zip(_SUMS[node.op.name], node.args, strict=True)])
            else:
                like.setdefault(term_of(rebuilt[node]).key, []).append((sign, rebuilt[node]))
        if all(len(group) == 1 or not group[0][1].varying for group in like.values()):
            return None
        result = constant(0)
        for (sign, node), *others in like.values():
            if others:
                parts = [s * terms[x].coefficient for s, x in [(sign, node), *others]]
                sign, node = 1, terms[node]._replace(coefficient=sum(parts, constant(0))).build()
            result = result + node if sign > 0 else result - node
        return broadcast(result, root.shape)

    return rewrite([graph], netted)[0]
