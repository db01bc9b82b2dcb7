"""A member's inputs and results, as tensors."""

import math

import torch
from torch import Tensor

from ...solver.batch import FAINTEST_SHARE, LEAST_ROUNDINGS, ROUND_BITS, SINGLE_BITS, Batch, BatchGradients
from ...solver.vectors import ATOL, FLOOR, PEAK, STATE
from ..contract import AdjointTask, Array, Start, Task
from .vectors import TorchVectors, irregular


def of_member(x: Array, member: int) -> Array:
    return x[member if len(x) > 1 else 0]


class TorchBatch(Batch):
    """`bound` holds the programs that have been given the selected member's inputs."""

    task: Task

    def __init__(self, vectors: TorchVectors) -> None:
        self.vectors, self.member = vectors, 0
        self.inputs: list[Tensor] = []
        self.bound: dict[object, object] = {}

    def select(self, member: int) -> None:
        task, times, self.member, self.bound = self.task, self.task.times, member, {}
        self.origin, self.edge_window = of_member(times.clock, member).tolist()
        self.times, self.stops = of_member(times.outputs, member).tolist(), of_member(times.stops, member).tolist()
        self.summary, self.fired = task.summary[member], task.fired[member]
        *self.inputs, y0 = (of_member(x, member) for x in task.inputs)
        self._start(y0[None].to(self.vectors.dtype), task.start)

    def _start(self, state: Tensor, start: Start) -> None:
        vectors, atol = self.vectors, of_member(start.atol, self.member)[None]
        if start.units is not None:
            higher = vectors.zeros[1 + start.tangents.columns :]
            state = torch.cat([state, of_member(start.initial, self.member), higher])
            units = torch.cat([of_member(start.units, self.member), atol.new_ones(1)])
            factors = units[torch.from_numpy(start.tangents.members)].prod(0)
            atol = factors[:, None] * atol + torch.finfo(atol.dtype).tiny ** 0.75
        vectors.held[STATE], vectors.held[ATOL] = state, atol

    def blur_inputs(self, pattern: int, single: bool) -> bool:
        exact = [of_member(x, self.member) for x in self.task.inputs[:-1]]
        self.inputs, self.bound = list(exact), {}
        # In float32, the state's own rounding is as large.
        for k, x in enumerate(exact if pattern and self.vectors.dtype == torch.float64 else ()):
            digits = x.double().frexp().mantissa.abs().nan_to_num(0, 0)
            leading = digits * 2**SINGLE_BITS
            is_rounded = ((leading.frac() == 0) == single) & ((digits * 2**ROUND_BITS).frac() != 0)
            if is_rounded.any():
                self.inputs[k] = x * (1 + is_rounded * irregular(pattern * leading.floor()) * 2.0 ** (1 - SINGLE_BITS))
        return any(new is not old for new, old in zip(self.inputs, exact, strict=True))

    def store(self, output: int, vector: int) -> None:
        assert self.task.out is not None
        self.task.out[self.member, :, output] = self.vectors.held[vector]


class TorchGradients(BatchGradients):
    """`sizes` and `units` cover a whole row: the states, then the parameters."""

    task: AdjointTask

    def __init__(self, batch: TorchBatch, vectors: TorchVectors) -> None:
        self.batch, self.vectors, self.member = batch, vectors, 0

    def select(self, member: int) -> None:
        task, vectors, self.member = self.task, self.vectors, member
        size, count = vectors.size, self.batch.time_count
        outputs, events = of_member(task.cotangents, member).tensor_split([count * size])
        self.cotangents, events = outputs.view(count, size), events.view(-1, size + 1)
        self.event_cotangents, self.summary = events.flatten().tolist(), task.summary[member]
        self.present: list[bool] = self.cotangents.any(1).tolist()

        given = torch.cat([self.cotangents, events[:, 1:]]).abs().amax(0)
        sizes = torch.maximum(self.batch.vectors.held[PEAK][0], task.least_sizes)
        units = 1 / sizes.clamp(min=1)
        shares = (task.atol * units).clamp(LEAST_ROUNDINGS * vectors.resolution).clamp(max=vectors.rtol)
        changes = torch.cat([given * sizes, events[:, 0].abs() * self.batch.last_event])
        strongest = changes.amax().item() or 1.0
        change = max(changes.masked_fill(changes == 0, strongest).amin().item(), FAINTEST_SHARE * strongest)
        share = shares.masked_fill(given == 0, shares.amax().item()).amin().item()
        parameter_units = of_member(task.units, member)
        parameters = (math.inf if self.seminorm else share * change) * parameter_units
        atol = torch.cat([shares * torch.maximum(given, change * units), parameters])
        vectors.held[ATOL] = atol.clamp(min=torch.finfo(atol.dtype).tiny ** 0.75).expand(vectors.rows, -1)
        self.sizes, self.units = torch.cat([sizes, of_member(task.sizes, member)]), torch.cat([units, parameter_units])

    def is_zero(self, output: int) -> bool:
        return not self.present[output]

    def absorb(self, vector: int, output: int, weight: float) -> None:
        if self.present[output]:
            total = self.vectors.held[vector] = self.vectors.held[vector].clone()
            total[0, : self.vectors.size].add_(self.cotangents[output], alpha=weight)

    def pool(self) -> None:
        vectors = self.vectors
        floors: list[Tensor] = []
        for part, pools in (slice(vectors.size), self.pools_states), (slice(vectors.size, None), self.pools_parameters):
            floor = vectors.held[ATOL][:, part]
            if pools:
                largest = (vectors.held[STATE][:, part] * self.sizes[part]).abs_().amax(1, keepdim=True)
                floor = torch.maximum(floor, vectors.rtol * largest * self.units[part])
            floors.append(floor)
        vectors.held[ATOL] = torch.cat(floors, 1)
        vectors.held[FLOOR] = torch.maximum(vectors.held[FLOOR], vectors.held[ATOL])

    def share(self, vector: int, first: int, tolerances: float) -> float:
        values, state, atol = (self.vectors.held[k][-1].abs() for k in (vector, STATE, ATOL))
        parts = (values - tolerances * atol).clamp(min=0) * self.sizes
        parts[:first] = 0
        return (parts.amax() / (state * self.sizes).amax().clamp(min=torch.finfo(state.dtype).tiny)).item()

    def store(self) -> None:
        self.task.out[self.member] = self.vectors.held[STATE][-1]
