"""The forward solve of the state and of lanes of its derivatives, for all members."""

import math
import threading
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..model.lanes import Lanes, lanes_for
from ..model.system import Variant
from . import checkpoints, failures
from .drivers import forward, run
from .eager.workspace import EagerWorkspace
from .members import Members, member_count
from .native.workspace import NativeWorkspace
from .threads import for_each_chunk
from .workspace import Workspace

FIRST_EVENT_CAPACITY = 64
ROWS_IN_A_RUN = 30


def workspace_for(members: Members, chunk: range, variant: Variant, lanes: Lanes, order: int) -> Workspace:
    """`order` is that of the derivative in the end, which a reverse sweep raises by one."""
    problem = members.problem
    kind = NativeWorkspace if problem.native else EagerWorkspace
    return kind(members, chunk, problem.system(members.sign(chunk.start), order), variant, lanes)


@dataclass
class Start:
    """The augmented system's initial state and absolute tolerance, [members or 1, lanes, size]."""

    variant: Variant
    lanes: Lanes
    initial: Tensor
    atol: Tensor
    seeds: Tensor | None = None

    @classmethod
    def plain(cls, members: Members) -> "Start":
        y0, atol = members.y0[:, None], members.problem.settings.atol
        tiny = math.sqrt(torch.finfo(y0.dtype).tiny)
        atol = atol.to(y0).clamp(min=tiny) if isinstance(atol, Tensor) else y0.new_full(y0.shape[2:], max(atol, tiny))
        return cls(Variant(), lanes_for(0, 0), y0, atol.view(1, 1, -1))

    @classmethod
    def along(
        cls, members: Members, lanes: Lanes, numbers: tuple[int, ...], directions: Tensor, units: Tensor, many: bool
    ) -> "Start":
        """Lanes along `directions` [members or 1, columns, entries of the values with those `numbers`].

        A lane's tolerance is the state's times the `units` [members or 1, columns] of its columns.
        """
        plain = cls.plain(members)
        size = plain.initial.shape[2] if 0 in numbers else 0
        initial = directions.new_zeros(member_count([plain.initial, directions]), lanes.count, plain.initial.shape[2])
        initial[:, :1] = plain.initial
        if size:
            initial[:, 1 : 1 + lanes.columns] = directions[:, :, :size]
        scales = torch.nn.functional.pad(units, (0, 1), value=1.0)[:, lanes.members].prod(2, keepdim=True)
        atol = (scales * plain.atol).clamp_(min=torch.finfo(units.dtype).tiny ** 0.75)
        variant = Variant(lanes.order, tuple(k for k in numbers if k), many=many)
        return cls(variant, lanes, initial, atol, directions[:, :, size:])


@dataclass
class Flow:
    """The arrays that a forward solve fills, by member."""

    out: Tensor
    reports: Tensor
    summary: np.ndarray
    fired: np.ndarray

    @classmethod
    def empty(cls, members: Members, count: int, lanes: int, events: int) -> "Flow":
        problem, like = members.problem, members.y0
        size = like.shape[1]
        return cls(
            like.new_empty(count, problem.time_count, lanes, size),
            like.new_zeros(count, events, lanes, size + 1) if events else like,
            np.zeros((count, run.SUMMARY_SIZE)),
            np.full((count, events), -1),
        )

    def attach_to(self, space: Workspace, rows: range) -> None:
        """Let `space` write to those members' parts."""
        chosen: Any = slice(rows.start, rows.stop)
        if not space.members.problem.native:
            chosen = rows.start
        whole = isinstance(chosen, slice) and len(rows) == len(self.summary)
        space.attach("out", self.out if whole else self.out[chosen])
        space.attach("summary", self.summary[chosen])
        space.s.event_capacity = self.fired.shape[1]
        if self.fired.shape[1]:
            space.attach("reports", self.reports[chosen])
            space.attach("fired", self.fired[chosen])

    def agrees_with(self, value: "Flow", rows: Any) -> np.ndarray:
        counts = [run.OUTPUTS, run.EVENTS]
        same = (self.summary[:, counts] == value.summary[rows][:, counts]).all(axis=1)
        return same & (self.fired == value.fired[rows]).all(axis=1)


def _run(members: Members, start: Start, events: int) -> Flow:
    problem, lanes = members.problem, start.lanes
    flow = Flow.empty(members, members.count, lanes.count, events)

    def work(chunk: range, cancel: threading.Event | None) -> None:
        space = workspace_for(members, chunk, start.variant, lanes, lanes.order)
        space.cancel = cancel
        space.set_up_forward(problem.settings, start.initial, start.atol, start.seeds)
        flow.attach_to(space, chunk)
        if problem.keep_tape and members.count == 1 and not lanes.order and not problem.locates_kinks(1):
            checkpoints.record(space)
            problem.results["tape"] = space
        else:
            space.drive(forward.solve_members)

    for_each_chunk(members, work)
    return flow


def value_flow(members: Members) -> Flow:
    """How the solve for the value went. A batch of directions may have multiplied the members since."""
    value: Flow = members.problem.results["value"]
    if len(value.summary) == members.count:
        return value
    if len(value.summary) == 1:
        return Flow(value.out, value.reports, *(x.repeat(members.count, 0) for x in (value.summary, value.fired)))
    return _run(members, Start.plain(members), value.fired.shape[1])


def integrate(members: Members, start: Start) -> tuple[Tensor, Flow]:
    """Each lane's results, [members, lanes, results]: the outputs, then each event's time and state.

    Where the value does not exist, it is NaN and its derivatives are zero. Where only a derivative could
    not be computed, that is NaN.
    """
    problem, order = members.problem, start.lanes.order
    with problem.differentiating(order, start.variant.seeded):
        value = value_flow(members) if "value" in problem.results else None
        capacity = value.fired.shape[1] if value else FIRST_EVENT_CAPACITY * bool(problem.model.events)
        flow = _run(members, start, capacity)
        if value is None and capacity:
            most = int(flow.summary[flow.summary[:, run.STATUS] >= 0, run.EVENTS].max(initial=0))
            flow = _run(members, start, most) if most > capacity else flow
            flow.reports, flow.fired = flow.reports[:, :most], flow.fired[:, :most]
    if value is None:
        # Derivatives need only to know how it went.
        value = problem.results["value"] = Flow(members.y0, members.y0, flow.summary, flow.fired)
    if problem.model.events or flow.summary[:, run.STATUS].any() or value.summary[:, run.STATUS].any():
        _mark_missing(members, flow, value, order)
    parts = [flow.out, flow.reports] if flow.fired.shape[1] else [flow.out]
    parts = [part.transpose(1, 2).flatten(2) for part in parts]
    return parts[0] if len(parts) == 1 else torch.cat(parts, 2), flow


def _mark_missing(members: Members, flow: Flow, value: Flow, order: int) -> None:
    failed, absent = flow.summary[:, run.STATUS] < 0, value.summary[:, run.STATUS] < 0
    lost = (failed | ~flow.agrees_with(value, slice(None))) & ~absent
    if members.problem.settings.raises and (failed | lost).any():
        member = int(np.argmax(failed | lost))
        if failed[member]:
            raise failures.failure(members, member, flow.summary[member], order)
        raise failures.different_events(members, member)
    parts = [(flow.out, run.OUTPUTS), (flow.reports, run.EVENTS)] if flow.fired.shape[1] else [(flow.out, run.OUTPUTS)]
    for part, count in parts:
        missing = np.arange(part.shape[1]) >= np.where(absent, 0, value.summary[:, count])[:, None]
        blank = part.new_zeros(part.shape[2:])
        blank[0] = math.nan
        part[torch.from_numpy(lost)] = math.nan
        part[torch.from_numpy(missing)] = blank
