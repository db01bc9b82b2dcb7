"""Packs the many small operations of a model that was typed entry by entry into a few operations on arrays.

The small nodes are taken apart into entries. Entries of the same operation and depth cannot depend on each other, so
they become one array node, whose arguments are gathers. Chains of sums and differences become one scatter. Brackets
are kept: the net rate of a fast reversible reaction is still formed before it is added to anything.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from .arrays import GATHER, MATMUL, SUM, gather, positions, scatter, starts_of, table
from .elementwise import Elementwise
from .node import CONSTANT, LEAF, OPS, Node, Op, Shape, ancestors, constant

# Up to this many small operations, straight-line code compiles in about a second and runs faster than loops.
MOST_UNPACKED = 1500
# A larger array gets a loop of its own in any case.
LARGEST_PACKED = 12
# Two terms are added faster by one elementwise operation than by a scatter.
SHORTEST_CHAIN = 3

ADD, SUB, MUL, NEG = (OPS[name] for name in ("add", "sub", "mul", "neg"))


class Dependence(IntEnum):
    """The most changeable thing that a value depends on.

    Unlike entries are not packed together, so that what is computed once per solve, or has no tangent, stays so.
    """

    NUMBERS = 0
    INPUTS = 1
    TIME = 2
    STATE = 3


@dataclass(eq=False, slots=True)
class Scalar:
    """One number of the graph.

    Attributes:
        inputs: a bit for each input that a derivative can reach from here.
        op: what computes it from `args`. None for an entry of an array that is kept whole.
        signs: for a chain of sums, the sign of each of `args`.
        home: the node that holds it, at the flat `position`: first in the old graph, if any, then in the new one.
    """

    dependence: Dependence
    inputs: int
    op: Op | None = None
    attr: Hashable = None
    args: list[Scalar] = field(default_factory=list)
    signs: list[int] | None = None
    readers: int = 0
    depth: int = 0
    home: Node | None = None
    position: int = 0


def vectorise(outputs: Sequence[Node], most_unpacked: int = MOST_UNPACKED) -> list[Node]:
    """`outputs` with their small operations packed, if there are more than `most_unpacked` of those."""
    nodes = ancestors(outputs)
    if sum(node.size for node in nodes if node.op is not GATHER and _is_small(node)) <= most_unpacked:
        return list(outputs)
    return _Packer(nodes, outputs).packed()


def _is_small(node: Node) -> bool:
    """Whether the node is taken apart into entries."""
    if not node.size:
        return False
    if node.op is GATHER:
        # A stack of many small parts counts too.
        return node.size <= LARGEST_PACKED * len(node.args)
    if node.op is SUM or node.op is MATMUL or isinstance(node.op, Elementwise):
        return all(part.size <= LARGEST_PACKED for part in (node, *node.args))
    return False


def _leaf_dependence(node: Node) -> Dependence:
    if node.attr[0] == "data" and node.attr[1] == 0:
        return Dependence.NUMBERS
    if node.attr[0] == "data":
        return Dependence.INPUTS
    if node.attr[0] == "row":
        return Dependence.STATE
    return Dependence.TIME


class _Packer:
    """One run of the pass: the entries of the old graph, and the new nodes as they are made."""

    def __init__(self, nodes: Sequence[Node], outputs: Sequence[Node]) -> None:
        self.outputs = outputs
        self.entries: dict[Node, list[Scalar]] = {}  # of each small node
        self.whole: dict[Node, Scalar] = {}  # for every other node, one entry that stands for all of its own
        self.steps: list[Scalar] = []  # what is to be computed, arguments first
        self.new: dict[Node, Node] = {}
        self.zero = Scalar(Dependence.NUMBERS, 0, home=constant(0))
        for node in nodes:
            if _is_small(node):
                self.entries[node] = self._take_apart(node)
            else:
                self._keep_whole(node)
        for node in outputs:
            for entry in self.entries.get(node, ()):
                entry.readers += 1

    def _step(self, op: Op | None, attr: Hashable, args: list[Scalar]) -> Scalar:
        step = Scalar(Dependence.NUMBERS, 0, op, attr, args)
        for arg in args:
            arg.readers += 1
            step.dependence = max(step.dependence, arg.dependence)
            step.inputs |= arg.inputs
        if op is not None and (op.discrete or op.name == "detach"):
            step.inputs = 0
        if op is ADD or op is MUL:
            args.sort(key=lambda arg: arg.dependence)
        self.steps.append(step)
        return step

    def _keep_whole(self, node: Node) -> None:
        args = [entry for arg in node.args for entry in self.entries.get(arg) or [self.whole[arg]]]
        step = self.whole[node] = self._step(None, None, args)
        step.home = node
        if node.op is LEAF:
            step.dependence = _leaf_dependence(node)
            if step.dependence is Dependence.INPUTS:
                step.inputs = 1 << node.attr[1]

    def _entry(self, node: Node, position: int) -> Scalar:
        if node in self.entries:
            return self.entries[node][position]
        array = self.whole[node]
        return Scalar(array.dependence, array.inputs, args=[array], home=node, position=position)

    def _spread(self, node: Node, shape: Shape) -> list[Scalar]:
        if node.shape == shape:
            return [self._entry(node, k) for k in range(node.size)]
        return [self._entry(node, k) for k in np.broadcast_to(positions(node.shape), shape).ravel().tolist()]

    def _added(self, terms: Sequence[Scalar]) -> Scalar:
        total = terms[0]
        for term in terms[1:]:
            total = self._step(ADD, None, [total, term])
        return total

    def _take_apart(self, node: Node) -> list[Scalar]:
        if node.op is GATHER:
            return self._gathered_entries(node)
        if node.op is SUM:
            [x] = node.args
            owner = np.broadcast_to(positions(node.shape), x.shape).ravel()
            terms = self._spread(x, x.shape)
            return [self._added([terms[i] for i in np.flatnonzero(owner == k)]) for k in range(node.size)]
        if node.op is MATMUL:
            return self._product_entries(node)
        operands = [self._spread(arg, node.shape) for arg in node.args]
        return [self._step(node.op, node.attr, list(args)) for args in zip(*operands, strict=True)]

    def _gathered_entries(self, node: Node) -> list[Scalar]:
        index = node.attr.array.ravel()
        owners, local = [0] * node.size, index
        if len(node.args) > 1:
            starts = starts_of(node.args)
            owners = (np.searchsorted(starts, index, side="right") - 1).tolist()
            local = index - starts[owners]
        entries = [self.zero] * node.size
        for k, read in enumerate(index.tolist()):
            if read >= 0:
                entries[k] = self._entry(node.args[owners[k]], int(local[k]))
        return entries

    def _product_entries(self, node: Node) -> list[Scalar]:
        a, b = node.args
        rows, columns = np.broadcast_arrays(
            positions(a.shape)[..., :, None, :], positions(b.shape).swapaxes(-1, -2)[..., None, :, :]
        )
        entries = []
        for row, column in zip(rows.reshape(node.size, -1), columns.reshape(node.size, -1), strict=True):
            pairs = zip(row.tolist(), column.tolist(), strict=True)
            entries.append(
                self._added([self._step(MUL, None, [self._entry(a, i), self._entry(b, j)]) for i, j in pairs])
            )
        return entries

    def packed(self) -> list[Node]:
        absorbed = _join_chains(self.steps)
        groups: dict[Hashable, list[Scalar]] = defaultdict(list)
        for step in self.steps:
            if step not in absorbed:
                step.depth = 1 + max((_producer(arg).depth for arg in step.args), default=0)
                groups[_group_key(step)].append(step)
        for group in sorted(groups.values(), key=lambda group: group[0].depth):
            first = group[0]
            if first.op is None:
                assert first.home is not None
                self._rebuild(first.home)
                continue
            shape: Shape = (len(group),)
            if first.signs is not None:
                pack = self._chains(group)
            else:
                assert isinstance(first.op, Elementwise)
                if len(group) == 1:
                    shape = ()
                operands = zip(*(step.args for step in group), strict=True)
                pack = first.op.build([self._gather(operand, shape) for operand in operands], first.attr)
            for position, step in enumerate(group):
                step.home, step.position = pack, position
        return [self._node(node) for node in self.outputs]

    def _rebuild(self, node: Node) -> None:
        args = tuple(self._node(arg) for arg in node.args)
        self.new[node] = node
        if args != node.args:
            self.new[node] = node.op.rebuild(node, args)

    def _node(self, old: Node) -> Node:
        if old not in self.new:
            self.new[old] = self._gather(self.entries[old], old.shape)
        return self.new[old]

    def _gather(self, entries: Sequence[Scalar], shape: Shape) -> Node:
        starts: dict[Node, int] = {}
        index, size = [], 0
        for entry in entries:
            home = entry.home
            assert home is not None
            if entry.op is None and entry is not self.zero:
                home = self.new[home]
            if home not in starts:
                starts[home] = size
                size += home.size
            index.append(starts[home] + entry.position)
        return gather(list(starts), np.reshape(index, shape))

    def _chains(self, chains: Sequence[Scalar]) -> Node:
        # All first terms, then all second terms and so on: an addition then rarely waits for the one before it.
        places = sorted((rank, owner) for owner, chain in enumerate(chains) for rank in range(len(chain.args)))
        terms = self._gather([chains[owner].args[rank] for rank, owner in places], (len(places),))
        signs = np.concatenate([chain.signs or [] for chain in chains])
        firsts = np.cumsum([0] + [len(chain.args) for chain in chains])
        ranks, owners = np.array(places).T
        if signs.min() < 0:
            terms = terms * table(signs[firsts[owners] + ranks])
        return scatter(terms, owners, (len(chains),))


def _producer(entry: Scalar) -> Scalar:
    """The step after which the entry is known."""
    if entry.op is None and entry.args and entry.args[0].home is entry.home:
        return entry.args[0]
    return entry


def _join_chains(steps: Sequence[Scalar]) -> set[Scalar]:
    """Turn each long chain ((a + b) - c) + ... into one step with signs. Returns the steps that this replaces."""
    absorbed: set[Scalar] = set()
    for step in reversed(steps):
        if step in absorbed or step.op not in (ADD, SUB):
            continue
        terms, signs, links = [], [], []
        link = step
        while True:
            head, term = link.args
            if link.op is ADD and _continues(term, step) and not _continues(head, step):
                head, term = term, head
            terms.append(term)
            signs.append(-1 if link.op is SUB else 1)
            if not _continues(head, step):
                break
            links.append(link := head)
        terms.append(head)
        signs.append(1)
        if len(terms) < SHORTEST_CHAIN:
            continue
        for k, term in enumerate(terms):
            if term.op is NEG and term.readers == 1:
                links.append(term)
                terms[k], signs[k] = term.args[0], -signs[k]
        step.args, step.signs = terms[::-1], signs[::-1]
        absorbed.update(links)
    return absorbed


def _continues(entry: Scalar, chain: Scalar) -> bool:
    return entry.op in (ADD, SUB) and entry.readers == 1 and entry.dependence == chain.dependence


def _group_key(step: Scalar) -> Hashable:
    """Steps with equal keys are packed together."""
    if step.op is None:
        return step
    if step.signs is not None:
        return step.depth, step.dependence
    key: list[Hashable] = [step.depth, step.op, step.attr, *(arg.dependence for arg in step.args)]
    if step.op.singular and step.dependence is not Dependence.STATE:
        # The slope may be infinite, and must not meet the zero tangent of an input that is not differentiated.
        key += [arg.inputs for arg in step.args]
    if step.op.name == "power":
        # A known exponent compiles to products and roots.
        exponent = step.args[1].home
        if exponent is not None and exponent.op is CONSTANT:
            key.append(exponent.attr)
    return tuple(key)
