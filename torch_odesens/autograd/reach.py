"""The directions in which a solve's tensors can move when those that the user differentiates by do.

Autograd asks for the derivative by every entry of a tensor, though some may be constants that were stacked in, or be
tied to each other as in a matrix of rates. A derivative that nobody asked for need not exist. So where the whole
derivative fails, it is taken along these directions alone.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from .. import torch_private as private
from ..devices import HOST, to_host
from ..errors import DerivativeError
from ..graph.calls import autograd_nodes
from ..graph.rank import regular_block
from .upstream import exact_columns, is_any, random_products, sources_of

# For one member: each entry costs a backward pass, and each direction a solve.
MOST_ENTRIES, MOST_DIRECTIONS = 4096, 256
# The entries of all members' Jacobians together, which take 1 GB.
LARGEST_BATCH = 2**27
RANK_ROUNDINGS = 4
# With this many more random columns than its rank, a range is well conditioned (Halko et al., SIAM Rev. 53, 2011).
OVERSAMPLING = 5
# Ties that are linear to this many further orders count as linear.
STRAIGHT_ORDERS = 3
# Some hundred roundings of float32.
LEAST_ASTRAY = 1e-5


class Reach(NamedTuple):
    """A basis of the joined entries of some tensors. It is differentiable, so higher derivatives are right too.

    Attributes:
        directions: [..., entries, entries]. Each moves its own entry by one, and those that are tied to it.
        duals: the same shape. Each has a product of one with its own direction, and of zero with the others.
        needed: [..., entries], which directions the tensors can move in.
        motion: [..., entries], one random way in which they move.
    """

    directions: Tensor
    duals: Tensor
    needed: Tensor
    motion: Tensor

    def astray(self) -> Tensor:
        """The share of each direction in the motion. If it is not needed, that is zero here, and should be nearby."""
        return (self.duals * self.motion.unsqueeze(-2)).sum(-1)

    def exceeds_rounding(self, astray: Tensor, change: Tensor) -> Tensor:
        """Of changes in those shares, which come with that change in the motion."""
        terms = (self.duals.abs() * (self.motion.abs() + change.abs()).unsqueeze(-2)).sum(-1)
        return astray.abs() > LEAST_ASTRAY * terms


def find_reach(tensors: Sequence[Tensor], batched: Sequence[bool], lost: Tensor, anyway: bool) -> Reach | None:
    """Within a backward pass that wants the gradients of `tensors`, for the `lost` members [..., 1].

    None if the tensors are too large. Also if they can move freely, unless each entry is to be a direction `anyway`.
    """
    values = _joined(tensors, batched, lost).detach()
    size, reach = values.shape[-1], None
    probes = 2 * (size + OVERSAMPLING)
    is_small = size <= MOST_ENTRIES and probes * values.numel() <= LARGEST_BATCH
    if is_small and any(x.grad_fn is not None for x in tensors):
        if any(batched):
            # A pass for each entry would cost as many passes as there are members.
            products = itertools.islice(random_products(tensors, sources_of(tensors)), probes)
            columns = [_joined(parts, batched, lost).unsqueeze(-1) for parts in products]
            if len(columns) < probes:
                columns = []
        else:
            columns = exact_columns(tensors, sources_of(tensors))
        rounding = RANK_ROUNDINGS * max(torch.finfo(x.dtype).eps for x in (*tensors, *columns))
        if columns:
            jacobian = torch.cat([to_host(x) for x in columns], -1).expand(*values.shape, -1)
            reach = _lasting_reach(_finite(jacobian), values, lost, rounding)
    if reach is None and anyway and size <= MOST_DIRECTIONS:
        unit = torch.eye(size, dtype=torch.float64, device=HOST).expand(*values.shape, size)
        return Reach(unit, unit, lost.expand(values.shape), torch.zeros_like(values))
    return reach


def _joined(tensors: Sequence[Tensor], batched: Sequence[bool], members: Tensor) -> Tensor:
    """As [..., entries], on the host."""
    pairs = zip(tensors, batched, strict=True)
    return torch.cat([to_host(x.reshape(*x.shape[:own], -1)).expand(*members.shape[:-1], -1) for x, own in pairs], -1)


def _finite(jacobian: Tensor) -> Tensor:
    """A member whose own is not finite is taken to move freely."""
    if not is_any(~jacobian.isfinite()):
        return jacobian
    padded = torch.nn.functional.pad(jacobian, (jacobian.shape[-2], 0))
    free = torch.eye(*padded.shape[-2:], dtype=torch.float64, device=HOST)
    return padded.where(jacobian.isfinite().all(-1, True).all(-2, True), free)


def _lasting_reach(jacobian: Tensor, values: Tensor, lost: Tensor, rounding: float) -> Reach | None:
    """A Jacobian may lack rank here alone, as that of x^2 does at zero. A Hessian needs what it gains nearby."""
    for _ in range(values.shape[-1] + 1):
        reach = _reach_of(jacobian, values, lost, rounding)
        if not is_any(lost & ~reach.needed):
            break
        # The higher derivatives of an earlier solve would each need such a search of their own.
        if not jacobian.requires_grad or any(isinstance(x, BackwardCFunction) for x in autograd_nodes(jacobian)):
            return reach
        straight = reach._replace(directions=reach.directions.detach(), duals=reach.duals.detach())
        if not is_any(_drift(straight, lost, STRAIGHT_ORDERS) != 0):
            # The derivatives of the directions would be mere rounding, which breaks the ties.
            return straight
        drift = _drift(reach, lost, 1)
        if not is_any(drift != 0):
            return reach
        jacobian = torch.cat([jacobian, drift.unsqueeze(-1)], -1)
    return None


def _drift(reach: Reach, lost: Tensor, orders: int) -> Tensor:
    """Along each direction that is not needed here: the sum of the motion's first few derivatives, beyond rounding."""
    parts, total = [reach.motion, reach.astray()], torch.zeros_like(reach.motion.detach())
    for _ in range(orders):
        if not all(x.requires_grad for x in parts):
            break
        # The offsets keep what is zero but for rounding from counting as a tiny size.
        parts = [x + (1 - x).detach() for x in parts]
        parts = list(next(random_products(parts, sources_of(parts, whole=True)), [0 * total] * 2))
        total = total + parts[1].detach().where(lost & ~reach.needed & reach.exceeds_rounding(parts[1], parts[0]), 0)
    return total


def _reach_of(jacobian: Tensor, values: Tensor, lost: Tensor, rounding: float) -> Reach:
    columns = _Pivots.apply(jacobian.detach(), values, lost, rounding)
    needed, unit = columns >= 0, torch.eye(values.shape[-1], dtype=torch.float64, device=HOST)
    rows = needed.unsqueeze(-1)
    spanning = jacobian.mT.take_along_dim(columns.clamp(min=0).unsqueeze(-1), -2).where(rows, 0)
    block = spanning.where(rows & rows.mT, unit)
    ties = torch.linalg.solve(block, spanning.where(~rows.mT, 0))
    weights = torch.tensor(np.random.default_rng(0).standard_normal(jacobian.shape[-1]), device=HOST)
    sizes = jacobian.detach().abs().amax(-2, True)
    return Reach(unit + ties, unit - ties.mT, needed, (jacobian * weights / sizes.where(sizes > 0, 1)).sum(-1))


def check_tangents(reach: Reach, dropped: Tensor) -> None:
    """Refuses a forward mode round this backward pass that would need the `dropped` directions. It is out of sight."""
    if private.in_dual_level():
        _TangentCheck.apply(reach.astray(), reach.motion, reach.duals.detach(), dropped)


class _TangentCheck(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(astray: Tensor, *_: Tensor) -> Tensor:
        return astray.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_forward(*inputs[1:])

    @staticmethod
    def jvp(ctx: Any, astray: Tensor, change: Tensor, *_: Tensor) -> Tensor:
        motion, duals, dropped = ctx.saved_tensors
        if is_any(dropped & Reach(duals, duals, dropped, motion).exceeds_rounding(astray, change)):
            raise DerivativeError(
                "The solve has a derivative only along some directions of its inputs, and at this very point your "
                "parameters do not reach all that they do nearby, as when two rates are equal or one is zero. Move "
                "the point a little, or use torch.autograd.functional.hessian."
            )
        return astray


class _Pivots(torch.autograd.Function):
    """For each row of a regular block of a lost member's Jacobian, one of that block's columns. The rest get -1."""

    @staticmethod
    def forward(jacobians: Tensor, values: Tensor, lost: Tensor, rounding: float) -> Tensor:
        matrices = jacobians.reshape(-1, *jacobians.shape[-2:]).numpy()
        # A derivative that is small beside its own entry may be a solver's noise, which a dual would amplify.
        sizes = np.nan_to_num(values.reshape(len(matrices), -1).abs().numpy(), posinf=0)
        pivots = np.full(sizes.shape, -1)
        for member in np.flatnonzero(lost.numpy()):
            block = regular_block(matrices[member, None], rounding, sizes[member])
            assert block is not None
            pivots[member, block[0]] = block[1]
        return torch.from_numpy(pivots).reshape(values.shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> None:
        """Positions have no derivative."""

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], *args: Any) -> tuple[Tensor, int]:
        *tensors, rounding = args
        pairs = zip(tensors, dims, strict=False)
        mapped = [x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0) for x, dim in pairs]
        return _Pivots.apply(*mapped, rounding), 0
