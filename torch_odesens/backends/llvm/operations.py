"""The code of each operation of the graph. Small arrays are unrolled, and large ones are loops."""

import contextlib
import functools
import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np

from ...graph.arrays import GATHER, MATMUL, SCATTER, Index, positions, row_major, starts_of
from ...graph.elementwise import Elementwise
from ...graph.node import CONSTANT, LEAF, OPS, Node, Shape
from ...model.program import TANGENT, Program
from . import loops
from .emitter import WORK, Address, Emitter, Indexed, Place, Scalar, View, entry_size

# An array of up to this many entries lives in registers, where its zeros and common subexpressions vanish.
UNROLLED = 12
# The most multiplications in a matrix product that is written out.
UNROLLED_PRODUCTS = 100
# The longest chain of operations in one loop. It bounds the recursion that writes the loop's body.
DEEPEST_FUSION = 50
# A gather from many sources is one loop through a table, unless its runs are this long on average.
SHORTEST_RUN = loops.SHORTEST_VECTORISED
# So few entries of a source are moved one by one, without a loop.
MOST_MOVED_SINGLY = 2

# These gain more from a vectorised loop than a separate loop through a table costs.
WORTH_VECTORISING = {"exp", "expm1", "tanh", "sigmoid", "softplus", "root"}
# Their long chains of instructions overlap well only in a loop of at least this length.
SHORTEST_COSTLY_ROW = 128

ADD, MUL = cast(Elementwise, OPS["add"]), cast(Elementwise, OPS["mul"])

# Where the entries of a node are.
Value = list[Scalar] | View | Indexed


class Part(NamedTuple):
    """What one argument gives to a gather: the entries at `slots` of the result are its entries `reads`."""

    source: Node
    slots: np.ndarray
    reads: np.ndarray


def is_unrolled_product(node: Node) -> bool:
    return node.op is MATMUL and node.size <= UNROLLED and node.size * node.args[0].shape[-1] <= UNROLLED_PRODUCTS


def _fusable(program: Program) -> set[Node]:
    """Large elementwise nodes and gathers that are computed inside the loop of their only reader."""
    stages = program.stages
    readers = Counter(arg for node in stages for arg in set(node.args))
    readers.update(piece for level in program.levels for piece in level)
    depth: dict[Node, int] = {}
    fused = set()
    for node in stages:
        if node.size <= UNROLLED:
            continue
        if isinstance(node.op, Elementwise):
            shape = node.shape
        elif node.op is SCATTER and loops.is_irregular(node.attr.array):
            shape = node.args[0].shape
        else:
            continue
        depth[node] = 1
        for arg in node.args:
            if readers[arg] > 1 or arg.shape != shape or stages[arg] != stages[node]:
                continue
            if arg.op is GATHER:
                fused.add(arg)
            elif isinstance(arg.op, Elementwise) and depth.get(arg, DEEPEST_FUSION) < DEEPEST_FUSION:
                fused.add(arg)
                depth[node] = max(depth[node], 1 + depth[arg])
    return fused - _in_the_way_of_vectors(list(stages), fused)


def _in_the_way_of_vectors(nodes: Sequence[Node], fused: set[Node]) -> set[Node]:
    """The fusions that would bring a table into a loop that is worth vectorising, or break it into short rows."""
    loop_of: dict[Node, Node] = {}
    for node in reversed(nodes):
        for arg in fused.intersection(node.args):
            loop_of[arg] = loop_of.get(node, node)
    costly = {loop_of.get(node, node) for node in nodes if node.op.name in WORTH_VECTORISING}
    gathers = {node for node, loop in loop_of.items() if node.op is GATHER and loop in costly}
    in_rows = {loop_of.get(node, node) for node in nodes if _repeats_along_short_rows(node)}
    functions = [node for node in nodes if node.op.name in WORTH_VECTORISING and loop_of.get(node, node) in in_rows]
    apart = {x for node in functions for x in (node, *node.args) if x.op is not GATHER}
    return gathers | apart | {loop.args[0] for loop in costly if loop.op is SCATTER}


def _repeats_along_short_rows(node: Node) -> bool:
    if not isinstance(node.op, Elementwise) or node.size <= UNROLLED or node.shape[-1] >= SHORTEST_COSTLY_ROW:
        return False
    return any(1 < arg.size < node.size for arg in node.args)


class NodeWriter:
    """Writes the code of a program's nodes, and remembers where each one's value is.

    Attributes:
        wide: the nodes now being written are tangents, several at once in the lanes of vectors.
        zero: a place in the work space that must be given zeros before any node runs.
    """

    def __init__(self, e: Emitter, program: Program) -> None:
        self.e, self.stages = e, program.stages
        self.values: dict[Node, Value] = {}
        self.wide = False
        self.zero = e.buffer((), wide=True)
        self._input_starts = [0, *itertools.accumulate(node.size for node in program.inputs)]
        self._fused = _fusable(program)

    def emit(self, nodes: Sequence[Node]) -> None:
        """Compute `nodes`. The caller has set the values of the leaves that belong to a tangent."""
        for node in nodes:
            if node.op is CONSTANT or (node.op is LEAF and self.stages[node] == TANGENT):
                continue
            if not isinstance(node.op, Elementwise):
                self.values[node] = getattr(self, f"_{node.op.name}")(node)
            elif node not in self._fused:
                self.values[node] = self._elementwise(node)

    def store(self, node: Node, out: View) -> None:
        """Write the node's entries to the contiguous `out`."""
        e = self.e
        if self._unrolled(node):
            for k, scalar in enumerate(self._scalars(node)):
                e.store(scalar, e.at(out.base, out.offset + k * entry_size(out.wide)), out.wide)
        elif node.op is CONSTANT:
            loops.fill(e, node.size, out, node.attr)
        else:
            loops.copy(e, node.shape, out, self.view(node))

    def view(self, node: Node) -> View:
        """The node as a strided array, which it is stored as if need be."""
        if node.op is CONSTANT:
            return View(self.e.table(np.array([node.attr])), 0, (0,) * len(node.shape))
        value = self.values[node]
        if isinstance(value, View):
            return value
        if isinstance(value, list) and len(value) == 1 and isinstance(value[0], Place):
            return View(value[0].base, value[0].offset, (0,) * len(node.shape), value[0].wide)
        if isinstance(value, list):
            return self._stored(node)
        out = self.e.buffer(node.shape, value.wide)
        loops.copy(self.e, node.shape, out, value)
        return out

    def _stored(self, node: Node) -> View:
        out = self.e.buffer(node.shape, self.wide and self.stages[node] == TANGENT)
        self.store(node, out)
        return out

    def _unrolled(self, node: Node) -> bool:
        return node.size <= UNROLLED or isinstance(self.values.get(node), list)

    def _scalar(self, node: Node, position: int) -> Scalar:
        if node.op is CONSTANT:
            return node.attr
        value = self.values[node]
        if isinstance(value, list):
            return value[position]
        if isinstance(value, Indexed):
            return Place(value.base, int(value.offsets[position]), value.wide)
        offset = value.offset
        for n, stride in zip(reversed(node.shape), reversed(value.strides), strict=True):
            position, along = divmod(position, n)
            offset += along * stride
        return Place(value.base, offset, value.wide)

    def _scalars(self, node: Node) -> list[Scalar]:
        return [self._scalar(node, k) for k in range(node.size)]

    def _spread(self, node: Node, shape: Shape) -> list[Scalar]:
        """The node's entries, broadcast to `shape`."""
        scalars = self._scalars(node)
        if node.shape == shape:
            return scalars
        return [scalars[k] for k in np.broadcast_to(positions(node.shape), shape).flat]

    def _pointer(self, node: Node) -> str:
        """The address of the node's entries in order."""
        view = self.view(node)
        axes = zip(view.strides, row_major(node.shape), node.shape, strict=True)
        if any(stride != in_order and n > 1 for stride, in_order, n in axes):
            view = self._stored(node)
        return self.e.start(view)

    def _leaf(self, node: Node) -> Value:
        if node.attr[0] == "time":
            return ["%t"]
        kind, number = node.attr[:2]
        if kind == "row":
            return View(f"%bank{number}", 0, row_major(node.shape))
        if kind == "data":
            return View("%data", self._input_starts[number], row_major(node.shape))
        return View("%controls", number, row_major(node.shape))

    def _table(self, node: Node) -> Value:
        values = node.attr.array.astype(np.float64)
        if node.size <= UNROLLED:
            return values.ravel().tolist()
        return View(self.e.table(values), 0, row_major(node.shape))

    def _elementwise(self, node: Node) -> Value:
        if node.size <= UNROLLED:
            operands = [self._spread(arg, node.shape) for arg in node.args]
            return [self.e.compute(cast(Elementwise, node.op), args) for args in zip(*operands, strict=True)]
        out = self.e.buffer(node.shape, self.wide)
        with self._each_entry(node, out) as (value, address):
            self.e.store(value, address, out.wide)
        return out

    def _operands(self, root: Node) -> dict[Node, Scalar | View | Indexed]:
        """What the loop over `root` reads, once the nodes that are fused into it are computed there."""
        operands: dict[Node, Scalar | View | Indexed] = {}
        pending = [root]
        while pending:
            node = pending.pop()
            value = self.values.get(node)
            if node in operands:
                continue
            if isinstance(node.op, Elementwise) and (node is root or node in self._fused):
                pending.extend(node.args)
            elif node.op is CONSTANT:
                operands[node] = node.attr
            elif node.size == 1:
                operands[node] = self.e.use(self._scalar(node, 0))
            elif isinstance(value, Indexed):
                operands[node] = value
            else:
                operands[node] = self.view(node).expanded(node.shape, root.shape)
        return operands

    @contextlib.contextmanager
    def _each_entry(self, root: Node, beside: View, indexed: bool = False) -> Iterator[tuple[Scalar, str]]:
        """Loop over `root`, giving each entry and the matching address in the view `beside`."""
        e, operands = self.e, self._operands(root)
        views: dict[Node, View] = {}
        for node, operand in operands.items():
            if isinstance(operand, Indexed):
                views[node], indexed = e.offset_table(operand.offsets, root.shape), True
            elif isinstance(operand, View):
                views[node] = operand

        @functools.cache
        def entry(node: Node, address: Address) -> Scalar:
            if node not in operands:
                return e.compute(cast(Elementwise, node.op), [entry(arg, address) for arg in node.args], in_loop=True)
            operand = operands[node]
            if isinstance(operand, Indexed):
                return e.read(loops.looked_up(e, operand.base, address(views[node])), operand.wide)
            if isinstance(operand, View):
                return e.read(address(operand), operand.wide)
            return operand

        with e.nest(root.shape, [beside, *views.values()], indexed=indexed) as address:
            yield entry(root, address), address(beside)

    def _gather(self, node: Node) -> Value:
        index, starts = node.attr.array.ravel(), starts_of(node.args)
        owner = np.searchsorted(starts, index, side="right") - 1
        # A stack of scalars stays in registers, unless it repeats them or is mostly zeros.
        stacked = node.size <= min(starts[-1], (index >= 0).sum()) + UNROLLED
        if node.size <= UNROLLED or (stacked and all(self._in_registers(arg) for arg in node.args)):
            scalars: list[Scalar] = [0.0] * node.size
            for slot, (k, read) in enumerate(zip(owner.tolist(), (index - starts[owner]).tolist(), strict=True)):
                if k >= 0:
                    scalars[slot] = self._scalar(node.args[k], read)
            return scalars
        parts = []
        for k, arg in enumerate(node.args):
            slots = np.flatnonzero(owner == k)
            parts.append(Part(arg, slots, index[slots] - starts[k]))
        return self._large_gather(node, parts)

    def _in_registers(self, node: Node) -> bool:
        return node.op is CONSTANT or isinstance(self.values[node], list)

    def _large_gather(self, node: Node, parts: Sequence[Part]) -> Value:
        sources = [self._located(part) for part in parts]
        has_zeros = sum(len(part.slots) for part in parts) < node.size
        if len(parts) == 1 and not has_zeros:
            pattern = Index(sources[0].offsets.reshape(node.shape))
            if pattern.strides is not None:
                return View(sources[0].base, pattern.offset, pattern.strides, sources[0].wide)
        boxes = [loops.find_boxes(part.slots, source.offsets) for part, source in zip(parts, sources, strict=True)]
        runs = sum(len(found or ()) for found in boxes)
        if None not in boxes and runs <= max(loops.MOST_RUNS, node.size // SHORTEST_RUN):
            return self._gather_by_runs(node, parts, sources, has_zeros)
        if has_zeros or len({source.base for source in sources}) > 1:
            sources = [self._in_work_space(source) for source in sources]
        offsets = np.full(node.size, self.zero.offset)
        for part, source in zip(parts, sources, strict=True):
            offsets[part.slots] = source.offsets
        self.values[node] = Indexed(sources[0].base, offsets, self.wide)
        if node in self._fused:
            return self.values[node]
        return self.view(node)

    def _located(self, part: Part) -> Indexed:
        view = self.view(part.source)
        return Indexed(view.base, view.offsets(part.source.shape)[part.reads], view.wide)

    def _in_work_space(self, source: Indexed) -> Indexed:
        """`source`, copied there if need be, so that one table of offsets can serve several arrays."""
        if source.base == WORK:
            return source
        distinct, inverse = np.unique(source.offsets, return_inverse=True)
        out = self.e.buffer(distinct.shape)
        self._move(out, np.arange(len(distinct)), source._replace(offsets=distinct))
        return Indexed(WORK, out.offset + inverse, source.wide)

    def _gather_by_runs(self, node: Node, parts: Sequence[Part], sources: Sequence[Indexed], has_zeros: bool) -> View:
        out = self.e.buffer(node.shape, self.wide)
        if has_zeros:
            loops.fill(self.e, node.size, out)
        for part, source in zip(parts, sources, strict=True):
            self._move(out, part.slots, source)
        return out

    def _move(self, out: View, slots: np.ndarray, source: Indexed) -> None:
        e, to = self.e, out.offset + entry_size(out.wide) * slots
        if len(slots) > MOST_MOVED_SINGLY:
            loops.move(e, out, to, source)
            return
        for target, offset in zip(to.tolist(), source.offsets.tolist(), strict=True):
            e.store(Place(source.base, offset, source.wide), e.at(out.base, target), out.wide)

    def _added(self, terms: Sequence[Scalar]) -> Scalar:
        total: Scalar = 0.0
        for term in terms:
            total = self.e.compute(ADD, [total, term])
        return total

    def _sums_by_owner(self, terms: Node, owner: np.ndarray, count: int) -> Value:
        scalars = self._scalars(terms)
        return [self._added([scalars[i] for i in np.flatnonzero(owner == k)]) for k in range(count)]

    def _scatter(self, node: Node) -> Value:
        e, [values], index = self.e, node.args, node.attr.array.ravel()
        if node.size <= UNROLLED and self._unrolled(values):
            return self._sums_by_owner(values, index, node.size)
        out = e.buffer(node.shape, self.wide)
        loops.fill(e, node.size, out)
        to = out.offset + entry_size(out.wide) * index
        if values in self._fused:
            with self._each_entry(values, e.offset_table(to, values.shape), indexed=True) as (term, table_entry):
                loops.add_to(e, loops.looked_up(e, out.base, table_entry), term, out.wide)
        else:
            source = self.view(values)
            loops.move(e, out, to, Indexed(source.base, source.offsets(values.shape), source.wide), add=True)
        return out

    def _sum(self, node: Node) -> Value:
        [x] = node.args
        if self._unrolled(x):
            return self._sums_by_owner(x, np.broadcast_to(positions(node.shape), x.shape).ravel(), node.size)
        e, source = self.e, self.view(x)
        out = e.buffer(node.shape, self.wide)
        totals = out.expanded(node.shape, x.shape)
        if not self.wide:
            loops.contract(e, x.shape, totals, [source])
            return out
        loops.fill(e, node.size, out)
        with e.nest(x.shape, [totals, source]) as address:
            loops.add_to(e, address(totals), e.read(address(source), source.wide), wide=True)
        return out

    def _matmul(self, node: Node) -> Value:
        a, b = node.args
        stack, m, k = (1, *a.shape)[-3:]
        n = b.shape[-1]
        if is_unrolled_product(node):
            left, right = self._scalars(a), self._scalars(b)
            entries = []
            for s, i, j in np.ndindex(stack, m, n):
                factors = [(left[(s * m + i) * k + p], right[(s * k + p) * n + j]) for p in range(k)]
                entries.append(self._added([self.e.compute(MUL, pair) for pair in factors]))
            return entries
        views = self.view(a).expanded(a.shape, (stack, m, k)), self.view(b).expanded(b.shape, (stack, k, n))
        out = loops.matmul(self.e, *views, stack, m, k, n)
        return out._replace(strides=out.strides[-len(node.shape) :])

    def _take(self, node: Node) -> Value:
        source, index = node.args
        return loops.take(self.e, node.shape, self._pointer(source), source.size, self.view(index))

    def _put(self, node: Node) -> Value:
        values, index = node.args
        return loops.put(self.e, index.shape, self.view(values), self.view(index), node.shape)

    def _search(self, node: Node) -> Value:
        knots, x = node.args
        return loops.search(self.e, node.shape, self._pointer(knots), knots.size, self.view(x), node.attr)
