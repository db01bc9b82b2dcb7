"""Vectors as tensors of shape [rows, width]. None is ever changed in place, so a copy costs nothing."""

import math
from functools import cached_property

import torch
from torch import Tensor

from ...solver.records import Floats
from ...solver.vectors import ATOL, FLOOR, GOLDEN, MOST_WEIGHTS, PEAK, SCALE, STATE, TRIAL, Vectors

# An entry within this factor of the largest number is about to overflow.
HEADROOM = 1e-8


def irregular(places: Tensor) -> Tensor:
    fractions = ((places.double() + 1) * GOLDEN).frac()
    return torch.where(fractions > 0.5, fractions, fractions - 1)


class TorchVectors(Vectors):
    """`held` has the tensor of each vector that has been written."""

    def __init__(self, rows: int, size: int, width: int, dtype: torch.dtype, device: torch.device) -> None:
        self.rows, self.size, self.width, self.dtype, self.device = rows, size, width, dtype, device
        self.held: dict[int, Tensor] = {}
        self.weights = [0.0] * MOST_WEIGHTS
        precision = torch.finfo(dtype)
        self.resolution, self.huge = precision.eps, precision.max * min(HEADROOM, precision.max**-0.2)

    @cached_property
    def zeros(self) -> Tensor:
        return torch.zeros(self.rows, self.width, dtype=self.dtype, device=self.device)

    @cached_property
    def irregular(self) -> Tensor:
        return irregular(torch.arange(self.rows * self.width, device="cpu")).view_as(self.zeros).to(self.zeros)

    @cached_property
    def mask(self) -> Tensor:
        return torch.tensor(self.differential, dtype=self.dtype, device=self.device)

    def copy(self, out: int, x: int) -> None:
        self.held[out] = self.held[x]

    def clear(self, out: int) -> None:
        self.held[out] = self.zeros

    def axpby(self, out: int, a: float, x: int, b: float, y: int) -> None:
        first = self.held[x] if a == 1 else a * self.held[x]
        self.held[out] = self.plus(first, b, self.held[y]) if b else first

    def plus(self, x: Tensor, factor: float, y: Tensor, out: Tensor | None = None) -> Tensor:
        """x + factor y. The reciprocal of a tiny step can lie beyond float32, where torch would refuse it."""
        if self.huge < abs(factor) < math.inf:
            root = math.sqrt(abs(factor))
            return torch.add(x, y * root * math.copysign(root, factor), out=out)
        return torch.add(x, y, alpha=factor, out=out)

    def weighted_sum(self, first: int, weights: list[float]) -> Tensor:
        """The largest term comes first, and is added last."""
        total = None
        for k in range(len(weights) - 1, -1, -1):
            if weights[k] and total is None:
                total = weights[k] * self.held[first + k]
            elif weights[k] and total is not None:
                self.plus(total, weights[k], self.held[first + k], out=total)
        return self.zeros if total is None else total

    def combine(self, out: int, first: int, count: int, rows: int) -> None:
        self.held[out] = self.weighted_sum(first, self.weights[:count])

    def advance(self, out: int, first: int, h: float, table: Floats, at: int, count: int) -> None:
        self.held[out] = self.weighted_sum(first, [1.0, *[h * weight for weight in table[at : at + count]]])

    def residual(self, x: int, a: float, b: float, y: int, rows: int) -> None:
        subtracted = self.held[y] * self.mask if self.has_algebraic else self.held[y]
        self.held[x] = self.plus(a * self.held[x], -b, subtracted)

    def spread_correction(self, x: int, first: int, second: int, third: int, rows: int) -> float:
        """This engine has no use for fewer rows than all: see `DirectedModel.has_plain_slope`."""
        for target in first, second, third:
            self.held[target] = self.held[target] + self.held[x]
        return self.norm(x)

    def weigh(self, x: int, y: int) -> None:
        size = torch.maximum(self.held[x].abs(), self.held[y].abs())
        self.held[SCALE] = torch.add(self.held[FLOOR], size, alpha=self.rtol).reciprocal_()

    def norm(self, x: int) -> float:
        return self.measure(self.held[x] * self.held[SCALE])

    def state_norm(self, x: int) -> float:
        return self.measure(self.held[x][:1] * self.held[SCALE][:1])

    def worst_state(self, x: int) -> float:
        return (self.held[x] * self.held[SCALE])[0, : self.size].abs_().amax().item()

    def entry(self, x: int, k: int) -> float:
        return self.held[x][0, k].item()

    def set_entry(self, x: int, k: int, value: float) -> None:
        self.held[x] = self.held[x].clone()
        self.held[x][0, k] = value

    def next_falling(self, first: int, reach: float) -> int:
        old, new, edge = self.held[STATE][0], self.held[TRIAL][0], -reach * self.held[ATOL][0]
        found = ((new < 0) & (old >= 0) | (new < edge) & (old >= edge))[first:].nonzero()
        return first + int(found[0]) if len(found) else -1

    def export(self, x: int, to: Floats, at: int) -> None:
        to[at : at + self.width] = self.held[x][0].tolist()

    def measure(self, ratios: Tensor) -> float:
        if self.averaged < 2:
            return ratios.abs_().amax().item()
        worst = 0.0
        for part in ratios.split_with_sizes([self.size, self.width - self.size], 1):
            if part.numel():
                mean = torch.linalg.vector_norm(part, dim=1).amax().item() / math.sqrt(
                    min(self.averaged, part.shape[1])
                )
                if not mean <= worst:
                    worst = mean
                if math.isnan(mean):
                    break
        if self.averaged >= max(self.size, self.width - self.size) and worst < math.inf:
            return worst
        return min(ratios.abs_().amax().item(), worst)

    def largest(self, x: int) -> float:
        return self.held[x].abs().amax().item()

    def perturb(self, out: int, x: int, relative: float, tolerances: float) -> None:
        reach = relative * self.held[x].abs()
        if tolerances:
            absolute = tolerances / self.held[SCALE]
            reach = reach + (absolute.minimum(self.held[x].abs()) if relative else absolute)
        self.held[out] = torch.addcmul(self.held[x], self.irregular, reach)

    def push(self, out: int, residual: int, state: int, moves_zeros: bool) -> None:
        signs, y, pushes = self.held[residual], self.held[state], self.irregular * self.push_size() / self.held[SCALE]
        pushes = torch.where(pushes.sign() * signs < 0, -pushes, pushes)
        pushes = torch.where((y < 0) != (y + pushes < 0), -pushes, pushes)
        if not moves_zeros:
            pushes = pushes.masked_fill_((y == 0) & (signs == 0), 0)
        self.held[out] = self.zeros.clone()
        self.held[out][0, : self.size] = pushes[0, : self.size]

    def set_floor(self, noise: int, factor: float, first_row: int) -> None:
        extra = (factor * self.held[noise].abs()).nan_to_num_(0, 0)
        extra[:first_row] = 0
        self.held[FLOOR] = self.held[ATOL] + extra

    def lift_negatives(self, out: int, x: int, reach: float, factor: float) -> None:
        state, *tangents = self.held[x].unbind()
        near_zero = (state < 0) & (state > -reach * self.held[ATOL][0])
        self.held[out] = torch.stack([torch.where(near_zero, -factor * state, state), *tangents])

    def track(self, peak: int, x: int, rows: int) -> None:
        self.held[peak] = torch.fmax(self.held[peak], self.held[x].abs())

    def drop_remnants(self, out: int) -> None:
        state = self.held[STATE]
        self.held[out] = state.masked_fill(state.abs() <= self.held[FLOOR].minimum(self.rtol * self.held[PEAK]), 0)

    def drop_unresolved(self, x: int) -> None:
        self.held[x] = self.held[x].masked_fill(self.held[x].abs() * self.held[SCALE] <= 1, 0)

    def discount(self, x: int, noise: int, factor: float) -> None:
        self.held[x] = (self.held[x].abs() - factor * self.held[noise].abs().nan_to_num_(0, 0)).clamp_(min=0)
