"""The forward rule: whole derivative tensors, from the augmented system.

The cotangent never enters the solve, only the contraction afterwards. So each order is solved once for
a call, however many rows of a Hessian are asked for.
"""

import contextlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..backends.contract import Array
from ..control.derivatives import Tensors
from ..control.repetition import check_amplification, forward_derivatives
from ..devices import matvec, move, to_numpy
from ..errors import SolveError
from ..graph.node import ancestors
from ..model.model import Model
from ..runtime.forward import integrate, value_outcome
from ..runtime.inputs import Inputs
from ..runtime.problem import Indices
from ..solver.progress import FACTORISATIONS
from .function import Gradients, Quantity, added, compute, flagged, indices_of, lost_members, needs_function, only_for
from .instance import Instance, Solved, warn_of_grazing, without_grazing
from .reverse_rule import Jvp

# A derivative by a logarithm that is less than this many times the states has not grown.
LEAST_GROWTH = 100
_EPS = {dtype: torch.finfo(dtype).eps for dtype in (torch.float32, torch.float64)}


def note_growth(instance: Instance, inputs: Inputs, indices: Indices, values: Array) -> None:
    """Finds the members whose first derivatives [members, rows, results] are so large that a sum may lose its digits.

    Those by the entries of a matrix of rates grow like k t, and each long implicit step leaks a rounding of theirs.
    Where the entries are tied, as by a conservation law, they cancel. A Hessian is then off by (k t)^3 roundings.
    """
    problem, value = inputs.problem, inputs.memo.value
    if value is None or not (problem.settings.method.stiff and np.count_nonzero(value.summary[:, FACTORISATIONS])):
        return
    most = max(LEAST_GROWTH, (problem.settings.rtol / _EPS[problem.dtype]) ** (1 / 3))
    in_slope = problem.plan.kept((_read_by_slope, indices), lambda: _read_by_slope(problem.model, indices))
    largest = to_numpy(inputs.xp.maximum(inputs.xp.amax(values, -1), -inputs.xp.amin(values, -1)))
    has_grown = largest[:, 1:] * to_numpy(inputs.sizes(indices)) * in_slope > most * largest[:, :1]
    if np.count_nonzero(has_grown):
        instance.grown[indices] = inputs, has_grown.any(1) & (value_outcome(inputs).summary[:, FACTORISATIONS] > 0)


def _read_by_slope(model: Model, indices: Indices) -> np.ndarray:
    """For each column. The time of an event has no size that its derivative could be judged by."""
    read = set(ancestors([model.rhs]))
    return np.repeat([k > 0 and model.inputs[k] in read for k in indices], model.sizes_of(indices))


@dataclass(eq=False)
class Derivative(Quantity):
    """The derivative of the results by the tensors in each of `columns`, as [*columns, results].

    Attributes:
        together: solve for at least this order, by these tensors, because that will be wanted too.
    """

    columns: tuple[Indices, ...] = ()
    together: tuple[int, Indices] = (0, ())

    def evaluate(self, tensors: Sequence[Tensor]) -> tuple[Array, ...]:
        instance, order = self.instance, len(self.columns)
        if not (order or self.together[0]):
            return instance.solve_values(instance.inputs(tensors, self.batched))
        key = self._key
        if key not in instance.solved:
            known = len(instance.memo.losses or ())
            instance.solved[key] = self._solve(instance.inputs(tensors, self.batched), *key)
            if instance.memo.losses:
                instance.lacking[key] = instance.memo.losses[known:]
        tensor = self._unpack(instance.solved[key], key[1])
        return (tensor,) if order else (tensor, instance.solved[key].report)

    @property
    def _key(self) -> tuple[int, Indices]:
        """Of what it is a block of."""
        return max(len(self.columns), self.together[0]), tuple(sorted(set(self.together[1]).union(*self.columns)))

    def _solve(self, inputs: Inputs, order: int, indices: Indices) -> Solved:
        instance, settings = self.instance, inputs.problem.settings
        check_amplification(inputs, order, indices)
        start = inputs.unit_start(order, indices)
        if (settings.global_control or settings.dense_output) and instance.memo.value is None:
            instance.solve_values(inputs)
        if instance.controlled is None:
            values, outcome = forward_derivatives(inputs, indices, lambda x, _: x.unit_start(order, indices))
            if order == 1:
                note_growth(instance, inputs, indices, values)
            return Solved(start.tangents, values, instance.report(outcome))
        job = Tensors(instance.controlled, inputs, order, indices)
        values = job.solve(lambda: integrate(inputs, start)[0])
        values[:, 0] = inputs.from_numpy(instance.controlled.results[job.sources])
        return Solved(start.tangents, values, instance.report(value_outcome(inputs)))

    @property
    def _is_controlled(self) -> bool:
        """Global control must see each sum with a cotangent, as the directional quantities let it."""
        return self.instance.problem.settings.global_control and not self.columns and not self.together[0]

    def _grown(self, tensors: Sequence[Tensor], indices: Indices) -> Tensor | None:
        """Whether each member's derivatives have, as [..., 1], if any has. Those are taken along directions instead."""
        if indices not in self.instance.grown or self.columns or self.together[0]:
            return None
        return flagged(self, tensors, [self.instance.grown[indices]])

    def _unpack(self, solved: Solved, indices: Indices) -> Array:
        """The wanted block of the full symmetric tensor, of which the tangents hold one triangle."""
        order, tangents = len(self.columns), solved.tangents
        if not order:
            return solved.values[:, 0]
        if self.columns == (indices,):
            return solved.values[:, 1 : 1 + tangents.columns]
        rows = tangents.spread(order)
        for axis, chosen in enumerate(self.columns):
            if chosen != indices:
                rows = rows.compress(
                    np.repeat(np.isin(indices, chosen), self.instance.problem.model.sizes_of(indices)), axis
                )
        return solved.values[:, rows]

    def _next(self, tensors: Sequence[Tensor], indices: Indices) -> Tensor:
        return compute(Derivative(self.instance, self.batched, (indices, *self.columns), self.together), tensors)[0]

    def matrix(self, tensors: Sequence[Tensor], indices: Indices) -> Tensor:
        """The next derivative as [columns, entries]. Each row of a Hessian asks for the same one."""
        kept = {} if needs_function(tensors) else self.instance.matrices
        key = (indices, *self.columns)
        if key not in kept:
            tensor = self._next(tensors, indices)
            kept[key] = tensor.flatten(any(self.batched) + 1) if self.columns else tensor
        return kept[key]

    def backward(self, tensors: Sequence[Tensor], cotangent: Tensor, wanted: Sequence[bool]) -> Gradients:
        if self._is_controlled:
            return Jvp(self.instance, self.batched).backward(tensors, cotangent, wanted)
        indices, lead = indices_of(wanted), any(self.batched)
        matrix = self.matrix(tensors, indices)
        if self.columns:
            cotangent = cotangent.reshape(*cotangent.shape[:lead], -1)
        if self.instance.memo.grazed:
            matrix = without_grazing(self.instance, matrix, cotangent)
        others: Gradients = [None] * len(tensors)
        if (grown := self._grown(tensors, indices)) is not None:
            # Where the adjoint fails, the rule that was asked for stands.
            with contextlib.suppress(SolveError), self.instance.listing_losses() as losses:
                others = Jvp(self.instance, self.batched).backward(tensors, only_for(grown, cotangent), wanted)
                cotangent = only_for(~grown | lost_members(self, tensors, losses), cotangent)
        return added(self.spread(matvec(matrix, cotangent), tensors, indices), others)

    def slope_along(
        self, tensors: Sequence[Tensor], cotangent: Tensor, direction: Tensor, indices: Indices
    ) -> Tensor | None:
        order, lead, model = len(self.columns), any(self.batched), self.instance.problem.model
        if self.together[0]:
            return None
        if not order:
            return Jvp(self.instance, self.batched).slope_along(tensors, cotangent, direction, indices)
        quantity = Jvp(self.instance, self.batched + (lead,) * (order + 1), (indices, *self.columns))
        # Where this derivative was lost itself, it stands for zero.
        sound = ~lost_members(self, tensors, self.instance.lacking.get(self._key, []))
        direction, slope = move(direction, cotangent.device, cotangent.dtype), cotangent.new_zeros(())
        units = [torch.eye(sum(model.sizes_of(x)), dtype=slope.dtype, device=slope.device) for x in self.columns]
        choices = itertools.product(*units)
        for weights, choice in zip(cotangent.flatten(int(lead), -2).unbind(-2), choices, strict=True):
            vectors = [only_for(sound, x) for x in (direction, *choice)]
            slope = slope + (weights * compute(quantity, [*tensors, *vectors])[0]).sum(-1)
        return slope

    def jvp(self, tensors: Sequence[Tensor], tangents: Sequence[Tensor | None]) -> Tensor:
        if self._is_controlled:
            return Jvp(self.instance, self.batched).jvp(tensors, tangents)
        indices, lead = indices_of(tangents[:-1]), any(self.batched)
        try:
            tensor = self._next(tensors, indices)
        except SolveError:
            if self.columns or self.together[0]:
                raise
            # The column that fails may have no part in the tangent.
            return Jvp(self.instance, self.batched).jvp(tensors, tangents)
        warn_of_grazing(self.instance)
        direction, _ = self.join(tangents, indices)
        product = matvec(tensor.flatten(lead + 1).mT, direction)
        product = product.reshape(*tensor.shape[:lead], *tensor.shape[lead + 1 :])
        if (grown := self._grown(tensors, indices)) is None:
            return product
        return Jvp(self.instance, self.batched).jvp(tensors, tangents).where(move(grown, product.device), product)
