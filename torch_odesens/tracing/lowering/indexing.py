"""Indexing by integers that are known only during the solve, as in a table look-up."""

from typing import Any

import numpy as np
import torch

from ...graph.arrays import gather, positions, row_major, table, take
from ...graph.elementwise import less, where
from ...graph.node import Node
from .complex import Value, linear


def _axes_taken(item: Any) -> int:
    if item is None or item is ... or isinstance(item, bool):
        return 0
    return item.dim() if isinstance(item, torch.Tensor) and item.dtype == torch.bool else 1


def look_up(source: Value, index: Any) -> Value:
    """`source[index]`, where items of the index may be nodes. Out of range gives NaN."""
    items = list(index) if isinstance(index, tuple) else [index]
    skipped = len(source.shape) - sum(map(_axes_taken, items))
    axes = np.cumsum([0] + [skipped if item is ... else _axes_taken(item) for item in items])
    at_zero = [
        torch.zeros(item.shape, dtype=torch.int64, device="cpu") if isinstance(item, Node) else item for item in items
    ]
    position = table(torch.from_numpy(positions(source.shape))[tuple(at_zero)].numpy())
    for k, item in enumerate(items):
        if isinstance(item, Node):
            # Indexing a count along this axis by a count shows which entry of the item each result uses.
            axis, shape = axes[k], list(source.shape)
            length, shape[axis] = shape[axis], item.size
            count = torch.arange(item.size, device="cpu")
            counts = count.view(-1, *[1] * (len(shape) - axis - 1)).expand(shape)
            used = counts[(*at_zero[:k], count.view(item.shape), *at_zero[k + 1 :])].numpy()
            wrapped = where(less(item, 0), item + length, item)
            checked = where(less(-1, wrapped) * less(wrapped, length), wrapped, np.nan)
            position += gather([checked], used) * row_major(source.shape)[axis]
    return linear(lambda node: take(node, position), source)
