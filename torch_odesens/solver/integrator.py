"""One step of any system by any stepper, and the checks that do not depend on the method."""

import math

from .barriers import TIGHTENING, Barriers
from .constraints import Constraints
from .control import Controller
from .linear import LinearSolver
from .progress import EPSILON, NON_FINITE, OVERFLOW, RUNNING, STEP_TOO_SMALL, TOO_MANY_STEPS, Clock, Progress
from .records import Record
from .steppers.contract import RUNGE_KUTTA, Step, Stepper
from .system import System
from .vectors import ARG, ATOL, ERROR, EXTRA, FLOOR, GOLDEN, SPARE, STATE, TRIAL, Vectors

# An error estimate below this may be small by coincidence: its stages alias a forcing, or hit a zero of its formula.
LEAST_TRUSTED = 1e-3
# In a sound step, the damped defect of the interpolant is at most about this many times the estimated error.
MOST_DEFECT = 20.0
# Where the solution has too few derivatives for the estimate to hold, the defect itself is about the error.
MOST_ROUGH_DEFECT = 1.0
# A push of one tolerance may happen to change a defect by this much less than the error of one does.
MOST_PUSHES = 10.0
# A step is tested at this many landmarks, which is two periods of a wave.
MOST_LANDMARKS = 8
LANDMARK_ROUNDINGS, FARTHEST_FROM_LANDMARK = 1000, 1e-3
QUICK_SECANTS = 4
# The next try ends this far along the way to a landmark, since just past a pole an implicit step has another root.
SHORT_OF_LANDMARK = 0.9

# The rounding in derivatives' slopes is measured this often, and after this many failures in a row.
NOISE_INTERVAL, NOISE_FAILURES = 64, 2
# No derivative is held to less than this many times the effect of one rounding of the state and the time.
NOISE_MARGIN = 30.0
# The effect is measured over several, lest they round away.
ROUNDINGS = 4
# A derivative that is zero in truth may be made of the state's own error, which is not smooth. So past this many steps
# the state counts as ever less certain, up to that share of its tolerance.
STEPS_AT_ROUNDING, MOST_BLUR = 500, 0.1

# After this many failures in a row, the fault may lie with the step's start.
FAILURES_OF_THE_START = 4

# A slope that changes the state by less than this share in the shortest step has no pole there.
MOST_UNRESOLVED = 1e-6


class Integrator(Record):
    """Moves STATE and the clock."""

    first_derived_row: int  # the rows from here on are derivatives, whose tolerances we chose
    fresh: bool  # the stepper must begin
    rebased: bool  # the clock's base has moved since the owner last cleared this
    pauses: bool  # before each attempt, which the vector loop may make in its place
    has_paused: bool

    has_barriers: bool  # a state's slope may be nonlinear in that state

    stepper: Stepper
    barriers: Barriers
    solver: LinearSolver  # the stepper's, if it takes implicit steps
    constraints: Constraints  # if there are algebraic states
    vectors: Vectors
    system: System
    control: Controller
    clock: Clock
    progress: Progress
    step: Step

    def __init__(self, stepper: Stepper, first_derived_row: int) -> None:
        self.stepper, self.first_derived_row = stepper, first_derived_row
        self.vectors, self.system, self.control = stepper.vectors, stepper.system, stepper.control
        self.clock, self.progress, self.step = stepper.clock, stepper.progress, stepper.step

    def begin(self, span: float) -> None:
        """Get ready for a new solve."""
        control = self.control
        self.vectors.copy(FLOOR, ATOL)
        self.clock.base = self.clock.limit = self.clock.t = 0.0
        self.step.start = self.step.span = self.step.end = 0.0
        self.restart(math.inf)
        control.h, control.reach, control.grid_origin = control.first_step, 0.0, 0.0
        control.longest, control.must_damp = control.max_step, False
        if control.max_step_share < math.inf:
            control.longest = control.max_step_share * span

    def restart(self, least_error: float) -> None:
        """The state or the system has changed. The step size is kept only if an error above that vouches for it."""
        control = self.control
        control.kept = control.h if control.error > least_error else 0.0
        control.h = control.error = control.best_step = 0.0
        control.failures = 0
        self.clock.rebase()
        self.fresh = self.rebased = True

    def try_step(self) -> bool:
        """Try a step that does not pass the clock's limit. Says whether it was taken."""
        control, progress = self.control, self.progress
        if progress.steps >= control.max_steps:
            progress.status = TOO_MANY_STEPS
            return False
        if self.fresh:
            if not self.stepper.begin():
                if not self.system.recover():
                    self.fail(NON_FINITE)
                return False
            self.fresh = False
        if self.pauses:
            self.has_paused = True
            return False
        earlier_error = control.error
        if not self.stepper.attempt() or not self.passes_second_test(earlier_error):
            progress.rejected += 1
            control.failures += 1
            self.handle_failure()
            return False
        self.vectors.copy(STATE, TRIAL)
        self.clock.t = self.step.end
        progress.steps += 1
        if progress.steps % NOISE_INTERVAL == 0 or control.failures >= NOISE_FAILURES:
            self.measure_noise()
        control.failures = 0
        return True

    def complete(self) -> None:
        if not self.step.complete:
            self.stepper.complete()
            self.step.complete = True

    def interpolate(self, t: float, out: int, rows: int, slope: bool) -> None:
        """Within the last step."""
        self.complete()
        self.stepper.interpolate(self.step, t, out, rows, slope)

    def passes_second_test(self, earlier_error: float) -> bool:
        """Of a step that has passed its method's own. If not, it is taken back."""
        control, step = self.control, self.step
        if self.vectors.has_algebraic and self.system.passes_pole(step.end, STATE, TRIAL):
            self.resolve_falling_states()
            self.take_back(0.5 * step.span)
            control.must_accept(step.span, math.inf)
            return False
        if not (control.adaptive and control.verifies and control.can_shrink(step.span)):
            return True
        if self.vectors.has_algebraic and self.system.changes_root(step.start, step.end, STATE, TRIAL):
            self.take_back(0.5 * step.span)
            return False
        if not self.has_small_defects(earlier_error):
            return False
        if not self.has_barriers:
            return True
        barred = self.barriers.first_barred(step.end)
        if barred >= 0:
            self.take_back(self.barriers.hold_back(step.start, barred) * step.span)
        return barred < 0

    def resolve_falling_states(self) -> None:
        """Those that a step took through zero and a pole: the pole may be at zero, and far beneath their atol."""
        vectors = self.vectors
        entry = vectors.next_falling(0, 0.0)
        while entry >= 0:
            if 0 < TIGHTENING * vectors.entry(STATE, entry) < vectors.entry(ATOL, entry):
                vectors.set_entry(ATOL, entry, TIGHTENING * vectors.entry(STATE, entry))
                vectors.set_entry(FLOOR, entry, vectors.entry(ATOL, entry))
            entry = vectors.next_falling(entry + 1, 0.0)

    def has_small_defects(self, earlier_error: float) -> bool:
        """Compare the interpolant's slope with the system's at times that the stages did not see.

        Those are the model's landmarks, and the output times, which may resolve a pulse. If the estimate is doubtful,
        or the step grew on a doubtful one, they are also irrational fractions of the step, which round numbers cannot
        alias.
        """
        control, step = self.control, self.step
        if self.system.has_landmarks and not self.passes_landmarks():
            return False
        if self.system.reads_time:
            t = self.system.next_output(step.start)
            while t < step.end:
                if not self.has_small_defect(t):
                    return False
                t = self.system.next_output(t)
        if self.system.is_rough() and not self.has_defect_within(step.start + GOLDEN * step.span, MOST_ROUGH_DEFECT):
            return False
        if min(control.error, earlier_error) >= LEAST_TRUSTED and not (step.is_too_long or self.may_overdamp()):
            return True
        if self.system.reads_time and not self.has_small_defect(step.start + (1 - GOLDEN) ** 2 * step.span):
            return False
        return self.has_small_defect(step.start + GOLDEN * step.span)

    def passes_landmarks(self) -> bool:
        """Each is tested from a distance at which the rounding of a quotient 0 / 0 stays well within the tolerance."""
        step, vectors = self.step, self.vectors
        fraction, t = self.system.first_landmark(step.start, step.end, STATE, TRIAL), step.start
        distance = self.landmark_distance(vectors.resolution)
        for _ in range(MOST_LANDMARKS):
            if not fraction <= 1:
                break
            before, after = t, self.find_landmark(t, step.end, fraction, distance)
            t = after + distance
            if vectors.resolution > EPSILON:
                # What depends on the time alone is computed in float64, so it can be tested from close by.
                before, close = max(before, after - distance), self.landmark_distance(EPSILON)
                fraction = self.system.first_landmark(before, after, STATE, STATE)
                if fraction <= 1:
                    t = self.find_landmark(before, after, fraction, close) + close
            if t >= step.end:
                # The step ends on it, where the last stage has seen it.
                break
            if not self.has_small_defect(t):
                self.control.h *= SHORT_OF_LANDMARK
                return False
            fraction = self.system.first_landmark(t, step.end, ARG, TRIAL)
        return True

    def landmark_distance(self, resolution: float) -> float:
        share = min(LANDMARK_ROUNDINGS * resolution / self.vectors.rtol, FARTHEST_FROM_LANDMARK)
        return max(share * self.step.span, 2 * EPSILON * self.step.end)

    def find_landmark(self, a: float, b: float, fraction: float, distance: float) -> float:
        """A time within `distance` after the first one since `a`, by secants and, where those are slow, by halves."""
        iteration = 0
        while b - a > distance:
            iteration += 1
            if iteration > QUICK_SECANTS and iteration % 2:
                fraction = 0.5
            t = min(max(a + fraction * (b - a), a + 0.5 * distance), b - 0.5 * distance)
            fraction = self.landmark_between(a, t)
            if fraction <= 1:
                b = t
            else:
                a, fraction = t, self.landmark_between(t, b)
                if not fraction <= 1:
                    return t
        return b

    def landmark_between(self, a: float, b: float) -> float:
        self.interpolate(a, ARG, 1, False)
        self.interpolate(b, SPARE, 1, False)
        return self.system.first_landmark(a, b, ARG, SPARE)

    def has_small_defect(self, t: float) -> bool:
        return self.has_defect_within(t, MOST_DEFECT)

    def has_defect_within(self, t: float, most: float) -> bool:
        """If not, the step is taken back, and the next one ends no later than `t`."""
        vectors, step = self.vectors, self.step
        self.interpolate(t, ARG, vectors.rows, False)
        self.system.slope(t, ARG, SPARE)
        self.interpolate(t, EXTRA, vectors.rows, True)
        vectors.residual(SPARE, 1.0, 1.0, EXTRA, vectors.rows)
        if self.may_overdamp():
            vectors.copy(ERROR, SPARE)
        self.stepper.damp(SPARE)
        # The interpolant may leave func's domain where the solution does not, so NaN proves nothing.
        if not (most < vectors.norm(SPARE) < math.inf or (self.may_overdamp() and self.outlasts_pushes(t))):
            return True
        self.take_back(min(t - step.start, 0.5 * step.span))
        return False

    def may_overdamp(self) -> bool:
        """Beside the zero of a root, Newton's matrix is far steeper than func is over one tolerance."""
        return self.system.has_roots and self.step.stepper != RUNGE_KUTTA

    def outlasts_pushes(self, t: float) -> bool:
        """Whether the undamped defect in ERROR is more than an error in ARG explains. EXTRA is the slope of ARG."""
        vectors, most = self.vectors, MOST_PUSHES * MOST_DEFECT / self.step.span
        if not vectors.worst_state(ERROR) > most:
            return False
        vectors.push(SPARE, ERROR, ARG, False)
        vectors.axpby(ARG, 1.0, ARG, 1.0, SPARE)
        self.system.plain_slope(t, ARG, SPARE)
        vectors.residual(SPARE, 1.0, 1.0, EXTRA, 1)
        vectors.axpby(SPARE, 1.0, SPARE, -1.0, ERROR)
        vectors.discount(ERROR, SPARE, MOST_PUSHES * MOST_DEFECT)
        return vectors.worst_state(SPARE) < math.inf and vectors.worst_state(ERROR) > most

    def take_back(self, h: float) -> None:
        """The last step, in favour of one of that length."""
        self.control.h, self.control.error, self.control.best_step = h, 0.0, 0.0
        self.control.non_finite = False
        self.fresh = True

    def handle_failure(self) -> None:
        control, progress = self.control, self.progress
        if control.non_finite and self.system.recover():
            control.h = control.tried
            progress.status = RUNNING
        elif progress.status == STEP_TOO_SMALL and self.clock.t > 0 and self.is_slow():
            # A jump that the graph does not show, or a root in a tangent, may need shorter steps than the clock counts.
            progress.status = RUNNING
            self.restart(math.inf)
        elif progress.status == NON_FINITE or progress.status == STEP_TOO_SMALL:
            self.fail(progress.status)
        elif self.vectors.has_algebraic and control.failures == FAILURES_OF_THE_START:
            # What the last step left of an algebraic equation is an error that no shorter step makes smaller.
            self.constraints.improve(STATE, self.clock.t)
            self.fresh = True

    def is_slow(self) -> bool:
        """Whether the state hardly changes in a time that can just be counted, unlike at a pole or a blow-up."""
        vectors = self.vectors
        self.system.slope(self.clock.t, STATE, SPARE)
        vectors.weigh(STATE, STATE)
        shortest = max(self.clock.smallest_step(), vectors.resolution * abs(self.clock.now()))
        return self.clock.t > shortest and shortest * vectors.state_norm(SPARE) * vectors.rtol < MOST_UNRESOLVED

    def fail(self, status: int) -> None:
        self.progress.status = OVERFLOW if self.vectors.huge < self.vectors.largest(STATE) < math.inf else status

    def measure_noise(self) -> None:
        """A derivative can be a small difference of large terms. No step could bring its error below their rounding."""
        vectors = self.vectors
        if self.first_derived_row >= vectors.rows or not self.control.adaptive:
            return
        clock, rounding = self.clock, ROUNDINGS * vectors.resolution
        earlier = clock.t - min(rounding * (clock.offset + abs(clock.now())), clock.t)
        share = min(rounding * (self.progress.steps / STEPS_AT_ROUNDING) ** 4 / vectors.rtol, MOST_BLUR)
        self.system.slope(clock.t, STATE, EXTRA)
        vectors.set_floor(EXTRA, 0.0, self.first_derived_row)
        self.system.blur = rounding + share * vectors.rtol
        # Each order of derivative inherits the noise of the one before.
        for _ in range(max(self.system.depth, 1)):
            vectors.weigh(STATE, STATE)
            vectors.perturb(ARG, STATE, rounding, share)
            self.system.slope(earlier, ARG, SPARE)
            vectors.axpby(SPARE, 1 / ROUNDINGS, SPARE, -1 / ROUNDINGS, EXTRA)
            self.stepper.damp(SPARE)
            vectors.set_floor(SPARE, NOISE_MARGIN, self.first_derived_row)
        self.system.blur = 0.0
        vectors.weigh(STATE, STATE)
