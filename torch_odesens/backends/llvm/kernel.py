"""A program compiled to machine code, and the cost of doing so."""

from collections.abc import Sequence

from ...graph.arrays import GATHER, SCATTER, SEARCH, SUM, TAKE, arithmetic
from ...graph.elementwise import Elementwise
from ...graph.node import Node
from ...model.program import Program
from ...model.tangents import Tangents
from . import jit
from .codegen import ENTRY, Generator
from .emitter import Emitter
from .operations import UNROLLED, is_unrolled_product

# LLVM's optimisers take more than linear time. Past these numbers of lines they are turned down.
FULL_EFFORT_LINES = 12_000
SOME_EFFORT_LINES = 20_000
# Tangents that are written out lose their structural zeros, but take longer to compile than a loop.
MOST_UNROLLED_TANGENT_INSTRUCTIONS = 2500
# A kernel for several members calls a function such as exp once for each, so its code may be many times longer.
MOST_INSTRUCTIONS_FOR_MEMBERS = 3000
# About what the loop over a large array compiles to.
LOOP_INSTRUCTIONS = 2 * UNROLLED


class Kernel:
    """A program as a C function, whose signature `codegen` gives.

    With `first_seed`, the directions are unit vectors and it serves only these `tangents`; otherwise it serves any of
    the same order. With several `members`, each number in its arrays and tables is a vector with a lane for each.

    Attributes:
        address: of the function, valid while this object lives.
        work_size: how many doubles of work space a caller must give it.
        work: roughly how many operations it takes for one tangent.
    """

    def __init__(self, program: Program, tangents: Tangents, first_seed: int | None, members: int = 1) -> None:
        generator = Generator(program, tangents.tables, first_seed, members)
        text = generator.generate(unroll=unrolls_tangents(program, tangents, first_seed))
        emitter = generator.e
        self._code = jit.Loaded(jit.compile_object(text, ENTRY, _ir_level(emitter), _back_end_level(emitter)), ENTRY)
        self._tables = emitter.tables  # The code holds their addresses.
        self.address, self.work_size = self._code.address, members * emitter.work_size
        self.members, self.work = members, arithmetic(program.stages)


def suits_members(program: Program) -> bool:
    """Whether a kernel for several members would give each the bits that its own gives, and is quick to compile.

    Long sums are taken in whatever order vectorises them, and a few operations have no code for vectors.
    """
    for node in program.stages:
        is_short_sum = (node.op is SUM and node.args[0].size <= UNROLLED) or is_unrolled_product(node)
        if node.args and not (
            is_short_sum or isinstance(node.op, Elementwise) or node.op in (GATHER, SCATTER, SEARCH, TAKE)
        ):
            return False
    return code_size(list(program.stages)) <= MOST_INSTRUCTIONS_FOR_MEMBERS


def _ir_level(emitter: Emitter) -> int:
    # Straight-line code has had its common subexpressions and zeros removed already.
    if emitter.has_array_loops and len(emitter.lines) < FULL_EFFORT_LINES:
        return 2
    return 0


def _back_end_level(emitter: Emitter) -> int:
    if len(emitter.lines) < FULL_EFFORT_LINES:
        return 2
    if len(emitter.lines) < SOME_EFFORT_LINES:
        return 1
    return 0


def unrolls_tangents(program: Program, tangents: Tangents, first_seed: int | None) -> bool:
    if first_seed is None or tangents.count > MOST_UNROLLED_TANGENT_INSTRUCTIONS:
        return False
    instructions = 0
    for order, table in enumerate(tangents.tables, 1):
        nodes = program.tangent_nodes(order)
        if any(node.size > UNROLLED for node in nodes if node.args):
            return False
        instructions += len(table) * (1 + code_size(nodes))
    return instructions <= MOST_UNROLLED_TANGENT_INSTRUCTIONS


def code_size(nodes: Sequence[Node]) -> int:
    """Roughly how many instructions the nodes become."""
    sizes = [node.size for node in nodes if node.args]
    unrolled = [size for size in sizes if size <= UNROLLED]
    return sum(unrolled) + LOOP_INSTRUCTIONS * (len(sizes) - len(unrolled))
