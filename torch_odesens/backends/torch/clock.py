"""For a state in float32, the host computes in float64 what a program makes of the time alone.

In float32 a late switch would move by a rounding of the time, which may be longer than the dose that it starts.
"""

from dataclasses import replace

from ...graph.arrays import MATMUL
from ...graph.calls import CALL
from ...graph.node import LEAF, Node, leaf, substitute
from ...model.model import TIME
from ...model.program import Program

# A larger function of the time is a network's work, and too much to upload in each call.
LARGEST_UPLOAD = 4096


def split_off_clock(program: Program) -> tuple[Program | None, Program]:
    """The host's part, if there is one, and the rest, which reads that part's row through `("clock", offset)`."""
    on_host: set[Node] = set()
    for node in program.stages:
        if node.op is LEAF:
            is_known = node.attr[0] not in ("row", "seed")
        else:
            is_known = node.op not in (CALL, MATMUL) and on_host.issuperset(node.args)
        if is_known and not (node.varying and node.size > LARGEST_UPLOAD):
            on_host.add(node)
    pieces = [piece for level in program.levels for piece in level]
    read = [arg for node in program.stages if node not in on_host for arg in node.args]
    uploads = [node for node in dict.fromkeys([*read, *pieces]) if node in on_host and node.varying]
    if uploads in ([], [TIME]):
        return None, program
    leaves, offset = {}, 0
    for node in uploads:
        leaves[node], offset = leaf(node.shape, "clock", offset), offset + node.size
    levels = [substitute(level, leaves) for level in program.levels]
    return replace(program, levels=[uploads]), replace(program, levels=levels)
