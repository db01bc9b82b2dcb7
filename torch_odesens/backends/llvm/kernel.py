"""A program compiled to machine code, and the cost of doing so."""

from collections.abc import Sequence

from ...graph.arrays import arithmetic
from ...graph.node import Node
from ...model.program import Program
from ...model.tangents import Tangents
from . import jit
from .codegen import ENTRY, UNROLLED, Generator

# LLVM's optimisers take more than linear time. Past these numbers of lines they are turned down.
FULL_EFFORT_LINES = 12_000
SOME_EFFORT_LINES = 20_000
# Tangents that are written out lose their structural zeros, but take longer to compile than a loop.
MOST_UNROLLED_TANGENT_INSTRUCTIONS = 2500


class Kernel:
    """With `first_seed`, it serves only these `tangents`; otherwise any of the same order."""

    def __init__(self, program: Program, tangents: Tangents, first_seed: int | None) -> None:
        generator = Generator(program)
        unroll = first_seed is not None and _few_tangent_instructions(program, tangents)
        text, emitter = generator.generate(tangents.tables if unroll else None, first_seed or 0), generator.e
        lines = len(emitter.lines)
        # Straight-line code has had its common subexpressions and zeros removed already.
        optimise = 2 if emitter.has_array_loops and lines < FULL_EFFORT_LINES else 0
        effort = 2 if lines < FULL_EFFORT_LINES else 1 if lines < SOME_EFFORT_LINES and emitter.has_array_loops else 0
        self._code = jit.Loaded(jit.compile_object(text, ENTRY, optimise, effort), ENTRY)
        self._tables = emitter.tables  # The code holds their addresses.
        self.address, self.work_size = self._code.address, emitter.work_size
        self.work = arithmetic(program.stages)


def _few_tangent_instructions(program: Program, tangents: Tangents) -> bool:
    if tangents.count > MOST_UNROLLED_TANGENT_INSTRUCTIONS:
        return False
    levels = [(len(table), program.tangent_nodes(order)) for order, table in enumerate(tangents.tables, 1)]
    small = all(node.size <= UNROLLED for _, nodes in levels for node in nodes)
    return (
        small and sum(count * (1 + code_size(nodes)) for count, nodes in levels) <= MOST_UNROLLED_TANGENT_INSTRUCTIONS
    )


def code_size(nodes: Sequence[Node]) -> int:
    """Roughly how many instructions the nodes become."""
    return sum(node.size if node.size <= UNROLLED else 2 * UNROLLED for node in nodes if node.args)
