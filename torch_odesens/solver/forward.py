"""The forward solve of each member of a batch."""

import math

from ..model.controls import LIVE, RELEASED, STAMP
from . import run, stepping, switching, tape, vectors
from .run import ATOL, NEW, NON_FINITE, RUNNING, SPARE, SUCCESS, TOO_MANY_STEPS, Run


def solve_members(s: Run) -> None:
    """Work until all members are done, the fuel is spent or the tape is full."""
    while s.member < s.members:
        if s.status != RUNNING:
            begin(s)
        while s.status == RUNNING and s.fuel > 0 and s.entries != s.last_entry:
            s.fuel -= 1
            advance(s)
        if s.status == RUNNING:
            return
        summarise(s)
        s.member += 1
        if s.member < s.members:
            vectors.next_member(s)


def begin(s: Run) -> None:
    s.origin, s.edge_window = s.clock[0], s.clock[1]
    s.controls[STAMP] += 1
    s.controls[LIVE] = s.controls[RELEASED] = 0.0
    vectors.load(s, NEW, s.initial)
    vectors.load(s, ATOL, s.atol)
    s.t = s.start = s.span = 0.0
    s.h = s.first_step
    if s.max_step_share < math.inf:
        s.max_step = s.max_step_share * s.times[s.time_count - 1]
    s.fresh = 1
    s.output = s.stop = s.crossing = s.events = s.entries = s.smooth_since = 0
    s.steps = s.rejected = s.evaluations = s.jacobians = s.factorisations = s.crossings = 0
    s.failures = s.forced = s.stiff_checks = 0
    s.status = RUNNING if vectors.finite(s, NEW) and s.times[0] == 0 else NON_FINITE
    hopeless = s.times[s.time_count - 1] > 1.02 * s.max_steps * min(s.step_size, s.max_step)
    if hopeless and s.first_event == s.switches:
        s.status = TOO_MANY_STEPS
    if s.switches and s.status == RUNNING:
        switching.begin(s)


def advance(s: Run) -> None:
    """Do one thing: cross a switch, finish, give the outputs at the present time, or try a step."""
    first_output = s.output
    if s.crossing:
        switching.cross(s)
    elif s.output == s.time_count:
        s.status = SUCCESS
    elif s.times[s.output] <= s.t:
        emit(s)
        tape.write(s, tape.POINT, 0, first_output)
    elif stepping.step(s, next_stop(s)):
        if s.taping:
            stepping.complete(s)
        if s.switches:
            switching.scan(s)
        emit(s)
        tape.write(s, tape.STEP, s.order, first_output)
        s.controls[LIVE] = 0.0


def next_stop(s: Run) -> float:
    while s.stop < s.stop_count and not s.stops[s.stop] > s.t:
        s.stop += 1
    end = s.times[s.time_count - 1]
    return min(s.stops[s.stop], end) if s.stop < s.stop_count else end


def emit(s: Run) -> None:
    """Store the outputs up to the present. A step cut short ends past its crossing, so its end waits."""
    while s.output < s.time_count and (s.times[s.output] < s.t or (s.times[s.output] == s.t and not s.crossing)):
        stepping.interpolate(s, s.times[s.output], SPARE, s.tangents)
        if not vectors.finite(s, SPARE):
            s.status = NON_FINITE
        vectors.store(s, s.output, SPARE)
        s.output += 1


def summarise(s: Run) -> None:
    s.summary[run.STATUS] = s.status
    s.summary[run.REACHED] = s.origin + s.sign * s.t
    s.summary[run.STEPS] = s.steps
    s.summary[run.REJECTED] = s.rejected
    s.summary[run.EVALUATIONS] = s.evaluations
    s.summary[run.JACOBIANS] = s.jacobians
    s.summary[run.FACTORISATIONS] = s.factorisations
    s.summary[run.CROSSINGS] = s.crossings
    s.summary[run.OUTPUTS] = s.output
    s.summary[run.EVENTS] = s.events
