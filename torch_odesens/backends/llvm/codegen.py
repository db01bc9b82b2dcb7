"""Turns a program into one LLVM function. Small arrays are unrolled; large ones and tangents are loops."""

import functools
import itertools
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...graph import arrays
from ...graph.arrays import Index, positions, row_major
from ...graph.elementwise import Elementwise
from ...graph.node import CONSTANT, LEAF, OPS, Node
from ...model.controls import STAMP
from ...model.program import FIXED, MOVING, TANGENT, Program
from . import loops
from .emitter import Address, Emitter, Scalar, View

ENTRY = "kernel"
_HEADER = (
    f"define void @{ENTRY}(double %t, ptr %bank0, ptr %bank1, ptr noalias %out, ptr noalias %data, "
    "ptr noalias %seeds, ptr noalias %controls, ptr noalias %work, ptr noalias %table) nounwind"
)
UNROLLED = 12
UNROLLED_PRODUCTS = 100

Value = list[Scalar] | View


def _offsets(view: View, shape: Sequence[int]) -> np.ndarray:
    offsets = np.array(view.offset)
    for n, stride in zip(shape, view.strides, strict=True):
        offsets = offsets[..., None] + stride * np.arange(n)
    return offsets.ravel()


class Generator:
    def __init__(self, program: Program) -> None:
        self.program, self.e = program, Emitter()
        self.values: dict[Node, Value] = {}
        self.starts = [0, *itertools.accumulate(node.size for node in program.inputs)]
        self.fused = self._fusable()

    def _fusable(self) -> set[Node]:
        """Large elementwise nodes that are computed inside the loop of their only reader."""
        stages = self.program.stages
        readers = Counter(arg for node in stages for arg in set(node.args))
        readers.update(piece for level in self.program.levels for piece in level)
        large = {node for node in stages if isinstance(node.op, Elementwise) and node.size > UNROLLED}
        depth: dict[Node, int] = {}
        fused = set()
        for node in stages:
            if node in large:
                inner = [
                    arg for arg in node.args
                    if arg in large and readers[arg] == 1 and arg.shape == node.shape
                    and stages[arg] == stages[node] and depth[arg] < 50
                ]  # fmt: skip
                depth[node] = 1 + max((depth[arg] for arg in inner), default=0)
                fused.update(inner)
        return fused

    def generate(self, tables: Sequence[np.ndarray] | None, first_seed: int) -> str:
        """With their `tables`, the tangents are written out, along unit vectors; else they are found at run time."""
        program = self.program
        self._fixed_part()
        self._emit([node for node, stage in program.stages.items() if stage == MOVING])
        self._write(program.levels[0], "%out")
        if tables is None:
            self._tangent_loops()
        for order, table in enumerate(tables or (), 1):
            nodes = program.tangent_nodes(order)
            for rows in table.tolist():
                self._known_tangent(order, nodes, rows, first_seed)
        return self.e.text(_HEADER)

    def _known_tangent(self, order: int, nodes: Sequence[Node], rows: Sequence[int], first_seed: int) -> None:
        program = self.program
        for node in nodes:
            if node.op is LEAF:
                kind, a, b = node.attr
                if kind == "row":
                    self.values[node] = View(f"%bank{a}", rows[b] * program.row_widths[a], row_major(node.shape))
                else:
                    self.values[node] = [float(first_seed + a + k == rows[1 << b] - 1) for k in range(node.size)]
        self._emit(nodes)
        self._write(program.levels[order], "%out", rows[-1] * program.width)

    def _tangent_loops(self) -> None:
        e, orders = self.e, len(self.program.levels) - 1
        table = e.at("%table", orders)
        for order in range(1, orders + 1):
            count = e.load(e.at("%table", order - 1), "i64")
            with e.when(e.let(f"icmp sgt i64 {count}, 0")), e.loop(count) as tangent:
                self._tangent(order, e.at(table, e.let(f"shl i64 {tangent}, {order}")))
            table = e.at(table, e.let(f"shl i64 {count}, {order}"))

    def _fixed_part(self) -> None:
        """What depends on the inputs alone is kept in the work space until they change."""
        e, stages = self.e, self.program.stages
        stamp = e.load(e.at("%controls", STAMP))
        wanted = {arg for node, stage in stages.items() if stage != FIXED for arg in node.args}
        wanted.update(piece for level in self.program.levels for piece in level)
        with e.when(e.let(f"fcmp une double {stamp}, {e.load('%work')}")):
            fixed = [node for node, stage in stages.items() if stage == FIXED]
            self._emit(fixed)
            for node in fixed:
                value = self.values.get(node)
                if node in wanted and isinstance(value, list):
                    self.values[node] = [self._spill(x) if isinstance(x, str) else x for x in value]
            e.store(stamp, "%work")

    def _spill(self, register: str) -> Scalar:
        place = self.e.buffer(())
        self.e.store(register, self.e.at(place.base, place.offset))
        return place.base, place.offset

    def _tangent(self, order: int, rows: str) -> None:
        e, program = self.e, self.program

        @functools.cache
        def row(base: str, subset: int, width: int, first: int = 0) -> str:
            number = e.let(f"sub i64 {e.load(e.at(rows, subset), 'i64')}, {first}")
            return e.at(base, e.let(f"mul nsw i64 {number}, {width}"))

        nodes = program.tangent_nodes(order)
        for node in nodes:
            if node.op is LEAF:
                kind, a, b = node.attr
                if kind == "row":
                    self.values[node] = View(row(f"%bank{a}", b, program.row_widths[a]), 0, row_major(node.shape))
                else:
                    self.values[node] = View(row("%seeds", 1 << b, program.seed_width, 1), a, row_major(node.shape))
        self._emit(nodes)
        self._write(program.levels[order], row("%out", 2**order - 1, program.width))

    def _write(self, pieces: Sequence[Node], base: str, offset: int = 0) -> None:
        for piece in pieces:
            self._store(piece, View(base, offset, row_major(piece.shape)))
            offset += piece.size

    def _store(self, node: Node, out: View) -> None:
        e = self.e
        if node.op is CONSTANT and node.size > UNROLLED:
            loops.fill(e, node.size, out, e.use(node.attr))
        elif self._unrolled(node):
            for k, scalar in enumerate(self.scalars(node)):
                e.store(e.use(scalar), e.at(out.base, out.offset + k))
        else:
            loops.copy(e, node.shape, out, self.view(node))

    def _unrolled(self, node: Node) -> bool:
        return node.size <= UNROLLED or isinstance(self.values.get(node), list)

    def scalars(self, node: Node) -> list[Scalar]:
        if node.op is CONSTANT:
            return [node.attr] * node.size
        value = self.values[node]
        return value if isinstance(value, list) else [(value.base, k) for k in _offsets(value, node.shape).tolist()]

    def view(self, node: Node) -> View:
        if node.op is CONSTANT:
            return View(self.e.table(np.array([node.attr])), 0, (0,) * len(node.shape))
        value = self.values[node]
        if isinstance(value, list):
            self._store(node, value := self.e.buffer(node.shape))
        return value

    def _pointer(self, node: Node) -> str:
        """The address of the node's entries in order."""
        view = self.view(node)
        if any(
            got != want and n > 1 for got, want, n in zip(view.strides, row_major(node.shape), node.shape, strict=True)
        ):
            self._store(node, view := self.e.buffer(node.shape))
        return self.e.at(view.base, view.offset)

    def _emit(self, nodes: Sequence[Node]) -> None:
        for node in nodes:
            if node.op is CONSTANT or node in self.fused or (node.op is LEAF and self.program.stages[node] == TANGENT):
                continue
            name = "elementwise" if isinstance(node.op, Elementwise) else node.op.name
            self.values[node] = getattr(self, f"_{name}")(node)

    def _leaf(self, node: Node) -> Value:
        kind, *where = node.attr
        if kind == "time":
            return ["%t"]
        if kind == "row":
            return View(f"%bank{where[0]}", 0, row_major(node.shape))
        base, offset = ("%data", self.starts[where[0]]) if kind == "data" else ("%controls", where[0])
        return View(base, offset, row_major(node.shape))

    def _table(self, node: Node) -> Value:
        values = node.attr.array.astype(np.float64)
        return (
            values.ravel().tolist() if node.size <= UNROLLED else View(self.e.table(values), 0, row_major(node.shape))
        )

    def _spread(self, arg: Node, shape: Sequence[int]) -> list[Scalar]:
        scalars = self.scalars(arg)
        return (
            scalars if arg.shape == shape else [scalars[k] for k in np.broadcast_to(positions(arg.shape), shape).flat]
        )

    def _elementwise(self, node: Node) -> Value:
        e = self.e
        op: Any = node.op
        if node.size <= UNROLLED:
            return [
                e.compute(op, args) for args in zip(*(self._spread(arg, node.shape) for arg in node.args), strict=True)
            ]
        operands: dict[Node, Scalar | View] = {}
        pending = list(node.args)
        while pending:
            arg = pending.pop()
            if arg in self.fused:
                pending.extend(arg.args)
            elif arg.op is CONSTANT:
                operands[arg] = arg.attr
            elif arg not in operands:
                small = arg.size == 1
                operands[arg] = e.use(self.scalars(arg)[0]) if small else self.view(arg).expanded(arg.shape, node.shape)

        def entry(part: Any, address: Address) -> Scalar:
            if part not in operands:
                return e.compute(part.op, [entry(arg, address) for arg in part.args], in_loop=True)
            operand = operands[part]
            return e.load(address(operand)) if isinstance(operand, View) else operand

        out = e.buffer(node.shape)
        with e.nest(node.shape, [out, *(view for view in operands.values() if isinstance(view, View))]) as address:
            entry = functools.cache(entry)
            e.store(e.use(entry(node, address)), address(out))
        return out

    def _gather(self, node: Node) -> Value:
        e, index, starts = self.e, node.attr.array.ravel(), arrays.starts_of(node.args)
        owner = np.searchsorted(starts, index, side="right") - 1
        loose = np.array([isinstance(self.values.get(arg), list) for arg in node.args] + [True])[owner]
        if node.size <= UNROLLED or (loose.all() and node.size <= min(starts[-1], (index >= 0).sum()) + UNROLLED):
            sources = [self.scalars(arg) for arg in node.args]
            return [0.0 if k < 0 else sources[k][i - starts[k]] for k, i in zip(owner, index, strict=True)]
        out = e.buffer(node.shape) if len(node.args) > 1 or index.min() < 0 else None
        if out is not None and index.min() < 0:
            loops.fill(e, node.size, out)
        for k, arg in enumerate(node.args):
            mine = np.flatnonzero(owner == k)
            if out is not None and len(mine) <= 2:
                for slot in mine:
                    e.store(e.use(self.scalars(arg)[index[slot] - starts[k]]), e.at(out.base, out.offset + int(slot)))
                continue
            source = self.view(arg)
            reads = _offsets(source, arg.shape)[index[mine] - starts[k]]
            if out is None:
                pattern = Index(reads.reshape(node.shape))
                if pattern.strides is not None:
                    return View(source.base, pattern.offset, pattern.strides)
                out = e.buffer(node.shape)
            loops.move(e, out.base, out.offset + mine, source.base, reads)
        assert out is not None
        return out

    def _added(self, terms: Sequence[Scalar]) -> Scalar:
        add: Any = OPS["add"]
        total: Scalar = 0.0
        for term in terms:
            total = self.e.compute(add, [total, term])
        return total

    def _scatter(self, node: Node) -> Value:
        [values], index = node.args, node.attr.array.ravel()
        if node.size <= UNROLLED and self._unrolled(values):
            terms = self.scalars(values)
            return [self._added([terms[i] for i in np.flatnonzero(index == k)]) for k in range(node.size)]
        out, source = self.e.buffer(node.shape), self.view(values)
        loops.fill(self.e, node.size, out)
        loops.move(self.e, out.base, out.offset + index, source.base, _offsets(source, values.shape), add=True)
        return out

    def _sum(self, node: Node) -> Value:
        [x] = node.args
        if self._unrolled(x):
            terms, owner = self.scalars(x), np.broadcast_to(positions(node.shape), x.shape).ravel()
            return [self._added([terms[i] for i in np.flatnonzero(owner == k)]) for k in range(node.size)]
        out = self.e.buffer(node.shape)
        loops.contract(self.e, x.shape, out.expanded(node.shape, x.shape), [self.view(x)])
        return out

    def _matmul(self, node: Node) -> Value:
        a, b = node.args
        stack, m, k = (1, *a.shape)[-3:]
        n = b.shape[-1]
        if node.size <= UNROLLED and node.size * k <= UNROLLED_PRODUCTS:
            mul: Any = OPS["mul"]
            left, right = self.scalars(a), self.scalars(b)
            return [
                self._added(
                    [self.e.compute(mul, [left[(s * m + i) * k + p], right[(s * k + p) * n + j]]) for p in range(k)]
                )
                for s, i, j in np.ndindex(stack, m, n)
            ]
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
