"""Dense output: values from the stored steps, and derivatives from a solve that has those times as outputs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..backends.contract import Array
from ..devices import to_numpy
from ..runtime.stored_steps import StoredSteps
from .function import Gradients, Quantity, compute
from .times import first_quantity


@dataclass(eq=False)
class Sampled(Quantity):
    """The problem's outputs, as far as they are asked for. The rest are zero.

    Two tensors follow the problem's: the member's number in `stored`, and for each output whether it is asked for.
    """

    stored: StoredSteps

    def evaluate(self, tensors: Sequence[Tensor]) -> tuple[Array, ...]:
        count = self.instance.problem.time_count
        times, members, asked = (to_numpy(x) for x in tensors[self.own - 1 :])
        times, members, asked = np.broadcast_arrays(
            np.atleast_2d(times)[:, :count], members.reshape(-1, 1), np.atleast_2d(asked != 0)
        )
        found = torch.as_tensor(self.stored.states(members[asked].astype(np.int64), times[asked]))
        states = found.new_zeros(*asked.shape, found.shape[1])
        states[torch.from_numpy(asked.copy())] = found
        return (states.flatten(1),)

    def _whole(self, tensors: Sequence[Tensor]) -> Quantity:
        """All results of the problem, ready to be differentiated."""
        whole = first_quantity(self.instance, self.batched[: self.own])
        if self.instance.memo.value is None:
            compute(whole, [x.detach() for x in tensors[: self.own]])
        return whole

    def backward(self, tensors: Sequence[Tensor], cotangent: Tensor, wanted: Sequence[bool]) -> Gradients:
        whole, value = self._whole(tensors), self.instance.memo.value
        assert value is not None
        of_events = value.fired.shape[1] * (self.instance.problem.size + 1)
        if of_events:
            cotangent = torch.cat([cotangent, cotangent.new_zeros((*cotangent.shape[:-1], of_events))], -1)
        return [*whole.backward(tensors[: self.own], cotangent, wanted[: self.own]), None, None]

    def jvp(self, tensors: Sequence[Tensor], tangents: Sequence[Tensor | None]) -> Tensor:
        tangent = self._whole(tensors).jvp(tensors[: self.own], tangents[: self.own])
        return tangent.narrow(-1, 0, self.instance.problem.time_count * self.instance.problem.size)
