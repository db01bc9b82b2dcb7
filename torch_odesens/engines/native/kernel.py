"""A program compiled to machine code, and the cost of doing so."""

from collections.abc import Sequence

from ...graph.arrays import arithmetic
from ...graph.node import Node
from ...model.program import Program
from . import jit
from .codegen import ENTRY, UNROLLED, Generator

# LLVM's optimisers take more than linear time. Past these numbers of lines they are turned down.
FULL_EFFORT_LINES = 12_000
SOME_EFFORT_LINES = 40_000


class Kernel:
    def __init__(self, program: Program) -> None:
        generator = Generator(program)
        text, emitter = generator.generate(), generator.e
        lines = len(emitter.lines)
        # Straight-line code has had its common subexpressions and zeros removed already.
        optimise = 2 if emitter.has_array_loops and lines < FULL_EFFORT_LINES else 0
        effort = 2 if lines < FULL_EFFORT_LINES else 1 if lines < SOME_EFFORT_LINES and emitter.has_array_loops else 0
        self._code = jit.Loaded(jit.compile_object(text, ENTRY, optimise, effort), ENTRY)
        self._tables = emitter.tables
        self.address, self.work_size = self._code.address, emitter.work_size
        self.work = arithmetic(program.stages)


def code_size(nodes: Sequence[Node]) -> int:
    """Roughly how many instructions the nodes become."""
    return sum(node.size if node.size <= UNROLLED else 2 * UNROLLED for node in nodes if node.args)
