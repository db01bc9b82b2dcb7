"""The plain arrays of a solve, arranged by member. A first axis of length one is shared by all members.

For the native engine they are NumPy's, whose operations on small arrays cost a third of torch's. Code that serves both
engines keeps to what the two libraries share, and finds functions in `Inputs.xp`.
"""

import copy
import math
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backends.contract import Array
from .problem import Numbers, Problem
from .settings import Settings
from .times import Times, times_for

_DOUBLE = torch.finfo(torch.float64)
# An rtol below the first was asked to be zero. The second then stands in for it.
LEAST_MEANT_RTOL, USUAL_RTOL = 1e-14, 1e-6


def on_host(x: Tensor) -> np.ndarray:
    """A copy, since NumPy's view of a tensor would forbid resizing it ever after."""
    return x.to("cpu", torch.float64, False, True).numpy()


def to_numpy(x: Array) -> np.ndarray:
    """A working array of either engine, in float64."""
    return x if isinstance(x, np.ndarray) else on_host(x)


class Inputs:
    """The tensors of one call, as working arrays. Make it with autograd off.

    Attributes:
        count: of the members.
        values: y0 and the inputs from number 1 on, each as [members or 1, size].
        given_times: the output times, then any stops, as [members or 1, times].
        form: the dtype and the device of the working arrays.
    """

    def __init__(self, problem: Problem, tensors: Sequence[Tensor], batched: Sequence[bool]) -> None:
        self.problem: Problem = weakref.proxy(problem)  # which may keep this in its memo
        self.mapped = True in batched
        self.count = len(tensors[batched.index(True)]) if self.mapped else 1
        self.native, settings, own = problem.native, problem.settings, len(problem.model.inputs)
        self.xp: Any = np
        self.form: dict[str, Any] = {}
        self.precision = _DOUBLE
        if self.native:
            self.values = [_by_member(on_host(tensors[k]), batched[k]) for k in range(own)]
        else:
            self.xp, self.form = torch, {"dtype": problem.dtype, "device": problem.device}
            self.precision = torch.finfo(problem.dtype)
            self.values = [_by_member(tensors[k].detach(), batched[k]) for k in range(own)]
        self.y0: Array = self.values[0]
        self.size: int = self.y0.shape[1]
        self.given_times = _by_member(on_host(tensors[own]), batched[own])
        self.times = self._read_times(settings.raises)

    def _read_times(self, checked: bool) -> Times:
        problem = self.problem
        stop_at_outputs, edge = problem.settings.step_outputs, problem.model.locate
        return times_for(self.given_times, problem.time_count, checked, stop_at_outputs, edge)

    def part(self, members: np.ndarray, problem: Problem | None = None) -> "Inputs":
        """Those members, in any order, perhaps for the same model with other settings."""
        part = copy.copy(self)
        part.count = len(members)
        if problem is not None:
            part.problem = weakref.proxy(problem)
        if self.count > 1:
            part.values = [x[self.index(members)] if len(x) > 1 else x for x in self.values]
            part.y0 = part.values[0]
        if len(self.given_times) > 1:
            part.given_times = self.given_times[members]
            part.times = part._read_times(False)
        return part

    def places_in(self, source: "Inputs") -> np.ndarray:
        """For each member, its number in `source`, whose members a transform may have repeated in any order."""
        if source.count == self.count:
            return np.arange(self.count)
        if source.count == 1:
            return np.zeros(self.count, np.int64)
        differing = [k for k, x in enumerate([*source.values, source.given_times]) if len(x) > 1]
        places = {key: place for place, key in enumerate(source._contents(differing))}
        return np.array([places[key] for key in self._contents(differing)], np.int64)

    def _contents(self, numbers: list[int]) -> list[bytes]:
        arrays = [*self.values, self.given_times]
        return [row.tobytes() for row in np.concatenate([to_numpy(arrays[k]) for k in numbers], 1)]

    @property
    def model_inputs(self) -> list[Array]:
        numbers = self.problem.numbers[None]
        return [numbers if self.native else torch.from_numpy(numbers), *self.values[1:]]

    def working(self, x: Tensor, batched: bool = False) -> Array:
        """`x` as a working array [members or 1, entries]."""
        return _by_member(on_host(x) if self.native else x.detach().to(**self.form), batched)

    def from_numpy(self, x: np.ndarray) -> Array:
        return x if self.native else torch.tensor(x, **self.form)

    def index(self, places: np.ndarray) -> Array:
        """For a working array."""
        return places if self.native else torch.from_numpy(places)

    def zeros(self, *shape: int) -> Array:
        return self.xp.zeros(shape, **self.form)

    def side_by_side(self, parts: Sequence[Array]) -> Array:
        if len(parts) < 2:
            return parts[0] if parts else self.zeros(1, 0)
        if self.count != 1 and any(len(part) != 1 for part in parts):
            parts = [self.xp.broadcast_to(part, (self.count, part.shape[1])) for part in parts]
        return self.xp.concatenate(parts, 1)

    def raise_to_floors(self, states: Array) -> None:
        """In place, along the last axis. The drivers leave a nonnegative state up to its own error below zero."""
        marked = list(self.problem.model.nonnegative)
        if marked:
            states[..., marked] = states[..., marked].clip(min=0)

    def atol(self, settings: Settings) -> Array:
        """Of each state."""
        least = math.sqrt(self.precision.tiny)
        if isinstance(settings.atol, Tensor):
            return self.working(settings.atol.clamp(min=least))[0]
        atol = self.xp.empty(self.size, **self.form)
        atol[:] = max(settings.atol, least)
        return atol

    def least_sizes(self, settings: Settings) -> Array | float:
        """The size that its atol suggests for each state: that below which rtol no longer counts."""
        rtol = settings.rtol if settings.rtol > LEAST_MEANT_RTOL else USUAL_RTOL
        if isinstance(settings.atol, Tensor):
            return self.atol(settings) / rtol
        return settings.atol / rtol if settings.atol < math.inf else 1.0

    def sizes(self, number: int) -> Array:
        return abs(self.values[number] if self.native else self.values[number].to(**self.form))

    def units(self, numbers: Numbers) -> Array:
        """For each entry of those tensors, the inverse of a size that is safely large for it.

        A derivative's absolute tolerance is the state's times this, so a larger size only costs steps. A state may be
        as large as its atol suggests. A parameter that is zero shows no size, and may share any state's unit.
        """
        least = self.least_sizes(self.problem.settings)
        most = least if isinstance(least, float) else float(least.max())
        parts = [self.sizes(k) for k in numbers]
        if most > 1:
            for k, number in enumerate(numbers):
                parts[k] = parts[k] + most * (parts[k] == 0) if number else parts[k].clip(min=least)
        sizes = self.side_by_side(parts)
        return 1 / self.xp.where(sizes > 1, sizes, 1)


def _by_member(x: Array, batched: bool) -> Array:
    return x.reshape(len(x), math.prod(x.shape[1:])) if batched else x.reshape(1, -1)
