"""What `sol.at` needs, and the work that it does in torch: sorting, events, and derivatives by the times."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from .. import torch_private as private
from ..autograd.dense_rule import Sampled
from ..autograd.function import compute
from ..autograd.instance import Instance
from ..autograd.times import shift_outputs, shift_start
from ..devices import HOST, move
from ..functions.state import State
from .inputs import as_tensor, read_times
from .mass import Mass

_PICKLED = (
    "This solution was pickled, which drops its steps: they belong to func and its compiled code. Call sol.at before "
    "pickling and save the result, or solve again with dense_output=True."
)


@dataclass(frozen=True)
class NoSteps:
    """Takes the place of dense output that was asked for, and says why there is none."""

    reason: str

    def at(self, times: Any) -> NoReturn:
        raise ValueError(self.reason)


class Snapshot(NamedTuple):
    """Differentiable copies of a solve's tensors, which later changes to the user's own cannot reach.

    Attributes:
        y0, inputs, times: the problem's tensors.
        member: this solve's number among the stored steps.
        events: each event's time and state.
        bases: that of a singular mass matrix, if there is one.
    """

    y0: Tensor
    inputs: list[Tensor]
    times: Tensor
    member: Tensor
    events: Tensor
    bases: list[Tensor]


@dataclass(frozen=True)
class DenseOutput:
    """A solve that can be read at any time. Outside `vmap`, each tensor of the snapshot has the batch's axes first."""

    snapshot: Snapshot
    instance: Instance
    state: State

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return NoSteps, (_PICKLED,)

    def __deepcopy__(self, _: object) -> "DenseOutput":
        return self

    @private.never_compiled
    def at(self, times: Any) -> Any:
        if self.snapshot.member.dim():
            return torch.func.vmap(lambda snapshot: dataclasses.replace(self, snapshot=snapshot).at(times))(
                self.snapshot
            )
        shape, flat = _flattened(times)
        with torch.autocast(self.state.device.type, enabled=False):
            states = self._states(flat)
            for basis in self.snapshot.bases:
                states = Mass(basis, (), basis).to_user(self.state, states)
        return self.state.build([part.reshape(shape + part.shape[1:]) for part in self.state.split(states)])

    def _states(self, times: Tensor) -> Tensor:
        """The solver's, as [len(times), size]. The times are on the host."""
        snapshot = self.snapshot
        outputs, fixed = snapshot.times[: self.instance.problem.time_count], times.detach().double()
        for end in outputs[0], outputs[-1]:
            fixed = torch.where(_coincide(times.detach(), end), end.double(), fixed)
        if not len(times):
            return snapshot.y0.new_zeros(0, self.state.size)
        # A solve for the derivative may find an event a little earlier or later, so the event's own state is used.
        event_t = move(snapshot.events[:, 0].detach(), HOST)
        matches = (times.detach()[:, None] == event_t.to(times.dtype)) & (fixed != outputs[0])[:, None]
        on_event = matches.any(1)
        states = self._sampled(torch.where(on_event, outputs[0], fixed))
        with private.outside_transforms():
            some_on_event = bool(private.plain_values(on_event).any())
        if some_on_event:
            chosen = self._at_fixed_times(snapshot.events)[matches.byte().argmax(1)]
            states = torch.where(on_event[:, None].to(states.device), chosen, states)
        missing = states.detach().isnan()
        if private.is_differentiated(times):
            present = torch.where(missing, snapshot.y0.detach().reshape(-1).nan_to_num(), states)
            moving = fixed + (times - times.detach()).nan_to_num()
            ends = outputs.to(moving)
            padded = torch.cat([present[:1], present, present[:1]]), torch.cat([ends[:1], moving, ends[-1:]])
            states = shift_outputs(self.instance, *padded, snapshot.inputs)[1:-1]
        # What does not exist takes no cotangent.
        return states.masked_fill(missing, math.nan)

    def _sampled(self, times: Tensor) -> Tensor:
        """A solve for the derivative keeps the first solve's outputs too, which may have revealed a pulse."""
        snapshot, count = self.snapshot, self.instance.problem.time_count
        outputs, stops = snapshot.times.double().tensor_split([count])
        merged = torch.cat([outputs, times])
        order = torch.where(outputs[-1] < outputs[0], -merged, merged).argsort(stable=True)
        settings, stored = self.instance.problem.settings._replace(dense_output=False), self.instance.stored
        instance = self.instance.changed(settings=settings, time_count=len(merged))
        assert stored is not None
        asked = (order >= count).double()
        tensors = [snapshot.y0, *snapshot.inputs, torch.cat([merged[order], stops]), snapshot.member, asked]
        states = compute(Sampled(instance, (False,) * len(tensors), stored), tensors)[0]
        return states.view(len(merged), self.state.size)[order.argsort()[count:]]

    def _at_fixed_times(self, events: Tensor) -> Tensor:
        """The state before each event, without the dependence on that event's time."""
        snapshot = self.snapshot
        if not private.is_differentiated(events):
            return events[:, 1:]
        origin = move(snapshot.times[:1].detach(), events.device, events.dtype)
        blank = torch.cat([origin, snapshot.y0.detach().reshape(-1)]).nan_to_num()
        settings = self.instance.problem.settings._replace(dense_output=False, global_control=False)
        instance = self.instance.changed(settings=settings)

        def carried_back(event: Tensor) -> Tensor:
            return shift_start(instance, event[1:], move(torch.cat([event[:1], origin]), HOST), snapshot.inputs)

        return torch.func.vmap(carried_back)(torch.where(events.detach().isnan(), blank, events))


def _flattened(times: Any) -> tuple[torch.Size, Tensor]:
    tensor = as_tensor(times, "times")
    return tensor.shape, read_times(tensor.reshape(-1), "times")


def _coincide(times: Tensor, other: Tensor) -> Tensor:
    """In the coarser of their precisions."""
    dtype = max(times.dtype, other.dtype, key=lambda kind: torch.finfo(kind).eps)
    return times.to(dtype) == other.to(dtype)


private.register_pytree(
    DenseOutput,
    lambda dense: ([dense.snapshot], (dense.instance, dense.state)),
    lambda leaves, rest: DenseOutput(*leaves, *rest),
)
