"""A function and its derivatives along tangents, ready for an engine to run.

The leaves are named:

- `("time",)`, `("time remainder",)`, and the torch engine's `("clock", offset)`;
- `("control", offset)`: part of the control array;
- `("data", number)`: an input;
- `("row", bank, subset)`: the state (bank 0) or its cotangent (bank 1), differentiated by the subset of
  the tangent's columns that the bits of `subset` give;
- `("seed", offset, slot)`: part of the direction, among the inputs, of the tangent's column in that slot.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from ..graph.derive import jvp
from ..graph.node import LEAF, Node, ancestors, leaf, settle
from ..graph.vectorise import MOST_UNPACKED, vectorise

# When a node must be computed: once per solve, once per call, or once per tangent.
FIXED, MOVING, TANGENT = range(3)
# Programs other than the slope, such as the guards of many switches, are packed here. The VJP of a slope that was
# left unpacked is a few times its size, and is to stay straight-line code too.
MOST_UNPACKED_IN_PROGRAM = 4 * MOST_UNPACKED


@dataclass(eq=False)
class Program:
    """The graphs of a function's value and of its derivatives of each order along one tangent.

    Attributes:
        levels: for each order, the pieces of one output row.
        inputs: all the model's inputs, read or not.
        row_widths: the distance between rows in each bank.
        seed_width: the length of a column's direction.
    """

    levels: list[list[Node]]
    inputs: Sequence[Node]
    row_widths: tuple[int, int]
    seed_width: int

    @property
    def width(self) -> int:
        """The length of an output row."""
        return sum(piece.size for piece in self.levels[0])

    @cached_property
    def stages(self) -> dict[Node, int]:
        """Every node's stage, arguments first."""
        stages: dict[Node, int] = {}
        for node in ancestors(piece for level in self.levels for piece in level):
            if node.op is not LEAF:
                stages[node] = max((stages[arg] for arg in node.args), default=FIXED)
            elif node.attr[0] == "seed" or (node.attr[0] == "row" and node.attr[2]):
                stages[node] = TANGENT
            elif node.attr[0] == "data":
                stages[node] = FIXED
            else:
                stages[node] = MOVING
        return stages

    def tangent_nodes(self, order: int) -> list[Node]:
        """What is computed again for each tangent of that order, arguments first."""
        return [node for node in ancestors(self.levels[order]) if self.stages[node] == TANGENT]


def jet(
    pieces: Sequence[Node],
    order: int,
    inputs: Sequence[Node],
    seeded: Sequence[int],
    row_widths: tuple[int, int],
    many: bool,
) -> Program:
    """`pieces` and their derivatives up to `order`, along the rows and the inputs numbered in `seeded`."""
    levels = [vectorise(pieces, MOST_UNPACKED_IN_PROGRAM)]
    for slot in range(order):
        rows = [node for node in ancestors(levels[-1]) if node.op is LEAF and node.attr[0] == "row"]
        seeds = {row: leaf(row.shape, "row", row.attr[1], row.attr[2] | 1 << slot) for row in rows}
        offset = 0
        for number in seeded:
            seeds[inputs[number]] = leaf(inputs[number].shape, "seed", offset, slot)
            offset += inputs[number].size
        levels.append(jvp(levels[-1], seeds, many))
    return Program([settle(level) for level in levels], inputs, row_widths, sum(inputs[k].size for k in seeded))
