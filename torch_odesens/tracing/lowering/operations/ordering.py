"""Extremes, sorting and order statistics. Their values have kinks, and their indices jump."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ....graph import arrays
from ....graph.elementwise import equal, larger, less, smaller, where
from ....graph.node import Node
from .axes import count, dropped, fold, reduction, reshape, select, total
from .choices import compare
from .smoothness import KINK, ORDER, STEP
from .table import rule

# The indices of a sort compare every pair.
MOST_PAIRS = 20_000

Pair = Callable[..., Node]
WithIndices = list[Node | None]


def _extreme(pair: Pair, x: Node, axes: list[int]) -> Node:
    """Entries that tie share the derivative equally."""
    best = fold(pair, x, axes)
    if count(x, axes) <= 2:
        return best
    tied = equal(x, best)
    ties = total(tied, axes)
    return where(less(2, ties), total(where(tied, x, 0), axes) / larger(ties, 1, kink=False), best)


def largest(x: Node, axes: list[int]) -> Node:
    return _extreme(larger, x, axes)


def smallest(x: Node, axes: list[int]) -> Node:
    return _extreme(smaller, x, axes)


def _to_last(x: Node, dim: int) -> Node:
    if not x.shape or not x.size or not x.varying:
        raise NotImplementedError
    return arrays.gather([x], np.moveaxis(arrays.positions(x.shape), dim, -1))


def _from_last(x: Node, dim: int) -> Node:
    return arrays.gather([x], np.moveaxis(arrays.positions(x.shape), -1, dim))


def _counting(shape: tuple[int, ...]) -> Node:
    return arrays.broadcast(arrays.table(np.arange(shape[-1])), shape)


def _replaced(x: Node, columns: np.ndarray, new: Node) -> Node:
    index = arrays.positions(x.shape)
    index[..., columns] = x.size + arrays.positions(new.shape)
    return arrays.gather([x, new], index)


def _duel(pair: Pair, first: tuple[Node, Node], second: tuple[Node, Node]) -> tuple[Node, Node]:
    """The better value and its index. The first wins a tie."""
    order = compare(second[0], first[0])
    if pair is smaller:
        order = -order
    return pair(first[0], second[0], tie=1), where(less(0, order), second[1], first[1])


def _winner(pair: Pair, x: Node, dim: int, keepdim: bool = False) -> WithIndices:
    """The extreme along `dim` and its first index, by a knockout between neighbours."""
    if not x.shape:
        x, keepdim = reshape(x, (1,)), False
    axis, values = dim % len(x.shape), _to_last(x, dim)
    indices = _counting(values.shape)
    while (n := values.shape[-1]) > 1:
        left, right = slice(0, n - 1, 2), slice(1, n, 2)
        winners = _duel(pair, *((select(values, -1, side), select(indices, -1, side)) for side in (left, right)))
        values, indices = (
            _replaced(select(old, -1, slice(0, n, 2)), np.arange(n // 2), new)
            for old, new in zip((values, indices), winners, strict=True)
        )
    return [dropped(_from_last(result, axis), [axis], keepdim) for result in (values, indices)]


def _max_or_min(pair: Pair) -> Callable[..., Node | WithIndices]:
    def extreme(
        x: Node,
        dim: Node | int | None = None,
        keepdim: bool = False,
        *,
        other: Node | None = None,
        axis: int | None = None,
        keepdims: bool = False,
    ) -> Node | WithIndices:
        if isinstance(dim, Node):
            return pair(x, dim)
        if other is not None:
            return pair(x, other)
        if dim is None:
            dim = axis
        if dim is None:
            return reshape(_extreme(pair, x, list(range(len(x.shape)))), ())
        return _winner(pair, x, dim, keepdim or keepdims)

    return extreme


def _index_of(pair: Pair) -> Callable[..., Node | None]:
    def index(x: Node, dim: int | None = None, keepdim: bool = False) -> Node | None:
        if dim is not None:
            return _winner(pair, x, dim, keepdim)[1]
        if keepdim:
            return _winner(pair, reshape(x, (*[1] * (len(x.shape) - 1), x.size)), -1, bool(x.shape))[1]
        return _winner(pair, reshape(x, (x.size,)), 0)[1]

    return index


def _running(pair: Pair) -> Callable[..., WithIndices]:
    def running(x: Node, dim: int) -> WithIndices:
        values = _to_last(x, dim)
        indices, n, shift = _counting(values.shape), values.shape[-1], 1
        while shift < n:
            late, early = np.arange(shift, n), np.arange(n - shift)
            best = _duel(pair, *((select(values, -1, side), select(indices, -1, side)) for side in (late, early)))
            values, indices = _replaced(values, late, best[0]), _replaced(indices, late, best[1])
            shift *= 2
        return [_from_last(values, dim), _from_last(indices, dim)]

    return running


def _comparators(n: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rounds of Batcher's merge exchange (Knuth, The Art of Computer Programming, algorithm 5.2.2M)."""
    top = 1 << (n - 1).bit_length() >> 1
    p = top
    while p:
        q, r, d = top, 0, p
        while d:
            low = np.flatnonzero(np.arange(n - d) & p == r)
            yield low, low + d
            d, q, r = q - p, q >> 1, p
        p >>= 1


def _sorted(x: Node) -> Node:
    """Along the last axis."""
    for low, high in _comparators(x.shape[-1]):
        a, b = select(x, -1, low), select(x, -1, high)
        x = _replaced(_replaced(x, low, smaller(a, b, tie=1)), high, larger(b, a, tie=1))
    return x


def _sorting_indices(x: Node) -> Node | None:
    """Along the last axis, and stable. An entry's rank is the number of entries that come before it."""
    n = x.shape[-1]
    if x.size * n > MOST_PAIRS:
        return None
    first, second = np.triu_indices(n, 1)
    swapped = less(0, compare(select(x, -1, first), select(x, -1, second)))
    table = np.full((*x.shape, n), -1)
    table[..., first, second] = arrays.positions(swapped.shape)
    table[..., second, first] = swapped.size + arrays.positions(swapped.shape)
    rank = total(arrays.gather([swapped, 1 - swapped], table), [len(x.shape)])
    places = equal(rank, arrays.table(np.arange(n))) * arrays.table(np.arange(n)[:, None])
    return reshape(total(places, [len(x.shape) - 1]), x.shape)


def _ranked(x: Node, dim: int, ranks: slice, descending: bool = False) -> WithIndices:
    """The entries with these ranks along `dim`."""
    x = _to_last(x, dim)
    direction = 1
    if descending:
        direction = -1
    results = [direction * _sorted(direction * x), _sorting_indices(direction * x)]
    return [result and _from_last(select(result, -1, ranks), dim) for result in results]


def _sort(x: Node, dim: int = -1, descending: bool = False, *, stable: bool | None = False) -> WithIndices:
    return _ranked(x, dim, slice(None), descending)


def _argsort(x: Node, dim: int = -1, descending: bool = False, *, stable: bool = False) -> Node:
    indices = _sort(x, dim, descending)[1]
    if indices is None:
        raise NotImplementedError
    return indices


def _kth_value(x: Node, k: int, dim: int = -1, keepdim: bool = False) -> WithIndices:
    results = _ranked(x, dim, slice(k - 1, k))
    return [result and dropped(result, [dim % len(x.shape)], keepdim) for result in results]


def _median(x: Node, dim: int | None = None, keepdim: bool = False) -> WithIndices:
    if dim is None:
        return _kth_value(reshape(x, (x.size,)), (x.size + 1) // 2)[:1]
    return _kth_value(x, (_to_last(x, dim).shape[-1] + 1) // 2, dim, keepdim)


def _quantile(
    x: Node, q: float | Node, dim: int | None = None, keepdim: bool = False, *, interpolation: str = "linear"
) -> Node:
    if dim is None:
        shape, ordered = [1] * len(x.shape) * keepdim, _sorted(_to_last(reshape(x, (x.size,)), 0))
    else:
        ordered = _sorted(_to_last(x, dim))
        shape = list(ordered.shape[:-1])
        if keepdim:
            shape.insert(dim % len(x.shape), 1)
    n = ordered.shape[-1]
    if isinstance(q, Node):
        if interpolation != "linear":
            raise NotImplementedError
        # The first entry, and the share of each later gap that lies below the rank.
        shares = smaller(larger(reshape(q, (q.size, 1, 1)) * (n - 1) - _counting((n - 1,)), 0, tie=1), 1, tie=0)
        rows = reshape(ordered, (ordered.size // n, n))
        gaps = select(rows, -1, slice(1, None)) - select(rows, -1, slice(-1))
        return reshape(select(rows, -1, slice(1)) + total(shares * gaps, [2]), (*q.shape, *shape))
    rank = q * (n - 1)
    low, high = math.floor(rank), math.ceil(rank)
    weights = {"linear": rank - low, "lower": 0, "higher": 1, "midpoint": 0.5, "nearest": round(rank) - low}
    weight = weights[interpolation]
    return reshape((1 - weight) * select(ordered, -1, low) + weight * select(ordered, -1, high), shape)


rule("amax", reduction(largest), KINK)
rule("amin", reduction(smallest), KINK)
rule("aminmax", lambda x, **options: [reduction(f)(x, **options) for f in (smallest, largest)], KINK)
rule("max", _max_or_min(larger), ORDER)
rule("min", _max_or_min(smaller), ORDER)
rule("argmax", _index_of(larger), STEP)
rule("argmin", _index_of(smaller), STEP)
rule("cummax", _running(larger), ORDER)
rule("cummin", _running(smaller), ORDER)
rule("sort", _sort, ORDER)
rule("msort", lambda x: _from_last(_sorted(_to_last(x, 0)), 0), KINK)
rule("argsort", _argsort, STEP)
rule("topk", lambda x, k, dim=-1, largest=True, sorted=True: _ranked(x, dim, slice(k), largest), ORDER)
rule("kthvalue", _kth_value, ORDER)
rule("median", _median, ORDER)
rule("quantile", _quantile, KINK)
