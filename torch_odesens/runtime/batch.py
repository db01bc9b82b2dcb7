"""The plain arrays of a solve, arranged by member. A first axis of length one is shared by all members.

For the native engine they are NumPy's, whose operations on small arrays cost a third of torch's. Code that
serves both engines keeps to what the two libraries share, and finds functions in `Batch.xp`.
"""

import math
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .problem import Problem
from .times import times_for

Array = Any
_DOUBLE = torch.finfo(torch.float64)


def on_host(x: Tensor) -> np.ndarray:
    """A copy, since NumPy's view of a tensor would forbid resizing it ever after."""
    return x.to("cpu", torch.float64, False, True).numpy()


class Batch:
    """Make it with autograd off.

    Attributes:
        values: y0 and the inputs from number 1 on, each as [members or 1, size].
        form: the dtype and the device of the working arrays.
    """

    def __init__(self, problem: Problem, tensors: Sequence[Tensor], batched: Sequence[bool]) -> None:
        self.problem: Problem = weakref.proxy(problem)  # which may keep this among its results
        self.count = len(tensors[batched.index(True)]) if True in batched else 1
        self.native, settings, own = problem.native, problem.settings, len(problem.model.inputs)
        self.xp: Any = np if self.native else torch
        self.form: dict[str, Any] = {} if self.native else {"dtype": problem.dtype, "device": problem.device}
        self.precision = _DOUBLE if self.native else torch.finfo(problem.dtype)
        self.values = [
            _by_member(on_host(x) if self.native else x.detach(), flag)
            for x, flag in zip(tensors[:own], batched, strict=False)
        ]
        self.y0: Array = self.values[0]
        given = _by_member(on_host(tensors[own]), batched[own])
        self.times = times_for(given, problem.time_count, settings.raises, settings.step_outputs, problem.model.locate)

    def working(self, x: Tensor, batched: bool = False) -> Array:
        """`x` as a working array [members or 1, entries]."""
        return _by_member(on_host(x) if self.native else x.detach().to(**self.form), batched)

    def zeros(self, *shape: int) -> Array:
        return self.xp.zeros(shape, **self.form)

    def side_by_side(self, parts: Sequence[Array]) -> Array:
        if len(parts) < 2:
            return parts[0] if parts else self.zeros(1, 0)
        if self.count != 1 and any(len(part) != 1 for part in parts):
            parts = [self.xp.broadcast_to(part, (self.count, part.shape[1])) for part in parts]
        return self.xp.concatenate(parts, 1)

    def units(self, numbers: Sequence[int]) -> Array:
        """The inverse of each entry's size, but no more than one: a derivative's tolerance scales with it."""
        parts = [self.values[k] if self.native else self.values[k].to(**self.form) for k in numbers]
        return 1 / self.xp.fmax(abs(self.side_by_side(parts)), self.zeros(1, 1) + 1)


def _by_member(x: Array, batched: bool) -> Array:
    return x.reshape(len(x), math.prod(x.shape[1:])) if batched else x.reshape(1, -1)


def share_of(x: Array, chunk: range) -> Array:
    return x if x.shape[0] in (1, len(chunk)) else x[chunk.start : chunk.stop]
