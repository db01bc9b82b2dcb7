"""The directions in which a solve's tensors can move when those that the user differentiates by do.

Autograd asks for the derivative by every entry of a tensor, though some may be constants that were stacked in, or be
tied to each other as in a matrix of rates. A derivative that nobody asked for need not exist. So where the whole
derivative fails, it is taken along these directions alone.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from .. import torch_private as private
from ..devices import to_host
from ..graph.rank import regular_block

# Each entry costs a backward pass, and each direction a solve.
MOST_ENTRIES, LARGEST_JACOBIAN = 4096, 2**22
MOST_DIRECTIONS = 256
RANK_ROUNDINGS = 4


class Reach(NamedTuple):
    """Over the joined entries of some tensors. Both parts are differentiable, so higher derivatives are right too.

    Attributes:
        directions: [r, entries], independent of each other.
        duals: [r, entries]. Each has a product of one with its own direction, and of zero with the others.
    """

    directions: Tensor
    duals: Tensor


def _sources(tensors: Sequence[Tensor]) -> list[GradientEdge]:
    """Where the present backward pass ends, upstream of the tensors."""
    found: dict[tuple[object, int], GradientEdge] = {}
    pending, seen = [get_gradient_edge(x) for x in tensors], set()
    while pending:
        edge = pending.pop()
        onward = [GradientEdge(node, k) for node, k in edge.node.next_functions if node and private.will_reach(node)]
        if not onward:
            found.setdefault((edge.node, edge.output_nr), edge)
        elif edge.node not in seen:
            seen.add(edge.node)
            pending += onward
    return list(found.values())


def whole_reach(tensors: Sequence[Tensor]) -> Reach | None:
    """Each entry as a direction. None if they are too many."""
    size = sum(x.numel() for x in tensors)
    return Reach(*[torch.eye(size, dtype=torch.float64, device="cpu")] * 2) if size <= MOST_DIRECTIONS else None


def find_reach(tensors: Sequence[Tensor]) -> Reach | None:
    """Within a backward pass that wants the gradients of `tensors`. None if they can move freely, or are too large."""
    size, keeps = sum(x.numel() for x in tensors), torch.is_grad_enabled()
    if size > MOST_ENTRIES or all(x.grad_fn is None for x in tensors):
        return None
    sources, rows = _sources(tensors), []
    for x in tensors:
        for unit in torch.eye(x.numel(), dtype=x.dtype, device=x.device):
            rows.append(torch.autograd.grad(x, sources, unit.view(x.shape), True, keeps, allow_unused=True))
            if size * sum(part.numel() for part in rows[-1] if part is not None) > LARGEST_JACOBIAN:
                return None
    columns = []
    for parts in zip(*rows, strict=True):
        like = next((part for part in parts if part is not None), None)
        if like is not None:
            block = torch.stack([torch.zeros_like(like) if part is None else part for part in parts])
            columns.append(torch.view_as_real(block.resolve_conj()) if block.is_complex() else block)
    if not columns:
        return None
    rounding = RANK_ROUNDINGS * max(torch.finfo(x.dtype).eps for x in (*tensors, *columns))
    jacobian = torch.cat([to_host(x.reshape(size, -1)) for x in columns], 1)
    joined = torch.cat([to_host(x.reshape(-1)) for x in tensors])
    with private.outside_transforms():
        # A derivative that is small beside its own entry may be a solver's noise, which a dual would amplify.
        sizes = np.nan_to_num(private.plain_values(joined).reshape(-1, size)[0].abs().numpy())
        values = private.plain_values(jacobian).reshape(-1, *jacobian.shape).numpy()
    block_of = regular_block(values, rounding, sizes) if math.isfinite(values.sum()) else None
    if block_of is None or len(block_of[0]) == size:
        return None
    entries, chosen = (places.tolist() for places in block_of)
    directions = jacobian[:, chosen].mT
    duals = torch.linalg.inv(directions[:, entries]).mT @ torch.eye(size, dtype=torch.float64)[entries]
    return Reach(directions, duals)
