"""The forward rule: whole derivative tensors, from the augmented system.

The cotangent never enters the solve, only the contraction afterwards. So each order is solved once for
a call, however many rows of a Hessian are asked for.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..model.tangents import Tangents, tangents_for
from ..runtime.batch import Array
from ..runtime.integrate import Flow, integrate
from ..runtime.rerun import Reruns
from ..runtime.start import unit_start, value_start
from .function import Gradients, Numbers, Quantity, compute, needs_function, numbers_of

_NO_EVENTS = np.empty((1, 0), np.int64)


class _Solved(NamedTuple):
    tangents: Tangents
    values: Array
    report: Array


@dataclass(frozen=True)
class Derivative(Quantity):
    """The derivative of the results by the tensors in each of `columns`, as [*columns, results].

    Attributes:
        together: solve for at least this order, by these tensors, because that will be wanted too.
    """

    columns: tuple[Numbers, ...] = ()
    together: tuple[int, Numbers] = (0, ())

    def evaluate(self, tensors: Sequence[Tensor]) -> tuple[Array, ...]:
        results, order = self.problem.results, len(self.columns)
        if not (order or self.together[0]):
            solved = self._solve(tensors, 0, ())
            return solved.values[:, 0], solved.report
        numbers = tuple(sorted(set(self.together[1]).union(*self.columns)))
        key = max(order, self.together[0]), numbers
        if key not in results:
            results[key] = self._solve(tensors, *key)
        tensor = self._unpack(results[key], numbers)
        return (tensor,) if order else (tensor, results[key].report)

    def _solve(self, tensors: Sequence[Tensor], order: int, numbers: Numbers) -> _Solved:
        problem, results = self.problem, self.problem.results
        if "reruns" not in results:
            results["reruns"] = (
                Reruns(problem, tensors) if True not in self.batched and Reruns.suit(problem, tensors) else None
            )
        reruns = None if "value" in results and results["value"].eventful else results["reruns"]
        columns = sum(problem.model.sizes_of(numbers))
        again = reruns and reruns.run(problem, (order, numbers))
        if again:
            results.setdefault("value", Flow(None, None, again[1], _NO_EVENTS))
            return _Solved(tangents_for(columns, order), *again)

        if "members" not in results:
            results["members"] = self.members(tensors)
        members = results["members"]
        start = unit_start(members, order, numbers, columns) if order else value_start(members)
        values, flow = integrate(members, start)
        if reruns:
            reruns.keep(members, start, flow, (order, numbers))
        return _Solved(start.tangents, values, flow.report)

    def _unpack(self, solved: _Solved, numbers: Numbers) -> Array:
        """The wanted block of the full symmetric tensor, of which the tangents hold one triangle."""
        order, tangents = len(self.columns), solved.tangents
        if not order:
            return solved.values[:, 0]
        if self.columns == (numbers,):
            return solved.values[:, 1 : 1 + tangents.columns]
        rows = tangents.spread(order)
        for axis, chosen in enumerate(self.columns):
            if chosen != numbers:
                rows = rows.compress(np.repeat(np.isin(numbers, chosen), self.problem.model.sizes_of(numbers)), axis)
        return solved.values[:, rows]

    def _next(self, tensors: Sequence[Tensor], numbers: Numbers) -> Tensor:
        return compute(Derivative(self.problem, self.batched, (numbers, *self.columns), self.together), tensors)[0]

    def _matrix(self, tensors: Sequence[Tensor], numbers: Numbers) -> Tensor:
        """The next derivative as [columns, entries]. Each row of a Hessian asks for the same one."""
        kept = {} if needs_function(tensors) else self.problem.results
        key = ("matrix", numbers, self.columns)
        if key not in kept:
            tensor = self._next(tensors, numbers)
            kept[key] = tensor.flatten(any(self.batched) + 1) if self.columns else tensor
        return kept[key]

    def backward(self, tensors: Sequence[Tensor], cotangent: Tensor, wanted: Sequence[bool]) -> Gradients:
        numbers, lead = numbers_of(wanted), any(self.batched)
        matrix = self._matrix(tensors, numbers)
        if self.columns:
            cotangent = cotangent.reshape(*cotangent.shape[:lead], -1)
        lost = None
        if not self.problem.settings.raises:
            lost = matrix.detach().isnan().any(-2)
            matrix = matrix.masked_fill(lost.unsqueeze(-2), 0)
        gradient = torch.bmm(matrix, cotangent.unsqueeze(-1)).squeeze(-1) if lead else torch.mv(matrix, cotangent)
        if lost is not None:
            # A derivative that failed makes the gradient 0/0, unless it is masked out of the loss.
            unharmed = (lost * cotangent != 0).sum(-1, keepdim=True) == 0
            gradient = gradient + 0 / unharmed.to(gradient.dtype)
        return self.spread(gradient, tensors, numbers)

    def jvp(self, tensors: Sequence[Tensor], tangents: Sequence[Tensor | None]) -> Tensor:
        numbers, lead = numbers_of(tangents[:-1]), any(self.batched)
        tensor = self._next(tensors, numbers)
        direction, _ = self.join(tangents, numbers)
        product = torch.matmul(direction.unsqueeze(-2), tensor.flatten(lead + 1))
        return product.reshape(*tensor.shape[:lead], *tensor.shape[lead + 1 :])
