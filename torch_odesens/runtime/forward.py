"""The forward solve of the state and its tangents, for all members."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..backends.contract import Array, Start
from ..callers import warn
from ..solver.forward import ForwardSolve
from ..solver.progress import EVENTS, OUTPUTS
from . import failures
from .inputs import Inputs
from .lanes import SHORTEST_CHUNK, Team, takes_lanes
from .outcome import Outcome
from .threads import share_members
from .workspace import Onlooker

FIRST_EVENT_CAPACITY = 64


class _Results(NamedTuple):
    """What a forward solve fills, as `Task` describes it."""

    outcome: Outcome
    out: Array
    reports: Array | None


def integrate(inputs: Inputs, start: Start) -> tuple[Array, Outcome]:
    """Each row's results, [members, rows, results]: the outputs, then each event's time and state.

    Where the value does not exist, it is NaN. Derivatives that do not exist or could not be computed are zero, so
    that they cannot spoil those of other members.
    """
    memo, model, order = inputs.memo, inputs.problem.model, start.tangents.order
    with inputs.differentiating(order, start.variant.seeded):
        if memo.value is None:
            results = _run_with_events(inputs, start) if model.events else _run(inputs, start, 0)
            value = memo.value = results.outcome
        else:
            value = value_outcome(inputs)
            results = _run(inputs, start, value.fired.shape[1])
    outcome, out, reports = results
    if model.events or outcome.eventful or (value is not outcome and value.eventful):
        _mark_missing(inputs, results, value, order)
    members, rows, times, size = out.shape
    if reports is None:
        return out.reshape(members, rows, times * size), outcome
    if order and inputs.xp.isnan(reports[:, :, 1:]).any():
        memo.grazed = True
    of_events = reports.swapaxes(1, 2).reshape(members, rows, reports.shape[1] * (size + 1))
    return inputs.xp.concatenate([out.reshape(members, rows, times * size), of_events], 2), outcome


def value_outcome(inputs: Inputs) -> Outcome:
    """How the solve for the value went. A batch of directions may have multiplied the members since."""
    value = inputs.memo.value
    assert value is not None
    if len(value.summary) == inputs.count:
        return value
    if len(value.summary) == 1:
        return Outcome(value.summary.repeat(inputs.count, 0), value.fired.repeat(inputs.count, 0))
    return _run(inputs, inputs.value_start(), value.fired.shape[1]).outcome


def _run(inputs: Inputs, start: Start, events: int) -> _Results:
    """With room for that many events."""
    problem, memo, rows, order = inputs.problem, inputs.memo, start.tangents.count, start.tangents.order
    outcome, missed = Outcome.empty(inputs.count, events), [0]
    out = inputs.xp.empty((inputs.count, rows, problem.time_count, inputs.size), **inputs.form)
    reports = inputs.zeros(inputs.count, events, rows, inputs.size + 1) if events else None
    task, records = inputs.task(start, outcome, out, reports), memo.keeps_steps and inputs.count == 1 and not order

    def work(sign: int, chunks: Iterable[range], onlooker: Onlooker | None) -> None:
        space = problem.workspace(start, sign, order)
        space.bind(task)
        space.onlooker, forward = onlooker, space.forward
        for chunk in chunks:
            forward.member, forward.last_member = chunk.start, chunk.stop
            if records:
                space.record()
            else:
                space.drive(forward)
        note_missed_events(forward)
        if records:
            memo.recorded = space
        else:
            space.release()

    def work_in_lanes(sign: int, chunks: Iterable[range], onlooker: Onlooker | None) -> None:
        team = Team.take(problem, start, sign, order)
        for space in team.spaces:
            space.bind(task)
        team.run(chunks, onlooker)
        for space in team.spaces:
            note_missed_events(space.forward)
        team.release()

    def note_missed_events(forward: ForwardSolve) -> None:
        if forward.has_events:
            missed.append(forward.switching.missed_event)
            forward.switching.missed_event = 0

    if takes_lanes(inputs, start, order):
        share_members(inputs, work_in_lanes, SHORTEST_CHUNK)
    else:
        share_members(inputs, work)
    if max(missed) and memo.value is None:
        warn(
            f"The function of event {max(missed) - 1} jumped to or from zero without changing sign, so it did not fire "
            "there. Return the condition itself, as in y > 1, and not cast to a number. For a period, give "
            "Event(time=...) all of its times."
        )
    if problem.model.nonnegative:
        inputs.raise_to_floors(out[:, 0])
        if reports is not None:
            inputs.raise_to_floors(reports[:, :, 0, 1:])
    return _Results(outcome, out, reports)


def _run_with_events(inputs: Inputs, start: Start) -> _Results:
    """When it is not yet known how many there will be."""
    events = inputs.problem.model.events
    # A known time fires at most once.
    capacity = sum(e.guard.size for e in events if e.rule.timed)
    capacity += FIRST_EVENT_CAPACITY * (not capacity or not all(e.rule.timed for e in events))
    outcome, out, reports = _run(inputs, start, capacity)
    most = int(outcome.summary[outcome.status >= 0, EVENTS].max(initial=0))
    if most > capacity:
        return _run(inputs, start, most)
    assert reports is not None
    return _Results(Outcome(outcome.summary, outcome.fired[:, :most].copy()), out, reports[:, :most] if most else None)


def _mark_missing(inputs: Inputs, results: _Results, value: Outcome, order: int) -> None:
    outcome, absent = results.outcome, value.status < 0
    if inputs.problem.settings.raises and absent.any():
        member = int(absent.argmax())
        raise failures.failure(inputs, member, value.summary[member], order if outcome is value else 0)
    lost = failures.check_derivative(inputs, outcome, value, order)
    for part, count in (results.out.swapaxes(1, 2), OUTPUTS), (results.reports, EVENTS):
        if part is not None:
            missing = np.arange(part.shape[1]) >= np.where(absent | lost, 0, value.summary[:, count])[:, None]
            if missing.any():
                blank = inputs.zeros(*part.shape[2:])
                blank[0] = math.nan
                part[inputs.index(missing)] = blank
