"""The one `autograd.Function`. What it computes, and how that is differentiated, is its `Quantity`."""

from __future__ import annotations

import abc
import contextlib
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from .. import torch_private as private
from ..backends.contract import Array
from ..errors import EventError, NonFiniteError, SolveError
from ..runtime.inputs import Inputs
from ..runtime.problem import Numbers, Problem
from .reach import Reach, find_reach, whole_reach

Gradients = list[Tensor | None]


@dataclass(frozen=True)
class Quantity(abc.ABC):
    """A function of the problem's tensors, and perhaps of vectors after them.

    Attributes:
        batched: which tensors have the members as an extra first axis. If any has, so has the result.
    """

    problem: Problem
    batched: tuple[bool, ...]

    @abc.abstractmethod
    def evaluate(self, tensors: Sequence[Tensor]) -> tuple[Array, ...]:
        """The result, and perhaps a report that has no derivative, both with the members' axis."""

    @abc.abstractmethod
    def backward(self, tensors: Sequence[Tensor], cotangent: Tensor, wanted: Sequence[bool]) -> Gradients: ...

    @abc.abstractmethod
    def jvp(self, tensors: Sequence[Tensor], tangents: Sequence[Tensor | None]) -> Tensor: ...

    def slope_along(
        self, tensors: Sequence[Tensor], cotangent: Tensor, direction: Tensor, numbers: Numbers, reach: Reach
    ) -> Tensor | None:
        """Of the product with the cotangent, along one of the directions of `reach`. None if it cannot be had."""
        return (cotangent * self.jvp(tensors, parted(direction, tensors, numbers))).sum()

    @property
    def own(self) -> int:
        """How many of the tensors are the problem's."""
        return len(self.problem.model.inputs) + 1

    def inputs(self, tensors: Sequence[Tensor]) -> Inputs:
        """They are the same for all of a problem's quantities, unless a transform has made members of them."""
        memo = self.problem.memo
        if memo.inputs is None or memo.inputs.mapped or True in self.batched:
            memo.inputs = Inputs(self.problem, tensors, self.batched)
        return memo.inputs

    def join(self, parts: Sequence[Tensor | None], numbers: Numbers) -> tuple[Tensor, bool]:
        """Tangents of the tensors with those numbers as one vector, and whether it is one for each member."""
        present: list[Any] = [parts[k] for k in numbers]
        count = next((len(x) for x, k in zip(present, numbers, strict=True) if self.batched[k]), None)
        flat = [
            x.reshape(len(x), -1) if self.batched[k] else x.reshape(-1) for x, k in zip(present, numbers, strict=True)
        ]
        flat = [x.to(self.problem.device, self.problem.dtype) for x in flat]
        if count is not None:
            flat = [x.expand(count, -1) for x in flat]
        return flat[0] if len(flat) == 1 else torch.cat(flat, -1), count is not None

    def spread(self, vector: Tensor, tensors: Sequence[Tensor], numbers: Numbers) -> Gradients:
        """A joined gradient as one for each tensor. What the members share gets the sum of theirs."""
        gradients: Gradients = [None] * len(tensors)
        sizes = self.problem.model.sizes_of(numbers)
        parts = [vector] if len(numbers) == 1 else vector.split_with_sizes(sizes, -1)
        for k, part in zip(numbers, parts, strict=True):
            x = tensors[k]
            part = self.gathered(part, k)
            part = part if part.shape == x.shape else part.reshape(x.shape)
            gradients[k] = part if part.dtype == x.dtype and part.device == x.device else part.to(x.device, x.dtype)
        return gradients

    def gathered(self, vector: Tensor, k: int) -> Tensor:
        return vector.sum(0) if vector.dim() > 1 and not self.batched[k] else vector


def numbers_of(flags: Sequence[Any]) -> Numbers:
    return tuple([k for k, flag in enumerate(flags) if flag is not None and flag is not False])


def parted(vector: Tensor, tensors: Sequence[Tensor], numbers: Numbers) -> Gradients:
    """The joined entries of the tensors with those numbers, in their shapes."""
    parts: Gradients = [None] * len(tensors)
    for k, part in zip(numbers, vector.split([tensors[k].numel() for k in numbers]), strict=True):
        parts[k] = part.reshape(tensors[k].shape).to(tensors[k].device, tensors[k].dtype)
    return parts


def _backward(quantity: Quantity, tensors: Sequence[Tensor], cotangent: Tensor, wanted: Sequence[bool]) -> Gradients:
    """The whole gradient, or failing that, as much of it as the user's own tensors need."""
    memo = quantity.problem.memo
    try:
        # A loss of the derivative must be heard of here, even where it would count as zero.
        memo.insists = True
        return quantity.backward(tensors, cotangent, wanted)
    except SolveError as error:
        gradients = None
        if not isinstance(error, EventError):
            with contextlib.suppress(SolveError):
                gradients = _within_reach(quantity, tensors, cotangent, numbers_of(wanted), error)
        if gradients is None and quantity.problem.settings.raises:
            raise
    finally:
        memo.insists = False
    return quantity.backward(tensors, cotangent, wanted) if gradients is None else gradients


def _within_reach(
    quantity: Quantity, tensors: Sequence[Tensor], cotangent: Tensor, numbers: Numbers, error: SolveError
) -> Gradients | None:
    reach = find_reach([tensors[k] for k in numbers])
    if reach is None and isinstance(error, NonFiniteError) and quantity.problem.rule == "adjoint" and 0 not in numbers:
        # The adjoint carries the derivative by y0 even if nobody asks for it.
        reach = whole_reach([tensors[k] for k in numbers])
    if reach is None:
        return None
    gradient = reach.duals.sum(0) * 0
    for direction, dual in zip(*reach, strict=True):
        slope = quantity.slope_along(tensors, cotangent, direction, numbers, reach)
        if slope is None:
            return None
        gradient = gradient + slope.cpu() * dual
    return parted(gradient, tensors, numbers)


def needs_function(tensors: Sequence[Tensor]) -> bool:
    """Whether torch has to know what is computed from `tensors`."""
    tracked = torch.is_grad_enabled() and any([x.requires_grad for x in tensors])
    return tracked or private.transforms_active() or private.in_dual_level() or any(map(private.is_wrapped, tensors))


def compute(quantity: Quantity, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """`quantity` of `tensors`, differentiable in every mode."""
    if any(map(private.is_legacy_batched, tensors[quantity.own :])):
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
            results = quantity.evaluate(tensors)
        if True not in quantity.batched:
            results = tuple([result[0] for result in results])
        # Autograd would forbid changing a view in place, and must not hold on to a kept result.
        first, *reports = [torch.from_numpy(x) if type(x) is np.ndarray else x.detach() for x in results]
        return first if first.dtype == quantity.problem.dtype else first.to(quantity.problem.dtype), *reports

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.quantity, *tensors = inputs
        ctx.reports = len(output) - 1
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*output[1:])

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:
        if cotangent is None:
            return (None,) * len(ctx.needs_input_grad)
        return None, *_backward(ctx.quantity, ctx.saved_tensors, cotangent, ctx.needs_input_grad[1:])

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
