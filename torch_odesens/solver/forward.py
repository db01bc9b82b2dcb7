"""The forward solve of each member of a batch."""

import math

from ..model.controls import LIVE, STAMP
from .batch import Batch
from .integrator import Integrator
from .progress import FRONT, NON_FINITE, OVERFLOW, RUNNING, SUCCESS, TOO_MANY_STEPS, UNSETTLED, Clock, Progress
from .projection import Projector
from .records import BatchDriver
from .settling import AT_REST, CYCLING, LOST, MOVING, Settling
from .steppers.contract import RUNGE_KUTTA
from .switching.contract import Switching
from .system import ForwardSystem
from .trajectory import CONSISTENT, POINT, STEADY, Trajectory
from .vectors import ATOL, FLOOR, PEAK, REST, SPARE, STATE, SWIFTEST, Vectors

# A span that needs this many times `max_steps` of the longest steps is refused at once.
HOPELESS = 1.02
# So many readings of the margins take about as long as a step, and as much fuel.
READINGS_PER_STEP = 6
# A derivative that shifts a front in time is this many times the state there, and its errors outlast the front.
LEAST_SHARPNESS = 30.0


class ForwardSolve(BatchDriver):
    """Solves each member in turn."""

    stop: int  # the next of the batch's stops
    has_start: bool  # the model computes its initial state
    has_switches: bool
    has_events: bool
    has_thresholds: bool  # fixed levels of the state, which atol must not hide
    is_settling: bool  # only the steady state is left to give
    is_steady: bool
    for_reverse: bool  # a reverse sweep will follow
    can_project: bool
    needs_slopes: bool  # the outputs will be differentiated by their times

    integrator: Integrator
    system: ForwardSystem
    trajectory: Trajectory
    switching: Switching  # if there are switches
    projector: Projector
    settling: Settling  # if the last time is infinite
    vectors: Vectors
    batch: Batch
    clock: Clock
    progress: Progress

    def __init__(self, integrator: Integrator, system: ForwardSystem, trajectory: Trajectory) -> None:
        self.integrator, self.system, self.trajectory = integrator, system, trajectory
        self.vectors, self.batch = system.vectors, system.batch
        self.clock, self.progress = system.clock, system.progress

    def run(self) -> None:
        progress, trajectory = self.progress, self.trajectory
        while self.member < self.last_member:
            if progress.status != RUNNING:
                self.begin()
            while progress.status == RUNNING and self.fuel > 0 and trajectory.entries != trajectory.last_entry:
                self.fuel -= 1
                self.advance()
            if progress.status == RUNNING:
                return
            progress.summarise(self.batch.summary, self.system.time_at(self.clock.t))
            self.batch.summary[FRONT] = 1.0 if self.has_passed_front() else 0.0
            self.member += 1

    def minds_fronts(self) -> bool:
        """The implicit methods' errors are near the tolerance, which leaves a derivative no digits to spare."""
        return self.can_project and (self.for_reverse or self.vectors.rows > 1)

    def has_passed_front(self) -> bool:
        """Whether some state has crossed its whole range in a small share of the time that led up to that."""
        if not (self.minds_fronts() and self.progress.factorisations > 0):
            return False
        self.vectors.weigh(PEAK, PEAK)
        return self.vectors.rtol * self.vectors.worst_state(SWIFTEST) > LEAST_SHARPNESS

    def watch_for_front(self) -> None:
        vectors, step = self.vectors, self.integrator.step
        vectors.track(PEAK, STATE, 1)
        if step.end > LEAST_SHARPNESS * step.span:
            self.integrator.interpolate(step.end, SPARE, 1, True)
            vectors.axpby(SPARE, step.end, SPARE, 0.0, STATE)
            if vectors.has_algebraic:
                vectors.keep_differential(SPARE)
            vectors.track(SWIFTEST, SPARE, 1)

    def begin(self) -> None:
        batch, control, controls = self.batch, self.integrator.control, self.system.programs.controls
        batch.select(self.member)
        controls[STAMP] += 1
        controls[LIVE] = 0.0
        span = batch.times[batch.time_count - 1]
        if self.has_start:
            self.system.programs.start(self.system.model_time(0.0))
        self.progress.begin()
        self.integrator.begin(span)
        self.clock.end, self.clock.offset = span, abs(batch.origin)
        self.system.lifts = self.is_settling = self.is_steady = False
        self.stop = self.system.cursor = self.trajectory.entries = self.trajectory.smooth_since = 0
        if self.minds_fronts():
            self.vectors.clear(SWIFTEST)
        if self.for_reverse or self.has_events or span == math.inf or self.minds_fronts():
            self.vectors.clear(PEAK)
            self.vectors.track_peak()
        longest = min(control.step_size, control.longest)
        if batch.times[0] != 0 or (control.checks_finite and not self.vectors.largest(STATE) < math.inf):
            self.progress.status = NON_FINITE
        elif not self.has_events and math.inf > span > HOPELESS * control.max_steps * longest:
            self.progress.status = TOO_MANY_STEPS
        elif self.has_switches:
            self.switching.begin()
        elif self.vectors.has_algebraic:
            self.integrator.constraints.satisfy(STATE, 0.0)
        if self.has_thresholds and self.progress.status == RUNNING:
            self.system.programs.resolve_thresholds(self.system.time_at(0.0))
            self.vectors.copy(FLOOR, ATOL)
        if self.vectors.has_algebraic:
            self.trajectory.add_state(CONSISTENT, 0)

    def advance(self) -> None:
        """Do one thing: cross a switch, finish, give the outputs at the present time, or try a step."""
        first_output = self.progress.outputs
        if first_output == self.batch.time_count:
            self.progress.status = SUCCESS
        elif self.has_switches and self.switching.pending:
            self.switching.cross()
        elif self.batch.times[first_output] <= self.clock.now():
            while self.is_due(self.clock.now()):
                self.emit(STATE)
            self.trajectory.close_entry(POINT, first_output)
        elif self.is_steady:
            while self.progress.outputs < self.batch.time_count:
                self.emit(STATE)
            self.trajectory.add_state(STEADY, first_output)
        else:
            self.set_limit()
            if self.integrator.try_step():
                self.finish_step()
                if self.clock.end == math.inf and self.batch.times[self.progress.outputs] == math.inf:
                    self.look_for_steady_state()

    def look_for_steady_state(self) -> None:
        if not self.is_settling:
            self.is_settling = True
            self.integrator.control.longest = math.inf
            self.settling.begin()
            return
        verdict, later = self.settling.verdict(), 0.0
        if verdict == MOVING:
            return
        self.set_limit()
        if self.clock.limit < math.inf:
            later = self.clock.limit
        elif verdict == AT_REST:
            later = self.settling.next_change()
        if later == 0 and self.has_switches and verdict != LOST:
            later = self.switching.next_new_crossing(self.settling.window_since)
        self.settling.wait_until(later)
        if later == 0 and verdict in (CYCLING, LOST):
            self.progress.status = UNSETTLED
        elif later == 0:
            self.is_steady = True
            if verdict == AT_REST:
                self.vectors.copy(STATE, REST)

    def set_limit(self) -> None:
        batch, now = self.batch, self.clock.now()
        while self.stop < batch.stop_count and not batch.stops[self.stop] > now:
            self.stop += 1
        self.clock.limit = self.clock.end
        if self.stop < batch.stop_count:
            self.clock.limit = min(batch.stops[self.stop], self.clock.end)

    def finish_step(self) -> None:
        integrator, trajectory, first_output = self.integrator, self.trajectory, self.progress.outputs
        self.note_restart()
        if self.for_reverse or self.has_events or self.clock.end == math.inf:
            self.vectors.track_peak()
        if self.for_reverse:
            integrator.complete()
        if self.minds_fronts() and integrator.step.stepper != RUNGE_KUTTA:
            self.watch_for_front()
        if self.has_switches:
            self.switching.scan()
            self.fuel = max(self.fuel - self.switching.readings // READINGS_PER_STEP, 0)
        last = self.clock.now()
        if self.has_switches and self.switching.pending:
            last = self.switching.last_before
        while self.is_due(last):
            elapsed = self.batch.times[self.progress.outputs]
            t = elapsed - self.clock.base
            if self.needs_slopes and self.can_project and self.projector.is_needed(integrator.step, t):
                self.projector.interpolate(integrator.step, t, SPARE)
                self.emit(SPARE)
            elif elapsed == self.clock.limit:
                self.emit(STATE)
            else:
                integrator.interpolate(t, SPARE, self.vectors.rows, False)
                self.emit(SPARE)
        trajectory.add_step(integrator.step, first_output)
        self.note_stop()
        self.system.programs.controls[LIVE] = 0.0

    def note_restart(self) -> None:
        if self.integrator.rebased:
            self.integrator.rebased = False
            self.trajectory.smooth_since = self.trajectory.entries

    def note_stop(self) -> None:
        """A stop may mark a pulse that only the adjoint feels, so that must end a step there too."""
        if self.clock.now() == self.clock.limit:
            self.trajectory.smooth_since = self.trajectory.entries

    def is_due(self, last: float) -> bool:
        """Whether the next output is no later than that elapsed time."""
        return self.progress.outputs < self.batch.time_count and self.batch.times[self.progress.outputs] <= last

    def emit(self, vector: int) -> None:
        size = self.vectors.largest(vector) if self.integrator.control.checks_finite else 0.0
        if not size < self.batch.largest_result:
            self.integrator.fail(OVERFLOW if size < math.inf else NON_FINITE)
        if self.batch.keeps_results:
            self.batch.store(self.progress.outputs, vector)
        self.progress.outputs += 1
