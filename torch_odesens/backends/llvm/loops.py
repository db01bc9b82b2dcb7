"""Loops for the array operations, so that the size of the code does not grow with the arrays."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...graph.arrays import Index, row_major
from ...graph.node import Shape
from . import matrix_blocks
from .emitter import VECTOR, Emitter, Indexed, Scalar, View, Wide, entry_size

# Positions that fall into more regular runs than this are read from a table, in one loop.
MOST_RUNS = 4
# A loop shorter than two SIMD registers gains little from being vectorised.
SHORTEST_VECTORISED = 8
# LLVM unrolls a sum of so few terms, and then vectorises the loop around it.
MOST_UNROLLED_TERMS = 4


class Box(NamedTuple):
    """Positions to write and positions to read, each in equally strided runs that are equally spaced."""

    writes: Index
    reads: Index


def copy(e: Emitter, shape: Shape, out: View, source: View | Indexed) -> None:
    if isinstance(source, Indexed):
        offsets = e.offset_table(source.offsets, shape)
        with e.nest(shape, [out, offsets], indexed=True) as address:
            e.store(e.read(looked_up(e, source.base, address(offsets)), source.wide), address(out), out.wide)
    else:
        with e.nest(shape, [out, source]) as address:
            e.store(e.read(address(source), source.wide), address(out), out.wide)


def looked_up(e: Emitter, base: str, table_entry: str) -> str:
    """The address whose offset from `base` stands at the address `table_entry`."""
    return e.at(base, e.load(table_entry, "i64"))


def fill(e: Emitter, size: int, out: View, value: Scalar = 0.0) -> None:
    flat = out._replace(strides=(entry_size(out.wide),))
    with e.nest((size,), [flat]) as address:
        e.store(value, address(flat), out.wide)


def add_to(e: Emitter, address: str, term: Scalar, wide: bool = False, flags: str = "") -> None:
    """`flags` are the liberties that LLVM may take with the addition."""
    if wide:
        total: str = Wide(e.let(f"fadd {flags} {VECTOR} {e.read(address, wide)}, {e.widened(term)}"))
    else:
        total = e.let(f"fadd {flags} {e.real} {e.load(address)}, {e.use(term)}")
    e.store(total, address, wide)


def _first_run(to: np.ndarray, source: np.ndarray) -> int:
    """For how many positions both lists keep their first stride."""
    uneven = np.flatnonzero((np.diff(to, 2) != 0) | (np.diff(source, 2) != 0))
    if len(uneven):
        return int(uneven[0]) + 2
    return len(to)


def find_boxes(to: np.ndarray, source: np.ndarray) -> list[Box] | None:
    """The two lists of positions as a few boxes, or None if they are too irregular."""
    boxes: list[Box] = []
    while len(to):
        if len(boxes) == MOST_RUNS:
            return None
        length = _first_run(to, source)
        if len(to) % length == 0:
            box = Box(Index(to.reshape(-1, length)), Index(source.reshape(-1, length)))
            if box.writes.strides is not None and box.reads.strides is not None:
                return [*boxes, box]
        boxes.append(Box(Index(to[None, :length]), Index(source[None, :length])))
        to, source = to[length:], source[length:]
    return boxes


def is_irregular(index: np.ndarray) -> bool:
    """Whether a loop over these positions needs a table. Negative ones are left out."""
    used = np.flatnonzero(index >= 0)
    return find_boxes(used, index.ravel()[used]) is None


def move(e: Emitter, out: View, to: np.ndarray, source: Indexed, add: bool = False) -> None:
    """Store or add `source` at the offsets `to` from the base of `out`. Regular patterns get plain loops."""
    for target, origin in _address_pairs(e, out.base, to, source):
        value = e.read(origin, source.wide)
        if add:
            add_to(e, target, value, out.wide)
        else:
            e.store(value, target, out.wide)


def _address_pairs(e: Emitter, out: str, to: np.ndarray, source: Indexed) -> Iterator[tuple[str, str]]:
    """Opens each loop of a move in turn, and gives the addresses to write and to read within it."""
    boxes = find_boxes(to, source.offsets)
    if boxes is None:
        targets, origins = e.offset_table(to, to.shape), e.offset_table(source.offsets, to.shape)
        with e.nest(to.shape, [targets, origins], indexed=True) as address:
            yield looked_up(e, out, address(targets)), looked_up(e, source.base, address(origins))
        return
    for writes, reads in boxes:
        targets = View(out, writes.offset, writes.strides or (), source.wide)
        origins = View(source.base, reads.offset, reads.strides or (), source.wide)
        with e.nest(writes.shape, [targets, origins]) as address:
            yield address(targets), address(origins)


def contract(e: Emitter, shape: Shape, out: View, factors: Sequence[View]) -> None:
    """Sum the product of `factors` over the axes of `shape` along which `out` does not move."""
    summed = [axis for axis, n in enumerate(shape) if n > 1 and not out.strides[axis]]
    kept, terms = list(shape), [1] * len(shape)
    for axis in summed:
        kept[axis], terms[axis] = 1, shape[axis]
    last = max((axis for axis, n in enumerate(shape) if n > 1), default=0)

    def product(addresses: Sequence[str]) -> str:
        values = [e.load(address) for address in addresses]
        if len(values) == 1:
            return values[0]
        return e.let(f"fmul contract double {values[0]}, {values[1]}")

    if last in summed or math.prod(terms) <= MOST_UNROLLED_TERMS:
        with e.nest(tuple(kept), [out, *factors]) as outer:
            total = e.variable("double", "0.0")
            with e.nest(tuple(terms), factors, outer) as inner:
                add_to(e, total, product([inner(factor) for factor in factors]), flags="reassoc contract nsz")
            e.store(e.load(total), outer(out))
    else:
        fill(e, math.prod(kept), out)
        with e.nest(shape, [out, *factors]) as address:
            add_to(e, address(out), product([address(factor) for factor in factors]), flags="contract")


def _unit_stride(e: Emitter, view: View, shape: Shape, axis: int) -> View:
    """`view`, copied if need be so that it is contiguous along `axis`."""
    if abs(view.strides[axis]) <= 1:
        return view
    order = [k for k in range(len(shape)) if k != axis] + [axis]
    moved = tuple(shape[k] for k in order)
    out = e.buffer(moved)
    copy(e, moved, out, view._replace(strides=tuple(view.strides[k] for k in order)))
    return out._replace(strides=tuple(out.strides[order.index(k)] for k in range(len(shape))))


def _transposed(view: View) -> View:
    stack, rows, columns = view.strides
    return view._replace(strides=(stack, columns, rows))


def matmul(e: Emitter, a: View, b: View, stack: int, m: int, k: int, n: int) -> View:
    """The product of views with three strides each. The innermost loop is a long one over adjacent entries."""
    out = e.buffer((stack, m, n))
    if m > n and n < SHORTEST_VECTORISED:
        out = out._replace(strides=(m * n, 1, m))
    along_rows = out.strides[1] == 1 and m > 1
    inner_stride = b.strides[2]
    if along_rows:
        inner_stride = a.strides[1]
    # A narrow `b` costs less to copy than `a`.
    only_k_is_adjacent = inner_stride > 1 and a.strides[2] == 1 and (b.strides[1] == 1 or along_rows)
    # `order` names the loops, the outermost first.
    if k >= SHORTEST_VECTORISED and (max(m, n) < SHORTEST_VECTORISED or only_k_is_adjacent):
        out = out._replace(strides=row_major((stack, m, n)))
        order = "smnk"
        if m > 1 or n > 1:
            a, b = _unit_stride(e, a, (stack, m, k), 2), _unit_stride(e, b, (stack, k, n), 1)
    elif along_rows:
        order = "snkm"
        if n > 1:
            a = _unit_stride(e, a, (stack, m, k), 1)
    else:
        order = "smkn"
        if m > 1:
            b = _unit_stride(e, b, (stack, k, n), 2)
    if order == "smkn" and n >= SHORTEST_VECTORISED and b.strides[2] == 1:
        matrix_blocks.multiply(e, out, a, b, (stack, m, k, n))
        return out
    if order == "snkm" and m >= SHORTEST_VECTORISED and a.strides[1] == 1:
        matrix_blocks.multiply(e, _transposed(out), _transposed(b), _transposed(a), (stack, n, k, m))
        return out
    sizes = {"s": stack, "m": m, "k": k, "n": n}

    def walked(view: View, axes: str) -> View:
        strides = dict(zip(axes, view.strides, strict=True))
        return view._replace(strides=tuple(strides.get(axis, 0) for axis in order))

    contract(e, tuple(sizes[x] for x in order), walked(out, "smn"), [walked(a, "smk"), walked(b, "skn")])
    return out


@contextlib.contextmanager
def checked_position(e: Emitter, index: str, size: int) -> Iterator[str]:
    """Runs its body, with `index` as an integer, only if that lies in [0, size)."""
    low, high = e.let(f"fcmp oge double {index}, 0.0"), e.let(f"fcmp olt double {index}, {size}.0")
    with e.when(e.let(f"and i1 {low}, {high}")):
        yield e.let(f"fptosi double {index} to i64")


def _lanes(e: Emitter) -> Iterator[Callable[[str], str]]:
    """For each member, a function from the address of a number to that of the member's own double."""
    own = lambda lane, base: e.let(f"getelementptr inbounds double, ptr {base}, i64 {lane}")
    return (partial(own, lane) for lane in range(e.members))


def take(e: Emitter, shape: Shape, source: str, size: int, index: View) -> View:
    """NaN where the index is out of range."""
    out = e.buffer(shape)
    with e.nest(shape, [out, index]) as address:
        indices, targets = address(index), address(out)
        e.store(math.nan, targets)
        for own in _lanes(e):
            with checked_position(e, e.load(own(indices), "double"), size) as position:
                e.do(f"store double {e.load(own(e.at(source, position)), 'double')}, ptr {own(targets)}")
    return out


def put(e: Emitter, shape: Shape, values: View, index: View, out_shape: Shape) -> View:
    out, size = e.buffer(out_shape), math.prod(out_shape)
    fill(e, size, out)
    with e.nest(shape, [values, index]) as address, checked_position(e, e.load(address(index)), size) as position:
        add_to(e, e.at(e.start(out), position), e.load(address(values)))
    return out


def search(e: Emitter, shape: Shape, knots: str, size: int, x: View, right: bool) -> View:
    """Bisection with a fixed number of rounds, every read clamped to the table."""
    out, below = e.buffer(shape), "ule" if right else "ult"
    with e.nest(shape, [out, x]) as address:
        values, targets = address(x), address(out)
        for own in _lanes(e):
            value, count = e.load(own(values), "double"), "0"
            for bit in reversed(range(size.bit_length())):
                trial = e.let(f"add i64 {count}, {1 << bit}")
                inside = e.let(f"icmp sle i64 {trial}, {size}")
                last = e.let(f"sub i64 {e.let(f'select i1 {inside}, i64 {trial}, i64 {size}')}, 1")
                passed = e.let(f"fcmp {below} double {e.load(own(e.at(knots, last)), 'double')}, {value}")
                count = e.let(f"select i1 {e.let(f'and i1 {inside}, {passed}')}, i64 {trial}, i64 {count}")
            e.do(f"store double {e.let(f'sitofp i64 {count} to double')}, ptr {own(targets)}")
    return out
