"""Does a small native solve again for other values of its inputs, as a fit asks at each step.

Setting up such a solve takes several times as long as running it. So its workspace is kept, and only the
values are written in. The result has the same bits. A solve that fails is left to the general path.
"""

import sys
from collections.abc import Hashable, Sequence

import numpy as np
from torch import Tensor

from ..solver import forward, run
from .batch import Batch
from .integrate import Flow
from .problem import MOST_KINKS, Problem
from .start import Start, tangent_tolerances

MOST_INPUTS = 500
MOST_BYTES = 2**17
MOST_KEPT = 16


class Rerun:
    """`numbers` are those of the values that the tangents are derivatives by."""

    def __init__(self, members: Batch, start: Start, flow: Flow, numbers: tuple[int, ...]) -> None:
        assert flow.space is not None
        self._space = flow.space
        self._tangents, self._numbers, self._atol = start.tangents, numbers, Start.plain(members).atol
        data = np.empty(len(members.problem.numbers) + sum(members.problem.model.sizes[1:]))
        self._arrays = {"data": data, "initial": start.initial.copy(), "atol": start.atol.copy()}
        self._arrays.update(out=flow.out.copy(), summary=flow.summary.copy())
        for field, array in self._arrays.items():
            self._space.attach(field, array)
        del self._space.members

    def __call__(self, problem: Problem, values: Sequence[list[float]]) -> tuple[np.ndarray, np.ndarray] | None:
        """As `integrate`, but with the summary."""
        data, initial, atol, out, summary = self._arrays.values()
        data[:] = sum(values[1:-1], problem.numbers.tolist())
        initial[0, 0] = values[0]
        if self._numbers:
            units = [1 / max(1.0, abs(x)) for k in self._numbers for x in values[k]]
            atol[:] = tangent_tolerances(self._atol, self._tangents, np.array([[*units, 1.0]]), sys.float_info.min)
        self._space.s.member = 0
        self._space.drive(forward.solve_members)
        if self._space.s.status != run.SUCCESS:
            return None
        return out.swapaxes(1, 2).copy().reshape(1, self._tangents.count, -1), summary.copy()


class Reruns:
    """The reruns that fit one problem. They are kept on its model."""

    def __init__(self, problem: Problem, tensors: Sequence[Tensor]) -> None:
        self._values = [(x if x.dim() == 1 else x.reshape(-1)).tolist() for x in tensors]
        self._key = *vars(problem.settings).values(), problem.time_count, *self._values[-1]

    @staticmethod
    def suit(problem: Problem, tensors: Sequence[Tensor]) -> bool:
        model = problem.model
        small = sum(model.sizes) + tensors[-1].numel() <= MOST_INPUTS and model.kinks <= MOST_KINKS
        return problem.native and small and not model.events

    def run(self, problem: Problem, what: Hashable) -> tuple[np.ndarray, np.ndarray] | None:
        kept, key = problem.model.reruns, (what, self._key)
        # While it is in use, no other thread can find it.
        rerun = kept.pop(key, None)
        if rerun is None:
            return None
        result = rerun(problem, self._values)
        kept[key] = rerun
        return result

    def keep(self, members: Batch, start: Start, flow: Flow, what: tuple[int, tuple[int, ...]]) -> None:
        kept = members.problem.model.reruns
        if flow.space is not None and flow.space.checkpoint_bytes + flow.out.nbytes <= MOST_BYTES:
            if len(kept) >= MOST_KEPT:
                kept.clear()
            kept[what, self._key] = Rerun(members, start, flow, what[1])
