"""Parts with which the drivers call a function itself, on tensors and times that autograd follows."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor

from .. import torch_private as private
from ..backends.torch.vectors import TorchVectors
from ..devices import move
from ..model.controls import MODES
from ..solver.batch import Batch
from ..solver.programs import Programs
from ..solver.vectors import ATOL, FLOOR, SCALE, STATE


def _arithmetic(function: Callable[[Any, Any], Any]) -> tuple[Callable[..., Moving], Callable[..., Moving]]:
    """The operator, and its reflection."""

    def apply(a: Moving | float, b: Moving | float) -> Moving:
        return Moving(function(float(a), float(b)), function(tracked(a), tracked(b)))

    return apply, lambda a, b: apply(b, a)


def _comparison(function: Callable[[float, float], bool]) -> Callable[..., bool]:
    return lambda a, b: function(a.value, float(b))


class Moving:
    """A number, and a scalar tensor of the same value. Only the number decides comparisons."""

    __slots__ = ("tensor", "value")
    __array_ufunc__ = None

    def __init__(self, value: float, tensor: Tensor) -> None:
        self.value, self.tensor = value, tensor

    __add__, __radd__ = _arithmetic(operator.add)
    __sub__, __rsub__ = _arithmetic(operator.sub)
    __mul__, __rmul__ = _arithmetic(operator.mul)
    __truediv__, __rtruediv__ = _arithmetic(operator.truediv)
    __lt__, __le__, __gt__, __ge__ = map(_comparison, (operator.lt, operator.le, operator.gt, operator.ge))
    __eq__ = _comparison(operator.eq)

    def __float__(self) -> float:
        return self.value

    def __floor__(self) -> int:
        return math.floor(self.value)

    def __abs__(self) -> float:
        return abs(self.value)


def tracked(x: Moving | float) -> Tensor | float:
    return x.tensor if isinstance(x, Moving) else x


class TrackedVectors(TorchVectors):
    """One row, as a flat tensor. Weights may be `Moving`. Under `vmap` the worst member decides the norms."""

    def weighted_sum(self, first: int, weights: list[Any]) -> Tensor:
        total = None
        for k in range(len(weights) - 1, -1, -1):
            weight, term = weights[k], self.held.get(first + k)
            if term is None or (type(weight) is not Moving and not weight):
                continue
            if type(weight) is Moving:
                term, weight = move(weight.tensor, term.device, term.dtype) * term, 1.0
            if total is not None:
                total = torch.add(total, term, alpha=weight)
            else:
                total = term if weight == 1 else weight * term
        return torch.zeros_like(self.held[first]) if total is None else total

    def axpby(self, out: int, a: float, x: int, b: float, y: int) -> None:
        """Only the choice of steps uses this, and that is not differentiated."""
        self.held[out] = torch.add(float(a) * self.held[x].detach(), self.held[y].detach(), alpha=float(b))

    def weigh(self, x: int, y: int) -> None:
        size = torch.maximum(self.held[x].detach().abs(), self.held[y].detach().abs())
        self.held[SCALE] = torch.add(self.held[FLOOR], size, alpha=self.rtol).reciprocal()

    def norm(self, x: int) -> float:
        ratios = self.held[x].detach() * self.held[SCALE]
        with private.outside_transforms():
            return self.measure(private.plain_values(ratios).reshape(-1, self.size))

    def largest(self, x: int) -> float:
        """The members of a batch share their status, so one that is not finite must not end it."""
        if private.is_batched(self.held[x]):
            return 0.0
        with private.outside_transforms():
            return private.plain_values(self.held[x]).abs().amax().item()


class CalledPrograms(Programs):
    """A slope, and no switches."""

    def __init__(self, function: Callable[[Any, Tensor], Tensor], vectors: TrackedVectors) -> None:
        self.function, self.held, self.controls = function, vectors.held, [0.0] * MODES

    def slope(self, time: float, state: int, out: int) -> None:
        self.held[out] = self.function(time, self.held[state])

    def plain_slope(self, time: float, state: int, out: int) -> None:
        self.slope(time, state, out)

    def _missing(self, *args: Any) -> NoReturn:
        raise NotImplementedError

    start = read_guards = may_hide_crossing = jump = report = resolve_thresholds = ask = _missing  # type: ignore[assignment]


class TrackedBatch(Batch):
    """One member, whose outputs are gathered in a list."""

    def __init__(self, vectors: TrackedVectors, y0: Tensor, atol: Tensor) -> None:
        self.held, self.y0, self.atol = vectors.held, y0, atol
        self.outputs: list[Tensor] = []
        self.keeps_results = True

    def select(self, member: int) -> None:
        self.held[STATE], self.held[ATOL] = self.y0, self.atol

    def blur_inputs(self, pattern: int, single: bool) -> bool:
        """It has none of its own."""
        return False

    def store(self, output: int, vector: int) -> None:
        self.outputs.append(self.held[vector])
