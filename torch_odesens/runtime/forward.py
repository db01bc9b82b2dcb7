"""The forward solve of the state and its tangents, for all members."""

import math
import threading
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..backends.contract import Array
from ..callers import warn
from ..solver.progress import EVENTS, OUTPUTS
from . import checkpoints, failures, lanes
from .inputs import Inputs
from .outcome import Outcome
from .start import Start, plain_start
from .threads import share_members
from .workspace import Workspace

FIRST_EVENT_CAPACITY = 64


class Results(NamedTuple):
    """What a forward solve fills: `out` is [members, times, rows, size], and `reports` has a row's time first.

    The native engine's `out` is a view of an array that is arranged by row, as it will be wanted.
    """

    outcome: Outcome
    out: Array
    reports: Array | None


def _run(inputs: Inputs, start: Start, events: int) -> Results:
    problem, rows, order = inputs.problem, start.tangents.count, start.tangents.order
    outcome, reports = Outcome.empty(inputs.count, events), None
    missed: list[int] = []
    if inputs.native:
        filled = np.empty((inputs.count, rows, problem.time_count, inputs.size))
        out = filled.swapaxes(1, 2)
    else:
        filled = out = inputs.xp.empty((inputs.count, problem.time_count, rows, inputs.size), **inputs.form)
    if events:
        reports = inputs.zeros(inputs.count, events, rows, inputs.size + 1)

    def work_in_lanes(sign: int, chunks: Iterator[range], cancel: threading.Event | None) -> None:
        spaces = lanes.ready(inputs, start, sign, order, cancel)
        lanes.bind(spaces, inputs, start, outcome, filled, reports)
        with lanes.in_lockstep(inputs, spaces) as crew:
            for chunk in chunks:
                crew.take(chunk)
                crew.drive()
            missed.extend(map(_missed_event, spaces))

    def work(sign: int, chunks: Iterator[range], cancel: threading.Event | None) -> None:
        space = Workspace.ready(inputs, start, sign, order)
        space.bind(inputs, start, outcome, filled, reports)
        space.cancel, forward = cancel, space.forward
        for chunk in chunks:
            forward.member, forward.last_member = chunk.start, chunk.stop
            if problem.keeps_steps and inputs.count == 1 and not order:
                checkpoints.record(space)
                problem.memo.recorded = space
                missed.append(_missed_event(space))
                return
            space.drive(forward)
        missed.append(_missed_event(space))
        space.release()

    if lanes.are_worth_it(inputs, start, order):
        share_members(inputs, work_in_lanes, lanes.SHORTEST_CHUNK)
    else:
        share_members(inputs, work)
    if any(missed) and problem.memo.value is None:
        warn(
            f"The function of event {max(missed) - 1} jumped to or from zero without changing sign, so it did not fire "
            "there. Return the condition itself, as in y > 1, and not cast to a number. For a period, give "
            "Event(time=...) all of its times."
        )
    inputs.raise_to_floors(out[:, :, 0])
    if reports is not None:
        inputs.raise_to_floors(reports[:, :, 0, 1:])
    return Results(outcome, out, reports)


def _missed_event(space: Workspace) -> int:
    return space.forward.switching.missed_event if space.forward.has_events else 0


def value_outcome(inputs: Inputs) -> Outcome:
    """How the solve for the value went. A batch of directions may have multiplied the members since."""
    value = inputs.problem.memo.value
    assert value is not None
    if len(value.summary) == inputs.count:
        return value
    if len(value.summary) == 1:
        return Outcome(value.summary.repeat(inputs.count, 0), value.fired.repeat(inputs.count, 0))
    return _run(inputs, plain_start(inputs), value.fired.shape[1]).outcome


def _run_first(inputs: Inputs, start: Start) -> Results:
    """When it is not yet known how many events there will be."""
    if not inputs.problem.model.events:
        return _run(inputs, start, 0)
    outcome, out, reports = _run(inputs, start, FIRST_EVENT_CAPACITY)
    most = int(outcome.summary[outcome.status >= 0, EVENTS].max(initial=0))
    if most > FIRST_EVENT_CAPACITY:
        return _run(inputs, start, most)
    assert reports is not None
    return Results(Outcome(outcome.summary, outcome.fired[:, :most].copy()), out, reports[:, :most] if most else None)


def integrate(inputs: Inputs, start: Start) -> tuple[Array, Outcome]:
    """Each row's results, [members, rows, results]: the outputs, then each event's time and state.

    Where the value does not exist, it is NaN. Derivatives that do not exist or could not be computed are zero, so
    that they cannot spoil those of other members.
    """
    problem, order = inputs.problem, start.tangents.order
    with problem.differentiating(order, start.variant.seeded):
        if problem.memo.value is None:
            results = _run_first(inputs, start)
            value = problem.memo.value = results.outcome
        else:
            value = value_outcome(inputs)
            results = _run(inputs, start, value.fired.shape[1])
    if problem.model.events or results.outcome.eventful or value.eventful:
        _mark_missing(inputs, results, value, order)
    if results.reports is None:
        return _by_row(results.out), results.outcome
    if order and inputs.xp.isnan(results.reports[:, :, 1:]).any():
        problem.memo.grazed = True
    return inputs.xp.concatenate([_by_row(results.out), _by_row(results.reports)], 2), results.outcome


def _by_row(x: Array) -> Array:
    members, count, rows, size = x.shape
    return x.swapaxes(1, 2).reshape(members, rows, count * size)


def _mark_missing(inputs: Inputs, results: Results, value: Outcome, order: int) -> None:
    outcome, absent = results.outcome, value.status < 0
    if inputs.problem.settings.raises and absent.any():
        member = int(absent.argmax())
        raise failures.failure(inputs, member, value.summary[member], order if outcome is value else 0)
    lost = failures.check_derivative(inputs, outcome, value, order)
    for part, count in (results.out, OUTPUTS), (results.reports, EVENTS):
        if part is not None:
            missing = np.arange(part.shape[1]) >= np.where(absent | lost, 0, value.summary[:, count])[:, None]
            blank = inputs.zeros(*part.shape[2:])
            blank[0] = math.nan
            part[inputs.xp.asarray(missing)] = blank
