"""Tangents in blocks of `TANGENT_LANES`, one in each lane of a SIMD register.

All tangents run the same linear code with the same partial derivatives. So code that cannot be vectorised along an
array, because it is written entry by entry or reads through tables, is vectorised across the tangents instead. A
block's rows are transposed on the way in and on the way out.
"""

from collections.abc import Sequence

from ...graph.arrays import GATHER, SCATTER, SUM
from ...graph.node import LEAF, Node
from ...model.program import TANGENT, Program
from . import loops
from .emitter import TANGENT_LANES, VECTOR, Emitter, View, Wide
from .operations import UNROLLED, is_unrolled_product

# The elementwise operations that derivative rules apply to a tangent. Their code is valid on vectors too.
LINEAR_OPERATIONS = {"add", "sub", "neg", "mul", "scale", "where"}
# With fewer tangents, the idle lanes and the transposes cost more than vectors save.
FEWEST_TANGENTS = 3


def suits_blocks(program: Program, order: int, count: int) -> bool:
    """Whether the `count` tangents of that order can be computed in blocks, and faster than one by one."""
    if count < FEWEST_TANGENTS:
        return False
    scalar_work = vector_work = 0
    for node in program.tangent_nodes(order):
        if node.op is LEAF:
            continue
        if not _has_wide_code(node, program):
            return False
        moves = node.op is GATHER or node.op is SCATTER
        if node.op is SUM and node.args[0].size > UNROLLED:
            vector_work += node.args[0].size
        elif node.size <= UNROLLED or (moves and loops.is_irregular(node.attr.array)):
            scalar_work += node.size
        else:
            vector_work += node.size
    return scalar_work * TANGENT_LANES > vector_work


def _has_wide_code(node: Node, program: Program) -> bool:
    if node.op is GATHER:
        return all(program.stages[arg] == TANGENT for arg in node.args)
    return node.op in (SCATTER, SUM) or node.op.name in LINEAR_OPERATIONS or is_unrolled_product(node)


def _transposed(e: Emitter, vectors: Sequence[str]) -> list[Wide]:
    """The columns of the 4 x 4 matrix with these rows, by the two rounds of shuffles that AVX has instructions for."""
    a, b, c, d = vectors
    evens = e.shuffle(a, b, [0, 4, 2, 6]), e.shuffle(c, d, [0, 4, 2, 6])
    odds = e.shuffle(a, b, [1, 5, 3, 7]), e.shuffle(c, d, [1, 5, 3, 7])
    return [e.shuffle(*pair, halves) for halves in ([0, 1, 4, 5], [2, 3, 6, 7]) for pair in (evens, odds)]


def load_rows(e: Emitter, rows: Sequence[str], size: int) -> View:
    """The first `size` entries at each of the addresses `rows`, as one wide array."""
    out = e.buffer((size,), wide=True)
    start = e.start(out)
    if size >= TANGENT_LANES:
        with e.loop(size // TANGENT_LANES, as_written=True) as tile:
            first = e.let(f"mul nsw i64 {tile}, {TANGENT_LANES}")
            target = e.at(start, e.let(f"mul nsw i64 {first}, {TANGENT_LANES}"))
            for k, column in enumerate(_transposed(e, [e.read(e.at(row, first), wide=True) for row in rows])):
                e.store(column, e.at(target, k * TANGENT_LANES), wide=True)
    for k in range(size - size % TANGENT_LANES, size):
        column = Wide("poison")
        for lane, row in enumerate(rows):
            column = Wide(e.let(f"insertelement {VECTOR} {column}, double {e.load(e.at(row, k))}, i64 {lane}"))
        e.store(column, e.at(start, k * TANGENT_LANES), wide=True)
    return out


def store_rows(e: Emitter, source: View, rows: Sequence[str], size: int) -> None:
    """The inverse of `load_rows`."""
    start = e.start(source)
    if size >= TANGENT_LANES:
        with e.loop(size // TANGENT_LANES, as_written=True) as tile:
            first = e.let(f"mul nsw i64 {tile}, {TANGENT_LANES}")
            origin = e.at(start, e.let(f"mul nsw i64 {first}, {TANGENT_LANES}"))
            columns = [e.read(e.at(origin, k * TANGENT_LANES), wide=True) for k in range(TANGENT_LANES)]
            for row, part in zip(rows, _transposed(e, columns), strict=True):
                e.store(part, e.at(row, first), wide=True)
    for k in range(size - size % TANGENT_LANES, size):
        for lane, row in enumerate(rows):
            e.store(e.load(e.at(start, k * TANGENT_LANES + lane)), e.at(row, k))
