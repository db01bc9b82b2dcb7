"""The forward solve of the state and of tangents of its derivatives, for all members."""

import math
import threading
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..solver import forward, run
from . import checkpoints, failures
from .batch import Array, Batch
from .start import Start
from .threads import for_each_chunk
from .workspace import Workspace

FIRST_EVENT_CAPACITY = 64


@dataclass
class Flow:
    """The arrays that a forward solve fills, by member, and the workspace of one member that was not taped."""

    out: Array
    reports: Array
    summary: np.ndarray
    fired: np.ndarray
    space: Workspace | None = None

    @classmethod
    def empty(cls, members: Batch, count: int, tangents: int, events: int) -> "Flow":
        size = members.y0.shape[1]
        return cls(
            members.xp.empty((count, members.problem.time_count, tangents, size), **members.form),
            members.zeros(count, events, tangents, size + 1) if events else None,
            np.zeros((count, run.SUMMARY_SIZE)),
            np.full((count, events), -1, np.int64),
        )

    def attach_to(self, space: Workspace, rows: range) -> None:
        """Let `space` write to those members' parts."""
        chosen = slice(rows.start, rows.stop) if space.members.native else rows.start
        space.attach("out", self.out[chosen])
        space.attach("summary", self.summary[chosen])
        space.s.event_capacity = self.fired.shape[1]
        if self.fired.shape[1]:
            space.attach("reports", self.reports[chosen])
            space.attach("fired", self.fired[chosen])

    @property
    def report(self) -> np.ndarray:
        """Each member's summary, then which events fired."""
        return np.concatenate([self.summary, self.fired], axis=1) if self.fired.size else self.summary

    @property
    def eventful(self) -> bool:
        """Whether some member failed or was stopped."""
        return any(self.summary[:, run.STATUS].tolist())

    def agrees_with(self, value: "Flow", rows: Any) -> np.ndarray:
        counts = [run.OUTPUTS, run.EVENTS]
        same = (self.summary[:, counts] == value.summary[rows][:, counts]).all(axis=1)
        return same & (self.fired == value.fired[rows]).all(axis=1)


def _run(members: Batch, start: Start, events: int) -> Flow:
    problem, tangents = members.problem, start.tangents
    flow = Flow.empty(members, members.count, tangents.count, events)

    def work(chunk: range, cancel: threading.Event | None) -> None:
        space = start.workspace(members, chunk, tangents.order, cancel)
        flow.attach_to(space, chunk)
        if problem.keep_tape and members.count == 1 and not tangents.order:
            checkpoints.record(space)
            problem.results["tape"] = space
        else:
            space.drive(forward.solve_members)
            flow.space = space if members.count == 1 else None

    for_each_chunk(members, work)
    return flow


def value_flow(members: Batch) -> Flow:
    """How the solve for the value went. A batch of directions may have multiplied the members since."""
    value: Flow = members.problem.results["value"]
    if len(value.summary) == members.count:
        return value
    if len(value.summary) == 1:
        return Flow(None, None, value.summary.repeat(members.count, 0), value.fired.repeat(members.count, 0))
    return _run(members, Start.plain(members), value.fired.shape[1])


def integrate(members: Batch, start: Start) -> tuple[Array, Flow]:
    """Each tangent's results, [members, tangents, results]: the outputs, then each event's time and state.

    Where the value does not exist, it is NaN and its derivatives are zero. Where only a derivative could
    not be computed, that is NaN.
    """
    problem, order = members.problem, start.tangents.order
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
        value = problem.results["value"] = Flow(None, None, flow.summary, flow.fired)
    if problem.model.events or flow.eventful or value.eventful:
        _mark_missing(members, flow, value, order)
    parts = [flow.out, flow.reports] if flow.fired.shape[1] else [flow.out]
    parts = [x.swapaxes(1, 2).reshape(len(x), x.shape[2], x.shape[1] * x.shape[3]) for x in parts]
    return parts[0] if len(parts) == 1 else members.xp.concatenate(parts, 2), flow


def _mark_missing(members: Batch, flow: Flow, value: Flow, order: int) -> None:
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
        blank = members.zeros(*part.shape[2:])
        blank[0] = math.nan
        part[members.xp.asarray(lost)] = math.nan
        part[members.xp.asarray(missing)] = blank
