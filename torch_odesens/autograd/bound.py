"""The warm path through autograd, for a single member outside any transform.

These Functions do the value, the gradient and the rows of a Hessian themselves, in the shapes that their callers want.
Anything else, and any failure, they hand to the quantity that stands for the same thing.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import torch_private as private
from ..control.repetition import may_cancel
from ..devices import matvec, move, to_numpy
from ..runtime.bound import BoundSolve, can_bind, solve_values
from ..runtime.inputs import HostInputs
from ..runtime.problem import Indices
from ..solver.progress import FRONT, SUMMARY_SIZE
from .forward_rule import Derivative, note_growth
from .function import Gradients, backward_within_reach, indices_of
from .instance import Instance, Solved
from .times import first_quantity


def is_bindable(instance: Instance, tensors: Sequence[Tensor]) -> bool:
    problem = instance.problem
    return (
        problem.kept(can_bind, lambda: can_bind(problem))
        and not any(map(private.is_wrapped, tensors))
        and _is_plain(tensors[0])
    )


def bound_values(instance: Instance, tensors: Sequence[Tensor], shape: Sequence[int]) -> tuple[Tensor, Tensor]:
    """The results in that shape, and the report."""
    results = private.apply_plainly(_Values, instance, shape, *tensors)
    assert instance.memo.value is not None
    return results, torch.from_numpy(instance.memo.value.summary[0, :SUMMARY_SIZE])


def _is_plain(x: Tensor) -> bool:
    is_transformed = private.transforms_active() or private.in_dual_level()
    return not (is_transformed or private.is_wrapped(x) or private.is_legacy_batched(x))


def _in_precision(x: np.ndarray, dtype: torch.dtype) -> np.ndarray:
    """The drivers have seen to it that the precision can hold it."""
    return x if dtype is torch.float64 else x.astype(np.float32)


def _solved(instance: Instance, inputs: HostInputs, order: int, indices: Indices) -> Solved | None:
    """The derivatives up to that order by those tensors."""
    is_plain = not may_cancel(inputs, order).item() if order > 1 else not inputs.problem.settings.steady
    if is_plain and (order, indices) not in instance.solved:
        bound = BoundSolve.take(inputs, order, indices)
        if not (bound.has_failed or bound.outcome.summary.item(FRONT)):
            solved = Solved(bound.tangents, bound.results[None].copy(), bound.outcome.report.copy())
            instance.solved[order, indices] = solved
            if order == 1:
                note_growth(instance, inputs, indices, solved.values)
        bound.release()
    return instance.solved.get((order, indices))


class _Hessian:
    """Of the results' product with a cotangent, by `tensors`, which have those indices. It is [columns, columns]."""

    def __init__(self, solved: Solved, cotangent: Tensor, tensors: Sequence[Tensor], indices: Indices) -> None:
        sums = solved.values[0] @ to_numpy(cotangent.detach()).reshape(-1)
        self.matrix = torch.from_numpy(_in_precision(sums[solved.tangents.spread(2)], cotangent.dtype))
        self._indices, self._sizes = indices, [x.numel() for x in tensors]
        are_vectors = all([x.dim() == 1 and x.dtype is cotangent.dtype and x.is_cpu for x in tensors])
        self._is_all = are_vectors and not cotangent.requires_grad

    def times(self, parts: Sequence[Any]) -> Gradients | None:
        """A further row, if it takes no more than that product. A small Hessian spends much of its time here."""
        if not self._is_all or torch.is_grad_enabled():
            return None
        direction, rows = torch.cat([parts[k] for k in self._indices]), list(parts)
        if not _is_plain(direction):
            return None
        for k, row in zip(self._indices, matvec(self.matrix, direction).split_with_sizes(self._sizes), strict=True):
            rows[k] = row
        return rows


class _Values(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, instance: Instance, shape: Sequence[int], *tensors: Tensor) -> Tensor:
        ctx.quantity = quantity = first_quantity(instance, (False,) * len(tensors))
        ctx.inputs = inputs = instance.inputs(tensors, quantity.batched)
        assert isinstance(inputs, HostInputs)
        results, ctx.recorded = solve_values(inputs)
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        return torch.from_numpy(_in_precision(results.reshape(shape), instance.problem.dtype))

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor | None) -> tuple[Tensor | None, ...]:
        if cotangent is None:
            return (None,) * len(ctx.needs_input_grad)
        quantity, tensors, wanted, gradients = ctx.quantity, ctx.saved_tensors, ctx.needs_input_grad[2:], None
        if _is_plain(cotangent):
            by_rule = _contracted if quantity.instance.problem.rule == "forward" else _pulled_back
            gradients = by_rule(ctx, tensors, cotangent, indices_of(wanted))
        return None, None, *(gradients or backward_within_reach(quantity, tensors, cotangent.reshape(-1), wanted))


def _pulled_back(ctx: Any, tensors: Sequence[Tensor], cotangent: Tensor, indices: Indices) -> Gradients | None:
    if ctx.recorded is None or torch.is_grad_enabled():
        return None
    recorded, ctx.recorded, problem = ctx.recorded, None, ctx.inputs.problem
    gradient = recorded.pull_back(ctx.inputs, indices[not indices[0] :], to_numpy(cotangent))
    recorded.release()
    if gradient is None:
        return None
    gradients: Gradients = [None] * len(tensors)
    at, gradient = problem.size if indices[0] else 0, _in_precision(gradient, problem.dtype)
    for k in indices:
        x = tensors[k]
        end = at + x.numel()
        gradients[k], at = move(torch.from_numpy(gradient[at:end].reshape(x.shape)), x.device, x.dtype), end
    return gradients


def _contracted(ctx: Any, tensors: Sequence[Tensor], cotangent: Tensor, indices: Indices) -> Gradients | None:
    instance = ctx.quantity.instance
    solved = _solved(instance, ctx.inputs, 1, indices)
    if solved is None or indices in instance.grown:
        return None
    matrix = instance.matrices.get((indices,))
    if matrix is None:
        rows = _in_precision(solved.values[0, 1:], instance.problem.dtype)
        matrix = instance.matrices[indices,] = torch.from_numpy(rows)
    if torch.is_grad_enabled():
        return list(private.apply_plainly(_Gradient, ctx.quantity, ctx.inputs, indices, cotangent, *tensors))
    return ctx.quantity.spread(matvec(matrix, cotangent.reshape(-1)), tensors, indices)


class _Gradient(torch.autograd.Function):
    """By the forward rule, and by the tensors with those indices. All rows of a Hessian share one contraction."""

    @staticmethod
    def forward(
        ctx: Any, values: Derivative, inputs: HostInputs, indices: Indices, cotangent: Tensor, *tensors: Tensor
    ) -> tuple[Tensor | None, ...]:
        ctx.values, ctx.inputs, ctx.indices, ctx.hessian = values, inputs, indices, None
        ctx.save_for_backward(cotangent, *tensors)
        gradient = matvec(values.instance.matrices[indices,], cotangent.reshape(-1))
        # Autograd would forbid changing a view in place.
        return tuple([x if x is None else x.detach() for x in values.spread(gradient, tensors, indices)])

    @staticmethod
    def backward(ctx: Any, *parts: Tensor | None) -> tuple[Tensor | None, ...]:
        if ctx.hessian is not None and (rows := ctx.hessian.times(parts)) is not None:
            return None, None, None, None, *rows
        (cotangent, *tensors), values, indices = ctx.saved_tensors, ctx.values, ctx.indices
        instance, wanted, by_cotangent = values.instance, ctx.needs_input_grad[4:], None
        direction, _ = values.join(parts, indices)
        if ctx.needs_input_grad[3]:
            by_cotangent = matvec(values.matrix(tensors, indices).mT, direction).reshape(cotangent.shape)
        if not torch.is_grad_enabled() and _is_plain(direction):
            if ctx.hessian is None and (second := _solved(instance, ctx.inputs, 2, indices)) is not None:
                ctx.hessian = _Hessian(second, cotangent, [tensors[k] for k in indices], indices)
            if ctx.hessian is not None:
                product = matvec(ctx.hessian.matrix, direction)
                return None, None, None, by_cotangent, *values.spread(product, tensors, indices)
        first, weights = Derivative(instance, values.batched, (indices,)), direction[:, None] * cotangent.reshape(-1)
        return None, None, None, by_cotangent, *backward_within_reach(first, tensors, weights, wanted)
