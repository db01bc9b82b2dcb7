"""A program's kernel for all lanes at once. The ordinary generator writes it, so its operations are the same."""

from collections.abc import Sequence

import numpy as np

from ....graph.arrays import MATMUL, SUM
from ....graph.node import Node
from ....model.program import Program
from .. import loops
from ..codegen import Generator
from ..operations import UNROLLED, WORTH_VECTORISING, NodeWriter, Value, is_unrolled_product
from .emitter import LaneEmitter

MODEL = "model"


def suits_lanes(program: Program) -> bool:
    """Long sums and long loops over functions are vectorised along the array already, and round in their own way."""
    for node in program.stages:
        if node.op is MATMUL and not is_unrolled_product(node):
            return False
        if node.op is SUM and node.args[0].size > UNROLLED:
            return False
        if node.size > UNROLLED and node.op.name in (*WORTH_VECTORISING, "softplus"):
            return False
    return True


class LaneWriter(NodeWriter):
    """Each lane looks up positions of its own."""

    e: LaneEmitter

    def _take(self, node: Node) -> Value:
        source, index = node.args
        entries, positions = self._pointer(source), self.view(index)
        with self.e.lane_by_lane():
            return loops.take(self.e, node.shape, entries, source.size, positions)

    def _put(self, node: Node) -> Value:
        values, positions = (self.view(arg) for arg in node.args)
        with self.e.lane_by_lane():
            return loops.put(self.e, node.args[1].shape, values, positions, node.shape)

    def _search(self, node: Node) -> Value:
        knots, x = node.args
        entries, wanted = self._pointer(knots), self.view(x)
        with self.e.lane_by_lane():
            return loops.search(self.e, node.shape, entries, knots.size, wanted, node.attr)


class LaneGenerator(Generator):
    """The function `MODEL` has the arguments of an ordinary kernel, but its doubles are vectors."""

    def __init__(self, program: Program, tables: Sequence[np.ndarray], first_seed: int | None, width: int) -> None:
        self._width = width
        super().__init__(program, tables, first_seed)
        arguments = self.header[self.header.index("(") :].replace("double", f"<{width} x double>")
        self.header = f"define void @{MODEL}{arguments}"

    def _new_writer(self) -> NodeWriter:
        return LaneWriter(LaneEmitter(self._width), self.program)

    def _suits_blocks(self, order: int, count: int) -> bool:
        return False
