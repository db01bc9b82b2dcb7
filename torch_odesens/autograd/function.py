"""The general `autograd.Function`. What it computes, and how that is differentiated, is its `Quantity`."""

import abc
import contextlib
import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from .. import torch_private as private
from ..backends.contract import Array
from ..devices import HOST, move, to_host
from ..errors import EventError, NonFiniteError, SolveError
from ..runtime.failures import report_loss
from ..runtime.inputs import Inputs, Loss
from ..runtime.problem import Indices
from .instance import Instance
from .reach import MOST_DIRECTIONS, check_tangents, find_reach
from .upstream import is_any, unobserved

Gradients = list[Tensor | None]


@dataclass(eq=False)
class Quantity(abc.ABC):
    """A function of the problem's tensors, and perhaps of vectors after them.

    Attributes:
        batched: which tensors have the members as an extra first axis. If any has, so has the result.
    """

    instance: Instance
    batched: tuple[bool, ...]

    @abc.abstractmethod
    def evaluate(self, tensors: Sequence[Tensor]) -> tuple[Array, ...]:
        """The result, and perhaps a report that has no derivative, both with the members' axis."""

    @abc.abstractmethod
    def backward(self, tensors: Sequence[Tensor], cotangent: Tensor, wanted: Sequence[bool]) -> Gradients: ...

    @abc.abstractmethod
    def jvp(self, tensors: Sequence[Tensor], tangents: Sequence[Tensor | None]) -> Tensor: ...

    def slope_along(
        self, tensors: Sequence[Tensor], cotangent: Tensor, direction: Tensor, indices: Indices
    ) -> Tensor | None:
        """Of each member's product with its cotangent, along a direction among those tensors. None if it cannot be had.

        If there are members, each has its own tensors with those indices.
        """
        product = cotangent * self.jvp(tensors, parted(direction, tensors, indices))
        return product.reshape(*direction.shape[:-1], -1).sum(-1)

    @property
    def has_cotangent(self) -> bool:
        """Whether its last tensor is one."""
        return False

    @property
    def own(self) -> int:
        """How many of the tensors are the problem's."""
        return self.instance.problem.tensor_count

    def join(self, parts: Sequence[Tensor | None], indices: Indices) -> tuple[Tensor, bool]:
        """Tangents of the tensors with those indices as one vector, and whether it is one for each member."""
        problem = self.instance.problem
        present: list[Any] = [parts[k] for k in indices]
        count = next((len(x) for x, k in zip(present, indices, strict=True) if self.batched[k]), None)
        if count is None:
            flat = [x if x.dim() == 1 else x.reshape(-1) for x in present]
        else:
            rows = [len(x) if self.batched[k] else 1 for x, k in zip(present, indices, strict=True)]
            flat = [x.reshape(n, -1).expand(count, -1) for x, n in zip(present, rows, strict=True)]
        flat = [move(x, problem.device, problem.dtype) for x in flat]
        return flat[0] if len(flat) == 1 else torch.cat(flat, -1), count is not None

    def spread(self, vector: Tensor, tensors: Sequence[Tensor], indices: Indices) -> Gradients:
        """A joined gradient as one for each tensor. What the members share gets the sum of theirs."""
        gradients: Gradients = [None] * len(tensors)
        parts = (
            [vector]
            if len(indices) == 1
            else vector.split_with_sizes(self.instance.problem.model.sizes_of(indices), -1)
        )
        is_batch = vector.dim() > 1
        for k, part in zip(indices, parts, strict=True):
            x = tensors[k]
            if is_batch:
                part = self.gathered(part, k)
            if x.shape[-1:] == (2,) and (vector.shape[-1] % 2 or part.storage_offset() % 2):
                part = part.clone(memory_format=torch.contiguous_format)  # It may be viewed as complex.
            gradients[k] = move(part if part.shape == x.shape else part.reshape(x.shape), x.device, x.dtype)
        return gradients

    def gathered(self, vector: Tensor, k: int) -> Tensor:
        return vector.sum(0) if vector.dim() > 1 and not self.batched[k] else vector


def indices_of(flags: Sequence[Any]) -> Indices:
    return tuple([k for k, flag in enumerate(flags) if flag is not None and flag is not False])


def parted(vector: Tensor, tensors: Sequence[Tensor], indices: Indices) -> Gradients:
    """The joined entries of the tensors with those indices, in their shapes. All may have the members' axis."""
    parts: Gradients = [None] * len(tensors)
    sizes = [math.prod(tensors[k].shape[vector.dim() - 1 :]) for k in indices]
    for k, part in zip(indices, vector.split(sizes, -1), strict=True):
        parts[k] = move(part.reshape(tensors[k].shape), tensors[k].device, tensors[k].dtype)
    return parts


def added(first: Gradients, second: Gradients) -> Gradients:
    return [y if x is None else x if y is None else x + y for x, y in zip(first, second, strict=True)]


@dataclass(eq=False)
class _Flags(Quantity):
    """Whether a member is among those that were `found`. As a quantity, `vmap` gives each member its own answer."""

    found: Sequence[tuple[Inputs, np.ndarray]]

    def evaluate(self, tensors: Sequence[Tensor]) -> tuple[Array, ...]:
        inputs = self.instance.inputs(tensors, self.batched)
        flags = np.zeros(inputs.count, bool)
        for other, members in self.found:
            flags |= inputs.flags_from(other, members)
        return (flags[:, None].astype(float),)

    def backward(self, tensors: Sequence[Tensor], cotangent: Tensor, wanted: Sequence[bool]) -> Gradients:
        return [None] * len(tensors)

    def jvp(self, tensors: Sequence[Tensor], tangents: Sequence[Tensor | None]) -> Tensor:
        return torch.zeros_like(compute(self, tensors)[0])


def flagged(quantity: Quantity, tensors: Sequence[Tensor], found: Sequence[tuple[Inputs, np.ndarray]]) -> Tensor:
    """A mask of its members, as [..., 1] on the host."""
    return compute(_Flags(quantity.instance, quantity.batched, found), [x.detach() for x in tensors])[0] > 0


def only_for(members: Tensor, x: Tensor) -> Tensor:
    """`x` with zeros for all other members."""
    return x.where(move(members, x.device).reshape(*members.shape, *[1] * (x.dim() - members.dim())), 0)


def backward_within_reach(
    quantity: Quantity, tensors: Sequence[Tensor], cotangent: Tensor, wanted: Sequence[bool]
) -> Gradients:
    """The whole gradient. A member that has none gets as much of it as the user's own tensors need."""
    instance = quantity.instance
    try:
        with instance.listing_losses() as losses:
            whole = quantity.backward(tensors, cotangent, wanted)
        if not losses:
            return whole
        error, lost = losses[0].error, lost_members(quantity, tensors, losses)
    except SolveError as of_all:
        error, lost = of_all, None
    part = None
    # Looking upstream may lead back here.
    if not instance.is_reaching and (lost is not None or not isinstance(error, EventError)):
        with contextlib.suppress(SolveError), instance.reaching(), instance.listing_losses() as losses:
            part = _within_reach(quantity, tensors, cotangent, wanted, lost, error)
    if part is None:
        if instance.problem.settings.raises:
            raise error
        return quantity.backward(tensors, cotangent, wanted)
    if losses:
        report_loss(losses[0]._replace(members=np.any([loss.members for loss in losses], 0)))
    if lost is None:
        return part
    with instance.listing_losses():
        return added(part, quantity.backward(tensors, only_for(~lost, cotangent), wanted))


def lost_members(quantity: Quantity, tensors: Sequence[Tensor], losses: Sequence[Loss]) -> Tensor:
    return flagged(quantity, tensors, [(loss.inputs, loss.members) for loss in losses])


def _within_reach(
    quantity: Quantity,
    given: Sequence[Tensor],
    cotangent: Tensor,
    wanted: Sequence[bool],
    lost: Tensor | None,
    error: SolveError,
) -> Gradients | None:
    """Of the `lost` members, or of all. None if that cannot help."""
    is_batch, is_linear = any(quantity.batched), quantity.has_cotangent and wanted[-1]
    indices = indices_of(wanted[: len(wanted) - is_linear])
    lost = torch.ones(*cotangent.shape[:is_batch], 1, dtype=torch.bool, device=HOST) if lost is None else lost
    # The adjoint carries the derivative by y0 even if nobody asks for it.
    anyway = isinstance(error, NonFiniteError) and quantity.instance.problem.rule == "adjoint" and 0 not in indices
    if not indices:
        return None
    with unobserved(differentiated := [given[k] for k in indices]):
        reach = find_reach(differentiated, [quantity.batched[k] for k in indices], lost, anyway)
    if reach is None:
        return None
    shared = [k for k in indices if is_batch and not quantity.batched[k]]
    tensors = [x.expand(len(cotangent), *x.shape) if k in shared else x for k, x in enumerate(given)]
    own = dataclasses.replace(quantity, batched=tuple(x or k in shared for k, x in enumerate(quantity.batched)))
    gradient, taken = reach.duals.sum(-2) * 0, []
    for direction, dual, needed in zip(*(x.unbind(-2) for x in (*reach[:2], reach.needed[..., None])), strict=True):
        if torch.is_grad_enabled() and gradient.shape[-1] <= MOST_DIRECTIONS and is_any(lost & ~needed):
            # A later pass may be by other tensors, so only what does not exist is left out.
            needed = needed | _has_slope(own, tensors, cotangent, only_for(lost & ~needed, direction), indices) & lost
        taken.append(needed | ~lost)
        if is_any(needed):
            slope = own.slope_along(tensors, cotangent, only_for(needed, direction), indices)
            if slope is None:
                return None
            gradient = gradient + to_host(slope).unsqueeze(-1) * dual
    check_tangents(reach, ~torch.cat(taken, -1))
    if losses := quantity.instance.memo.losses:
        lost = lost & ~lost_members(own, tensors, losses)
    parts = parted(only_for(lost, gradient), tensors, indices)
    parts = [x.sum(0) if k in shared and x is not None else x for k, x in enumerate(parts)]
    if is_linear:
        parts[-1] = quantity.backward(given, only_for(lost, cotangent), [False] * (len(given) - 1) + [True])[-1]
    return parts


def _has_slope(
    quantity: Quantity, tensors: Sequence[Tensor], cotangent: Tensor, direction: Tensor, indices: Indices
) -> Tensor:
    try:
        with quantity.instance.listing_losses() as losses:
            quantity.slope_along([x.detach() for x in tensors], cotangent.detach(), direction.detach(), indices)
    except SolveError:
        return torch.zeros(1, dtype=torch.bool, device=HOST)
    return ~lost_members(quantity, tensors, losses)


def needs_function(tensors: Sequence[Tensor]) -> bool:
    """Whether torch has to know what is computed from `tensors`."""
    tracked = torch.is_grad_enabled() and any([x.requires_grad for x in tensors])
    return tracked or private.transforms_active() or private.in_dual_level() or any(map(private.is_wrapped, tensors))


def compute(quantity: Quantity, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """`quantity` of `tensors`, differentiable in every mode."""
    if len(tensors) > quantity.own and any(map(private.is_legacy_batched, tensors[quantity.own :])):
        level = private.legacy_batch_level()
        dims = [0 if private.is_legacy_batched(x) else None for x in tensors]
        plain = [
            x if dim is None else private.remove_legacy_batch(x, level) for x, dim in zip(tensors, dims, strict=True)
        ]
        with private.outside_legacy_batch():
            results = _mapped(quantity, plain, dims, len(plain[dims.index(0)]))
        return tuple(private.add_legacy_batch(result, level) for result in results)
    if needs_function(tensors):
        return private.apply_function(Solve, quantity, *tensors)
    return Solve.forward(quantity, *tensors)


def _mapped(
    quantity: Quantity, tensors: Sequence[Tensor], dims: Sequence[int | None], count: int
) -> tuple[Tensor, ...]:
    """Make a mapped axis the members' axis, or merge it with the one that is there."""
    tensors = [x if dim is None else x.movedim(dim, 0) for x, dim in zip(tensors, dims, strict=True)]
    mapped = [dim is not None for dim in dims]
    inner = next((x.shape[new] for x, new, old in zip(tensors, mapped, quantity.batched, strict=True) if old), None)
    batched = tuple(new or old for new, old in zip(mapped, quantity.batched, strict=True))
    if inner is None:
        return compute(dataclasses.replace(quantity, batched=batched), tensors)
    for k, (new, old) in enumerate(zip(mapped, quantity.batched, strict=True)):
        if new or old:
            x = tensors[k] if new else tensors[k][None]
            x = x if old else x[:, None]
            tensors[k] = x.expand(count, inner, *x.shape[2:]).flatten(0, 1)
    return tuple(
        result.unflatten(0, (count, inner))
        for result in compute(dataclasses.replace(quantity, batched=batched), tensors)
    )


def _without_zeros(tangents: Sequence[Tensor | None]) -> Sequence[Tensor | None]:
    """A tangent that is plainly zero would add columns, and so change the steps for the others."""
    if private.transforms_active() or any(x is not None and not private.is_constant(x) for x in tangents):
        return tangents
    kept = [x if x is not None and x.any() else None for x in tangents]
    return kept if any(x is not None for x in kept) else tangents


class Solve(torch.autograd.Function):
    @staticmethod
    def forward(quantity: Quantity, *tensors: Tensor) -> tuple[Tensor, ...]:
        # The drivers deal with NaN and infinity themselves.
        with np.errstate(all="ignore"):
            first, *reports = quantity.evaluate(tensors)
            if True not in quantity.batched:
                first, reports = first[0], [report[0] for report in reports]
            dtype = quantity.instance.problem.dtype
            if type(first) is np.ndarray:
                first = torch.from_numpy(first if dtype is torch.float64 else first.astype(np.float32))
            else:
                # Autograd would forbid changing a view in place, and must not hold on to a kept result.
                first = first.detach().to(dtype)
        return first, *map(torch.from_numpy, reports)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.quantity, *tensors = inputs
        ctx.reports = len(output) - 1
        ctx.save_for_backward(*tensors)
        if private.in_dual_level():
            ctx.save_for_forward(*tensors)
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*output[1:])

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:
        if cotangent is None:
            return (None,) * len(ctx.needs_input_grad)
        return None, *backward_within_reach(ctx.quantity, ctx.saved_tensors, cotangent, ctx.needs_input_grad[1:])

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        # Torch turns forward mode off in here, which would silently lose the outer one of two jvps.
        with private.forward_mode(True):
            tensors = [forward_ad.unpack_dual(x).primal for x in ctx.saved_tensors]
            return ctx.quantity.jvp(tensors, _without_zeros(tangents)), *[None] * ctx.reports

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], quantity: Quantity, *tensors: Tensor) -> tuple[Any, Any]:
        results = _mapped(quantity, tensors, dims[1:], info.batch_size)
        return results, (0,) * len(results)
