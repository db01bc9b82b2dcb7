"""A matrix product in blocks whose sums stay in vector registers. Left to itself, LLVM keeps them in memory."""

from collections.abc import Iterator
from typing import NamedTuple

from .emitter import Emitter, View
from .jit import host_width

# The rows of a block share each load from the right factor.
MOST_ROWS = 4
# The registers that hold sums are this many for each double of one: half of the 16 of AVX2 or the 32 of AVX-512.
SUMS_PER_DOUBLE = 2


class Factors(NamedTuple):
    """The addresses of a product and its factors, at some row and column."""

    out: str
    left: str
    right: str


def multiply(e: Emitter, out: View, left: View, right: View, sizes: tuple[int, int, int, int]) -> None:
    """`sizes` are (stack, m, k, n). The views have three strides each, and the last of `out` and `right` is one."""
    stack, m, k, n = sizes
    width, most_rows = host_width(), min(m, MOST_ROWS)
    most_columns = width * (SUMS_PER_DOUBLE * width // max(most_rows, 2))
    with e.nest((stack,), [view._replace(strides=view.strides[:1]) for view in (out, left, right)]) as address:
        whole = Factors(*(address(view._replace(strides=view.strides[:1])) for view in (out, left, right)))
        for column, columns in _blocks(e, n, most_columns):
            lengths = [min(width, columns - first) for first in range(0, columns, width)]
            for row, rows in _blocks(e, m, most_rows):
                corner = Factors(
                    e.at(_moved(e, whole.out, row, out.strides[1]), column),
                    _moved(e, whole.left, row, left.strides[1]),
                    e.at(whole.right, column),
                )
                sums = _sums(e, corner, left, right, rows, k, lengths)
                for (i, j), total in sums.items():
                    kind, target = _vector(lengths[j]), e.at(corner.out, i * out.strides[1] + j * width)
                    e.do(f"store {kind} {e.load(total, kind)}, ptr {target}, align 8")


def _vector(length: int) -> str:
    return f"<{length} x double>"


def _moved(e: Emitter, address: str, count: str, stride: int) -> str:
    return e.at(address, e.let(f"mul nsw i64 {count}, {stride}"))


def _blocks(e: Emitter, total: int, length: int) -> Iterator[tuple[str, int]]:
    """The start and the length of the full blocks, within their loop, and then of the rest."""
    if total >= length:
        with e.loop(total // length, as_written=True) as block:
            yield e.let(f"mul nsw i64 {block}, {length}"), length
    if total % length:
        yield str(total - total % length), total % length


def _sums(
    e: Emitter, corner: Factors, left: View, right: View, rows: int, terms: int, lengths: list[int]
) -> dict[tuple[int, int], str]:
    """The variables that hold one block, by its row and its vector within the row."""
    kinds = [_vector(length) for length in lengths]
    sums = {(i, j): e.variable(kind, "zeroinitializer") for i in range(rows) for j, kind in enumerate(kinds)}
    with e.loop(terms, as_written=True) as term:
        column, row = _moved(e, corner.left, term, left.strides[2]), _moved(e, corner.right, term, right.strides[1])
        parts = [e.let(f"load {kind}, ptr {e.at(row, j * lengths[0])}, align 8") for j, kind in enumerate(kinds)]
        for i in range(rows):
            one = e.let(f"load <1 x double>, ptr {e.at(column, i * left.strides[1])}, align 8")
            for j, kind in enumerate(kinds):
                mask = f"<{lengths[j]} x i32> zeroinitializer"
                factor = e.let(f"shufflevector <1 x double> {one}, <1 x double> poison, {mask}")
                product = e.let(f"fmul contract {kind} {factor}, {parts[j]}")
                total = e.let(f"fadd contract {kind} {e.load(sums[i, j], kind)}, {product}")
                e.do(f"store {kind} {total}, ptr {sums[i, j]}")
    return sums
