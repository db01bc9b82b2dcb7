"""Indices and masks that are not compiled in, turned into flat positions that the solve computes.

A position is NaN where an index is out of range. Reading there gives NaN.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch

from ...graph.arrays import broadcast, gather, positions, put, reshape, row_major, table
from ...graph.elementwise import less, where
from ...graph.node import Node, Shape
from .operations import RULES

# Positions are held in the state's dtype, and float32 has 24 bits.
MOST_ENTRIES = 2**24


def _axes_taken(item: object) -> int:
    if item is None or item is ... or isinstance(item, bool):
        return 0
    if isinstance(item, torch.Tensor) and item.dtype == torch.bool:
        return item.dim()
    return 1


def _checked(index: Node, length: int) -> Node:
    wrapped = where(less(index, 0), index + length, index)
    return where(less(-1, wrapped) * less(wrapped, length), wrapped, math.nan)


def _positions(shape: Shape) -> np.ndarray:
    if math.prod(shape) > MOST_ENTRIES:
        raise NotImplementedError
    return positions(shape)


def indexed_positions(shape: Shape, items: Sequence[object]) -> Node:
    """The positions that `x[items]` reads, where items may be nodes of integers."""
    taken = [_axes_taken(item) for item in items]
    at_zero: list = list(items)
    for k, item in enumerate(items):
        if item is ...:
            taken[k] = len(shape) - sum(taken)
        elif isinstance(item, Node):
            at_zero[k] = torch.zeros(item.shape, dtype=torch.int64, device="cpu")
    position = table(torch.from_numpy(_positions(shape))[tuple(at_zero)].numpy())
    for k, item in enumerate(items):
        if isinstance(item, Node):
            # Indexing a count along this axis by a count shows which entry of the item each result uses.
            axis = sum(taken[:k])
            count = torch.arange(item.size, device="cpu")
            counts = count.view(-1, *[1] * (len(shape) - axis - 1)).expand(*shape[:axis], item.size, *shape[axis + 1 :])
            used = counts[(*at_zero[:k], count.view(item.shape), *at_zero[k + 1 :])].numpy()
            position += gather([_checked(item, shape[axis]) * row_major(shape)[axis]], used)
    return position


def selected_positions(shape: Shape, dim: int, index: Node) -> Node:
    """The positions that `index_select` reads."""
    if not shape:
        raise NotImplementedError
    return indexed_positions(shape, [*[slice(None)] * (dim % len(shape)), reshape(index, (index.size,))])


def gathered_positions(shape: Shape, dim: int, index: Node) -> Node:
    """The positions that `torch.gather` reads."""
    if not shape or len(index.shape) != len(shape):
        raise NotImplementedError
    corner = [slice(n) for n in index.shape]
    corner[dim] = slice(1)
    return table(_positions(shape)[tuple(corner)]) + _checked(index, shape[dim]) * row_major(shape)[dim]


def true_indices(mask: Node, count: int) -> list[Node]:
    """`mask.nonzero(as_tuple=True)`, for a mask that is known to hold `count` ones."""
    flat = reshape(mask, (mask.size,))
    rank = where(flat, RULES["cumsum"](flat, 0) - 1, -1)
    return [put(table(grid.ravel()), rank, (count,)) for grid in np.indices(mask.shape)]


def added_at(shape: Shape, position: Node, values: Node) -> Node:
    """Zeros with `values` added at `position`; all NaN if a position is out of range."""
    invalid = RULES["sum"](position - position)
    return put(broadcast(values, position.shape), position, shape) + invalid
