"""Decides when a solution has reached its steady state, or never will.

A small slope proves nothing, since a slow mode may still have far to go. So the solve goes on, with ever longer steps,
until all rows move no faster than rounding could explain, or have been dying away for a long time.
"""

import math
from abc import abstractmethod

from .control import Controller
from .integrator import ROUNDINGS, Integrator
from .progress import EPSILON, Clock
from .records import Record
from .steppers.contract import RUNGE_KUTTA
from .system import System
from .vectors import ARG, ERROR, EXTRA, GOLDEN, LAST_LOOK, LAST_STEP, REST, SPARE, STATE, WINDOW_START, Vectors

# The state is looked at whenever the time has grown by this factor. It has died away once its change is within the
# tolerance, after this many quiet looks: by then a slower mode would have shown.
LOOK_FACTOR, QUIET_LOOKS = 4.0, 6
# At a quiet look the change has shrunk to this share, or is within the tolerance and has not grown by that factor.
DYING, DRIFTING_GROWTH = 0.75, 2.0
# Of a change that has been dying for that long, this many tolerances leave about two to come.
LAST_CHANGE = 6.0
# Within this many tolerances of such an end, a step of more than that share of the time could leap past it.
NEARLY_THERE, LONGEST_SHARE = 1000.0, 0.25
# A slope within this many times the effect of rounding the state may be zero.
NOISE_MARGIN = 10.0
# In float32 that hides common slow modes, so the rest must last until that slope would make this many tolerances.
LEAST_WAIT = 1e4
# Each leaves of a mode that is ten times as fast as the step only a tenth.
FILTERS = 3
# Once the rounding of the inputs moves this share of the state, whatever rest it comes to would be made by that.
MOST_LEAK = 1e-3
DOUBLE_IN_SINGLE = 2.0**-29
# Beyond these, time and state count as infinite. float32 can hold both.
FARTHEST_TIME, LARGEST_STATE = 1e30, 1e30
# The times at which a resting state is tried for what time may still bring lie this factor apart.
PROBE_FACTOR = 1.25
# It is also tried at this many landmarks, each found to that share of the time until then.
MOST_PROBED_LANDMARKS, LANDMARK_PRECISION = 64, 1e-9

# A cycle is looked for in windows of steps, each twice as long as the last. In a cycle the path is this many times
# longer than the farthest that it gets, and the mean speed falls to no less than that share from window to window.
FIRST_WINDOW, WINDING, LEAST_SPEED_KEPT = 256, 20.0, 0.99
# A cycle no wider than this many tolerances may be the method's own, at the edge of its stability.
HOVERING = 1000.0
# A state that stays within this share of the tolerance for a whole window has not moved.
RESTING = 1e-3
# A derivative may swing ever wider for long before it dies away, so it gets windows this much longer.
PATIENCE_WITH_DERIVATIVES = 64

# It is on its way; it is at rest; it has been so while a switch came and went; it cycles; it has left all bounds.
MOVING, AT_REST, UNDISTURBED, CYCLING, LOST = range(5)


class Settling(Record):
    """As a contract, this is compiled only for solves that ask for a steady state."""

    window_since: float  # the elapsed time from which the last verdict looked back

    @abstractmethod
    def begin(self) -> None: ...

    @abstractmethod
    def verdict(self) -> int:
        """After a step. If it is AT_REST, REST holds the steady state."""

    @abstractmethod
    def wait_until(self, elapsed: float) -> None:
        """Something is still to happen at that time."""

    @abstractmethod
    def next_probe(self, last: float, latest: float) -> float:
        """The next local time at which to try a resting state: `latest`, or a landmark since `last`.

        A search begins with a `last` that is the present.
        """

    @abstractmethod
    def next_change(self) -> float:
        """Of a state that has settled: an elapsed time at which its slope is another, or zero."""


class SteadyStateTest(Settling):
    """Times are elapsed ones."""

    has_peaks: bool  # PEAK is kept
    samples: int  # of blurred inputs
    leak: float  # the share of the state that the rounding of the inputs may have moved between the last two looks
    since: float
    last_look: float
    next_look: float
    awaited: float
    step_change: float  # in the last step, in tolerances
    change: float  # between the last two looks, in tolerances
    quiet_looks: int
    noise: float  # in the slope, at the last look
    probed_landmarks: int

    window: int  # its length in steps
    window_steps: int
    opened: float
    path: float
    farthest: float
    width: float  # the same, in tolerances
    mean_speed: float  # in the last window

    integrator: Integrator
    system: System
    control: Controller
    vectors: Vectors
    clock: Clock

    def __init__(self, integrator: Integrator, has_peaks: bool) -> None:
        self.has_peaks = has_peaks
        self.system, self.vectors, self.control = integrator.system, integrator.vectors, integrator.control
        self.integrator, self.clock = integrator, integrator.clock

    def begin(self) -> None:
        self.since = self.last_look = self.next_look = self.awaited = self.clock.now()
        self.change, self.quiet_looks, self.window, self.mean_speed = math.inf, 0, FIRST_WINDOW, math.inf
        self.samples = 0
        self.vectors.copy(LAST_LOOK, STATE)
        self.open_window()

    def open_window(self) -> None:
        self.window_steps, self.opened, self.path, self.farthest = 0, self.clock.now(), 0.0, 0.0
        self.width = 0.0
        self.vectors.copy(WINDOW_START, STATE)
        self.vectors.copy(LAST_STEP, STATE)

    def distance(self, earlier: int) -> float:
        self.vectors.axpby(SPARE, 1.0, STATE, -1.0, earlier)
        return self.vectors.largest(SPARE)

    def watch_window(self) -> int:
        vectors = self.vectors
        self.path += self.distance(LAST_STEP)
        self.farthest = max(self.farthest, self.distance(WINDOW_START))
        vectors.weigh(STATE, STATE)
        self.width = max(self.width, vectors.norm(SPARE))
        vectors.axpby(SPARE, 1.0, STATE, -1.0, LAST_STEP)
        self.step_change = vectors.norm(SPARE)
        vectors.copy(LAST_STEP, STATE)
        self.window_steps += 1
        if self.window_steps < self.window:
            return MOVING
        speed, verdict = self.path / max(self.clock.now() - self.opened, 1e-300), MOVING
        if self.width <= RESTING and self.clock.base > self.opened:
            verdict = UNDISTURBED
        elif self.path >= WINDING * self.farthest:
            is_due = not self.system.depth or self.window > PATIENCE_WITH_DERIVATIVES * FIRST_WINDOW
            if self.width < HOVERING and not self.control.must_damp:
                self.control.must_damp, speed = True, math.inf
            elif is_due and speed >= LEAST_SPEED_KEPT * self.mean_speed:
                verdict = CYCLING
        self.mean_speed, self.window, self.window_since = speed, 2 * self.window, self.opened
        self.open_window()
        return verdict

    def verdict(self) -> int:
        if self.clock.now() - self.since > FARTHEST_TIME or self.vectors.largest(STATE) > LARGEST_STATE:
            return LOST
        verdict = self.watch_window()
        if verdict == MOVING and self.has_died_out():
            self.window_since = math.inf
            return AT_REST
        if verdict != MOVING or self.clock.now() < self.next_look:
            return verdict
        is_at_rest = self.is_at_rest()
        if self.leak > MOST_LEAK:
            return LOST
        if is_at_rest:
            self.window_since = math.inf
            return AT_REST
        return MOVING

    def has_died_out(self) -> bool:
        """Whether only remnants move, and slowly. A rate that grows may not leave the time for another look."""
        vectors, now = self.vectors, self.clock.now()
        if not self.has_peaks or now < self.awaited or not self.step_change * now < self.integrator.step.span:
            return False
        vectors.drop_remnants(REST)
        self.system.slope(self.clock.t, REST, EXTRA)
        self.noise = 0.0
        return vectors.largest(EXTRA) == 0

    def is_at_rest(self) -> bool:
        vectors, now = self.vectors, self.clock.now()
        interval, self.last_look = now - self.last_look, now
        self.next_look = self.since + LOOK_FACTOR * (now - self.since)
        # Rounding makes a derivative drift along a conserved direction, which its tolerance must allow for.
        self.integrator.measure_noise()
        vectors.weigh(STATE, STATE)
        vectors.axpby(SPARE, 1.0, STATE, -1.0, LAST_LOOK)
        vectors.copy(LAST_LOOK, STATE)
        self.discount_leaks(interval)
        earlier, self.change = self.change, vectors.norm(SPARE)
        is_nearly_there = self.quiet_looks >= QUIET_LOOKS and self.change < NEARLY_THERE
        self.control.longest = LONGEST_SHARE * now if is_nearly_there else math.inf
        if not self.change <= 1:
            self.quiet_looks = self.quiet_looks + 1 if self.change < DYING * earlier else 0
            # Any nearer, and an error within the tolerance could carry it past a zero from which it runs away.
            if not (self.change < LAST_CHANGE and self.quiet_looks >= QUIET_LOOKS):
                return False
        is_quiet = 0 < self.change < DRIFTING_GROWTH * earlier
        self.quiet_looks += 1 if is_quiet else 0
        self.choose_rest()
        self.noise = self.slope_noise(self.clock.t)
        # A fast mode's slope shows the solver's own error, which the mean since the last look leaves out.
        mean_slope = (self.change + vectors.resolution * vectors.norm(STATE)) / max(interval, 1e-300)
        is_still = min(vectors.norm(EXTRA), mean_slope) <= NOISE_MARGIN * self.noise
        if vectors.resolution > EPSILON and 0 < self.noise * interval < LEAST_WAIT:
            return False
        return is_still or (is_quiet and self.quiet_looks >= QUIET_LOOKS)

    def discount_leaks(self, interval: float) -> None:
        """Take off the change in SPARE what the rounding of the inputs can do to conserved totals in that time."""
        self.leak = 0.0
        if self.integrator.step.stepper != RUNGE_KUTTA:
            # Any one sample may happen to cancel.
            self.discount_leak(interval, True)
            self.discount_leak(interval, True)
            self.discount_leak(DOUBLE_IN_SINGLE * interval, False)

    def discount_leak(self, time: float, single: bool) -> None:
        vectors, system = self.vectors, self.system
        self.samples += 1
        if not system.blur_inputs(self.samples, single):
            return
        system.slope(self.clock.t, STATE, ARG)
        system.blur_inputs(0, single)
        system.slope(self.clock.t, STATE, EXTRA)
        vectors.axpby(ARG, 1.0, ARG, -1.0, EXTRA)
        for _ in range(FILTERS):
            self.integrator.solver.solve(ARG, vectors.rows)
            vectors.keep_differential(ARG)
        vectors.discount(SPARE, ARG, NOISE_MARGIN * time)
        leak = time * vectors.worst_state(ARG) * vectors.rtol
        self.leak = leak if self.leak < leak < math.inf else self.leak

    def choose_rest(self) -> None:
        """Put the state to be judged in REST, and its slope in EXTRA.

        What has died away leaves a remnant, which an integral or a growing rate would turn into motion without end.
        """
        vectors = self.vectors
        self.system.slope(self.clock.t, STATE, EXTRA)
        if self.has_peaks:
            vectors.drop_remnants(REST)
            self.system.slope(self.clock.t, REST, SPARE)
            if vectors.norm(SPARE) < vectors.norm(EXTRA):
                vectors.copy(EXTRA, SPARE)
                return
        vectors.copy(REST, STATE)

    def slope_noise(self, t: float) -> float:
        """The effect of rounding REST on its slope at that time. Any one sample may happen to cancel."""
        self.system.slope(t, REST, ERROR)
        return max(self.rounding_effect(t, ROUNDINGS), self.rounding_effect(t, -ROUNDINGS / GOLDEN))

    def rounding_effect(self, t: float, roundings: float) -> float:
        self.system.blur = roundings * self.vectors.resolution
        self.vectors.perturb(ARG, REST, self.system.blur, 0.0)
        effect = self.slope_change(t, ARG, ERROR)
        self.system.blur = 0.0
        return effect

    def slope_change(self, t: float, state: int, slope: int) -> float:
        self.system.slope(t, state, SPARE)
        self.vectors.axpby(SPARE, 1.0, SPARE, -1.0, slope)
        return self.vectors.norm(SPARE)

    def wait_until(self, elapsed: float) -> None:
        self.control.longest = math.inf
        self.next_look, self.awaited, self.quiet_looks = max(self.next_look, elapsed), elapsed, 0

    def next_probe(self, last: float, latest: float) -> float:
        system = self.system
        if last == self.clock.t:
            self.probed_landmarks = 0
        if not system.has_landmarks or self.probed_landmarks >= MOST_PROBED_LANDMARKS:
            return latest
        if not system.first_landmark(last, latest, REST, REST) <= 1:
            return latest
        self.probed_landmarks += 1
        precision = LANDMARK_PRECISION * latest
        while latest - last > precision:
            middle = 0.5 * (last + latest)
            if system.first_landmark(last, middle, REST, REST) <= 1:
                latest = middle
            else:
                last = middle
        return latest

    def next_change(self) -> float:
        """A remnant in balance with a growing rate only shrinks further, so time is tried on the state without it."""
        allowed = NOISE_MARGIN * self.noise + 2 * self.vectors.norm(EXTRA)
        if not (self.system.reads_time and self.has_peaks):
            return self.first_change(allowed)
        self.vectors.drop_remnants(REST)
        self.system.slope(self.clock.t, REST, EXTRA)
        later = self.first_change(allowed)
        self.choose_rest()
        return later

    def first_change(self, allowed: float) -> float:
        """From the slope in EXTRA."""
        age, now = self.clock.now() - self.since, self.clock.t
        t = self.next_probe(now, now + age)
        while self.system.reads_time and now < t < FARTHEST_TIME:
            # At the farthest times a formula may overflow, which shows nothing.
            change = self.slope_change(t, REST, EXTRA)
            if allowed < change < math.inf and change > NOISE_MARGIN * self.slope_noise(t):
                return self.clock.elapsed(t)
            t = self.next_probe(t, now + max(age, PROBE_FACTOR * (t - now)))
        return 0.0
