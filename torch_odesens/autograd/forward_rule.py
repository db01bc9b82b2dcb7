"""The forward rule: whole derivative tensors, from the augmented system.

The cotangent never enters the solve, only the contraction afterwards. So each order is solved once for
a call, however many rows of a Hessian are asked for.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..backends.contract import Array
from ..errors import SolveError
from ..model.tangents import tangents_for
from ..runtime.forward import integrate, value_outcome
from ..runtime.global_control.derivatives import Tensors
from ..runtime.problem import Numbers, Solved
from ..runtime.repetition import checked_tensors, may_cancel
from ..runtime.start import unit_start
from ..runtime.time_derivatives import check_amplification
from ..runtime.values import full_report, solve_values
from .function import Gradients, Quantity, compute, needs_function, numbers_of
from .grazing import warn_of_grazing, without_grazing
from .reach import Reach
from .reverse_rule import Jvp


@dataclass(frozen=True)
class Derivative(Quantity):
    """The derivative of the results by the tensors in each of `columns`, as [*columns, results].

    Attributes:
        together: solve for at least this order, by these tensors, because that will be wanted too.
    """

    columns: tuple[Numbers, ...] = ()
    together: tuple[int, Numbers] = (0, ())

    def evaluate(self, tensors: Sequence[Tensor]) -> tuple[Array, ...]:
        kept, order = self.problem.memo.solved, len(self.columns)
        if not (order or self.together[0]):
            solved = self._solve(tensors, 0, ())
            return solved.values[:, 0], solved.report
        numbers = tuple(sorted(set(self.together[1]).union(*self.columns)))
        key = max(order, self.together[0]), numbers
        if key not in kept:
            kept[key] = self._solve(tensors, *key)
        tensor = self._unpack(kept[key], numbers)
        return (tensor,) if order else (tensor, kept[key].report)

    def _solve(self, tensors: Sequence[Tensor], order: int, numbers: Numbers) -> Solved:
        inputs, settings, memo = self.inputs(tensors), self.problem.settings, self.problem.memo
        if not order:
            values, report = solve_values(inputs)
            return Solved(tangents_for(0, 0), values[:, None], report)
        check_amplification(inputs, order, numbers)
        start_of = lambda inputs: unit_start(inputs, order, numbers, sum(self.problem.model.sizes_of(numbers)))
        start = start_of(inputs)
        if (settings.global_control or settings.dense_output) and memo.value is None:
            solve_values(inputs)
        if memo.controlled is None:
            values, outcome = integrate(inputs, start)
            if may_cancel(inputs, order):
                again = lambda other: integrate(other, start_of(other))[0]
                values = checked_tensors(inputs, start.tangents, numbers, values, again)
            return Solved(start.tangents, values, full_report(memo, outcome))
        job = Tensors(memo.controlled, inputs, order, numbers)
        values = job.solve(lambda: integrate(inputs, start)[0])
        values[:, 0] = inputs.from_numpy(memo.controlled.results[job.sources])
        return Solved(start.tangents, values, full_report(memo, value_outcome(inputs)))

    @property
    def _is_controlled(self) -> bool:
        """Global control must see each sum with a cotangent, as the directional quantities let it."""
        return self.problem.settings.global_control and not self.columns and not self.together[0]

    def _unpack(self, solved: Solved, numbers: Numbers) -> Array:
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
        kept = {} if needs_function(tensors) else self.problem.memo.matrices
        key = (numbers, *self.columns)
        if key not in kept:
            tensor = self._next(tensors, numbers)
            kept[key] = tensor.flatten(any(self.batched) + 1) if self.columns else tensor
        return kept[key]

    def backward(self, tensors: Sequence[Tensor], cotangent: Tensor, wanted: Sequence[bool]) -> Gradients:
        if self._is_controlled:
            return Jvp(self.problem, self.batched).backward(tensors, cotangent, wanted)
        numbers, lead = numbers_of(wanted), any(self.batched)
        matrix = self._matrix(tensors, numbers)
        if self.columns:
            cotangent = cotangent.reshape(*cotangent.shape[:lead], -1)
        if self.problem.memo.grazed:
            matrix = without_grazing(self.problem, matrix, cotangent)
        gradient = torch.bmm(matrix, cotangent.unsqueeze(-1)).squeeze(-1) if lead else torch.mv(matrix, cotangent)
        return self.spread(gradient, tensors, numbers)

    def slope_along(
        self, tensors: Sequence[Tensor], cotangent: Tensor, direction: Tensor, numbers: Numbers, reach: Reach
    ) -> Tensor | None:
        order = len(self.columns)
        if self.together[0] or (order and (any(self.batched) or set(self.columns) != {numbers})):
            return None
        if not order:
            return Jvp(self.problem, self.batched).slope_along(tensors, cotangent, direction, numbers, reach)
        # Along each axis of columns, the cotangent is a sum of the same directions.
        quantity = Jvp(self.problem, self.batched + (False,) * (order + 1), (numbers,) * (order + 1))
        directions, duals = (x.to(cotangent) for x in reach)
        slope = cotangent.new_zeros(())
        for choice in itertools.product(range(len(directions)), repeat=order):
            weights = cotangent
            for k in choice:
                weights = (weights.movedim(0, -1) * duals[k]).sum(-1)
            vectors = [direction.to(cotangent), *(directions[k] for k in choice)]
            slope = slope + (weights * compute(quantity, [*tensors, *vectors])[0]).sum()
        return slope

    def jvp(self, tensors: Sequence[Tensor], tangents: Sequence[Tensor | None]) -> Tensor:
        if self._is_controlled:
            return Jvp(self.problem, self.batched).jvp(tensors, tangents)
        numbers, lead = numbers_of(tangents[:-1]), any(self.batched)
        try:
            tensor = self._next(tensors, numbers)
        except SolveError:
            if self.columns or self.together[0]:
                raise
            # The column that fails may have no part in the tangent.
            return Jvp(self.problem, self.batched).jvp(tensors, tangents)
        warn_of_grazing(self.problem)
        direction, _ = self.join(tangents, numbers)
        product = torch.matmul(direction.unsqueeze(-2), tensor.flatten(lead + 1))
        return product.reshape(*tensor.shape[:lead], *tensor.shape[lead + 1 :])
