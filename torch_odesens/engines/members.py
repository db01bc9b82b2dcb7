"""The plain tensors of a solve, arranged by member. A first axis of length one is shared by all members."""

import weakref
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .problem import Problem

# For this share of the span, a power's unbounded slope at zero counts as integrable.
EDGE_SHARE = 1e-6


class Members:
    """
    Attributes:
        values: y0 and the inputs from number 1 on, each as [members or 1, size].
        times, stops: elapsed since each member's start, so they increase whichever way time runs.
        clock: each member's start, and the end of its edge window.
    """

    def __init__(self, problem: Problem, tensors: Sequence[Tensor], batched: Sequence[bool]) -> None:
        self.problem: Problem = weakref.proxy(problem)  # which may keep this among its results
        self.count = next((len(x) for x, flag in zip(tensors, batched, strict=True) if flag), 1)
        own = len(problem.model.inputs) + 1
        self.dtype = torch.float64 if problem.native else problem.dtype
        *self.values, times = (
            x.detach().reshape(len(x) if flag else 1, x.shape[flag:].numel())
            for x, flag in zip(tensors[:own], batched, strict=False)
        )
        self._read_times(times.numpy(force=True).astype(np.float64, copy=False))

    def _read_times(self, given: np.ndarray) -> None:
        problem, count = self.problem, self.problem.time_count
        origin = given[:, :1]
        backward = given[:, count - 1 : count] < origin
        self.signs: np.ndarray = np.where(backward, -1, 1)
        with np.errstate(invalid="ignore"):
            elapsed = self.signs * (given - origin)
            if origin.any():
                # Rounding must not carry an output past a switch at the same time.
                late = self.signs * (origin + self.signs * elapsed - given) > 0
                elapsed[late] = np.nextafter(elapsed[late], -np.inf)
        self.times = np.ascontiguousarray(elapsed[:, :count])
        if not (self.times[:, 1:] >= self.times[:, :-1]).all() or not np.isfinite(self.times[:, -1]).all():
            check_times(given[:, :count], problem.settings.raises)
            self.times[~np.isfinite(self.times).all(axis=1)] = np.nan
        stops = elapsed if problem.settings.step_outputs else elapsed[:, count:]
        self.stops = np.sort(stops, axis=1) if stops.size else stops
        self.clock = np.empty((len(given), 2))
        self.clock[:, :1] = origin
        self.clock[:, 1] = EDGE_SHARE * self.times[:, -1] if problem.model.locate else np.inf

    def sign(self, member: int) -> int:
        return int(self.signs[member if len(self.signs) > 1 else 0, 0])

    def joined(self, numbers: Sequence[int]) -> Tensor:
        """The values with those numbers, end to end."""
        parts = [self.values[k].to(self.problem.device, self.dtype) for k in numbers]
        return side_by_side(parts) if parts else torch.zeros((1, 0), dtype=self.dtype, device=self.problem.device)

    @cached_property
    def y0(self) -> Tensor:
        return self.joined([0])

    def sizes(self, numbers: Sequence[int]) -> list[int]:
        return [self.values[k].shape[1] for k in numbers]

    def units(self, numbers: Sequence[int]) -> Tensor:
        """The inverse of each entry's size, but no more than one: a derivative's tolerance scales with it."""
        return self.joined(numbers).abs().nan_to_num_(1.0, 1.0).clamp_(min=1).reciprocal_()


def member_count(parts: Sequence[Tensor]) -> int:
    return next((len(part) for part in parts if len(part) != 1), 1)


def side_by_side(parts: Sequence[Tensor]) -> Tensor:
    if len(parts) == 1:
        return parts[0]
    count = member_count(parts)
    return torch.cat([part if len(part) == count else part.expand(count, -1) for part in parts], 1)


def share_of(x: Tensor | np.ndarray, chunk: range) -> Tensor | np.ndarray:
    return x if x.shape[0] in (1, len(chunk)) else x[chunk.start : chunk.stop]


def check_times(times: np.ndarray, must_be_finite: bool) -> None:
    finite = np.isfinite(times).all(axis=1)
    if must_be_finite and not finite.all():
        raise ValueError("t contains non-finite values (NaN or infinity). Give finite times.")
    for row in times[finite]:
        steps = np.diff(row)
        if (steps > 0).any() and (steps < 0).any():
            k = max(np.argmax(steps > 0), np.argmax(steps < 0))
            raise ValueError(
                f"t must be monotonic, increasing or decreasing, but it turns round from t[{k}] = {row[k]:g} to "
                f"t[{k + 1}] = {row[k + 1]:g}. Sort the times in order; t[0] is the time of y0."
            )
