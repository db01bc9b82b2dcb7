"""Operations that move, sum and multiply whole arrays. All static movement is one operation, `gather`."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .node import CONSTANT, Node, Op, Shape, constant, make


def row_major(shape: Sequence[int]) -> Shape:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


def positions(shape: Sequence[int]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


class Index:
    """A hashable integer array, kept as an offset and strides when it has that form."""

    def __init__(self, array: np.ndarray) -> None:
        array = np.asarray(array, dtype=np.int64)
        self.shape: Shape = array.shape
        self.offset = int(array.flat[0]) if array.size else 0
        self.strides: Shape | None = None
        if array.size and array.min() >= 0:
            steps = zip(row_major(self.shape), self.shape, strict=True)
            self.strides = tuple(int(array.flat[step]) - self.offset if n > 1 else 0 for step, n in steps)
            if not np.array_equal(self.array, array):
                self.strides = None
        if self.strides is None:
            self._array = array.copy()
        self._key = (self.shape, self.offset, self.strides or hashlib.blake2b(array.tobytes()).digest())

    @property
    def array(self) -> np.ndarray:
        if self.strides is None:
            return self._array
        array = np.array(self.offset)
        for n, stride in zip(self.shape, self.strides, strict=True):
            array = array[..., None] + stride * np.arange(n)
        return array

    @property
    def in_order(self) -> bool:
        """Whether the entries count up by one."""
        steps = zip(self.strides or (), row_major(self.shape), self.shape, strict=False)
        return self.strides is not None and all(got == want or n == 1 for got, want, n in steps)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Index) and self._key == other._key


class Scattered(NamedTuple):
    """A cotangent still to be added at `index`. Many of these become one `scatter`."""

    values: Node
    where: np.ndarray


def zero_filled(node: Node, tangents: Sequence[Node | None]) -> list[Node]:
    return [constant(0, arg.shape) if d is None else d for arg, d in zip(node.args, tangents, strict=True)]


def starts_of(sources: Sequence[Node]) -> np.ndarray:
    return np.cumsum([0] + [source.size for source in sources])


class Gather(Op):
    def rebuild(self, node: Node, args: Sequence[Node]) -> Node:
        return gather(args, node.attr.array)

    def jvp(self, node: Node, tangents: Sequence[Node | None], many: bool) -> Node:
        return self.rebuild(node, zero_filled(node, tangents))

    def vjp(self, node: Node, cotangent: Node, wanted: Sequence[bool]) -> list[Scattered | None]:
        index, starts = node.attr.array, starts_of(node.args)
        parts: list[Scattered | None] = [None] * len(node.args)
        for k in np.flatnonzero(wanted):
            mine = (index >= starts[k]) & (index < starts[k + 1])
            if mine.all():
                parts[k] = Scattered(cotangent, index - starts[k])
            else:
                parts[k] = Scattered(gather([cotangent], np.flatnonzero(mine)), index[mine] - starts[k])
        return parts


class Linear(Op):
    """An operation that is linear in its first argument and piecewise constant in the others."""

    def rebuild(self, node: Node, args: Sequence[Node]) -> Node:
        return constant(0, node.shape) if args[0].equals(0) else super().rebuild(node, args)

    def jvp(self, node: Node, tangents: Sequence[Node | None], many: bool) -> Node | None:
        return None if tangents[0] is None else self.rebuild(node, [tangents[0], *node.args[1:]])

    def vjp(self, node: Node, cotangent: Node, wanted: Sequence[bool]) -> list[Any]:
        x = node.args[0]
        if self is SCATTER:
            return [gather([cotangent], node.attr.array)]
        if self is SUM:
            return [broadcast(cotangent, x.shape)]
        if self is TAKE:
            return [make(PUT, [cotangent, node.args[1]], x.shape), None]
        return [take(cotangent, node.args[1]), None]


class Matmul(Op):
    def rebuild(self, node: Node, args: Sequence[Node]) -> Node:
        return matmul(*args)

    def jvp(self, node: Node, tangents: Sequence[Node | None], many: bool) -> Node:
        (a, b), (da, db) = node.args, zero_filled(node, tangents)
        return matmul(da, b) + matmul(a, db)

    def vjp(self, node: Node, cotangent: Node, wanted: Sequence[bool]) -> list[Node | None]:
        a, b = node.args
        if not wanted[1]:
            db = None
        elif b.op is GATHER and transpose(b) in b.args:
            # A layer's weight enters transposed: two transposes cancel, and its gradient needs no copy.
            db = transpose(matmul(transpose(cotangent), a))
        else:
            db = matmul(transpose(a), cotangent)
        return [matmul(cotangent, transpose(b)) if wanted[0] else None, db]


class Search(Op):
    discrete = True


GATHER = Gather("gather")
SCATTER = Linear("scatter")
SUM = Linear("sum")
TAKE = Linear("take")
PUT = Linear("put")
MATMUL = Matmul("matmul")
SEARCH = Search("search")
TABLE = Op("table")


def gather(sources: Sequence[Node], index: np.ndarray) -> Node:
    """Entries of the sources, flattened and laid end to end, at `index`; -1 gives zero."""
    shape, flat = np.shape(index), np.ravel(index)
    starts = starts_of(sources)
    owner = np.searchsorted(starts, flat, side="right") - 1
    kept: dict[Node, int] = {}
    result = np.full(flat.shape, -1)
    size = 0
    for k in _owners(owner):
        slots = np.flatnonzero(owner == k)
        for source, mine, local in _look_through(sources[k], slots, flat[slots] - starts[k]):
            if source.equals(0):
                continue
            if source not in kept:
                kept[source] = size
                size += source.size
            result[mine] = kept[source] + local
    args = list(kept)
    if not args:
        return constant(0, shape)
    if len(args) == 1 and args[0].op is CONSTANT and result.min() >= 0:
        return constant(args[0].attr, shape)
    where = Index(result.reshape(shape))
    if len(args) == 1 and shape == args[0].shape and where.in_order:
        return args[0]
    return make(GATHER, args, shape, where)


def _owners(owner: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.bincount(owner + 1)[1:])


def _look_through(source: Node, slots: np.ndarray, local: np.ndarray) -> list[tuple[Node, np.ndarray, np.ndarray]]:
    """Where entries of `source` come from: a gather of a gather is one gather."""
    if source.op is not GATHER:
        return [(source, slots, local)]
    inner, starts = source.attr.array.ravel()[local], starts_of(source.args)
    owner = np.searchsorted(starts, inner, side="right") - 1
    return [(source.args[k], slots[owner == k], inner[owner == k] - starts[k]) for k in _owners(owner)]


def scatter(values: Node, index: np.ndarray, shape: Shape) -> Node:
    """Zeros of `shape`, with `values` added at the flat positions `index`."""
    # Summing the broadcast axes first often leaves each position once, and that is a gather.
    repeated = [axis for axis in range(index.ndim) if (index == index.take([0], axis)).all()]
    values = total(values, repeated)
    index = np.asarray(index[tuple(slice(1 if axis in repeated else None) for axis in range(index.ndim))])
    inverse = np.full(math.prod(shape), -1)
    inverse[index.ravel()] = np.arange(index.size)
    if (inverse >= 0).sum() == index.size:
        return gather([values], inverse.reshape(shape))
    return make(SCATTER, [values], shape, Index(index))


def table(values: np.ndarray) -> Node:
    """A constant array of integers."""
    return make(TABLE, (), np.shape(values), Index(values))


def reshape(x: Node, shape: Sequence[int]) -> Node:
    return x if x.shape == tuple(shape) else gather([x], np.arange(x.size).reshape(shape))


def broadcast(x: Node, shape: Sequence[int]) -> Node:
    return x if x.shape == tuple(shape) else gather([x], np.broadcast_to(positions(x.shape), shape))


def select(x: Node, key: Any) -> Node:
    """`x[key]`, by NumPy's rules."""
    return gather([x], positions(x.shape)[key])


def transpose(x: Node) -> Node:
    return gather([x], positions(x.shape).swapaxes(-1, -2))


def concatenate(parts: Sequence[Node]) -> Node:
    """The flattened parts, end to end."""
    return gather(parts, np.arange(sum(part.size for part in parts)))


def split(x: Node, shapes: Sequence[Shape]) -> list[Node]:
    """The inverse of `concatenate`."""
    starts = np.cumsum([0] + [math.prod(shape) for shape in shapes])
    return [gather([x], start + positions(shape)) for start, shape in zip(starts, shapes, strict=False)]


def total(x: Node, axes: Sequence[int]) -> Node:
    """The sum over `axes`, which stay with length one."""
    shape = tuple(1 if axis in axes else n for axis, n in enumerate(x.shape))
    if shape == x.shape:
        return x
    return constant(0, shape) if x.equals(0) or not x.size else make(SUM, [x], shape)


def unbroadcast(x: Node, shape: Shape) -> Node:
    padded = (1,) * (len(x.shape) - len(shape)) + shape
    return reshape(total(x, [axis for axis, n in enumerate(padded) if n == 1]), shape)


def matmul(a: Node, b: Node) -> Node:
    """The product of two matrices, or of two equally long stacks of them."""
    shape = (*a.shape[:-1], b.shape[-1])
    if a.equals(0) or b.equals(0) or not (a.size and b.size):
        return constant(0, shape)
    return make(MATMUL, [a, b], shape)


def matvec(matrix: Node, x: Node) -> Node:
    """`matrix` times the flattened `x`, both of any shape with fitting sizes."""
    rows = matrix.size // x.size
    return reshape(matmul(reshape(x, (1, x.size)), transpose(reshape(matrix, (rows, x.size)))), (rows,))


def take(x: Node, index: Node) -> Node:
    """Entries of the flattened `x` at positions known only at run time; NaN out of range."""
    return make(TAKE, [x, index], index.shape)


def search(knots: Node, x: Node, right: bool) -> Node:
    """How many of the sorted `knots` are below `x`, or not above it if `right`."""
    return make(SEARCH, [knots, x], x.shape, right)


def arithmetic(nodes: Iterable[Node]) -> int:
    """Roughly how many operations one evaluation of the nodes takes."""
    return sum(node.size * (node.args[0].shape[-1] if node.op is MATMUL else 1) for node in nodes if node.args)
