"""The reverse sweep for all members: a gradient, or its derivative along the tangents' directions."""

import dataclasses
import math
import threading

import numpy as np
from torch import Tensor

from ..solver import reverse, run
from . import checkpoints, failures
from .batch import Array, Batch, share_of
from .integrate import Flow, value_flow
from .start import Start
from .threads import for_each_chunk
from .workspace import Workspace

# In an adjoint with more entries than this, the small ones are held only to the accuracy of the largest.
MOST_ENTRIES_APART = 200


def pull_back(members: Batch, start: Start, pulled: tuple[int, ...], cotangents: Array) -> Array:
    """The last tangent of the gradient by y0 and by the inputs numbered in `pulled`, for each member.

    `cotangents` is [members or 1, results], with no entry larger than one.
    """
    problem = members.problem
    units = members.side_by_side([members.zeros(1, members.y0.shape[1]) + 1, members.units(pulled)])
    gradients = members.zeros(members.count, units.shape[1])

    def work(chunk: range, cancel: threading.Event | None) -> None:
        for member in chunk:
            one = range(member, member + 1)
            cotangent, unit = share_of(cotangents, one)[0], share_of(units, one)[0]
            if value.summary[member, run.STATUS] >= 0 and cotangent.any():
                gradients[member] = _pull_member(members, one, value, start, pulled, cotangent, unit, cancel)

    with problem.differentiating(start.tangents.order + 1, start.variant.seeded + pulled):
        value = value_flow(members)
        for_each_chunk(members, work)
    return gradients


def _pull_member(
    members: Batch,
    one: range,
    value: Flow,
    start: Start,
    pulled: tuple[int, ...],
    cotangent: Array,
    units: Array,
    cancel: threading.Event | None,
) -> Array | float:
    problem, order = members.problem, start.tangents.order + 1
    forward = problem.results.pop("tape", None) if order == 1 and members.count == 1 else None
    if forward is None:
        forward = start.workspace(members, one, order, cancel)
        flow = Flow.empty(members, 1, start.tangents.count, value.fired.shape[1])
        flow.attach_to(forward, range(1))
        checkpoints.record(forward)
        error = failures.failure(members, one.start, flow.summary[0], order) if forward.s.status < 0 else None
        if error is None and not flow.agrees_with(value, slice(one.start, one.stop))[0]:
            error = failures.different_events(members, one.start)
        if error is not None:
            return _give_up(members, error)
    # A replay must not write to the outputs that the user now holds.
    Flow.empty(members, 1, start.tangents.count, 0).attach_to(forward, range(1))

    backward = _set_up(forward, pulled, cotangent, units)
    s = backward.s
    for entries in checkpoints.pieces(forward):
        s.entry = s.cursor = entries - 1
        backward.drive(reverse.sweep)
        if s.status != run.RUNNING:
            summary = np.zeros(run.SUMMARY_SIZE)
            summary[[run.STATUS, run.REACHED]] = s.status, forward.s.origin + forward.s.sign * (s.origin - s.t)
            return _give_up(members, failures.failure(members, one.start, summary, order))
    return backward.row(run.NEW)[-1]


def _give_up(members: Batch, error: Exception) -> float:
    if members.problem.settings.raises:
        raise error
    return math.nan


def _set_up(forward: Workspace, pulled: tuple[int, ...], cotangent: Array, units: Array) -> Workspace:
    problem, f, tangents = forward.members.problem, forward.s, forward.tangents
    settings = problem.settings
    if problem.rule == "adjoint":
        # The sweep restarts at each output and ends a step with each piece of tape.
        settings = settings.adjoint or settings
        settings = dataclasses.replace(settings, max_steps=settings.max_steps + f.steps + 20 * f.time_count)
    members, variant = forward.members, forward.variant._replace(pulled=pulled)
    backward = type(forward)(members, forward.chunk, forward.system, variant, tangents, forward.cancel)
    backward.set_up_reverse(forward, settings, len(units))
    s = backward.s
    s.discrete = problem.rule == "discrete"
    outputs = f.time_count * f.size
    backward.attach_members("cotangents", cotangent[:outputs].reshape(1, f.time_count, f.size))
    if len(forward.system.event_rules):
        backward.attach("event_cotangents", np.array([0.0] * (f.size + 1) + cotangent[outputs:].tolist()))

    atol = float(settings.atol.min()) if isinstance(settings.atol, Tensor) else settings.atol
    atol = min(max(atol, 1e-30), settings.rtol)
    s.pooling = settings.rtol if len(units) > MOST_ENTRIES_APART else max(atol, 100 * s.resolution)
    zeros = members.zeros(tangents.count, len(units))
    tolerance = zeros + atol * units
    if settings.seminorm:
        tolerance[:, f.size :] = math.inf
    backward.set_row(run.ATOL, tolerance)
    backward.set_row(run.NEW, zeros)
    if settings.max_step_share < math.inf:
        s.max_step = f.max_step
    s.status, s.origin, s.h, s.output = run.RUNNING, f.t, s.first_step, f.output
    s.fresh = 1
    return backward
