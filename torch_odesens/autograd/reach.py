"""The directions in which a solve's tensors can move when those that the user differentiates by do.

Autograd asks for the derivative by every entry of a tensor, though some may be constants that were stacked in, or be
tied to each other as in a matrix of rates. A derivative that nobody asked for need not exist. So where the whole
derivative fails, it is taken along these directions alone.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from .. import torch_private as private
from ..devices import HOST, move, to_host
from ..graph.rank import regular_block

# For one member: each entry costs a backward pass, and each direction a solve.
MOST_ENTRIES, LARGEST_JACOBIAN = 4096, 2**22
MOST_DIRECTIONS = 256
# The entries of all members' Jacobians together, which take 1 GB.
LARGEST_BATCH = 2**27
RANK_ROUNDINGS = 4
# With this many more random columns than its rank, a range is well conditioned (Halko et al., SIAM Rev. 53, 2011).
OVERSAMPLING = 5
# Products with a Jacobian and with its transpose agree to this share, even if an earlier solve makes them.
MOST_ASYMMETRY = 1e-2


class Reach(NamedTuple):
    """Over the joined entries of some tensors. The directions are differentiable, so higher derivatives are right too.

    Attributes:
        directions: [..., r, entries], independent of each other. A member that needs fewer has zeros for the rest.
        duals: [..., r, entries]. Each has a product of one with its own direction, and of zero with the others.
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


def find_reach(tensors: Sequence[Tensor], batched: Sequence[bool], lost: Tensor | None, anyway: bool) -> Reach | None:
    """Within a backward pass that wants the gradients of `tensors`, for the `lost` members [..., 1] or for all.

    None if the tensors are too large. Also if they can move freely, unless each entry is to be a direction `anyway`.
    """
    joined = _joined(tensors, batched).detach()
    size, reach = joined.shape[-1], None
    lost = joined.new_ones(*joined.shape[:-1], 1, dtype=torch.bool) if lost is None else lost
    if size <= MOST_ENTRIES and any(x.grad_fn is not None for x in tensors):
        columns = _probed_columns(tensors, batched, joined) if any(batched) else _exact_columns(tensors, size)
        if columns:
            rounding = RANK_ROUNDINGS * max(torch.finfo(x.dtype).eps for x in tensors)
            reach = _reach_of(columns, joined, lost, rounding)
    if reach is None and anyway and size <= MOST_DIRECTIONS:
        return Reach(*[torch.eye(size, dtype=torch.float64, device=HOST) * lost.unsqueeze(-1)] * 2)
    return reach


def _joined(tensors: Sequence[Tensor], batched: Sequence[bool]) -> Tensor:
    """As [..., entries], on the host."""
    lead = next((x.shape[:1] for x, own in zip(tensors, batched, strict=True) if own), ())
    flat = [x.reshape(*x.shape[:own], -1).expand(*lead, -1) for x, own in zip(tensors, batched, strict=True)]
    return torch.cat([to_host(x) for x in flat], -1)


def _exact_columns(tensors: Sequence[Tensor], size: int) -> list[Tensor]:
    """For each source, the Jacobian by it as [entries, n]. Empty if they are too large."""
    sources, keeps, rows, columns = _sources(tensors), torch.is_grad_enabled(), [], []
    for x in tensors:
        for unit in torch.eye(x.numel(), dtype=x.dtype, device=x.device):
            rows.append(torch.autograd.grad(x, sources, unit.view(x.shape), True, keeps, allow_unused=True))
            if size * sum(part.numel() for part in rows[-1] if part is not None) > LARGEST_JACOBIAN:
                return []
    for parts in zip(*rows, strict=True):
        like = next((part for part in parts if part is not None), None)
        if like is not None:
            block = torch.stack([torch.zeros_like(like) if part is None else part for part in parts])
            columns.append(_real(block).reshape(size, -1))
    return columns


def _real(x: Tensor) -> Tensor:
    return torch.view_as_real(x.resolve_conj()) if x.is_complex() else x


def _probed_columns(tensors: Sequence[Tensor], batched: Sequence[bool], joined: Tensor) -> list[Tensor]:
    """Each member's Jacobian times random directions, as [members, entries, 1]. They span the same space.

    A pass for each entry would cost as many passes as there are members. These products come from the derivative of one
    backward pass by its cotangent. The list is empty if that is not to be had, or would be too large.
    """
    count, generator, keeps = joined.shape[-1] + OVERSAMPLING, np.random.default_rng(0), torch.is_grad_enabled()
    if count * joined.numel() > LARGEST_BATCH:
        return []
    noise = lambda like: move(torch.tensor(generator.standard_normal(like.shape), device=HOST), like.device, like.dtype)
    sources, sizes = _sources(tensors), []
    with torch.enable_grad():
        for _ in range(OVERSAMPLING):
            relative = [noise(x) / x.detach().nan_to_num(1, 1, 1).where(x != 0, 1) for x in tensors]
            # A transform allows no new leaves, so the cotangents take their history from the tensors.
            cotangents = [
                u.where(torch.ones_like(u, dtype=torch.bool), x) for u, x in zip(relative, tensors, strict=True)
            ]
            found = torch.autograd.grad(tensors, sources, cotangents, create_graph=True, allow_unused=True)
            pulled = [_real(x) for x in found if x is not None]
            sizes.append([x.detach().abs() for x in pulled])
    if not (pulled and all(x.requires_grad for x in pulled)):
        return []
    # Each source's entries count alike, whatever their units.
    largest = [torch.stack(parts).amax(0) for parts in zip(*sizes, strict=True)]
    units = [x.nan_to_num(1, 1).reciprocal().nan_to_num(1, 1) for x in largest]
    columns, coarsest = [], min((x.dtype for x in pulled), key=lambda dtype: dtype.itemsize)
    for _ in range(count):
        directions = [noise(x) * x for x in units]
        try:
            pushed = torch.autograd.grad(pulled, cotangents, directions, True, keeps, materialize_grads=True)
        except RuntimeError:
            return []  # Something upstream is differentiable only once.
        if not _agree([*zip(pulled, directions, strict=True)], [*zip(cotangents, pushed, strict=True)]):
            return []
        columns.append(_joined(pushed, batched).to(coarsest).unsqueeze(-1))
    return columns


def _agree(first: Sequence[tuple[Tensor, Tensor]], second: Sequence[tuple[Tensor, Tensor]]) -> bool:
    """Two sums of products. They differ if a backward pass upstream has left torch, and so hides a direction."""
    terms = [
        torch.cat([to_host(a * b).detach().reshape(-1) for a, b in pairs]).nan_to_num(0, 0, 0)
        for pairs in (first, second)
    ]
    return not _is_any((terms[0].sum() - terms[1].sum()).abs() > MOST_ASYMMETRY * terms[0].norm())


def _is_any(flags: Tensor) -> bool:
    with private.outside_transforms():
        return bool(private.plain_values(flags).any())


def _reach_of(columns: Sequence[Tensor], joined: Tensor, lost: Tensor, rounding: float) -> Reach | None:
    """Each direction moves one entry by one, and of the others only those that are tied to it."""
    rounding = max(rounding, *(RANK_ROUNDINGS * torch.finfo(x.dtype).eps for x in columns))
    jacobian, size = torch.cat([to_host(x) for x in columns], -1), joined.shape[-1]
    if _is_any(~jacobian.isfinite()):
        # Such a member is taken to move freely.
        padded = torch.nn.functional.pad(jacobian, (size, 0))
        free = torch.eye(*padded.shape[-2:], dtype=torch.float64, device=HOST)
        jacobian = padded.where(jacobian.isfinite().all(-1, True).all(-2, True), free)
    rows, chosen = _Pivots.apply(jacobian.detach(), joined, lost, rounding).unbind(-2)
    if not _is_any(((rows >= 0).sum(-1, True) < size) & lost):
        return None
    unit, is_used = torch.eye(rows.shape[-1], dtype=torch.float64, device=HOST), (rows >= 0).unsqueeze(-1)
    duals = (rows.unsqueeze(-1) == torch.arange(size, device=HOST)).double()
    spanning = jacobian.mT.take_along_dim(chosen.clamp(min=0).unsqueeze(-1), -2).where(is_used, 0)
    return Reach(torch.linalg.solve((spanning @ duals.mT).where(is_used, unit), spanning), duals)


class _Pivots(torch.autograd.Function):
    """The rows and the columns of a regular block of each lost member's Jacobian, as [..., 2, r], padded with -1."""

    @staticmethod
    def forward(jacobians: Tensor, values: Tensor, lost: Tensor, rounding: float) -> Tensor:
        matrices = jacobians.reshape(-1, *jacobians.shape[-2:]).numpy()
        # A derivative that is small beside its own entry may be a solver's noise, which a dual would amplify.
        sizes, blocks = np.nan_to_num(values.reshape(len(matrices), -1).abs().numpy()), {}
        for member in np.flatnonzero(lost.numpy()):
            blocks[member] = np.array(regular_block(matrices[member, None], rounding, sizes[member]))
        pivots = np.full((len(matrices), 2, max([block.shape[1] for block in blocks.values()], default=0)), -1)
        for member, block in blocks.items():
            pivots[member, :, : block.shape[1]] = block
        return torch.from_numpy(pivots).reshape(*jacobians.shape[:-2], *pivots.shape[1:])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], *args: Any) -> tuple[Tensor, int]:
        *tensors, rounding = args
        pairs = zip(tensors, dims, strict=False)
        mapped = [x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0) for x, dim in pairs]
        return _Pivots.apply(*mapped, rounding), 0
