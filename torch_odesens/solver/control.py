"""Step control: where a step ends, and how long the next one is."""

import math

from .progress import NON_FINITE, STEP_TOO_SMALL, Clock, Progress
from .records import Record

# A step that would end this close to the limit is stretched to end on it.
STRETCH = 1.01
# A fixed step that would end within this share of itself from a time ends on that time.
GRID_SLACK = 1e-7
# Keeps the powers of an error of zero finite.
LEAST_ERROR = 1e-30
# Gustafsson's prediction (ACM TOMS 20, 1994) goes by errors above the first, and at most halves a step.
LEAST_ERROR_TO_PREDICT, MOST_PREDICTED_SHRINKAGE = 0.01, 0.5


def inverse_root(x: float, order: int) -> float:
    """Of a finite x. Machine code has its own, good to ten digits, which gives the same bits in a vector's lanes."""
    return x ** (-1.0 / order)


class Controller(Record):
    """The settings that bound the steps, and the memory of the last ones. An error of one is the tolerance."""

    adaptive: bool
    safety: float
    most_growth: float
    most_shrinkage: float
    first_step: float
    min_step: float
    max_step: float
    max_step_share: float  # of the whole span
    step_size: float
    max_steps: int
    verifies: bool  # doubtful steps get a second test
    checks_finite: bool

    h: float  # the step to try next; zero if it is to be chosen afresh
    tried: float  # the `h` of the last attempt, which a stepper may have chosen only then
    longest: float  # from `max_step` and its share, until a steady state needs ever longer steps
    must_damp: bool  # oscillations must die out at any step size, so a stiff method must be A-stable
    kept: float  # a step from before a restart that may serve after it, or zero
    reach: float  # a further bound on this step, or zero
    grid_origin: float  # the elapsed time from which fixed steps count
    error: float  # of the last step that was accepted since a restart
    best_step: float  # the step that would just have passed then
    failures: int  # in a row
    non_finite: bool  # why the last one failed

    clock: Clock
    progress: Progress

    def __init__(self, clock: Clock, progress: Progress, adaptive: bool) -> None:
        self.clock, self.progress, self.adaptive = clock, progress, adaptive

    def step_end(self) -> float:
        clock, self.tried = self.clock, self.h
        room = clock.room()
        if not self.adaptive:
            return self.grid_end(room)
        shortest, longest = max(self.min_step, clock.smallest_step()), self.longest
        if self.reach > 0:
            longest = min(longest, max(self.reach, shortest))
        h = min(max(self.h, shortest), longest)
        if room - clock.t <= min(STRETCH * h, longest * (1 + 1e-12)):
            return room
        return clock.t + h

    def grid_end(self, room: float) -> float:
        """The next multiple of the fixed step, or `room`."""
        if self.step_size == math.inf:
            return room
        offset = self.clock.base - self.grid_origin
        end = (math.floor((offset + self.clock.t) / self.step_size + GRID_SLACK) + 1) * self.step_size - offset
        if end > room - GRID_SLACK * self.step_size:
            return room
        return end

    def judge(self, error: float, h: float, order: int) -> bool:
        """Choose the next step after one of length `h` whose error is O(h^order). Says whether that one stands."""
        factor = self.most_shrinkage
        if error < math.inf:
            factor = self.safety * inverse_root(max(error, LEAST_ERROR), order)
        if not error <= 1:
            self.h = h * max(factor, self.most_shrinkage)
            return self.must_accept(h, error)
        # If the step that would just pass is shrinking, expect it to go on.
        best, earlier = h * factor, self.best_step
        self.best_step = best if error > LEAST_ERROR_TO_PREDICT else 0.0
        if best < earlier:
            factor *= max(best / earlier, MOST_PREDICTED_SHRINKAGE)
        factor = min(factor, 1.0 if self.failures else self.most_growth)
        # A step that was cut short to land somewhere says little about the next one.
        if STRETCH * h < self.h and factor >= 1:
            self.h = max(h * factor, self.h)
        else:
            self.h = h * factor
        return True

    def can_shrink(self, h: float) -> bool:
        return h > max(self.min_step * (1 + 1e-9), 2 * self.clock.smallest_step())

    def must_accept(self, h: float, error: float) -> bool:
        """Whether a step that failed stands, because of `min_step`. If none can be shorter, the solve ends."""
        if self.can_shrink(h):
            return False
        if h <= self.min_step * (1 + 1e-9) and error < math.inf:
            return True
        self.progress.status = NON_FINITE if self.non_finite else STEP_TOO_SMALL
        return False
