"""Finds the first crossing within a step."""

import math

from ...model.controls import INTERVAL, MODES, POLE, STATE_DEPENDENT, ZEROS_COUNT
from ..integrator import Integrator
from ..margins import Margins
from ..programs import WAIT
from ..progress import EPSILON, Clock
from ..projection import Projector
from ..records import Floats, Ints, Record
from ..system import ForwardSystem
from ..vectors import ARG, ERROR, EXTRA, SPARE, STATE

# Samples alone divide a step no finer than this. Bounds may divide it further, this many times.
MOST_PIECES = 1024
MOST_HALVINGS = 2048
# The Illinois method gets this many iterations before every other one bisects.
QUICK_ITERATIONS = 8
# Crossings closer than this share of the elapsed time, or than this many roundings, cannot be told apart.
MOMENT_SHARE, MOMENT_ROUNDINGS = 1e-10, 64
# The state's rounding blurs a time in proportion to the present pace, however long a quiet spell came before.
STEPS_OF_ROUNDING = 100
# A margin that grows by this factor in the last moment before its crossing passes through infinity.
POLE_GROWTH = 100.0


def moment_at(elapsed: float, origin: float, span: float, resolution: float) -> float:
    """A time too short to tell two crossings apart, in a step of that span."""
    blur = max(MOMENT_SHARE * elapsed, MOMENT_ROUNDINGS * resolution * min(elapsed, STEPS_OF_ROUNDING * span))
    return blur + MOMENT_ROUNDINGS * EPSILON * (abs(origin) + span)


class Locator(Record):
    """Walks the step with a stride of its own: the state may be at rest, and the step long, while a margin swings.

    Between steps, `low` is the reading at the present time.
    """

    low: Floats
    middle: Floats
    high: Floats
    aside: Floats
    peaks: Floats  # each margin's largest since its switch was last crossed
    traits: Ints
    first_event: int
    has_bounds: bool  # some margins are nonlinear, and the graph can bound them
    is_timed: bool  # all margins are linear in the time alone
    quiet_until: float  # if so, the elapsed time before which none is spent, and `low` is not kept up
    stride: float
    readings: int
    is_late: bool  # see `Settings.crosses_late`
    projects: bool  # the algebraic states of each reading are made consistent, and any fast modes too
    can_project: bool
    has_fast_modes: bool  # at the crossing that is being found

    projector: Projector
    integrator: Integrator
    system: ForwardSystem
    margins: Margins
    clock: Clock

    def __init__(self, integrator: Integrator, system: ForwardSystem, margins: Margins) -> None:
        self.integrator, self.system, self.margins, self.clock = integrator, system, margins, system.clock

    def moment(self) -> float:
        origin, integrator = self.system.batch.origin, self.integrator
        return moment_at(self.clock.now(), origin, integrator.step.span, integrator.vectors.resolution)

    def look_ahead(self) -> None:
        """After the modes have changed."""
        if self.is_timed:
            wait = self.system.programs.ask(WAIT, self.system.time_at(self.clock.t), STATE, STATE)
            self.quiet_until = self.clock.now() + wait
            if wait < math.inf:
                resolution = self.integrator.vectors.resolution
                self.quiet_until -= 2 * moment_at(self.quiet_until, self.system.batch.origin, wait, resolution)

    def read(self, t: float, reading: Floats) -> None:
        state, self.readings = STATE, self.readings + 1
        if self.projects:
            state = SPARE
            self.consistent_state(t, SPARE)
        elif t != self.clock.t and not self.is_timed:
            state = SPARE
            self.integrator.interpolate(t, SPARE, 1, False)
        self.system.programs.read_guards(self.system.time_at(t), state, reading)

    def consistent_state(self, t: float, out: int) -> None:
        integrator = self.integrator
        if self.has_fast_modes:
            self.projector.interpolate(integrator.step, t, out)
        else:
            integrator.interpolate(t, out, integrator.vectors.rows, False)
        if integrator.vectors.has_algebraic:
            integrator.constraints.satisfy(out, t)

    def sample(self, t: float, since: float, reading: Floats) -> None:
        """`read`, where an event's function that has reached zero and stayed there counts as crossed."""
        self.read(t, reading)
        controls = self.system.programs.controls
        switch = self.margins.next_zero(reading, self.first_event)
        while switch >= 0 and not controls[ZEROS_COUNT]:
            if controls[MODES + switch] != 0:
                self.read(max(t - self.moment(), since), self.aside)
                if self.aside[switch] == 0 and t - since > self.moment():
                    controls[ZEROS_COUNT] = 1.0
                    self.read(t, reading)
            switch = self.margins.next_zero(reading, switch + 1)

    def bounds_allow_crossing(self, a: float, b: float) -> bool:
        integrator, middle = self.integrator, 0.5 * (a + b)
        self.readings += 1
        integrator.complete()
        integrator.interpolate(middle, ARG, 1, False)
        integrator.interpolate(a, ERROR, 1, True)
        integrator.interpolate(middle, SPARE, 1, True)
        integrator.interpolate(b, EXTRA, 1, True)
        self.system.programs.controls[INTERVAL] = 0.5 * (b - a)
        return self.system.programs.may_hide_crossing(self.system.time_at(middle))

    def scan(self) -> bool:
        """Says whether it found a crossing. If so, the clock, STATE and `low` are now just past it."""
        margins, step = self.margins, self.integrator.step
        a, end = step.start, self.clock.t
        if self.is_timed:
            return self.clock.now() >= self.quiet_until and self.scan_at_once(a, end)
        smallest = self.clock.smallest_step()
        shortest = max(step.span / MOST_PIECES, 2 * smallest)
        halvings = MOST_HALVINGS if self.has_bounds else 0
        if self.stride == 0:
            self.stride = shortest
        while a < end:
            b = min(a + max(self.stride, smallest), end)
            if halvings and b - a > 2 * self.moment() and self.bounds_allow_crossing(a, b):
                halvings -= 1
                self.stride = 0.5 * (b - a)
                shortest = max(min(shortest, self.stride / MOST_PIECES), 2 * smallest)
                continue
            middle = 0.5 * (a + b)
            self.sample(middle, a, self.middle)
            self.sample(b, a, self.high)
            if b - a > shortest and not margins.resolved(self.low, self.middle, self.high):
                self.stride = 0.5 * (b - a)
                continue
            if margins.next_spent(self.middle, 0) >= 0:
                self.high, self.middle = self.middle, self.high
                return self.cut_within(a, middle)
            margins.track_peaks(self.peaks, self.middle)
            if margins.next_spent(self.high, 0) >= 0:
                self.low, self.middle = self.middle, self.low
                return self.cut_within(middle, b)
            margins.track_peaks(self.peaks, self.high)
            self.stride = max(self.stride, 2 * (b - a))
            self.low, self.high = self.high, self.low
            a = b
        return False

    def scan_at_once(self, a: float, b: float) -> bool:
        """A linear margin has no dip."""
        self.read(b, self.high)
        if self.margins.next_spent(self.high, 0) < 0:
            return False
        self.read(a, self.low)
        return self.cut_within(a, b)

    def tolerance(self, t: float) -> float:
        return max(0.5 * EPSILON * t, 1e-3 * EPSILON * self.integrator.step.span)

    def narrow(self, a: float, b: float) -> float:
        """Narrow [a, b] round the first crossing by the Illinois method. Gives the far side, which `high` reads."""
        bias, last_side, iteration = 1.0, 0, 0
        while b - a > 4 * self.tolerance(b):
            x = self.margins.earliest(self.low, self.high)
            x = bias * x / (bias * x + (1 - x))
            iteration += 1
            if not 0 <= x <= 1 or (iteration > QUICK_ITERATIONS and iteration % 2):
                x = 0.5
            t = min(max(a + x * (b - a), a + 2 * self.tolerance(b)), b - 2 * self.tolerance(b))
            self.read(t, self.middle)
            if self.margins.next_spent(self.middle, 0) >= 0:
                side = 1
                self.high, self.middle, b = self.middle, self.high, t
            else:
                side = -1
                self.low, self.middle, a = self.middle, self.low, t
            bias = bias * 0.5**side if side == last_side else 1.0
            last_side = side
        return b

    def gather(self, b: float) -> float:
        """Go on from a crossing at `b` to the last of those within a moment of it.

        Two spellings of one surface round differently, and the state must not be turned back between them.
        """
        far = min(b + self.moment(), self.clock.t)
        self.read(far, self.middle)
        spent = self.margins.count_spent(self.middle)
        if spent <= self.margins.count_spent(self.high):
            return b
        self.high, self.middle = self.middle, self.high
        while far - b > 4 * self.tolerance(far):
            t = 0.5 * (b + far)
            self.read(t, self.middle)
            if self.margins.count_spent(self.middle) >= spent:
                self.high, self.middle, far = self.middle, self.high, t
            else:
                b = t
        return far

    def passes_pole(self, switch: int, b: float) -> bool:
        """Whether that margin, which `low` and `high` read on either side of `b`, changes sign through infinity."""
        if self.high[switch] == -math.inf:
            return True
        if POLE_GROWTH * self.low[switch] <= self.peaks[switch]:
            return False
        self.read(max(b - self.moment(), self.integrator.step.start), self.aside)
        return self.low[switch] > POLE_GROWTH * self.aside[switch] > 0

    def cut_within(self, a: float, b: float) -> bool:
        """End the step just past the first crossing between the readings `low` and `high`, if there is one."""
        state_dependent = self.traits[self.margins.next_spent(self.high, 0)] & STATE_DEPENDENT != 0
        self.has_fast_modes = self.can_project and self.projector.is_needed(self.integrator.step, a)
        if state_dependent and (self.has_fast_modes or self.integrator.vectors.has_algebraic):
            return self.cut_consistently(a, b)
        self.margins.track_peaks(self.peaks, self.low)
        b = self.narrow(a, b)
        switch = self.margins.next_spent(self.high, 0)
        is_pole = self.passes_pole(switch, b)
        self.system.programs.controls[POLE] = 1.0 if is_pole else 0.0
        if is_pole and self.high[switch] == -math.inf:
            b = min(b + self.moment(), self.clock.t)
            self.read(b, self.high)
        elif self.traits[switch] & STATE_DEPENDENT:
            b = self.gather(b)
        if self.is_late:
            b = min(b + MOMENT_ROUNDINGS * self.tolerance(b), self.clock.t)
        if self.has_fast_modes:
            self.projector.interpolate(self.integrator.step, b, STATE)
        elif b != self.clock.t:
            self.integrator.interpolate(b, STATE, self.integrator.vectors.rows, False)
        self.low, self.high = self.high, self.low
        self.clock.t = b
        return True

    def cut_consistently(self, a: float, b: float) -> bool:
        """An interpolated algebraic or fast state is a little off, and mending that must not undo the crossing."""
        margins, step = self.margins, self.integrator.step
        self.projects = self.integrator.fresh = True
        self.integrator.control.h = self.system.programs.controls[POLE] = 0.0
        self.read(b, self.high)
        if margins.next_spent(self.high, 0) < 0:
            a, b = b, step.end
            self.read(b, self.high)
        found = margins.next_spent(self.high, 0) >= 0
        if found:
            self.read(a, self.low)
            if margins.next_spent(self.low, 0) >= 0:
                a = step.start
                self.read(a, self.low)
            # A moment later, rounding cannot undo it either.
            b = min(self.narrow(a, b) + self.moment(), step.end)
            self.read(b, self.high)
        self.consistent_state(b, STATE)
        self.projects = False
        self.low, self.high = self.high, self.low
        self.clock.t = b
        return found
