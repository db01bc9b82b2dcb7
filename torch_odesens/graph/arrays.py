"""Operations that move, sum and multiply whole arrays. All static movement is one operation, `gather`."""

from __future__ import annotations

import bisect
import hashlib
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from types import EllipsisType
from typing import NamedTuple, TypeVar

import numpy as np

from .node import CONSTANT, Node, Op, Shape, constant, make

Key = int | slice | EllipsisType | Sequence[int] | np.ndarray | None
Places = TypeVar("Places", int, np.ndarray)

# One bisection in Python costs roughly as much as putting this many numbers into an array.
BISECTION_COST = 16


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
        if array.size == 1 and self.offset >= 0:
            self.strides = (0,) * array.ndim
        elif array.size and array.min() >= 0:
            steps = zip(row_major(self.shape), self.shape, strict=True)
            self.strides = tuple(int(array.flat[step]) - self.offset if n > 1 else 0 for step, n in steps)
            if not np.array_equal(self.array, array):
                self.strides = None
        if self.strides is None:
            self._array = array.copy()
        self._key: tuple[object, ...] = (self.shape, self.offset, self.strides)
        if self.strides is None:
            self._key += (hashlib.blake2b(array.tobytes()).digest(),)
        self._hash = hash(self._key)

    @property
    def array(self) -> np.ndarray:
        if self.strides is None:
            return self._array
        array = np.array(self.offset)
        for n, stride in zip(self.shape, self.strides, strict=True):
            array = array[..., None] + stride * np.arange(n)
        return array

    def at(self, places: Places) -> Places:
        """The entries at flat `places`, in a time that does not grow with the array."""
        if self.strides is None:
            return self._array.reshape(-1)[places]
        entries = self.offset + 0 * places
        for n, stride in zip(reversed(self.shape), reversed(self.strides), strict=True):
            entries = entries + places % n * stride
            places = places // n
        return entries

    @property
    def in_order(self) -> bool:
        """Whether the entries count up by one."""
        steps = zip(self.strides or (), row_major(self.shape), self.shape, strict=False)
        return self.strides is not None and all(got == want or n == 1 for got, want, n in steps)

    def __hash__(self) -> int:
        return self._hash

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
    """Entries of the arguments, laid end to end, at the `Index` in `attr`."""

    def rebuild(self, node: Node, args: Sequence[Node]) -> Node:
        if node.size == 1 and len(args) == 1:
            return entry(args[0], node.attr.offset, node.shape)
        return gather(args, node.attr.array)

    def jvp(self, node: Node, tangents: Sequence[Node | None], many: bool) -> Node:
        return self.rebuild(node, zero_filled(node, tangents))

    def vjp(self, node: Node, cotangent: Node, wanted: Sequence[bool]) -> list[Scattered | None]:
        index = node.attr.array
        parts: list[Scattered | None] = [None] * len(node.args)
        for k, places, local in _by_source(index.ravel(), node.starts):
            if wanted[k] and len(places) == node.size:
                parts[k] = Scattered(cotangent, index - node.starts[k])
            elif wanted[k]:
                parts[k] = Scattered(gather([cotangent], places), local)
        return parts


class Linear(Op):
    """An operation that is linear in its first argument and piecewise constant in the others."""

    def rebuild(self, node: Node, args: Sequence[Node]) -> Node:
        if args[0].equals(0):
            return constant(0, node.shape)
        return super().rebuild(node, args)

    def jvp(self, node: Node, tangents: Sequence[Node | None], many: bool) -> Node | None:
        if tangents[0] is None:
            return None
        return self.rebuild(node, [tangents[0], *node.args[1:]])


class Scatter(Linear):
    """Zeros, with the argument added at the `Index` in `attr`."""

    def vjp(self, node: Node, cotangent: Node, wanted: Sequence[bool]) -> list[Node]:
        return [gather([cotangent], node.attr.array)]


class Sum(Linear):
    """The sum over the axes along which the node has length one."""

    def vjp(self, node: Node, cotangent: Node, wanted: Sequence[bool]) -> list[Node]:
        return [broadcast(cotangent, node.args[0].shape)]


class Take(Linear):
    """Entries of the first argument, at the positions in the second."""

    def vjp(self, node: Node, cotangent: Node, wanted: Sequence[bool]) -> list[Node | None]:
        return [put(cotangent, node.args[1], node.args[0].shape), None]


class Put(Linear):
    """Zeros, with the first argument added at the positions in the second."""

    def vjp(self, node: Node, cotangent: Node, wanted: Sequence[bool]) -> list[Node | None]:
        return [take(cotangent, node.args[1]), None]


class Matmul(Op):
    """The product of two matrices, or of two stacks of them."""

    def rebuild(self, node: Node, args: Sequence[Node]) -> Node:
        return matmul(*args)

    def jvp(self, node: Node, tangents: Sequence[Node | None], many: bool) -> Node:
        (a, b), (da, db) = node.args, zero_filled(node, tangents)
        return matmul(da, b) + matmul(a, db)

    def vjp(self, node: Node, cotangent: Node, wanted: Sequence[bool]) -> list[Node | None]:
        a, b = node.args
        da = db = None
        if wanted[0]:
            da = matmul(cotangent, transpose(b))
        if wanted[1] and b.op is GATHER and transpose(b) in b.args:
            # A layer's weight enters transposed: two transposes cancel, and its gradient needs no copy.
            db = transpose(matmul(transpose(cotangent), a))
        elif wanted[1]:
            db = matmul(transpose(a), cotangent)
        return [da, db]


class Search(Op):
    """The place of each entry among sorted knots."""

    discrete = True


GATHER = Gather("gather")
SCATTER = Scatter("scatter")
SUM = Sum("sum")
TAKE = Take("take")
PUT = Put("put")
MATMUL = Matmul("matmul")
SEARCH = Search("search")
TABLE = Op("table")


def gather(sources: Sequence[Node], index: np.ndarray) -> Node:
    """Entries of the sources, flattened and laid end to end, at `index`; -1 gives zero."""
    shape, flat = np.shape(index), np.ravel(index)
    if len(flat) == 1 and len(sources) == 1:
        return entry(sources[0], int(flat[0]), shape)
    kept: dict[Node, int] = {}
    result = np.full(flat.shape, -1)
    size = 0
    for k, places, within in _by_source(flat, starts_of(sources).tolist()):
        for source, mine, local in _look_through(sources[k], places, within):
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


def entry(source: Node, position: int, shape: Shape = ()) -> Node:
    """`gather` of one entry. Models that are typed term by term read thousands, so this avoids NumPy."""
    if source.op is GATHER and position >= 0:
        position = int(source.attr.at(position))
        if position >= 0:
            k = bisect.bisect_right(source.starts, position) - 1
            source, position = source.args[k], position - source.starts[k]
    if position < 0:
        return constant(0, shape)
    if source.op is CONSTANT:
        return constant(source.attr, shape)
    if source.shape == shape:
        return source
    return make(GATHER, (source,), shape, Index(np.array(position).reshape(shape)))


def _by_source(index: np.ndarray, starts: Sequence[int]) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For each source that the flat `index` reads: its number, the places that read it, and its entries there."""
    if len(starts) == 2:
        places = np.flatnonzero(index >= 0)
        if len(places):
            yield 0, places, index[places]
        return
    if len(index) < len(starts) // BISECTION_COST:
        owner = np.array([bisect.bisect_right(starts, position) - 1 for position in index.tolist()], np.int64)
    else:
        owner = np.searchsorted(starts, index, side="right") - 1
    order = np.argsort(owner, kind="stable")
    firsts = np.flatnonzero(np.diff(owner[order], prepend=-1)).tolist()
    for first, end in itertools.pairwise([*firsts, len(order)]):
        places = order[first:end]
        k = int(owner[places[0]])
        yield k, places, index[places] - starts[k]


def _look_through(source: Node, places: np.ndarray, local: np.ndarray) -> list[tuple[Node, np.ndarray, np.ndarray]]:
    """Where entries of `source` come from: a gather of a gather is one gather."""
    if source.op is not GATHER:
        return [(source, places, local)]
    groups = _by_source(source.attr.at(local), source.starts)
    return [(source.args[k], places[mine], inner) for k, mine, inner in groups]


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
    if x.shape == tuple(shape):
        return x
    return gather([x], np.arange(x.size).reshape(shape))


def broadcast(x: Node, shape: Sequence[int]) -> Node:
    if x.shape == tuple(shape):
        return x
    return gather([x], np.broadcast_to(positions(x.shape), shape))


def select(x: Node, key: Key | tuple[Key, ...]) -> Node:
    """`x[key]`, by NumPy's rules."""
    if type(key) is int and len(x.shape) == 1:
        return entry(x, range(x.size)[key])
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


def sum_of_entries(x: Node) -> Node:
    """A scalar."""
    return split(total(x, range(len(x.shape))), [()])[0]


def total(x: Node, axes: Sequence[int]) -> Node:
    """The sum over `axes`, which stay with length one."""
    shape = tuple(1 if axis in axes else n for axis, n in enumerate(x.shape))
    if shape == x.shape:
        return x
    if x.equals(0) or not x.size:
        return constant(0, shape)
    return make(SUM, [x], shape)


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
    if not index.size:
        return constant(0, index.shape)
    return make(TAKE, [x, index], index.shape)


def put(values: Node, index: Node, shape: Shape) -> Node:
    """Zeros of `shape`, with `values` added at flat positions known only at run time; none out of range."""
    if values.equals(0) or not values.size:
        return constant(0, shape)
    return make(PUT, [values, index], shape)


def search(knots: Node, x: Node, right: bool) -> Node:
    """How many of the sorted `knots` are below `x`, or not above it if `right`."""
    return make(SEARCH, [knots, x], x.shape, right)


def arithmetic(nodes: Iterable[Node]) -> int:
    """Roughly how many operations one evaluation of the nodes takes."""
    return sum(node.size * (node.args[0].shape[-1] if node.op is MATMUL else 1) for node in nodes if node.args)
