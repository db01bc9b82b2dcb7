"""Turns a program into one LLVM function: what is fixed for a solve, then the value, then the tangents."""

import functools
from collections.abc import Sequence

import numpy as np

from ...graph.arrays import row_major
from ...graph.node import LEAF, Node
from ...model.controls import STAMP
from ...model.program import FIXED, MOVING, Program
from . import loops
from .emitter import TANGENT_LANES, WORK, Emitter, Place, Scalar, View, entry_size
from .operations import NodeWriter
from .tangent_blocks import load_rows, store_rows, suits_blocks

ENTRY = "kernel"
# For several members, the time comes by its address.
_HEADER = (
    f"define void @{ENTRY}({{}}, ptr %bank0, ptr %bank1, ptr noalias %out, ptr noalias %data, "
    "ptr noalias %seeds, ptr noalias %controls, ptr noalias %work, ptr noalias %table) nounwind"
)


class Generator:
    """Writes the kernel of one program.

    A table has a line for each tangent of an order: the number of the row that holds each subset of its columns. The
    subset of one column, `1 << slot`, gives that column's number plus one, and the last subset is the tangent itself.

    Args:
        tables: those of the tangents that the kernel is made for, from order one.
        first_seed: if the directions are the unit vectors, the column of the first that is an input's.
        members: as in `Emitter`.
    """

    def __init__(self, program: Program, tables: Sequence[np.ndarray], first_seed: int | None, members: int) -> None:
        self.program, self.tables, self.first_seed = program, tables, first_seed
        self.e = Emitter(members)
        self.writer = NodeWriter(self.e, program)
        # For each slot, the unit directions of a block of tangents. They are all zero between blocks.
        self._unit_seeds: list[View] = []

    def generate(self, unroll: bool) -> str:
        """With `unroll`, the tangents are written out along their unit vectors; else they are found at run time."""
        program, is_shared = self.program, self.e.members > 1
        if is_shared:
            self.e.do(f"%t = load {self.e.real}, ptr %times, align 8")
        in_blocks = [
            not (unroll or is_shared) and suits_blocks(program, k, len(table)) for k, table in enumerate(self.tables, 1)
        ]
        if any(in_blocks) and self.first_seed is not None:
            # The last entry takes the ones of columns that are no input's.
            self._unit_seeds = [self.e.buffer((program.seed_width + 1,), wide=True) for _ in self.tables]
        self._fixed_part()
        self.writer.emit([node for node, stage in program.stages.items() if stage == MOVING])
        self._write(program.levels[0], "%out")
        if unroll:
            self._known_tangents()
        else:
            self._tangent_loops(in_blocks)
        return self.e.text(_HEADER.format("ptr %times" if is_shared else "double %t"))

    def _fixed_part(self) -> None:
        """What depends on the inputs alone is kept in the work space until they change."""
        e, writer, stages = self.e, self.writer, self.program.stages
        stamp = e.load(e.at("%controls", STAMP))
        wanted = {arg for node, stage in stages.items() if stage != FIXED for arg in node.args}
        wanted.update(piece for level in self.program.levels for piece in level)
        with e.when(e.differs(stamp, e.load(WORK))):
            e.store(0.0, e.start(writer.zero), wide=e.members == 1)
            for seeds in self._unit_seeds:
                loops.fill(e, self.program.seed_width + 1, seeds)
            fixed = [node for node, stage in stages.items() if stage == FIXED]
            writer.emit(fixed)
            for node in fixed:
                value = writer.values.get(node)
                if node in wanted and isinstance(value, list):
                    writer.values[node] = [self._kept(scalar) for scalar in value]
            e.store(stamp, WORK)

    def _kept(self, scalar: Scalar) -> Scalar:
        """`scalar` in a form that lasts from one call to the next."""
        if not isinstance(scalar, str):
            return scalar
        place = self.e.buffer(())
        self.e.store(scalar, self.e.start(place))
        return Place(place.base, place.offset)

    def _write(self, pieces: Sequence[Node], base: str, offset: int = 0, wide: bool = False) -> None:
        for piece in pieces:
            self.writer.store(piece, _contiguous(piece, base, offset, wide))
            offset += piece.size * entry_size(wide)

    def _known_tangents(self) -> None:
        """Straight-line code for each tangent, from which the zeros of its directions drop out."""
        program, values = self.program, self.writer.values
        assert self.first_seed is not None
        for order, table in enumerate(self.tables, 1):
            nodes = program.tangent_nodes(order)
            for rows in table.tolist():
                for node in _leaves(nodes, "row"):
                    _, bank, subset = node.attr
                    values[node] = _contiguous(node, f"%bank{bank}", rows[subset] * program.row_widths[bank])
                for node in _leaves(nodes, "seed"):
                    _, offset, slot = node.attr
                    one_at = rows[1 << slot] - 1 - self.first_seed - offset
                    values[node] = [float(k == one_at) for k in range(node.size)]
                self.writer.emit(nodes)
                self._write(program.levels[order], "%out", rows[-1] * program.width)

    def _tangent_loops(self, in_blocks: Sequence[bool]) -> None:
        """%table holds the number of tangents of each order, then their tables."""
        e, orders = self.e, len(self.program.levels) - 1
        table = e.at("%table", orders)
        for order in range(1, orders + 1):
            count = e.load(e.at("%table", order - 1), "i64")
            with e.when(e.let(f"icmp sgt i64 {count}, 0")):
                if in_blocks[order - 1]:
                    self._block_loop(order, table, count)
                else:
                    with e.loop(count) as tangent:
                        self._tangent(order, self._line(table, order, tangent))
            table = self._line(table, order, count)

    def _line(self, table: str, order: int, tangent: str) -> str:
        return self.e.at(table, self.e.let(f"shl i64 {tangent}, {order}"))

    def _row_number(self, line: str, subset: int, first: int = 0) -> str:
        """Counted from the row `first`."""
        e = self.e
        return e.let(f"sub i64 {e.load(e.at(line, subset), 'i64')}, {first}")

    def _row(self, line: str, base: str, subset: int, width: int, first: int = 0) -> str:
        """The address of a subset's row, among rows of `width` that begin at `base` with row number `first`."""
        return self.e.at(base, self.e.let(f"mul nsw i64 {self._row_number(line, subset, first)}, {width}"))

    def _tangent(self, order: int, line: str) -> None:
        program, values = self.program, self.writer.values
        row = functools.cache(functools.partial(self._row, line))
        nodes = program.tangent_nodes(order)
        for node in _leaves(nodes, "row"):
            _, bank, subset = node.attr
            values[node] = _contiguous(node, row(f"%bank{bank}", subset, program.row_widths[bank]))
        for node in _leaves(nodes, "seed"):
            _, offset, slot = node.attr
            values[node] = _contiguous(node, row("%seeds", 1 << slot, program.seed_width, 1), offset)
        self.writer.emit(nodes)
        self._write(program.levels[order], row("%out", 2**order - 1, program.width))

    def _block_loop(self, order: int, table: str, count: str) -> None:
        e = self.e
        last = e.let(f"sub i64 {count}, 1")
        blocks = e.let(f"add i64 {e.let(f'udiv i64 {last}, {TANGENT_LANES}')}, 1")
        with e.loop(blocks, as_written=True) as block:
            first, lines = e.let(f"mul nsw i64 {block}, {TANGENT_LANES}"), []
            for lane in range(TANGENT_LANES):
                # Lanes past the end repeat the last tangent.
                lines.append(self._line(table, order, self._at_most(e.let(f"add i64 {first}, {lane}"), last)))
            self.writer.wide = True
            self._block(order, lines)
            self.writer.wide = False

    def _at_most(self, number: str, limit: int | str) -> str:
        """The smaller of two integers, where a negative one counts as large."""
        below = self.e.let(f"icmp ult i64 {number}, {limit}")
        return self.e.let(f"select i1 {below}, i64 {number}, i64 {limit}")

    def _block(self, order: int, lines: Sequence[str]) -> None:
        e, program, values = self.e, self.program, self.writer.values
        nodes = program.tangent_nodes(order)
        seeds, ones = {}, []
        for slot in sorted({node.attr[2] for node in _leaves(nodes, "seed")}):
            if self._unit_seeds:
                seeds[slot] = self._unit_seeds[slot]
                ones += self._places_of_ones(slot, lines)
            else:
                rows = [self._row(line, "%seeds", 1 << slot, program.seed_width, 1) for line in lines]
                seeds[slot] = load_rows(e, rows, program.seed_width)
        for address in ones:
            e.store(1.0, address)
        for node in _leaves(nodes, "seed"):
            _, offset, slot = node.attr
            values[node] = _contiguous(node, WORK, seeds[slot].offset + offset * TANGENT_LANES, wide=True)
        for node in _leaves(nodes, "row"):
            _, bank, subset = node.attr
            rows = [self._row(line, f"%bank{bank}", subset, program.row_widths[bank]) for line in lines]
            values[node] = _contiguous(node, WORK, load_rows(e, rows, node.size).offset, wide=True)
        self.writer.emit(nodes)
        result = e.buffer((program.width,), wide=True)
        self._write(program.levels[order], WORK, result.offset, wide=True)
        store_rows(e, result, [self._row(line, "%out", 2**order - 1, program.width) for line in lines], program.width)
        for address in ones:
            e.store(0.0, address)

    def _places_of_ones(self, slot: int, lines: Sequence[str]) -> list[str]:
        e, addresses = self.e, []
        assert self.first_seed is not None
        for lane, line in enumerate(lines):
            entry = self._at_most(self._row_number(line, 1 << slot, 1 + self.first_seed), self.program.seed_width)
            in_lane = e.at(WORK, self._unit_seeds[slot].offset + lane)
            addresses.append(e.at(in_lane, e.let(f"mul nsw i64 {entry}, {TANGENT_LANES}")))
        return addresses


def _leaves(nodes: Sequence[Node], kind: str) -> list[Node]:
    return [node for node in nodes if node.op is LEAF and node.attr[0] == kind]


def _contiguous(node: Node, base: str, offset: int = 0, wide: bool = False) -> View:
    return View(base, offset, tuple(entry_size(wide) * stride for stride in row_major(node.shape)), wide)
