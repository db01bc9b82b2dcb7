"""Parts with which the drivers call a function itself, on tensors that autograd follows."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ... import torch_private as private
from ...model.controls import MODES
from ...solver.batch import Batch
from ...solver.programs import Programs
from ...solver.records import Floats
from ...solver.vectors import ATOL, FLOOR, SCALE, STATE
from .moving import Moving
from .vectors import TorchVectors


class TrackedVectors(TorchVectors):
    """One row, as a flat tensor. Weights may be `Moving`. Under `vmap` the worst member decides the norms."""

    def weighted_sum(self, first: int, weights: list[Any]) -> Tensor:
        total = None
        for k in range(len(weights) - 1, -1, -1):
            weight, term = weights[k], self.held.get(first + k)
            if term is None or (type(weight) is not Moving and not weight):
                continue
            if type(weight) is Moving:
                term, weight = weight.tensor.to(term.device, term.dtype) * term, 1.0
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

    def read_guards(self, time: float, state: int, reading: Floats) -> None:
        raise NotImplementedError

    def may_hide_crossing(self, time: float) -> bool:
        raise NotImplementedError

    def jump(self, time: float, out: int) -> None:
        raise NotImplementedError

    def report(self, time: float, number: int, grazes: bool) -> None:
        raise NotImplementedError

    def resolve_thresholds(self, time: float) -> None:
        raise NotImplementedError

    def ask(self, question: int, time: float, first: int, second: int) -> float:
        raise NotImplementedError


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
