"""The contract for steppers, and what they share."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from ..control import Controller
from ..newton import Newton
from ..progress import Clock, Progress
from ..records import Record
from ..system import System
from ..vectors import ARG, OWN, SPARE, STATE, Vectors

# Which stepper made a step.
RUNGE_KUTTA, NDF, RADAU = range(3)

# The choice of a first step, from Hairer, Norsett and Wanner, Solving Ordinary Differential Equations I, II.4.
FIRST_CHANGE = 0.01
LEAST_NORM = 1e-5
BLIND_TRIAL = 1e-6
MOST_TRIALS = 100


class Step(Record):
    """A step that was taken. Its interpolant is a weighted sum of `count` vectors from `first` on."""

    start: float
    span: float
    end: float  # start + span without the rounding
    stepper: int
    order: int
    first: int = OWN
    count: int
    complete: bool  # all of those vectors have been computed
    is_too_long: bool  # for its error estimate to be trusted


class Context(NamedTuple):
    """What a stepper works with. `newton(complex_too)` gives the iteration that all implicit ones share."""

    vectors: Vectors
    system: System
    control: Controller
    step: Step
    newton: Callable[[bool], Newton]


class Stepper(Record):
    """A method. It owns the vectors from OWN on, and may overwrite ARG, ERROR, SPARE, EXTRA and SCALE."""

    most_stored: int  # the most vectors that a step's interpolant has

    vectors: Vectors
    system: System
    control: Controller
    clock: Clock
    progress: Progress
    step: Step

    def __init__(self, context: Context, method: Any) -> None:
        self.vectors, self.system, self.control, self.step = context[:4]
        self.clock, self.progress = context.control.clock, context.control.progress

    @staticmethod
    def vectors_needed(method: Any) -> int:
        """How many it owns."""
        raise NotImplementedError

    @abstractmethod
    def begin(self) -> bool:
        """Forget the past and start from STATE. Set `control.h` if it is zero. Says whether the slope is finite."""

    @abstractmethod
    def attempt(self) -> bool:
        """Try a step to `control.step_end()`, and set `control.h` for the next try. Says whether it passed.

        If so, TRIAL is the new state, `step` describes the step, and `control.error` is its error. Then either
        STATE and the clock move on, or `begin` is called.
        """

    @abstractmethod
    def complete(self) -> None:
        """Compute the vectors of the last step that only its interpolant needs."""

    @abstractmethod
    def interpolate(self, step: Step, t: float, out: int, rows: int, slope: bool) -> None:
        """The state at `t` in a complete step, or its `slope`, in at least that many rows."""

    @abstractmethod
    def damp(self, x: int) -> None:
        """Turn an error in the slope into the error that it would have made in the last step."""

    def describe(self, end: float, stepper: int, order: int, count: int, error: float) -> None:
        step = self.step
        step.start, step.span, step.end = self.clock.t, end - self.clock.t, end
        step.stepper, step.order, step.count = stepper, order, count
        step.complete = step.is_too_long = False
        self.control.error = error

    def first_step(self, slope: int, order: int) -> float:
        """A step from STATE, which has that slope, for an error that is O(h^order)."""
        vectors, clock = self.vectors, self.clock
        vectors.weigh(STATE, STATE)
        size, speed = vectors.norm(STATE), vectors.norm(slope)
        room = min(clock.room() - clock.t, self.control.longest)
        trial = BLIND_TRIAL * min(room, 1.0)
        if size > LEAST_NORM and LEAST_NORM < speed < math.inf:
            trial = min(FIRST_CHANGE * size / speed, room)
        trial = max(trial, clock.smallest_step())
        # One Euler step shows how fast the slope changes.
        vectors.axpby(ARG, 1.0, STATE, trial, slope)
        self.system.slope(clock.t + trial, ARG, SPARE)
        vectors.axpby(SPARE, 1.0, SPARE, -1.0, slope)
        change = max(speed, vectors.norm(SPARE) / trial)
        h = trial
        if 0 < change < math.inf:
            h = min(MOST_TRIALS * trial, (FIRST_CHANGE / change) ** (1.0 / order))
        return max(h, MOST_TRIALS * clock.smallest_step())
